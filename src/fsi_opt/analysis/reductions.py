"""From a signal to one number, with the derivatives of that by the signal and by the window's ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Reduced(NamedTuple):
    value: float
    by_signal: np.ndarray
    by_start: float = 0.0
    by_end: float = 0.0


def final(times: np.ndarray, signal: np.ndarray, start: float, end: float) -> Reduced:
    """The last entry."""
    return Reduced(float(signal[-1]), 1.0 * (times == times[-1]))


def peak(times: np.ndarray, signal: np.ndarray, start: float, end: float) -> Reduced:
    """The largest magnitude between two times, of the signal with straight lines between its entries."""
    window = _Window(times, signal, start, end)
    by_values, where = np.zeros(len(window.values)), np.abs(window.values).argmax()
    by_values[where] = np.sign(window.values[where])
    return window.reduced(abs(window.values[where]), by_values)


def average(times: np.ndarray, signal: np.ndarray, start: float, end: float) -> Reduced:
    """Between two times, by the trapezoidal rule, as a run's summary takes it."""
    window = _Window(times, signal, start, end)
    return window.mean(window.values, np.ones(len(window.values)))


def rms(times: np.ndarray, signal: np.ndarray, start: float, end: float) -> Reduced:
    """The root of the signal's mean square, which includes its average."""
    window = _Window(times, signal, start, end)
    square = window.mean(window.values**2, 2 * window.values)
    root = float(np.sqrt(square.value))
    slope = 0.5 / root if root else 0.0
    return Reduced(root, slope * square.by_signal, slope * square.by_start, slope * square.by_end)


REDUCTIONS: dict[str, Callable[[np.ndarray, np.ndarray, float, float], Reduced]] = {
    each.__name__: each for each in (final, average, rms, peak)
}


class _Window:
    """A signal at two times and at its entries between them. Before its first entry it is constant."""

    def __init__(self, times: np.ndarray, signal: np.ndarray, start: float, end: float) -> None:
        self._count = len(times)
        self._at = np.concatenate([[start], times[(times > start) & (times < end)], [end]])
        place = np.interp(self._at, times, np.arange(self._count))
        self._before, self._after = np.floor(place).astype(int), np.ceil(place).astype(int)
        self._share = place - self._before
        self.values = signal[self._before] + self._share * (signal[self._after] - signal[self._before])
        slopes = np.nan_to_num(np.concatenate([[0.0], np.diff(signal) / np.diff(times), [0.0]]))
        #: Of the signal, just inside each end.
        self._slopes = slopes[np.searchsorted(times, start, "right")], slopes[np.searchsorted(times, end)]

    def reduced(
        self, value: float, by_values: np.ndarray, by_start: float = 0.0, by_end: float = 0.0
    ) -> Reduced:
        """Completes the derivatives of a function of `values`."""
        by_signal = np.bincount(self._before, (1 - self._share) * by_values, self._count)
        by_signal += np.bincount(self._after, self._share * by_values, self._count)
        first, last = by_values[[0, -1]] * self._slopes
        return Reduced(float(value), by_signal, float(by_start + first), float(by_end + last))

    def mean(self, integrand: np.ndarray, slopes: np.ndarray) -> Reduced:
        """Of a function of `values`, given with its derivative."""
        length = self._at[-1] - self._at[0]
        if length == 0:  # A steady case, or a run of one step.
            return self.reduced(integrand[0], slopes / 2)
        weights = np.convolve(np.diff(self._at), [0.5, 0.5]) / length
        value = weights @ integrand
        ends = (value - integrand[:2].mean()) / length, (integrand[-2:].mean() - value) / length
        return self.reduced(value, weights * slopes, *ends)
