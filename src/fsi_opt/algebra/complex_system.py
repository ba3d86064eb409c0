"""Complex systems, for a PETSc whose scalars are real."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from fsi_opt.algebra.halo import Halo
from fsi_opt.algebra.matrices import SharedMatrix
from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.algebra.sparse import compact


def in_parts(real_map: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A real linear map that also takes complex vectors."""
    return lambda x: (
        real_map(x.real.copy()) + 1j * real_map(x.imag.copy()) if np.iscomplexobj(x) else real_map(x)
    )


class ComplexFactors:
    """Solves with a complex matrix as a real one, in which a + ib is the block [a −b; b a]. Collective."""

    def __init__(self, solver: LinearSolver, pattern: SharedMatrix, values: np.ndarray) -> None:
        """`values` take the place of `pattern.local.data`."""
        local, halo = pattern.local, pattern.halo
        # Each row is turned so that its diagonal is real, since scaling and pivoting go by the real diagonal.
        turns = np.exp(-1j * np.angle(halo.sum_shared(values[pattern.diagonal_entries])))
        values = values * np.repeat(turns, np.diff(local.indptr))
        blocks = np.stack([values.real, -values.imag, values.imag, values.real], axis=1).reshape(-1, 2, 2)
        shape = 2 * local.shape[0], 2 * local.shape[1]
        doubled = compact(scipy.sparse.bsr_array((blocks, local.indices, local.indptr), shape=shape).tocsr())
        pairs = Halo(halo.comm, 2 * halo.owned_count, (2 * halo.numbers[:, None] + np.arange(2)).ravel())
        self._solver, self._turns = solver, turns[halo.owned]
        solver.factorise(SharedMatrix(doubled, pairs, {}, np.repeat(pattern.multipliers, 2)))

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """For the owned rows of a vector."""
        return self._solver.solve((self._turns * right_side).view(float)).view(complex)
