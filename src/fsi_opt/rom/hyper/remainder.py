"""Splitting an integral into its expansion about the mean state, and the remainder."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tape import Step, Tape
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.expansion import AffineExpansion
from fsi_opt.rom.hyper.kernel import SampledIntegral


@dataclass(frozen=True)
class Training:
    """The states on which the quadrature is fitted, and the one about which the equations are linearised."""

    states: np.ndarray
    constants: np.ndarray  #: for each state
    mean: np.ndarray
    expansion: AffineExpansion
    #: The coordinates whose products with all others are part of the expansion. See `quadratic`.
    leading: np.ndarray
    #: The relative rounding of the table that holds those products.
    product_rounding: float = 0.0

    def shifts(self) -> list[tuple[int, float]]:
        """The leading coordinates, each with the distance over which its bend is taken."""
        return list(zip(self.leading.tolist(), self.states[:, self.leading].std(axis=0), strict=True))

    @property
    def second_shares(self) -> np.ndarray:
        """A product of two leading coordinates is in the bends of both, so each has half of it."""
        return 1 - np.isin(np.arange(len(self.mean)), self.leading) / 2

    @property
    def second_factors(self) -> np.ndarray:
        """(states, coordinates): what the bends multiply."""
        return np.asarray((self.states - self.mean) * self.second_shares)


def inputs_at(integral: SampledIntegral, states: np.ndarray) -> np.ndarray:
    """(inputs, points, states)."""
    tables = np.split(integral.inputs, np.cumsum(integral.windows[:-1, 1]), axis=1)
    return np.array(
        [
            table @ states[:, start : start + width].T
            for table, (start, width) in zip(tables, integral.windows, strict=True)
        ]
    )


def linear_part(integral: SampledIntegral, training: Training) -> np.ndarray:
    """(anchors, rows, coordinates)."""
    tangents, which = _tangents(integral, training)
    return np.array([_project(integral, each, len(training.mean)) for each in tangents])[which]


def bends(integral: SampledIntegral, training: Training) -> np.ndarray:
    """(leading, rows, coordinates)."""
    found = np.zeros((len(training.leading), integral.tests.shape[2], len(training.mean)))
    for index, rates in _tangent_rates(integral, training):
        no_offsets = np.pad(rates, ((0, 0), (0, 0), (0, 1)))
        found[index] = _project(integral, no_offsets, len(training.mean))
    return found


@lru_cache(maxsize=32)
def _slope_tape(
    steps: tuple[Step, ...], outputs: tuple[int, ...], by: tuple[int, ...]
) -> tuple[Tape, list[int]]:
    """Of each output by some of the inputs; and the inputs that it reads."""
    record = Recorder()
    places = record.replay(steps, partial(record.leaf, "input"))
    leaves = [record.leaf("input", index) for index in by]
    return record.tape([slope for output in outputs for slope in record.gradient(places[output], leaves)])


def _slopes(integral: SampledIntegral, inputs: np.ndarray, constants: Sequence[float]) -> np.ndarray:
    """(outputs, inputs, ...). One that does not exist, as that of √x at 0, is left to the remainder.

    An input that the state does not change, such as a normal, is given none.
    """
    varying, tape = np.flatnonzero((integral.windows != (0, 1)).any(axis=1)).tolist(), integral.tape
    slopes = np.zeros((len(tape.outputs), *inputs.shape))
    if varying:
        derived, read = _slope_tape(tuple(map(tuple, tape.steps)), tuple(tape.outputs), tuple(varying))
        found = derived(list(inputs[read or [0]]), constants)
        slopes[:, varying] = found.reshape(len(slopes), len(varying), *inputs.shape[1:])
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _tangent_rates(integral: SampledIntegral, training: Training) -> Iterator[tuple[int, np.ndarray]]:
    """(points, outputs, inputs), for each leading coordinate that the integral reads, with its number."""
    if not len(training.leading):
        return
    spans = np.array([span for _, span in training.shifts()])
    shifts = spans[:, None] * np.eye(len(training.mean))[training.leading]
    mean, changes = np.split(inputs_at(integral, np.vstack([training.mean, shifts])), [1], axis=2)
    read = np.flatnonzero(changes.any(axis=(0, 1)))
    inputs = np.concatenate([mean, mean + changes[..., read]], axis=2)
    at_mean, *shifted = _slopes(integral, inputs, training.expansion.centre).transpose(3, 2, 0, 1)
    for index, slopes in zip(read.tolist(), shifted, strict=True):
        yield index, np.ascontiguousarray((slopes - at_mean) / spans[index])


def _tangents(integral: SampledIntegral, training: Training) -> tuple[list[np.ndarray], np.ndarray]:
    """(points, outputs, inputs and then 1), for each anchor that differs here; and each one's among them."""
    mean, tangents = inputs_at(integral, training.mean[None])[..., 0], []
    anchors, which = training.expansion.distinct(integral.tape.reads("constant"))
    for constants in anchors:
        slopes = _slopes(integral, mean, constants)
        offsets = integral.tape(list(mean), constants) - (slopes * mean).sum(axis=1)
        tangents.append(np.concatenate([slopes, offsets[:, None]], axis=1).transpose(2, 0, 1).copy())
    return tangents, which


