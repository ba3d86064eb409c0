"""The adjoint of one problem, and the sums that a sweep gathers with it."""

import gc
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fsi_opt.analysis.adjoint.columns import Columns
from fsi_opt.analysis.adjoint.multipliers import MultiplierSolver
from fsi_opt.analysis.adjoint.shares import Shares
from fsi_opt.analysis.adjoint.step import BODIES, MESH, Inputs, Kernels, ReverseStep
from fsi_opt.analysis.adjoint.variation import Variation
from fsi_opt.analysis.adjoint.weights import Places, Seeds, Symbols
from fsi_opt.discrete.bodies import rate_stencil
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.reverse import Reverse
from fsi_opt.kernels.reference import POSITION
from fsi_opt.mesh.domain import ProbeSite
from fsi_opt.model.bodies import BODY_ACCELERATION
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.mesh_motion import LINEAR_MESH, STIFFNESS
from fsi_opt.model.schemes import Instant
from fsi_opt.model.solid import PRESTRESS
from fsi_opt.model.windkessel import outlet_keys


class Adjoint(Kernels):
    """The kernels and linear systems of a problem's adjoint. They serve at any values of the parameters."""

    def __init__(
        self,
        problem: Problem,
        coefficients: Coefficients,
        probes: Mapping[str, ProbeSite],
        parameters: Collection[str],
        with_variations: bool,
    ) -> None:
        case, symbols = coefficients.case, {}
        uses = [key for name in parameters for key in case.parameter_uses(name)]
        varying = {*parameters, *(key.removeprefix("parameters.") for key in uses)}
        varying |= {"x", "y", "z"} if with_variations else set()
        for side, part in problem.parts.items():
            given = [
                key
                for key in part.load_fields
                if any(x and x.names & varying for x in coefficients.loads[key])
            ]
            if side == "solid" and PRESTRESS in problem.model.symbols:
                given.append(PRESTRESS)
            if with_variations:
                given += [
                    POSITION,
                    *part.fixed_fields,
                    *[STIFFNESS] * (side == "fluid" and bool(problem.mesh_motion)),
                ]
            symbols[side] = Symbols(problem, part, given)
        super().__init__(problem, symbols)
        self.columns = Columns(problem, symbols, probes)
        self._solvers: dict[bool, MultiplierSolver | None] = {}

    def solver(self, held: bool) -> MultiplierSolver | None:
        """For the steps in which the solid is held, or for the others. None if nothing is solved for."""
        problem = self.problem
        if held not in self._solvers:
            if problem.interface and not held:
                constraints = problem.monolithic_constraints()
            else:
                sides = [side for side in problem.parts if side == "fluid" or not held]
                constraints = {side: problem.constraints(side, True, problem.enclosed) for side in sides}
            self._solvers[held] = MultiplierSolver(problem, constraints) if constraints else None
        return self._solvers[held]

    def release(self) -> None:
        """Free its factors."""
        self._solvers.clear()
        gc.collect()

    @cached_property
    def mesh_equations(self) -> Reverse:
        """Of the mesh's extension, by the nodes' positions and the cells' stiffness."""
        fluid = self.symbols["fluid"]
        return Reverse(LINEAR_MESH, fluid.part.assembly, fluid.numbering, only=(POSITION, STIFFNESS))


