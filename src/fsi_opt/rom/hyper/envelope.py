"""The states and loads that a model was trained on, and how far a run leaves them. It needs no mesh."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fsi_opt.rom.accuracy import monitored, monitored_names, variations
from fsi_opt.rom.hyper.dynamics import Dynamics
from fsi_opt.rom.model_file import ModelFile, json_array
from fsi_opt.rom.trust import Evidence


class LoadCheck(NamedTuple):
    """Points at which an expression should equal what the model makes of it."""

    key: str
    points: np.ndarray
    #: (points, the load's amplitudes): gives the model's values there.
    interpolation: np.ndarray
    load: str  #: the name of those amplitudes
    variation: float  #: in the training runs
    #: (points, dimension, shape modes), if they move with the shape.
    motion: np.ndarray | None = None


@dataclass(frozen=True)
class Envelope:
    #: (3, coordinates): each one's lowest and highest trained value, and one over its field's variation.
    bounds: np.ndarray
    #: The longest way that a training run went under constant loads, in such variations.
    free_path: float
    checks: Sequence[LoadCheck]

    def arrays(self) -> dict[str, np.ndarray]:
        """For `Reduction.arrays`."""
        described = [self.free_path, [(check.key, check.load, check.variation) for check in self.checks]]
        arrays = {
            "description": json_array(described),
            "bounds": self.bounds,
        }
        for index, check in enumerate(self.checks):
            arrays |= {f"{index}_points": check.points, f"{index}_interpolation": check.interpolation}
            arrays |= {} if check.motion is None else {f"{index}_motion": check.motion}
        return {f"envelope/{name}": array for name, array in arrays.items()}

    @classmethod
    def read(cls, model: ModelFile, size: int) -> Self:
        """A model of version 0.1.0 has none, and gets one that nothing leaves."""
        if not model.holds("envelope"):
            return cls(np.zeros((3, size)), np.inf, [])
        arrays = model.read_group("envelope")
        free_path, described = json.loads(arrays["description"].tobytes())
        checks = [
            LoadCheck(
                key,
                arrays[f"{index}_points"],
                arrays[f"{index}_interpolation"],
                load,
                variation,
                arrays.get(f"{index}_motion"),
            )
            for index, (key, load, variation) in enumerate(described)
        ]
        return cls(arrays["bounds"], free_path, checks)


#: A record's first entries. Then come the monitored columns' highest values, and minus their lowest.
_START, _PATH, _LONGEST_PATH, _EXCURSION, _MISSED_LOAD, _EXTREMES = range(6)


class Watch:
    """Keeps a run's record: one row of numbers, with all that its verdict needs of the steps so far."""

    def __init__(self, envelope: Envelope, dynamics: Dynamics, columns: Sequence[str]) -> None:
        self._envelope, self._dynamics, self._steady = envelope, dynamics, dynamics.case.time.steady
        self._names = monitored_names(columns)

    def blank(self, start: float = -np.inf) -> np.ndarray:
        """The record of no steps. `start` is the time of the model's own start, if the run begins there."""
        return np.concatenate([[start], np.zeros(_EXTREMES - 1), np.full(2 * len(self._names), np.nan)])

    def follow(
        self, record: np.ndarray, times: np.ndarray, states: np.ndarray, columns: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """The record after each of some steps. `states` begin with the one before them."""
        low, high, scales = self._envelope.bounds
        rows = np.tile(self.blank() if self._steady else record, (len(times) + 1, 1))
        new, loads = rows[1:], states[:, self._dynamics.operators.coordinates.load_part]
        new[:, _EXCURSION] = np.linalg.norm((states[1:] - states[1:].clip(low, high)) * scales, axis=1)
        new[:, _MISSED_LOAD] = self._missed_load(times, states[1:])
        if not self._steady:
            path = np.cumsum(np.linalg.norm(np.diff(states, axis=0) * scales, axis=1)) + record[_PATH]
            forced = ~np.isclose(loads[1:], loads[:-1], rtol=1e-5, atol=0).all(axis=1)
            new[:, _PATH] = new[:, _LONGEST_PATH] = path - np.maximum.accumulate(path * forced)
        values = np.array(list(monitored(columns).values())).reshape(len(self._names), len(times)).T
        new[:, _EXTREMES:] = np.hstack([values, -values])
        rows[:, _LONGEST_PATH:] = np.fmax.accumulate(rows[:, _LONGEST_PATH:])
        return new

    def _missed_load(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        missed, blocks = np.zeros(len(times)), self._dynamics.operators.coordinates.blocks
        for key, points, interpolation, load, variation, motion in self._envelope.checks:
            points = points if motion is None else points + motion @ self._dynamics.shape
            expression, when = (
                self._dynamics.coefficients.expressions[key],
                times + np.inf if self._steady else times,
            )
            actual = expression(np.tile(points, (len(times), 1)), np.repeat(when, len(points))).reshape(
                len(times), -1
            )
            made = states[:, blocks.get(f"load {load}", slice(0))] @ interpolation.T
            difference = np.abs(actual * (times[:, None] if self._steady else 1) - made).max(axis=1)
            missed = np.maximum(missed, np.nan_to_num(difference, nan=variation) / variation)
        return missed

    def free_path(self, record: np.ndarray) -> float:
        """The longest way that the run went under constant loads."""
        return float(record[_LONGEST_PATH])

    def evidence(self, record: np.ndarray, time: float) -> Evidence:
        """Of a run that has come to `time`."""
        highs, lows = record[_EXTREMES:].reshape(2, -1)
        return Evidence(
            variations=variations(
                dict(zip(self._names, zip(-lows, highs, strict=True), strict=True)), self._steady
            ),
            elapsed=time - record[_START] - self._dynamics.case.time.step * (1 + 1e-6),
            excursion=float(record[_EXCURSION]),
            missed_load=float(record[_MISSED_LOAD]),
            free_motion=self.free_path(record) / self._envelope.free_path,
        )
