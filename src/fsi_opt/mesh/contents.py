"""What a reader finds in a file, and the joining of several files' contents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.shapes import DIMENSION, basix_order

# The nodes of VTK's cells, as digits that count half edges along each axis. XDMF, meshio, Abaqus and MED
# share this order, or its mirror image.
_VTK_NODES = {
    "triangle": "00 20 02 10 11 01",
    "quadrilateral": "00 20 22 02 10 21 12 01 11",
    "tetrahedron": "000 200 020 002 100 110 010 001 101 011",
    "pyramid": "000 200 220 020 002 100 210 120 010 001 101 111 011 110",
    "prism": "000 200 020 002 202 022 100 110 010 102 112 012 001 201 021 101 111 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111",
}
#: At first order, and at second order without and with nodes on the quadrilaterals.
NODE_COUNTS = {
    "triangle": (3, 6),
    "quadrilateral": (4, 8, 9),
    "tetrahedron": (4, 10),
    "pyramid": (5, 13, 14),
    "prism": (6, 15, 18),
    "hexahedron": (8, 20, 27),
}
#: Nodes of two files are the same if they are this close, relative to the largest coordinate.
_SAME_NODE = 1e-6


class MissingFile(InputError):
    """A mesh's file, or one that it refers to, is not there."""


@dataclass(frozen=True)
class Block:
    """Elements of one shape, in basix's node order, and the number or name of their group, if any."""

    shape: str
    nodes: np.ndarray
    number: int | None = None
    name: str = ""

    @property
    def is_tagged(self) -> bool:
        return self.number is not None or bool(self.name)


@dataclass(frozen=True)
class Contents:
    """Elements of any shapes and dimensions. One that is in several groups is listed once for each."""

    file: str
    points: np.ndarray | None  #: None where the file leaves them to another
    blocks: list[Block]
    #: Named sets of nodes. Each stands for the facets that lie wholly in it.
    node_sets: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((DIMENSION[block.shape] for block in self.blocks if len(block.nodes)), default=0)


def require_supported(shape: str, node_count: int) -> None:
    """Refuse polygons, polyhedra and cells above second order."""
    if shape not in DIMENSION:
        raise InputError(f"the mesh has {shape} cells. Mesh it with these shapes: {', '.join(NODE_COUNTS)}.")
    if DIMENSION[shape] > 1 and node_count not in NODE_COUNTS[shape]:
        raise InputError(
            f"the mesh has {shape} cells of {node_count} nodes. Save it at first or second order "
            "(in gmsh, Mesh.ElementOrder = 2)."
        )


def from_vtk_order(shape: str, nodes: np.ndarray) -> np.ndarray:
    """Reorder the nodes of elements numbered as in VTK."""
    require_supported(shape, nodes.shape[1])
    if DIMENSION[shape] < 2:
        return nodes
    halves = [[int(digit) for digit in node] for node in _VTK_NODES[shape].split()]
    return nodes[:, basix_order(shape, np.array(halves[: nodes.shape[1]]) / 2)]


def split_by_tag(shape: str, nodes: np.ndarray, tags: np.ndarray) -> list[Block]:
    """One block for each value of a tag that is given element by element."""
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    pieces = np.split(nodes[order], starts[1:])
    return [Block(shape, piece, int(number)) for number, piece in zip(numbers, pieces, strict=False)]


def join(parts: Sequence[Contents]) -> Contents:
    """One mesh, in which the files' nodes are fused where they coincide. Only cells may bring new nodes."""
    parts = sorted(parts, key=lambda part: -part.dimension)
    first = points = next((part.points for part in parts if part.points is not None), None)
    if first is None or points is None:
        raise InputError(
            f"{parts[0].file} has no nodes. List the cells' file too: [cells.xdmf, facets.xdmf]."
        )
    blocks: list[Block] = []
    node_sets: dict[str, np.ndarray] = {}
    for part in parts:
        own = first if part.points is None else part.points
        if any(b.nodes.size and not 0 <= b.nodes.min() <= b.nodes.max() < len(own) for b in part.blocks):
            raise InputError(
                f"the cells of {part.file} refer to nodes that it does not have. Export it again."
            )
        numbers = np.arange(len(own))
        if own is not first and not np.array_equal(own, first):
            used = np.unique(np.concatenate([numbers[:0], *(block.nodes.ravel() for block in part.blocks)]))
            known = len(points)
            points, numbers[used] = _fused(points, own[used])
            if len(points) > known and part.dimension < parts[0].dimension:
                raise InputError(
                    f"the nodes of {part.file} are not nodes of the mesh's cells. Export cells and facets "
                    "from the same mesh."
                )
        blocks += [replace(block, nodes=numbers[block.nodes]) for block in part.blocks]
        for name, nodes in part.node_sets.items():
            node_sets[name] = np.union1d(node_sets.get(name, numbers[:0]), numbers[nodes])
    return Contents(parts[0].file, points, blocks, node_sets)


def _fused(points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`points`, followed by those of `others` that are new; and the place of each of `others`."""
    from scipy.spatial import KDTree

    # A plane mesh may come with or without a z.
    width = min(points.shape[1], others.shape[1])
    known, wanted = np.nan_to_num(points[:, :width], posinf=0, neginf=0), np.nan_to_num(others[:, :width])
    reach = _SAME_NODE * np.abs(known).max(initial=0)
    distances, numbers = KDTree(known).query(wanted, distance_upper_bound=reach)
    new = np.isinf(distances)
    numbers[new] = len(points) + np.arange(np.count_nonzero(new))
    return np.vstack([points[:, :width], others[new, :width]]) if new.any() else points, numbers
