"""The equations of one step, and their values at one iterate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsi_opt.discrete.bodies import rates_at, values_at
from fsi_opt.discrete.chambers import HeldVolumes
from fsi_opt.discrete.elastic_mesh import Anchor
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.loads import amount
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY, Mechanics
from fsi_opt.model.coefficients import RATE, Coefficients
from fsi_opt.model.schemes import Derivative, Instant
from fsi_opt.model.windkessel import Windkessels, outlet_keys

#: The name in `Step.rates` of the Windkessels' dPc/dt.
CHARGING = "charging"


@dataclass(frozen=True, eq=False)
class Step:
    """All that the equations depend on besides the unknowns: the parameters, the time and the past.

    For other values of the parameters, replace `coefficients`. What is cached here never changes.
    """

    problem: Problem
    coefficients: Coefficients
    instant: Instant
    #: Each time derivative as a function of its unknown, by name. A field's is given at the local nodes.
    rates: Mapping[str, Derivative]
    size: float = 0.0
    #: Whether the solid is still held rigid.
    held: bool = False
    #: Where the mesh moves from, once its motion is nonlinear.
    anchor: Anchor | None = None
    #: What it takes to hold enclosed chambers' volumes, if any is held.
    volumes: HeldVolumes | None = None
    #: With contact, the accepted iterate, from which no surface may pass through another.
    before: np.ndarray | None = None

    def at(self, iterate: np.ndarray) -> "Point":
        """The equations at an iterate, which must not be changed afterwards."""
        return Point(self, iterate)

    def slope(self, rate: str) -> float:
        """How fast a time derivative changes with its unknown; 0 if the case has no such."""
        return self.rates[rate].a if rate in self.rates else 0.0

    @cached_property
    def data(self) -> Mapping[str, Values]:
        """By side, the constants and the loads."""
        constants = self.coefficients.constants | {RATE: self.slope("acceleration")}
        return {
            name: {**constants, **part.loads(self.coefficients, self.instant)}
            for name, part in self.problem.parts.items()
        }

    @cached_property
    def prescribed(self) -> Mapping[str, np.ndarray]:
        """By side, owned unknowns with the values that the conditions prescribe on the undeformed mesh."""
        parts = self.problem.parts
        return {
            name: part.boundary_values(self.coefficients.loads, self.instant) for name, part in parts.items()
        }

    @cached_property
    def mechanics(self) -> Mechanics:
        """The rigid bodies'."""
        return Mechanics.of(self.coefficients.case, self.problem.parts["fluid"].region.dimension)

    @cached_property
    def body_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of the bodies' coordinates: its given value, the rate of that, and the given force."""
        motion, instant = self.mechanics.motion, self.instant
        rates = rates_at(motion, instant, self.coefficients.case.time.step)
        return values_at(motion, instant), rates, values_at(self.mechanics.force, instant)

    @cached_property
    def windkessels(self) -> Windkessels:
        return Windkessels.of(self.coefficients)

    @cached_property
    def distal_pressures(self) -> np.ndarray:
        loads = self.coefficients.loads
        return np.array([amount(loads[key], self.instant) for key in outlet_keys(self.coefficients.case)])


