"""Elastodynamics in the Lagrangian frame.

A prestressed solid's mesh is its shape under load. Its stress-free shape is X = x − u₀(x), where u₀ is
called the prestress. Strains, gradients and volumes are then those of that shape, written on the mesh
(inverse elastostatics: Govindjee and Mihalic, 1996).
"""

from dataclasses import dataclass, replace

import ufl
from ufl.core.expr import Expr

from fsi_opt.forms.kinematics import Deformation
from fsi_opt.forms.materials import Law, Moduli, hooke

#: An incompressible solid's pressure holds its volume only on average around each vertex. This bulk modulus,
#: in units of μ, resists the rest. It vanishes from the exact solution, and is too small to lock.
_AUGMENTATION = 10
#: Newton's iterations for the thickness in plane stress. They start from Hooke's value.
_THICKNESS_ITERATIONS = 3


@dataclass(frozen=True)
class Body:
    """The symbols of the solid's equations, in one material."""

    d: Expr  #: displacement
    velocity: Expr
    acceleration: Expr  #: less the body force per unit mass
    rho: Expr  #: per volume of the mesh
    law: Law
    moduli: Moduli
    prestress: Expr | None = None
    incompressible: bool = False
    plane_stress: bool = False
    #: The multiplier that keeps the volume. In plane stress the thickness does, and there is none.
    pressure: Expr | None = None


def fibre_families(body: Body, axis: Expr, hoop: Expr, degrees: Expr) -> tuple[Expr, Expr]:
    """Unit vectors at ± an angle from the circumference, in the stress-free shape.

    `axis` and `hoop` point along and around the vessel in the mesh, with three components each.
    """

    def unit(vector: Expr) -> Expr:
        return vector / ufl.sqrt(ufl.dot(vector, vector) + 1e-20)  # Where a vessel forks there is no axis.

    if (unloading := _unloading(body)) is not None:
        axis, hoop = unloading * axis, unloading * hoop
    axis, angle = unit(axis), degrees * ufl.pi / 180
    around, along = ufl.cos(angle) * unit(hoop - ufl.dot(hoop, axis) * axis), ufl.sin(angle) * axis
    return around + along, around - along


def strain(body: Body) -> Expr:
    """E = (∇d + ∇dᵀ + ∇dᵀ∇d) / 2, as 3 × 3. Written so, small strains lose no digits."""
    H = _gradient(body, _total_displacement(body))
    E = ufl.sym(H) if body.law.small_strain else ufl.sym(H) + H.T * H / 2
    return _thickened(E, _thickness_strain(body, E)) if body.plane_stress else E


def stretch(body: Body) -> Expr:
    """F = I + ∇d, as 3 × 3; the identity for small strains."""
    if body.law.small_strain:
        return ufl.Identity(3)
    F = ufl.Identity(3) + _gradient(body, _total_displacement(body))
    if body.plane_stress:
        return _thickened(F, ufl.sqrt(1 + 2 * strain(body)[2, 2]))
    return F


def first_piola_stress(body: Body) -> Expr:
    """P = F ∂W/∂E, as 3 × 3, with the pressure's share."""
    E, F = ufl.variable(strain(body)), stretch(body)
    P = F * ufl.sym(ufl.diff(_energy(body, E), E))
    if body.pressure is not None:
        P += (_AUGMENTATION * body.moduli.mu * _volume_change(body) - body.pressure) * ufl.cofac(F)
    return P


def cauchy_stress(body: Body) -> Expr:
    """σ = P Fᵀ / J, as 3 × 3."""
    F = stretch(body)
    return first_piola_stress(body) * F.T / ufl.det(F)


