"""Average, root mean square, dominant frequency and growth rate of any signal."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

from fsi_opt.store.columns import is_constant
from fsi_opt.store.periodic import Oscillation

#: A signal has come to rest once it stays within this share of its range.
_AT_REST = 1e-7
#: A swing from one extremum to the next counts if it is this share of the late signal's range.
_SWING = 1e-3
#: An oscillation is fitted over at least so many swings, if there are as many.
_SWINGS_FITTED = 5
#: The fitted amplitude changes by at most this exponent over half of the window.
_STEEPEST = 30.0
_MOST_TRIALS = 30


class Statistics(NamedTuple):
    average: float
    rms: float  #: of the signal itself, with its average
    dominant_frequency: float  #: 0 if it does not oscillate
    #: σ, where the oscillation or else the signal's rate of change goes as exp(σ t).
    growth_rate: float


def late_statistics(times: np.ndarray, values: np.ndarray, repeating: Oscillation | None) -> Statistics:
    """Of the second half of a signal. If it is `repeating`, the averages are over its last period."""
    start = times[-1] - repeating.period if repeating else (times[0] + times[-1]) / 2
    frequency, growth = _dominant_mode(times, values)
    averages = _averages(times, values, start, times[-1])
    return Statistics(*averages, repeating.frequency if repeating else frequency, growth)


def cycle_statistics(times: np.ndarray, values: np.ndarray, period: float, cycles: range) -> Statistics:
    """Of the last of some cycles. Its growth is from the one before, or 0 if there is none."""
    phases = np.linspace(0, 1, 4 * int(period / np.median(np.diff(times))) + 4, endpoint=False)
    last, before = (np.interp((k + phases) * period, times, values) for k in (cycles[-1], cycles[-2:][0]))
    averages = _averages(times, values, cycles[-1] * period, cycles.stop * period)
    if is_constant(last):
        return Statistics(*averages, 0.0, 0.0)
    harmonic = 1 + int(np.abs(np.fft.rfft(last)[1:]).argmax())
    growth = 0.0 if is_constant(before) else float(np.log(last.std() / before.std()) / period)
    return Statistics(*averages, harmonic / period, growth)


def spectrum(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and amplitudes. A sine's peak is as high as its amplitude."""
    count = len(times)
    even = np.interp(np.linspace(times[0], times[-1], count), times, values)
    window = np.hanning(count)
    padded = 8 << (count - 1).bit_length()  # so that a peak between two frequencies keeps its height
    amplitudes = (
        2 * np.abs(np.fft.rfft((even - np.average(even, weights=window)) * window, padded)) / window.sum()
    )
    return np.fft.rfftfreq(padded, (times[-1] - times[0]) / (count - 1)), amplitudes


def _averages(times: np.ndarray, values: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """The average and the root mean square between two times, by the trapezoidal rule."""
    at = np.concatenate([[start], times[(times > start) & (times < end)], [end]])
    scale = np.abs(values).max() or 1.0  # Squares could overflow.
    found = np.interp(at, times, values) / scale
    average, square = np.trapezoid([found, found**2], at) / (end - start)
    return float(scale * average), float(scale * np.sqrt(square))


def _dominant_mode(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The frequency and the growth rate, over the second half of the time for which the signal moves."""
    if is_constant(values):
        return 0.0, 0.0
    values = (values - values[-1]) / np.ptp(values)
    moving = np.flatnonzero(np.abs(values) > _AT_REST)[-1] + 2
    times, values, half = times[:moving], values[:moving], moving // 2
    slopes = np.diff(values) / np.diff(times)
    changing = np.flatnonzero(slopes)
    extrema = changing[1:][np.diff(np.sign(slopes[changing])) != 0]
    swings = np.flatnonzero(np.abs(np.diff(values[extrema])) > _SWING * np.ptp(values[half:]))
    if len(swings) >= 2 and extrema[swings[-1] + 1] >= half:
        start = min(half, extrema[swings[-_SWINGS_FITTED:][0]])
        return _fitted_oscillation(times[start:], values[start:])
    if len(late := changing[changing >= half]) < 2:
        return 0.0, 0.0
    return 0.0, float(np.polyfit(times[late] - times[half], np.log(np.abs(slopes[late])), 1)[0])


def _fitted_oscillation(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Fit a straight line plus a growing sine, from the spectrum's peak. A window keeps other sines out."""
    reach = (times[-1] - times[0]) / 2
    s = (times - times[0]) / reach - 1
    weights = np.cos(np.pi / 2 * s)
    wave = values - np.polyval(np.polyfit(s, values, 1, w=weights), s)
    wave /= np.abs(wave).max() or 1.0

    def misfit(mode: np.ndarray) -> np.ndarray:
        growing = np.exp((np.clip(mode[1], -_STEEPEST, _STEEPEST) + 2j * np.pi * mode[0]) * s)
        growing /= np.abs(growing).max()
        shapes = np.column_stack([weights, weights * s, weights * growing.real, weights * growing.imag])
        return np.asarray(shapes @ np.linalg.lstsq(shapes, weights * wave)[0] - weights * wave)

    frequencies, amplitudes = spectrum(s, wave)
    lowest = np.searchsorted(frequencies, 0.4)  # The window holds about a period at least.
    peak = frequencies[lowest + amplitudes[lowest:].argmax()]
    (frequency, growth), *_ = leastsq(misfit, [peak, 0.0], maxfev=3 * _MOST_TRIALS, full_output=True)
    if not peak / 2 < frequency < 2 * peak:  # The fit has followed the trend.
        frequency = peak
    return float(frequency / reach), float(np.clip(growth, -_STEEPEST, _STEEPEST) / reach)