class Point:
    """A step's equations at one iterate. Each quantity is computed when first asked for, collectively."""

    def __init__(self, step: Step, iterate: np.ndarray) -> None:
        self.step, self.problem, self.iterate = step, step.problem, iterate
        self.split = step.problem.split(iterate)
        self._residuals: dict[str, np.ndarray] = {}

    def values(self, side: str) -> Values:
        """The value of every symbol that a side's terms may read."""
        return self._fluid_values if side == "fluid" else self._solid_values

    def field(self, side: str, name: str) -> np.ndarray:
        """One of those that is a field, as (local nodes, components)."""
        element, region = self.problem.model.symbols[name], self.problem.parts[side].region
        return np.reshape(
            self.values(side)[name], (-1, region.dimension if element and element.is_vector else 1)
        )

    def _fields(self, side: str) -> dict[str, float | np.ndarray]:
        part = self.problem.parts[side]
        fields = part.fields(self.problem.share(self.iterate, side))
        rates = {
            rate: self.step.rates[rate](fields[each.name])
            for each in part.model.unknowns
            for rate in each.rates
        }
        return {**self.step.data[side], **fields, **rates}

    @cached_property
    def _solid_values(self) -> Values:
        return self._fields("solid")

    @cached_property
    def _flow_values(self) -> Values:
        values = self._fields("fluid")
        if self.problem.mesh_motion:
            values |= {
                "mesh_displacement": self.mesh,
                "mesh_velocity": self.step.rates["mesh_velocity"](self.mesh),
            }
        return values

    @cached_property
    def _fluid_values(self) -> Values:
        if not (names := self.problem.parts["fluid"].lumped.spaces):
            return self._flow_values
        pressures = self.step.windkessels.pressure(self.capacitors, self.outflows)
        return {**self._flow_values, **dict(zip(names, pressures[:, None], strict=True))}

    @cached_property
    def mesh(self) -> np.ndarray:
        """The displacement of the fluid's local nodes, node by node."""
        if self.problem.mesh_motion is None:
            return np.zeros(self.problem.parts["fluid"].region.points.size)
        return (
            self.step.anchor(self.shift) if self.step.anchor else self.problem.mesh_motion.extend(self.shift)
        )

    @cached_property
    def shift(self) -> np.ndarray:
        """The same of the interface's nodes and the bodies', equal on all ranks."""
        return self.problem.shift_of(self.split.solid, self.split.bodies)

    @cached_property
    def body_modes(self) -> np.ndarray:
        """G of `Bodies.modes`."""
        assert self.problem.bodies is not None
        return self.problem.bodies.modes(self.split.bodies)

    @cached_property
    def body_velocity(self) -> np.ndarray:
        """The rate of each of the bodies' coordinates."""
        assert self.problem.bodies is not None
        by_scheme = self.step.rates[BODY_VELOCITY](self.split.bodies)
        return np.where(self.problem.bodies.free, by_scheme, self.step.body_data[1])

    @cached_property
    def body_reactions(self) -> np.ndarray:
        """The forces that the bodies' nodes exert on the fluid."""
        assert self.problem.bodies is not None
        return self.problem.bodies.trace(self.side_residual("fluid"))

    def _body_residual(self) -> np.ndarray:
        q, step = self.split.bodies, self.step
        own = step.mechanics.resistance(q, self.body_velocity, step.rates[BODY_ACCELERATION](q))
        return np.asarray(own - step.body_data[2] + self.body_reactions @ self.body_modes)

    @cached_property
    def outflows(self) -> np.ndarray:
        """The flow into each Windkessel."""
        fluid = self.problem.parts["fluid"]
        return fluid.totals(self._flow_values) if fluid.lumped.spaces else np.zeros(0)

    @cached_property
    def capacitors(self) -> np.ndarray:
        """The pressure of each Windkessel's capacitor."""
        step = self.step
        return step.windkessels.capacitor(self.outflows, step.rates[CHARGING], step.distal_pressures)

    @cached_property
    def interface_velocity(self) -> np.ndarray:
        """The solid's."""
        solid = self.problem.parts["solid"]
        velocity, owned = np.zeros(solid.size), solid.unknowns.owned[solid.vector.name]
        velocity[owned] = np.asarray(self._solid_values["solid_velocity"])[owned]  # Owned nodes come first.
        return solid.trace(velocity)

    @cached_property
    def mismatch(self) -> np.ndarray:
        """The fluid's velocity on the interface less the solid's."""
        if self.problem.interface is None:
            return np.zeros(0)
        return self.problem.parts["fluid"].trace(self.split.fluid) - self.interface_velocity

    def side_residual(self, side: str) -> np.ndarray:
        """R of one side: without the control's term, and with the reactions at constrained unknowns."""
        if side not in self._residuals:
            self._residuals[side] = self.problem.parts[side].residual(self.values(side))
            if side == "fluid" and (volumes := self.step.volumes) and (chambers := self.problem.chambers):
                shift = self.shift[: len(volumes.shift)]
                chambers.add_source(self._residuals[side], volumes, shift, self.interface_velocity)
        return self._residuals[side]

    def imbalance(self, *sides: str) -> np.ndarray:
        """R + E g of each side or of those named, the mismatch, and the bodies' residual; unconstrained."""
        problem, result = self.problem, np.zeros(len(self.iterate))
        forces = problem.interface.mass @ self.split.control if problem.interface else None
        for name in sides or problem.parts:
            part, rows = problem.parts[name], problem.share(result, name)
            rows[:] = self.side_residual(name)
            if forces is not None:
                rows[part.trace.dofs] += part.control_sign * part.trace.transposed(forces)
        problem.split(result).control[:] = self.mismatch
        if problem.bodies:
            problem.split(result).bodies[:] = self._body_residual()
        return result

    def fluid_traction(self) -> np.ndarray:
        """The control that balances the fluid's residual."""
        assert self.problem.interface is not None
        return self.problem.interface.traction(self.problem.parts["fluid"].trace(self.side_residual("fluid")))

    def prescribed(self, side: str) -> np.ndarray:
        """The values for a side's constrained unknowns. The fluid's follow this point's solid and bodies."""
        problem, values = self.problem, self.step.prescribed[side]
        if side == "solid" or not (problem.interface or problem.bodies):
            return values
        values = values.copy()
        if problem.interface:
            trace = problem.parts["fluid"].trace
            values[trace.dofs] = trace.transposed(self.interface_velocity)
        if bodies := problem.bodies:
            values[bodies.trace.dofs] = bodies.trace.transposed(self.body_modes @ self.body_velocity)
        if problem.inlets is None:
            return values
        return problem.inlets.corrected(values, self.mesh, self.step.coefficients.loads, self.step.instant)
