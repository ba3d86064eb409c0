"""A rank's part of a matrix with the rows around it, which Schwarz's methods work on."""

import numpy as np
import scipy.sparse

from fsi_opt.algebra.halo import Halo
from fsi_opt.algebra.matrices import SharedMatrix
from fsi_opt.algebra.sparse import Csr, ProjectedSum, compact, pattern_of, selection

#: Of neighbours, around the owned rows.
_LAYERS = 2


class Overlap:
    """The square matrix `local`, in which the owned rows and two layers of their neighbours are summed over
    all ranks. Its other rows only stand for the columns of those. Every method is collective.
    """

    def __init__(self, matrix: SharedMatrix) -> None:
        self._matrix, own, comm = matrix, matrix.halo, matrix.comm
        self.halo, self.local = own, matrix.local
        #: Where the matrix's own local rows lie among these.
        self.places = np.arange(len(own.numbers))
        if comm.size > 1:
            numbers, reached = own.numbers, np.zeros(own.size, dtype=bool)
            reached[numbers[own.owned]] = True
            for _ in range(_LAYERS + 1):
                #: For each rank, the local rows that it is sent.
                self._sent = self._asked_for(np.flatnonzero(reached))
                received = self._exchanged(matrix.local, self._sent)
                reached[numbers[pattern_of(matrix.local) @ reached[numbers]]] = True
                for _, block in received:
                    reached[block.indices] = True
            reached[numbers] = True
            wanted = np.flatnonzero(reached)
            self.halo, self.places = Halo(comm, own.owned_count, wanted), np.searchsorted(wanted, numbers)
            self._blocks = [matrix.local, *(self._renumbered(block) for _, block in received)]
            tests = [self._picking(rows) for rows in (numbers, *(rows for rows, _ in received))]
            trials = [tests[0], *(self._picking(wanted) for _ in received)]
            self._sum = ProjectedSum(tests, self._blocks, trials)
            self.local = self._sum.matrix
        self.owned = np.zeros(len(self.halo.numbers), dtype=bool)
        self.owned[self.halo.owned] = True

    def _asked_for(self, wanted: np.ndarray) -> list[np.ndarray]:
        """For each rank, the local rows among those that it wants. They go by their global numbers."""
        own, comm = self._matrix.halo, self._matrix.comm
        private = own.numbers[own.sum_shared(np.ones(len(own.numbers))) == 1]
        return [
            np.flatnonzero(np.isin(own.numbers, rows) & (rank != comm.rank))
            for rank, rows in enumerate(comm.allgather(wanted[~np.isin(wanted, private)]))
        ]

    def _exchanged(self, local: Csr, sent: list[np.ndarray]) -> list[tuple[np.ndarray, Csr]]:
        """The rows that the other ranks send, with their global numbers and with global columns."""
        own = self._matrix.halo
        parcels = []
        for rows in sent:
            block = local[rows]
            arrays = block.data, own.numbers[block.indices], block.indptr
            parcels.append((own.numbers[rows], scipy.sparse.csr_array(arrays, shape=(len(rows), own.size))))
        return [parcel for parcel in own.comm.alltoall(parcels) if len(parcel[0])]

    def _picking(self, numbers: np.ndarray) -> Csr:
        return selection(np.searchsorted(self.halo.numbers, numbers), len(self.halo.numbers))

    def _renumbered(self, block: Csr) -> Csr:
        """With the columns of `local`, and its entries in the order in which they are sent."""
        columns = np.searchsorted(self.halo.numbers, block.indices).astype(np.int32)
        shape = block.shape[0], len(self.halo.numbers)
        return scipy.sparse.csr_array((block.data, columns, block.indptr.astype(np.int32)), shape=shape)

    def update(self) -> None:
        """Take the matrix's present values."""
        if self._matrix.comm.size > 1:
            received = self._exchanged(self._matrix.local, self._sent)
            for block, (_, fresh) in zip(self._blocks[1:], received, strict=True):
                block.data[:] = fresh.data
            self._sum.update([1.0] * len(self._blocks), self._blocks)

    def mask(self, local: np.ndarray) -> np.ndarray:
        """A mask of the matrix's own local rows, as one of these."""
        return self.halo.to_local(local[self._matrix.halo.owned].astype(np.int8)) > 0

    def rows(self, local: Csr) -> Csr:
        """These rows of another matrix, whose owned rows are whole. The result's columns are global."""
        own = self._matrix.halo
        mine = np.arange(len(own.numbers))[own.owned]
        sent = [rows[np.isin(rows, mine)] for rows in self._asked_for(self.halo.numbers)]
        sent[own.comm.rank] = mine
        parcels = [
            (np.zeros(0, dtype=int), scipy.sparse.csr_array((0, own.size))),
            *self._exchanged(local, sent),
        ]
        numbers = np.concatenate([numbers for numbers, _ in parcels])
        order = np.argsort(numbers)
        stacked = scipy.sparse.vstack([block for _, block in parcels], format="csr")
        return compact(stacked[order[np.searchsorted(numbers, self.halo.numbers, sorter=order)]])
