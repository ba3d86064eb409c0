"""Where the outlines of two meshes lie against each other, and integrals over what their facets share.

Each facet of the solid is projected onto the plane of each facet of the fluid that it faces, and is clipped
to that. So the integrands are smooth on every piece, and on a flat interface the pieces tile it exactly.
"""

from dataclasses import dataclass, fields
from typing import Self

import basix
import numpy as np
from scipy.spatial import KDTree

from fsi_opt.mesh.probes import pull_back
from fsi_opt.mesh.shapes import AROUND, element, node_corners
from fsi_opt.mesh.surface import FLAT, Surface

#: Facets coincide if they are closer than this share of the wider one's width, plus twice their bulges,
GAP = 0.2
#: and the cosine between their outward normals is below this.
_FACING = -0.5
#: A product of two shape functions has degree 4 on a flat simplex, and 8 on a parallelogram. On other
#: quadrilaterals it is no polynomial, and the last degree integrates it nearly to round-off.
_DEGREE, _BOX_DEGREE, _SKEWED_DEGREE = 4, 8, 18
_POINTS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Overlap:
    """Pairs of facets that share some area."""

    fluid: np.ndarray  #: each pair's place in the fluid's surface
    solid: np.ndarray  #: and in the solid's
    gap: np.ndarray  #: the mean distance between the two
    #: (pairs, nodes, nodes): the integrals of the fluid's shape functions times the fluid's, and the solid's.
    own: np.ndarray
    mixed: np.ndarray

    @property
    def area(self) -> np.ndarray:
        return np.asarray(self.own.sum(axis=(1, 2)))

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))


def find_overlap(fluid: Surface, solid: Surface) -> Overlap:
    """The pairs of facets that coincide. Integrals are over the fluid's."""
    in_fluid, in_solid = _candidates(fluid, solid)
    points, weights = _rule(fluid, solid)
    chunks = max(1, len(in_fluid) * len(weights) // _POINTS_AT_ONCE)
    pieces = [
        _integrate(fluid, solid, in_fluid[chunk], in_solid[chunk], points, weights)
        for chunk in np.array_split(np.arange(len(in_fluid)), chunks)
    ]
    found = Overlap(*(np.concatenate([getattr(p, each.name) for p in pieces]) for each in fields(Overlap)))
    size = np.maximum(widths(fluid)[found.fluid], widths(solid)[found.solid])
    near = found.gap <= GAP * size + 2 * (_bulges(fluid)[found.fluid] + _bulges(solid)[found.solid])
    found, size = found.select(near), size[near]
    hidden = _hidden(found, found.fluid, areas(fluid), size) | _hidden(found, found.solid, areas(solid), size)
    return found.select(~hidden)


def diameters(surface: Surface) -> np.ndarray:
    positions = surface.positions
    return np.asarray(
        2 * np.linalg.norm(positions - positions.mean(axis=1, keepdims=True), axis=2).max(axis=1)
    )


def widths(surface: Surface) -> np.ndarray:
    """The length of each facet's shortest edge."""
    return np.asarray(np.linalg.norm(_along_edges(surface, surface.positions), axis=2).min(axis=1))


def _bulges(surface: Surface) -> np.ndarray:
    """How far a smooth surface through the vertices strays from each facet's edges."""
    turns, edges = (_along_edges(surface, each) for each in (surface.smooth_normals(), surface.positions))
    return np.asarray(np.abs((turns * edges).sum(axis=2)).max(axis=1) / 8)


def _along_edges(surface: Surface, values: np.ndarray) -> np.ndarray:
    """The differences of values at the facets' nodes."""
    start, end = np.transpose([each for each in node_corners(surface.facet_type) if len(each) == 2])
    return np.asarray(values[:, end] - values[:, start])


def mass_matrices(surface: Surface) -> np.ndarray:
    """(facets, nodes, nodes): the integrals of the products of each facet's shape functions."""
    points, weights = basix.make_quadrature(basix.CellType[surface.facet_type], _BOX_DEGREE)
    table = element(surface.facet_type).tabulate(1, points)[..., 0]
    weights = weights * _stretch(np.einsum("dqn,fnx->fqdx", table[1:], surface.positions))
    return np.asarray(np.tensordot(weights, table[0][:, :, None] * table[0][:, None], axes=1))


def areas(surface: Surface) -> np.ndarray:
    return np.asarray(mass_matrices(surface).sum(axis=(1, 2)))


def in_planes(surface: Surface, points: np.ndarray) -> np.ndarray:
    """For each facet, its row of points in coordinates along its plane and, last, out of it."""
    normal, corners = _normals(surface), surface.positions
    if normal.shape[1] == 2:
        axes = [normal[:, ::-1] * [-1, 1]]
    else:
        across = np.cross(normal, corners[:, 1] - corners[:, 0])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        axes = [np.cross(across, normal), across]
    return np.asarray((points - corners[:, :1]) @ np.stack([*axes, normal], axis=2))


def _normals(surface: Surface) -> np.ndarray:
    mean = surface.normals.mean(axis=1)
    return np.asarray(mean / np.linalg.norm(mean, axis=1, keepdims=True))


def _stretch(tangents: np.ndarray) -> np.ndarray:
    """The length or area that (..., tangents, dimension) span."""
    return np.asarray(np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT))))


