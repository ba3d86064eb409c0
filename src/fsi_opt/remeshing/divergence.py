"""Making an interpolated velocity satisfy the discrete equation of continuity again.

The pressure of the next step would otherwise remove its divergence, with a spike of the order of 1/Δt.
"""

from collections.abc import Callable

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fsi_opt.forms import QUADRATURE_DEGREE
from fsi_opt.mesh.shapes import VERTEX_COUNT, element
from fsi_opt.mesh.small_matrices import cofactors, determinants
from fsi_opt.remeshing.quality import jacobians

_CHUNK = 4096
#: The weight with which a chamber's net inflow is spread over its volume, rather than left to one vertex.
_COMPRESSIBILITY = 1e-10
_TOLERANCE, _STEPS, _FACTORISED_IN_3D = 1e-9, 6, 5000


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


def cell_rule(shape: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape functions at the quadrature points, (points, nodes), and the weights, (cells, points)."""
    places, weights = basix.make_quadrature(basix.CellType[shape], QUADRATURE_DEGREE)
    table = element(shape).tabulate(1, places)[..., 0]
    volumes = [
        determinants(jacobians(table[1:].transpose(1, 2, 0), points[cells[start : start + _CHUNK]]))
        for start in range(0, len(cells), _CHUNK)
    ]
    return table[0], np.hstack(volumes).T * weights


def mass_matrix(shapes: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> scipy.sparse.csr_array:
    """That of a scalar, from a `cell_rule`."""
    entries = weights @ (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), -1)
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    return scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))


def nearest_change(
    mass: scipy.sparse.csr_array,
    moments: np.ndarray,
    divergence: scipy.sparse.csr_array,
    wanted: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """The velocity δ of a `wanted` divergence that is nearest, in L², to one with these integrals ∫ e φ.

    `held`: at each node, the projector onto the directions in which δ must vanish. It takes a few steps of
    conjugate gradients, among velocities of that divergence, with the mass matrix's diagonal.
    """
    volumes, nodes = mass.diagonal(), np.arange(len(held) + 1)
    blocks = (np.eye(held.shape[1]) - held) / volumes[:, None, None]
    mobility = scipy.sparse.bsr_array((blocks, nodes[:-1], nodes)).tocsr()
    gradient = mobility @ divergence.T
    solve = _poisson_solver(
        scipy.sparse.csr_array(divergence @ gradient), volumes[: len(wanted)], held.shape[1]
    )

    def projected(forces: np.ndarray) -> np.ndarray:
        velocity = mobility @ forces
        return np.asarray(velocity - gradient @ solve(divergence @ velocity))

    def weighed(velocity: np.ndarray) -> np.ndarray:
        return np.ravel(mass @ velocity.reshape(moments.shape))

    size, change = (moments.size,) * 2, gradient @ solve(wanted)
    weigh, project = (
        scipy.sparse.linalg.LinearOperator(size, each, dtype=float) for each in (weighed, projected)
    )
    if (moments.ravel() - weighed(change)).any():
        change += scipy.sparse.linalg.cg(weigh, moments.ravel() - weighed(change), maxiter=_STEPS, M=project)[
            0
        ]
    return np.reshape(change, moments.shape)


def _poisson_solver(
    laplacian: scipy.sparse.csr_array, volumes: np.ndarray, dimension: int
) -> Callable[[np.ndarray], np.ndarray]:
    level = _COMPRESSIBILITY * np.median(laplacian.diagonal() / volumes)
    laplacian = laplacian + scipy.sparse.diags_array(level * volumes)
    if dimension == 2 or len(volumes) < _FACTORISED_IN_3D:
        return scipy.sparse.linalg.splu(
            laplacian.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}
        ).solve
    scaling = scipy.sparse.diags_array(1 / laplacian.diagonal())
    return lambda load: scipy.sparse.linalg.cg(laplacian, load, rtol=_TOLERANCE, M=scaling)[0]