def _project(integral: SampledIntegral, tangent: np.ndarray, size: int) -> np.ndarray:
    linear, tested = np.zeros((integral.tests.shape[2], size)), tangent.mT @ integral.tests
    tables = np.split(integral.inputs, np.cumsum(integral.windows[:-1, 1]), axis=1)
    linear[:, 0] = tested[:, -1].sum(axis=0)
    for slot, (table, (start, width)) in enumerate(zip(tables, integral.windows, strict=True)):
        linear[:, start : start + width] += tested[:, slot].T @ table
    return linear


def _remainders(
    integral: SampledIntegral, tangents: list[np.ndarray], which: np.ndarray, training: Training
) -> np.ndarray:
    inputs = inputs_at(integral, training.states)
    shares = training.expansion.shares(training.constants) @ np.eye(len(tangents))[which]
    remainders = np.empty((*integral.tests.shape[:2], len(training.states)))
    count = max(1, tuning.CACHED_NUMBERS // len(training.states))
    for first in range(0, len(remainders), count):
        these = slice(first, first + count)
        values, part = inputs[:, these].transpose(1, 0, 2), remainders[these]
        part[:] = integral.tape(list(inputs[:, these]), list(training.constants.T)).transpose(1, 0, 2)
        for index, tangent in enumerate(tangents):
            change = tangent[these] - tangents[0][these] if index else tangent[these]
            part -= (change[..., :-1] @ values + change[..., -1:]) * (shares[:, index] if index else 1)
    return remainders


def remainders(integral: SampledIntegral, training: Training) -> tuple[np.ndarray, np.ndarray]:
    """(points, outputs, states), and as (points, outputs) the typical size of their rounding in the kernel.

    That computes the whole integrand, only to have its expansion cancelled.
    """
    tangents, which = _tangents(integral, training)
    magnitudes = np.abs(inputs_at(integral, training.states[::16])).mean(axis=2)
    slopes, rest = np.abs(tangents[0]), _remainders(integral, tangents, which, training)
    rounding = tuning.KERNEL_ROUNDING * (
        np.einsum("pci,ip->pc", slopes[..., :-1], magnitudes) + slopes[..., -1]
    )
    if rates := dict(_tangent_rates(integral, training)):
        rounding += training.product_rounding * np.sqrt(np.mean(rest**2, axis=2))
        factors = inputs_at(integral, training.second_factors).transpose(1, 0, 2)
        changes = (training.states - training.mean)[:, training.leading[list(rates)]].T
        for point, stacked in enumerate(np.stack(list(rates.values()), axis=2)):
            products = stacked.reshape(-1, stacked.shape[2]) @ factors[point]
            rest[point] -= np.einsum("cks,ks->cs", products.reshape(len(stacked), *changes.shape), changes)
    return rest, rounding
