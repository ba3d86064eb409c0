"""Incompressible Navier-Stokes in the arbitrary Lagrangian-Eulerian frame."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from fsi_opt.forms.kinematics import Deformation, magnitude


@dataclass(frozen=True)
class Flow:
    """The symbols of the fluid's equations."""

    u: Expr  #: velocity
    p: Expr  #: pressure
    acceleration: Expr  #: ∂u/∂t at a mesh point, less the body force per unit mass
    mesh: Deformation
    omega: Expr  #: the mesh's velocity
    rho: Expr
    mu: Expr  #: it may depend on the shear rate


def shear_rate_squared(u: Expr, mesh: Deformation) -> Expr:
    """γ̇² = 2 ε : ε."""
    strain = ufl.sym(mesh.grad(u))
    return 2 * ufl.inner(strain, strain)


def strain_rate(flow: Flow) -> Expr:
    """ε = (∇u + ∇uᵀ) / 2."""
    return ufl.sym(flow.mesh.grad(flow.u))


def viscous_stress(flow: Flow) -> Expr:
    """τ = 2 μ (ε − ⅓ (∇·u) I), with no bulk viscosity.

    The exact velocity has no divergence, but the discrete one has much of it at sharp corners.
    Resisting that would add a force there.
    """
    return 2 * flow.mu * (strain_rate(flow) - flow.mesh.div(flow.u) / 3 * ufl.Identity(len(flow.u)))


def stress(flow: Flow) -> Expr:
    """σ = τ − p I."""
    return viscous_stress(flow) - flow.p * ufl.Identity(len(flow.u))


def inertia(flow: Flow) -> Expr:
    """ρ (∂u/∂t + (u − ω)·∇u + ½ (∇·u) u).

    The last term vanishes for the exact solution and gives the discrete one its energy balance.
    """
    u, mesh = flow.u, flow.mesh
    return flow.rho * (flow.acceleration + ufl.dot(mesh.grad(u), u - flow.omega) + mesh.div(u) * u / 2)


def navier_stokes(flow: Flow, v: Expr, q: Expr, dx: ufl.Measure) -> ufl.Form:
    """∫ inertia·v + σ : ∇v − q ∇·u over the moving domain."""
    mesh = flow.mesh
    momentum = ufl.dot(inertia(flow), v) + ufl.inner(stress(flow), mesh.grad(v))
    return (momentum - q * mesh.div(flow.u)) * mesh.J * dx


def picard_correction(flow: Flow, present: Expr, v: Expr, dx: ufl.Measure) -> ufl.Form:
    """−∫ ρ (u·∇ū + ½ (∇·u) ū)·v, where ū is `present`.

    Adding this term's derivative at u = ū turns Newton's Jacobian into Picard's, which takes the
    convecting velocity as given. That converges only linearly, but from much further away.
    """
    u, mesh = flow.u, flow.mesh
    return -flow.rho * ufl.dot(ufl.dot(mesh.grad(present), u) + mesh.div(u) * present / 2, v) * mesh.J * dx


def strong_residual(flow: Flow) -> Expr:
    """r = inertia + ∇p − μ Δu − 2 ε ∇μ, which vanishes for the exact solution."""
    mesh, axes = flow.mesh, range(len(flow.u))
    hessian = mesh.grad(mesh.grad(flow.u))
    laplacian = ufl.as_vector([sum(hessian[i, j, j] for j in axes) for i in axes])
    thinning = 2 * ufl.dot(strain_rate(flow), mesh.grad(flow.mu))
    return inertia(flow) + mesh.grad(flow.p) - flow.mu * laplacian - thinning


def streamline_upwinding(flow: Flow, v: Expr, rate: Expr, dx: ufl.Measure) -> ufl.Form:
    """SUPG: ∫ τ ((u − ω)·∇v)·r, with `rate` of the order of 1/Δt.

    τ = (rate² + (2 |u − ω| / h)² + (12 ν / h²)²)^(−½), where h is the spacing of the nodes.
    """
    mesh, relative = flow.mesh, flow.u - flow.omega
    dimension = len(relative)
    h = abs(ufl.JacobianDeterminant(dx.ufl_domain())) ** (1 / dimension) / 2
    tau = (rate**2 + 4 * ufl.dot(relative, relative) / h**2 + (12 * flow.mu / flow.rho / h**2) ** 2) ** -0.5
    return tau * ufl.dot(ufl.dot(mesh.grad(v), relative), strong_residual(flow)) * mesh.J * dx


