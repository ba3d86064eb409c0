"""The fluid mesh's displacement, as a linear function of its moving boundary's, which is called the shift."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.algebra.sparse import Csr, compact
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.constrained import Block, ConstrainedSystem
from fsi_opt.discrete.constraints import Constraints, Restraints, restrain
from fsi_opt.discrete.interface import Trace
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.mesh_motion import LINEAR_MESH, STIFFNESS
from fsi_opt.parallel import total
from fsi_opt.timing import section

_NAME = MESH_DISPLACEMENT.name
#: Cells bend within one facet's size of the interface. A mesh of squares has nodes at just that distance, so
#: its results would jump at the least change of its shape. Where parameters can change it, this holds.
_NEAR_IF_RESHAPED = 1.013


class Extension:
    """Elasticity's answer to a shift of the boundary, at the local nodes. Every method is collective."""

    def __init__(self, system: ConstrainedSystem, stiffness: Csr, lift: Csr) -> None:
        """`lift` makes a field of a shift."""
        system.factorise([stiffness])
        self._system, self._lift = system, lift
        #: The forces that a shift causes on the free unknowns.
        self._forces = compact(system.tests[0].T @ (stiffness @ lift))
        self._both = compact(scipy.sparse.hstack([lift, -system.trials[0]]))

    def _solve(self, forces: np.ndarray) -> np.ndarray:
        halo = self._system.halo
        return halo.to_local(self._system.solver.solve(halo.sum_to_owned(forces)))

    def extend(self, shift: np.ndarray) -> np.ndarray:
        return np.asarray(self._both @ np.concatenate([shift, self._solve(self._forces @ shift)]))

    def response(self, forces: np.ndarray) -> np.ndarray:
        """The displacement under this rank's share of some forces, with the boundary held."""
        return np.asarray(self._system.trials[0] @ self._solve(self._system.trials[0].T @ forces))

    def transposed(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `extend`, for such forces."""
        return self._reverse(forces)[0]

    def transposed_and_response(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both, for one solve."""
        shift, free = self._reverse(forces)
        return shift, self._system.trials[0] @ free

    @cached_property
    def _transposes(self) -> tuple[Csr, Csr, Csr]:
        return self._system.trials[0].T, self._lift.T, self._forces.T

    def _reverse(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tested, lift, reactions = self._transposes
        free = self._solve(tested @ forces)
        return total(self._system.matrix.comm, lift @ forces - reactions @ free), free


class MeshMotion:
    """Pseudo-elasticity, stiffer near the interface.

    Only cells at the interface need to bend. Elsewhere the displacement is linear on each cell,
    which leaves a quarter of the unknowns in 2D and an eighth in 3D.
    """

    def __init__(
        self,
        assembly: Assembly,
        wetted: Surface,
        nodes: np.ndarray,
        planes: Sequence[Surface],
        stiffening: float,
        solver: LinearSolver,
        is_reshaped: bool = False,
    ) -> None:
        """A shift lists `nodes`, those of `wetted`. The mesh slides along `planes`; the rest stays."""
        region, self.is_reshaped = assembly.region, is_reshaped
        self.numbering = numbering = Numbering(region, {_NAME: MESH_DISPLACEMENT.element})
        if (points := region.motion_points) is not None:
            wetted = replace(wetted, positions=points[wetted.facets])
        with nullcontext() if points is None else region.placed(points[region.nodes]):
            #: The pseudo-material's, in each cell.
            self.stiffness = cell_stiffness(region, wetted, stiffening)
            values = {_NAME: np.zeros(numbering.local_size), STIFFNESS: self.stiffness}
            assemble = assembly.matrix([LINEAR_MESH], numbering, numbering, {_NAME: _NAME})
            matrix, spread = assemble(values, {_NAME: 1.0}), interpolation(region, wetted, is_reshaped)

        restraints = outline_restraints(region, planes)
        #: Span the displacements that leave the boundary where it is; and make a field of a shift.
        self.basis = compact(spread @ Constraints(numbering, _NAME, restraints).basis)
        self.lift = compact(spread @ Trace(numbering, _NAME, nodes).local_matrix.T)
        system = ConstrainedSystem([Block(numbering, self.basis, matrix)], None, solver)
        self.extension = Extension(system, matrix, self.lift)
        self._latest = np.zeros(self.lift.shape[1]), np.zeros(numbering.local_size)
        #: Orthonormal interface vectors as rows, and their extensions.
        self._table = np.zeros((0, self.lift.shape[1])), np.zeros((0, numbering.local_size))

    def tabulate(self, shifts: np.ndarray) -> None:
        """Extend the columns `shifts` now, so that their combinations need no solve. Collective."""
        basis = scipy.linalg.orth(shifts / np.linalg.norm(shifts, axis=0).clip(1e-300)).T.copy()
        extensions = np.reshape([self.extend(row) for row in basis], (len(basis), self.numbering.local_size))
        self._table = basis, extensions

    def extend(self, interface_values: np.ndarray) -> np.ndarray:
        """The extension of an interface vector at the local nodes. Do not change the result. Collective."""
        if not np.array_equal(interface_values, self._latest[0]):
            with section("mesh motion"):
                self._latest = interface_values.copy(), self._extension(interface_values)
        return self._latest[1]

    @contextmanager
    def assuming(self, interface_values: np.ndarray, extension: np.ndarray) -> Iterator[None]:
        """Let `extend` give an extension that is known already, until it is asked for another."""
        before, self._latest = self._latest, (interface_values, extension)
        try:
            yield
        finally:
            if self._latest[1] is extension:
                self._latest = before

    def _extension(self, values: np.ndarray) -> np.ndarray:
        basis, extensions = self._table
        shares = basis @ values
        if len(basis) and np.linalg.norm(values - shares @ basis) <= 1e-11 * np.linalg.norm(values):
            return np.asarray(shares @ extensions)
        return self.extension.extend(values)

    def transposed(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `extend`, for this rank's share of some forces at the local nodes. Collective."""
        return self.extension.transposed(forces)


def cell_stiffness(region: Region, wetted: Surface, stiffening: float) -> np.ndarray:
    """The pseudo-material's modulus in each of this rank's cells."""
    distances = scipy.spatial.KDTree(wetted.points).query(region.points[region.cell_nodes].mean(axis=1))[0]
    return np.asarray((distances / region.extent) ** -stiffening)


def outline_restraints(region: Region, planes: Sequence[Surface]) -> Restraints:
    """The outline slides along `planes`, and is held elsewhere."""
    sliding = region.outline.select(np.zeros(len(region.outline), dtype=bool))
    for plane in planes:
        sliding |= plane
    still = (region.outline - sliding).nodes
    return restrain([(still, axis) for axis in range(region.dimension)], sliding)


def interpolation(region: Region, interface: Surface, is_reshaped: bool) -> Csr:
    """The matrix that keeps the vertices and the nodes near the interface, and interpolates the others."""
    facet_size = np.linalg.norm(np.ptp(interface.positions, axis=1), axis=1)
    local_size = np.zeros(len(interface.nodes))
    np.maximum.at(local_size, np.searchsorted(interface.nodes, interface.facets), facet_size[:, None])
    distance, nearest = scipy.spatial.KDTree(interface.points).query(region.points)
    identity = scipy.sparse.eye_array(len(region.nodes), format="csr")
    is_near = distance <= (_NEAR_IF_RESHAPED if is_reshaped else 1.0) * local_size[nearest]
    kept = scipy.sparse.diags_array((region.is_vertex | is_near).astype(float))
    rows = kept + (identity - kept) @ region.from_vertices @ identity[region.is_vertex]
    matrix = compact(scipy.sparse.kron(rows, scipy.sparse.eye_array(region.dimension), format="csr"))
    matrix.eliminate_zeros()
    return matrix
