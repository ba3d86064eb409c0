"""From the accepted past to the equations of a step, and from their solution to the next past."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsi_opt.discrete.chambers import HeldVolumes
from fsi_opt.discrete.elastic_mesh import Anchor
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.part import CONTINUATION
from fsi_opt.discrete.point import CHARGING, Point, Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.prescribed_motion import smooth_rates
from fsi_opt.model.schemes import (
    BackwardDifferences,
    Derivative,
    History,
    Instant,
    Motion,
    Schemes,
    Steady,
    schemes_of,
)
from fsi_opt.model.solid import PRESTRESS
from fsi_opt.stepping.past import Past
from fsi_opt.stepping.volumes import Volumes

#: To keep a capacitor at its pressure, it is given a step that is this many times shorter than the case's.
_INSTANTLY = 1e9


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeStep(Step):
    """A Step, with what it takes to add its solution to the past."""

    time: float
    past: Past
    #: As `rates`, but of each side's owned unknowns, and of the mesh's shift.
    owned_rates: Mapping[str, Derivative]
    #: As `volumes`, but also while none is held.
    tracked: HeldVolumes | None = None
    #: Whether a prescribed displacement has `smooth_rates` in place of the scheme's.
    is_smoothed: bool = False

    @cached_property
    def data(self) -> Mapping[str, Values]:
        """By side, the constants and the loads, and the solid's fibres and prestress."""
        parts = self.problem.parts
        data = {side: {**values, **parts[side].fixed_fields} for side, values in super().data.items()}
        if prestress := self.past.prestress:
            data["solid"][PRESTRESS] = parts["solid"].fields(prestress.unknowns)["displacement"]
            if self.instant.load < 1:  # A steady solve goes from the loads at the start to its own.
                data["solid"][CONTINUATION] = (1 - self.instant.load) * prestress.loads
        return data

    @cached_property
    def prescribed(self) -> Mapping[str, np.ndarray]:
        """As a Step's. A displacement that is prescribed at the start is a part of the prestress."""
        values = dict(super().prescribed)
        if (prestress := self.past.prestress) and self.problem.parts["solid"].boundary_values.loads:
            values["solid"] = values["solid"] - self.instant.load * prestress.unknowns
        return values


