"""The cell shapes, in basix's numbering, and numbering of a mesh's edges and facets."""

from functools import cache
from typing import Any

import basix
import numpy as np

_SIZES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}
DIMENSION = {shape: dimension for shape, (dimension, _) in _SIZES.items()}
VERTEX_COUNT = {shape: count for shape, (_, count) in _SIZES.items()}
#: The shape that has a dimension and a number of vertices.
SHAPE = {sizes: shape for shape, sizes in _SIZES.items()}
SIMPLICES = ("triangle", "tetrahedron")
#: The vertices of a flat shape, in the order in which one walks round it.
AROUND = {"interval": [0, 1], "triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}


@cache
def element(shape: str) -> Any:
    """The second-order Lagrange element that maps the reference cell."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], 2, basix.LagrangeVariant.equispaced
    )


@cache
def node_corners(shape: str) -> list[list[int]]:
    """For each second-order node, the vertices of which it is the centre."""
    levels = enumerate(basix.topology(basix.CellType[shape]))
    return [list(entity) for dimension, level in levels for entity in level if len(entity) == 2**dimension]


@cache
def facet_cycles(shape: str) -> list[list[int]]:
    """Each facet's vertices, running anticlockwise as seen from outside the cell."""
    vertices = basix.geometry(basix.CellType[shape])
    cycles = []
    for facet in basix.topology(basix.CellType[shape])[-2]:
        cycle = [facet[i] for i in AROUND[SHAPE[DIMENSION[shape] - 1, len(facet)]]]
        spokes = vertices[cycle[: DIMENSION[shape]]] - vertices.mean(axis=0)
        cycles.append(cycle if np.linalg.det(spokes) > 0 else cycle[::-1])
    return cycles


@cache
def facet_corners(shape: str) -> np.ndarray:
    """The same as an array, for a shape whose facets are all alike."""
    return np.array(facet_cycles(shape))


@cache
def facet_nodes(shape: str) -> np.ndarray:
    """Each facet's second-order nodes."""
    return np.array(element(shape).entity_closure_dofs[DIMENSION[shape] - 1])


def basix_order(shape: str, reference_nodes: np.ndarray) -> np.ndarray:
    """The columns that put nodes with these positions in the unit cell into basix's order."""
    vertices = basix.geometry(basix.CellType[shape])
    wanted = np.array([vertices[corners].mean(axis=0) for corners in node_corners(shape)])
    distances = np.linalg.norm(wanted[: len(reference_nodes), None] - reference_nodes[None], axis=2)
    return np.asarray(distances.argmin(axis=1))


def number_entities(vertices: np.ndarray) -> np.ndarray:
    """Number rows from 0, so that rows with the same vertices in any order share a number."""
    rows = np.sort(vertices, axis=1).astype(np.int64, copy=False)
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0]
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def position(point: np.ndarray) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
