"""The grids of an XDMF file, as meshio, dolfinx and legacy FEniCS write them.

meshio's own reader takes only files with one grid, and dolfinx writes one for each set of tags.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import MissingFile, from_vtk_order, require_supported
from fsi_opt.mesh.grids import Grid, could_be_tags
from fsi_opt.mesh.shapes import VERTEX_COUNT

_SHAPES = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "wedge": "prism",
    "hex": "hexahedron",
}
# The codes in a Mixed topology.
_MIXED = {
    1: "polyvertex",
    2: "polyline",
    3: "polygon",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hexahedron_20",
    50: "hexahedron_27",
}
_LOOKAHEAD = 4096


def read_xdmf(path: Path) -> list[Grid]:
    try:
        root = ElementTree.parse(path).getroot()
        grids = [grid for element in root.iter("Grid") for grid in _grids(path, root, element)]
    except (ElementTree.ParseError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path.name} is not XDMF, or is damaged ({error}). Export it again.") from error
    if not grids:
        raise InputError(f"{path.name} holds no XDMF grid with cells. Export it again.")
    return grids


def _grids(path: Path, root: Element, grid: Element) -> list[Grid]:
    topology, geometry = _part(root, grid, "Topology"), _part(root, grid, "Geometry")
    if topology is None:
        return []
    points = None
    if geometry is not None:
        columns = [_array(path, item) for item in geometry.findall("DataItem")]
        width = 2 if geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper() == "XY" else 3
        if len(columns) > 1:
            points = np.column_stack(columns).astype(float)
        else:
            points = (columns[0] if columns[0].ndim == 2 else columns[0].reshape(-1, width)).astype(float)
    for attribute_name in ("Order", "Offset"):
        if topology.get(attribute_name, "0") != "0":
            raise InputError(
                f"{path.name} renumbers its cells' nodes with {attribute_name}, which is not read. "
                "Export it again without, as meshio and dolfinx do."
            )
    runs = _runs(topology, _array(path, topology.findall("DataItem")[0]).astype(np.int64))
    first_node = int(topology.get("BaseOffset", 0))  # 1 from programs that count as Fortran does
    runs = [(shape, nodes - first_node) for shape, nodes in runs]
    counts = [len(nodes) for _, nodes in runs]
    attributes = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center", "Node").lower() == "cell":
            values = _array(path, attribute.findall("DataItem")[0]).ravel()
            if could_be_tags(values, sum(counts)):
                attributes[attribute.get("Name", "")] = np.split(values, np.cumsum(counts)[:-1])
    return [
        Grid(path.name, points, shape, from_vtk_order(shape, nodes), {k: v[i] for k, v in attributes.items()})
        for i, (shape, nodes) in enumerate(runs)
    ]


def _part(root: Element, grid: Element, tag: str) -> Element | None:
    """A grid's own topology or geometry, or the one that it refers to."""
    own = grid.find(f"{tag}[DataItem]")
    if own is not None:
        return own
    pointers = [child.get("xpointer", "") for child in grid if child.tag.endswith("include")]
    pointers += [f"{child.text} {child.get('Reference')}" for child in grid.findall(tag)]
    for pointer in pointers:
        if tag in pointer:
            named = re.search(r"""@Name=["'](.*?)["']""", pointer)
            owners = [other for other in root.iter("Grid") if other.find(f"{tag}[DataItem]") is not None]
            owners.sort(key=lambda other: named is None or other.get("Name") != named[1])
            return owners[0].find(tag) if owners else None
    return None


def _array(path: Path, item: Element) -> np.ndarray:
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    dimensions = [int(size) for size in item.get("Dimensions", "-1").split()]
    if storage == "HDF":
        from fsi_opt.mesh.hdf5_files import open_hdf5

        name, _, dataset = text.rpartition(":")
        with open_hdf5(_data_file(path, name)) as file:
            values = np.asarray(file[dataset])
        if dimensions != [-1] and values.size != np.prod(dimensions):
            raise InputError(
                f"{path.name} does not match its data in {text}. Write both files again. In dolfinx, give "
                "each set of tags a name of its own, or one overwrites the other."
            )
        return values
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(dimensions)
    kind = {"int": "i", "uint": "u", "float": "f"}[
        item.get("DataType", item.get("NumberType", "Float")).lower()
    ]
    order = ">" if item.get("Endian") == "Big" else "<"
    dtype = f"{order}{kind}{item.get('Precision', '4')}"
    count = int(np.prod(dimensions)) if "Seek" in item.attrib else -1  # with Seek, arrays share a file
    values = np.fromfile(_data_file(path, text), dtype, count, offset=int(item.get("Seek", 0)))
    return values.reshape(dimensions)


def _data_file(path: Path, name: str) -> Path:
    """Some writers record the folder that they wrote to, which a copy has left behind."""
    for candidate in (path.parent / name, path.parent / Path(name.replace("\\", "/")).name):
        if candidate.is_file():
            return candidate
    raise MissingFile(f"{path.name} keeps its data in '{name}', which is missing. Copy it to {path.parent}.")


def _shape(kind: str) -> tuple[str, int]:
    """The shape and the node count of an XDMF topology type."""
    word, _, count = kind.lower().partition("_")
    shape = _SHAPES.get(word, word)
    node_count = int(count) if count else VERTEX_COUNT.get(shape, 0)
    require_supported(shape, node_count)
    return shape, node_count


def _runs(topology: Element, data: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Consecutive elements of one type, in the file's order."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() != "mixed":
        shape, node_count = _shape(kind)
        return [(shape, data if data.ndim == 2 else data.reshape(-1, node_count))]
    runs, rest = [], data.ravel()
    while len(rest):
        code = int(rest[0])
        shape, node_count = _shape(_MIXED.get(code, f"type {code}"))
        prefix = 2 if code <= 2 else 1  # these two also state their node count
        width = prefix + node_count
        others = np.flatnonzero(rest[: _LOOKAHEAD * width : width] != code)
        end = width * (int(others[0]) if len(others) else _LOOKAHEAD)
        runs.append((shape, rest[:end].reshape(-1, width)[:, prefix:]))
        rest = rest[end:]
    return runs
