"""Sums of terms, as local vectors and matrices."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Literal

import basix
import numpy as np

from fsi_opt.algebra.sparse import Csr, compact, identity, incidence, product_pattern, selection, zeros_like
from fsi_opt.discrete.compiled import Compiled
from fsi_opt.discrete.integral import Dependence, Integral, Values
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.discrete.vectorised import Vectorised
from fsi_opt.kernels.reference import ReferencePoints
from fsi_opt.kernels.tracing import Untraceable
from fsi_opt.mesh.region import Region
from fsi_opt.model.symbols import Written
from fsi_opt.model.terms import Element, Pointwise, Term
from fsi_opt.timing import section

type Kernels = Literal["vectorised", "dolfinx"]


class Assembly:
    """Turns terms on one region into functions of their symbols' values. Making those is collective."""

    def __init__(self, region: Region, symbols: Mapping[str, Element | None], kernels: Kernels) -> None:
        self.region, self._symbols, self._kernels = region, symbols, kernels
        self._written: dict[Term | Pointwise, Written] = {}
        self._integrals: dict[Term, Integral] = {}

    def written(self, term: Term | Pointwise) -> Written:
        """The term in UFL, with the names that it reads."""
        if term not in self._written:
            self._written[term] = Written(term, self.region, self._symbols)
        return self._written[term]

    def _kernel(self, term: Term | Pointwise, points: ReferencePoints | None = None) -> Vectorised | Compiled:
        if self._kernels == "vectorised":
            try:
                return Vectorised(term, self.written(term), self.region, points)
            except Untraceable:
                pass  # A user's own law may use anything that UFL has.
        return Compiled(term, self._symbols, self.region, points)

    def _integral(self, term: Term) -> Integral:
        if term not in self._integrals:
            rule = _with_corners(self.region.cell_type) if term.with_corners else None
            self._integrals[term] = self._kernel(term, rule)
        return self._integrals[term]

    def _tested(self, terms: Iterable[Term], rows: Numbering) -> list[Term]:
        return [term for term in terms if not rows.spaces.keys().isdisjoint(self.written(term).tests)]

    def vector(self, terms: Iterable[Term], rows: Numbering) -> Callable[[Values], np.ndarray]:
        """A function that gives the local vector of the terms' rows among `rows`."""
        adders = [self._integral(term).vector(rows) for term in self._tested(terms, rows)]

        def assemble(values: Values) -> np.ndarray:
            with section("assembly"):
                out = np.zeros(rows.local_size)
                for add in adders:
                    add(values, out)
                return out

        return assemble

    def matrix(
        self,
        terms: Iterable[Term],
        rows: Numbering,
        columns: Numbering,
        dependence: Dependence,
        pattern: Csr | None = None,
    ) -> "MatrixAssembly":
        """The same for that vector's derivative by the fields of `columns`.

        A `pattern` must hold its entries.
        """
        varying = [
            t for t in self._tested(terms, rows) if not dependence.keys().isdisjoint(self.written(t).fields)
        ]
        if pattern is None:
            pattern = self._pattern(varying, rows, columns, dependence)
        adders = [self._integral(term).matrix(rows, columns, dependence, pattern) for term in varying]
        return MatrixAssembly(pattern, adders)

    def _pattern(self, terms: list[Term], rows: Numbering, columns: Numbering, dependence: Dependence) -> Csr:
        products, lacks_diagonal = [], np.full(rows.local_size, rows is columns)
        covered: list[tuple[set[str], set[str]]] = []
        for term in terms:
            written = self.written(term)
            tests = {name for name in written.tests if name in rows.spaces}
            trials = {dependence[name] for name in written.fields if name in dependence}
            if not any(tests <= known[0] and trials <= known[1] for known in covered):
                products.append((self._touched(term, rows, tests).T, self._touched(term, columns, trials)))
                if tests & trials:
                    lacks_diagonal[self._touched(term, rows, tests & trials).indices] = False
                covered += [(tests, trials)] if term.where is None else []
        diagonal, unit = np.flatnonzero(lacks_diagonal), identity(columns.local_size)
        products.append((selection(diagonal, rows.local_size).T, selection(diagonal, columns.local_size)))
        return product_pattern(
            [(compact(left, bool), compact(right, bool), unit) for left, right in products]
        )

    def _touched(self, term: Term, numbering: Numbering, names: Iterable[str]) -> Csr:
        """A row for each of a term's cells, with the unknowns of some fields there."""
        cells = self.region.entities(term.where)[:, 0]
        dofs = [numbering.dofs(name, numbering.spaces[name].cell_nodes[cells]) for name in sorted(names)]
        flat = [each.reshape(len(each), each.shape[1] * each.shape[2]) for each in dofs]
        return incidence(np.hstack(flat), numbering.local_size)

    def at_points(self, quantities: Pointwise, points: np.ndarray) -> Callable[[Values], np.ndarray]:
        """A function that gives (quantities, points, cells), at some points of the reference cell."""
        reference = ReferencePoints(self.region.cell_type, points[None], np.ones((1, len(points))))
        return self._kernel(quantities, reference).at_points()


@cache
def _with_corners(cell_type: str) -> ReferencePoints:
    """A rule of low degree, with half of its weight moved to the corners."""
    kind = basix.CellType[cell_type]
    (points, weights), corners = basix.make_quadrature(kind, 2), basix.geometry(kind)
    weights = np.append(weights, np.full(len(corners), weights.sum() / len(corners))) / 2
    return ReferencePoints(cell_type, np.vstack([points, corners])[None], weights[None])


class MatrixAssembly:
    """Assembles local matrices of one pattern."""

    def __init__(
        self, pattern: Csr, adders: list[Callable[[Values, Mapping[str, float], Csr], None]]
    ) -> None:
        self.pattern, self._adders = pattern, adders

    def __call__(self, values: Values, slopes: Mapping[str, float], reuse: Csr | None = None) -> Csr:
        """`slopes`: how fast each field varies with its column field.

        `reuse`: an earlier result to overwrite. Complex slopes give a complex matrix.
        """
        if any(isinstance(slope, complex) for slope in slopes.values()):
            out = self(values, {field: slope.real for field, slope in slopes.items()})
            out.data = (
                out.data + 1j * self(values, {field: slope.imag for field, slope in slopes.items()}).data
            )
            return out
        with section("assembly"):
            out = zeros_like(self.pattern) if reuse is None else reuse
            out.data[:] = 0
            for add in self._adders:
                add(values, slopes, out)
            return out
