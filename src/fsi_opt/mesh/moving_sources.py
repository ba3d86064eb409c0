"""A case's meshes, as they were read, moved to other values of `mesh.options`.

The nodes on the boundaries move with the geometry's curves and surfaces, and the others follow smoothly.
gmsh moves its nodes in another way as a dimension changes: they also drift along the boundaries and inside.
That changes a result by a part of its discretisation error, and so it would change a gradient. Hence, where
gmsh keeps its cells under a small change, that drift is measured and added, until it would distort the cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.anchors import Drawing
from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.deformation import Deformation
from fsi_opt.mesh.extension import follow_vertices
from fsi_opt.mesh.load import load_sources
from fsi_opt.mesh.shape_parameters import drawings, with_parameter
from fsi_opt.mesh.source import SourceMesh
from fsi_opt.mesh.subdivide import subdivided

#: The changes at which fresh meshes are tried, in turn, as the largest strain that they cause.
_FRESH_STEPS = (1e-4, 1e-5, 1e-6)
#: The strain at which the drift levels off.
_MOST_DRIFT = 0.15
#: Fresh meshes move smoothly if their second difference is below this share of their first.
_SMOOTH = 0.02
#: A strain that stands well clear of round-off.
_MEASURABLE = 1e-9


class _Piece(NamedTuple):
    """One geometry, and the source that it is all or a part of."""

    deformation: Deformation
    key: str
    #: The numbers that the same nodes have in the source and in the deformation.
    ours: np.ndarray
    theirs: np.ndarray


class _Drift(NamedTuple):
    """How the nodes of each piece's fresh meshes move with a parameter, beyond the plain deformation."""

    velocities: list[np.ndarray]
    #: The change of the parameter at which it levels off.
    width: float

    def amount(self, change: float) -> float:
        """The change itself, to sixth order, while that is small."""
        return float(change / (1 + (change / self.width) ** 6) ** (1 / 6))


@dataclass
class MovingSources:
    case: Case
    nominal: dict[str, SourceMesh]
    #: The parameters whose drift is followed.
    drifting: Sequence[str]
    _drifts: dict[str, _Drift | None] = field(default_factory=dict)
    _reaches: dict[str, float] = field(default_factory=dict)

    def at(self, case: Case) -> dict[str, SourceMesh]:
        """At the options of `case`."""
        sources = self._undivided
        drifts = [(drift, change) for name, change in self._changes(case) if (drift := self._drift(name))]
        moves = {key: np.zeros_like(source.points) for key, source in sources.items()}
        known = {key: np.zeros(len(source.points), dtype=bool) for key, source in sources.items()}
        for index, ((deformation, key, ours, theirs), drawing) in enumerate(self._drawn(case)):
            total = np.zeros_like(deformation.points)
            for drift, change in drifts:
                total += drift.amount(change) * drift.velocities[index]
            moves[key][ours] = deformation.displacement(drawing, total)[theirs, : sources[key].dimension]
            known[key][ours] = True
        for key, source in sources.items():
            # Splitting cells of mixed shapes has added nodes that gmsh does not know.
            follow_vertices(moves[key], Block(source.shape, source.cells), known[key])
        parts = self.case.mesh.subdivide
        return {key: subdivided(source, parts, source.points + moves[key]) for key, source in sources.items()}

    def reach(self, name: str) -> float:
        """The change of a parameter that would strain a cell by 1, or over which the drift bends."""
        drift = self._drift(name)
        return min(self._plain_reach(name), drift.width / _MOST_DRIFT if drift else np.inf)

    @cached_property
    def _undivided(self) -> dict[str, SourceMesh]:
        """The nominal meshes as gmsh made them."""
        if self.case.mesh.subdivide == 1:
            return self.nominal
        return load_sources(self.case.with_overrides({"mesh.subdivide": 1}))

    @cached_property
    def _pieces(self) -> list[_Piece]:
        pieces = []
        for key, drawing in drawings(self.case):
            deformation, source = Deformation(drawing), self._undivided[key]
            made = KDTree(deformation.points[deformation.used, : source.dimension])
            distances, twins = made.query(
                source.points, distance_upper_bound=1e-9 * np.abs(source.points).max()
            )
            matched, is_alone = np.isfinite(distances), len(self.case.mesh.files.get(key, ())) < 2
            if is_alone and not matched[source.cells[:, 0]].all():
                raise InputError(
                    f"{drawing.name} no longer gives the mesh that is to be moved. Was it edited?"
                )
            pieces.append(_Piece(deformation, key, np.flatnonzero(matched), deformation.used[twins[matched]]))
        return pieces

    def _drawn(self, case: Case) -> list[tuple[_Piece, Drawing]]:
        return [(piece, drawing) for piece, (_, drawing) in zip(self._pieces, drawings(case), strict=True)]

    def _nudged(self, name: str, change: float) -> list[tuple[Deformation, Drawing]]:
        case = with_parameter(self.case, name, self.case.parameters[name] + change)
        return [(piece.deformation, drawing) for piece, drawing in self._drawn(case)]

    def _changes(self, case: Case) -> Iterator[tuple[str, float]]:
        """How far each parameter is from where those before it put it, since it may be defined from them."""
        reached = self.case
        for name in self.drifting:
            if change := case.parameters[name] - reached.parameters[name]:
                reached = with_parameter(reached, name, case.parameters[name])
                yield name, change

    def _strain(self, displacements: list[np.ndarray]) -> float:
        return max(
            piece.deformation.strain(each) for piece, each in zip(self._pieces, displacements, strict=True)
        )

    def _plain_reach(self, name: str) -> float:
        """At most the parameter's own size, unless that is too near zero to say anything."""
        if name not in self._reaches:
            value = abs(self.case.parameters[name])
            for size in (value, 1e-3, 1.0) if 0 < value < 1e-3 else (value or 1.0,):
                strain = self._strain(
                    [each.displacement(drawing) for each, drawing in self._nudged(name, 1e-6 * size)]
                )
                if strain > _MEASURABLE:
                    break
            self._reaches[name] = size / max(1e6 * strain, 1)
        return self._reaches[name]

    def _drift(self, name: str) -> _Drift | None:
        if name not in self._drifts:
            steps = _FRESH_STEPS if name in self.drifting else ()
            found = (self._measured_drift(name, step * self._plain_reach(name)) for step in steps)
            self._drifts[name] = next(filter(None, found), None)
        return self._drifts[name]

    def _measured_drift(self, name: str, step: float) -> _Drift | None:
        """None unless fresh meshes have the same cells, and move smoothly, this far either way."""
        ups, downs = list[np.ndarray](), list[np.ndarray]()
        for change, drifts in ((step, ups), (-step, downs)):
            for deformation, drawing in self._nudged(name, change):
                if (fresh := deformation.fresh_displacement(drawing)) is None:
                    return None
                drifts.append(fresh - deformation.displacement(drawing))
        velocities = [(up - down) / (2 * step) for up, down in zip(ups, downs, strict=True)]
        rate, plain_rate = self._strain(velocities), 1 / self._plain_reach(name)
        jump = self._strain([up + down for up, down in zip(ups, downs, strict=True)])
        if jump > _SMOOTH * step * max(rate, plain_rate):
            return None
        return _Drift(velocities, _MOST_DRIFT / max(rate, 1e-6 * plain_rate))