class Ledger:
    """Solves the adjoint of each step that it is given, and sums up what the parameters get from it.

    Every method is collective.
    """

    def __init__(
        self,
        adjoint: Adjoint,
        coefficients: Coefficients,
        parameters: Sequence[str],
        variations: Sequence[Variation],
        tolerance: float,
    ) -> None:
        self.adjoint, self.problem, self.coefficients = adjoint, adjoint.problem, coefficients
        self.variations, self._tolerance = variations, tolerance
        dimension = next(iter(self.problem.parts.values())).region.dimension
        self.shares = Shares(coefficients, parameters, self.problem.comm, dimension)
        #: The sums of each side's weights, and of those of the solid's prescribed displacement.
        self.totals = self.zeros()
        self.prescribed_motion: Any = 0.0
        self._places = Places()
        self._varied: dict[str, float] = defaultdict(float)
        self._started: set[bool] = set()
        #: For each load whose weights are found, the local nodes at which it is evaluated.
        self._load_nodes: dict[str, dict[str, Any]] = {side: {} for side in self.totals}
        for side, symbols in adjoint.symbols.items():
            for key in (key for key in symbols.part.load_fields if key in symbols.at):
                surface = self.problem.model.surfaces.get(key)
                nodes = slice(None) if surface is None else symbols.part.region.find_nodes(surface.nodes)[1]
                self._load_nodes[side][key] = nodes

    def zeros(self) -> dict[str, np.ndarray]:
        return {side: np.zeros(symbols.size) for side, symbols in self.adjoint.symbols.items()}

    def seeds(self, results: dict[str, np.ndarray]) -> Seeds:
        """For a step, before its objective has added anything."""
        return Seeds(self.zeros(), results, self.shares, self._places)

    def step(self, point: Point, seeds: Seeds, solved: bool = True) -> Inputs:
        """Take in a step's solution or, unless `solved`, a state that is given. Raises StepFailure."""
        held = point.step.held
        solver = self.adjoint.solver(held) if solved else None
        reverse = ReverseStep(
            self.adjoint, point, solver.constraints if solver else {}, seeds.symbols, seeds.results
        )
        if solver and held not in self._started:
            solver.start(self._tolerance)
            self._started.add(held)
        multipliers = solver.solve(reverse) if solver else np.zeros(self.problem.size)
        inputs = reverse.inputs(multipliers)

        for _, response, mesh in inputs.extensions:
            assert self.problem.mesh_motion is not None
            values = {MESH: mesh, STIFFNESS: self.problem.mesh_motion.stiffness}
            self.adjoint.mesh_equations(values, {MESH: -response}, self.totals["fluid"])
        for side, weights in inputs.symbols.items():
            self.add_symbols(side, weights, point.step.instant.time)
            if side in inputs.prescribed:
                self._add_boundary_values(side, inputs.prescribed[side], point.step.instant.time)
        self.prescribed_motion += inputs.prescribed.get("solid", 0.0)
        self._add_lumped(point, inputs)
        if solved and self.problem.bodies:
            self._add_bodies(point, self.problem.split(multipliers).bodies, inputs)
        for each in self.variations:
            self._varied[each.name] += each.of_step(point, multipliers, inputs)
        return inputs

    def add_symbols(self, side: str, weights: np.ndarray, time: float | None) -> None:
        """Take in the weights of what a side's terms read. Without a `time`, they read no loads."""
        self.totals[side] += weights
        symbols = self.adjoint.symbols[side]
        for key, nodes in self._load_nodes[side].items() if time is not None else ():
            nodal = weights[symbols.at[key]].reshape(-1, symbols.numbering.spaces[key].width)
            self.add_field(side, key, nodes, nodal[nodes], time or 0.0)

    def add_field(self, side: str, key: str, nodes: Any, weights: np.ndarray, time: float) -> None:
        """Take in the weights of a load's components at some local nodes."""
        points = self.problem.parts[side].region.points[nodes]
        for axis, (part, column) in enumerate(
            zip(self.coefficients.loads.get(key, ()), weights.T, strict=False)
        ):
            self.shares.add_load(key, axis, points, time, column)
            if part and part.depends_on_space:
                for each in self.variations:
                    self._varied[each.name] += each.of_load(side, nodes, part, time, column)

    def add_prescribed(self, side: str, weights: np.ndarray, time: float) -> None:
        """Take in the weights of the values that a side's conditions prescribe, outside of any step."""
        self._add_boundary_values(side, weights, time)
        for each in self.variations:
            self._varied[each.name] += each.of_prescribed(
                side, weights, self.coefficients.loads, Instant(time)
            )

    def _add_boundary_values(self, side: str, weights: np.ndarray, time: float) -> None:
        if (values := self.problem.parts[side].boundary_values).loads:
            for name, axis, points, at_points in values.transposed(weights):
                self.shares.add_load(name, axis, points, time, at_points)

    def _add_lumped(self, point: Point, inputs: Inputs) -> None:
        """The Windkessels' and the moving inlets'."""
        loads, time = self.coefficients.loads, point.step.instant.time
        for number, key in enumerate(outlet_keys(self.coefficients.case) if inputs.outlets else ()):
            self.shares.add_amount(loads[key][0], time, inputs.outlets["distal"][number])
            for name in ("proximal_resistance", "distal_resistance", "compliance"):
                self.shares.add_constant(f"{key}.{name}", inputs.outlets[name][number])
        if self.problem.inlets and inputs.inflows is not None:
            for inflow, weight in zip(self.problem.inlets.inflows, inputs.inflows, strict=True):
                self.shares.add_amount(loads[inflow.load][0], time, weight)

    def _add_bodies(self, point: Point, multipliers: np.ndarray, inputs: Inputs) -> None:
        step, q, shares = point.step, point.split.bodies, self.shares
        shares.add_to_bodies("mass", multipliers * step.rates[BODY_ACCELERATION](q))
        shares.add_to_bodies("damping", multipliers * point.body_velocity)
        shares.add_to_bodies("stiffness", multipliers * q)
        assert inputs.given_rates is not None
        for number, (force, motion) in enumerate(
            zip(step.mechanics.force, step.mechanics.motion, strict=True)
        ):
            shares.add_amount(force, step.instant.time, -multipliers[number])
            shares.add_amount(motion, step.instant.time, inputs.prescribed[BODIES][number])
            for time, weight in rate_stencil(step.instant, step.coefficients.case.time.step):
                shares.add_amount(motion, time, weight * inputs.given_rates[number])

    def gradient(self, partials: Mapping[str, float]) -> dict[str, float]:
        """Once all is taken in. `partials` are the objective's own, by the parameters that it names."""
        for side, symbols in self.adjoint.symbols.items():
            for name in symbols.constants:
                self.shares.constants[name] += self.totals[side][symbols.at[name].start]
        self.shares.add_partials({name: each / self.problem.comm.size for name, each in partials.items()})
        for each in self.variations:
            self._varied[each.name] += each.of_totals(self.adjoint.symbols, self.totals, self._places)
        return self.shares.gradient(self._varied)
