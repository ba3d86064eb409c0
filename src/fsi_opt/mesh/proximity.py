"""Which segments or triangles are near each other, and where they are closest."""

from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
import scipy.spatial


class Closest(NamedTuple):
    """Pairs of closest points. The vector from the second to the first is Σ weight × vertex."""

    vertices: np.ndarray  #: (pairs, 4)
    weights: np.ndarray

    def between(self, positions: np.ndarray) -> np.ndarray:
        """That vector, from any vectors at the vertices."""
        return np.asarray(np.einsum("pv,pvi->pi", self.weights, positions[self.vertices]))

    def select(self, which: np.ndarray) -> "Closest":
        return Closest(self.vertices[which], self.weights[which])


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals of (simplices, corners, dimension), by the order of the corners."""
    spans = corners[:, 1:] - corners[:, :1]
    return np.asarray(
        np.cross(spans[:, 0], spans[:, 1]) if spans.shape[1] == 2 else spans[:, 0, ::-1] * (1, -1)
    )


def facing_pairs(corners: np.ndarray, moving: np.ndarray, reach: float) -> np.ndarray:
    """(pairs, 2): simplices that may be within `reach`, front to front. One at least is `moving`."""
    centres, normals = corners.mean(axis=1), area_vectors(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    movers = np.flatnonzero(moving)
    found = scipy.spatial.KDTree(centres[movers]).query_ball_point(
        centres, radii + radii[movers].max() + reach
    )
    a = np.repeat(np.arange(len(centres)), [len(each) for each in found])
    b = movers[np.fromiter(chain.from_iterable(found), int, len(a))]
    across = centres[b] - centres[a]
    wanted = (~moving[a] | (a < b)) & (np.linalg.norm(across, axis=1) < radii[a] + radii[b] + reach)
    # Neighbours on a smooth surface look the same way, and the two sides of a leaflet are back to back.
    wanted &= np.vecdot(normals[a], normals[b]) < 0.3
    wanted &= (np.vecdot(normals[a], across) > 0) | (np.vecdot(normals[b], across) < 0)
    return np.column_stack([a, b])[wanted]


def feature_pairs(first: np.ndarray, second: np.ndarray) -> dict[int, list[np.ndarray]]:
    """The parts of pairs of simplices that can be closest, as rows of vertices, by the first part's size.

    They are a vertex with an edge and, of triangles, a vertex with a face and an edge with an edge.
    """
    corners = range(first.shape[1])
    edges = [list(edge) for edge in combinations(corners, 2)]

    def rows(own: list[list[int]], others: list[list[int]]) -> np.ndarray:
        turns = [(first, second), (second, first)][: 1 + (own is not others)]
        every = [
            np.hstack([np.sort(a[:, i]), np.sort(b[:, j])]) for a, b in turns for i, j in product(own, others)
        ]
        return np.unique(np.concatenate(every), axis=0)

    vertices = [[corner] for corner in corners]
    if len(corners) == 2:
        return {1: [rows(vertices, edges)]}
    return {1: [rows(vertices, edges), rows(vertices, [list(corners)])], 2: [rows(edges, edges)]}


def closest_points(features: dict[int, list[np.ndarray]], positions: np.ndarray) -> Closest:
    """Of `feature_pairs`. A pair that is closest on its rim is left to the vertices and edges there."""
    found = [_closest(rows, size, positions) for size, kinds in features.items() for rows in kinds]
    return Closest(*(np.concatenate(each) for each in zip(*found, strict=True)))


def _closest(rows: np.ndarray, size: int, positions: np.ndarray) -> Closest:
    x = positions[rows]
    apart, u = x[:, 0] - x[:, size], x[:, -1] - x[:, size]
    if rows.shape[1] == 3:
        s = (np.vecdot(apart, u) / np.vecdot(u, u)).clip(0, 1)
        return Closest(rows[:, [0, 1, 2, 2]], np.column_stack([np.ones(len(s)), s - 1, -s, 0 * s]))
    # The least |apart − s u − t v|.
    v = x[:, 2] - x[:, 1] if size == 1 else x[:, 0] - x[:, 1]
    uu, uv, vv, au, av = (np.vecdot(*each) for each in ((u, u), (u, v), (v, v), (apart, u), (apart, v)))
    crossing = (determinant := uu * vv - uv**2) > 1e-6 * uu * vv
    determinant[~crossing] = 1
    s, t = (au * vv - av * uv) / determinant, (av * uu - au * uv) / determinant
    weights = np.column_stack([np.ones(len(s)), s + t - 1, -t, -s] if size == 1 else [1 - t, t, s - 1, -s])
    inside = crossing & (weights[:, :size] >= 0).all(axis=1) & (weights[:, size:] <= 0).all(axis=1)
    return Closest(rows, weights).select(inside)
