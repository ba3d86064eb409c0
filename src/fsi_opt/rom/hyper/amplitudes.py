"""The amplitudes of the loads, which are all that the reduced equations read of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsi_opt.model.coefficients import Coefficients
from fsi_opt.rom.polynomial import Polynomial


class LoadSample(NamedTuple):
    """An amplitude: the value of one of the case's expressions at one point."""

    key: str
    point: Sequence[float]
    #: (dimension, shape modes), if the point moves with the shape.
    motion: Sequence[Sequence[float]] = ()
    #: The exponents and coefficients of a polynomial in the shape's parameters that multiplies the value.
    factor: tuple[Sequence[Sequence[int]], Sequence[Sequence[float]]] | None = None


def amplitudes(
    coefficients: Coefficients, samples: Sequence[LoadSample], times: np.ndarray, shape: Polynomial | None
) -> np.ndarray:
    """(times, samples). In a steady case the times are fractions of the loads."""
    values, case = np.empty((len(times), len(samples))), coefficients.case
    for column, (key, point, motion, factor) in enumerate(samples):
        at = point + np.array(motion) @ shape(case.parameters) if shape and motion else point
        expression, points = coefficients.expressions[key], np.broadcast_to(at, (len(times), len(point)))
        values[:, column] = (
            times * expression(points, np.inf) if case.time.steady else expression(points, times)
        )
        if shape and factor:
            values[:, column] *= Polynomial(shape.ranges, *factor)(case.parameters)
    return values
