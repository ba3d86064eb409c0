"""One mesh for a range of shapes. Serial: use it on the rank that holds the Domain.

The nodes on the boundaries move with the geometry's curves and surfaces, and the others follow smoothly.
gmsh moves its nodes in another way as a dimension changes: they also drift along the boundaries and inside.
That changes a result by a part of its discretisation error, and so it would change a gradient. Hence, where
gmsh keeps its cells under a small change, that drift is measured and added, until it would distort the cells.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.cells import second_order, shape_quality
from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.domain import Domain, RegionMesh
from fsi_opt.mesh.extension import follow_vertices
from fsi_opt.mesh.fingerprint import moved_from
from fsi_opt.mesh.load import domain_from, load_domain, load_sources, sources_by_side
from fsi_opt.mesh.shape_parameters import (
    drawings,
    mesh_parameters,
    not_a_shape,
    shape_parameters,
    with_parameter,
)
from fsi_opt.mesh.shapes import position
from fsi_opt.mesh.sides import side_cells
from fsi_opt.mesh.source import SourceMesh
from fsi_opt.mesh.subdivide import subdivided

if TYPE_CHECKING:
    from fsi_opt.mesh.deformation import Deformation

__all__ = ["Morph", "mesh_parameters", "not_a_shape", "shape_parameters"]

#: Changes of a parameter, as the largest strain that they cause: for differences of the morph; and for
#: those of fresh meshes, in the order in which they are tried.
_STEP = 1e-3
_FRESH_STEPS = (1e-4, 1e-5, 1e-6)
#: The strain at which the drift levels off.
_MOST_DRIFT = 0.15
#: A cell is spoilt once its shape's quality is below this share of what it was.
_LEAST_QUALITY = 0.1
_MOST_CORNERS = 64


@dataclass(frozen=True)
class _Drift:
    """How the nodes of each geometry's fresh meshes move with a parameter, beyond the plain morph."""

    velocities: list[np.ndarray]
    #: The change of the parameter at which it levels off.
    width: float

    def amount(self, change: float) -> float:
        """The change itself, to sixth order, while that is small."""
        return float(change / (1 + (change / self.width) ** 6) ** (1 / 6))


