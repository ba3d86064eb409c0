"""A case's equations, for every solver."""

from collections.abc import Mapping

from fsi_opt.case import Case
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model import monitors
from fsi_opt.model.coefficients import RATE, Coefficients
from fsi_opt.model.fluid import MESH_DISPLACEMENT, FluidModel
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.symbols import Written
from fsi_opt.model.terms import SCALAR, VECTOR, Element, Term, Unknown, UnknownSymbol


class Model:
    """The unknowns, terms, conditions and monitored quantities of a case on its mesh.

    It holds names and never values, so it serves the case at any values of its parameters.
    """

    def __init__(self, case: Case, regions: Mapping[str, Region]) -> None:
        coefficients = Coefficients(case)
        self.fluid = FluidModel(coefficients, regions["fluid"]) if case.fluid else None
        self.solid = SolidModel(coefficients, regions["solid"]) if case.solid else None
        #: Those that the case has, by name.
        self.sides = {name: side for name, side in (("fluid", self.fluid), ("solid", self.solid)) if side}
        self.terms: list[Term] = [term for side in self.sides.values() for term in side.terms]
        #: Where each condition holds, by its dotted key. Its load has values there and is zero elsewhere.
        self.surfaces: dict[str, Surface] = {
            key: surface for side in self.sides.values() for key, surface in side.surfaces.items()
        }

        unknowns = [unknown for side in self.sides.values() for unknown in side.unknowns]
        unknowns += [MESH_DISPLACEMENT] if self.fluid and self.fluid.mesh_moves else []
        #: Every name that a term may use, with its element; None for a constant.
        self.symbols: dict[str, Element | None] = dict.fromkeys([RATE, *coefficients.constants])
        self.symbols |= {
            name: VECTOR if len(load) > 1 else SCALAR for name, load in coefficients.loads.items()
        }
        self.symbols |= {name: each.element for each in unknowns for name in (each.name, *each.rates)}
        self.symbols |= self.solid.fields if self.solid else {}
        for side in self.sides.values():
            self._require_own_names(side, unknowns)

        fluid, output = self.fluid, case.output
        forces = {name: body.boundary for name, body in case.bodies.items()} | output.forces
        self.forces = {name: monitors.force(fluid, tags) for name, tags in forces.items() if fluid}
        self.flows = {name: monitors.throughput(fluid, tags) for name, tags in output.flows.items() if fluid}

    def _require_own_names(self, side: FluidModel | SolidModel, unknowns: list[Unknown]) -> None:
        """A term that is tested with something other than an unknown would silently enter no equation."""
        equations = [unknown.name for unknown in side.unknowns]
        sides = {name: unknown.side for unknown in unknowns for name in (unknown.name, *unknown.rates)}
        for term in side.terms:
            written = Written(term, side.region, self.symbols)
            for name in written.tests:
                if name not in equations:
                    raise UnknownSymbol(
                        f"The term '{term.name}' is tested with '{name}', but the {term.side} has equations "
                        f"only for {', '.join(equations)}."
                    )
            for name in written.fields:
                if sides.get(name, term.side) != term.side:
                    raise UnknownSymbol(
                        f"The {term.side}'s term '{term.name}' reads the {sides[name]}'s '{name}'."
                    )
