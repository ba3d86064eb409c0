"""The largest principal value of a symmetric tensor."""

import ufl
from ufl.core.expr import Expr


def largest_eigenvalue(tensor: Expr) -> Expr:
    """Of a 3 × 3 tensor, by the trigonometric solution of its characteristic cubic."""
    deviator = ufl.dev(tensor)
    radius = ufl.sqrt(ufl.inner(deviator, deviator) / 6)
    cosine = ufl.det(deviator / ufl.conditional(ufl.gt(radius, 0), radius, 1)) / 2
    angle = ufl.acos(ufl.max_value(ufl.min_value(cosine, 1), -1)) / 3
    return ufl.tr(tensor) / 3 + 2 * radius * ufl.cos(angle)
