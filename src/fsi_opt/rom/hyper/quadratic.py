"""The part of the flow's equations that is quadratic about the mean state. Serial.

Convection is as large as the linear part, and sampling it takes thousands of points. So every product of
two coordinates, of which at least one is *leading*, is projected exactly. The *bends* hold those: for each
leading coordinate, the rate at which the linear part changes along it.
"""

import numpy as np

from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.bases import Bases
from fsi_opt.rom.hyper.kernel import Products
from fsi_opt.rom.hyper.remainder import Training

#: The blocks that may lead, each with its basis.
_BLOCKS = {"velocity": "velocity", "displacement": "displacement", "mesh_velocity": "displacement"}
#: The products that are left out together.
_AT_ONCE = 32


def leading_coordinates(states: np.ndarray, bases: Bases) -> np.ndarray:
    """Those that hold most of the variation of the flow, and of its mesh."""
    leading, units = [], np.eye(bases.coordinates.size)
    moving = bases.problem.mesh_motion is not None
    for block, name in list(_BLOCKS.items())[: 3 if moving else "velocity" in bases.columns]:
        own = np.arange(bases.coordinates.size)[bases.coordinates.blocks[block]]
        energies = states[:, own].var(axis=0) * bases.squares(units[own], name, block)
        order = np.argsort(-energies)
        tails = np.cumsum(energies[order][::-1])[::-1]
        count = np.count_nonzero(tails > tuning.TRAILING_SHARE**2 * energies.sum())
        leading += own[order[: min(int(count), tuning.MOST_LEADING[name])]].tolist()
    return np.array(leading, dtype=int)


def quadratic_part(bends: np.ndarray, training: Training) -> np.ndarray:
    """(rows, states), from bends as (leading, rows, coordinates)."""
    changes = (training.states - training.mean)[:, training.leading]
    return np.asarray((bends @ training.second_factors.T * changes.T[:, None]).sum(axis=0))


def as_products(
    bends: np.ndarray, training: Training, row_weights: np.ndarray, loss: float
) -> Products | None:
    """The bends as the kernel sums them, without the least products. Together those come to `loss`."""
    leading, changes = training.leading, training.states - training.mean
    spans = np.abs(changes).max(axis=0)
    spans[spans == 0] = 1
    tests = bends * (spans[leading, None, None] * spans * training.second_shares)
    # A product of two leading coordinates is listed once.
    among = tests[:, :, leading].transpose(1, 0, 2)
    tests[:, :, leading] = (np.triu(among) + np.triu(among.mT, 1)).transpose(1, 0, 2)
    which, seconds = np.nonzero(tests.any(axis=1))
    pairs, tests = np.column_stack([leading[which], seconds]), tests[which, :, seconds]

    factors, weighted = (changes / spans)[:, pairs].prod(axis=2), tests @ row_weights.T
    order = np.argsort(np.linalg.norm(factors, axis=0) * np.linalg.norm(weighted, axis=1))
    lost = np.zeros((len(changes), len(row_weights)))
    for first in range(0, len(order), _AT_ONCE):
        these = order[first : first + _AT_ONCE]
        lost += factors[:, these] @ weighted[these]
        if np.linalg.norm(lost) > loss * np.sqrt(len(changes)):
            kept = np.sort(order[first:])
            return Products(training.mean, spans, pairs[kept], tests[kept].astype(np.float32))
    return None
