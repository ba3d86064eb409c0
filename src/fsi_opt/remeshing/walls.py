"""From the walls of a regenerated mesh to those of the case's own, on which the maps of a cycle lie."""

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from fsi_opt.remeshing.fluid_mesh import FluidMesh


def to_first_walls(mesh: FluidMesh, nodes: np.ndarray, first: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix from values at a mesh's nodes to those at the points `first`. `nodes` are its walls'.

    A node that remains keeps its value, and one that is gone takes a mean of its nearest successors.
    """
    dimension = mesh.points.shape[1]
    distances, nearest = KDTree((mesh.points - mesh.displaced)[nodes]).query(first, dimension)
    shares = 1 / (distances + 1e-12 * np.ptp(mesh.points))
    shares /= shares.sum(axis=1, keepdims=True)
    places = np.repeat(np.arange(len(first)), dimension), nodes[nearest].ravel()
    return scipy.sparse.csr_array((shares.ravel(), places), shape=(len(first), len(mesh.points)))
