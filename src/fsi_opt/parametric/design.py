"""Where in the parameter ranges the full model is run. Always the same points, so that training resumes."""

from collections.abc import Sequence
from itertools import islice, product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from fsi_opt.parametric.batch import Point
from fsi_opt.rom import tuning
from fsi_opt.rom.regression import Ranges, unit_points


def training_points(ranges: Ranges, count: int) -> list[Point]:
    """Points far from each other, which reach both ends of every range."""
    if not ranges:
        return [{}]
    if len(ranges) == 1:
        return _scaled(ranges, np.linspace(0, 1, max(count, 2))[:, None])
    ends = np.outer([0, 1], np.ones(len(ranges)))
    return _scaled(ranges, np.vstack([ends, _furthest(ends, _candidates(len(ranges)), count - 2)]))


def most_central(ranges: Ranges, points: Sequence[Point]) -> Point:
    return points[int(np.linalg.norm(unit_points(ranges, points) - 0.5, axis=1).argmin())]


def further_points(ranges: Ranges, taken: Sequence[Point], count: int) -> list[Point]:
    """Points in the largest gaps that `taken` leave, out to the ranges' ends."""
    return _scaled(ranges, _furthest(unit_points(ranges, taken), _candidates(len(ranges)), count))


def validation_points(ranges: Ranges, taken: Sequence[Point], count: int) -> list[Point]:
    """Points in the largest gaps that `taken` leave, inside the ranges."""
    if not ranges:
        return []
    inside = 0.05 + 0.9 * qmc.Halton(len(ranges), rng=1).random(tuning.DESIGN_CANDIDATES)
    return _scaled(ranges, _furthest(unit_points(ranges, taken), inside, count))


def _candidates(dimension: int) -> np.ndarray:
    corners = list(islice(product([0.0, 1.0], repeat=dimension), tuning.DESIGN_CANDIDATES))
    return np.vstack([corners, qmc.Halton(dimension, rng=0).random(tuning.DESIGN_CANDIDATES)])


def _furthest(taken: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    distances, chosen = cdist(candidates, taken).min(axis=1), []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return candidates[chosen]


def _scaled(ranges: Ranges, unit: np.ndarray) -> list[Point]:
    def value(low: float, high: float, share: float) -> float:
        # Short numbers make folder names and tables readable.
        digits = 3 - int(np.floor(np.log10(high - low)))
        return low if share == 0 else high if share == 1 else round(low + share * (high - low), digits)

    return [
        {
            name: value(low, high, share)
            for (name, (low, high)), share in zip(ranges.items(), row, strict=True)
        }
        for row in unit.tolist()
    ]
