"""What is recorded of a solution, written in the same symbols as the equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import ufl
from ufl.core.expr import Expr

from fsi_opt.forms import fluid as fluid_forms
from fsi_opt.forms import solid as solid_forms
from fsi_opt.forms.kinematics import magnitude
from fsi_opt.forms.principal import largest_eigenvalue
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.solid import Piece, SolidModel
from fsi_opt.model.terms import LINEAR, LUMPED, Element, Pointwise, Symbols, Term

#: The rows of `throughput`: the flow out, the integral of the pressure, and the area.
THROUGHPUT = ("flow_rate", "pressure_integral", "area")


@dataclass(frozen=True)
class Force:
    """The fluid's force on a surface: minus the sum of some terms' `velocity` rows over the surface's nodes.

    Tested with a function that is 1 on the surface, the momentum equation gives its reaction, to twice
    the order of the stress itself. That function also reaches one facet into the neighbouring
    boundaries, whose share is taken off again.
    """

    surface: Surface
    volume_terms: tuple[Term, ...]
    #: For the neighbours' share; none if the surface has no neighbours.
    corrections: tuple[Term, ...]
    #: The rigid body that the surface is of. The moment is about its centre, or else about the origin.
    body: str | None = None


def force(fluid: FluidModel, tags: tuple[str, ...]) -> Force:
    """On the boundaries that have these tags."""
    surface, outline = fluid.region.surface(tags), fluid.region.outline
    body = next((name for name, its in fluid.bodies.items() if not len(surface - its)), None)
    neighbours = outline.select(outline.touching(surface.nodes)) - surface
    return replace(_force_less(fluid, surface, neighbours), body=body)


def unbalanced_force(fluid: FluidModel) -> Force:
    """What the force on the walls has beyond the integral of the discrete stress."""
    walls, outline = fluid.walls, fluid.region.outline
    return _force_less(fluid, walls, outline.select(outline.touching(walls.nodes)))


def _force_less(fluid: FluidModel, surface: Surface, neighbours: Surface) -> Force:
    correction = Term(
        "force on the neighbours",
        "fluid",
        lambda s: -fluid_forms.surface_force(fluid.flow(s), s.test("velocity"), s.measure),
        neighbours,
    )
    return Force(
        surface, tuple(term for term in fluid.terms if term.in_volume), (correction,) * bool(len(neighbours))
    )


def throughput(fluid: FluidModel, tags: tuple[str, ...]) -> Term:
    """The integrals of THROUGHPUT over the boundaries that have these tags."""

    def form(s: Symbols) -> ufl.Form:
        flow, (rate, pressure, area) = fluid.flow(s), map(s.test, THROUGHPUT)
        flux = fluid_forms.flux(flow, flow.u * rate, s.measure)
        return flux + fluid_forms.surface_integral(flow, flow.p * pressure + area, s.measure)

    return Term("throughput", "fluid", form, fluid.region.surface(tags), dict.fromkeys(THROUGHPUT, LUMPED))


def balance(fluid: FluidModel, surface: Surface) -> Term:
    """The `net` flow out through a surface, and the integral of the speed, `gross`, to measure it against."""

    def form(s: Symbols) -> ufl.Form:
        flow = fluid.flow(s)
        gross = fluid_forms.surface_integral(flow, magnitude(flow.u) * s.test("gross"), s.measure)
        return fluid_forms.flux(flow, flow.u * s.test("net"), s.measure) + gross

    return Term("balance", "fluid", form, surface, {"net": LUMPED, "gross": LUMPED})


def wall_shear(fluid: FluidModel) -> Term:
    """The shear stress on walls and on the interface, their area and their normal, vertex by vertex."""

    def form(s: Symbols) -> ufl.Form:
        flow = fluid.flow(s)
        tested = ufl.dot(fluid_forms.wall_shear_stress(flow, s.measure), s.test("shear")) + s.test("area")
        normal = fluid_forms.flux(flow, s.test("normal"), s.measure)
        return fluid_forms.surface_integral(flow, tested, s.measure) + normal

    vector = Element("linear", is_vector=True)
    rows = {"shear": vector, "area": LINEAR, "normal": vector}
    return Term("wall shear", "fluid", form, fluid.walls, rows)


def fluid_survey(fluid: FluidModel) -> Pointwise:
    """Kinetic energy and dissipation, each times the cell's volume, and the mesh's Jacobian."""

    def form(s: Symbols) -> Expr:
        flow = fluid.flow(s)
        densities = fluid_forms.kinetic_energy_density(flow), fluid_forms.dissipation_density(flow)
        return _surveyed(s, densities, flow.mesh.J)

    return Pointwise("fluid", form)


def solid_survey(solid: SolidModel, piece: Piece) -> Pointwise:
    """Kinetic and elastic energy, each times the cell's volume, and the deformation's Jacobian."""

    def form(s: Symbols) -> Expr:
        body = solid.body(s, piece)
        densities = solid_forms.kinetic_energy_density(body), solid_forms.elastic_energy_density(body)
        return _surveyed(s, densities, ufl.det(solid_forms.stretch(body)))

    return Pointwise("solid", form, piece.cells)


def stresses(solid: SolidModel, names: Sequence[str]) -> list[Pointwise]:
    """For each piece of the solid, some of `von_mises` and `principal_stress`, the largest of Cauchy's."""
    measures = {
        "von_mises": solid_forms.von_mises_stress,
        "principal_stress": lambda body: largest_eigenvalue(solid_forms.cauchy_stress(body)),
    }

    def form(piece: Piece, s: Symbols) -> Expr:
        return ufl.as_vector([measures[name](solid.body(s, piece)) for name in names])

    return [Pointwise("solid", partial(form, piece), piece.cells) for piece in solid.pieces]


def _surveyed(s: Symbols, densities: tuple[Expr, Expr], jacobian: Expr) -> Expr:
    volume = abs(ufl.JacobianDeterminant(s.measure.ufl_domain()))
    return ufl.as_vector([*(density * volume for density in densities), jacobian])