def _straightened(shape: str, nodes: np.ndarray) -> np.ndarray:
    """The nodes of facets with the same vertices and straight edges."""
    return np.stack([nodes[:, corners].mean(axis=1) for corners in node_corners(shape)], axis=1)


def _candidates(fluid: Surface, solid: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of facets that face each other and are near enough to coincide."""
    centres = [surface.positions.mean(axis=1) for surface in (fluid, solid)]
    sizes, pairs = [diameters(fluid), diameters(solid)], []
    for side in (0, 1):  # Each facet looks for those that are no larger.
        near = KDTree(centres[1 - side]).query_ball_point(centres[side], (1 + GAP) * sizes[side])
        own = np.repeat(np.arange(len(near)), [len(each) for each in near])
        other = np.concatenate(near).astype(np.int64)
        pairs.append(np.array([own, other])[:: 1 - 2 * side, sizes[1 - side][other] <= sizes[side][own]])
    in_fluid, in_solid = np.divmod(np.unique(np.array([len(solid), 1]) @ np.hstack(pairs)), len(solid))
    facing = np.einsum("px,px->p", _normals(fluid)[in_fluid], _normals(solid)[in_solid]) < _FACING
    return in_fluid[facing], in_solid[facing]


def _rule(fluid: Surface, solid: Surface) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature on the simplices into which the pieces are cut."""
    degree = _DEGREE
    for surface in (fluid, solid):
        if surface.facet_type == "quadrilateral":
            skew = np.linalg.norm([1, -1, -1, 1] @ surface.positions[:, :4], axis=1) / diameters(surface)
            flat = np.ptp(surface.normals, axis=1).max(axis=1) < FLAT
            degree = max(degree, _SKEWED_DEGREE if (flat & (skew > FLAT)).any() else _BOX_DEGREE)
    simplex = basix.CellType.interval if fluid.facet_type == "interval" else basix.CellType.triangle
    points, weights = basix.make_quadrature(simplex, degree)
    return points, weights


def _integrate(
    fluid: Surface,
    solid: Surface,
    in_fluid: np.ndarray,
    in_solid: np.ndarray,
    rule: np.ndarray,
    weights: np.ndarray,
) -> Overlap:
    """Over those of some pairs that overlap in the plane of the fluid's facet."""
    fluid, solid = fluid.select(in_fluid), solid.select(in_solid)
    ours, theirs = in_planes(fluid, fluid.positions), in_planes(fluid, solid.positions)
    simplices = _shared(ours[:, AROUND[fluid.facet_type], :-1], theirs[:, AROUND[solid.facet_type], :-1])
    spans = simplices[:, :, 1:] - simplices[:, :, :1]
    volumes, size = np.abs(np.linalg.det(spans)), np.minimum(diameters(fluid), diameters(solid))
    pair, piece = np.nonzero(volumes > 1e-13 * size[:, None] ** rule.shape[1])
    points = (simplices[pair, piece, :1] + rule @ spans[pair, piece]).reshape(-1, rule.shape[1])
    weights, pair = np.outer(volumes[pair, piece], weights).ravel(), np.repeat(pair, len(weights))

    # The pieces tile the straightened facet, so through its map they tile the curved one too.
    outline = _straightened(fluid.facet_type, ours[:, :, :-1])[pair]
    reference = pull_back(fluid.facet_type, outline, points, reach=1).reference
    table = element(fluid.facet_type).tabulate(1, reference)[..., 0].transpose(1, 0, 2)
    mapped, own = table @ ours[pair], table[:, 0]
    weights *= _stretch(mapped[:, 1:]) / _stretch(table[:, 1:] @ outline)
    other = pull_back(solid.facet_type, theirs[pair, :, :-1], mapped[:, 0, :-1], reach=1).weights
    gaps = np.abs(np.einsum("qn,qn->q", other, theirs[pair, :, -1]) - mapped[:, 0, -1])

    kept, starts = np.unique(pair, return_index=True)

    def integral(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat((weights * values.T).T, starts))

    products = (integral(own[:, :, None] * each[:, None]) for each in (own, other))
    return Overlap(in_fluid[kept], in_solid[kept], integral(gaps) / integral(np.ones(len(gaps))), *products)


def _shared(windows: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """(pairs, simplices, vertices, dimension): what pairs of intervals or convex polygons have in common.

    Simplices that are not needed have no volume.
    """
    if windows.shape[2] == 1:
        return np.clip(shapes, windows.min(axis=1, keepdims=True), windows.max(axis=1, keepdims=True))[
            :, None
        ]
    corners, polygon = windows @ [1, 1j], shapes @ [1, 1j]
    edges = np.roll(corners, -1, axis=1) - corners
    sense = np.sign((corners.conj() * edges).imag.sum(axis=1, keepdims=True))
    # Sutherland and Hodgman's clipping. A polygon with fewer vertices than its row repeats its last.
    for corner, edge in zip(corners.T, edges.T, strict=True):
        depth = sense * ((polygon - corner[:, None]) * edge.conj()[:, None]).imag
        following, next_depth = np.roll(polygon, -1, axis=1), np.roll(depth, -1, axis=1)
        crosses = (depth < 0) != (next_depth < 0)
        crossing = polygon + (following - polygon) * depth / np.where(crosses, depth - next_depth, 1)
        shape = len(polygon), 2 * polygon.shape[1]
        kept = np.stack([(depth >= 0) & (polygon != following), crosses], axis=2).reshape(shape)
        counts = kept.sum(axis=1, keepdims=True)
        places = np.minimum(np.arange(max(3, counts.max(initial=0))), np.maximum(counts - 1, 0))
        order = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), places, axis=1)
        polygon = np.take_along_axis(np.stack([polygon, crossing], axis=2).reshape(shape), order, axis=1)
    fan = polygon[:, [(0, i, i + 1) for i in range(1, polygon.shape[1] - 1)]]
    return np.stack([fan.real, fan.imag], axis=3)


def _hidden(found: Overlap, facets: np.ndarray, whole: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The pairs whose facet on one side is taken up by far closer ones: a thin leaflet's, beside a wall."""
    order = np.lexsort([found.gap, facets])
    share, gap = (found.area / whole[facets])[order], found.gap[order]
    first = np.searchsorted(facets[order], facets[order])

    def sum_of_closer(values: np.ndarray) -> np.ndarray:
        before = np.cumsum(values) - values
        return np.asarray(before - before[first])

    hidden = np.zeros(len(order), dtype=bool)
    hidden[order] = (sum_of_closer(share) > 0.9) & (gap > 4 * sum_of_closer(share * gap) + 5e-3 * size[order])
    return hidden
