"""The fluid mesh's displacement, as a linear function of the interface's."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.algebra.sparse import Csr, compact
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.constrained import Block, ConstrainedSystem
from fsi_opt.discrete.constraints import Constraints, restrain
from fsi_opt.discrete.interface import Trace
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.fluid import MESH_DISPLACEMENT, MESH_ELASTICITY
from fsi_opt.parallel import total
from fsi_opt.timing import section

_NAME = MESH_DISPLACEMENT.name


class MeshMotion:
    """Pseudo-elasticity, stiffer near the interface.

    Only cells at the interface need to bend. Elsewhere the displacement is linear on each cell,
    which leaves a quarter of the unknowns in 2D and an eighth in 3D.
    """

    def __init__(
        self, assembly: Assembly, planes: Sequence[Surface], stiffening: float, solver: LinearSolver
    ) -> None:
        """The mesh slides along `planes`; the rest of the outline stays."""
        self._region = region = assembly.region
        self.numbering = numbering = Numbering(region, {_NAME: MESH_DISPLACEMENT.element})
        tree = scipy.spatial.KDTree(region.interface.points)
        centres = region.points[region.cell_nodes].mean(axis=1)
        values = {
            _NAME: np.zeros(numbering.local_size),
            "mesh_stiffness": (tree.query(centres)[0] / region.extent) ** -stiffening,
        }
        stiffness = assembly.matrix([MESH_ELASTICITY], numbering, numbering, {_NAME: _NAME})(
            values, {_NAME: 1.0}
        )

        sliding = region.outline.select(np.zeros(len(region.outline), dtype=bool))
        for plane in planes:
            sliding |= plane
        still = (region.outline - sliding).nodes
        restraints = restrain([(still, axis) for axis in range(region.dimension)], sliding)
        spread = _interpolation(region, tree)
        basis = compact(spread @ Constraints(numbering, _NAME, restraints).basis)
        self._system = ConstrainedSystem([Block(numbering, basis, stiffness)], None, solver)
        self._system.factorise([stiffness])
        #: The interface's displacement as a field, and the forces that it causes on the free unknowns.
        self._lift = compact(spread @ Trace(numbering, _NAME, region.interface.nodes).local_matrix.T)
        self._forces = compact(self._system.tests[0].T @ (stiffness @ self._lift))
        self._both = compact(scipy.sparse.hstack([self._lift, -self._system.trials[0]]))
        self._latest = np.zeros(self._lift.shape[1]), np.zeros(numbering.local_size)
        #: Orthonormal interface vectors as rows, and their extensions.
        self._table = np.zeros((0, self._lift.shape[1])), np.zeros((0, numbering.local_size))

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
        system, (basis, extensions) = self._system, self._table
        shares = basis @ values
        if len(basis) and np.linalg.norm(values - shares @ basis) <= 1e-11 * np.linalg.norm(values):
            return np.asarray(shares @ extensions)
        free = system.solver.solve(system.halo.sum_to_owned(self._forces @ values))
        return np.asarray(self._both @ np.concatenate([values, system.halo.to_local(free)]))

    def transposed(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `extend`, for this rank's share of some forces at the local nodes. Collective."""
        system = self._system
        free = system.solver.solve(system.halo.sum_to_owned(system.trials[0].T @ forces))
        return total(self._region.comm, self._lift.T @ forces - self._forces.T @ system.halo.to_local(free))


def _interpolation(region: Region, tree: scipy.spatial.KDTree) -> Csr:
    """The matrix that keeps the vertices and the nodes near the interface, and interpolates the others."""
    interface = region.interface
    facet_size = np.linalg.norm(np.ptp(interface.positions, axis=1), axis=1)
    local_size = np.zeros(len(interface.nodes))
    np.maximum.at(local_size, np.searchsorted(interface.nodes, interface.facets), facet_size[:, None])
    distance, nearest = tree.query(region.points)
    identity = scipy.sparse.eye_array(len(region.nodes), format="csr")
    kept = scipy.sparse.diags_array((region.is_vertex | (distance <= local_size[nearest])).astype(float))
    rows = kept + (identity - kept) @ region.from_vertices @ identity[region.is_vertex]
    matrix = compact(scipy.sparse.kron(rows, scipy.sparse.eye_array(region.dimension), format="csr"))
    matrix.eliminate_zeros()
    return matrix
