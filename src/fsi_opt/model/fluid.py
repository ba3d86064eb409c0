"""The fluid's unknowns, terms and conditions."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import assert_never

import numpy as np
import ufl
from ufl.core.expr import Expr

from fsi_opt import tuning
from fsi_opt.case import (
    DoNothing,
    FlowRate,
    FluidCondition,
    NoSlip,
    Pressure,
    Slip,
    Traction,
    Velocity,
    Windkessel,
)
from fsi_opt.case.keys.viscosity import CarreauYasuda, ViscosityLaw, carreau_yasuda
from fsi_opt.forms import fluid as forms
from fsi_opt.forms.kinematics import Deformation
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.coefficients import RATE, Coefficients
from fsi_opt.model.terms import (
    LINEAR,
    LUMPED,
    PRESENT,
    VECTOR,
    Conditions,
    Inflow,
    Prescribed,
    Symbols,
    Term,
    Unknown,
)
from fsi_opt.model.windkessel import outlet_keys

VELOCITY = Unknown("velocity", "fluid", VECTOR, rates=("acceleration",))
PRESSURE = Unknown("pressure", "fluid", LINEAR, is_multiplier=True)
#: It follows from the solid's displacement, so no solver iterates on it.
MESH_DISPLACEMENT = Unknown("mesh_displacement", "fluid", VECTOR, rates=("mesh_velocity",))


def outlet_pressure(key: str) -> str:
    """The name of a Windkessel's pressure. The row of that name holds the flow out through it."""
    return f"{key}.pressure"


