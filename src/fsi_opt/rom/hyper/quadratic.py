"""The part of the flow's equations that is quadratic about the mean state. Serial.

Convection is as large as the linear part, and sampling it takes thousands of points. So every product of
two coordinates, of which at least one is *leading*, is projected exactly. The *bends* hold those: for each
leading coordinate, the rate at which the linear part changes along it.
"""

import numpy as np

from fsi_opt.kernels.tape import Tape
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.bases import Bases
from fsi_opt.rom.hyper.kernel import SampledIntegral
from fsi_opt.rom.hyper.remainder import Training

#: The blocks that may lead, each with its basis.
_BLOCKS = {"velocity": "velocity", "displacement": "displacement", "mesh_velocity": "displacement"}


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


def as_integrals(bends: np.ndarray, training: Training, bases: Bases) -> list[SampledIntegral]:
    """The products as the kernel sums them: each coordinate is a point, and each leading one an output.

    They are products of the coordinates themselves. Taking their linear part away leaves those of the
    changes.
    """
    size = len(training.mean)
    # Powers of two, which half precision holds exactly.
    scales = np.ldexp(1.0, np.frexp(np.abs(training.states).max(axis=0))[1])
    integrals = []
    for block in (bases.coordinates.blocks[name] for name in _BLOCKS):
        which = np.flatnonzero((training.leading >= block.start) & (training.leading < block.stop))
        firsts, seconds = training.leading[which], np.flatnonzero(bends[which].any(axis=(0, 1)))
        if not len(seconds):
            continue
        count = len(firsts)
        steps = [("input", k) for k in range(count + 1)] + [("multiply", k, count) for k in range(count)]
        windows = np.array([*((first, 1) for first in firsts), (0, size)])
        inputs = np.hstack([np.tile(1 / scales[firsts], (len(seconds), 1)), np.diag(1 / scales)[seconds]])
        tests = bends[which] * scales[firsts, None, None] * (scales * training.second_shares)
        tests = tests.transpose(2, 0, 1)[seconds]
        tape = Tape(steps, list(range(count + 1, 2 * count + 1)))
        integrals.append(SampledIntegral(tape, windows, inputs.astype(np.float32), tests.astype(np.float32)))
    return integrals
