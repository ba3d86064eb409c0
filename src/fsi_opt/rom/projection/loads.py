"""Loads and prescribed values as a few shapes times amplitudes.

The shapes are found from the run's own expressions, so a load that the training never saw still acts.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Expression
from fsi_opt.discrete.loads import amount
from fsi_opt.discrete.part import Part
from fsi_opt.errors import Unsolvable
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.model import Model
from fsi_opt.model.schemes import Instant
from fsi_opt.parallel import total
from fsi_opt.rom.projection import tuning


class Moment(NamedTuple):
    """All that the loads depend on."""

    coefficients: Coefficients
    instant: Instant


def moments(coefficients: Coefficients, times: Iterable[float]) -> list[Moment]:
    """Those of some times; in a steady case, that of the whole loads."""
    case = coefficients.case
    return [Moment(coefficients, Instant.of(case, time)) for time in ([1.0] if case.time.steady else times)]


class NewShape(Exception):
    """A load has left the span of its shapes. It is raised on all ranks together."""


class Load(Protocol):
    """A vector that changes with time or parameters."""

    #: (this rank's entries, shapes)
    shapes: np.ndarray

    def amplitudes(self, moment: Moment) -> np.ndarray:
        """Equal on all ranks. Raises NewShape. Collective."""


class ShapedLoad:
    """A Load with orthonormal shapes. Finding its amplitudes reads only the entries that can be nonzero."""

    def __init__(
        self,
        comm: MPI.Comm,
        vector: Callable[[Moment], np.ndarray],
        entries: np.ndarray,
        seen: Iterable[Moment],
        known: np.ndarray,
    ) -> None:
        """The shapes span the columns `known`, and `vector` at the moments `seen`. Collective."""
        self._comm, self._vector, self._entries = comm, vector, entries
        self._basis = np.zeros((len(entries), 0))
        for column in known[entries].T:
            self._include(column)
        for moment in seen:
            with suppress(Unsolvable):  # The run will report that, if it comes so far.
                self._include(vector(moment)[entries])
        self.shapes = np.zeros((len(known), self._basis.shape[1]))
        self.shapes[entries] = self._basis

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The amplitudes, what they leave, and its norm."""
        amplitudes = total(self._comm, values @ self._basis)
        rest = values - self._basis @ amplitudes
        return amplitudes, rest, float(np.sqrt(total(self._comm, np.array([rest @ rest]))[0]))

    def _include(self, values: np.ndarray) -> None:
        amplitudes, rest, norm = self._split(values)
        if norm > 0.1 * tuning.SHAPE_TOLERANCE * np.linalg.norm(amplitudes):
            _, rest, norm = self._split(rest)
            self._basis = np.column_stack([self._basis, rest / norm])

    def nearest(self, vectors: np.ndarray) -> np.ndarray:
        """The amplitudes that come nearest to any vector, or to columns."""
        return total(self._comm, self._basis.T @ vectors[self._entries])

    def amplitudes(self, moment: Moment) -> np.ndarray:
        amplitudes, _, norm = self._split(self._vector(moment)[self._entries])
        if norm > tuning.SHAPE_TOLERANCE * np.sqrt(amplitudes @ amplitudes):
            raise NewShape
        return amplitudes


class UniformLoad:
    """A Load that is the same everywhere, so that its amplitudes are its components."""

    def __init__(self, part: Part, name: str, width: int) -> None:
        self._name, self._axes = name, range(width)
        units = [tuple(Expression(str(int(i == axis))) for i in self._axes) for axis in self._axes]
        self.shapes = np.column_stack([part.load_fields[name](unit, Instant(0.0)).ravel() for unit in units])

    def amplitudes(self, moment: Moment) -> np.ndarray:
        load = moment.coefficients.loads[self._name]
        return np.array([amount(load[axis:], moment.instant) for axis in self._axes])


def varying_loads(part: Part, model: Model, seen: Sequence[Moment]) -> dict[str, Load]:
    """Those of the loads that a side's terms read which change during a run, by name. Collective."""
    coefficients, region, loads = seen[0].coefficients, part.region, dict[str, Load]()

    def field(name: str, moment: Moment) -> np.ndarray:
        return part.load_fields[name](moment.coefficients.loads[name], moment.instant).ravel()

    for name in part.load_fields:
        components = [each for each in coefficients.loads[name][: region.dimension] if each]
        if not (coefficients.case.time.steady or any(each.depends_on_time for each in components)):
            continue
        if not any(each.depends_on_space for each in components):
            loads[name] = UniformLoad(part, name, len(components))
            continue
        entries = np.arange(len(region.nodes) * len(components))
        nothing = np.zeros((len(entries), 0))
        if name in model.surfaces:
            entries = entries.reshape(-1, len(components))[region.find_nodes(model.surfaces[name].nodes)[1]]
        loads[name] = ShapedLoad(region.comm, partial(field, name), entries.ravel(), seen, nothing)
    return loads
