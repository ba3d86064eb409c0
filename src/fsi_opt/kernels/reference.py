"""The reference cell: its quadrature, its shape functions, and pulling a recording back to it."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import basix
import numpy as np

from fsi_opt.forms import QUADRATURE_DEGREE
from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tracing import CELL_VOLUME, INVERSE_MAP, NORMAL, Slot

#: The inputs that `PullBack` adds: the nodes' positions, and the reference cell's own weights and normals.
POSITION, WEIGHT, REFERENCE_NORMAL = "position", "weight", "reference normal"


@dataclass(frozen=True, eq=False)
class ReferencePoints:
    """Points of the reference cell, in sets: one set for its volume, or one for each of its facets."""

    cell_type: str
    points: np.ndarray  #: (sets, points, dimension)
    weights: np.ndarray  #: (sets, points)
    #: (sets, dimension), outward; None in the volume.
    normals: np.ndarray | None = None

    @cache  # noqa: B019 (a run has only a few sets of points)
    def shapes(self, degree: int, axes: tuple[int, ...]) -> np.ndarray:
        """(sets, points, nodes): Lagrange's shape functions, differentiated along some axes."""
        (sets, count, dimension), kind = self.points.shape, basix.CellType[self.cell_type]
        element = basix.create_element(
            basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.gll_warped, discontinuous=not degree
        )
        tables = element.tabulate(len(axes), self.points.reshape(-1, dimension))
        table = tables[basix.index(*np.bincount(axes, minlength=dimension).astype(int))].reshape(
            sets, count, -1
        )
        return np.where(np.abs(table) < 1e-13, 0, table)


@cache
def quadrature(cell_type: str, on_facets: bool) -> ReferencePoints:
    """The rule with which all terms are integrated."""
    kind = basix.CellType[cell_type]
    if not on_facets:
        points, weights = basix.make_quadrature(kind, QUADRATURE_DEGREE)
        return ReferencePoints(cell_type, points[None], weights[None])
    points, weights = basix.make_quadrature(basix.cell.subentity_types(kind)[-2][0], QUADRATURE_DEGREE)
    corners = basix.geometry(kind)[[facet[0] for facet in basix.topology(kind)[-2]]]
    spans = basix.cell.facet_jacobians(kind)
    areas = np.sqrt(np.linalg.det(spans.mT @ spans))
    normals = basix.cell.facet_outward_normals(kind)
    return ReferencePoints(cell_type, corners[:, None] + points @ spans.mT, np.outer(areas, weights), normals)


class PullBack:
    """Records derivatives in space by the chain rule, from those on the reference cell."""

    def __init__(self, dimension: int) -> None:
        self.recorder, self._axes = Recorder(), range(dimension)

    def __call__(self, slot: Slot) -> int:
        """The step that holds a slot whose axes are those of space."""
        record, axes = self.recorder, self._axes
        if slot.field == CELL_VOLUME:
            return self._determinant
        if slot.field == INVERSE_MAP:
            row, column = divmod(slot.component, len(axes))
            return self._inverse[row][column]
        if slot.field == NORMAL:
            return record.apply("divide", self._normal[slot.component], self._normal_length)
        if len(slot.axes) < 2:
            if not slot.axes:
                return self._input(*slot)
            (i,) = slot.axes
            return record.sum(record.product(self._inverse[a][i], self._input(*slot[:2], (a,))) for a in axes)

        def straightened(pair: tuple[int, ...]) -> int:
            """A curved cell's own map has second derivatives too."""
            bending = (
                record.product(self(slot._replace(axes=(m,))), self._input(POSITION, m, pair)) for m in axes
            )
            return record.sum(
                [self._input(*slot[:2], pair), record.product(record.number(-1), record.sum(bending))]
            )

        i, j = slot.axes
        return record.sum(
            record.product(self._inverse[a][i], self._inverse[b][j], straightened((min(a, b), max(a, b))))
            for a, b in product(axes, axes)
        )

    def measure(self, on_facets: bool) -> int:
        """The step that holds a point's weight in space."""
        factors = [self._input(WEIGHT, 0, ()), self.recorder.apply("abs", self._determinant)]
        return self.recorder.product(*factors, *([self._normal_length] if on_facets else []))

    def _input(self, field: str, component: int, axes: tuple[int, ...]) -> int:
        return self.recorder.leaf("input", Slot(field, component, axes))

    def _map(self, i: int, a: int) -> int:
        return self._input(POSITION, i % len(self._axes), (a % len(self._axes),))

    def _cofactor(self, i: int, a: int) -> int:
        record, entry = self.recorder, self._map
        if len(self._axes) == 2:
            return record.product(record.number((-1) ** (i + a)), entry(i + 1, a + 1))
        crossed = record.product(record.number(-1), entry(i + 1, a + 2), entry(i + 2, a + 1))
        return record.sum([record.product(entry(i + 1, a + 1), entry(i + 2, a + 2)), crossed])

    @cached_property
    def _determinant(self) -> int:
        return self.recorder.sum(
            self.recorder.product(self._map(0, a), self._cofactor(0, a)) for a in self._axes
        )

    @cached_property
    def _inverse(self) -> list[list[int]]:
        """[a][i] = ∂ξₐ/∂xᵢ."""
        reciprocal = self.recorder.apply("divide", self.recorder.one, self._determinant)
        return [
            [self.recorder.product(reciprocal, self._cofactor(i, a)) for i in self._axes] for a in self._axes
        ]

    @cached_property
    def _normal(self) -> list[int]:
        record, axes = self.recorder, self._axes
        return [
            record.sum(
                record.product(self._inverse[a][i], self._input(REFERENCE_NORMAL, a, ())) for a in axes
            )
            for i in axes
        ]

    @cached_property
    def _normal_length(self) -> int:
        record = self.recorder
        return record.apply("sqrt", record.sum(record.product(part, part) for part in self._normal))
