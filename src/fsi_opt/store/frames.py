"""Reading a run's fields as pyvista meshes."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.store.files import numbered_path
from fsi_opt.store.hdf5 import open_versioned
from fsi_opt.store.series import FIELDS, MESH, mesh_place, stored_frames

if TYPE_CHECKING:
    import pyvista

#: VTK's second-order cells by their number of nodes.
_CELL_TYPES = {
    3: "QUADRATIC_EDGE",
    6: "QUADRATIC_TRIANGLE",
    9: "BIQUADRATIC_QUAD",
    10: "QUADRATIC_TETRA",
    27: "TRIQUADRATIC_HEXAHEDRON",
}


def pyvista_grid(
    points: np.ndarray, cells: np.ndarray, fields: Mapping[str, np.ndarray]
) -> "pyvista.UnstructuredGrid":
    """From second-order cells in VTK's order, and values at their nodes."""
    import pyvista

    grid = pyvista.UnstructuredGrid({pyvista.CellType[_CELL_TYPES[cells.shape[1]]]: cells}, points)
    grid.point_data.update(dict(fields))
    return grid


class Frames:
    """The frames that a run has written so far. They are read without the XDMF index, which may lag."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / FIELDS
        self._frames = stored_frames(folder)
        self._steps = list(self._frames)
        self.times = np.array([frame.time for frame in self._frames.values()])
        #: By region, the mesh that was read last: its place, its points and its cells.
        self._grids: dict[str, tuple[object, np.ndarray, np.ndarray]] = {}
        self.regions: list[str] = []
        if self._frames:
            with open_versioned(self._folder / MESH, "mesh") as file:
                self.regions = list(file)

    def nearest(self, time: float | None) -> int:
        """The number of the frame that is nearest to a time; of the last for None."""
        if not self._steps:
            raise InputError(f"{self._folder.parent} has no fields. Run it with output.fields_every above 0.")
        return len(self._steps) - 1 if time is None else int(np.abs(self.times - time).argmin())

    def mesh(self, region: str, frame: int, deformed: bool = True) -> "pyvista.UnstructuredGrid":
        """A region with one frame's fields as point data."""
        if region not in self.regions:
            raise InputError(
                f"{self._folder.parent} has no region '{region}'. Its regions: {', '.join(self.regions)}."
            )
        with open_versioned(numbered_path(self._folder, self._steps[frame]), "frame") as file:
            fields = {name: values[()] for name, values in file[region].items()}
        path, kind, group = place = mesh_place(
            self._folder.parent, region, self._frames[self._steps[frame]].mesh_step
        )
        if region not in self._grids or self._grids[region][0] != place:
            with open_versioned(path, kind) as file:
                self._grids[region] = place, file[group]["points"][()], file[group]["cells"][()]
        _, points, cells = self._grids[region]
        return pyvista_grid(points + deformed * fields["displacement"], cells, fields)
