"""Raising cells to full second order, orienting them, and finding the tangled ones."""

import basix
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.shapes import (
    DIMENSION,
    SIMPLICES,
    VERTEX_COUNT,
    basix_order,
    element,
    facet_corners,
    node_corners,
    number_entities,
    position,
)

_CHUNK = 4096
# Transfinite interpolation: the weights of a face's or a cell's vertices, edges and faces at its centre.
_CENTRE_WEIGHTS = {4: {1: -1 / 4, 2: 1 / 2}, 8: {1: 1 / 8, 2: -1 / 4, 4: 1 / 2}}


def second_order(shape: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells with a node on every edge, quadrilateral face and hexahedron.

    Nodes are numbered afresh, vertices first, so that the result does not depend on how a file
    numbers the others. The file's own vertex numbers are kept.
    """
    corners = node_corners(shape)
    raised = np.empty((len(cells), len(corners)), dtype=np.int64)
    raised[:, : VERTEX_COUNT[shape]] = cells[:, : VERTEX_COUNT[shape]]
    all_points = points
    for size in sorted({len(entity) for entity in corners} - {1}):
        columns = [column for column, entity in enumerate(corners) if len(entity) == size]
        numbers = number_entities(cells[:, [corners[column] for column in columns]].reshape(-1, size))
        added = np.empty((numbers.max() + 1, points.shape[1]))
        for column, number in zip(columns, numbers.reshape(len(cells), -1).T, strict=True):
            raised[:, column] = len(all_points) + number
            if column < cells.shape[1]:
                added[number] = points[cells[:, column]]
            else:
                weights = _CENTRE_WEIGHTS.get(size, {1: 1 / 2})
                added[number] = sum(
                    weights[len(entity)] * all_points[raised[:, other]]
                    for other, entity in enumerate(corners)
                    if set(entity) < set(corners[column])
                )
        all_points = np.concatenate([all_points, added])
    return all_points, raised


def oriented(shape: str, points: np.ndarray, cells: np.ndarray, in_use: np.ndarray) -> np.ndarray:
    """The cells, with the mirrored ones renumbered. Tangled cells that are in use are refused."""
    least, greatest = _jacobian_range(shape, points, cells)
    largest = np.maximum(greatest, -least)
    # A Jacobian that only touches zero, as at a quadrilateral's straight corner, does no harm.
    changes_sign = np.minimum(greatest, -least) > 1e-8 * largest
    for faulty, fault in ((largest < 1e-12, "with no volume"), (changes_sign, "tangled (partly inverted)")):
        found = np.flatnonzero(faulty & in_use)
        if len(found):
            raise InputError(
                f"the mesh has {len(found)} cell(s) {fault}, the first at "
                f"{position(points[cells[found[0]]].mean(axis=0))}. Refine or repair the mesh there. "
                "For curved cells from gmsh, Mesh.HighOrderOptimize = 2 or Mesh.ElementOrder = 1 may do."
            )
    nodes = element(shape).points
    mirror = basix_order(shape, nodes[:, [1, 0, *range(2, nodes.shape[1])]])
    return np.where((-least > greatest)[:, None], cells[:, mirror], cells)


def refuse_folds(shape: str, points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> None:
    """Oriented neighbours run round their common facet in opposite senses, unless they overlap."""
    cycles = cells[:, facet_corners(shape)].reshape(facets.size, -1)
    if DIMENSION[shape] == 2:
        forward = cycles[:, 0] < cycles[:, 1]
    else:
        rows, start = np.arange(len(cycles)), cycles.argmin(axis=1)
        forward = cycles[rows, (start + 1) % cycles.shape[1]] < cycles[rows, start - 1]
    sides = 2 * facets.ravel() + forward
    folded = np.flatnonzero(np.bincount(sides)[sides] > 1)
    if len(folded):
        raise InputError(
            "the mesh has inverted or overlapping cells: some are folded over a neighbour, the first at "
            f"{position(points[cycles[folded[0]]].mean(axis=0))}. Repair the mesh there, and check that "
            "no region is meshed twice."
        )


def shape_quality(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's least Jacobian over its mean size to the same power: zero if flat, negative if inverted."""
    lagrange, dimension = element(shape), DIMENSION[shape]
    # A little inside the cell, since a quadrilateral may have a straight corner.
    places = 0.95 * lagrange.points + 0.05 * lagrange.points.mean(axis=0)
    gradients, nodes = lagrange.tabulate(1, places)[1:, :, :, 0].transpose(1, 0, 2), points[cells]
    least, squares = np.full(len(cells), np.inf), np.zeros(len(cells))
    for gradient in gradients:
        jacobians = gradient @ nodes
        least, squares = (
            np.minimum(least, np.linalg.det(jacobians)),
            squares + (jacobians**2).sum(axis=(1, 2)),
        )
    return np.asarray(least / (squares / (dimension * len(places))) ** (dimension / 2))


def _jacobian_range(shape: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's least and greatest Jacobian on a lattice, relative to its size."""
    dimension = DIMENSION[shape]
    divisions = 6 if dimension == 2 else 3 if shape in SIMPLICES else 4
    lattice = basix.create_lattice(basix.CellType[shape], divisions, basix.LatticeType.equispaced, True)
    gradients = element(shape).tabulate(1, lattice)[1:, :, :, 0]
    least, greatest = np.empty(len(cells)), np.empty(len(cells))
    for start in range(0, len(cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        nodes = points.T[:, cells[chunk].T]
        nodes = nodes - nodes[:, :1]
        nodes /= np.maximum(np.abs(nodes).max(axis=(0, 1)), np.finfo(float).tiny)
        j = gradients[:, None] @ nodes[None]
        if dimension == 2:
            determinant = j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0]
        else:
            determinant = sum(
                j[0, i] * (j[1, i - 2] * j[2, i - 1] - j[1, i - 1] * j[2, i - 2]) for i in range(3)
            )
        least[chunk], greatest[chunk] = determinant.min(axis=0), determinant.max(axis=0)
    return least, greatest