class Morph:
    """The mesh of a case, moved to other values of its shape parameters."""

    def __init__(self, case: Case, domain: Domain | None = None, drift: bool = True) -> None:
        """`domain` is the case's own, if it is at hand. Without `drift`, no mesh is made but the first."""
        self.case, self.nominal, self._with_drift = case, domain or load_domain(case), drift
        self._drifts: dict[str, _Drift | None] = {}
        self._reaches: dict[str, float] = {}

    @cached_property
    def parameters(self) -> list[str]:
        """The case's shape parameters."""
        return shape_parameters(self.case)

    def domain(self, case: Case) -> Domain:
        """The domain of the case at other parameters: the same cells, tags and numbers, on moved nodes."""
        try:
            return self._domain(case, 0)
        except InputError as error:
            raise self._refusal(case, error) from error

    def points(self, case: Case) -> dict[str, np.ndarray]:
        """Each side's `RegionMesh.points` in `domain(case)`, unchecked."""
        sources = self._sources(case)
        raised = {
            key: second_order(s.shape, s.points * case.mesh.scale, s.cells)[0] for key, s in sources.items()
        }
        return {side: raised[key][nodes] for side, (key, nodes) in self._nodes.items()}

    def velocity(self, parameter: str, case: Case | None = None) -> dict[str, np.ndarray]:
        """The derivative of each side's points by a parameter, at the nominal values or at `case`'s."""
        if parameter not in self.parameters:
            if parameter in mesh_parameters(self.case):
                raise not_a_shape(self.case, parameter)
            return {side: np.zeros_like(region.points) for side, region in _regions(self.nominal).items()}
        case, step = case or self.case, self.step(parameter)
        try:
            far_down, down, up, far_up = (
                self.points(with_parameter(case, parameter, case.parameters[parameter] + count * step))
                for count in (-2, -1, 1, 2)
            )
        except InputError as error:
            raise self.case.error(
                ("parameters", parameter), f"the shape has no derivative by it here: {error}"
            ) from error
        return {
            side: (8 * (up[side] - down[side]) - (far_up[side] - far_down[side])) / (12 * step) for side in up
        }

    def step(self, parameter: str) -> float:
        """A change of a shape parameter that suits differences: it strains no cell by more than 0.1 %."""
        drift = self._drift(parameter)
        return min(_STEP * self._reach(parameter), drift.width * _STEP / _MOST_DRIFT if drift else np.inf)

    def require_range(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Refuse ranges in which the topology changes or a cell is spoilt. They need not all be shapes."""
        shapes = {name: ranges[name] for name in mesh_parameters(self.case) if name in ranges}
        for name in shapes:
            if name not in self.parameters:
                raise not_a_shape(self.case, name)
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

    def _refusal(self, case: Case, error: InputError) -> InputError:
        names = [
            name for name in mesh_parameters(self.case) if case.parameters[name] != self.case.parameters[name]
        ]
        if not names:
            return error
        before, after = (
            _listed({name: each.parameters[name] for name in names}) for each in (self.case, case)
        )
        return InputError(f"The mesh of {before} cannot be moved to {after}: {error}")

    def _domain(self, case: Case, least_quality: float) -> Domain:
        sources, nominal = self._sources(case), _regions(self.nominal)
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
        for side, region in _regions(moved).items():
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
            side: shape_quality(r.cell_type, r.points, r.cells) for side, r in _regions(self.nominal).items()
        }

    @cached_property
    def _nodes(self) -> dict[str, tuple[str, np.ndarray]]:
        """The key of each side's source, and the side's nodes in that one at second order."""
        found = {}
        for side in _regions(self.nominal):
            source = sources_by_side(self.case, self.nominal.sources)[side]
            cells = second_order(source.shape, source.points, source.cells)[1][
                side_cells(self.case, side, source)
            ]
            found[side] = (
                side if self.case.mesh.is_separate else next(iter(self.nominal.sources)),
                np.unique(cells),
            )
        return found

    @cached_property
    def _deformations(self) -> list["Deformation"]:
        from fsi_opt.mesh.deformation import Deformation  # which is slow to import

        return [Deformation(drawing) for _, drawing in drawings(self.case)]

    @cached_property
    def _twins(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """For each geometry, its source's key, and the numbers that the same nodes have there and in gmsh."""
        found = []
        for (key, drawing), deformation in zip(drawings(self.case), self._deformations, strict=True):
            points = self._undivided[key].points
            made = deformation.points[deformation.used, : points.shape[1]]
            distances, twins = KDTree(made).query(points, distance_upper_bound=1e-9 * np.abs(points).max())
            matched = np.isfinite(distances)
            if (
                len(self.case.mesh.files.get(key, ())) < 2
                and not matched[self._undivided[key].cells[:, 0]].all()
            ):
                raise InputError(
                    f"{drawing.name} no longer gives the mesh that is to be moved. Has it been edited?"
                )
            found.append((key, np.flatnonzero(matched), deformation.used[twins[matched]]))
        return found

    def _sources(self, case: Case) -> dict[str, SourceMesh]:
        if case.mesh.options == self.case.mesh.options:
            return self.nominal.sources
        sources = self._undivided
        drifts = [(drift, change) for name, change in self._changes(case) if (drift := self._drift(name))]
        moves = {key: np.zeros_like(source.points) for key, source in sources.items()}
        known = {key: np.zeros(len(source.points), dtype=bool) for key, source in sources.items()}
        for index, (_, drawing) in enumerate(drawings(case)):
            deformation, (key, ours, theirs) = self._deformations[index], self._twins[index]
            total = sum(
                (drift.amount(change) * drift.velocities[index] for drift, change in drifts),
                0 * deformation.points,
            )
            moves[key][ours] = deformation.displacement(drawing, total)[theirs, : sources[key].dimension]
            known[key][ours] = True
        for key, source in sources.items():
            follow_vertices(moves[key], Block(source.shape, source.cells), known[key])
        return {
            key: subdivided(source, self.case.mesh.subdivide, source.points + moves[key])
            for key, source in sources.items()
        }

    @cached_property
    def _undivided(self) -> dict[str, SourceMesh]:
        """The nominal meshes as gmsh made them."""
        if self.case.mesh.subdivide == 1:
            return self.nominal.sources
        return load_sources(self.case.with_overrides({"mesh.subdivide": 1}))

    def _changes(self, case: Case) -> Iterator[tuple[str, float]]:
        """How far each shape parameter is from where those before it put it."""
        reached = self.case
        for name in self.parameters if self._with_drift else ():
            if change := case.parameters[name] - reached.parameters[name]:
                reached = with_parameter(reached, name, case.parameters[name])
                yield name, change

    def _plain(self, name: str, change: float) -> list[np.ndarray]:
        """Each geometry's displacement without any drift."""
        moved = drawings(with_parameter(self.case, name, self.case.parameters[name] + change))
        return [
            each.displacement(drawing) for each, (_, drawing) in zip(self._deformations, moved, strict=True)
        ]

    def _strain(self, displacements: list[np.ndarray]) -> float:
        return max(
            (each.strain(one) for each, one in zip(self._deformations, displacements, strict=True)), default=0
        )

    def _reach(self, name: str) -> float:
        """The change of a parameter that would strain some cell by 1, or else about its own size."""
        if name not in self._reaches:
            size = abs(self.case.parameters[name]) or 1.0
            nudge = 1e-6 * size
            rate = self._strain(self._plain(name, nudge)) / nudge if self._draws(name) else 0
            self._reaches[name] = 1 / max(rate, 1 / size)
        return self._reaches[name]

    def _draws(self, name: str) -> bool:
        return any(key.startswith("mesh.options.") for key in self.case.parameter_uses(name))

    def _drift(self, name: str) -> _Drift | None:
        if name not in self._drifts:
            steps = _FRESH_STEPS if self._with_drift and self._draws(name) else ()
            found = (self._measured_drift(name, step * self._reach(name)) for step in steps)
            self._drifts[name] = next(filter(None, found), None)
        return self._drifts[name]

    def _measured_drift(self, name: str, step: float) -> _Drift | None:
        """None unless fresh meshes have the same cells, and move smoothly, this far either way."""
        drifts: list[list[np.ndarray]] = []
        for change in (step, -step):
            moved, drifts = (
                drawings(with_parameter(self.case, name, self.case.parameters[name] + change)),
                [*drifts, []],
            )
            for deformation, (_, drawing) in zip(self._deformations, moved, strict=True):
                if (fresh := deformation.fresh_displacement(drawing)) is None:
                    return None
                drifts[-1].append(fresh - deformation.displacement(drawing))
        velocities = [(up - down) / (2 * step) for up, down in zip(*drifts, strict=True)]
        rate, least = self._strain(velocities), 1 / self._reach(name)
        # A node that jumps on one side shows in the second difference.
        if self._strain([up + down for up, down in zip(*drifts, strict=True)]) > 0.02 * step * max(
            rate, least
        ):
            return None
        return _Drift(velocities, _MOST_DRIFT / max(rate, 1e-6 * least))


def _regions(domain: Domain) -> dict[str, RegionMesh]:
    return {side: region for side in ("fluid", "solid") if (region := getattr(domain, side))}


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
