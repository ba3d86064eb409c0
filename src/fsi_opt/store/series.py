"""fluid.xdmf and solid.xdmf: an index of closed HDF5 files, one for the meshes and one a frame.

The index is written here because DOLFINx's own time series puts each field on a grid of its own,
so that a viewer cannot warp by one and colour by another.

After a remeshing, the next frame holds the fluid's new mesh too, and later ones name that frame.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import NamedTuple, Protocol
from xml.sax.saxutils import quoteattr

import numpy as np
from mpi4py import MPI

from fsi_opt.errors import InputError
from fsi_opt.parallel import Distributed, from_root, on_root
from fsi_opt.remeshing.state import REMESHINGS, remeshings_of
from fsi_opt.stepper import Grid
from fsi_opt.store.files import first_bytes, make_folder, numbered_files, numbered_path, replace_text
from fsi_opt.store.hdf5 import REMESHED_VERSION, FileWriter, open_versioned

FIELDS = "fields"
MESH = "mesh.h5"
#: In a frame: the group of a new mesh, and the attribute that gives the step of the frame that has it.
NEW_MESH, _MESH_STEP = "mesh", "mesh_step"
INDEXES = {"fluid": "fluid.xdmf", "solid": "solid.xdmf"}

#: XDMF's name of each second-order cell, and basix's number of each of its nodes.
_CELLS = {
    "interval": ("Edge_3", [0, 1, 2]),
    "triangle": ("Triangle_6", [0, 1, 2, 5, 3, 4]),
    "quadrilateral": ("Quadrilateral_9", [0, 1, 3, 2, 4, 6, 7, 5, 8]),
    "tetrahedron": ("Tetrahedron_10", [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
    "hexahedron": (
        "Hexahedron_27",
        [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14, 22, 23, 21, 24, 20, 25, 26],
    ),
}
#: The index grows with the run. Rewriting it this rarely keeps it to a fixed share of the time.
_INDEX_TIME_SHARE = 0.01


class FieldSource(Protocol):
    """What a series shows. Every Stepper is one."""

    comm: MPI.Comm

    def grids(self) -> Mapping[str, Grid]:
        """The mesh of each region."""

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        """The present fields of each region, at the nodes of its grid."""


class Frame(NamedTuple):
    """What is known of a frame without its fields."""

    time: float
    #: The step of the frame that holds its fluid's mesh; None if MESH does.
    mesh_step: int | None = None
    remeshings: int = 0


class SeriesWriter:
    """The XDMF series of a run's regions. Every method is collective."""

    def __init__(self, folder: Path, title: str, source: FieldSource) -> None:
        self._folder, self._source, self._comm = folder, source, source.comm
        self._title = re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", title)  # XML cannot hold these
        grids = source.grids()
        self._regions = list(grids)
        #: By region and `mesh_step`, the XML of a frame.
        self._elements: dict[tuple[str, int | None], str] = {}
        self._index_due = 0.0
        self._frames = from_root(self._comm, self._existing_frames)
        earlier = from_root(self._comm, self._fields_of_both_ends)
        #: The index names the fields that all frames have, also those from before resuming.
        self._shapes = {
            region: {
                name: in_space(field.values).shape[1:]
                for name, field in fields.items()
                if all(name in frame.get(region, ()) for frame in earlier)
            }
            for region, fields in source.output_fields().items()
        }
        #: The last frame, as far as the next may share its mesh.
        self._last = Frame(0.0, None, remeshings_of(source))
        if self._frames and self._last.remeshings:
            self._last = self._frames[max(self._frames)]
        else:
            with FileWriter(self._comm, folder / FIELDS / MESH, "mesh") as file:
                for region, grid in grids.items():
                    _write_grid(file, region, grid)
        self.write_index()

    def write_frame(self, step: int, time: float) -> None:
        """Add the source's present fields, unless the series has that step. The index may lag behind."""
        if step in self._frames:
            return
        path, remeshings = numbered_path(self._folder / FIELDS, step), remeshings_of(self._source)
        frame = Frame(
            float(time), self._last.mesh_step if remeshings == self._last.remeshings else step, remeshings
        )
        with FileWriter(self._comm, path, "frame", durable=False) as file:
            file.set_attributes("/", {"time": time} | ({REMESHINGS: remeshings} if remeshings else {}))
            if frame.mesh_step is not None:
                file.set_attributes("/", {"format_version": REMESHED_VERSION, _MESH_STEP: frame.mesh_step})
            if frame.mesh_step == step:
                _write_grid(file, f"{NEW_MESH}/fluid", self._source.grids()["fluid"])
            for region, fields in self._source.output_fields().items():
                for name, field in fields.items():
                    file.write(f"{region}/{name}", _viewable(field))
        self._frames[step] = self._last = frame
        on_root(self._comm, lambda: self._replace_index() if perf_counter() >= self._index_due else None)

    def write_index(self) -> None:
        """Bring the index up to date."""
        on_root(self._comm, self._replace_index)

    def _existing_frames(self) -> dict[int, Frame]:
        make_folder(self._folder / FIELDS)
        return stored_frames(self._folder)

    def _fields_of_both_ends(self) -> list[dict[str, list[str]]]:
        """The names in the first and the last of the existing frames, by region."""
        steps, found = list(self._frames), []
        for step in steps[:1] + steps[-1:]:
            with open_versioned(numbered_path(self._folder / FIELDS, step), "frame") as file:
                found.append({region: list(group) for region, group in file.items()})
        return found

    def _replace_index(self) -> None:
        if self._frames:
            began = perf_counter()
            for region in self._regions:
                replace_text(self._folder / INDEXES[region], self._index(region))
            self._index_due = began + (perf_counter() - began) / _INDEX_TIME_SHARE

    def _index(self, region: str) -> Iterator[str]:
        frames = (
            (frame.time, self._grid(region, frame).replace("FRAME", numbered_path(Path(), step).name))
            for step, frame in self._frames.items()
        )
        return series_index(self._title, region, frames)

    def _grid(self, region: str, frame: Frame) -> str:
        key = region, frame.mesh_step if region == "fluid" else None
        if key not in self._elements:
            path, kind, group = mesh_place(self._folder, *key)
            with open_versioned(path, kind) as file:
                (cells, width), nodes = file[group]["cells"].shape, len(file[group]["points"])
            cell_type = next(name for name, (_, order) in _CELLS.items() if len(order) == width)
            self._elements[key] = grid_elements(
                cell_type, cells, nodes, f"{path.name}:/{group}", self._shapes[region], f"FRAME:/{region}"
            )
        return self._elements[key]


