"""Keeping the user's cells along a moving boundary, and boundary layers above all, as they were made.

Each remeshing makes the mesh's distortion permanent in the cells that stay, so they would wear out over
cycles. Instead their nodes go back to where they would be if they had moved rigidly with the boundary.
"""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.cavity import grown
from fsi_opt.remeshing.fluid_mesh import FluidMesh


class Layers:
    """A few layers of cells along the moving boundaries, and all thin cells that are joined to those."""

    def __init__(self, first: FluidMesh, moving: np.ndarray) -> None:
        """`moving`: a mask of the facets of `first`'s outline."""
        self._first, facets = first, first.nodes_of(first.outline[moving])
        self._anchors, local = np.unique(facets, return_inverse=True)
        vertices = first.cells[:, : first.points.shape[1] + 1]
        inside = grown(vertices, np.isin(vertices, facets).any(axis=1), tuning.RIGID_LAYERS - 1)
        while (wider := grown(vertices, inside, 1, ~first.is_thin)).sum() > inside.sum():
            inside = wider
        self._nodes = np.setdiff1d(first.cells[inside], first.nodes_of(first.outline))
        self._nearest = KDTree(first.points[self._anchors]).query(first.points[self._nodes])[1]
        rows = np.repeat(np.arange(len(facets)), facets.shape[1])
        incidence = scipy.sparse.csr_array((np.ones(facets.size), (rows, local.ravel())))
        #: The pairs of anchors that share a facet.
        self._pairs = (incidence.T @ incidence).nonzero()

    def restored(self, mesh: FluidMesh) -> np.ndarray:
        """The points of a deformed mesh, with what remains of the layers put back."""
        numbers = mesh.numbers_of_first(len(self._first.points))
        then, now = self._first.points[self._anchors], mesh.points[numbers[self._anchors]]
        (centre, other), dimension = self._pairs, then.shape[1]
        spokes_then, spokes_now = then[other] - then[centre], now[other] - now[centre]
        moments = np.zeros((len(then), dimension, dimension))
        np.add.at(moments, centre, spokes_now[:, :, None] * spokes_then[:, None])
        # The rotation that fits each anchor's facets best (Kabsch).
        left, _, right = np.linalg.svd(moments)
        left[:, :, -1] *= np.linalg.det(left @ right)[:, None]

        remain = np.isin(numbers[self._nodes], mesh.cells[mesh.is_first])
        nodes, nearest, points = self._nodes[remain], self._nearest[remain], mesh.points.copy()
        offsets = self._first.points[nodes] - then[nearest]
        points[numbers[nodes]] = now[nearest] + np.matvec((left @ right)[nearest], offsets)
        return points
