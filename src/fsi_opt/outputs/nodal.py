"""The fields for output, at the nodes of the second-order meshes."""

from collections.abc import Sequence

import numpy as np

from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point
from fsi_opt.model import monitors
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import Pointwise
from fsi_opt.outputs.wall_shear import WallShear
from fsi_opt.parallel import Distributed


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
    """Quantities that jump between cells, averaged over the cells at each node. Collective."""

    def __init__(self, part: Part, pieces: Sequence[Pointwise], vertices_only: bool = False) -> None:
        region, self._side = part.region, part.name
        self._halo, self._count = region.halo, len(region.nodes)
        kept = slice(region.corner_count if vertices_only else None)
        self._pieces = [
            (
                part.assembly.at_points(piece, region.element.points[kept]),
                region.cell_nodes[region.entities(piece.where)[:, 0], kept].T.ravel(),
            )
            for piece in pieces
        ]
        cells = np.bincount(region.cell_nodes.ravel(), minlength=self._count)
        self._cell_counts = self._halo.sum_to_owned(cells)[:, None]

    def __call__(self, point: Point) -> np.ndarray:
        """(owned nodes, quantities); 0 at the nodes that are left out."""
        values = point.values(self._side)
        sums = sum(
            np.column_stack([np.bincount(nodes, each.ravel(), self._count) for each in evaluate(values)])
            for evaluate, nodes in self._pieces
        )
        return np.asarray(self._halo.sum_to_owned(np.asarray(sums, dtype=float)) / self._cell_counts)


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
