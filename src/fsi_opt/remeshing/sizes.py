"""The size that a new cell should have, as a function of its place."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of

_NEIGHBOURS = 12


class Facets(NamedTuple):
    """The centres of some facets, and the edges of regular ones of the same areas."""

    centres: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, corners: np.ndarray) -> "Facets":
        """From their vertices' positions."""
        spokes = corners[:, 1:] - corners[:, :1]
        regular = 1.0 if corners.shape[1] == 2 else 3 / 4
        return cls(
            corners.mean(axis=1), (np.linalg.det(spokes @ spokes.mT) / regular) ** (0.5 / spokes.shape[1])
        )

    def near(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(points, a few): the sizes of the nearest facets, and the distances to them."""
        count = min(_NEIGHBOURS, len(self.sizes))
        distances, nearest = KDTree(self.centres).query(points, range(1, count + 1))
        return self.sizes[nearest], distances


class Sizes:
    """What the user's mesh has at a place, or less where a moving boundary has come near.

    A size is the edge of a regular cell of the same volume. It grows away from moving boundaries as fast as
    it does in the user's mesh, so their refinement goes with them, while that of a wake stays.
    """

    def __init__(self, region: RegionMesh, first: FluidMesh, moving: np.ndarray) -> None:
        """`moving`: a mask of the facets of `first`'s outline."""
        dimension = first.points.shape[1]
        vertices = first.cells[:, : dimension + 1].ravel()
        volumes = np.bincount(vertices, np.repeat(first.made[:, 1], dimension + 1)) / np.bincount(vertices)
        self._sizes, self._tree = volumes ** (1 / dimension), KDTree(first.points[: region.vertex_count])
        self._grading = tuning.GRADING[1]
        if moving.any():
            facets = Facets.of(first.points[corners_of(first.cell_type, first.cells, first.outline[moving])])
            size, distance = facets.near(self._tree.data)
            if (nearby := (distance[:, 0] > 1.5 * size[:, 0]) & (distance[:, 0] < 6 * size[:, 0])).any():
                # The least slope at which the facets would leave each of these sizes as it is.
                slopes = ((self._sizes[nearby, None] - size[nearby]) / distance[nearby]).max(axis=1)
                self._grading = float(np.clip(np.quantile(slopes, 0.8), *tuning.GRADING))

    def at(self, points: np.ndarray, moving: Facets) -> np.ndarray:
        """`moving`: the moving boundaries' facets, where they are now."""
        distances, nearest = self._tree.query(points, points.shape[1] + 1)
        weights = 1 / (distances + 1e-3 * self._sizes[nearest])
        sizes = np.average(self._sizes[nearest], axis=1, weights=weights)
        if len(moving.sizes):
            size, distance = moving.near(points)
            sizes = np.minimum(sizes, (size + self._grading * distance).min(axis=1))
        return np.asarray(sizes)


@dataclass(frozen=True)
class SizeField:
    """Sizes at a cloud of points. Any other place has the nearest one's."""

    tree: KDTree
    sizes: np.ndarray

    @classmethod
    def fitted(cls, cloud: np.ndarray, sizes: np.ndarray, fixed: Facets) -> "SizeField":
        """The wanted sizes, but near enough to those of the facets that the cells must fit."""
        if len(fixed.sizes):
            size, distance = fixed.near(cloud)
            change = tuning.GRADING[1] * distance
            sizes = np.maximum(sizes, (0.7 * size - change).max(axis=1))
            sizes = np.minimum(sizes, (1.2 * size + change).min(axis=1))
        return cls(KDTree(cloud), sizes)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.sizes[self.tree.query(points)[1]])
