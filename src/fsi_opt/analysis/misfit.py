"""The data that a run can be compared with, as one vector, and a history's values at the same times."""

import hashlib
import math
from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise

import numpy as np

from fsi_opt.analysis.measurements import UNFIT, Measurements, Series
from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.store.columns import History, round_off

#: A time may lie outside the run by this share of a step, since files round their numbers.
_OVERRUN = 1e-3


class Data:
    """The measurements within the run's times, column after column."""

    def __init__(self, table: Measurements, case: Case, columns: Collection[str], times: np.ndarray) -> None:
        """`columns` and `times` are those of the case's history."""
        known = [name for name in columns if name not in ("time", *UNFIT)]
        series, self.warnings = table.columns(known, case.time.steady)
        for name in round_off({name: each.values for name, each in series.items()}) & {*series}:
            self.warnings.append(f"{name} is zero but for round-off, and is left out.")
            del series[name]
        if not series:
            raise InputError(f"{table.path}: none of the history's columns has values other than zero there.")
        span = np.ptp(np.concatenate([each.times for each in series.values()]))
        period = case.time.cycle
        #: If the data are of one cycle and the runs go on until they are periodic: its length.
        self.period = period if period and case.time.until_periodic and span <= 1.001 * period else None
        if not case.time.steady and self.period is None:
            series = self._within(table, series, times[0], times[-1], case.time.step)
        self.series = series
        self.values = np.concatenate([each.values for each in series.values()])
        ends = accumulate((len(each.values) for each in series.values()), initial=0)
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        #: Each column's range, so that a pressure's level does not hide its pulse; or else its magnitude.
        self.sizes = np.array([_size(each.values, case.time.steady) for each in series.values()])

    def _within(
        self, table: Measurements, series: Mapping[str, Series], first: float, last: float, step: float
    ) -> dict[str, Series]:
        times, slack = np.concatenate([each.times for each in series.values()]), _OVERRUN * step
        inside = {
            name: np.abs(each.times - each.times.clip(first, last)) <= slack for name, each in series.items()
        }
        where = (
            f"The data go from t = {times.min():g} to {times.max():g}, and a run from {first:g} to {last:g}."
        )
        if not any(map(np.any, inside.values())) or np.mean(times > last + slack) > 0.9:
            raise InputError(f"{table.path}: {where} Give the times in the case's units, or change time.end.")
        # A history has no row for its initial state, but data often do.
        if outside := int(np.sum((times < first - step - slack) | (times > last + slack))):
            self.warnings.append(f"{where} The {outside} of {len(times)} values outside that are left out.")
        return {
            name: Series(each.times[inside[name]], each.values[inside[name]])
            for name, each in series.items()
            if inside[name].any()
        }

    def shortened(self, case: Case, first: float) -> Case:
        """The case, ending with the step that holds the last datum. Its first step ends at `first`."""
        if case.time.steady or self.period is not None:
            return case
        last, step = max(each.times[-1] for each in self.series.values()), case.time.step
        end = float(f"{first + step * math.ceil((last - first) / step - _OVERRUN):.14g}")
        return case.with_overrides({"time.end": min(end, case.time.end), "time.until_periodic": None})

    def sample(self, history: History) -> np.ndarray:
        """A history at the data's times, linear between its steps."""
        times, sampled = history["time"], []
        for name, each in self.series.items():
            at = each.times if self.period is None else times[-1] - (times[-1] - each.times) % self.period
            sampled.append(np.interp(at, times, history.get(name, np.full(len(times), np.nan))))
            if not np.isfinite(sampled[-1]).all():
                raise SolverError(
                    f"The run has no value of {name} at some of the data's times, as when the solid covers a "
                    "probe. Leave those cells of the data empty."
                )
        return np.concatenate(sampled)

    def spread(self, by_column: np.ndarray) -> np.ndarray:
        """From a number for each column to one for each datum."""
        return np.repeat(by_column, [part.stop - part.start for part in self.parts])

    def rms(self, vector: np.ndarray) -> np.ndarray:
        """Of each column."""
        return np.array([np.sqrt(np.mean(vector[part] ** 2)) for part in self.parts])

    @property
    def digest(self) -> str:
        """Identifies the numbers, however the file spells them or orders its rows."""
        content = repr([(name, (np.array(self.series[name]) + 0.0).tolist()) for name in self.series])
        return hashlib.sha256(content.encode()).hexdigest()[:16]


def _size(values: np.ndarray, steady: bool) -> float:
    magnitude = float(np.abs(values).max())
    return (
        max(float(np.ptp(values)), 0.01 * magnitude) if len(values) > 3 and not steady else magnitude or 1.0
    )
