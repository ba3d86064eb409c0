"""The error of a value, from the values that finer steps or cells give (Richardson's extrapolation)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

#: The highest order that is searched for.
_WIDEST_ORDER = 30.0
#: Values have settled if the last change is below this share of the whole one.
_SETTLED = 0.15
_AGREE = "not asymptotic, but the finer runs agree"


class Orders(NamedTuple):
    """The orders of convergence that fit a method."""

    lowest: float
    assumed: float  #: where two values cannot show it
    highest: float


class Estimate(NamedTuple):
    """The error of the first value."""

    error: float  #: the first value less the limit
    order: float | None  #: the observed one, if the values show any
    #: Whether that order is one that the method can have. None if it could not be told.
    asymptotic: bool | None
    remark: str = ""


def estimate(values: Sequence[float], parts: Sequence[int], orders: Orders, noise: float) -> Estimate:
    """From two or three values, for which each step or cell was cut into so many `parts`, the first 1.

    Differences below `noise` mean nothing.
    """

    def extrapolated(order: float) -> float:
        return float(
            values[0] - values[-1] + (values[-2] - values[-1]) / ((parts[-1] / parts[-2]) ** order - 1)
        )

    if max(values) - min(values) <= noise:
        return Estimate(values[0] - values[-1], None, None, "within the solver's tolerance")
    if len(values) == 2:
        return Estimate(extrapolated(orders.assumed), None, None, f"order {orders.assumed:g} assumed")
    first, second = values[0] - values[1], values[1] - values[2]
    settled = abs(second) < _SETTLED * abs(first + second)
    if first * second <= 0:
        # The finer two are the nearer to the asymptotic range. Half the swing guards against a chance zero.
        error, half_swing = extrapolated(orders.assumed), (max(values) - min(values)) / 2
        remark = _AGREE if settled else "not asymptotic, as the values swing"
        return Estimate(math.copysign(max(abs(error), half_swing), error), None, False, remark)

    def misfit(order: float) -> float:
        coarse, middle, fine = (count**-order for count in parts)
        return float((coarse - middle) / (middle - fine) - first / second)

    if misfit(1e-3) > 0:
        return Estimate(
            extrapolated(orders.lowest), None, False, "not asymptotic, as the changes do not shrink"
        )
    order = _WIDEST_ORDER if misfit(_WIDEST_ORDER) < 0 else float(brentq(misfit, 1e-3, _WIDEST_ORDER))
    if order < orders.lowest:
        return Estimate(extrapolated(orders.lowest), order, False, "not asymptotic, as the order is too low")
    if order > orders.highest:
        remark = _AGREE if settled else "not asymptotic, as the order is too high"
        return Estimate(extrapolated(orders.highest), order, False, remark)
    return Estimate(extrapolated(order), order, True)
