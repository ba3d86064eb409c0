"""One rank's sparse matrices of a fixed pattern, changed in place."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.sparse

from fsi_opt.algebra.c_library import CLibrary

type Csr = scipy.sparse.csr_array

_DECLARATIONS = """
void locate(const Sparse *, int64_t, int, const int32_t *, int, const int32_t *, int32_t *);
void find_mirrors(const Sparse *, int32_t *, int32_t *);
void sum_keys(const Sparse *, int, const uint64_t *, uint64_t *);
void pick(const Sparse *, const int64_t *, const int32_t *, Sparse *);
void product_pattern(int, const Sparse **, int64_t, int64_t *, int32_t *, uint64_t *, uint64_t *);
void group_rows(const Sparse *, int8_t *);
void multiply(const Sparse *, const int8_t *, const double *, double *);
void relax(const Sparse *, const int8_t *, const double *, const double *, double *);
void add_product(double, const Sparse *, const Sparse *, const Sparse *, const int32_t *, Sparse *, double *);
void scale(Sparse *, const double *);
void row_squares(const Sparse *, int64_t, const int64_t *, const double *, double *);
"""


@cache
def _library() -> CLibrary:
    return CLibrary("sparse.c", _DECLARATIONS)


def compact(matrix: scipy.sparse.sparray, dtype: type = float) -> Csr:
    """In CSR form, with sorted rows and 32-bit indices, as the kernels and PETSc take it."""
    rows = scipy.sparse.csr_array(matrix, dtype=dtype)
    rows.sum_duplicates()
    rows.indices, rows.indptr = scipy.sparse.safely_cast_index_arrays(rows, np.int32, "one rank")
    return rows


def zeros_like(pattern: Csr) -> Csr:
    """A new matrix that shares the pattern."""
    return _zeros(pattern.indices, pattern.indptr, pattern.shape[1])


def _zeros(columns: np.ndarray, starts: np.ndarray, width: int) -> Csr:
    matrix = scipy.sparse.csr_array((np.zeros(len(columns)), columns, starts), shape=(len(starts) - 1, width))
    matrix.has_canonical_format = True
    return matrix


def incidence(members: np.ndarray, size: int) -> Csr:
    """The pattern whose row i has the columns `members[i]`."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    return scipy.sparse.csr_array(
        (np.ones(members.size, dtype=bool), members.ravel(), starts), shape=(len(members), size)
    )


