"""One side's loads and prescribed values on any of a model's shapes. Serial."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.discrete.boundary_values import BoundaryValues
from fsi_opt.discrete.loads import LoadField
from fsi_opt.discrete.part import Part
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.coefficients import Load
from fsi_opt.model.schemes import Instant
from fsi_opt.rom import tuning
from fsi_opt.rom.snapshot_set import SnapshotSet

type Parameters = Mapping[str, float]


class Moves:
    """If the shape does not vary, there are no modes, and the values are the part's own."""

    def __init__(self, snapshots: SnapshotSet, part: Part) -> None:
        self.part, self._snapshots, self._shapes = part, snapshots, snapshots.shapes

    def amplitudes(self, parameters: Parameters) -> np.ndarray:
        return self._shapes.modes.amplitudes(parameters) if self._shapes else np.zeros(0)

    def modes_at(self, points: np.ndarray) -> np.ndarray:
        """(points, dimension, modes) at some nodes. A point that is none, as Womersley's are, stays."""
        if self._shapes is None or points.shape[1] != self.part.region.dimension:
            return np.zeros((*points.shape, 0))
        distances, nodes = KDTree(self._shapes.meshes[self.part.name].points).query(points)
        return np.asarray(self._shapes.modes.nodes[self.part.name][nodes] * (distances == 0)[:, None, None])

    def deforms(self, surface: Surface) -> bool:
        """Whether the shape does more to a surface than shift it."""
        change = np.ptp(self.modes_at(surface.points), axis=0).max(initial=0)
        return bool(change > tuning.SHAPE_TOLERANCE * np.ptp(surface.points, axis=0).max())

    def prescribed(self, parameters: Parameters, loads: Mapping[str, Load], instant: Instant) -> np.ndarray:
        """(nodes, components): the values that some loads prescribe."""
        part, boundary_values = self.part, self.part.boundary_values
        if self._shapes:
            outline, conditions = self._shapes.outline(part.name, parameters), part.model.conditions
            moved = tuple(replace(each, surface=_on(outline, each.surface)) for each in conditions.prescribed)
            boundary_values = BoundaryValues(
                self._snapshots.case, replace(conditions, prescribed=moved), part.unknowns, part.vector.name
            )
        values = boundary_values(loads, instant)
        if part.name == "fluid":
            values[part.trace.dofs] = 0  # The fluid follows the solid there.
        return np.asarray(values[part.unknowns.dofs(part.vector.name)])

    def load_field(self, parameters: Parameters, name: str, load: Load, instant: Instant) -> np.ndarray:
        """(nodes, components): a load that the terms read."""
        part, region = self.part, self.part.region
        if self._shapes is None:
            return part.load_fields[name](load, instant)
        if (surface := self._snapshots.problem.model.surfaces.get(name)) is not None:
            return LoadField(region, _on(self._shapes.outline(part.name, parameters), surface))(load, instant)
        with region.placed(region.points + self.modes_at(region.points) @ self.amplitudes(parameters)):
            return part.load_fields[name](load, instant)


def _on(outline: Surface, surface: Surface) -> Surface:
    return outline.select(outline.within(surface.sides))