class FluidModel:
    """Incompressible flow. On the interface the coupling holds, whatever tag covers it."""

    def __init__(self, coefficients: Coefficients, region: Region) -> None:
        case = coefficients.case
        assert case.fluid is not None
        self.region, self._settings, self._acts = region, case.fluid, coefficients.acts
        self.mesh_moves = bool(case.solid or case.bodies) and case.fluid.moving_mesh
        #: The surface of each rigid body, by name.
        self.bodies = {name: region.surface(body.boundary) for name, body in case.bodies.items()}
        self._on_bodies = region.surface(tag for body in case.bodies.values() for tag in body.boundary)
        #: What a solid or a body moves.
        self.wetted = region.interface | self._on_bodies
        self._forced = coefficients.acts("fluid.body_force")
        self.unknowns = [VELOCITY, PRESSURE]
        self.unknowns += [Unknown(outlet_pressure(key), "fluid", LUMPED) for key in outlet_keys(case)]

        self._boundaries: dict[str, tuple[Surface, FluidCondition]] = {}
        if case.fluid.default_boundary is not None:
            rest = region.outline.select(region.outline.within(region.unassigned))
            self._boundaries["fluid.default_boundary"] = rest, case.fluid.default_boundary
        for tag, condition in case.fluid.boundaries.items():
            self._boundaries[f"fluid.boundaries.{tag}"] = region.surface([tag]) - self.wetted, condition
        self.terms = [*self._volume_terms(), *self._boundary_terms()]
        #: Terms that enter only the Jacobian, and only far from the solution.
        self.corrections = [
            Term(
                "Picard's correction",
                "fluid",
                lambda s: forms.picard_correction(self.flow(s), s[PRESENT], s.test("velocity"), s.measure),
                own={PRESENT: VECTOR},
            )
        ]

    @property
    def surfaces(self) -> Mapping[str, Surface]:
        """Where each condition holds, by its dotted key."""
        return {key: surface for key, (surface, _) in self._boundaries.items()}

    @property
    def walls(self) -> Surface:
        """Where the fluid sticks: its `no_slip` boundaries, the interface and the bodies."""
        return self.conditions.still | self.wetted

    def flow(self, s: Symbols) -> forms.Flow:
        """The symbols that the fluid's forms are written in."""
        zero = ufl.zero(s.dimension)
        mesh = Deformation(s["mesh_displacement"] if self.mesh_moves else zero)
        return forms.Flow(
            u=s["velocity"],
            p=s["pressure"],
            acceleration=s["acceleration"] - (s["fluid.body_force"] if self._forced else zero),
            mesh=mesh,
            omega=s["mesh_velocity"] if self.mesh_moves else zero,
            rho=s["fluid.density"],
            mu=self._viscosity(s, mesh),
        )

    def _viscosity(self, s: Symbols, mesh: Deformation) -> Expr:
        if not isinstance(self._settings.viscosity, ViscosityLaw):
            return s["fluid.viscosity"]
        constants = {name: s[f"fluid.viscosity.carreau_yasuda.{name}"] for name in CarreauYasuda.model_fields}
        return carreau_yasuda(forms.shear_rate_squared(s["velocity"], mesh), **constants)

    def _volume_terms(self) -> Iterator[Term]:
        yield Term(
            "Navier-Stokes",
            "fluid",
            lambda s: forms.navier_stokes(self.flow(s), s.test("velocity"), s.test("pressure"), s.measure),
        )
        if self._settings.stabilization == "supg":
            yield Term(
                "streamline upwinding",
                "fluid",
                lambda s: forms.streamline_upwinding(self.flow(s), s.test("velocity"), s[RATE], s.measure),
            )
        if self._settings.stabilization == "vms":
            yield Term(
                "variational multiscale",
                "fluid",
                lambda s: forms.variational_multiscale(
                    self.flow(s), s.test("velocity"), s.test("pressure"), s[RATE], s.measure
                ),
            )

    def _boundary_terms(self) -> Iterator[Term]:
        for key, (surface, condition) in self._boundaries.items():
            yield from self._terms_of(key, surface, condition)
        if self._acts("fluid.backflow"):
            yield Term(
                "backflow",
                "fluid",
                lambda s: forms.backflow(self.flow(s), s["fluid.backflow"], s.test("velocity"), s.measure),
                self.conditions.yielding,
            )

    def _terms_of(self, key: str, surface: Surface, condition: FluidCondition) -> Iterator[Term]:
        def pressed_by(name: str | None) -> Term:
            def form(s: Symbols) -> ufl.Form:
                return forms.pressure_load(
                    self.flow(s), s[name] if name else 0, s.test("velocity"), s.measure
                )

            return Term(key, "fluid", form, surface)

        match condition:
            case Traction():
                if self._acts(key):
                    yield Term(
                        key,
                        "fluid",
                        lambda s: forms.traction_load(self.flow(s), s[key], s.test("velocity"), s.measure),
                        surface,
                    )
            case Pressure():
                yield pressed_by(key)
            case DoNothing():
                yield pressed_by(None)
            case Windkessel():
                yield pressed_by(outlet_pressure(key))
                yield self.flux(outlet_pressure(key), surface)
            case NoSlip() | Slip() | Velocity() | FlowRate():
                pass  # These are constraints: see `conditions`.
            case _:
                assert_never(condition)

    def flux(self, row: str, surface: Surface) -> Term:
        """The flow out through a surface as it moves, in a lumped row."""

        def form(s: Symbols) -> ufl.Form:
            return forms.flux(self.flow(s), s["velocity"] * s.test(row), s.measure)

        return Term(f"flow through {row}", "fluid", form, surface, own={row: LUMPED})

    @cached_property
    def conditions(self) -> Conditions:
        """The constraints on the velocity."""
        every_axis, sliding = tuple(range(self.region.dimension)), self._where(Slip)
        prescribed: list[Prescribed | Inflow] = []
        for key, (surface, condition) in self._boundaries.items():
            if isinstance(condition, Velocity):
                axes = tuple(axis for axis in every_axis if condition.velocity[axis] is not None)
                prescribed.append(Prescribed(surface, axes, key))
            elif isinstance(condition, FlowRate) and len(surface):
                walls = self.region.outline - surface - sliding
                prescribed.append(Inflow(surface, key, walls, self.flux(key, surface)))
        still = self._where(NoSlip)
        # A Point puts the bodies' velocities in the place of these zeros.
        prescribed += [Prescribed(surface, every_axis) for surface in self.bodies.values()]
        open_ends = self._where(Traction, Pressure, DoNothing, Windkessel)
        return Conditions((*prescribed, Prescribed(still, every_axis)), sliding, open_ends, still)

    def mesh_planes(self, moving_nodes: np.ndarray) -> list[Surface]:
        """Where the mesh slides: on slip planes, and on flat boundaries that have one of `moving_nodes`.

        A wall must keep its shape, so it has to be flatter for that than an inlet or outlet.
        """
        return [
            surface.flattened(tuning.WALL_TILT if isinstance(condition, Slip | NoSlip) else tuning.CAP_TILT)
            for surface, condition in self._boundaries.values()
            if isinstance(condition, Slip) or surface.touching(moving_nodes).any()
        ]

    def _where(self, *kinds: type) -> Surface:
        sides = [surface.sides for surface, each in self._boundaries.values() if isinstance(each, kinds)]
        outline = self.region.outline
        return outline.select(outline.within(np.concatenate([outline.sides[:0], *sides])))
