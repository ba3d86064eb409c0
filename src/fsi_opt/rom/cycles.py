"""Telling a flow that oscillates by itself, as a flag's does, from one that follows its loads."""

from typing import NamedTuple

import numpy as np

from fsi_opt.case import Case
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.rom import tuning
from fsi_opt.rom.accuracy import monitored, variations
from fsi_opt.store.columns import History


class Cycle(NamedTuple):
    column: str  #: that which shows it best
    period: float
    amplitude: float  #: over the last two periods
    change: float  #: relative to that over the first two


def self_excited(case: Case, history: History, domain_points: np.ndarray) -> Cycle | None:
    """The oscillation in which a run ends, if constant loads on a fluid keep it up."""
    times = history["time"]
    if case.fluid is None or case.time.steady or len(times) < tuning.LEAST_CYCLE_STEPS:
        return None
    first = _constant_from(case, times, domain_points)
    columns = monitored(history) or {"kinetic_energy": history["kinetic_energy"]}
    columns = {name: values for name, values in columns.items() if np.isfinite(values).all()}
    scales = variations({name: (v.min(), v.max()) for name, v in columns.items()}, steady=False)
    # The later half, unless that is too short to show a period.
    for begin in (max(first, len(times) // 2), first) if first < 0.75 * len(times) else ():
        found = [
            cycle
            for name, values in columns.items()
            if (cycle := oscillation(name, times[begin:], values[begin:]))
            and cycle.amplitude > tuning.LEAST_CYCLE_SHARE * scales[name]
        ]
        if found:  # Drag, and motion along the flow, run at twice the frequency.
            longest = max(cycle.period for cycle in found)
            slow = [cycle for cycle in found if cycle.period > 0.75 * longest]
            return max(slow, key=lambda cycle: ("_d" in cycle.column, cycle.amplitude))
    return None


def oscillation(name: str, times: np.ndarray, values: np.ndarray) -> Cycle | None:
    """None unless a signal swings to and fro, and at its end about as much as at its start, or more."""
    swing = values - (values.max() + values.min()) / 2
    # Ripples near the middle are no crossings.
    clear = np.flatnonzero(np.abs(swing) > 0.1 * np.ptp(values))
    crossings = times[clear[1:][np.diff(swing[clear] > 0)]]
    if len(crossings) < 3:
        return None
    period = float(np.median(crossings[2:] - crossings[:-2]))
    early, late = (np.ptp(values[np.abs(times - end) <= 2 * period]) / 2 for end in times[[0, -1]])
    enough = period >= tuning.LEAST_CYCLE_STEPS / 2 * np.median(np.diff(times))
    lasts = late > tuning.CYCLE_DECAY * early and crossings[-1] > times[-1] - period
    return Cycle(name, period, float(late), float(abs(1 - early / late))) if enough and lasts else None


def _constant_from(case: Case, times: np.ndarray, points: np.ndarray) -> int:
    """The index of the time from which no load changes. With no load on the fluid, it is past the last."""
    points = points[:: -(-len(points) // 64)]
    first, driven = 0, False
    for key, expression in Coefficients(case).expressions.items():
        if ".profile." in key:  # A Womersley profile's points are no positions, and it follows its flow rate.
            continue
        grid = np.tile(points, (len(times), 1)), np.repeat(times, len(points))
        values = np.nan_to_num(expression(*grid)).reshape(len(times), -1)
        changed = np.abs(values - values[-1]).max(axis=1) > 1e-3 * np.abs(values).max()
        first = max(first, int(np.flatnonzero(changed).max(initial=-1)) + 1)
        driven |= key.startswith("fluid.") and "initial_" not in key and bool(values[-1].any())
    return first if driven else len(times)
