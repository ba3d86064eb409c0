"""The error of a value, from the values that finer steps or cells give (Richardson's extrapolation)."""

from collections.abc import Sequence
from typing import NamedTuple

from scipy.optimize import brentq

#: The order that is assumed where two values cannot show it, and the widest that three are searched for.
_ASSUMED_ORDER = 2.0
_WIDEST_ORDER = 30.0
#: Values have settled if the last change is below this share of the whole one.
_SETTLED = 0.15


class Estimate(NamedTuple):
    """The error of the first value."""

    error: float  #: the first value less the limit
    order: float | None  #: the observed one, if the values show any
    #: Whether that order is one that the method can have. None if it could not be told.
    asymptotic: bool | None
    remark: str = ""


def estimate(
    values: Sequence[float], parts: Sequence[int], orders: tuple[float, float], noise: float
) -> Estimate:
    """From two or three values, for which each step or cell was cut into so many `parts`, the first 1.

    `orders` are the lowest and the highest that fit the method. Differences below `noise` mean nothing.
    """

    def extrapolated(order: float) -> float:
        return float(
            values[0] - values[-1] + (values[-2] - values[-1]) / ((parts[-1] / parts[-2]) ** order - 1)
        )

    if max(values) - min(values) <= noise:
        return Estimate(values[0] - values[-1], None, None, "within the solver's tolerance")
    if len(values) == 2:
        order = min(_ASSUMED_ORDER, orders[1] - 1)
        return Estimate(extrapolated(order), None, None, f"order {order:g} assumed")
    first, second = values[0] - values[1], values[1] - values[2]
    settled = abs(second) < _SETTLED * abs(first + second)
    if first * second <= 0:
        if settled:
            return Estimate(first + second, None, False, "not asymptotic, but the finer runs agree")
        return Estimate(
            max(first, second, first + second, key=abs), None, False, "not asymptotic: the values swing"
        )

    def misfit(order: float) -> float:
        coarse, middle, fine = (count**-order for count in parts)
        return float((coarse - middle) / (middle - fine) - first / second)

    if misfit(1e-3) > 0:
        return Estimate(extrapolated(orders[0]), None, False, "not asymptotic: the changes do not shrink")
    order = _WIDEST_ORDER if misfit(_WIDEST_ORDER) < 0 else float(brentq(misfit, 1e-3, _WIDEST_ORDER))
    if order < orders[0]:
        return Estimate(extrapolated(orders[0]), order, False, "not asymptotic: it converges slowly")
    if order > orders[1]:
        remark = (
            "not asymptotic, but the finer runs agree" if settled else "not asymptotic: the order is too high"
        )
        return Estimate(extrapolated(orders[1]), order, False, remark)
    return Estimate(extrapolated(order), order, True)
