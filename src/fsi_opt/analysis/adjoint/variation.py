"""The derivative of the Lagrangian by a parameter that the problem is built from, such as a length.

The kernels give exact weights of the nodes' positions. What else follows from the nodes, such as an inlet's
profile or a wall's normal, is differenced between two `Twin`s. That needs no pass over the cells.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from fsi_opt.algebra.sparse import Csr
from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.history import earlier_shifts, histories
from fsi_opt.analysis.adjoint.step import BODIES, MESH, Inputs
from fsi_opt.analysis.adjoint.twins import Twin
from fsi_opt.analysis.adjoint.weights import Places, Symbols, Weights
from fsi_opt.case import Expression
from fsi_opt.discrete.constraints import Constraints, Restraints
from fsi_opt.discrete.mesh_motion import interpolation
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.kernels.reference import POSITION
from fsi_opt.model.coefficients import Load
from fsi_opt.model.mesh_motion import LINEAR_MESH, STIFFNESS
from fsi_opt.model.schemes import Instant
from fsi_opt.outputs.probes import SolidProbe
from fsi_opt.parallel import total
from fsi_opt.stepping.integrator import TimeStep

#: The twins strain the mesh by about 10⁻⁵. Anything that changes by less than this between them stays.
_UNCHANGED = 1e-11


def _differ(low: np.ndarray, high: np.ndarray, scale: float = 1.0) -> bool:
    return low.shape != high.shape or bool(np.abs(high - low).max(initial=0) > _UNCHANGED * scale)


class Variation:
    """Its methods give this rank's share of the derivative, and are collective."""

    def __init__(self, problem: Problem, name: str, low: Twin, high: Twin, span: float) -> None:
        """`span`: the difference of the parameter between the twins."""
        self._problem, self.name, self._twins, self._span = problem, name, (low, high), span
        #: The sides whose prescribed values change, and the change of each one's projector onto them.
        self._moved: list[str] = []
        self._turns: dict[str, Csr] = {}
        for side, part in problem.parts.items():
            before, after = low.boundary_values[side], high.boundary_values[side]
            if _differ(before.restraints.held, after.restraints.held):
                restraints = [each.restraints for each in (before, after)]
                if side == "fluid":  # These nodes are wholly held.
                    nodes = problem.wetted_nodes
                    whole = np.tile(np.eye(part.region.dimension), (len(nodes), 1, 1))
                    restraints = [each.replaced(nodes, whole) for each in restraints]
                self._turns[side] = self._turn(part.rows, part.vector.name, *restraints)
            moves = [
                _differ(before.points[key], after.points[key], part.region.extent) for key in before.loads
            ]
            if any(moves) or side in self._turns:
                self._moved.append(side)
        self._mortar: Csr | None = None
        if low.trace and high.trace:
            change = high.trace.matrix - low.trace.matrix
            if problem.comm.allreduce(int(_differ(change.data, 0 * change.data))):
                self._mortar = change
        self._slides = bool(problem.mesh_motion) and _differ(
            low.mesh_restraints.held, high.mesh_restraints.held
        )

    @property
    def changes_constraints(self) -> bool:
        """Whether it turns a boundary that slips, or moves two separate meshes along each other."""
        return bool(self._turns) or self._mortar is not None

    def _turn(self, numbering: Numbering, vector: str, low: Restraints, high: Restraints) -> Csr:
        if np.abs(np.trace(high.held - low.held, axis1=1, axis2=2)).max() > 0.5:
            raise Unsupported(f"At this value, '{self.name}' changes which directions a boundary holds.")
        return Constraints(numbering, vector, high).held - Constraints(numbering, vector, low).held

    def of_step(self, point: Point, multipliers: np.ndarray, inputs: Inputs) -> float:
        """All but what `of_totals` takes from the sums over the steps."""
        step, shares = point.step, list(self._of_constraints(point, multipliers, inputs))
        for side, weights in inputs.prescribed.items():
            shares.append(self._of_values(side, weights, step.coefficients.loads, step.instant))
        if inputs.inflows is not None and (inlets := self._problem.inlets) and "fluid" in self._moved:
            # What `corrected` adds of each profile.
            added = point.prescribed("fluid") - step.prescribed["fluid"]
            sums = total(
                self._problem.comm, np.array([added @ inlets.profiles, (inlets.profiles**2).sum(axis=0)])
            )
            for inflow, amplitude in zip(inlets.inflows, sums[0] / sums[1], strict=True):
                unit = {inflow.load: (Expression("1"),)}
                shares.append(
                    amplitude * self._of_values("fluid", inputs.prescribed["fluid"], unit, Instant(0.0))
                )
        if self._problem.bodies:
            low, high = (self._of_bodies(twin, point, multipliers, inputs) for twin in self._twins)
            shares.append((high - low) / self._problem.comm.size)
        if self._slides:
            shares += [self._of_sliding(*each) for each in inputs.extensions]
        return float(sum(shares)) / self._span

    def of_prescribed(
        self, side: str, weights: np.ndarray, loads: Mapping[str, Load], instant: Instant
    ) -> float:
        return self._of_values(side, weights, loads, instant) / self._span

    def _of_values(
        self, side: str, weights: np.ndarray, loads: Mapping[str, Load], instant: Instant
    ) -> float:
        if side not in self._moved:
            return 0.0
        low, high = (twin.boundary_values[side](loads, instant) for twin in self._twins)
        return float(weights @ (high - low))

    def of_load(
        self, side: str, nodes: np.ndarray, part: Expression, time: float, weights: np.ndarray
    ) -> float:
        """Given the weights of an expression's values at some local nodes."""
        low, high = (part(twin.fields[side][POSITION][nodes], time) for twin in self._twins)
        return float(weights @ (high - low)) / self._span

    def _of_constraints(self, point: Point, multipliers: np.ndarray, inputs: Inputs) -> Iterator[float]:
        problem, step = self._problem, point.step
        assert isinstance(step, TimeStep)

        def forces() -> np.ndarray:
            return problem.parts["fluid"].trace(point.side_residual("fluid"))

        for side in (side for side in self._turns if side in inputs.prescribed):
            turn, reactions = self._turns[side], point.side_residual(side)
            if side == "solid" and problem.interface:
                reactions = reactions + problem.parts[side].trace.matrix.T @ forces()
            yield inputs.unknowns[side] @ (
                turn @ (point.prescribed(side) - problem.share(point.iterate, side))
            )
            yield -reactions @ (turn @ problem.share(multipliers, side))
        if (change := self._mortar) is not None:
            uses = [(inputs.shift, point.split.solid), (forces(), problem.split(multipliers).solid)]
            uses += [(inputs.interface_velocity, step.owned_rates["solid_velocity"](point.split.solid))]
            uses += [
                (weights, getattr(step.past.motion, name)) for name, weights in earlier_shifts(step, inputs)
            ]
            yield sum(
                weights[: change.shape[0]] @ (change @ values)
                for weights, values in uses
                if weights is not None
            )

    def _of_bodies(self, twin: Twin, point: Point, multipliers: np.ndarray, inputs: Inputs) -> float:
        """The part of the Lagrangian that depends on where their nodes lie from their centres."""
        bodies, step, q = twin.bodies, point.step, point.split.bodies
        assert bodies is not None
        assert isinstance(step, TimeStep)
        modes, own, value = bodies.modes(q), self._problem.split(multipliers).bodies, 0.0
        if inputs.body_velocities is not None:
            value += inputs.body_velocities @ modes @ point.body_velocity
        if bodies.free[bodies.dimension :: bodies.dimension + 1].any():
            value += point.body_reactions @ modes @ own
        shifts = [
            (weights, getattr(histories(step.past)[BODIES], name))
            for name, weights in earlier_shifts(step, inputs)
        ]
        for weights, coordinates in [(inputs.shift, q), *shifts]:
            value += 0.0 if weights is None else weights[-len(modes) :] @ bodies.displacement(coordinates)
        return float(value)

    @cached_property
    def _sliding(self) -> tuple[Csr, Csr, Csr]:
        """The mesh's stiffness matrix, its interpolation's transpose, and the change of its projector."""
        fluid, motion, model = (
            self._problem.parts["fluid"],
            self._problem.mesh_motion,
            self._problem.model.fluid,
        )
        assert motion is not None
        assert model is not None
        nodes = motion.numbering
        values = {MESH: np.zeros(nodes.local_size), STIFFNESS: motion.stiffness}
        matrix = fluid.assembly.matrix([LINEAR_MESH], nodes, nodes, {MESH: MESH})(values, {MESH: 1.0})
        turn = self._turn(nodes, MESH, *(twin.mesh_restraints for twin in self._twins))
        return matrix, interpolation(fluid.region, model.wetted, motion.is_reshaped).T, turn

    def _of_sliding(self, weights: np.ndarray, response: np.ndarray, mesh: np.ndarray) -> float:
        """Of the planes along which the mesh slides."""
        assert self._problem.mesh_motion is not None
        (matrix, gather, turn), nodes = self._sliding, self._problem.mesh_motion.numbering
        reactions, left = (
            nodes.halo.sum_to_owned(gather @ each) for each in (matrix @ mesh, weights - matrix @ response)
        )
        return float(reactions @ (turn @ response[: nodes.size]) - left @ (turn @ mesh[: nodes.size]))

    def of_totals(self, symbols: Mapping[str, Symbols], weights: Weights, places: Places) -> float:
        """Given the sums of the weights over all steps."""
        low, high, change = *self._twins, 0.0
        for side, fields in high.fields.items():
            for name, values in fields.items():
                change += weights[side][symbols[side].at[name]] @ (values - low.fields[side][name]).ravel()
        if low.bodies and high.bodies:
            for name, summed in places.centres.items():
                change += summed @ (high.bodies.centres[name] - low.bodies.centres[name])
        for name, summed in places.probes.items():
            before, after = low.probes[name], high.probes[name]
            if before.region != after.region:
                raise Unsupported(f"'{self.name}' moves the probe '{name}' between the fluid and the solid.")
            if before.region == "fluid":
                change += float(np.sum(summed * (after.point - before.point)))
                continue
            for sign, site in ((-1, before), (1, after)):
                probe = SolidProbe(symbols["solid"].part.region, site)
                change += sign * (summed[probe.nodes] @ probe.weights).sum()
        return float(change) / self._span
