"""What the training runs hold, such as their start states, at other values of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from fsi_opt.rom import tuning

type Ranges = Mapping[str, Sequence[float]]


def parameter_ranges(points: Sequence[Mapping[str, float]]) -> dict[str, tuple[float, float]]:
    """The extremes of the parameters that all points have, and that differ between them."""
    shared = [name for name in points[0] if all(name in point for point in points)]
    values = {name: [point[name] for point in points] for name in shared}
    return {name: (min(seen), max(seen)) for name, seen in values.items() if min(seen) < max(seen)}


def unit_points(ranges: Ranges, points: Sequence[Mapping[str, float]]) -> np.ndarray:
    """(points, parameters), with each range taken to [0, 1]."""
    return np.array(
        [[(p[name] - low) / (high - low) for name, (low, high) in ranges.items()] for p in points]
    )


@dataclass(frozen=True)
class Regression:
    """A vector as a function of the parameters, which takes each run's own value at that run's point.

    It is a polynomial, plus what that misses at the runs, weighted by inverse distance. A positive parameter
    may have negative powers, as a stiffness has in a displacement.
    """

    points: Sequence[Mapping[str, float]]  #: the runs' values of the parameters that differ
    #: For each monomial, the power of each parameter. Without any, the nearest run's value is taken.
    exponents: Sequence[Sequence[int]]

    @classmethod
    def fitted(cls, points: Sequence[Mapping[str, float]], values: np.ndarray) -> Self:
        """With the monomials that best predict each row of `values` from the others."""

        def missed(monomials: Sequence[Sequence[int]]) -> float:
            table = cls(points, monomials)._table(points)
            rest = np.eye(len(points)) - table @ np.linalg.pinv(table)
            if rest.diagonal().min() < 1e-6:  # No run can be left out.
                return np.inf
            return float(np.linalg.norm(rest @ (values - values[0]) / rest.diagonal()[:, None]))

        units = np.eye(len(points[0]), dtype=int)
        positive = [index for index, name in enumerate(points[0]) if all(point[name] > 0 for point in points)]
        factors = np.vstack([np.zeros((1, len(units)), dtype=int), units, -units[positive]])
        pairs = combinations_with_replacement(factors, 2)
        offered = list(dict.fromkeys(tuple((first + second).tolist()) for first, second in pairs))
        best, chosen = offered[: len(units) + 1], offered[:1]
        while len(chosen) < min(len(points) - 1, len(offered)):
            chosen = min(([*chosen, each] for each in offered if each not in chosen), key=missed)
            if np.isfinite(missed(best)) and missed(chosen) < 0.7 * missed(best):
                best = chosen
        if len(units) == 1:  # Along one line, a few runs are best interpolated.
            sign = -1 if min(best)[0] < 0 else 1
            best = [(sign * power,) for power in range(min(len(points), tuning.MOST_DEGREE + 1))]
        return cls(points, best)

    def _table(self, points: Sequence[Mapping[str, float]]) -> np.ndarray:
        scales = {name: max(abs(point[name]) for point in self.points) or 1.0 for name in self.points[0]}
        scaled = np.array([[point[name] / scale for name, scale in scales.items()] for point in points])
        return np.asarray((scaled[:, None] ** np.array(self.exponents)).prod(axis=2))

    def shares(self, at: Mapping[str, float]) -> np.ndarray:
        """Each run's share in the value at a point."""
        ranges = parameter_ranges(self.points)
        squares = ((unit_points(ranges, self.points) - unit_points(ranges, [at])) ** 2).sum(axis=1)
        if not self.exponents or squares.min() < 1e-24:
            return np.eye(len(self.points))[squares.argmin()]
        nearness, table = squares**-2 / np.sum(squares**-2), self._table(self.points)
        return np.asarray(nearness + (self._table([at])[0] - nearness @ table) @ np.linalg.pinv(table))