def cell_metric(mesh: Deformation, domain: ufl.Mesh) -> Expr:
    """G, such that e·G e = 1 for each edge e of a deformed cell, however its vertices are numbered."""
    inverse = ufl.JacobianInverse(domain) * ufl.inv(mesh.F)
    metric = inverse.T * inverse
    if domain.ufl_cell().is_simplex:  # The reference cell has a right angle, and is not regular.
        summed = ufl.dot(ufl.as_vector([1] * inverse.ufl_shape[0]), inverse)
        metric = (metric + ufl.outer(summed, summed)) / 2
    return metric


def variational_multiscale(flow: Flow, v: Expr, q: Expr, rate: Expr, dx: ufl.Measure) -> ufl.Form:
    """The terms of the unresolved scales u′ = −τ r / ρ and p′ = −ρ ν_c ∇·u (Bazilevs and others, 2007).

    ∫ −ρ u′·((u − ω + u′)·∇v) + ρ (u′·∇u)·v + u′·∇q − p′ ∇·v.
    τ is that of SUPG, but with each direction's own length, and with u′ among the velocities that convect.
    So the Reynolds stress grows only as fast as r, and Newton's method survives a poor guess.
    ν_c leaves `rate` out, or else it would grow without bound as the step shrinks.
    """
    mesh, relative = flow.mesh, flow.u - flow.omega
    metric = cell_metric(mesh, dx.ufl_domain())
    convection = 16 * ufl.dot(relative, metric * relative)
    diffusion = (48 * flow.mu / flow.rho) ** 2 * ufl.inner(metric, metric) / len(relative)
    resolved, forcing = rate**2 + convection + diffusion, strong_residual(flow) / flow.rho
    # The root of τ⁻² = resolved + 16 u′·G u′.
    tau = ((resolved + ufl.sqrt(resolved**2 + 64 * ufl.dot(forcing, metric * forcing))) / 2) ** -0.5
    fine = -tau * forcing
    bulk_viscosity = flow.rho * ufl.sqrt(convection + diffusion) / (16 * ufl.tr(metric))
    transport = ufl.dot(mesh.grad(flow.u) * fine, v) - ufl.dot(fine, mesh.grad(v) * (relative + fine))
    continuity = ufl.dot(fine, mesh.grad(q)) + bulk_viscosity * mesh.div(flow.u) * mesh.div(v)
    return (flow.rho * transport + continuity) * mesh.J * dx


def traction_load(flow: Flow, traction: Expr, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """−∫ t·v, which sets σ n = t."""
    return -ufl.dot(traction, v) * magnitude(flow.mesh.area_vector(ds)) * ds


def pressure_load(flow: Flow, pressure: Expr, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ (p₀ n − μ ∇uᵀ n)·v, which sets μ ∂u/∂n − p n = −p₀ n and so leaves pipe flow undisturbed."""
    n = flow.mesh.area_vector(ds)
    return ufl.dot(pressure * n - flow.mu * ufl.dot(n, flow.mesh.grad(flow.u)), v) * ds


def backflow(flow: Flow, beta: Expr, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """−β ∫ ρ/2 min((u − ω)·n, 0) u·v. With β = 1 it removes the kinetic energy that flows in."""
    outward = ufl.dot(flow.u - flow.omega, flow.mesh.area_vector(ds))
    return -beta * flow.rho / 2 * ufl.min_value(outward, 0) * ufl.dot(flow.u, v) * ds


def flux(flow: Flow, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ v·n."""
    return ufl.dot(v, flow.mesh.area_vector(ds)) * ds


def surface_integral(flow: Flow, f: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ f over the moving surface."""
    return f * magnitude(flow.mesh.area_vector(ds)) * ds


def surface_force(flow: Flow, v: Expr, ds: ufl.Measure) -> ufl.Form:
    """∫ σ n·v."""
    return ufl.dot(ufl.dot(stress(flow), flow.mesh.area_vector(ds)), v) * ds


def wall_shear_stress(flow: Flow, ds: ufl.Measure) -> Expr:
    """The tangential part of −σ n: the fluid's drag on a wall, per unit area."""
    area = flow.mesh.area_vector(ds)
    n = area / magnitude(area)
    pull = -2 * flow.mu * ufl.dot(strain_rate(flow), n)
    return pull - ufl.dot(pull, n) * n


def kinetic_energy_density(flow: Flow) -> Expr:
    """ρ |u|² / 2, per undeformed volume."""
    return flow.rho / 2 * ufl.dot(flow.u, flow.u) * flow.mesh.J


def dissipation_density(flow: Flow) -> Expr:
    """τ : ε, per undeformed volume."""
    return ufl.inner(viscous_stress(flow), strain_rate(flow)) * flow.mesh.J
