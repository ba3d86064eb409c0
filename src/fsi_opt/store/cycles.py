"""A history cut into cycles, and how much each differs from the one before."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from fsi_opt.store.columns import History, is_moment_or_power, monitored, round_off, vector_of

#: Times closer than this share of a period count as one.
SAME_PHASE = 1e-8
#: These repeat with the flow, so they are compared even if a case monitors nothing.
_ALWAYS_COMPARED = ("kinetic_energy", "elastic_energy")


def whole_cycles(start: float, end: float, period: float) -> range:
    """The numbers of those between two times. Cycle k lasts from k to k + 1 periods."""
    return range(math.ceil(start / period - SAME_PHASE), math.floor(end / period + SAME_PHASE))


def cycles_of(times: np.ndarray, period: float) -> range:
    """Those that a history covers. It began a step before its first row."""
    if len(times) < 2:
        return range(0)
    return whole_cycles(max(2 * times[0] - times[1], 0.0), times[-1], period)


def changes(history: History, period: float, cycle: int) -> dict[str, float]:
    """By column, the root mean square of a cycle's difference from the one before, over that of the column.

    A vector's components are measured against the largest of them. Round-off is left out. Of a body that
    keeps turning one way, the rate is compared in place of the angle.
    """
    times = history["time"]
    before, start, end = np.searchsorted(times, period * (cycle + SAME_PHASE + np.array([-1, 0, 1])))
    both = {name: values[max(before - 1, 0) : end] for name, values in history.items()}
    noise, count = round_off(both), end - start
    sizes, differences = dict[str, float](), {}
    for name in (*monitored(both), *_ALWAYS_COMPARED):
        if name in both and name not in noise and np.isfinite(both[name]).all():
            curve, late = CubicSpline(both["time"], both[name]), both["time"][-count:]
            now, earlier = both[name][-count:], curve(late - period)
            if name.endswith("_angle") and abs(np.sign(np.diff(both[name])).mean()) == 1:
                now, earlier = curve(late, 1), curve(late - period, 1)
            differences[name] = _rms(now - earlier)
            sizes[vector_of(name)] = max(_rms(now), _rms(earlier), sizes.get(vector_of(name), 0.0))
    return {name: each and each / sizes[vector_of(name)] for name, each in differences.items()}


def largest_change(history: History, period: float, cycle: int) -> float:
    """The largest of `changes`, but for moments and powers; NaN if nothing moves."""
    found = changes(history, period, cycle)
    return max((each for name, each in found.items() if not is_moment_or_power(name)), default=math.nan)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
