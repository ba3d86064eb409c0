"""Extending a displacement from some of a mesh's nodes to the others, in plain arrays."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.shapes import SIMPLICES, VERTEX_COUNT, node_corners

#: A cell is curved if a node lies off the middle of its vertices by this share of the cell's size.
_CURVED = 1e-6


class Extension:
    """Laplace's equation, with cells the stiffer the smaller they are. The cells may lie on a surface.

    It is solved on the vertices, so that straight cells stay straight. Then it is solved again at second
    order in the curved cells, since a thin one would be tangled if its inner edges did not bend with it.
    """

    def __init__(self, points: np.ndarray, blocks: Sequence[Block], given: np.ndarray) -> None:
        """`given` is a mask of the nodes whose displacement is known."""
        self._blocks, self._given = blocks, given
        self._passes = [_Laplace(points, [_linear(block) for block in blocks], ~given)]
        quadratic = [block for block in blocks if block.nodes.shape[1] == len(node_corners(block.shape))]
        in_curved = np.zeros_like(given)
        for block in quadratic:
            in_curved[block.nodes[_is_curved(points, block)]] = True
        if (free := in_curved & ~given).any():
            around = [Block(block.shape, block.nodes[free[block.nodes].any(axis=1)]) for block in quadratic]
            self._passes.append(_Laplace(points, around, free))

    def __call__(self, displacement: np.ndarray) -> np.ndarray:
        """At all nodes, from an array whose rows at the given nodes count."""
        result, settled = np.where(self._given[:, None], displacement, 0), self._given.copy()
        for laplace in self._passes:
            laplace.solve(result)
            settled[laplace.free] = True
            for block in self._blocks:
                follow_vertices(result, block, settled)
        return result


class _Laplace:
    """The equations of those nodes of some cells that a mask leaves `free`."""

    def __init__(self, points: np.ndarray, blocks: Sequence[Block], free: np.ndarray) -> None:
        rows, columns, entries = [], [], []
        for block in blocks:
            width = block.nodes.shape[1]
            # Leaving out the cell's volume makes its stiffness the inverse of that.
            entries.append(np.ravel(sum(each.mT @ each for each in _gradients(points, block))))
            rows.append(np.repeat(block.nodes, width, axis=1).ravel())
            columns.append(np.tile(block.nodes, width).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        matrix = scipy.sparse.csr_array((np.concatenate(entries), places), shape=(len(points),) * 2)
        self.free = np.intersect1d(places[0], np.flatnonzero(free))
        self._rows = matrix[self.free]
        inner = self._rows[:, self.free].tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        self._factors = scipy.sparse.linalg.splu(inner, **options) if len(self.free) else None

    def solve(self, values: np.ndarray) -> None:
        """Replace the free nodes' rows."""
        if self._factors:
            values[self.free] -= self._factors.solve(self._rows @ values)


def follow_vertices(displacement: np.ndarray, block: Block, given: np.ndarray) -> None:
    """Give the second-order nodes that are not `given` the mean of their vertices' displacements."""
    for column in range(VERTEX_COUNT[block.shape], block.nodes.shape[1]):
        cells = block.nodes[~given[block.nodes[:, column]]]
        displacement[cells[:, column]] = displacement[cells[:, node_corners(block.shape)[column]]].mean(
            axis=1
        )


def largest_strain(points: np.ndarray, blocks: Sequence[Block], displacement: np.ndarray) -> float:
    """The largest norm of a displacement's gradient in any cell, from its vertices."""
    return max(
        float(np.linalg.norm(each @ displacement[block.nodes], axis=(1, 2)).max())
        for block in map(_linear, blocks)
        for each in _gradients(points, block)
    )


def _linear(block: Block) -> Block:
    return Block(block.shape, block.nodes[:, : VERTEX_COUNT[block.shape]])


def _is_curved(points: np.ndarray, block: Block) -> np.ndarray:
    nodes = points[block.nodes]
    straight = np.stack([nodes[:, corners].mean(axis=1) for corners in node_corners(block.shape)], axis=1)
    return np.asarray(np.abs(nodes - straight).max(axis=(1, 2)) > _CURVED * np.ptp(nodes, axis=1).max(axis=1))


def _gradients(points: np.ndarray, block: Block) -> Iterator[np.ndarray]:
    """At each quadrature point, (cells, coordinates, nodes): the shape functions' gradients, weighted."""
    cell, order = basix.CellType[block.shape], 1 + (block.nodes.shape[1] > VERTEX_COUNT[block.shape])
    places, weights = basix.make_quadrature(cell, 2 * order - 2 * (block.shape in SIMPLICES))
    lagrange = basix.create_element(basix.ElementFamily.P, cell, order, basix.LagrangeVariant.equispaced)
    tables = np.asarray(lagrange.tabulate(1, np.asarray(places)))[1:, :, :, 0].transpose(1, 0, 2)
    nodes = points[block.nodes]
    for table, weight in zip(tables, np.asarray(weights) / np.sum(weights), strict=True):
        axes = table @ nodes
        yield np.sqrt(abs(weight)) * axes.mT @ np.linalg.inv(axes @ axes.mT) @ table
