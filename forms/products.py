"""The inner products in which reduced models are built and judged.

The length L makes each term of a sum have the same unit, so that no unit of length is preferred.
"""

import ufl
from ufl.core.expr import Expr


def mass(p: Expr, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ p q."""
    return p * q * dx


def sobolev(u: Expr, v: Expr, length: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ ∇u : ∇v + u·v / L², the H¹ product."""
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v) / length**2) * dx


def flow_product(
    trial: tuple[Expr, Expr], test: tuple[Expr, Expr], scales: tuple[Expr, Expr, Expr], dx: ufl.Measure
) -> ufl.Form:
    """(u, v)_H¹ / U² + ∫ p q / (ρ U² L)², for the scales (L, U, ρ)."""
    (u, p), (v, q), (length, speed, rho) = trial, test, scales
    return sobolev(u / speed, v / speed, length, dx) + p * q / (rho * speed**2 * length) ** 2 * dx


def step_energy(u: Expr, v: Expr, inertia: Expr, mu: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ c u·v + μ ∇u : ∇v, where the inertia c is of the order of ρ / Δt."""
    return (inertia * ufl.inner(u, v) + mu * ufl.inner(ufl.grad(u), ufl.grad(v))) * dx


def divergence(u: Expr, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ q ∇·u."""
    return q * ufl.div(u) * dx
