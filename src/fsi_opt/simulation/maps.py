"""The wall's shear indices and the solid's peak stresses, gathered over each cycle as a run goes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.case import Case
from fsi_opt.parallel import Distributed, Layout, on_root
from fsi_opt.remeshing.state import Remeshable, gathered
from fsi_opt.stepper import Grid, State, Stepper
from fsi_opt.store.cycle_maps import MapGrid, write_maps
from fsi_opt.store.cycles import SAME_PHASE, whole_cycles
from fsi_opt.store.hdf5 import open_versioned, read_state

#: The names, in a checkpoint, of what has been gathered so far. The part before the slash names the layout.
_SHEAR, _MAGNITUDE, _PEAKS = "cycle_wall/shear", "cycle_wall/magnitude", "cycle_solid/peaks"
#: Also there: the period, and the number of the cycle.
_CYCLE = "cycle"
#: The solid's fields whose peaks are kept.
_STRESSES = ("principal_stress", "von_mises")

type _Arrays = dict[str, np.ndarray]


class CycleMaps:
    """Takes the fields as linear in time within a step, so a cycle may end inside one. Collective."""

    def __init__(self, case: Case, stepper: Stepper, period: float) -> None:
        self._stepper, self._period, self._time = stepper, period, case.time
        #: A stepper that may change its mesh. The maps stay on the first.
        self._remeshable = stepper if isinstance(stepper, Remeshable) else None
        self._grids = self._remeshable.first_grids() if self._remeshable else stepper.grids()
        self._layouts: dict[str, Layout] = {}
        fluid = self._grids.get("fluid")
        if fluid and fluid.walls and len(fluid.walls.facets):
            nodes, owned = np.unique(fluid.walls.facets), fluid.points.layout.index
            self._on_wall = np.flatnonzero(np.isin(owned, nodes))
            self._layouts["cycle_wall"] = Layout(stepper.comm, np.searchsorted(nodes, owned[self._on_wall]))
        if "solid" in self._grids:
            self._layouts["cycle_solid"] = self._grids["solid"].points.layout
        now = float(stepper.state().time)
        self._last = now, self._sample()
        # A reduced model's fields cost far more than its steps, so it skips the cycles that cannot be last.
        skips = stepper.identity and case.time.until_periodic is None
        ahead = whole_cycles(now, case.time.end, period)
        self._least_cycle = ahead.stop - 1 if skips else 0
        #: The one that is being gathered, or the next.
        self._cycle: int = max(ahead.start, self._least_cycle)
        self._gathered = self._nothing()

    def resume(self, checkpoint: Path) -> None:
        """Go on with the cycle that a checkpoint was gathering, if any."""
        with open_versioned(checkpoint, "checkpoint") as file:
            stored = read_state(file["state"], self._layouts)
        period, cycle = stored.shared.get(_CYCLE, (0.0, 0))
        if period == self._period and self._least_cycle <= cycle < self._cycle:
            self._cycle = int(cycle)
            self._gathered = {name: field.values for name, field in stored.fields.items()}

    def added_to(self, state: State) -> State:
        """A state for a checkpoint, with what `resume` needs."""
        fields = {name: self._distributed(name, values) for name, values in self._gathered.items()}
        shared = {_CYCLE: np.array([self._period, self._cycle])}
        return replace(state, fields={**state.fields, **fields}, shared={**state.shared, **shared})

    def add_step(self, time: float, folder: Path) -> None:
        """Take in the accepted state. If a cycle has ended, write its maps."""
        if not self._layouts or time + 2 * self._time.step < self._cycle * self._period:
            return
        before, self._last = self._last, (time, self._sample())
        self._gather(before, self._last)
        if time >= (self._cycle + 1 - SAME_PHASE) * self._period:
            self._write(folder)
            self._cycle, self._gathered = self._cycle + 1, self._nothing()
            self._gather(before, self._last)

    def _nothing(self) -> _Arrays:
        sample = self._last[1]
        return {name: np.full_like(sample[name], -np.inf if name == _PEAKS else 0) for name in sample}

    def _sample(self) -> _Arrays:
        fields, sample = self._stepper.output_fields(), {}
        remeshed = self._remeshable if self._remeshable and self._remeshable.is_remeshed else None
        if wall := self._layouts.get("cycle_wall"):
            shear = fields["fluid"]["wall_shear_stress"]
            sample[_SHEAR] = (
                remeshed.at_first_walls(shear)[wall.index] if remeshed else shear.values[self._on_wall]
            )
            sample[_MAGNITUDE] = np.linalg.norm(sample[_SHEAR], axis=1)
        if first := self._layouts.get("cycle_solid"):
            sample[_PEAKS] = np.column_stack([fields["solid"][name].values for name in _STRESSES])
            if remeshed:  # The ranks have shared out the solid anew.
                now = fields["solid"][_STRESSES[0]].layout
                sample[_PEAKS] = first.from_slab(now.to_slab(sample[_PEAKS]))
        return sample

    def _gather(self, before: tuple[float, _Arrays], after: tuple[float, _Arrays]) -> None:
        """Add the part of a step that lies in the present cycle."""
        (start, first), (end, second) = before, after
        low, high = np.clip([start, end], self._cycle * self._period, (self._cycle + 1) * self._period)
        if high <= low:
            return
        for name, so_far in self._gathered.items():
            slope = (second[name] - first[name]) / (end - start)
            ends = first[name] + (low - start) * slope, first[name] + (high - start) * slope
            if name == _PEAKS:
                np.maximum(so_far, np.maximum(*ends), out=so_far)
            else:
                so_far += (high - low) / self._period / 2 * (ends[0] + ends[1])

    def _distributed(self, name: str, values: np.ndarray) -> Distributed:
        return Distributed(values, self._layouts[name.partition("/")[0]])

    def _write(self, folder: Path) -> None:
        whole = {name: gathered(self._distributed(name, values)) for name, values in self._gathered.items()}
        if _SHEAR in whole:
            wall_points = gathered(
                self._distributed(_SHEAR, self._grids["fluid"].points.values[self._on_wall])
            )
        if solid := self._grids.get("solid"):
            solid_mesh = gathered(solid.points), gathered(solid.cells)

        def write() -> None:
            grids = {}
            if solid:
                peaks = {f"peak_{name}": whole[_PEAKS][:, column] for column, name in enumerate(_STRESSES)}
                grids["solid"] = MapGrid(solid.cell_type, *solid_mesh, peaks)
            if _SHEAR in whole:
                indices = shear_indices(whole[_SHEAR], whole[_MAGNITUDE])
                grids = {"wall": self._wall(wall_points, indices, grids.get("solid")), **grids}
            write_maps(folder, self._cycle * self._period, (self._cycle + 1) * self._period, grids)

        on_root(self._stepper.comm, write)

    def _wall(self, points: np.ndarray, indices: _Arrays, solid: MapGrid | None) -> MapGrid:
        """With the solid's peaks at its nearest wetted node, since the meshes need not match; 0 if rigid."""
        walls, fields = self._grids["fluid"].walls, dict(indices)
        assert walls is not None
        cells = np.unique(walls.facets, return_inverse=True)[1].reshape(walls.facets.shape)
        if solid and len(wetted := _wetted_nodes(self._grids["solid"])):
            nearest = wetted[KDTree(solid.points[wetted]).query(points)[1]]
            elastic = np.isin(np.arange(len(points)), cells[walls.on_interface])
            fields |= {name: np.where(elastic, peaks[nearest], 0.0) for name, peaks in solid.fields.items()}
        return MapGrid(walls.facet_type, points, cells, fields)


def shear_indices(mean_shear: np.ndarray, mean_magnitude: np.ndarray) -> _Arrays:
    """TAWSS, OSI and RRT from the averages of the wall shear stress τ and of |τ|.

    Where the average of τ vanishes RRT has no bound, so it is cut off at what round-off can tell.
    """
    net, tiny = np.linalg.norm(mean_shear, axis=1), np.finfo(float).eps * (mean_magnitude.max() or 1.0)
    return {
        "tawss": mean_magnitude,
        "osi": np.clip((mean_magnitude - net) / np.maximum(mean_magnitude, tiny) / 2, 0, 0.5),
        "rrt": 1 / np.maximum(net, tiny),
        "mean_wall_shear_stress": mean_shear,
    }


def _wetted_nodes(grid: Grid) -> np.ndarray:
    return np.unique(grid.walls.facets) if grid.walls else np.zeros(0, dtype=int)
