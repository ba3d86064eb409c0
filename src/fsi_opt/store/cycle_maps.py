"""cycle.xdmf: the maps of a run's last cycle, with their data in one HDF5 file."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt.store.files import first_bytes, make_folder, replace_text
from fsi_opt.store.frames import pyvista_grid
from fsi_opt.store.hdf5 import FileWriter, open_versioned, read_array
from fsi_opt.store.series import FIELDS, grid_elements, in_space, in_vtk_order, series_index

if TYPE_CHECKING:
    import pyvista

MAPS = "cycle.h5"
#: The first shows the wall or, if there is none, the solid. The second shows the solid if there are both.
MAP_INDEXES = ("cycle.xdmf", "cycle_solid.xdmf")
_KIND = "cycle maps"


class MapGrid(NamedTuple):
    """A whole undeformed mesh of second order, with values at its nodes."""

    cell_type: str
    points: np.ndarray
    cells: np.ndarray  #: in basix's order
    fields: Mapping[str, np.ndarray]


def write_maps(folder: Path, start: float, end: float, grids: Mapping[str, MapGrid]) -> None:
    """Replace the maps with those of the cycle from `start` to `end`. For one rank only."""
    make_folder(folder / FIELDS)
    with FileWriter(MPI.COMM_SELF, folder / FIELDS / MAPS, _KIND) as file:
        file.set_attributes("/", {"start": start, "end": end})
        for part, grid in grids.items():
            file.write(f"{part}/cells", in_vtk_order(grid.cell_type, grid.cells))
            for name, values in {"points": grid.points, **grid.fields}.items():
                file.write(f"{part}/{name}", in_space(values))
    for index, (part, grid) in zip(MAP_INDEXES, grids.items(), strict=False):
        shapes = {name: in_space(values).shape[1:] for name, values in grid.fields.items()}
        source = f"{MAPS}:/{part}"
        elements = grid_elements(grid.cell_type, len(grid.cells), len(grid.points), source, shapes, source)
        # A series of one frame, since pyvista opens no file without a time.
        replace_text(folder / index, series_index("last cycle", part, [(end, elements)]))


def is_map_index(path: Path) -> bool:
    """Whether we wrote an XDMF file: it takes its data from our maps."""
    return f">{FIELDS}/{MAPS}:/".encode() in first_bytes(path)


def read_maps(folder: Path) -> tuple[float, float, dict[str, "pyvista.UnstructuredGrid"]]:
    """The cycle's start and end, and the `wall` and the `solid`, as far as the run has them."""
    with open_versioned(folder / FIELDS / MAPS, _KIND) as file:
        grids = {}
        for part, group in file.items():
            arrays = {name: read_array(dataset) for name, dataset in group.items()}
            grids[part] = pyvista_grid(arrays.pop("points"), arrays.pop("cells"), arrays)
        return float(file.attrs["start"]), float(file.attrs["end"]), grids
