"""Charts of the history's columns over time and frequency."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from fsi_opt.report import charts
from fsi_opt.report.page import Picture
from fsi_opt.store.columns import ENERGIES, is_constant, round_off, with_stress
from fsi_opt.store.columns import History as History
from fsi_opt.store.columns import monitored as monitored
from fsi_opt.store.cycles import cycles_of
from fsi_opt.store.statistics import spectrum

_LEAST_STEPS_FOR_SPECTRUM = 32
#: A signal has no spectrum once it varies by less than this share of its peak.
_AT_REST = 1e-6
_PERIODS_IN_CLOSE_UP = 3
_MOST_CYCLES_OVERLAID = 6
#: In any usual units, a mismatch of velocities below this is round-off.
_NO_MISMATCH = 1e-12


def worth_drawing(history: History) -> tuple[list[str], list[str]]:
    """The monitored columns and the peak stress: those that vary, and those that vary by round-off alone."""
    names = with_stress(history)
    noise = round_off(history) | {name for name in names if is_constant(history[name])}
    return [name for name in names if name not in noise], [name for name in names if name in noise]


def column_chart(
    name: str, histories: Mapping[str, History], frequency: float | None, published: Mapping[str, float]
) -> Picture:
    """One column of one or more labelled runs: all of it, its last periods, and its spectrum."""
    curves = {label: (history["time"], history[name]) for label, history in histories.items()}
    start = max(times[0] for times, _ in curves.values())
    end = min(times[-1] for times, _ in curves.values())
    late_start = (start + end) / 2
    if frequency:
        late_start = max(late_start, end - 10 / frequency)
    late = {label: _between(*curve, late_start, end) for label, curve in curves.items()}
    spectra = {
        label: spectrum(times, values)
        for label, (times, values) in late.items()
        if len(times) >= _LEAST_STEPS_FOR_SPECTRUM
        and np.ptp(values) > max(1e-9 * np.abs(values).max(), _AT_REST * np.nanmax(np.abs(curves[label][1])))
    }

    wide = bool(frequency or spectra)
    figure, panels = charts.new_chart(2, *[1.2] * bool(frequency), *[1.2] * bool(spectra), wide=wide)
    caption = f"{name}: the whole run"
    for number, (label, curve) in enumerate(curves.items()):
        charts.draw(panels[0], *curve, label, dashed=number > 0)
    panels[0].set(xlabel="time", ylabel=charts.literal(name))
    if len(curves) > 1:
        panels[0].legend(frameon=False, fontsize=9, ncols=2, loc="lower left", bbox_to_anchor=(0.08, 1))
    if frequency:
        for number, curve in enumerate(curves.values()):
            close_up = _between(*curve, end - _PERIODS_IN_CLOSE_UP / frequency, end)
            charts.draw(panels[1], *close_up, dashed=number > 0)
        panels[1].set_xlabel("time")
        caption += "; its last periods"
        if "amplitude" in published:
            for sign in (-1, 1):
                extreme = published["mean"] + sign * published["amplitude"]
                panels[1].axhline(extreme, color="#5d6878", linewidth=0.9, linestyle=":")
            caption += ", with the published extremes dotted"
    if spectra:
        for number, (frequencies, amplitudes) in enumerate(spectra.values()):
            charts.draw(panels[-1], frequencies, amplitudes, dashed=number > 0)
        frequencies, amplitudes = next(iter(spectra.values()))
        highest = frequencies[amplitudes > 1e-2 * amplitudes.max()][-1]
        panels[-1].set(xlabel="frequency", ylabel="amplitude", yscale="log")
        panels[-1].set_xlim(0, min(frequencies[-1], 2 * highest))
        panels[-1].set_ylim(1e-4 * amplitudes.max(), 3 * amplitudes.max())
        caption += f"; the spectrum from t = {late_start:.4g} on"
    return Picture(f"history-{name}.png", charts.png(figure), caption + ".", wide)


def cycles_chart(name: str, history: History, period: float) -> Picture:
    """One column of a run that has whole cycles: all of it, and its last cycles laid over each other."""
    figure, (whole, overlaid) = charts.new_chart(1, 1)
    charts.draw(whole, history["time"], history[name])
    whole.set(xlabel="time", ylabel=charts.literal(name))
    _overlay(overlaid, history["time"], history[name], period)
    return Picture(f"history-{name}.png", charts.png(figure), f"{name}: the whole run; its cycles overlaid.")


def _overlay(panel: Axes, times: np.ndarray, values: np.ndarray, period: float) -> None:
    cycles = cycles_of(times, period)
    shown = cycles[-_MOST_CYCLES_OVERLAID:]
    for cycle, colour in zip(shown, colormaps["Blues"](np.linspace(0.3, 0.9, len(shown))), strict=True):
        first, last = np.searchsorted(times, [cycle * period, (cycle + 1) * period])
        at, curve = (each[max(first - 1, 0) : last + 1] for each in (times, values))
        look = {"color": charts.COLOURS[1], "ls": "--"} if cycle == shown[-1] else {"color": colour}
        panel.plot(at - cycle * period, curve, lw=1.3, label=f"cycle {cycles.index(cycle) + 1}", **look)
    panel.set(xlabel="time in the cycle", xlim=(0, period))
    panel.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def changes_chart(changes: Sequence[float | None], tolerance: float | None) -> Picture:
    """How much each cycle differs from the one before."""
    figure, (panel,) = charts.new_chart(1, wide=False)
    values = np.array(changes, dtype=float)
    charts.draw(panel, 2 + np.arange(len(values)), values)
    caption = "The change from the cycle before, in the quantity that changes most"
    if tolerance:
        panel.axhline(tolerance, color="#5d6878", linewidth=0.9, linestyle=":")
        caption += ", with time.until_periodic dotted"
    panel.set(xlabel="cycle", ylabel="relative change", xlim=(1.5, len(values) + 1.5))
    panel.locator_params("x", integer=True, min_n_ticks=1)
    if (values > 0).any():
        panel.set_yscale("log", nonpositive="mask")
        shown = np.log10([*values[values > 0], *filter(None, [tolerance])])
        panel.set_ylim(10 ** np.floor(shown.min() - 0.1), 10 ** np.ceil(shown.max() + 0.1))
    return Picture("cycle-changes.png", charts.png(figure), caption + ".", wide=False)


def solver_charts(history: History) -> list[Picture]:
    """Iterations, energies, mesh quality, the least gap and the mismatch, as far as the run has them."""
    wanted = [
        ("iterations", ["iterations"], "Iterations in each step."),
        (
            "energy",
            ENERGIES[:2],
            "Kinetic energy of all that moves, and elastic energy of solids and springs.",
        ),
        ("dissipation", ENERGIES[2:], "Energy dissipated by viscosity so far."),
        (
            "mesh-quality",
            ["min_jacobian"],
            "Mesh quality: the least ratio of a fluid cell's volume to its undeformed one. At 0 it inverts.",
        ),
        ("gap", ["min_gap"], "The least distance between surfaces that may touch."),
        ("mismatch", ["velocity_mismatch"], "The largest difference in velocity across the interface."),
    ]
    pictures, noise = [], round_off(history)
    for name, columns, caption in wanted:
        curves = {key: history[key] for key in columns if key in history and np.isfinite(history[key]).any()}
        curves = {
            key: values
            for key, values in curves.items()
            if key == "iterations" or not (key in noise or is_constant(values))
        }
        if curves and not (name == "mismatch" and np.nanmax(history[columns[0]]) < _NO_MISMATCH):
            peaks = [np.nanmax(values) for values in curves.values()]
            least = np.nanmin(curves["min_gap"]) if name == "gap" else min(peaks)
            logarithmic = name == "mismatch" or max(peaks) > 30 * least
            pictures.append(charts.lines(name, caption, ("time", history["time"]), curves, logarithmic))
    return pictures


def _between(
    times: np.ndarray, values: np.ndarray, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    keep = (times >= start) & (times <= end) & np.isfinite(values)
    return times[keep], values[keep]
