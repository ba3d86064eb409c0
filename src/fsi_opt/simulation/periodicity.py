"""Telling when a run has become periodic."""

import math
from collections.abc import Mapping

import numpy as np

from fsi_opt.case import Case
from fsi_opt.store.columns import History
from fsi_opt.store.cycles import SAME_PHASE, cycles_of, largest_change, whole_cycles


class PeriodicityTest:
    """Keeps the history's last two cycles. It is given the same rows on every rank, so all agree."""

    def __init__(self, case: Case, period: float, tolerance: float, earlier: History) -> None:
        """`earlier`: the history so far of a run that is resumed."""
        self._period, self._tolerance, self._step = period, tolerance, case.time.step
        #: A solid that is still held repeats itself, too.
        self._first = whole_cycles(case.solid.release_time if case.solid else 0.0, 0.0, period).start
        self._columns = {name: values.tolist() for name, values in earlier.items()}
        #: Between the last two whole cycles; NaN until there are two in which anything moves.
        self.change = math.nan
        self._next_cycle_end = 0.0
        if self._columns.get("time"):
            self._compare()

    @property
    def is_met(self) -> bool:
        return self.change < self._tolerance

    def add_step(self, time: float, monitors: Mapping[str, float | None]) -> None:
        row = {"time": time, **monitors}
        for name, values in self._columns.items():
            value = row.get(name)
            values.append(math.nan if value is None else value)
        if time >= self._next_cycle_end:
            self._compare()

    def shortfall(self) -> str:
        """The warning for a run that ends before the test is met."""
        found = f"its last two cycles differ by {self.change:.3g}"
        if math.isnan(self.change):
            found = "it has no two whole cycles with a motion to compare"
        return (
            f"The run has reached time.end without becoming periodic: {found}, and time.until_periodic is "
            f"{self._tolerance:g}. Resume it with a later time.end."
        )

    def _compare(self) -> None:
        history = {name: np.array(values) for name, values in self._columns.items()}
        times = history["time"]
        cycles, ended = cycles_of(times, self._period), whole_cycles(0.0, times[-1], self._period).stop
        if len(cycles) >= 2 and cycles[-2] >= self._first:
            self.change = largest_change(history, self._period, cycles[-1])
        self._next_cycle_end = (ended + 1 - SAME_PHASE) * self._period
        kept = int(np.searchsorted(times, (ended - 1) * self._period - 2 * self._step))
        self._columns = {name: values[kept:] for name, values in self._columns.items()}
