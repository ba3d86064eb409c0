"""One mesh for a range of shapes. Serial: use it on the rank that holds the Domain."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from fsi_opt.case import Case
from fsi_opt.case.export import is_within
from fsi_opt.case.keys.mesh import WHOLE
from fsi_opt.errors import InputError
from fsi_opt.mesh.cells import second_order, shape_quality
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.fingerprint import moved_from
from fsi_opt.mesh.load import domain_from, load_domain
from fsi_opt.mesh.shape_parameters import (
    mesh_parameters,
    not_a_shape,
    shape_parameters,
)
from fsi_opt.mesh.shapes import position
from fsi_opt.mesh.sides import side_cells
from fsi_opt.mesh.source import SourceMesh

if TYPE_CHECKING:
    from fsi_opt.mesh.moving_sources import MovingSources

__all__ = ["Morph", "mesh_parameters"]

#: A step for differences, as the largest strain that it causes.
_STEP = 1e-3
#: A cell is spoilt once its shape's quality is below this share of what it was.
_LEAST_QUALITY = 0.1
_MOST_CORNERS = 64


class Morph:
    """The mesh of a case, moved to other values of its shape parameters."""

    def __init__(self, case: Case, domain: Domain | None = None, drift: bool = True) -> None:
        """`domain` is the case's own, if it is at hand.

        With `drift`, the nodes move as those of fresh meshes do near by, where these keep their cells.
        Without it the motion is the smoothest, and no mesh is made but the first.
        """
        self.case, self.nominal, self._with_drift = case, domain or load_domain(case), drift

    @cached_property
    def parameters(self) -> list[str]:
        """The case's shape parameters."""
        return shape_parameters(self.case)

    def domain(self, case: Case) -> Domain:
        """The domain of the case at other parameters: the same cells, tags and numbers, on moved nodes."""
        changed = [
            name for name in self._mesh_parameters if case.parameters[name] != self.case.parameters[name]
        ]
        self._require_shapes(changed)
        try:
            return self._domain(case, 0)
        except InputError as error:
            if not changed:
                raise
            before, after = (
                _listed({name: each.parameters[name] for name in changed}) for each in (self.case, case)
            )
            raise InputError(f"The mesh of {before} cannot be moved to {after}: {error}") from error

    def step(self, parameter: str) -> float:
        """A change of a shape parameter that suits differences: it strains no cell by more than 0.1 %."""
        if parameter in self._drawing_parameters:
            return _STEP * self._moving.reach(parameter)
        return _STEP * (abs(self.case.parameters[parameter]) or 1.0)

    def require_range(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Refuse ranges in which the topology changes or a cell is spoilt. They need not all be shapes."""
        shapes = {name: ranges[name] for name in self._mesh_parameters if name in ranges}
        self._require_shapes(shapes)
        for point in _trial_points(shapes):
            if fault := self._fault(point):
                spans = " with ".join(
                    f"{name} from {shapes[name][0]:g} to {shapes[name][1]:g}" for name in point
                )
                raise InputError(
                    f"One mesh cannot cover {spans}. At {_listed(point)}, {fault}\nIt serves as far as "
                    f"{_listed(self._limit(point))}. Narrow the range, or start nearer to its middle."
                )

    def _fault(self, point: Mapping[str, float]) -> str | None:
        try:
            case = self.case.with_overrides(
                {f"parameters.{name}": float(value) for name, value in point.items()}
            )
            self._domain(case, _LEAST_QUALITY)
        except InputError as error:
            return str(error)
        return None

    def _limit(self, point: Mapping[str, float]) -> dict[str, float]:
        """How far towards a faulty point the mesh serves."""

        def towards(share: float) -> dict[str, float]:
            return {
                name: (1 - share) * self.case.parameters[name] + share * value
                for name, value in point.items()
            }

        good = 0.0
        for halving in range(1, 6):
            good += 0 if self._fault(towards(good + 0.5**halving)) else 0.5**halving
        return towards(good)

    def _require_shapes(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._mesh_parameters and name not in self.parameters:
                raise not_a_shape(self.case, name)

    def _domain(self, case: Case, least_quality: float) -> Domain:
        sources, nominal = self._sources(case), self.nominal.regions
        for side, (key, nodes) in self._nodes.items():
            region, source = nominal[side], sources[key]
            points = second_order(source.shape, source.points, source.cells)[0][nodes]
            kept = shape_quality(region.cell_type, points, region.cells) / self._qualities[side]
            if not kept.min() > least_quality:
                fault = (
                    "turns inside out"
                    if kept.min() <= 0
                    else f"keeps only {kept.min():.0%} of its shape's quality"
                )
                centre = region.points[region.cells[kept.argmin()]].mean(axis=0)
                raise InputError(f"the {side}'s cell that was at {position(centre)} {fault}.")
        moved = domain_from(case, sources)
        for side, region in moved.regions.items():
            same = [
                np.array_equal(rows, nominal[side].boundaries.get(tag, rows))
                for tag, rows in region.boundaries.items()
            ]
            if not all(same):
                raise InputError(
                    f"the interface covers other facets of the {side}. Both files must follow the shape."
                )
        return replace(moved, fingerprint=moved_from(moved.fingerprint, self.nominal.fingerprint))

    @cached_property
    def _qualities(self) -> dict[str, np.ndarray]:
        return {
            side: shape_quality(r.cell_type, r.points, r.cells) for side, r in self.nominal.regions.items()
        }

    @cached_property
    def _nodes(self) -> dict[str, tuple[str, np.ndarray]]:
        """The key of each side's source, and the side's nodes in that one at second order."""
        found = {}
        for side in self.nominal.regions:
            key = side if self.case.mesh.is_separate else WHOLE
            source = self.nominal.sources[key]
            cells = second_order(source.shape, source.points, source.cells)[1]
            found[side] = key, np.unique(cells[side_cells(self.case, side, source)])
        return found

    @cached_property
    def _mesh_parameters(self) -> list[str]:
        return mesh_parameters(self.case)

    @cached_property
    def _drawing_parameters(self) -> list[str]:
        """The shape parameters that reach more than `mesh.scale`."""
        uses = {name: self.case.parameter_uses(name) for name in self.parameters}
        return [name for name, keys in uses.items() if any(is_within(key, "mesh.options") for key in keys)]

    @cached_property
    def _moving(self) -> "MovingSources":
        from fsi_opt.mesh.moving_sources import MovingSources  # which is slow to import

        return MovingSources(
            self.case, self.nominal.sources, self._drawing_parameters if self._with_drift else ()
        )

    def _sources(self, case: Case) -> dict[str, SourceMesh]:
        return self.nominal.sources if case.mesh.options == self.case.mesh.options else self._moving.at(case)


def _listed(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items())


def _trial_points(ranges: Mapping[str, tuple[float, float]]) -> Iterator[dict[str, float]]:
    """Each range alone, so that a fault is blamed on few; and then the corners, or a sample of them."""
    for name, (low, high) in ranges.items():
        yield from ({name: value} for value in (low, high, *np.linspace(low, high, 5)[1:-1]))
    if len(ranges) > 1:
        ends = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(ranges)))
        for corner in product((0, 1), repeat=len(ranges)) if 2 ** len(ranges) <= _MOST_CORNERS else ends:
            yield {name: ranges[name][end] for name, end in zip(ranges, corner, strict=True)}
