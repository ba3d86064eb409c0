"""The shear stress that the fluid exerts on its walls and on the interface."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.model import monitors
from fsi_opt.model.fluid import FluidModel
from fsi_opt.outputs.monitors import reactions


class WallShear:
    """Averaged with the vertices' hat functions, since a quadratic one may have no area. Collective."""

    def __init__(self, part: Part, model: FluidModel) -> None:
        self._part, self._model, term = part, model, monitors.wall_shear(model)
        self._on_walls = np.isin(part.region.nodes, model.walls.nodes)
        self._rows = Numbering(part.region, {name: element for name, element in term.own.items() if element})
        self._integrals = part.assembly.vector([term], self._rows)

    def __call__(self, point: Point, recovered: bool) -> np.ndarray:
        """At the local nodes, and 0 off the walls.

        The velocity's gradient falls short in a thin boundary layer. The stress that is `recovered` also has
        what the momentum balance of the wall's cells then lacks, and is of higher order (consistent flux).
        """
        region, rows, values = self._part.region, self._rows, point.values("fluid")
        local = self._integrals(values)
        if recovered:
            lacking = self._imbalance(values)[self._part.unknowns.dofs("velocity")] * self._on_walls[:, None]
            sums = rows.halo.sum_shared(local.copy())
            normals = sums[rows.dofs("normal")]
            normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
            pull = -(region.from_vertices.T @ lacking)
            local[rows.dofs("shear")] += pull - np.vecdot(pull, normals)[:, None] * normals
        sums = rows.halo.sum_shared(local)
        area = np.where(self._on_walls[region.is_vertex, None], sums[rows.dofs("area")], np.inf)
        return np.asarray(region.from_vertices @ (sums[rows.dofs("shear")] / area) * self._on_walls[:, None])

    @cached_property
    def _imbalance(self) -> Callable[[Values], np.ndarray]:
        return reactions(self._part, monitors.unbalanced_force(self._model))
