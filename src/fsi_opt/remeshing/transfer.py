"""Interpolating a field from one mesh at the nodes of another."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from fsi_opt.mesh.probes import pull_back
from fsi_opt.mesh.shapes import SIMPLICES, element

#: In turn for the points not yet found: so many of the nearest cells are ranked, and so many of those tried.
_SEARCHES = ((8, 1), (32, 3), (512, 12))
_INSIDE = 1e-7
_PAIRS_AT_ONCE = 2**19


class Locator:
    """Finds points in second-order cells, which may be thin or curved."""

    def __init__(self, shape: str, points: np.ndarray, cells: np.ndarray) -> None:
        self._shape, self._points, self._cells = shape, points, cells
        self._middle = element(shape).points.mean(axis=0)
        mapped = element(shape).tabulate(1, self._middle[None])[:, 0, :, 0] @ points[cells]
        self._tree, tangents = KDTree(mapped[:, 0]), mapped[:, 1:]
        tangents[np.linalg.det(tangents) == 0] = np.eye(points.shape[1])
        self._inverses = np.linalg.inv(tangents)

    def interpolation(self, targets: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix from values at the nodes to those at `targets`. One outside gets its nearest cell's."""
        cells, outside = np.zeros(len(targets), dtype=int), np.full(len(targets), np.inf)
        weights = np.zeros((len(targets), self._cells.shape[1]))
        for ranked, tried in _SEARCHES:
            missing = np.flatnonzero(outside > _INSIDE)
            for start in range(0, len(missing), _PAIRS_AT_ONCE // ranked):
                these = missing[start : start + _PAIRS_AT_ONCE // ranked]
                for candidates in self._likeliest(targets[these], ranked).T[:tried]:
                    nodes = self._points[self._cells[candidates]]
                    found = pull_back(self._shape, nodes, targets[these], reach=0.25)
                    better = found.outside < outside[these]
                    rows = these[better]
                    cells[rows], outside[rows] = candidates[better], found.outside[better]
                    weights[rows] = found.weights[better]
        starts = np.arange(len(targets) + 1) * weights.shape[1]
        arrays = weights.ravel(), self._cells[cells].ravel(), starts
        return scipy.sparse.csr_array(arrays, shape=(len(targets), len(self._points)))

    def _likeliest(self, targets: np.ndarray, count: int) -> np.ndarray:
        """Nearby cells, in the order of how deep each target would lie in them if they were affine."""
        near = self._tree.query(targets, range(1, min(count, len(self._cells)) + 1))[1]
        reference = self._middle + np.vecmat(targets[:, None] - self._tree.data[near], self._inverses[near])
        furthest = reference.sum(axis=2) if self._shape in SIMPLICES else reference.max(axis=2)
        order = np.maximum(-reference.min(axis=2), furthest - 1).argsort(axis=1)
        return np.take_along_axis(near, order, axis=1)