def _write_grid(file: FileWriter, group: str, grid: Grid) -> None:
    file.write(f"{group}/points", _viewable(grid.points))
    file.write(
        f"{group}/cells", Distributed(in_vtk_order(grid.cell_type, grid.cells.values), grid.cells.layout)
    )


def mesh_place(folder: Path, region: str, mesh_step: int | None) -> tuple[Path, str, str]:
    """The file of a run that holds a region's mesh for a frame, its kind, and the group."""
    if region == "fluid" and mesh_step is not None:
        return numbered_path(folder / FIELDS, mesh_step), "frame", f"{NEW_MESH}/{region}"
    return folder / FIELDS / MESH, "mesh", region


def series_index(title: str, region: str, frames: Iterable[tuple[float, str]]) -> Iterator[str]:
    """The text of an XDMF file, from each frame's time and `grid_elements`."""
    yield '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
    yield f'<Grid Name={quoteattr(title)} GridType="Collection" CollectionType="Temporal">\n'
    for time, elements in frames:
        yield f'<Grid Name="{region}" GridType="Uniform">\n<Time Value="{time!r}"/>\n{elements}</Grid>\n'
    yield "</Grid>\n</Domain>\n</Xdmf>\n"


def is_index(path: Path) -> bool:
    """Whether we wrote an XDMF file: it takes its mesh from our series."""
    source = rf">{FIELDS}/({MESH}:|step-\d+\.h5:/{NEW_MESH})/{re.escape(path.stem)}/cells<"
    return re.search(source.encode(), first_bytes(path)) is not None


def stored_frames(folder: Path) -> dict[int, Frame]:
    """A run's frames, by step. One that a power cut has spoilt is left out, with those that need its mesh."""
    frames: dict[int, Frame] = {}
    for step, path in numbered_files(folder / FIELDS).items():
        with suppress(InputError), open_versioned(path, "frame") as file:
            mesh_step = int(file.attrs[_MESH_STEP]) if _MESH_STEP in file.attrs else None
            if mesh_step in (None, step) or mesh_step in frames:
                frames[step] = Frame(float(file.attrs["time"]), mesh_step, int(file.attrs.get(REMESHINGS, 0)))
    return frames


def drop_frames(folder: Path, first_step: int) -> None:
    """Remove the frames from a step on. The index goes first, so that it never names a missing file."""
    dropped = [path for step, path in numbered_files(folder / FIELDS).items() if step >= first_step]
    if dropped:
        for path in [folder / name for name in INDEXES.values()] + dropped:
            path.unlink(missing_ok=True)


def grid_elements(
    cell_type: str, cells: int, nodes: int, mesh: str, shapes: Mapping[str, tuple[int, ...]], fields: str
) -> str:
    """The XML of a grid. `mesh` and `fields` name HDF5 groups, and `shapes` are those of a node's values."""
    topology, order = _CELLS[cell_type]
    connectivity = _data_item((cells, len(order)), "Int", f"{mesh}/cells")
    text = f'<Topology TopologyType="{topology}" NumberOfElements="{cells}">{connectivity}</Topology>\n'
    text += f'<Geometry GeometryType="XYZ">{_data_item((nodes, 3), "Float", f"{mesh}/points")}</Geometry>\n'
    for name, shape in shapes.items():
        item = _data_item((nodes, *shape), "Float", f"{fields}/{name}")
        kind = "Vector" if shape == (3,) else "Scalar"
        text += f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">{item}</Attribute>\n'
    return text


def in_vtk_order(cell_type: str, cells: np.ndarray) -> np.ndarray:
    """Cells whose nodes are in basix's order, as XDMF and VTK take them."""
    return cells[:, _CELLS[cell_type][1]].astype(np.int64)


def _data_item(shape: tuple[int, ...], number_type: str, source: str) -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{number_type}" Precision="8" '
        f'Format="HDF">{FIELDS}/{source}</DataItem>'
    )


def in_space(values: np.ndarray) -> np.ndarray:
    """Give a plane vector a zero third component, without which viewers cannot warp by it."""
    values = np.asarray(values, dtype=float)
    return np.column_stack([values, np.zeros(len(values))]) if values.shape[1:] == (2,) else values


def _viewable(field: Distributed) -> Distributed:
    return Distributed(in_space(field.values), field.layout)