def elastodynamics(body: Body, w: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ ρ (∂²d/∂t² − f)·w + P : ∇w."""
    internal = ufl.inner(first_piola_stress(body), _gradient(body, w)) * _volume(body)
    return (body.rho * ufl.dot(body.acceleration, w) + internal) * dx


def incompressibility(body: Body, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """−∫ q (J − 1)."""
    return -q * _volume_change(body) * _volume(body) * dx


def mass_damping(body: Body, alpha: Expr, w: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ α ρ ∂d/∂t·w."""
    return alpha * body.rho * ufl.dot(body.velocity, w) * dx


def stiffness_damping(body: Body, beta: Expr, w: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ β F ∂S/∂t : ∇w, with S = ∂W/∂E. It is Rayleigh's for small motions, and spares rigid ones.

    Holzapfel's fibres are left out: their stiffness jumps as they become taut, and so would this stress.
    """
    E, F = ufl.variable(strain(body)), stretch(body)
    matrix = replace(body, law=body.law.damped or body.law)
    S, rate = ufl.diff(_energy(matrix, E), E), ufl.sym(F.T * _gradient(body, body.velocity))
    viscous = ufl.sym(ufl.diff(ufl.inner(S, rate), E))
    if body.plane_stress and not body.incompressible:  # The thickness changes so as to cancel its stress.
        across = ufl.sym(ufl.diff(S[2, 2], E))
        viscous -= viscous[2, 2] / across[2, 2] * across
    return beta * ufl.inner(F * viscous, _gradient(body, w)) * _volume(body) * dx


def pressure_correction(body: Body, present: Expr, earlier: Expr, w: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ λ (θ̃ − θ) δθ(w), where θ is the change of volume at `present`, and θ̃ its forecast from `earlier`.

    A Newton step misses θ at second order, which a nearly incompressible solid turns into a huge pressure,
    and that makes the next Jacobian indefinite. Adding this term's derivative puts the forecast pressure in
    its place, as a mixed method would (Magisano, Leonetti and Garcea's mixed integration point, 2017).
    """

    def volume_change(d: Expr, direction: Expr) -> tuple[Expr, Expr]:
        """θ and δθ: of tr E in Hooke's law, and else of ln J."""
        moved, H = replace(body, d=d), _gradient(body, direction)
        F = stretch(moved)
        if body.law.energy is hooke:
            return ufl.tr(strain(moved)), ufl.inner(F, H)
        return ufl.ln(ufl.det(F) ** 2) / 2, ufl.tr(ufl.inv(F) * H)

    forecast = sum(volume_change(earlier, present - earlier))
    excess = body.moduli.lam * (forecast - volume_change(present, w)[0])
    return excess * volume_change(body.d, w)[1] * _volume(body) * dx


def traction_load(traction: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """−∫ t·w, with t per undeformed area."""
    return -ufl.dot(traction, w) * ds


def pressure_load(d: Expr, pressure: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ p n·w over the deformed surface."""
    return pressure * ufl.dot(Deformation(d).area_vector(ds), w) * ds


def robin_support(body: Body, stiffness: Expr, damping: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ (k d + c ∂d/∂t)·w: springs and dashpots all over a surface. The springs are prestressed too."""
    return ufl.dot(stiffness * _total_displacement(body) + damping * body.velocity, w) * ds


def kinetic_energy_density(body: Body) -> Expr:
    """ρ |∂d/∂t|² / 2."""
    return body.rho / 2 * ufl.dot(body.velocity, body.velocity)


def elastic_energy_density(body: Body) -> Expr:
    """W(E), per volume of the mesh."""
    return _energy(body, strain(body)) * _volume(body)


def von_mises_stress(body: Body) -> Expr:
    """√(3/2 s : s), where s is the deviator of Cauchy's stress."""
    s = ufl.dev(cauchy_stress(body))
    return ufl.sqrt(1.5 * ufl.inner(s, s))


def _energy(body: Body, E: Expr) -> Expr:
    """W. Where the thickness keeps the volume, W is made to depend on the strain in the plane through it."""
    if body.plane_stress and body.incompressible:
        E = _thickened(E, _thickness_strain(body, E))
    return body.law.energy(E, body.moduli)


def _thickness_strain(body: Body, E: Expr) -> Expr:
    """The E₃₃ that leaves no stress across the plane or, if the solid is incompressible, keeps its volume."""
    moduli, trace = body.moduli, E[0, 0] + E[1, 1]
    share = 1 if body.incompressible else moduli.lam / (moduli.lam + 2 * moduli.mu)
    if body.law.small_strain or (body.law.energy is hooke and not body.incompressible):
        across = -share * trace
    else:
        squared_area = 1 + 2 * trace + 4 * (E[0, 0] * E[1, 1] - E[0, 1] * E[1, 0])
        across = (squared_area**-share - 1) / 2
    if body.incompressible or body.law.energy is hooke:
        return across
    for _ in range(_THICKNESS_ITERATIONS):
        guess = ufl.variable(across)
        stress = ufl.diff(body.law.energy(_thickened(E, guess), moduli), guess)
        if not body.law.small_strain:
            stress *= 1 + 2 * guess  # Kirchhoff's, which is more nearly linear.
        across = guess - stress / ufl.diff(stress, guess)
    return across


def _thickened(A: Expr, across: Expr) -> Expr:
    """A tensor's part in the plane, with a given component across it."""
    return ufl.as_matrix([[A[0, 0], A[0, 1], 0], [A[1, 0], A[1, 1], 0], [0, 0, across]])


def _volume_change(body: Body) -> Expr:
    """J − 1, without the round-off of that difference."""
    H = _gradient(body, _total_displacement(body))
    return ufl.tr(H) if body.law.small_strain else ufl.tr(H) + ufl.tr(ufl.cofac(H)) + ufl.det(H)


def _total_displacement(body: Body) -> Expr:
    """From the stress-free shape."""
    return body.d if body.prestress is None else body.d + body.prestress


def _unloading(body: Body) -> Expr | None:
    """∂X/∂x, from the mesh to the stress-free shape; None where the two are not told apart."""
    if body.prestress is None or body.law.small_strain:
        return None
    return ufl.Identity(3) - _spatial_gradient(body.prestress)


def _gradient(body: Body, vector: Expr) -> Expr:
    """In the stress-free shape, as 3 × 3."""
    H, unloading = _spatial_gradient(vector), _unloading(body)
    return H if unloading is None else H * ufl.inv(unloading)


def _volume(body: Body) -> Expr:
    """The stress-free volume per volume of the mesh."""
    unloading = _unloading(body)
    return 1 if unloading is None else ufl.det(unloading)


def _spatial_gradient(vector: Expr) -> Expr:
    H, n = ufl.grad(vector), len(vector)
    return ufl.as_matrix([[H[i, j] if i < n and j < n else 0 for j in range(3)] for i in range(3)])
