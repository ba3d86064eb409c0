"""Uniform refinement. The small cells fill the curved shape of the large ones, and inherit their tags."""

from dataclasses import replace
from functools import cache
from itertools import permutations, product

import basix
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.cells import second_order
from fsi_opt.mesh.shapes import (
    DIMENSION,
    SHAPE,
    VERTEX_COUNT,
    basix_order,
    element,
    node_corners,
    number_entities,
)
from fsi_opt.mesh.source import SourceMesh

# Guards against a mistyped count, which would exhaust the memory.
_MAX_CELLS = 5_000_000
#: So that round-off does not choose between the equal diagonals of a structured mesh.
_TIE_BREAKER = np.array([[1], [1.01], [1.02]])


def subdivided(source: SourceMesh, parts: int, moved: np.ndarray | None = None) -> SourceMesh:
    """The mesh with every edge cut into `parts`. Groups of points, and of curves in 3D, are dropped.

    `moved` are other positions for the source's points. They do not change the new cells' numbers.
    """
    if parts == 1:
        return source if moved is None else replace(source, points=moved)
    shape, dimension = source.shape, source.dimension
    if len(source.cells) * parts**dimension > _MAX_CELLS:
        raise InputError(
            f"this makes over {_MAX_CELLS:,} cells of {len(source.cells):,}. Choose a lower number."
        )
    points, cells = second_order(shape, source.points, source.cells)
    if shape == "tetrahedron":
        cells = _shortest_diagonals(points, cells)
    if moved is not None:
        points = second_order(shape, moved, source.cells)[0]
    places, children = _pattern(shape, parts)
    positions = (element(shape).tabulate(0, places)[0, :, :, 0] @ points[cells]).reshape(-1, dimension)

    # A node is known by the vertices of which it is a weighted mean, whichever cell or facet it is seen from.
    width, scale = VERTEX_COUNT[shape], (2 * parts) ** dimension
    facet = SHAPE[dimension - 1, len(basix.topology(basix.CellType[shape])[-2][0])]
    facet_places, facet_children = _pattern(facet, parts)
    facet_groups = [
        group
        for group in source.groups
        if group.dimension == dimension - 1 and group.members.shape[1] == VERTEX_COUNT[facet]
    ]
    names = [_names(shape, places, cells[:, :width], scale, width)]
    names += [_names(facet, facet_places, group.members, scale, width) for group in facet_groups]
    numbers = number_entities(np.concatenate(names))
    own, *tagged = np.split(numbers, np.cumsum([len(each) for each in names])[:-1])
    new_points = np.zeros((numbers.max() + 1, dimension))
    new_points[own] = positions

    groups = [
        replace(group, members=(group.members[:, None] * len(children) + np.arange(len(children))).ravel())
        for group in source.groups
        if group.dimension == dimension
    ]
    for group, nodes in zip(facet_groups, tagged, strict=True):
        corners = nodes.reshape(len(group.members), -1)[:, facet_children[:, : VERTEX_COUNT[facet]]]
        groups.append(replace(group, members=corners.reshape(-1, VERTEX_COUNT[facet])))
    new_cells = own.reshape(len(cells), -1)[:, children].reshape(-1, children.shape[1])
    return SourceMesh(shape, new_points, new_cells, groups)


@cache
def _pattern(shape: str, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the small cells in the reference cell, and those cells at second order."""
    dimension = DIMENSION[shape]
    origins = np.array(list(product(range(parts), repeat=dimension)))
    if VERTEX_COUNT[shape] == dimension + 1:
        # Freudenthal's: each path along a cube's edges is a simplex. Those with x ≥ y ≥ z fill a large one.
        steps = np.eye(dimension, dtype=int)
        paths = [np.cumsum([0 * steps[0], *order], axis=0) for order in permutations(steps)]
        corners = np.concatenate([origins[:, None] + path for path in paths])
        corners = -np.diff(corners, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    else:
        corners = origins[:, None] + basix.geometry(basix.CellType[shape])
    nodes = np.stack([corners[:, each].mean(axis=1) for each in node_corners(shape)], axis=1)
    places, cells = np.unique(nodes.reshape(-1, dimension), axis=0, return_inverse=True)
    return places / parts, cells.reshape(nodes.shape[:2])


def _names(shape: str, places: np.ndarray, vertices: np.ndarray, scale: int, width: int) -> np.ndarray:
    """For each cell and place, a row with a number for each vertex and its weight, and otherwise zeros."""
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], 1)
    weights = np.rint(scale * np.asarray(linear.tabulate(0, places))[0, :, :, 0]).astype(np.int64)
    names = np.where(weights > 0, vertices[:, None] * (scale + 1) + weights, 0).reshape(-1, weights.shape[1])
    return np.pad(names, [(0, 0), (0, width - names.shape[1])])


def _shortest_diagonals(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Renumber each tetrahedron so that the pattern's inner edges run along the shortest of three ways."""
    orders = ([0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2])
    lengths = np.linalg.norm([[1, -1, 1, -1] @ points[cells[:, order]] for order in orders], axis=2)
    corners = basix.geometry(basix.CellType.tetrahedron)
    nodes = node_corners("tetrahedron")
    # Where each node lies once the vertices have been taken in that order.
    moved = [np.array([corners[np.argsort(order)][each].mean(axis=0) for each in nodes]) for order in orders]
    columns = np.array([basix_order("tetrahedron", each) for each in moved])
    return np.take_along_axis(cells, columns[np.argmin(lengths * _TIE_BREAKER, axis=0)], axis=1)
