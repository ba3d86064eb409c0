"""One step's equations in reverse: from multipliers and the objective's weights to those of their inputs.

The control only passes the fluid's forces to the solid, so it is left out. The fluid's multiplier on the
interface is the solid's, as `ImplicitStep` has it for the test functions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fsi_opt.analysis.adjoint.weights import Symbols, Weights
from fsi_opt.discrete.constraints import Constraints
from fsi_opt.discrete.point import CHARGING, Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.reverse import ReverseSum
from fsi_opt.kernels.reference import POSITION
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.schemes import Derivative
from fsi_opt.model.windkessel import Windkessels
from fsi_opt.parallel import total
from fsi_opt.timing import section

MESH, (MESH_VELOCITY,) = MESH_DISPLACEMENT.name, MESH_DISPLACEMENT.rates
#: The names of the Windkessels' capacitors and of the rigid bodies' coordinates among a step's results.
CAPACITORS, BODIES = "capacitors", "bodies"
#: What a Windkessel's capacitor and its pressure follow from.
OUTLET_INPUTS = ("outflow", CHARGING, "distal", "proximal_resistance", "distal_resistance", "compliance")
#: So small that a complex step of this size differentiates to round-off.
_COMPLEX_STEP = 1e-100


class Kernels:
    """What all of a problem's steps have in common."""

    def __init__(self, problem: Problem, symbols: Mapping[str, Symbols]) -> None:
        self.problem, self.symbols = problem, symbols

    @cached_property
    def inlets(self) -> ReverseSum:
        """Of the flows out through the moving inlets."""
        assert self.problem.inlets is not None
        inflows = self.problem.inlets.inflows
        return self.symbols["fluid"].reverse([each.flux for each in inflows], [each.load for each in inflows])


@dataclass
class Inputs:
    """The weights of what a step's solution follows from."""

    symbols: Weights
    #: By side, of the owned unknowns, with their rates and the mesh following them. The multipliers make
    #: these vanish where the unknowns are free.
    unknowns: dict[str, np.ndarray] = field(default_factory=dict)
    #: By side, of the values that its conditions prescribe on the undeformed mesh.
    prescribed: dict[str, np.ndarray] = field(default_factory=dict)
    #: By name, of the b in "rate = a × unknown + b", laid out as in `TimeStep.owned_rates`.
    rates: dict[str, np.ndarray] = field(default_factory=dict)
    #: Of OUTLET_INPUTS, and of the flow rates of the moving inlets. Equal on all ranks.
    outlets: dict[str, np.ndarray] = field(default_factory=dict)
    inflows: np.ndarray | None = None
    #: Of the velocities of the interface's nodes and the bodies', and of `Point.shift`. Equal on all ranks.
    interface_velocity: np.ndarray | None = None
    body_velocities: np.ndarray | None = None
    shift: np.ndarray | None = None
    #: Of the rates of the bodies' given motion.
    given_rates: np.ndarray | None = None
    #: For each use of the mesh's extension: the weights of its result, the response to them, and that result.
    extensions: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)


