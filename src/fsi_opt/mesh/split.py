"""Cutting prisms, pyramids and cells of mixed shapes into triangles or tetrahedra, conformingly.

The vertices are ranked. A cell is cut into cones from its first vertex over the facets that lack it, and a
quadrilateral face by the diagonal through its own first vertex. So neighbours cut their common face alike,
and no vertex is added.
"""

import numpy as np

from fsi_opt.mesh.cells import second_order
from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.shapes import (
    AROUND,
    DIMENSION,
    SHAPE,
    VERTEX_COUNT,
    facet_cycles,
    node_corners,
    number_entities,
)

#: Vertices rank by their height along this direction, to which no edge is likely to be normal. Unlike a
#: file's numbers, it cuts the two sides of a thin cell alike, and the same face in two files.
_DIRECTION = np.array([1, np.sqrt(2) / 2, np.pi / 7])


def simplex(dimension: int) -> str:
    return SHAPE[dimension, dimension + 1]


def is_collapsed(vertices: np.ndarray) -> np.ndarray:
    """Which rows repeat a vertex. Some meshers store a prism as a hexahedron with collapsed edges."""
    return np.asarray((np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1))


def split_facets(points: np.ndarray, block: Block) -> np.ndarray:
    """The vertices of the triangles that the faces of split cells become."""
    parents, corners = _cones(block.shape, _heights(points, block))
    triangles = block.nodes[parents[:, None], corners]
    return np.asarray(triangles[~is_collapsed(triangles)])


def split_cells(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and cells of a mesh of simplices, and each cell's parent, counted through all blocks.

    If any block is of second order, so is the result. Its new nodes lie where the parents' maps put them.
    """
    dimension = DIMENSION[blocks[0].shape]
    edges = np.array(node_corners(simplex(dimension))[dimension + 1 :])
    is_curved = [block.nodes.shape[1] > VERTEX_COUNT[block.shape] for block in blocks]
    all_cells, all_parents, middles, start = [], [], [], 0
    for block in blocks:
        # In the plane the choice is free, and the widest corner is the best one to cut.
        ranks = _heights(points, block) if dimension == 3 else -_angles(points, block)
        parents, corners = _cones(block.shape, ranks)
        order = np.argsort(parents, kind="stable")
        order = order[~is_collapsed(block.nodes[parents[:, None], corners])[order]]
        parents, corners = parents[order], corners[order]
        all_cells.append(block.nodes[parents[:, None], corners])
        all_parents.append(start + parents)
        start += len(block.nodes)
        if any(is_curved):
            raised_points, raised = second_order(block.shape, points, block.nodes)
            halfway = _halfway(block.shape)[corners[:, edges[:, 0]], corners[:, edges[:, 1]]]
            middles.append(raised_points[raised[parents[:, None], halfway]])
    cells = np.concatenate(all_cells)
    if middles:
        numbers = number_entities(cells[:, edges].reshape(-1, 2)).reshape(len(cells), -1)
        by_block = np.split(numbers, np.cumsum([len(each) for each in all_cells])[:-1])
        added = np.empty((numbers.max() + 1, points.shape[1]))
        for index in np.argsort(is_curved):  # Where a straight cell meets a curved one, it bends.
            added[by_block[index]] = middles[index]
        points, cells = np.vstack([points, added]), np.hstack([cells, len(points) + numbers])
    return points, cells, np.concatenate(all_parents)


def _heights(points: np.ndarray, block: Block) -> np.ndarray:
    # Not a matrix product, whose round-off may differ from row to row.
    return np.asarray((points * _DIRECTION).sum(axis=1)[block.nodes[:, : VERTEX_COUNT[block.shape]]])


def _angles(points: np.ndarray, block: Block) -> np.ndarray:
    """The inner angle at each vertex of plane cells."""
    around = AROUND[block.shape]
    corners = (points @ [1, 1j])[block.nodes[:, around]]
    ahead, behind = (np.roll(corners, step, axis=1) - corners for step in (-1, 1))
    turns = behind * ahead.conj()
    sense = np.sign(turns.imag.sum(axis=1, keepdims=True))
    return np.asarray((sense * np.angle(turns) % (2 * np.pi))[:, around])


def _cones(shape: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each simplex, the row of `ranks` that it comes from and which of that cell's vertices it has."""
    dimension, cells = DIMENSION[shape], np.arange(len(ranks))
    if shape == simplex(dimension):
        return cells, np.tile(np.arange(dimension + 1), (len(ranks), 1))
    apex, parents, corners = ranks.argmin(axis=1), [], []
    for cycle in facet_cycles(shape):
        facet_shape = SHAPE[dimension - 1, len(cycle)]
        facet, facing = np.array(cycle)[AROUND[facet_shape]], cells[~np.isin(apex, cycle)]
        which, bases = _cones(facet_shape, ranks[facing[:, None], facet])
        parents.append(facing[which])
        corners.append(np.column_stack([apex[facing[which]], facet[bases]]))
    return np.concatenate(parents), np.concatenate(corners)


def _halfway(shape: str) -> np.ndarray:
    """(vertices, vertices): the second-order node halfway between two."""
    table = np.zeros((VERTEX_COUNT[shape],) * 2, dtype=np.int64)
    for node, corners in reversed(list(enumerate(node_corners(shape)))):
        table[np.ix_(corners, corners)] = node
    return table
