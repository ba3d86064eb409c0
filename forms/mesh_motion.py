"""The pseudo-elastic extension of the interface's displacement into the fluid."""

import ufl
from ufl.core.expr import Expr

from fsi_opt.forms.kinematics import Deformation

#: λ / μ of the pseudo-material. Resisting changes of volume keeps cells from collapsing.
LAME_RATIO = 1.5


def pseudo_elasticity(d: Expr, w: Expr, stiffness: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ μ (2 ε(d) : ε(w) + λ/μ ∇·d ∇·w), where μ is `stiffness`."""
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(d)), ufl.sym(ufl.grad(w)))
    return stiffness * (shear + LAME_RATIO * ufl.div(d) * ufl.div(w)) * dx


def neo_hookean_mesh(d: Expr, w: Expr, stiffness: Expr, dx: ufl.Measure) -> ufl.Form:
    """The variation of ∫ μ (½ F : F − ln J + ½ λ/μ (ln J)²), which grows without bound as a cell flattens.

    At small strains it is `pseudo_elasticity`.
    """
    mesh = Deformation(d)
    pressure = 1 - LAME_RATIO * _log_volume(mesh)
    return stiffness * (ufl.inner(mesh.F, ufl.grad(w)) - pressure * mesh.div(w)) * dx


def mesh_tangent(d: Expr, change: Expr, w: Expr, stiffness: Expr, dx: ufl.Measure) -> ufl.Form:
    """The derivative of `neo_hookean_mesh` at d, with the terms that could make it indefinite replaced.

    Those resist a cell's turning in proportion to its stress. Here the strain sets that resistance.
    """
    mesh = Deformation(d)
    left, g, h = mesh.F * mesh.F.T, mesh.grad(change), mesh.grad(w)
    excess = left - ufl.Identity(len(d))
    strained = ufl.sqrt(ufl.inner(excess, excess))
    pressure = 1 - LAME_RATIO * ufl.min_value(_log_volume(mesh), 0)
    stretching = ufl.inner(ufl.sym(g) * left + pressure * ufl.sym(g), ufl.sym(h))
    turning = strained / (1 + strained) * ufl.inner(ufl.skew(g) * left, ufl.skew(h))
    return stiffness * (stretching + turning + LAME_RATIO * ufl.tr(g) * ufl.tr(h)) * dx


def strain_increment(d: Expr, change: Expr) -> Expr:
    """How much a change of d deforms the cells as they are: the norm of its gradient."""
    gradient = Deformation(d).grad(change)
    return ufl.sqrt(ufl.inner(gradient, gradient))


def _log_volume(mesh: Deformation) -> Expr:
    return ufl.ln(ufl.max_value(mesh.J, 1e-12))
