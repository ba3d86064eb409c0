"""The fields for output, at the nodes of the second-order meshes."""

from collections.abc import Sequence

import numpy as np

from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point
from fsi_opt.mesh.region import Region
from fsi_opt.model import monitors
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import Pointwise
from fsi_opt.outputs.wall_shear import WallShear
from fsi_opt.parallel import Distributed

#: A cell is distorted if the determinant of its map falls below this share of its largest.
_PINCHED = 0.25


class FluidFields:
    """Velocity, pressure, the mesh's displacement, and the shear stress on walls and on the interface."""

    def __init__(self, part: Part, model: FluidModel) -> None:
        self._region, self._wall_shear = part.region, WallShear(part, model)

    def __call__(self, point: Point) -> dict[str, Distributed]:
        region, has_cycles = self._region, point.step.coefficients.case.time.cycle is not None
        return {
            "velocity": region.at_nodes(point.field("fluid", "velocity")),
            "pressure": region.at_nodes(region.from_vertices @ point.field("fluid", "pressure")[:, 0]),
            "displacement": region.at_nodes(point.mesh.reshape(region.points.shape)),
            "wall_shear_stress": region.at_nodes(self._wall_shear(point, recovered=has_cycles)),
        }


class NodalMeans:
    """Quantities that jump between cells, averaged over the cells at each node. Collective.

    A distorted cell gives the value at its centre, since gradients at its nodes can be off by any factor.
    """

    def __init__(self, part: Part, pieces: Sequence[Pointwise], vertices_only: bool = False) -> None:
        region, self._side = part.region, part.name
        self._halo, self._count = region.halo, len(region.nodes)
        kept, distorted = slice(region.corner_count if vertices_only else None), _distorted(region)
        points = np.vstack([region.element.points[kept], region.element.points.mean(axis=0)])
        self._pieces = []
        for piece in pieces:
            these = region.entities(piece.where)[:, 0]
            nodes = region.cell_nodes[these, kept].T.ravel()
            self._pieces.append(
                (part.assembly.at_points(piece, points), nodes, np.flatnonzero(distorted[these]))
            )
        cells = np.bincount(region.cell_nodes.ravel(), minlength=self._count)
        self._cell_counts = self._halo.sum_to_owned(cells)[:, None]

    def __call__(self, point: Point) -> np.ndarray:
        """(owned nodes, quantities); 0 at the nodes that are left out."""
        sums = []
        for evaluate, nodes, distorted in self._pieces:
            found = evaluate(point.values(self._side))
            found[:, :-1, distorted] = found[:, -1:, distorted]
            sums.append([np.bincount(nodes, each[:-1].ravel(), self._count) for each in found])
        return np.asarray(self._halo.sum_to_owned(np.sum(sums, axis=0, dtype=float).T) / self._cell_counts)


def _distorted(region: Region) -> np.ndarray:
    """A mask of the local cells whose curved edges pinch them at some node."""
    slopes = region.element.tabulate(1, region.element.points)[1:, :, :, 0]
    volumes = np.linalg.det(
        np.einsum("jpn,cni->cpij", slopes, region.points[region.cell_nodes], optimize=True)
    )
    volumes *= np.sign(volumes.sum(axis=1, keepdims=True))
    return np.asarray(volumes.min(axis=1) < _PINCHED * volumes.max(axis=1))


class SolidFields:
    """Displacement, velocity and von Mises stress; with a period, also the largest principal stress."""

    def __init__(self, part: Part, model: SolidModel) -> None:
        self._part, self._model = part, model
        self._stresses: dict[tuple[str, ...], NodalMeans] = {}

    def __call__(self, point: Point) -> dict[str, Distributed]:
        region, model = self._part.region, self._model
        names = (
            ("von_mises", "principal_stress") if point.step.coefficients.case.time.cycle else ("von_mises",)
        )
        if names not in self._stresses:
            self._stresses[names] = NodalMeans(self._part, monitors.stresses(model, names))
        return {
            "displacement": region.at_nodes(point.field("solid", "displacement")),
            "velocity": region.at_nodes(point.field("solid", "solid_velocity")),
            **dict(zip(names, map(region.at_nodes, self._stresses[names](point).T), strict=True)),
        }
