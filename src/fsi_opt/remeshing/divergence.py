"""Making an interpolated velocity satisfy the discrete equation of continuity again.

The pressure of the next step would otherwise remove its divergence, with a spike of the order of 1/Δt.
"""

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fsi_opt.forms import QUADRATURE_DEGREE
from fsi_opt.mesh.shapes import VERTEX_COUNT, element
from fsi_opt.remeshing.quality import cofactors, determinants, jacobians

_CHUNK = 4096
#: The weight with which a chamber's net inflow is spread over its volume, rather than left to one vertex.
_COMPRESSIBILITY = 1e-10
_TOLERANCE = 1e-9


def divergence_matrix(shape: str, points: np.ndarray, cells: np.ndarray) -> scipy.sparse.csr_array:
    """∫ q ∇·u, as the solver integrates it: a row for each vertex, a column for each node's components."""
    kind, corners, dimension = basix.CellType[shape], VERTEX_COUNT[shape], points.shape[1]
    places, weights = basix.make_quadrature(kind, QUADRATURE_DEGREE)
    table = element(shape).tabulate(1, places)[1:, :, :, 0].transpose(1, 2, 0)
    tests = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, places)[0, :, :, 0]
    products = np.einsum("p,pv,pnj->jpvn", weights, tests, table).reshape(dimension * len(places), -1)
    entries = np.empty((len(cells), products.shape[1], dimension))
    for start in range(0, len(cells), _CHUNK):
        areas = cofactors(jacobians(table, points[cells[start : start + _CHUNK]]))
        entries[start : start + _CHUNK] = (products.T @ areas.reshape(dimension, len(products), -1)).T
    entries = entries.reshape(len(cells), corners, -1)
    dofs = (dimension * cells[:, :, None] + np.arange(dimension)).reshape(len(cells), 1, -1)
    rows, columns = np.broadcast_arrays(cells[:, :corners, None], dofs)
    size = int(rows.max()) + 1, points.size
    return scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=size)


def node_volumes(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The diagonal of the mass matrix."""
    places, weights = basix.make_quadrature(basix.CellType[shape], 4)
    table = element(shape).tabulate(0, places)[0, :, :, 0]
    middle = element(shape).tabulate(1, places.mean(axis=0)[None])[1:, :, :, 0].transpose(1, 2, 0)
    volumes = np.abs(determinants(jacobians(middle, points[cells])))[0]
    return np.bincount(cells.ravel(), np.outer(volumes, weights @ table**2).ravel())


def least_change(
    divergence: scipy.sparse.csr_array, excess: np.ndarray, volumes: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """The velocity of least kinetic energy whose divergence is `excess`, as (nodes, dimension).

    `held`: at each node, the projector onto the directions in which it must vanish.
    """
    blocks, nodes = (np.eye(held.shape[1]) - held) / volumes[:, None, None], np.arange(len(held) + 1)
    gradient = scipy.sparse.bsr_array((blocks, nodes[:-1], nodes)).tocsr() @ divergence.T
    laplacian = scipy.sparse.csr_array(divergence @ gradient)
    masses = volumes[: len(excess)]
    level = _COMPRESSIBILITY * np.median(laplacian.diagonal() / masses)
    laplacian = laplacian + scipy.sparse.diags_array(level * masses)
    if held.shape[1] == 2 or len(excess) < 5000:
        potential = scipy.sparse.linalg.spsolve(laplacian.tocsc(), excess, "MMD_AT_PLUS_A")
    else:
        scaling = scipy.sparse.diags_array(1 / laplacian.diagonal())
        potential = scipy.sparse.linalg.cg(laplacian, excess, rtol=_TOLERANCE, M=scaling)[0]
    return np.reshape(gradient @ potential, held.shape[:2])
