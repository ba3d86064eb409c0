"""Matrices over all ranks."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt.algebra import sparse
from fsi_opt.algebra.halo import Halo, first_row
from fsi_opt.algebra.sparse import Csr, compact, entries_at


class Assembler:
    """Sums the ranks' shares of a matrix into one PETSc matrix, which each call reuses. Collective."""

    def __init__(
        self, comm: MPI.Comm, pattern: Csr, rows: np.ndarray, columns: np.ndarray, owned: tuple[int, int]
    ) -> None:
        """`rows` and `columns` are the global numbers of the local ones; −1 leaves one out."""
        self.matrix = PETSc.Mat().createAIJ(((owned[0], None), (owned[1], None)), comm=comm)
        rows, columns = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        self.matrix.setPreallocationCOO(np.repeat(rows, np.diff(pattern.indptr)), columns[pattern.indices])

    def __call__(self, local: Csr) -> PETSc.Mat:
        self.matrix.setValuesCOO(local.data, PETSc.InsertMode.INSERT_VALUES)
        return self.matrix


class SharedMatrix:
    """A square matrix that is the sum of the ranks' `local` ones, as PETSc's MATIS is.

    Its pattern is symmetric and has a diagonal, and its values change in place. Every method is collective.
    """

    def __init__(
        self,
        local: Csr,
        halo: Halo,
        blocks: dict[str, np.ndarray],
        multipliers: np.ndarray,
        interpolation: Callable[[], Csr] | None = None,
    ) -> None:
        """`blocks` masks the local rows of each named unknown, and `multipliers` those with no diagonal.

        `interpolation` makes the square matrix that gives the solid's displacement at all local nodes from
        that at the vertices. Its other rows are empty.
        """
        self.local, self.halo, self.comm = local, halo, halo.comm
        self.blocks, self.multipliers, self.interpolation = blocks, multipliers, interpolation
        #: The owned part of the diagonal of `equilibrate`'s D.
        self.scales = np.ones(halo.owned_count)

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: Csr) -> "SharedMatrix":
        """From this rank's rows of the whole matrix."""
        owned = first_row(comm, rows.shape[0]) + np.arange(rows.shape[0])
        halo, (local,) = localised(comm, owned, [rows])
        local.resize((local.shape[1],) * 2)
        entries, diagonal = local.tocoo(), np.arange(local.shape[0])
        places = np.concatenate([entries.coords, entries.coords[::-1], [diagonal, diagonal]], axis=1)
        local = compact(
            scipy.sparse.coo_array(
                (np.pad(entries.data, (0, entries.nnz + len(diagonal))), places), local.shape
            )
        )
        return cls(local, halo, {}, halo.sum_shared(local.diagonal()) == 0)

    def __matmul__(self, owned: np.ndarray) -> np.ndarray:
        return self.halo.sum_to_owned(self._grouped @ self.halo.to_local(owned))

    @cached_property
    def _grouped(self) -> sparse.GroupedRows:
        return sparse.GroupedRows(self.local)

    @cached_property
    def diagonal_entries(self) -> np.ndarray:
        """Where in `local.data` the diagonal lies."""
        rows = np.arange(self.local.shape[0])
        return entries_at(self.local, rows, rows)

    def petsc(self) -> PETSc.Mat:
        """The assembled matrix, as it is now. On one rank it shares the values."""
        if self.comm.size > 1:
            return self._assembler(self.local)
        self._view.stateIncrease()
        return self._view

    def shell(self) -> PETSc.Mat:
        """One that only multiplies, and so needs no memory."""
        sizes = (self.halo.owned_count, self.halo.size)
        shell = PETSc.Mat().createPython((sizes, sizes), self, comm=self.comm)
        shell.setUp()
        return shell

    def mult(self, shell: PETSc.Mat, given: PETSc.Vec, product: PETSc.Vec) -> None:
        """What PETSc calls for `shell`."""
        product.array_w[:] = self @ given.array_r

    @cached_property
    def _assembler(self) -> Assembler:
        numbers, owned = self.halo.numbers, self.halo.owned_count
        return Assembler(self.comm, self.local, numbers, numbers, (owned, owned))

    @cached_property
    def _view(self) -> PETSc.Mat:
        arrays = self.local.indptr, self.local.indices, self.local.data
        return PETSc.Mat().createAIJWithArrays(self.local.shape, arrays, comm=self.comm)

    def equilibrate(self) -> None:
        """Replace A by D A D, which is the same in any units.

        It has a unit diagonal, except in the multipliers' rows. Those have unit length, so their Schur
        complement is of the order of 1 too.
        """
        diagonal = np.abs(self.halo.sum_shared(self.local.data[self.diagonal_entries]))
        scales = np.where(self.multipliers, 0, np.where(diagonal > 0, diagonal, 1) ** -0.5)
        rows, squares = np.flatnonzero(self.multipliers), np.zeros(len(scales))
        squares[rows] = sparse.row_squares(self.local, rows, scales)
        squares = self.halo.sum_shared(squares)[rows]
        scales[rows] = np.where(squares > 0, squares, 1) ** -0.5
        sparse.scale(self.local, scales)
        self.scales = scales[self.halo.owned]


def localised(comm: MPI.Comm, owned: np.ndarray, matrices: list[Csr]) -> tuple[Halo, list[Csr]]:
    """Renumber some matrices' columns from global to local: the `owned` ones, then the others in use."""
    used = np.concatenate([matrix.indices for matrix in matrices])
    ghosts = np.unique(used[~np.isin(used, owned)])
    numbers = np.concatenate([owned, ghosts])
    order = np.argsort(numbers)

    def renumbered(matrix: Csr) -> Csr:
        columns = order[np.searchsorted(numbers, matrix.indices, sorter=order)]
        shape = (matrix.shape[0], len(numbers))
        return compact(scipy.sparse.csr_array((matrix.data.copy(), columns, matrix.indptr), shape=shape))

    return Halo(comm, len(owned), numbers), [renumbered(matrix) for matrix in matrices]


def owned_rows(matrix: PETSc.Mat) -> Csr:
    """A copy of this rank's rows, whose columns are numbered globally."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def block_diagonal(comm: MPI.Comm, block: Csr) -> PETSc.Mat:
    """The distributed matrix with each rank's `block` on its diagonal."""
    owned = block.shape[1]
    arrays = block.data, block.indices + first_row(comm, owned), block.indptr
    return petsc_matrix(
        comm, scipy.sparse.csr_array(arrays, shape=(block.shape[0], comm.allreduce(owned))), owned
    )


def petsc_matrix(comm: MPI.Comm, rows: Csr, owned_columns: int) -> PETSc.Mat:
    """A distributed matrix from this rank's rows, whose columns are numbered globally."""
    rows = compact(rows)
    csr = (rows.indptr, rows.indices, rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, None)), csr=csr, comm=comm)


def multiply(matrix: PETSc.Mat, columns: np.ndarray) -> np.ndarray:
    """A PETSc matrix times the owned rows of a vector or of columns. Collective."""
    block = np.asfortranarray(columns[:, None] if columns.ndim == 1 else columns, dtype=float)
    result = np.zeros((matrix.getLocalSize()[0], block.shape[1]), order="F")
    if block.shape[1]:
        size = ((len(block), None), (None, block.shape[1]))
        dense = PETSc.Mat().createDense(size, array=block, comm=matrix.comm)
        product = matrix.matMult(dense)
        if len(result):
            result[:] = product.getDenseArray(readonly=True)
        product.destroy()
        dense.destroy()
    return result[:, 0] if columns.ndim == 1 else result
