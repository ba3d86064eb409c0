"""The cell that holds a probe, at many steps of a moving mesh at once."""

import numpy as np

from fsi_opt.mesh.probes import ON_CURVED_BOUNDARY, near_origin, pull_back
from fsi_opt.mesh.shapes import SIMPLICES, element
from fsi_opt.mesh.small_matrices import solutions

#: A point that is no further outside a cell than this, in reference coordinates, is in it.
_INSIDE = 1e-9


def holding_cells(
    shape: str, nodes: np.ndarray, slack: float = ON_CURVED_BOUNDARY
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps at which a cell holds the origin, that cell, and its shape functions there.

    `nodes` is (steps, cells, nodes, dimension). The origin may lie up to `slack` outside the cell.
    """
    near = near_origin(nodes)
    steps, cells = np.nonzero(near | (np.isinf(slack) and not near.any()))
    # Newton's method is slow in the cells that miss the point, so each step's likeliest is tried first.
    likeliest = _least_of_each(steps, _roughly_outside(shape, nodes[steps, cells]))
    _, weights, outside, _ = pull_back(shape, nodes[steps[likeliest], cells[likeliest]], 0.0, reach=1)
    found = cells[likeliest]
    if (missed := outside > _INSIDE).any():
        again = np.flatnonzero(np.isin(steps, steps[likeliest[missed]]))
        others = pull_back(shape, nodes[steps[again], cells[again]], 0.0, reach=1)
        best = _least_of_each(steps[again], others.outside)
        found[missed], weights[missed], outside[missed] = (
            each[best] for each in (cells[again], others.weights, others.outside)
        )
    held = outside <= slack
    return steps[likeliest[held]], found[held], weights[held]


def _least_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group in turn, the index of its least value."""
    order = np.argsort(values)
    return order[np.unique(groups[order], return_index=True)[1]]


def _roughly_outside(shape: str, nodes: np.ndarray) -> np.ndarray:
    """How far outside each cell the origin would be, if the cell's map were linear. Negative inside."""
    lagrange = element(shape)
    middle = lagrange.points.mean(axis=0)
    mapped = lagrange.tabulate(1, middle[None])[:, 0, :, 0] @ nodes  # the image, and then the tangents
    reference = middle - solutions(mapped[:, 1:].T, mapped[:, 0].T).T
    reference[~np.isfinite(reference)] = np.inf
    furthest = reference.sum(axis=1) if shape in SIMPLICES else reference.max(axis=1)
    return np.asarray(np.maximum(-reference.min(axis=1), furthest - 1))
