"""New facets for the flat parts of a cavity's boundary, along which the mesh may have slid."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.mesh.shapes import number_entities
from fsi_opt.mesh.surface import FLAT
from fsi_opt.remeshing.cavity import pieces
from fsi_opt.remeshing.filling import fill
from fsi_opt.remeshing.sizes import SizeField


class Boundary(NamedTuple):
    """Straight facets that run anticlockwise as seen from outside."""

    points: np.ndarray
    facets: np.ndarray
    #: Facets of one patch lie in one plane and have the same tags. Those of the patch -1 must stay.
    patches: np.ndarray


def unit_normals(corners: np.ndarray) -> np.ndarray:
    """The outward ones of straight facets, from their vertices' positions."""
    spokes = corners - corners[:, :1]
    normals = spokes[:, 1, ::-1] * [1, -1] if corners.shape[2] == 2 else np.cross(spokes[:, 1], spokes[:, 2])
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def flat_patches(nodes: np.ndarray, corners: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Number the connected sets of facets that are of one kind and in one plane. A curved facet gets -1.

    `nodes`: the positions of each facet's nodes, beginning with its `corners`.
    """
    spokes, normals = nodes - nodes[:, :1], unit_normals(nodes)
    is_flat = np.abs(np.matvec(spokes, normals)).max(axis=1) < FLAT * np.abs(spokes).max(axis=(1, 2))
    # Rounding may cut a plane in two, which only keeps a few more nodes.
    keys = np.column_stack([kinds, is_flat, np.round(normals / FLAT + 0.123)])
    return np.where(is_flat, pieces(corners, np.unique(keys, axis=0, return_inverse=True)[1].ravel()), -1)


def renewed(boundary: Boundary, size: SizeField) -> Boundary:
    """The same boundary with new facets on each patch. New points follow the old."""
    points, facets, patches = boundary
    fixed = patches < 0
    if fixed.all():
        return boundary
    if points.shape[1] == 2:
        points, edges, rows = _divided(points, facets[~fixed], patches[~fixed], facets[fixed], size)
        return Boundary(
            points, np.vstack([facets[fixed], edges]), np.append(patches[fixed], patches[~fixed][rows])
        )

    # Each edge has two facets: one on its left, in which it runs forwards, and one on its right.
    edges = np.stack([facets, np.roll(facets, -1, axis=1)], axis=2).reshape(-1, 2)
    numbers, owners = number_entities(edges), np.repeat(patches, 3)
    sides = np.full((numbers.max() + 1, 2), -1)
    sides[numbers, (edges[:, 0] > edges[:, 1]).astype(int)] = owners
    sides[np.bincount(numbers) != 2] = -1
    others = sides[numbers, (edges[:, 0] < edges[:, 1]).astype(int)]
    is_crease, is_border = (others >= 0) & (owners > others), (others < 0) & (owners >= 0)
    pairs = np.column_stack([owners, others])[is_crease]
    kinds = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    points, creases, rows = _divided(points, edges[is_crease], kinds, edges[is_border], size)
    rims = np.vstack([edges[is_border], creases, creases[:, ::-1]])
    rim_patches = np.concatenate([owners[is_border], *pairs[rows].T])

    new_facets, new_patches = [facets[fixed]], [patches[fixed]]
    for patch in np.unique(patches[~fixed]):
        points, triangles = _triangulated(points, facets[patches == patch], rims[rim_patches == patch], size)
        new_facets.append(triangles)
        new_patches.append(np.full(len(triangles), patch))
    return Boundary(points, np.vstack(new_facets), np.concatenate(new_patches))


def _triangulated(
    points: np.ndarray, old: np.ndarray, rim: np.ndarray, size: SizeField
) -> tuple[np.ndarray, np.ndarray]:
    origin, spokes = points[old[0, 0]], points[old[:, 1:]] - points[old[:, :1]]
    normal = np.cross(spokes[:, 0], spokes[:, 1]).sum(axis=0)
    across = np.cross(normal, spokes[0, 0])
    axes = np.array([np.cross(across, normal), across])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    cloud = (size.tree.data - origin) @ np.vstack([axes, np.cross(*axes)]).T
    added, triangles = fill((points - origin) @ axes.T, rim, SizeField(KDTree(cloud), size.sizes))
    return np.vstack([points, origin + added @ axes]), triangles


def _divided(
    points: np.ndarray, edges: np.ndarray, kinds: np.ndarray, fixed: np.ndarray, size: SizeField
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join directed edges of one kind into straight lines, and divide those anew. `fixed` vertices stay.

    Returns all points, the new edges, and for each an old edge of its line.
    """
    following = dict(zip(edges[:, 0].tolist(), range(len(edges)), strict=True))
    is_inner = np.bincount(edges.ravel(), minlength=len(points)) == 2
    is_inner[fixed] = False
    directions = points[edges[:, 1]] - points[edges[:, 0]]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for edge, end in enumerate(edges[:, 1].tolist()):
        after = following.get(end, edge)
        goes_straight = np.linalg.norm(directions[after] - directions[edge]) < 10 * FLAT
        is_inner[end] &= after != edge and kinds[after] == kinds[edge] and goes_straight
    is_inner[np.setdiff1d(edges[:, 0], edges[:, 1])] = False
    new_edges, rows = [edges[:0]], list[int]()
    for edge in np.flatnonzero(~is_inner[edges[:, 0]]).tolist():
        start, end = edges[edge]
        count = 1
        while is_inner[end]:
            end, count = edges[following[end], 1], count + 1
        along = np.linspace(0, 1, 16 * count + 1)
        span = points[end] - points[start]
        densities = np.linalg.norm(span) / size(points[start] + np.outer((along[1:] + along[:-1]) / 2, span))
        cells = np.append(0, np.cumsum(densities * np.diff(along)))
        places = np.interp(np.linspace(0, cells[-1], max(round(cells[-1]), 1) + 1)[1:-1], cells, along)
        chain = np.concatenate([[start], len(points) + np.arange(len(places)), [end]])
        points = np.vstack([points, points[start] + np.outer(places, span)])
        new_edges.append(np.column_stack([chain[:-1], chain[1:]]))
        rows += [edge] * (len(chain) - 1)
    return points, np.vstack(new_edges), np.array(rows, dtype=int)
