"""A smooth vector function of some parameters as a few modes, whose amplitudes are polynomials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from fsi_opt.rom import tuning
from fsi_opt.rom.regression import Ranges, unit_points


@dataclass(frozen=True)
class Polynomial:
    """Some amplitudes as functions of the parameters in `ranges`, each taken to [−1, 1]."""

    ranges: Ranges
    exponents: Sequence[Sequence[int]]  #: for each monomial, the power of each parameter
    coefficients: Sequence[Sequence[float]]  #: (monomials, amplitudes)

    def __call__(self, parameters: Mapping[str, float]) -> np.ndarray:
        (unit,) = 2 * unit_points(self.ranges, [parameters]) - 1
        return np.asarray(monomials(unit, self.exponents) @ self.coefficients)


def monomials(points: np.ndarray, exponents: Sequence[Sequence[int]]) -> np.ndarray:
    """Along the last axis, in place of the points' coordinates."""
    return np.asarray((points[..., None, :] ** np.array(exponents)).prod(axis=-1))


def up_to_degree(count: int, degree: int) -> list[list[int]]:
    """The exponents of the monomials in so many variables."""
    units = np.eye(count + 1, dtype=int)[:, 1:]
    return [np.sum(each, axis=0).tolist() for each in combinations_with_replacement(units, degree)]


def spread_points(ranges: Ranges, count: int) -> list[dict[str, float]]:
    """Two opposite corners, and then quasi-random points that crowd towards the ends as Chebyshev's do."""
    from scipy.stats import qmc  # which is slow to import, and of no use to a finished model

    inner = (1 - np.cos(np.pi * qmc.Halton(len(ranges), rng=0).random(count - 2))) / 2
    low, high = np.array(list(ranges.values())).T
    shares = np.vstack([np.outer([0, 1], np.ones(len(ranges))), inner])
    return [dict(zip(ranges, row, strict=True)) for row in (low + shares * (high - low)).tolist()]


def fitted_modes(
    function: Callable[[Mapping[str, float]], np.ndarray], ranges: Ranges
) -> tuple[Polynomial, np.ndarray]:
    """The amplitudes, each at most about 1, and the modes as columns. The degree is the lowest that fits."""
    values = list[np.ndarray]()
    for degree in range(1, tuning.SHAPE_DEGREE + 1):
        exponents = up_to_degree(len(ranges), degree)
        points = spread_points(ranges, 3 * len(exponents) // 2 + 2)
        values += [function(point) for point in points[len(values) :]]
        table, exact = monomials(2 * unit_points(ranges, points) - 1, exponents), np.array(values)
        coefficients = np.linalg.lstsq(table, exact)[0]
        allowed = tuning.SHAPE_TOLERANCE * np.abs(exact).max()
        fits = np.abs(table @ coefficients - exact).max() <= allowed
        if fits or comb(len(ranges) + degree + 1, degree + 1) > tuning.SHAPE_MONOMIALS:
            break
    left, sizes, modes = np.linalg.svd(table @ coefficients, full_matrices=False)
    largest = np.abs(left).max(axis=0) * sizes
    kept = largest * np.abs(modes).max(axis=1) > allowed
    modes, largest = modes[kept].T, largest[kept]
    return Polynomial(dict(ranges), exponents, (coefficients @ modes / largest).tolist()), modes * largest
