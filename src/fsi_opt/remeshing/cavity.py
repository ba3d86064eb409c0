"""Choosing the cells to replace."""

from itertools import combinations

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from fsi_opt.mesh.shapes import number_entities
from fsi_opt.remeshing import tuning


def grown(
    vertices: np.ndarray, chosen: np.ndarray, layers: int, spared: np.ndarray | bool = False
) -> np.ndarray:
    """A mask of cells, with so many layers of their neighbours that are not `spared`."""
    for _ in range(layers):
        touched = np.zeros(vertices.max() + 1, dtype=bool)
        touched[vertices[chosen]] = True
        chosen = chosen | (touched[vertices].any(axis=1) & np.logical_not(spared))
    return chosen


def without_islands(vertices: np.ndarray, chosen: np.ndarray, at_outline: np.ndarray) -> np.ndarray:
    """The mask, with the small groups of cells added that it cuts off from the outline."""
    if len(others := np.flatnonzero(~chosen)):
        labels, chosen = pieces(vertices[others]), chosen.copy()
        is_island = (np.bincount(labels) <= tuning.ISLAND) & (np.bincount(labels, at_outline[others]) == 0)
        chosen[others[is_island[labels]]] = True
    return chosen


def without_pinches(vertices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The mask, with the cells added that keep its boundary from touching itself."""
    width = vertices.shape[1]
    while True:
        facets = _parts(vertices[chosen], width - 1)
        numbers = number_entities(facets)
        ridges = _parts(facets[np.bincount(numbers)[numbers] == 1], width - 2)
        numbers = number_entities(ridges)
        pinched = ridges[np.bincount(numbers)[numbers] > 2]
        around = np.isin(vertices, pinched).sum(axis=1) >= width - 2
        if not (around & ~chosen).any():
            return chosen
        chosen = chosen | around


def pieces(vertices: np.ndarray, kinds: np.ndarray | None = None) -> np.ndarray:
    """For each simplex, a number that it shares with its neighbours across its facets, if of one kind."""
    count, width = vertices.shape
    facets = number_entities(_parts(vertices, width - 1))
    if kinds is not None:
        facets = np.unique(facets * (kinds.max() + 1) + np.repeat(kinds, width), return_inverse=True)[1]
    touches = scipy.sparse.csr_array((np.ones(len(facets)), (np.repeat(np.arange(count), width), facets)))
    return np.asarray(scipy.sparse.csgraph.connected_components(touches @ touches.T, directed=False)[1])


def _parts(rows: np.ndarray, size: int) -> np.ndarray:
    """Each row's subsets of a size."""
    return rows[:, list(combinations(range(rows.shape[1]), size))].reshape(-1, size)
