"""The gaps between wetted surfaces, and from them to the fluid's other boundaries.

Every rank holds the whole outline, so nothing here is collective.
"""

from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial

from fsi_opt.mesh.proximity import Closest, area_vectors, closest_points, facing_pairs, feature_pairs
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface, quadratic_element

#: The most parts that an edge of a facet is cut into, by dimension.
_MOST_PARTS = {2: 12, 3: 4}
#: No search looks further than so many of those parts.
_SIGHT = 6


class Gaps(NamedTuple):
    """Pairs of closest points on the surfaces."""

    pairs: Closest
    directions: np.ndarray
    distances: np.ndarray
    #: The least distances that are allowed: the case's gap, or half of what the pair has at rest.
    limits: np.ndarray

    def opening(self, motion: np.ndarray) -> np.ndarray:
        """How much a motion of the vertices widens each, to first order."""
        return np.asarray(np.vecdot(self.directions, self.pairs.between(motion)))


class ContactSurfaces:
    """The fluid's outline, cut into flat simplices that stray from it by a fraction of the gap."""

    def __init__(
        self, region: Region, wetted: Surface, nodes: np.ndarray, moving: np.ndarray, gap: float
    ) -> None:
        """A shift lists `nodes`, those of `wetted`, of which only `moving` can move."""
        outline, self.gap, self._extent = region.outline, gap, region.extent
        moves = outline.within(wetted.sides) & outline.touching(moving)
        shapes, simplices = _subdivision(outline, gap)
        spread = (
            np.zeros((len(outline), *shapes.shape), dtype=int)
            + np.searchsorted(outline.nodes, outline.facets)[:, None]
        )
        starts = np.arange(0, spread.size + 1, shapes.shape[1])
        weights = scipy.sparse.csr_array((np.tile(shapes.ravel(), len(outline)), spread.ravel(), starts))
        # Facets share the vertices on their edges, but a wall does not follow a rim that slides along it.
        follows = np.repeat(moves, len(shapes))
        patches = np.repeat(np.where(moves, -1, outline.smooth_patches()), len(shapes))
        marks = (weights @ np.random.default_rng(0).random(weights.shape[1])).round(11)
        _, first, numbers = np.unique(marks + 10 * patches, return_index=True, return_inverse=True)
        weights, follows, on_rim = weights[first], follows[first], np.isin(marks, marks[~follows])[first]
        self._simplices = numbers.reshape(len(outline), -1)[:, simplices].reshape(-1, region.dimension)
        self._undeformed = weights @ outline.points
        self._at_rest = self._undeformed - weights @ region.displaced(outline.nodes)
        #: From a shift, node by node, to the vertices' displacement.
        self.follow = (
            scipy.sparse.diags_array(1.0 * follows) @ weights[:, np.searchsorted(outline.nodes, nodes)]
        )

        outward = np.repeat(outline.normals.mean(axis=1), len(simplices), axis=0)
        turned = np.vecdot(area_vectors(self._undeformed[self._simplices]), outward) > 0
        self._simplices[turned] = self._simplices[turned, ::-1]
        self._moving = np.repeat(moves, len(simplices))
        self._rooted = self._moving & on_rim[self._simplices].any(axis=1)
        corners = self._undeformed[self._simplices[self._moving]]
        self._size = (
            float(np.median(np.linalg.norm(np.ptp(corners, axis=1), axis=1))) if len(corners) else 0.0
        )
        #: The furthest that `gaps` looks.
        self.sight = 2 * gap + _SIGHT * self._size
        self._listed: tuple[np.ndarray, float, dict[int, list[np.ndarray]]] | None = None
        self._find_pieces(marks[first])

    def _find_pieces(self, marks: np.ndarray) -> None:
        """Number the connected surfaces that move and the smooth walls, and note which of them are joined."""
        links = np.repeat(self._simplices[:, 0], self._simplices.shape[1]), self._simplices.ravel()
        graph = scipy.sparse.coo_array((np.ones(len(links[0])), links), shape=(len(marks),) * 2)
        self._pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        places = np.unique(marks, return_inverse=True)[1]
        meets = scipy.sparse.csr_array((np.ones(len(marks)), (self._pieces, places)))
        self._joined = (meets @ meets.T).toarray() > 0
        movers = np.unique(self._pieces[self._simplices[self._moving, 0]])
        #: The vertices of each moving piece, and of all that are not joined to it.
        self._apart = [
            (self._pieces == piece, ~self._joined[piece, self._pieces])
            for piece in movers
            if not self._joined[piece].all()
        ]

    def motion(self, shift: np.ndarray) -> np.ndarray:
        """The vertices' displacement."""
        return np.asarray(self.follow @ shift.reshape(self.follow.shape[1], -1))

    def gaps(self, shift: np.ndarray, reach: float) -> Gaps:
        """Those that are narrower than `reach`, or than `sight`."""
        positions, reach = self._undeformed + self.motion(shift), min(reach, self.sight)
        pairs = closest_points(self._features(positions, reach), positions)
        across = pairs.between(positions)
        distances, at_rest = (np.linalg.norm(each, axis=1) for each in (across, pairs.between(self._at_rest)))
        kept = (distances < reach) & (np.minimum(distances, at_rest) > 1e-6 * self._size)
        limits = np.minimum(self.gap, at_rest[kept] / 2)
        return Gaps(pairs.select(kept), across[kept] / distances[kept, None], distances[kept], limits)

    def _features(self, positions: np.ndarray, reach: float) -> dict[int, list[np.ndarray]]:
        """A list with a margin, which serves until the surfaces have used that up."""
        if self._listed is not None:
            then, radius, features = self._listed
            moved = np.linalg.norm(positions - then, axis=1).max()
            if reach + 2 * moved <= radius and moved < self._size / 2:
                return features
        radius, pairs = reach + self._size / 2, np.zeros((0, 2), dtype=int)
        if self._moving.any():
            pairs = facing_pairs(positions[self._simplices], self._moving, radius)
        first, second = pairs[self._moving[pairs[:, 0]] | ~self._rooted[pairs[:, 1]]].T
        self._listed = positions, radius, feature_pairs(self._simplices[first], self._simplices[second])
        return self._listed[2]

    def safe_share(self, start: np.ndarray, end: np.ndarray) -> float:
        """How much of the straight way between two shifts leaves half of every gap's limit."""
        motion, share = self.motion(end - start), 0.0
        way = 2 * np.linalg.norm(motion, axis=1).max()
        if not np.isfinite(way):
            return 0.0
        for _ in range(8):
            gaps = self.gaps(start + share * (end - start), self.gap + (1 - share) * way)
            room = np.maximum(gaps.distances - gaps.limits / 2, gaps.distances / 10)
            closing = max(
                (-gaps.opening(motion) / room).max(initial=0), way / (self.sight - self.gap), 1e-100
            )
            if share + 1 / closing >= 1:
                return 1.0
            share += 1 / closing
            if (gaps.distances < gaps.limits / 2).any():
                break
        return share

    def place(self, gaps: Gaps, number: int, shift: np.ndarray) -> np.ndarray:
        """Where one of them is."""
        return np.asarray((self._undeformed + self.motion(shift))[gaps.pairs.vertices[number, 0]])

    def least_gap(self, shift: np.ndarray) -> float:
        """The narrowest of all. Surfaces that are joined count only where they have come much closer."""
        gaps, positions = self.gaps(shift, 2 * self.gap + self._size), self._undeformed + self.motion(shift)
        first, second = self._pieces[gaps.pairs.vertices[:, [0, -1]]].T
        at_rest = np.linalg.norm(gaps.pairs.between(self._at_rest), axis=1)
        near = gaps.distances[~self._joined[first, second] | (gaps.distances < at_rest / 4)]
        far = (scipy.spatial.KDTree(positions[a]).query(positions[b])[0].min() for a, b in self._apart)
        return float(near.min() if len(near) else min(far, default=self._extent))


def _subdivision(outline: Surface, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """A facet's shape functions at some points, and the simplices between those points."""
    element = quadratic_element(outline.facet_type)
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    flat = linear.tabulate(0, element.points)[0, :, :, 0] @ outline.positions[:, : linear.dim]
    bulge = np.abs(np.vecdot(outline.positions - flat, outline.normals)).max()
    dimension = outline.positions.shape[2]
    parts = int(np.clip(np.ceil(np.sqrt(8 * bulge / gap)), 2, _MOST_PARTS[dimension]))
    points = basix.create_lattice(element.cell_type, parts, basix.LatticeType.equispaced, True)
    if dimension == 2:
        simplices = np.arange(parts)[:, None] + np.arange(2)
    else:
        simplices = scipy.spatial.Delaunay(points).simplices
    return element.tabulate(0, points)[0, :, :, 0].round(13), simplices
