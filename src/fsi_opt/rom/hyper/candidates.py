"""The quadrature points of an integral that may stand for all. Serial.

Only these are tabulated for every mode, so memory does not grow with the mesh.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.kernel import SampledIntegral
from fsi_opt.rom.hyper.points import point_numbers
from fsi_opt.rom.hyper.remainder import Training, inputs_at, remainders
from fsi_opt.rom.hyper.terms import Integrand, ReducedTerm


@dataclass(frozen=True)
class Candidates:
    """Point i adds the matrix Σ_c tests[i, c] ⊗ remainders[i, c], of rows by states, times norms[i].

    Each of those matrices has unit norm. They are in single precision, with the rows weighted.
    """

    numbers: np.ndarray  #: of the points, as for `Points`
    tests: np.ndarray  #: (points, outputs, rows)
    remainders: np.ndarray  #: (points, outputs, states)
    norms: np.ndarray
    cost: int  #: the numbers that the kernel reads for each point


def find_candidates(
    term: ReducedTerm, integrand: Integrand, training: Training, row_weights: np.ndarray
) -> Candidates | None:
    """Points drawn at random, the more likely the more they add to the equations. None if none adds."""
    sizes = _sizes(term, integrand, training, row_weights)
    priorities = np.sqrt(sizes) / np.random.default_rng(0).uniform(size=len(sizes))
    numbers = np.sort(np.argsort(-priorities)[: min(tuning.CANDIDATE_POINTS, int(np.count_nonzero(sizes)))])
    if not len(numbers):
        return None
    pieces = []
    for these in np.array_split(numbers, -(-len(numbers) // tuning.POINTS_AT_ONCE)):
        interrupts.check(MPI.COMM_SELF)
        integral = term.at_points(integrand, these[:, None])
        tests, (rest, rounding) = integral.tests @ row_weights.T, remainders(integral, training)
        squares = ((tests @ tests.mT) * (rest @ rest.mT)).sum(axis=(1, 2))
        noise = rest.shape[2] * (np.vecdot(tests, tests) * rounding**2).sum(axis=1)
        norms = np.sqrt((squares + noise).clip(1e-300))
        scales = np.linalg.norm(rest, axis=2, keepdims=True).clip(1e-300)
        tests *= scales / norms[:, None, None]
        pieces.append((tests.astype(np.float32), (rest / scales).astype(np.float32), norms))
    tests, rest, norms = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    return Candidates(numbers, tests, rest, norms, integral.cost // len(these))


def _sizes(
    term: ReducedTerm, integrand: Integrand, training: Training, row_weights: np.ndarray
) -> np.ndarray:
    """Roughly how much each point's remainder adds: its differences on the way to a few of the states."""
    random, count = np.random.default_rng(0), tuning.SKETCH_STATES
    chosen = np.linspace(0, len(training.states) - 1, count).astype(int)
    mixes = row_weights.T @ random.standard_normal((len(row_weights), tuning.SKETCH_ROWS))
    sketch = term.sketched(np.vstack([training.mean, training.states[chosen] - training.mean]), mixes)
    # The mean, and then each third of the way to each state.
    shares = np.vstack([np.zeros(count), *(np.eye(count) * third / 3 for third in (1, 2, 3))])
    centre = training.expansion.centre
    constants = list((centre + shares @ (training.constants[chosen] - centre)).T)
    states = np.column_stack([np.ones(len(shares)), shares])

    numbers, sizes = point_numbers(term.part.region, term.term.where), [np.zeros(0)]
    at_once = max(1, tuning.CACHED_NUMBERS // len(states) // numbers.shape[1])
    for first in range(0, len(numbers), at_once):
        interrupts.check(MPI.COMM_SELF)
        integral = sketch.at_points(integrand, numbers[first : first + at_once])
        values = integral.tape(list(inputs_at(integral, states)), constants)
        start, (near, far, end) = values[..., :1], np.split(values[..., 1:], 3, axis=2)
        rest = np.abs(start - near - far + end)
        if len(training.leading):  # Little of the second difference is left to the points.
            rest = tuning.TRAILING_SHARE**2 * rest + 2 * np.abs(end - 3 * far + 3 * near - start)
        rest[~(rest > tuning.POD_ROUND_OFF * np.abs(values).max(axis=(0, 2), keepdims=True))] = 0
        sizes.append(
            np.sqrt((np.vecdot(rest, rest).T * np.vecdot(integral.tests, integral.tests)).sum(axis=1))
        )
    return np.concatenate(sizes)


def tabulated(
    term: ReducedTerm, integrand: Integrand, numbers: np.ndarray, weights: np.ndarray
) -> SampledIntegral:
    """The integrand at some points, in single precision and with their weights multiplied."""
    integral = term.at_points(integrand, numbers[:, None])
    tests = integral.tests * weights[:, None, None]
    return replace(integral, inputs=integral.inputs.astype(np.float32), tests=tests.astype(np.float32))
