"""Terms differentiated in reverse mode: by all that they read, in one pass over the cells."""

from collections.abc import Container, Iterable, Mapping

import numpy as np

from fsi_opt import native
from fsi_opt.algebra.c_library import pointer
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.discrete.vectorised import Vectorised
from fsi_opt.kernels.cell_loops import DECLARATIONS, CellLoops
from fsi_opt.kernels.reference import POSITION, ReferencePoints
from fsi_opt.model.terms import Pointwise, Term
from fsi_opt.timing import section


class Reverse(Vectorised):
    """Adds the derivative of a number to a local vector: of a Term for given test functions, or of the
    weighted sum of a Pointwise's values. Raises Untraceable if the loops cannot compute it.

    The vector's `columns` are any symbols. Constants count as lumped fields, and POSITION is the nodes'.
    """

    def __init__(
        self,
        term: Term | Pointwise,
        assembly: Assembly,
        columns: Numbering,
        points: ReferencePoints | None = None,
        only: Container[str] | None = None,
    ) -> None:
        """It differentiates by all of the `columns`, or `only` by some fields."""
        super().__init__(term, written := assembly.written(term), assembly.region, points)
        aliases = {POSITION: POSITION, **self._fields}
        fields = [name for name in aliases if name in (only or columns.spaces)]
        constants = [] if only else list(written.constants)
        source = self._source(
            CellLoops.reverse, [aliases[name] for name in fields], len(constants), isinstance(term, Pointwise)
        )
        self._ffi, self._library = ffi, _ = native.load(DECLARATIONS, source)
        starts = np.array([columns.local[name].start for name in fields + constants], dtype=np.int64)
        arrays = {"cells": self._cells, "sets": self._sets, "live": self._live, "starts": starts}
        self._nodes = [pointer(ffi, space.cell_nodes) for space in self._spaces.values()]
        self._members = {name: pointer(ffi, array) for name, array in arrays.items()}
        self._members |= {"nodes": ffi.new("int32_t *[]", self._nodes), "count": len(self._cells)}
        self._sizes = [space.count * space.width for space in self._spaces.values()]

    def __call__(self, values: Values, tests: Mapping[str, np.ndarray], out: np.ndarray) -> None:
        """A test function that `tests` lacks is zero."""
        sizes = self._sizes[len(self._sizes) - len(self._tests) :]
        given = [
            tests[name] if name in tests else np.zeros(n) for name, n in zip(self._tests, sizes, strict=True)
        ]
        self._run(values, given, out)

    def weighted(self, values: Values, weights: np.ndarray, out: np.ndarray) -> None:
        """For a Pointwise. `weights` are laid out as its values: (quantities, points, cells)."""
        padded = np.zeros((*weights.shape[:2], len(self._cells)))
        padded[:, :, : weights.shape[2]] = weights
        self._run(values, [padded], out)

    def _run(self, values: Values, further: list[np.ndarray], out: np.ndarray) -> None:
        ffi = self._ffi
        arrays = [self._region.points, *(values[name] for name in self._fields), *further]
        buffers = [ffi.from_buffer("double[]", array) for array in arrays]
        if (sizes := list(map(len, buffers[: len(self._sizes)]))) != self._sizes:
            raise ValueError(f"expected fields of the sizes {self._sizes}, got {sizes}")
        given = {
            "values": ffi.new("double *[]", buffers),
            "constants": ffi.new("double[]", [values[name] for name in self._written.constants]),
        }
        with section("assembly"):
            self._library.run(ffi.new("Work *", self._members | given), ffi.from_buffer("double[]", out))


class ReverseSum:
    """The same for the sum of those among some terms that are tested with any of `tests`."""

    def __init__(
        self, terms: Iterable[Term], assembly: Assembly, columns: Numbering, tests: Iterable[str]
    ) -> None:
        names = set(tests)
        tested = [term for term in terms if not names.isdisjoint(assembly.written(term).tests)]
        self._terms = [Reverse(term, assembly, columns) for term in tested]

    def __call__(self, values: Values, tests: Mapping[str, np.ndarray], out: np.ndarray) -> None:
        for term in self._terms:
            term(values, tests, out)
