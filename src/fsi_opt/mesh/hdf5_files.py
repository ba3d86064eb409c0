"""Meshes in HDF5: those of legacy FEniCS, and Salome's MED files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block, Contents, from_vtk_order, require_supported, split_by_tag
from fsi_opt.mesh.grids import Grid, could_be_tags

#: By the name of a MED type, without its count of nodes.
_MED_SHAPES = {
    "PO": "point",
    "SE": "interval",
    "TR": "triangle",
    "QU": "quadrilateral",
    "TE": "tetrahedron",
    "T": "tetrahedron",
    "PY": "pyramid",
    "P13": "pyramid",
    "PE": "prism",
    "P": "prism",
    "HE": "hexahedron",
    "H": "hexahedron",
    "POG": "polygon",
    "POE": "polyhedron",
}
#: Only in this type does MED's order of nodes differ from VTK's by more than a reflection.
_H27_AS_IN_VTK = [*range(20), 24, 22, 21, 23, 20, 25, 26]


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    # Given a stream, HDF5 takes no lock, which would clash with that of anyone who has the file open.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path.name} is not {kind}, or is damaged ({error}). Export it again.") from error


def read_fenics(path: Path) -> list[Grid]:
    """The Mesh and the MeshFunctions that dolfin's HDF5File has written. Each function is an attribute."""
    grids = []
    with _reading(path, "a mesh of legacy FEniCS") as file:
        names: list[str] = []
        file.visit(names.append)
        for topology in (file[name] for name in names if name.rpartition("/")[2] == "topology"):
            if "celltype" not in topology.attrs:
                continue
            group, nodes = topology.parent, topology[()].astype(np.int64)
            shape = np.bytes_(topology.attrs["celltype"]).decode()
            nodes = nodes.reshape(len(nodes), -1)  # dolfin's order of vertices is basix's
            require_supported(shape, nodes.shape[1])
            attributes = {}
            if "values" in group and could_be_tags(values := group["values"][()].ravel(), len(nodes)):
                attributes[group.name.removeprefix("/")] = values
            points = group["coordinates"][()].astype(float) if "coordinates" in group else None
            grids.append(Grid(path.name, points, shape, nodes, attributes))
    if not any(grid.points is not None for grid in grids):
        raise InputError(
            f"{path.name} has no group with `topology` and `coordinates`, as legacy FEniCS writes a mesh. "
            "If it holds the data of an .xdmf file, name that."
        )
    return grids


def read_med(path: Path, wanted: str | None) -> Contents:
    """Each element and each node has a family, which is a set of named groups.

    `wanted` names the mesh, if the file has several.
    gmsh drops the groups of nodes, and meshio fails on several kinds of second-order cell.
    """
    with _reading(path, "a MED file") as file:
        names = list(file["ENS_MAA"])
        if len(names) > 1 and wanted not in names:
            raise InputError(
                f"{path.name} holds several meshes: {', '.join(names)}. Name one with mesh.attribute."
            )
        name = wanted if wanted in names else names[0]
        mesh = file["ENS_MAA"][name]
        groups = _med_groups(mesh["FAS"] if "FAS" in mesh else file["FAS"][name])
        step = mesh if "NOE" in mesh else mesh[min(mesh)]  # Since MED 3, a mesh may change in time.
        points = _med_rows(step["NOE/COO"]).astype(float)
        blocks = []
        for kind, elements in step["MAI"].items():
            shape = _MED_SHAPES.get(kind) or _MED_SHAPES.get(kind.rstrip("0123456789"), kind)
            nodes = _med_rows(elements["NOD"]) - 1 if shape[:4] != "poly" else np.zeros((0, 0))
            nodes = from_vtk_order(shape, nodes[:, _H27_AS_IN_VTK] if kind == "H27" else nodes)
            families = elements["FAM"][()] if "FAM" in elements else np.zeros(len(nodes), dtype=int)
            for family in split_by_tag(shape, nodes, families):
                blocks += [
                    Block(shape, family.nodes, name=each) for each in groups.get(family.number) or [""]
                ]
        node_sets: dict[str, np.ndarray] = {}
        families = step["NOE/FAM"][()] if "FAM" in step["NOE"] else np.zeros(0, dtype=int)
        for number in np.unique(families).tolist():
            for each in groups.get(number, ()):
                node_sets[each] = np.append(
                    np.flatnonzero(families == number), node_sets.get(each, families[:0])
                )
    return Contents(path.name, points, blocks, node_sets)


def _med_rows(dataset: h5py.Dataset) -> np.ndarray:
    return np.asarray(dataset[()].reshape(-1, dataset.attrs["NBR"]).T)


def _med_groups(families: h5py.Group) -> dict[int | None, list[str]]:
    """The names of each family's groups, by its number."""
    groups: dict[int | None, list[str]] = {}
    for family in (each for kind in ("ELEME", "NOEUD") for each in families.get(kind, {}).values()):
        if "GRO" in family:
            text, count = family["GRO/NOM"][()].tobytes(), int(family["GRO"].attrs["NBR"])
            names = [text[80 * index :][:80].partition(b"\0")[0] for index in range(count)]
            groups[int(family.attrs["NUM"])] = [name.decode(errors="replace").strip() for name in names]
    return groups
