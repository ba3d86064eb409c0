"""VTK's files, and the folders of them that SimVascular exports."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyvista
from pyvista import CellType

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block, Contents, MissingFile, from_vtk_order, join
from fsi_opt.mesh.grids import Grid, could_be_tags
from fsi_opt.mesh.shapes import AROUND, SHAPE, VERTEX_COUNT

#: By the last word of the name of a cell type, such as QUADRATIC_TETRA or LAGRANGE_TETRAHEDRON.
_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "edge": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
#: These number the elements, or say how they were stored.
_NOT_TAGS = ("GlobalElementID", "GlobalElementID2", "vtkOriginalCellIds", "vtkGhostType")
_VOLUME = "*.mesh.vtu"


def read_vtk(path: Path) -> list[Grid]:
    """A grid for each kind of cell in the file."""
    data = _read(path)
    points, grids = np.array(data.points, dtype=float), []
    attributes = {
        name: np.asarray(values).ravel()
        for name, values in data.cell_data.items()
        if name not in _NOT_TAGS and could_be_tags(np.asarray(values), data.n_cells)
    }
    for kind, which, nodes in _kinds(data):
        word = kind.name.rpartition("_")[2].lower()
        shape = _SHAPES.get(word, word)
        own = {name: values[which] for name, values in attributes.items()}
        grids.append(Grid(path.name, points, shape, from_vtk_order(shape, nodes), own))
    return grids


def volume_file(folder: Path) -> Path:
    """The cells of a SimVascular mesh."""
    found = _listed(folder, _VOLUME) or _listed(folder, f"mesh-complete/{_VOLUME}")
    if len(found) != 1:
        raise (InputError if found else MissingFile)(
            f"a folder is read as SimVascular exports it, with one mesh-complete.mesh.vtu and its "
            f"mesh-surfaces/, but {folder} has {len(found) or 'no'} such files. Name the mesh's own file."
        )
    return found[0]


def surface_files(volume: Path) -> list[Path]:
    """The boundaries that SimVascular has exported beside a file of cells; none beside any other file."""
    patterns = ("mesh-surfaces/*.vt[pu]", "walls_combined*.vtp") if volume.match(_VOLUME) else ()
    return [path for pattern in patterns for path in _listed(volume.parent, pattern)]


def read_surface(path: Path, volume: Contents) -> Contents:
    """The facets of `volume` in a file, as a tag with the file's name.

    svFSI stores edges and second-order faces as polygons, so only their nodes tell what they are.
    """
    data = _read(path)
    # Taken for points, they join the volume's nodes whatever they are.
    rows = [Block("point", nodes) for _, _, nodes in _kinds(data)]
    joined = join([volume, Contents(path.name, np.array(data.points, dtype=float), rows)])
    vertices = np.concatenate(
        [block.nodes[:, : VERTEX_COUNT[block.shape]].ravel() for block in volume.blocks]
    )
    blocks = []
    for row in joined.blocks[len(volume.blocks) :]:
        is_vertex = np.isin(row.nodes, vertices)
        for count in np.unique(counts := is_vertex.sum(axis=1)).tolist():
            if (shape := SHAPE.get((volume.dimension - 1, count))) is None:
                raise InputError(f"{path.name} holds other things than facets of {volume.file}. Remove it.")
            corners = row.nodes[is_vertex & (counts == count)[:, None]].reshape(-1, count)
            blocks.append(Block(shape, corners[:, AROUND[shape]], name=path.stem))
    return replace(volume, file=path.name, blocks=blocks, node_sets={})


def _listed(folder: Path, pattern: str) -> list[Path]:
    """Without the hidden twins that macOS adds to an archive."""
    return sorted(path for path in folder.glob(pattern, case_sensitive=False) if path.name[0] != ".")


def _read(path: Path) -> pyvista.UnstructuredGrid:
    try:
        with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as caught:
            data = pyvista.get_reader(path, force_ext=path.suffix.lower()).read().cast_to_unstructured_grid()
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            f"{path.name} is not a VTK mesh, or is damaged ({error}). Export it again."
        ) from error
    if caught.error_events or not data.n_cells:
        raise InputError(f"{path.name} is not a VTK mesh, or is damaged or empty. Export it again.")
    return data


def _kinds(data: pyvista.UnstructuredGrid) -> list[tuple[CellType, np.ndarray, np.ndarray]]:
    """For each type and size of cell: the type, which cells have it, and their nodes."""
    offsets = pyvista.convert_array(data.GetCells().GetOffsetsArray())
    starts, sizes = offsets[:-1], np.diff(offsets)
    keys, connectivity, found = 256 * sizes + data.celltypes, data.cell_connectivity, []
    for key in np.unique(keys).tolist():
        which = np.flatnonzero(keys == key)
        found.append((CellType(key % 256), which, connectivity[starts[which, None] + np.arange(key // 256)]))
    return found
