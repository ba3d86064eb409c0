"""The derivatives of a step's equations at a point."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fsi_opt.algebra.complex_system import in_parts
from fsi_opt.algebra.sparse import Csr, entries_at
from fsi_opt.discrete.jacobian import Jacobian, assembled, operator, sparse_operator
from fsi_opt.discrete.point import CHARGING, Point
from fsi_opt.discrete.problem import Split
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.terms import EARLIER, PRESENT


class Linearisation:
    """Named blocks of the derivative, each assembled when first asked for. Every method is collective.

    `CoupledJacobian` puts them together with the constraints, and solves with them.
    """

    def __init__(
        self, point: Point, reuse: "Linearisation | None" = None, came_from: Mapping[str, Point] | None = None
    ) -> None:
        """`reuse` is an earlier one that is no longer needed, whose memory this one takes over.

        The sides in `came_from` get their model's `corrections`, so their Jacobians are no longer exact.
        It gives the iterate from which a Newton step led here.
        """
        self._came_from = came_from or {}
        self.point, self.problem, self._step = point, point.problem, point.step
        self._jacobians: dict[str, Jacobian] = {}
        self._spare: dict[str, Csr] = {}
        if reuse is not None:
            self._spare = reuse._spare | {side: each.local for side, each in reuse._jacobians.items()}
            reuse._jacobians, reuse._spare = {}, {}

    def jacobian(self, side: str) -> Jacobian:
        """The derivative of a side's residual by its own unknowns, on the mesh as it stands."""
        if side not in self._jacobians:
            part, step = self.problem.parts[side], self._step
            slopes = {
                field: 1.0 if field == own else step.slope(field) for field, own in part.dependence.items()
            }
            local = part.derivative(self.point.values(side), slopes, self._spare.pop(side, None))
            if side in self._came_from:
                iterates = {PRESENT: self.point, EARLIER: self._came_from[side]}
                fields = {name: each.field(side, part.vector.name) for name, each in iterates.items()}
                local.data += part.correction({**self.point.values(side), **fields}, slopes).data
            # A Windkessel's row is Q − p / R, plus what does not change within the step.
            lumped = np.arange(part.unknowns.local_size, part.rows.local_size)
            diagonal = -1 / step.windkessels.resistance(step.slope(CHARGING)) if len(lumped) else np.zeros(0)
            if len(lumped) and self.problem.comm.rank == 0:
                local.data[entries_at(local, lumped, lumped)] += diagonal
            self._jacobians[side] = Jacobian(part, local, diagonal)
        return self._jacobians[side]

    def block(self, row: str, column: str) -> PETSc.Mat:
        """The derivative of one unknown's equation by another of the same side, or by `mesh_displacement`."""
        part = next(part for part in self.problem.parts.values() if row in part.rows.spaces)
        if column == MESH_DISPLACEMENT.name and self.problem.mesh_motion:
            return assembled(self._shape_block, part.rows, self.problem.mesh_motion.numbering, (row, column))
        return assembled(self.jacobian(part.name).local, part.rows, part.rows, (row, column))

    def mass(self, side: str) -> PETSc.Mat:
        """The derivative of a side's residual by its acceleration."""
        part = self.problem.parts[side]
        local = part.derivative(self.point.values(side), {part.vector.rates[-1]: 1.0})
        return assembled(local, part.rows, part.rows)

    @cached_property
    def _shape_block(self) -> Csr:
        slopes = {MESH_DISPLACEMENT.name: 1.0} | {
            rate: self._step.slope(rate) for rate in MESH_DISPLACEMENT.rates
        }
        return self.problem.shape_assembly(self.point.values("fluid"), slopes)

    @cached_property
    def _extension(self) -> LinearOperator:
        motion, anchor = self.problem.mesh_motion, self._step.anchor
        assert motion is not None
        extension = (anchor and anchor.extension) or motion
        return operator(motion.lift.shape, in_parts(extension.extend), extension.transposed)

    @cached_property
    def shift(self) -> LinearOperator:
        """The derivative of `Point.shift`."""
        problem = self.problem
        if problem.bodies is None:
            return self.traces["solid"]
        count = problem.interface.size if problem.interface else 0
        modes = np.vstack([np.zeros((count, problem.bodies.size)), self.point.body_modes])
        shift = aslinearoperator(modes) @ self.picks["bodies"]
        if problem.interface:
            shift += (
                sparse_operator(scipy.sparse.eye_array(len(modes), count, format="csr"))
                @ self.traces["solid"]
            )
        return shift

    @cached_property
    def shape_imbalance(self) -> LinearOperator:
        """`shape`, as a change of `Point.imbalance`."""
        return self._from_fluid @ self.shape

    @cached_property
    def through_mesh(self) -> LinearOperator:
        """What the mesh's motion adds to `imbalance`."""
        return self.shape_imbalance @ self.shift

    @cached_property
    def _body_trace(self) -> LinearOperator:
        assert self.problem.bodies is not None
        trace = self.problem.bodies.trace
        return operator(trace.matrix.shape, trace, trace.matrix.T.__matmul__)

    @cached_property
    def _from_fluid(self) -> LinearOperator:
        """From a change of the fluid's residual to that of the imbalance, in which the bodies feel it too."""
        if self.problem.bodies is None:
            return self.picks["fluid"].T
        forces = aslinearoperator(self.point.body_modes.T) @ self._body_trace
        return self.picks["fluid"].T + self.picks["bodies"].T @ forces

    @cached_property
    def body_velocities(self) -> LinearOperator:
        """Between iterates: the derivative of the velocities that the bodies prescribe for the fluid."""
        bodies, point = self.problem.bodies, self.point
        assert bodies is not None
        nodal = self._step.slope(BODY_VELOCITY) * bodies.free * point.body_modes
        nodal += bodies.turning(point.split.bodies) * point.body_velocity
        return self.picks["fluid"].T @ self._body_trace.T @ aslinearoperator(nodal) @ self.picks["bodies"]

    @cached_property
    def shape(self) -> LinearOperator:
        """From a change of `Point.shift` to that of the fluid's residual, through the mesh's motion."""
        return self.jacobian("fluid").reduced() @ sparse_operator(self._shape_block) @ self._extension

    @cached_property
    def inflow_shift(self) -> LinearOperator:
        """From a change of `Point.shift` to that of the velocities that moving inlets prescribe."""
        problem, point = self.problem, self.point
        assert problem.inlets is not None
        fluid, comm = problem.parts["fluid"], problem.comm
        by_velocity, by_mesh = problem.inlets.gradients(point.prescribed("fluid"), point.mesh)
        rim = fluid.trace.local_matrix[:, fluid.rows.local[fluid.vector.name]]
        slope = self._step.slope("solid_velocity")
        outflows = np.array([self._extension.T @ row for row in by_mesh], dtype=np.result_type(slope, float))
        outflows[:, : rim.shape[0]] += slope * comm.allreduce(by_velocity @ rim.T)
        profiles = problem.inlets.profiles / problem.inlets.capacities(point.mesh)
        return operator(
            (fluid.size, outflows.shape[1]),
            lambda shift: profiles @ (outflows @ shift),
            lambda forces: comm.allreduce(forces @ profiles) @ outflows,
        )

    @cached_property
    def picks(self) -> Mapping[str, LinearOperator]:
        """From an iterate to its share of each side, to the `control` and to the `bodies`."""
        size, split = self.problem.size, self.problem.split

        def pick(number: int) -> LinearOperator:
            def padded(share: np.ndarray) -> np.ndarray:
                iterate = np.zeros(size, share.dtype)
                split(iterate)[number][:] = share
                return iterate

            return operator((len(split(np.empty(size))[number]), size), lambda x: split(x)[number], padded)

        return {name: pick(number) for number, name in enumerate(Split._fields)}

    @cached_property
    def traces(self) -> Mapping[str, LinearOperator]:
        """From an iterate to each side's values on the interface."""
        return {
            name: operator(part.trace.matrix.shape, part.trace, part.trace.matrix.T.__matmul__)
            @ self.picks[name]
            for name, part in self.problem.parts.items()
        }

    @cached_property
    def imbalance(self) -> LinearOperator:
        """The derivative of `Point.imbalance`, on the mesh as it stands."""
        problem, picks = self.problem, self.picks
        terms = [
            (self._from_fluid if name == "fluid" else picks[name].T)
            @ self.jacobian(name).operator()
            @ picks[name]
            for name in problem.parts
        ]
        if bodies := problem.bodies:
            point, step = self.point, self._step
            slopes = 1.0, step.slope(BODY_VELOCITY) * bodies.free, step.slope(BODY_ACCELERATION)
            own = step.mechanics.resistance(*slopes) + point.body_reactions @ bodies.turning(
                point.split.bodies
            )
            terms.append(picks["bodies"].T @ aslinearoperator(np.diag(own)) @ picks["bodies"])
        if problem.interface:
            fluid, solid = self.traces["fluid"], self.traces["solid"]
            terms.append((solid - fluid).T @ sparse_operator(problem.interface.mass) @ picks["control"])
            terms.append(picks["control"].T @ (fluid - self._step.slope("solid_velocity") * solid))
        return sum(terms[1:], terms[0])
