"""How well data determine the parameters of a least-squares fit, to first order about that fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

#: A column needs this many residuals beyond what the parameters absorb to have a noise level of its own.
_LEAST_FREEDOM = 3.0
#: No column counts as more exact than this share of its size. The runs themselves are not.
LEAST_NOISE = 1e-5
#: A parameter's *inflation* is how many times its standard error exceeds what it would be if the others were
#: known: the root of the variance inflation factor. Beyond the first value it is entangled with others if its
#: error matters. Beyond the second it always is, since the case's smallest flaw then moves it far.
_INFLATED, _DEGENERATE = 5.0, 100.0
#: An error matters from this share of the parameter's value, or of its range if that is less.
_MATTERS = 0.05
#: With an error of this share of the range, the bounds say more than the data.
_UNDETERMINED = 0.3
#: Singular values below this share of the largest are taken for noise in the derivatives.
_RANK_TOLERANCE = 1e-8


def noise_levels(
    residuals: np.ndarray, leverages: np.ndarray, parts: Sequence[slice], sizes: np.ndarray
) -> np.ndarray:
    """Each column's standard deviation. One with too few rows gets the share of its size that all have."""
    squares = np.array([np.sum(residuals[part] ** 2) for part in parts])
    freedom = np.array([np.sum(1 - leverages[part]) for part in parts])
    pooled = np.sum(squares / sizes**2) / max(freedom.sum(), 1.0) * sizes**2
    variances = np.where(freedom >= _LEAST_FREEDOM, squares / np.maximum(freedom, 1.0), pooled)
    return np.maximum(np.sqrt(variances), LEAST_NOISE * sizes)


def pseudo_inverse(jacobian: np.ndarray) -> np.ndarray:
    """From weighted residuals to parameters. A direction that no datum sees gets a huge gain, not zero."""
    count = jacobian.shape[1]
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), _RANK_TOLERANCE)
    return np.asarray(
        np.linalg.pinv(np.vstack([jacobian / norms, _RANK_TOLERANCE * np.eye(count)]), rcond=0)
        / norms[:, None]
    )


def leverages(jacobian: np.ndarray) -> np.ndarray:
    """How far each datum draws the fit to itself, from 0 to 1."""
    return np.clip(np.einsum("ij,ji->i", jacobian, pseudo_inverse(jacobian)[:, : len(jacobian)]), 0, 1)


def serial_correlation(residuals: np.ndarray) -> float:
    """Between neighbours in time; 0 unless it is well beyond chance."""
    found = float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, np.finfo(float).tiny))
    return min(found, 0.99) if found > 3 / np.sqrt(len(residuals)) else 0.0


@dataclass(frozen=True)
class Uncertainty:
    """In the coordinates of the Jacobian that it was made from, in which each range has the length 1."""

    errors: np.ndarray
    correlations: np.ndarray
    inflations: np.ndarray

    @classmethod
    def of(cls, jacobian: np.ndarray, residuals: np.ndarray, parts: Sequence[slice]) -> "Uncertainty":
        """From derivatives and residuals that are both divided by each column's noise level.

        The errors are the greater of the classical ones and of White's, which also hold if the noise grows
        with the signal. Residuals that follow their neighbours count as fewer, as in an AR(1) series.
        """
        gains, rows = pseudo_inverse(jacobian), len(residuals)
        covariance = gains @ gains.T
        plain = np.sqrt(np.diag(covariance))
        factors = np.ones(gains.shape[1])
        for part in parts:
            correlation = serial_correlation(residuals[part])
            factors[part] = min((1 + correlation) / (1 - correlation), part.stop - part.start)
        squares = residuals**2 / np.maximum(1 - leverages(jacobian), 0.1)
        variances = np.maximum(gains**2 @ factors, gains[:, :rows] ** 2 @ (factors[:rows] * squares))
        correlations = np.clip(covariance / np.outer(plain, plain), -1, 1)
        return cls(np.sqrt(variances), correlations, plain * np.linalg.norm(jacobian, axis=0))

    def inseparable(self, magnitudes: np.ndarray) -> list[list[int]]:
        """The groups of parameters whose effects on the data cancel, given their values' magnitudes."""
        matters = self.errors > _MATTERS * np.minimum(magnitudes, 1.0)
        seen = self.errors < _UNDETERMINED * self.inflations
        entangled = (self.inflations > _DEGENERATE) | ((self.inflations > _INFLATED) & matters & seen)
        linked = np.zeros(self.correlations.shape, dtype=bool)
        for index in np.flatnonzero(entangled):
            strengths = np.abs(self.correlations[index]) * (np.arange(len(entangled)) != index)
            linked[index] = (strengths == strengths.max()) | (entangled & (strengths > 0.9))
        count, labels = connected_components(linked, directed=False)
        groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        return [group for group in groups if len(group) > 1]

    def undetermined(self) -> list[int]:
        """The parameters of which the data say less than their bounds do."""
        return [int(index) for index in np.flatnonzero(self.errors > _UNDETERMINED)]
