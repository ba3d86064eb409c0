"""The fields for output, at the nodes of the second-order meshes."""

from collections.abc import Sequence
from functools import cached_property

import basix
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
    """Stresses, which jump between cells, averaged over the cells at each node. Collective.

    The equations hold a stress in check only inside a cell. At its nodes, a nearly incompressible solid's
    pressure is noisy, and an exponential law can give any value. So with `extrapolated`, and for such a law,
    each cell gives the linear function through its Gauss points.
    """

    def __init__(
        self, part: Part, pieces: Sequence[Pointwise], vertices_only: bool = False, extrapolated: bool = False
    ) -> None:
        region, self._side = part.region, part.name
        self._halo, self._count = region.halo, len(region.nodes)
        nodes = points = region.element.points[: region.corner_count if vertices_only else None]
        self._to_nodes: np.ndarray | None = None
        if extrapolated or (isinstance(part.model, SolidModel) and part.model.stiffens):
            # Further nodes then cost next to nothing, so none is left out.
            nodes, points = region.element.points, basix.make_quadrature(region.element.cell_type, 2)[0]
            linear = basix.create_element(basix.ElementFamily.P, region.element.cell_type, 1)
            at_nodes, at_points = (linear.tabulate(0, each)[0, :, :, 0] for each in (nodes, points))
            self._to_nodes = at_nodes @ np.linalg.pinv(at_points)
        #: Where the stresses are evaluated in the reference cell.
        self.points = points
        self._pieces = [
            (
                part.assembly.at_points(piece, points),
                region.cell_nodes[region.entities(piece.where)[:, 0], : len(nodes)].T.ravel(),
            )
            for piece in pieces
        ]
        cells = np.bincount(region.cell_nodes.ravel(), minlength=self._count)
        self._cell_counts = self._halo.sum_to_owned(cells)[:, None]

    def __call__(self, point: Point) -> np.ndarray:
        """(owned nodes, quantities); 0 at the nodes that are left out."""
        sums = []
        for evaluate, nodes in self._pieces:
            found = evaluate(point.values(self._side))
            found = found if self._to_nodes is None else self._to_nodes @ found
            sums.append([np.bincount(nodes, each.ravel(), self._count) for each in found])
        return np.asarray(self._halo.sum_to_owned(np.sum(sums, axis=0, dtype=float).T) / self._cell_counts)


class SolidFields:
    """Displacement, velocity and von Mises stress; with a period, also the largest principal stress."""

    def __init__(self, part: Part, model: SolidModel) -> None:
        self._part, self._model = part, model
        self._von_mises = NodalMeans(part, monitors.stresses(model, ["von_mises"]))

    @cached_property
    def _principal(self) -> NodalMeans:
        return NodalMeans(self._part, monitors.stresses(self._model, ["principal_stress"]), extrapolated=True)

    def __call__(self, point: Point) -> dict[str, Distributed]:
        fields = {
            "displacement": point.field("solid", "displacement"),
            "velocity": point.field("solid", "solid_velocity"),
            "von_mises": self._von_mises(point)[:, 0].clip(min=0),
        }
        if point.step.coefficients.case.time.cycle:
            fields["principal_stress"] = self._principal(point)[:, 0]
        return {name: self._part.region.at_nodes(values) for name, values in fields.items()}
