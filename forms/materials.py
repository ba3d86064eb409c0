"""Material laws: each gives the elastic energy per undeformed volume as a function of the strain.

The strain is always 3 × 3, also in two dimensions. For small strains every law here is Hooke's, with the
Lamé constants μ and λ, apart from fibres.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import ufl
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Moduli:
    """A material's elastic constants."""

    mu: Expr
    lam: Expr
    mooney_fraction: Expr
    #: The law's own, by name.
    constants: Mapping[str, Expr] = field(default_factory=dict)
    #: For a law with fibres, the unit vector of each of the two families, with three components.
    fibres: tuple[Expr, ...] = ()


def hooke(E: Expr, moduli: Moduli) -> Expr:
    """W = μ E : E + λ/2 (tr E)²."""
    return moduli.mu * ufl.inner(E, E) + moduli.lam / 2 * ufl.tr(E) ** 2


def neo_hookean(E: Expr, moduli: Moduli) -> Expr:
    """W = μ/2 (I₁ − 3) − μ ln J + λ/2 (ln J)²."""
    log_J = _log_jacobian(E)
    return moduli.mu * (ufl.tr(E) - log_J) + moduli.lam / 2 * log_J**2


def mooney_rivlin(E: Expr, moduli: Moduli) -> Expr:
    """W = c₁ (I₁ − 3) + c₂ (I₂ − 3) − (2 c₁ + 4 c₂) ln J + (λ − 4 c₂)/2 (ln J)², with c₁ + c₂ = μ/2."""
    c2 = moduli.mooney_fraction * moduli.mu / 2
    c1 = moduli.mu / 2 - c2
    log_J = _log_jacobian(E)
    first = 2 * ufl.tr(E)
    second = 4 * ufl.tr(E) + 2 * (ufl.tr(E) ** 2 - ufl.inner(E, E))
    return c1 * first + c2 * second - (2 * c1 + 4 * c2) * log_J + (moduli.lam - 4 * c2) / 2 * log_J**2


def holzapfel(E: Expr, moduli: Moduli) -> Expr:
    """W = neo-Hookean + Σ k₁/(2 k₂) (exp(k₂ ⟨ε⟩²) − 1), with ε = κ (I₁ − 3) + (1 − 3κ)(I₄ − 1).

    The sum is over the families of fibres, and ⟨ε⟩ = max(ε, 0), as they bear no compression (Gasser, Ogden
    and Holzapfel, 2006). The invariants keep their volumetric part, so that fibres resist swelling.
    """
    k1, k2, kappa = (moduli.constants[name] for name in ("k1", "k2", "dispersion"))
    energy = neo_hookean(E, moduli)
    for fibre in moduli.fibres:
        strain = 2 * (kappa * ufl.tr(E) + (1 - 3 * kappa) * ufl.dot(fibre, E * fibre))
        # At no strain they count as taut, or Newton's first step would see the soft matrix alone.
        energy += k1 / (2 * k2) * (ufl.exp(k2 * ufl.conditional(ufl.lt(strain, 0), 0, strain**2)) - 1)
    return energy


def _log_jacobian(E: Expr) -> Expr:
    return ufl.ln(ufl.det(ufl.Identity(3) + 2 * E)) / 2


@dataclass(frozen=True)
class Law:
    """An energy W(E), of Green's strain or, for small strains, of its linear part."""

    energy: Callable[[Expr, Moduli], Expr]
    small_strain: bool = False
    #: The part of it that damping acts on, if not the whole.
    damped: "Law | None" = None


LAWS = {
    "linear": Law(hooke, small_strain=True),
    "saint_venant_kirchhoff": Law(hooke),
    "neo_hookean": Law(neo_hookean),
    "mooney_rivlin": Law(mooney_rivlin),
    "holzapfel": Law(holzapfel, damped=Law(neo_hookean)),
}
