"""A direct solver: each rank factorises its own rows, and all solve the small dense system of the shared
ones.
"""

import numpy as np
import scipy.linalg

from fsi_opt import tuning
from fsi_opt.algebra.frontal import Factors, Storage
from fsi_opt.algebra.matrices import SharedMatrix
from fsi_opt.algebra.ordering import Graph
from fsi_opt.algebra.sparse import mirrors_of
from fsi_opt.parallel import total


class Substructures:
    """How a matrix's rows fall to the ranks, and what its factors would cost. Collective."""

    def __init__(self, matrix: SharedMatrix) -> None:
        self.matrix, halo, comm = matrix, matrix.halo, matrix.comm
        shared = halo.sum_shared(np.ones(len(halo.numbers))) > 1
        self.tree = Graph(matrix.local, matrix.multipliers, shared).tree()
        everyones = np.unique(np.concatenate(comm.allgather(halo.numbers[shared])))
        #: The size of the dense system, and the place in it of each of this rank's shared rows.
        self.shared_count = len(everyones)
        self.places = np.searchsorted(everyones, halo.numbers[self.tree.rows[self.tree.kept]])
        #: Of the factors on all ranks, and of a factorisation on the busiest.
        self.entries: int = comm.allreduce(self.tree.entries) + comm.size * self.shared_count**2
        self.operations: float = max(comm.allgather(self.tree.operations)) + self.shared_count**3 * 2 / 3

    @property
    def is_practical(self) -> bool:
        """Whether the dense system, which every rank holds whole, is small enough."""
        return self.shared_count <= tuning.MOST_SHARED_ROWS


class DirectSolver:
    """Its solutions have about the relative error that `error` reports. Every method is collective."""

    def __init__(self, parts: Substructures, storage: Storage) -> None:
        self._parts, self._precision, self._halo = parts, storage.precision, parts.matrix.halo
        self._factors, self._mirrors = Factors(parts.tree, storage), mirrors_of(parts.matrix.local)
        self._owned = parts.tree.positions[self._halo.owned].astype(np.intp)
        (self._getrf, self._getrs) = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), dtype=self._precision)
        self._trial: np.ndarray | None = None

    def factorise(self) -> bool:
        """Take the matrix's present values. False if that has plainly failed."""
        parts, comm = self._parts, self._halo.comm
        own = self._factors.factorise(parts.matrix.local, self._mirrors)
        if comm.allreduce(own is None) or own is None:
            return False
        if parts.shared_count:
            dense = np.zeros((parts.shared_count,) * 2, dtype=self._precision)
            dense[np.ix_(parts.places, parts.places)] = own.T
            *self._dense, singular = self._getrf(total(comm, dense).T, overwrite_a=True)
            return not singular
        return True

    def error(self) -> float:
        """The relative error of solving for a vector that is rich in the softest modes, which suffer most."""
        halo = self._halo
        if self._trial is None:
            self._trial = self.solve(
                np.cos(np.arange(halo.start, halo.start + halo.owned_count, dtype=float) ** 2)
            )
        missed = self.solve(self._parts.matrix @ self._trial) - self._trial
        squares = total(halo.comm, np.array([missed @ missed, self._trial @ self._trial]))
        return float(np.sqrt(squares[0] / squares[1])) if squares.any() else 0.0

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For the owned rows of a vector."""
        parts, halo = self._parts, self._halo
        # Single precision has a narrow range.
        size = float(np.sqrt(total(halo.comm, np.array([right_side.dot(right_side)]))[0])) or 1.0
        local = np.zeros(len(halo.numbers), dtype=self._precision)
        local[halo.owned] = right_side * (1 / size)
        own = self._factors.eliminate(local, transposed)
        if parts.shared_count:
            shared = np.zeros(parts.shared_count, dtype=self._precision)
            shared[parts.places] = own
            own[:] = self._getrs(*self._dense, total(halo.comm, shared), trans=transposed)[0][parts.places]
        return np.multiply(self._factors.substitute(transposed).take(self._owned), size, dtype=float)