class ReverseStep:
    """At a step's solution. Every method is collective."""

    def __init__(
        self,
        kernels: Kernels,
        point: Point,
        constraints: Mapping[str, Constraints],
        objective: Weights,
        results: Mapping[str, np.ndarray],
    ) -> None:
        """`constraints`: those of the sides that the step solves for. `objective`: its own weights.

        `results`: the further weights of each side's unknowns, of CAPACITORS and BODIES, and of their rates.
        """
        self._kernels, self._problem, self._symbols = kernels, kernels.problem, kernels.symbols
        self.point, self._step, self._constraints = point, point.step, constraints
        self._objective, self._results = objective, results
        self._later = dict(results)
        for side, part in self._problem.parts.items():
            for rate in results.keys() & part.vector.rates:
                self._later[side] = self._later[side] + self._step.slope(rate) * results[rate]
        bodies = self._problem.bodies
        #: Whether anything that the flow acts on is solved for.
        self._is_coupled = "solid" in constraints or bool(bodies and bodies.free.any())

    def homogeneous(self) -> "ReverseStep":
        """The same without an objective, so that its residual is linear in the multipliers."""
        objective, results = (
            {name: np.zeros_like(each) for name, each in given.items()}
            for given in (self._objective, self._results)
        )
        return ReverseStep(self._kernels, self.point, self._constraints, objective, results)

    def residual(self, multipliers: np.ndarray) -> np.ndarray:
        """That of the adjoint equations, laid out as an iterate."""
        found, residual = self.inputs(multipliers, complete=False), np.zeros(len(multipliers))
        for side, constraints in self._constraints.items():
            self._problem.share(residual, side)[:] = constraints.project(found.unknowns[side])
        if BODIES in found.unknowns and (bodies := self._problem.bodies):
            self._problem.split(residual).bodies[:] = bodies.free * found.unknowns[BODIES]
        return residual

    def inputs(self, multipliers: np.ndarray, complete: bool = True) -> Inputs:
        """Unless `complete`, it finds only the weights of the unknowns."""
        problem, weights = self._problem, {}
        for side, symbols in self._symbols.items():
            weights[side] = self._objective[side][: None if complete else symbols.short_size].copy()
            if side in self._constraints:
                tests = problem.share(multipliers, side)
                if side == "fluid" and problem.bodies:
                    nodal = self.point.body_modes @ problem.split(multipliers).bodies
                    tests = tests + problem.bodies.trace.matrix.T @ nodal
                symbols.residual[complete](self.point.values(side), symbols.part.fields(tests), weights[side])
        found = Inputs(weights)
        if "fluid" in weights:
            if problem.parts["fluid"].lumped.spaces:
                self._outlets(found, complete)
            self._gather("fluid", found, complete)
        if complete or self._is_coupled:
            if "fluid" in self._constraints:
                self._prescribed_flow(found)
            if problem.mesh_motion:
                self._mesh(found, complete)
            if "solid" in weights:
                self._solid(found, complete)
            if problem.bodies:
                self._bodies(found, problem.split(multipliers).bodies)
        return found

    def _gather(self, side: str, found: Inputs, complete: bool) -> np.ndarray:
        """The weights of a side's unknowns, from those of its fields and their rates."""
        symbols, weights = self._symbols[side], found.symbols[side]
        part = symbols.part
        local = weights[: part.unknowns.local_size].copy()
        for rate in part.vector.rates:
            local[symbols.at[part.vector.name]] += self._step.slope(rate) * weights[symbols.at[rate]]
            if complete:
                found.rates[rate] = symbols.owned(weights, rate) + self._results.get(rate, 0.0)
        found.unknowns[side] = part.unknowns.halo.sum_to_owned(local) + self._later[side]
        return found.unknowns[side]

    def _prescribed_flow(self, found: Inputs) -> None:
        """`Point.prescribed` in reverse."""
        problem = self._problem
        found.prescribed["fluid"] = prescribed = self._constraints["fluid"].held @ found.unknowns["fluid"]
        if problem.inlets:
            prescribed += self._inlets(found, prescribed)
        if bodies := problem.bodies:
            found.body_velocities, prescribed[bodies.trace.dofs] = bodies.trace(prescribed), 0
        if problem.interface:
            trace = problem.parts["fluid"].trace
            found.interface_velocity, prescribed[trace.dofs] = trace(prescribed), 0

    def _mesh(self, found: Inputs, complete: bool) -> None:
        assert self._problem.mesh_motion is not None
        extension, (slope, known) = self._problem.mesh_motion.extension, self._step.rates[MESH_VELOCITY]
        at, weights = self._symbols["fluid"].at, found.symbols["fluid"]
        of_velocity = weights[at[MESH_VELOCITY]]
        of_mesh = weights[at[MESH]] + slope * of_velocity
        with section("mesh motion"):
            if not (complete and POSITION in at):
                found.shift = extension.transposed(of_mesh)
                if complete and slope:
                    found.rates[MESH_VELOCITY] = extension.transposed(of_velocity)
                return
            found.shift, response = extension.transposed_and_response(of_mesh)
            found.extensions.append((of_mesh, response, self.point.mesh))
            if slope:
                found.rates[MESH_VELOCITY], response = extension.transposed_and_response(of_velocity)
                found.extensions.append((of_velocity, response, known))

    def _solid(self, found: Inputs, complete: bool) -> None:
        trace, unknowns = self._problem.parts["solid"].trace, self._gather("solid", found, complete)
        if found.interface_velocity is not None:
            velocity = trace.transposed(found.interface_velocity)
            unknowns[trace.dofs] += self._step.slope("solid_velocity") * velocity
            if complete:
                found.rates["solid_velocity"][trace.dofs] += velocity
        if found.shift is not None:
            unknowns[trace.dofs] += trace.transposed(found.shift[: trace.size])
        if complete and "solid" in self._constraints:
            found.prescribed["solid"] = self._constraints["solid"].held @ unknowns

    @cached_property
    def _turning(self) -> tuple[np.ndarray, np.ndarray | float]:
        """`Bodies.turning`, and the stiffness that it gives each coordinate under the fluid's forces."""
        bodies, point = self._problem.bodies, self.point
        assert bodies is not None
        turning = bodies.turning(point.split.bodies)
        return turning, point.body_reactions @ turning if turning[:, bodies.free].any() else 0.0

    def _bodies(self, found: Inputs, multipliers: np.ndarray) -> None:
        bodies, point, own = self._problem.bodies, self.point, self._step.mechanics
        assert bodies is not None
        modes, (turning, stiffening) = point.body_modes, self._turning
        coordinates = self._results[BODIES] + multipliers * (own.stiffness + stiffening)
        velocity = self._results[BODY_VELOCITY] + multipliers * own.damping
        if found.body_velocities is not None:
            coordinates += found.body_velocities @ turning * point.body_velocity
            velocity += found.body_velocities @ modes
        if found.shift is not None:
            coordinates += found.shift[-len(modes) :] @ modes
        rates = {BODY_VELOCITY: bodies.free * velocity, BODY_ACCELERATION: multipliers * own.mass}
        found.rates |= rates
        found.unknowns[BODIES] = coordinates + sum(
            self._step.slope(name) * each for name, each in rates.items()
        )
        found.prescribed[BODIES], found.given_rates = (
            ~bodies.free * found.unknowns[BODIES],
            ~bodies.free * velocity,
        )

    @cached_property
    def _outlet_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """(OUTLET_INPUTS, Windkessels): the derivatives of the capacitors and of the pressures."""
        step, own = self._step, self._step.windkessels
        given = [self.point.outflows, step.rates[CHARGING].b, step.distal_pressures]
        given += [getattr(own, name) for name in OUTLET_INPUTS[len(given) :]]
        shifts = 1j * _COMPLEX_STEP * np.eye(len(given))[:, :, None]
        outflow, uncharged, distal, proximal, resistance, compliance = np.array(given)[:, None] + shifts
        moved = Windkessels(proximal, resistance, compliance, own.initial_pressure)
        capacitor = moved.capacitor(outflow, Derivative(step.slope(CHARGING), uncharged), distal)
        return capacitor.imag / _COMPLEX_STEP, moved.pressure(capacitor, outflow).imag / _COMPLEX_STEP

    def _outlets(self, found: Inputs, complete: bool) -> None:
        symbols, weights = self._symbols["fluid"], found.symbols["fluid"]
        names, (of_capacitors, of_pressures) = symbols.part.lumped.spaces, self._outlet_slopes
        pressures = total(self._problem.comm, weights[[symbols.at[name].start for name in names]])
        shares = of_capacitors * self._later[CAPACITORS] + of_pressures * pressures
        found.outlets = dict(zip(OUTLET_INPUTS, shares, strict=True))
        found.rates[CHARGING] = found.outlets[CHARGING]
        tests = dict(zip(names, found.outlets["outflow"][:, None], strict=True))
        symbols.totals[complete](self.point.values("fluid"), tests, weights)

    @cached_property
    def _inflow(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The values with which the moving inlets carry their flow rates, and what a unit profile carries."""
        point, inlets = self.point, self._problem.inlets
        assert inlets is not None
        values = self._problem.parts["fluid"].fields(point.prescribed("fluid")) | {MESH: point.mesh}
        return values, inlets.capacities(point.mesh)

    def _inlets(self, found: Inputs, prescribed: np.ndarray) -> np.ndarray:
        """`MovingInlets.corrected` in reverse. Returns what the uncorrected velocities' weights gain."""
        inlets, symbols, (values, capacities) = self._problem.inlets, self._symbols["fluid"], self._inflow
        assert inlets is not None
        found.inflows = total(self._problem.comm, prescribed @ inlets.profiles) / capacities
        tests = {each.load: found.inflows[[k]] for k, each in enumerate(inlets.inflows)}
        self._kernels.inlets(values, tests, own := np.zeros(symbols.size))
        weights, end = found.symbols["fluid"], symbols.part.unknowns.local_size
        weights[end:] += own[end : len(weights)]
        return symbols.part.unknowns.halo.sum_to_owned(own[:end])
