"""Moving the nodes of new cells, to better their shape and to bend them along a curved boundary."""

import numpy as np
import scipy.optimize
import scipy.sparse

from fsi_opt.mesh.shapes import node_corners
from fsi_opt.mesh.small_matrices import cofactors, determinants
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.quality import gradients, jacobians, measure

_ITERATIONS, _TURNS = 40, 4
#: A cell is bent if its curved facets leave it less than this share of the quality that it has if straight.
_KEPT_IF_CURVED = 0.6


def smoothed(
    shape: str, points: np.ndarray, cells: np.ndarray, is_free: np.ndarray, widening: np.ndarray
) -> np.ndarray:
    """The points, with the free vertices of poor cells moved, and the free edges of tangled ones bent.

    Straight cells are valid once their vertices are shifted by `widening`.
    """
    dimension = points.shape[1]
    ends = cells[:, node_corners(shape)[dimension + 1 :]]
    middles, first = np.unique(cells[:, dimension + 1 :], return_index=True)
    ends, identity = ends.reshape(-1, 2)[first], scipy.sparse.eye_array(len(points), format="csr")

    poor = measure(shape, points, cells)[:, 0] < tuning.POOR[dimension]
    if len(vertices := _free(cells[poor, : dimension + 1], is_free)):
        halves = identity[middles].T @ (identity[ends[:, 0]] + identity[ends[:, 1]]) / 2
        points = _optimised(shape, points, cells, (identity + halves).tocsc()[:, vertices], None)

    straight = points + widening
    straight[middles] = straight[ends].mean(axis=1)
    possible = measure(shape, straight, cells)[:, 0].clip(1e-12)
    for turn in range(_TURNS):
        found = measure(shape, points, cells, divisions=3)[:, 0]
        if not len(nodes := _free(cells[found < _KEPT_IF_CURVED * possible], is_free)) or (
            turn and found.min() > 0
        ):
            break
        points = _optimised(shape, points, cells, identity.tocsc()[:, nodes], straight)
    return points


def _free(nodes: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    return np.unique(nodes[is_free[nodes]])


def _optimised(
    shape: str, points: np.ndarray, cells: np.ndarray, moves: scipy.sparse.csc_array, ideal: np.ndarray | None
) -> np.ndarray:
    """Lessen the sum of 1 / quality², by combining the columns of `moves`.

    Quality is measured against the cells on the `ideal` points, or against regular ones. A determinant
    that is smoothly kept positive lets the same sum untangle cells (Escobar and others, 2003).
    """
    cells = cells[np.isin(cells, moves.indices).any(axis=1)]
    nodes, local = np.unique(cells, return_inverse=True)
    local, dimension, table = local.reshape(cells.shape), points.shape[1], gradients(shape, 3)
    frames = jacobians(table[:1], (points if ideal is None else ideal)[cells])[:, :, 0]
    lengths = np.sqrt(np.sum(frames**2, axis=(0, 1)) / dimension)
    thickness = np.abs(determinants(frames)) / lengths ** (dimension - 1)
    # A flat or inverted cell is no ideal.
    to_regular = np.full(len(cells), ideal is None) | (determinants(frames) < 1e-3 * lengths**dimension)
    frames[:, :, to_regular] = np.eye(dimension)[:, :, None] * lengths[to_regular]
    thickness[to_regular] = np.maximum(thickness, lengths / 10)[to_regular]
    inverse = cofactors(frames).swapaxes(0, 1) / determinants(frames)
    reach = np.full(len(nodes), np.inf)
    np.minimum.at(reach, local, thickness[:, None])
    shifts = scipy.sparse.csr_array(moves)[nodes]
    shifts = shifts @ scipy.sparse.diags_array(0.1 * reach[shifts.argmax(axis=0)])

    def relative(x: np.ndarray) -> np.ndarray:
        moved = points[nodes] + shifts @ x.reshape(-1, dimension)
        return np.asarray(np.einsum("ijpc,jkc->ikpc", jacobians(table, moved[local]), inverse))

    start = np.zeros(shifts.shape[1] * dimension)
    floor = 1e-3 + 0.3 * np.maximum(-determinants(relative(start)).min(axis=0), 0)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        a = relative(x)
        volume, norm = determinants(a), np.sum(a**2, axis=(0, 1))
        root = np.hypot(volume, 2 * floor)
        positive = np.where(volume > 0, (volume + root) / 2, 2 * floor**2 / (root + np.abs(volume)))
        terms = (norm / dimension) ** dimension / positive**2
        slopes = 2 * terms / terms.sum() * (dimension * a / norm - cofactors(a) / root)
        by_node = np.einsum("ikpc,jkc,pnj->icn", slopes, inverse, table, optimize=True)
        forces = np.column_stack([np.bincount(local.ravel(), each.ravel()) for each in by_node])
        return float(np.log(terms.sum())), (shifts.T @ forces).ravel()

    best = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}
    )
    points = points.copy()
    points[nodes] += shifts @ best.x.reshape(-1, dimension)
    return points