def locate(matrix: Csr, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[cell, n, m]: how far into the row `rows[cell, n]` the column `columns[cell, m]` lies."""
    rows, columns = (np.ascontiguousarray(each, dtype=np.int32) for each in (rows, columns))
    offsets = np.empty((*rows.shape, columns.shape[1]), dtype=np.int32)
    _library().call("locate", matrix, len(rows), rows.shape[1], rows, columns.shape[1], columns, offsets)
    return offsets


def entries_at(matrix: Csr, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where in `matrix.data` some entries of its pattern lie."""
    return matrix.indptr[rows] + locate(matrix, rows[:, None], columns[:, None]).ravel()


def pattern_of(matrix: Csr) -> Csr:
    """A matrix of flags that shares the pattern."""
    return scipy.sparse.csr_array(
        (np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), shape=matrix.shape
    )


def mirrors_of(matrix: Csr) -> np.ndarray:
    """For each entry (i, j) of a symmetric pattern, where (j, i) lies."""
    mirrors = np.empty(matrix.nnz, dtype=np.int32)
    _library().call("find_mirrors", matrix, matrix.indptr.copy(), mirrors)
    return mirrors


def row_hashes(matrix: Csr, transposed: bool = False) -> np.ndarray:
    """For each row of a square matrix, a number that tells which columns it has."""
    keys = np.random.default_rng(0).integers(2**64, size=matrix.shape[0], dtype=np.uint64)
    hashes = np.zeros_like(keys)
    _library().call("sum_keys", matrix, transposed, keys, hashes)
    return hashes


def submatrix(matrix: Csr, rows: np.ndarray, columns: np.ndarray) -> Csr:
    """A copy of some rows and columns. No column is named twice."""
    numbers = np.full(matrix.shape[1], -1, dtype=np.int32)
    numbers[columns] = np.arange(len(columns))
    result = _picked(matrix, rows, numbers, len(columns))
    if (np.diff(columns) < 0).any():
        result.has_sorted_indices = False
        result.sort_indices()
    return result


def off_diagonal_block(matrix: Csr, rows: np.ndarray) -> Csr:
    """A copy of some rows at their full width, without the entries in the columns of the same numbers."""
    numbers = np.arange(matrix.shape[1], dtype=np.int32)
    numbers[rows] = -1
    return _picked(matrix, rows, numbers, len(numbers))


def _picked(matrix: Csr, rows: np.ndarray, numbers: np.ndarray, width: int) -> Csr:
    library, rows, starts = _library(), rows.astype(np.int64, copy=False), np.empty(len(rows) + 1, np.int32)
    library.call(
        "pick", matrix, rows, numbers, library.ffi.new("Sparse *", [len(rows), library.converted(starts)])
    )
    result = _zeros(np.empty(starts[-1], dtype=np.int32), starts, width)
    library.call("pick", matrix, rows, numbers, result)
    return result


def product_pattern(products: Sequence[tuple[Csr, Csr, Csr]]) -> Csr:
    """A matrix of zeros, with the pattern of a sum of products of three matrices each."""
    library, height, width = _library(), products[0][0].shape[0], products[0][2].shape[1]
    factors = [library.converted(factor) for product in products for factor in product]
    starts, marks = np.empty(height + 1, dtype=np.int64), np.zeros((2, width // 64 + 1), dtype=np.uint64)
    library.call("product_pattern", len(products), factors, width, starts, library.ffi.NULL, *marks)
    if starts[-1] >= 2**31:
        raise MemoryError("a matrix has more entries than one rank can number")
    columns = np.empty(starts[-1], dtype=np.int32)
    library.call("product_pattern", len(products), factors, width, starts, columns, *marks)
    return _zeros(columns, starts.astype(np.int32), width)


def selection(columns: np.ndarray, width: int) -> Csr:
    """The matrix that picks these entries from a vector."""
    return compact(incidence(columns[:, None], width))


def identity(size: int) -> Csr:
    return selection(np.arange(size), size)


def diagonal(mask: np.ndarray) -> Csr:
    """The matrix that keeps some entries of a vector, and makes the others zero."""
    picked = selection(np.flatnonzero(mask), len(mask))
    return compact(picked.T @ picked)


class GroupedRows:
    """A matrix that multiplies faster where neighbouring rows have the same columns, as a node's do."""

    def __init__(self, matrix: Csr) -> None:
        self._matrix, self._sizes = matrix, np.zeros(matrix.shape[0], dtype=np.int8)
        _library().call("group_rows", matrix, self._sizes)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        product = np.empty(len(self._sizes))
        _library().call("multiply", self._matrix, self._sizes, vector, product)
        return product

    def relaxed(self, weights: np.ndarray, right_side: np.ndarray, start: np.ndarray) -> np.ndarray:
        """After a symmetric sweep of Gauss-Seidel, with `weights` for the inverse of the diagonal."""
        vector = start.copy()
        _library().call("relax", self._matrix, self._sizes, weights, right_side, vector)
        return vector


class ProjectedSum:
    """Σ cᵢ Wᵢᵀ Aᵢ Tᵢ, for fixed Wᵢ and Tᵢ and for matrices Aᵢ of a fixed pattern.

    Its pattern is symmetric and has a diagonal.
    """

    def __init__(self, tests: Sequence[Csr], patterns: Sequence[Csr], trials: Sequence[Csr]) -> None:
        self._left, self._right = [compact(test.T) for test in tests], [compact(trial) for trial in trials]
        self._simple = []
        for right in self._right:
            single = np.flatnonzero(np.diff(right.indptr) == 1)
            single = single[right.data[right.indptr[single]] == 1]
            self._simple.append(np.full(right.shape[0], -1, dtype=np.int32))
            self._simple[-1][single] = right.indices[right.indptr[single]]
        self.matrix = product_pattern(list(zip(self._left, patterns, self._right, strict=True)))
        size = self.matrix.shape[0]
        filled, missing = np.flatnonzero(np.diff(self.matrix.indptr)), np.ones(size, dtype=bool)
        missing[filled] = self.matrix.indices[entries_at(self.matrix, filled, filled)] != filled
        others = [diagonal(missing)] if missing.any() else []
        if not np.array_equal(row_hashes(self.matrix), row_hashes(self.matrix, transposed=True)):
            others.append(compact(pattern_of(self.matrix).T, bool))
        if others:
            unit = identity(size)
            self.matrix = product_pattern([(unit, each, unit) for each in (self.matrix, *others)])

    def update(self, factors: Sequence[float], matrices: Sequence[Csr]) -> None:
        """Compute `matrix` anew, in place."""
        self.matrix.data[:] = 0
        sums = np.zeros(self.matrix.shape[1])
        for parts in zip(factors, self._left, matrices, self._right, self._simple, strict=True):
            _library().call("add_product", *parts, self.matrix, sums)


def scale(matrix: Csr, scales: np.ndarray) -> None:
    """Multiply each row and each column by its scale."""
    _library().call("scale", matrix, scales)


def row_squares(matrix: Csr, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The squared length of some rows, with each column multiplied by its scale."""
    squares = np.empty(len(rows))
    _library().call("row_squares", matrix, len(rows), rows, scales, squares)
    return squares
