"""LU factors on one rank, laid out so that a solve runs at the speed of the memory.

Pivots are sought only within a panel, so the factors may be poor. `DirectSolver` checks them.
"""

import ctypes
from enum import Enum, auto
from functools import cache

import numpy as np
import scipy.linalg.cython_blas

from fsi_opt import tuning
from fsi_opt.algebra.c_library import CLibrary
from fsi_opt.algebra.ordering import TREE, Tree
from fsi_opt.algebra.sparse import Csr

#: Stored columns are filled up to a multiple of this.
_PADDING = 8
_DECLARATIONS = """
int factorise(const Tree *, const Sparse *, const int32_t *, const int32_t *, void *,
              stored *, stored *, real *, real *, real *, int32_t *, int32_t *);
void eliminate(const Tree *, const stored *, const stored *, int, real *, real *);
void substitute(const Tree *, const stored *, const stored *, int, real *, real *);
"""


class Storage(Enum):
    """How factors are kept. A solve takes as long as reading them does."""

    #: Computed in single precision, and rounded to 16 bits, which leaves about three digits.
    HALF = auto()
    SINGLE = auto()
    DOUBLE = auto()
    #: One triangle, in double precision.
    SYMMETRIC = auto()

    @property
    def precision(self) -> type[np.floating]:
        """Of the arithmetic."""
        return np.float32 if self in (Storage.HALF, Storage.SINGLE) else np.float64


@cache
def _library(storage: Storage) -> CLibrary:
    real, halved = "float" if storage.precision is np.float32 else "double", storage is Storage.HALF
    constants = {
        "PANEL": tuning.PANEL_WIDTH,
        "BLOCK": tuning.BLOCK_WIDTH,
        "PADDING": _PADDING,
        "HALVED": halved,
        "SYMMETRIC": storage is Storage.SYMMETRIC,
    }
    defines = "".join(f"#define {name} {value:d}\n" for name, value in constants.items())
    types = f"typedef {real} real; typedef {'uint16_t' if halved else real} stored;"
    return CLibrary("frontal.c", f"\n{defines}{types} {TREE} {_DECLARATIONS}")


def _gemm_address(precision: type[np.floating]) -> int:
    """Of the matrix product in the BLAS that SciPy uses."""
    capsule = scipy.linalg.cython_blas.__pyx_capi__["sgemm" if precision is np.float32 else "dgemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule)))


class Factors:
    """Those of a matrix, but for the rows of its tree's last front."""

    def __init__(self, tree: Tree, storage: Storage) -> None:
        self.tree, self._precision = tree, storage.precision
        self._library = library = _library(storage)
        precision, stored = storage.precision, np.uint16 if storage is Storage.HALF else storage.precision
        own, rest = tree.shapes
        panels = -(-own[:-1] // tuning.PANEL_WIDTH)
        front = np.repeat(np.arange(len(panels)), panels)
        done = tuning.PANEL_WIDTH * (np.arange(len(front)) - (np.cumsum(panels) - panels)[front])
        widths = np.minimum(own[front] - done, tuning.PANEL_WIDTH)
        upper = int(widths @ _padded((own + rest)[front] - done - widths))
        self._largest = int((own + rest).max())
        self._lower = np.zeros(upper + int(widths @ _padded(widths)), dtype=stored)
        self._upper = np.zeros(0 if storage is Storage.SYMMETRIC else upper, dtype=stored)
        self._x, self._work = (
            np.zeros(len(tree.rows), precision),
            np.zeros(self._largest + _PADDING, precision),
        )
        self._rows = tree.rows.astype(np.intp)

        self._struct = tree.struct(library)
        lower, higher, *self._vectors = map(
            library.converted, (self._lower, self._upper, self._x, self._work)
        )
        self._starts, self._ends = (lower, higher + len(self._upper)), (lower + len(self._lower), higher)
        waiting, self._stack_size = [0], 0
        for children, size in zip(tree.children.tolist(), (rest**2).tolist(), strict=True):
            del waiting[len(waiting) - children :]
            waiting.append(waiting[-1] + size)
            self._stack_size = max(self._stack_size, waiting[-1])

    def factorise(self, matrix: Csr, mirrors: np.ndarray) -> np.ndarray | None:
        """Returns the last front's Schur complement; None if a panel is not finite.

        `mirrors` is what `mirrors_of` gives for the matrix.
        """
        tree, library = self.tree, self._library
        front, *others = (
            np.empty(size, dtype=self._precision)
            for size in (self._largest**2, self._stack_size, self._largest * tuning.BLOCK_WIDTH)
        )
        regular = library.call(
            "factorise",
            *(self._struct, matrix, mirrors, tree.positions),
            *(library.ffi.cast("void *", _gemm_address(self._precision)), *self._starts, front, *others),
            *(np.empty(size, dtype=np.int32) for size in (len(tree.rows), len(tree.children))),
        )
        kept = tree.shapes[0][-1]
        return front[: kept**2].reshape(kept, kept).T if regular else None

    def eliminate(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The first half of a solve, for a vector over all the matrix's rows.

        Returns the right side of the Schur complement. Replace it by its solution, and call `substitute`.
        """
        self._x[:] = right_side.take(self._rows)
        self._library.functions.eliminate(self._struct, *self._starts, transposed, *self._vectors)
        return self._x[self.tree.kept]

    def substitute(self, transposed: bool = False) -> np.ndarray:
        """The solution, in the order of the tree's rows. It is valid until the next solve."""
        self._library.functions.substitute(self._struct, *self._ends, transposed, *self._vectors)
        return self._x


def _padded(counts: np.ndarray) -> np.ndarray:
    return -(-counts // _PADDING) * _PADDING
