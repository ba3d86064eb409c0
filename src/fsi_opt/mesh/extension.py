"""Extending a displacement from some of a mesh's nodes to the others, in plain arrays."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.shapes import SIMPLICES, VERTEX_COUNT, node_corners


class Extension:
    """Laplace's equation on the vertices, with cells the stiffer the smaller they are.

    A node on an edge or a face moves by the mean of that one's vertices. The cells may lie on a surface.
    """

    def __init__(self, points: np.ndarray, blocks: Sequence[Block], given: np.ndarray) -> None:
        """`given` is a mask of the nodes whose displacement is known."""
        self._blocks, self._given = blocks, given
        rows, columns, entries = [], [], []
        for block in blocks:
            vertices = block.nodes[:, : VERTEX_COUNT[block.shape]]
            # Leaving out the cell's volume makes its stiffness the inverse of that.
            entries.append(sum(each.mT @ each for each in _gradients(points, block)).ravel())  # type: ignore[union-attr]
            rows.append(np.repeat(vertices, vertices.shape[1], axis=1).ravel())
            columns.append(np.tile(vertices, vertices.shape[1]).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = scipy.sparse.csr_array((np.concatenate(entries), places), shape=(len(points),) * 2)
        self._free = np.setdiff1d(places[0], np.flatnonzero(given))
        self._coupling = matrix[self._free]
        inner = self._coupling[:, self._free].tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self._factors = scipy.sparse.linalg.splu(inner, **options) if len(self._free) else None

    def __call__(self, displacement: np.ndarray) -> np.ndarray:
        """At all nodes, from an array whose rows at the given nodes count."""
        result = np.where(self._given[:, None], displacement, 0)
        if self._factors:
            result[self._free] = self._factors.solve(-(self._coupling @ result))
        for block in self._blocks:
            follow_vertices(result, block, self._given)
        return result


def follow_vertices(displacement: np.ndarray, block: Block, given: np.ndarray) -> None:
    """Give the second-order nodes that are not `given` the mean of their vertices' displacements."""
    for column in range(VERTEX_COUNT[block.shape], block.nodes.shape[1]):
        cells = block.nodes[~given[block.nodes[:, column]]]
        displacement[cells[:, column]] = displacement[cells[:, node_corners(block.shape)[column]]].mean(
            axis=1
        )


def largest_strain(points: np.ndarray, blocks: Sequence[Block], displacement: np.ndarray) -> float:
    """The largest norm of a displacement's gradient in any cell."""
    return max(
        float(np.linalg.norm(each @ displacement[block.nodes[:, : each.shape[2]]], axis=(1, 2)).max())
        for block in blocks
        for each in _gradients(points, block)
    )


def _gradients(points: np.ndarray, block: Block) -> Iterator[np.ndarray]:
    """At each quadrature point, (cells, coordinates, vertices): the linear shape functions' gradients."""
    cell = basix.CellType[block.shape]
    places, weights = basix.make_quadrature(cell, 0 if block.shape in SIMPLICES else 2)
    linear = basix.create_element(basix.ElementFamily.P, cell, 1, basix.LagrangeVariant.equispaced)
    tables = np.asarray(linear.tabulate(1, np.asarray(places)))[1:, :, :, 0].transpose(1, 0, 2)
    corners = points[block.nodes[:, : VERTEX_COUNT[block.shape]]]
    for table, weight in zip(tables, np.asarray(weights) / np.sum(weights), strict=True):
        yield np.sqrt(weight) * np.linalg.pinv(table @ corners) @ table