class Integrator:
    """Applies a case's time schemes. Every method is collective."""

    def __init__(self, problem: Problem, coefficients: Coefficients) -> None:
        self._problem, self.coefficients, self._case = problem, coefficients, coefficients.case
        self._schemes = schemes_of(self._case)
        self._driven = None
        if (solid := problem.parts.get("solid")) and solid.boundary_values.loads and not problem.steady:
            self._driven = problem.constraints("solid").held

    def begin(self, past: Past, time: float) -> TimeStep:
        """The equations of the step from `past` to `time`."""
        case, size = self._case, time - past.time
        release = case.solid.release_time if case.solid else 0.0
        held = not case.time.steady and time <= release + 1e-6 * size
        schemes = self._schemes._replace(solid=Steady(), mesh=Steady()) if held else self._schemes
        rates = self._rates(past, schemes, dict.fromkeys(past.sides, size))
        smoothed = self._smoothed(past, size, rates) if self._driven is not None and not held else {}
        step = self._begin(past, time, schemes, rates | smoothed, held)
        return replace(step, is_smoothed=True) if smoothed else step

    def _begin(
        self, past: Past, time: float, schemes: Schemes, rates: dict[str, Derivative], held: bool
    ) -> TimeStep:
        problem, size, extended, anchor = self._problem, time - past.time, None, None
        if past.mesh is not None:
            extended = schemes.fluid.rate(past.mesh, size)
            anchor = problem.elastic_mesh.anchor(past.shifts(problem).value, past.mesh.value)
        elif problem.bodies and len(past.meshes) == 2:
            extended = schemes.fluid.rate(History(*past.meshes, np.zeros(0), past.outlets.step), size)
        elif isinstance(schemes.mesh, BackwardDifferences) and len(past.meshes) == 2:
            extended = schemes.mesh.rate(History(*past.meshes, np.zeros(0), past.motion.step), size)
        if problem.chambers is None or held:
            return self._step(past, time, rates, extended, size=size, held=held, anchor=anchor)
        volumes = past.volumes or Volumes.at_start(problem, past.motion)
        shift = problem.shift_of(past.motion.value)[: problem.parts["solid"].trace.size]
        tracked = volumes.for_step(schemes.solid, size, shift)
        step = self._step(replace(past, volumes=volumes), time, rates, extended, size, held, anchor)
        return replace(step, tracked=tracked, volumes=tracked if tracked.held.any() else None)

    def at_start(self, past: Past, size: float) -> TimeStep:
        """A step of the flow past a rigid solid, in which data and capacitors stay as they are at t = 0.

        It is of first order, and steady if `size` is infinite.
        """
        schemes = Schemes(BackwardDifferences(1), Steady(), Steady())
        rates = self._rates(past, schemes, dict.fromkeys(past.sides, size))
        slope = _INSTANTLY / (self._case.time.step or 1.0)
        rates[CHARGING] = Derivative(slope, -slope * past.outlets.value)
        return replace(self._step(past, 0.0, rates, None, size=size, held=True), instant=Instant(0.0))

    def recall(self, past: Past) -> Point:
        """The accepted state, in the equations of the step that led to it."""
        sizes = {side: history.step for side, history in past.sides.items()}
        fluid, solid, mesh = self._schemes
        if not sizes.get("solid"):
            solid = mesh = Steady()
        rates = self._rates(past, Schemes(fluid if sizes.get("fluid") else Steady(), solid, mesh), sizes)
        known = {CHARGING: (past.outlets.value, past.outlets.rate)}
        if "fluid" in sizes:
            known["acceleration"] = past.sides["fluid"].value, past.sides["fluid"].rate
        if "solid" in sizes:
            motion = past.motion
            known["solid_velocity"] = motion.value, motion.rate
            known["solid_acceleration"] = motion.value, motion.acceleration
        if past.bodies:
            known[BODY_VELOCITY] = past.bodies.value, past.bodies.rate
            known[BODY_ACCELERATION] = past.bodies.value, past.bodies.acceleration
        if self._problem.mesh_motion:
            known["mesh_velocity"] = past.shifts(self._problem).value, past.mesh_velocity
        rates = {name: rate.through(*known[name]) for name, rate in rates.items()}
        extended = anchor = None
        if past.mesh is not None:
            extended = rates["mesh_velocity"].through(past.mesh.value, past.mesh.rate)
            anchor = Anchor(known["mesh_velocity"][0], past.mesh.value)
        return self._step(past, past.time, rates, extended, 0.0, False, anchor).at(past.iterate())

    def advance(self, step: TimeStep, solution: Point) -> Past:
        """The past once the solution of `step` is accepted."""
        problem, past, rates = self._problem, step.past, step.owned_rates
        size = 0.0 if problem.steady else step.size
        sides, outlets, mesh_velocity, meshes = (
            dict[str, History](),
            past.outlets,
            past.mesh_velocity,
            past.meshes,
        )
        if "fluid" in problem.parts:
            sides["fluid"] = past.sides["fluid"].advanced(solution.split.fluid, rates["acceleration"], size)
            outlets = outlets.advanced(solution.capacitors, rates[CHARGING], size)
        if "solid" in problem.parts:
            d, last = solution.split.solid, past.motion
            velocity, acceleration = rates["solid_velocity"](d), rates["solid_acceleration"](d)
            sides["solid"] = Motion(
                d, last.value, velocity, 0.0 if step.held else size, last.rate, acceleration
            )
        bodies, mesh, volumes = past.bodies, past.mesh, past.volumes
        if problem.mesh_motion:
            mesh_velocity, meshes = rates["mesh_velocity"](solution.shift), (solution.mesh, *meshes[:1])
            mesh = mesh and mesh.advanced(solution.mesh, step.rates["mesh_velocity"], size)
        if bodies:
            q = solution.split.bodies
            bodies = Motion(
                q, bodies.value, solution.body_velocity, size, bodies.rate, rates[BODY_ACCELERATION](q)
            )
        if volumes and step.tracked:
            volumes = volumes.advanced(self._schemes.solid, step.tracked, solution)
        control = solution.split.control
        return Past(
            step.time, sides, outlets, control, mesh_velocity, meshes, past.prestress, bodies, mesh, volumes
        )

    def _rates(self, past: Past, schemes: Schemes, sizes: Mapping[str, float]) -> dict[str, Derivative]:
        rates = {}
        if "fluid" in sizes:
            rates["acceleration"] = schemes.fluid.rate(past.sides["fluid"], sizes["fluid"])
            rates[CHARGING] = schemes.fluid.rate(past.outlets, sizes["fluid"])
        if "solid" in sizes:
            rates["solid_velocity"] = schemes.solid.rate(past.motion, sizes["solid"])
            rates["solid_acceleration"] = schemes.solid.acceleration(past.motion, sizes["solid"])
        problem = self._problem
        if past.bodies:
            scheme = Steady() if isinstance(schemes.fluid, Steady) else BackwardDifferences(2)
            rates[BODY_VELOCITY] = scheme.rate(past.bodies, sizes["fluid"])
            rates[BODY_ACCELERATION] = scheme.acceleration(past.bodies, sizes["fluid"])
        if past.bodies or past.mesh:
            rates["mesh_velocity"] = schemes.fluid.rate(past.shifts(problem), sizes["fluid"])
        elif problem.mesh_motion:
            # The extension is linear, so the mesh needs no history besides the solid's.
            a, b = schemes.mesh.rate(past.motion, sizes["solid"])
            rates["mesh_velocity"] = Derivative(a, problem.parts["solid"].trace(b) + a * problem.origin)
        return rates

    def _smoothed(self, past: Past, size: float, rates: Mapping[str, Derivative]) -> dict[str, Derivative]:
        """The solid's rates, with `smooth_rates` in the directions that its conditions hold."""
        solid, held, comm, last = self._problem.parts["solid"], self._driven, self._problem.comm, past.motion
        assert held is not None

        def prescribed(time: float) -> np.ndarray:
            values = solid.boundary_values(self.coefficients.loads, Instant(time))
            return values - past.prestress.unknowns if past.prestress else values

        def norm(vector: np.ndarray) -> float:
            return float(np.sqrt(comm.allreduce(np.sum((held @ vector) ** 2))))

        wanted = smooth_rates(
            prescribed, norm, self._schemes.solid, last, past.time, size, self._case.time.step
        )
        if wanted is None:
            return {}
        d, names = prescribed(past.time + size), ("solid_velocity", "solid_acceleration")
        return {
            name: Derivative(rates[name].a, rates[name].b + held @ (rate - rates[name](d)))
            for name, rate in zip(names, wanted, strict=True)
        }

    def _step(
        self,
        past: Past,
        time: float,
        owned: dict[str, Derivative],
        mesh: Derivative | None,
        size: float,
        held: bool,
        anchor: Anchor | None = None,
    ) -> TimeStep:
        problem, local = self._problem, dict(owned)
        for part in problem.parts.values():
            for name in part.vector.rates:
                local[name] = Derivative(owned[name].a, part.fields(owned[name].b)[part.vector.name])
        if problem.mesh_motion:
            a, b = owned["mesh_velocity"]
            local["mesh_velocity"] = mesh or Derivative(a, problem.mesh_motion.extend(b))
        instant = Instant.of(self._case, time)
        given = problem, self.coefficients, instant, local, size, held, anchor
        before = past.iterate() if problem.contact else None
        return TimeStep(*given, before=before, time=time, past=past, owned_rates=owned)
