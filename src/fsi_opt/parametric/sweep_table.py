"""What a sweep found: sweep.csv and its plot."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.errors import FsiError
from fsi_opt.parametric.batch import Job, describe
from fsi_opt.report import charts
from fsi_opt.store.columns import GENERAL, is_moment_or_power, round_off, vector_of
from fsi_opt.store.files import replace_bytes, replace_text
from fsi_opt.store.history import as_text
from fsi_opt.store.result import read_results
from fsi_opt.store.statistics import Statistics

TABLE, PLOT = "sweep.csv", "sweep.png"
_MEASURES = ("mean", "amplitude", "frequency", *Statistics._fields)
_MOST_COLUMNS, _MOST_LABELS = 12, 9
#: With statistics, each of the history's columns takes a whole row of panels.
_MOST_ROWS = 4
#: A column that differs by less than this share from point to point is not drawn.
_ALIKE = 1e-5

type Row = dict[str, Any]


def row_of(job: Job, failure: FsiError | None) -> Row:
    """A point's parameters, how it ended, and each column's final value, extremes and statistics."""
    found: Row = {"status": "failed", "message": " ".join(str(failure).split())}
    if failure is None:
        summary, history = read_results(job.folder)
        found = {"status": "finished"}
        found |= {key: value for key, value in summary.items() if key in ("error_indicator", "trusted")}
        for name, measures in summary["quantities"].items():
            values = history[name]
            if name != "iterations" and np.isfinite(values).any():
                found[name] = measures["final"]
                found |= {f"{name}_min": float(np.nanmin(values)), f"{name}_max": float(np.nanmax(values))}
                found |= {f"{name}_{key}": measures.get(key) for key in _MEASURES}
        found |= {f"{name}_error": error for name, error in summary.get("quantity_errors", {}).items()}
        found |= {key: summary.get(key) for key in ("cycles", "periodic") if key in summary}
        found |= {key: summary.get(key) for key in ("steps", "mean_iterations", "seconds_per_step")}
        found["message"] = " ".join(summary["warnings"])
    found["run"] = f"{job.folder.parent.name}/{job.folder.name}"
    return {**job.point} | {heading(key, job.point): value for key, value in found.items()}


def heading(key: str, parameters: Collection[str]) -> str:
    """The column of one of a point's results. A parameter keeps its name, even if that is `status`."""
    return heading(f"{key}_", parameters) if key in parameters else key


def finished(rows: Sequence[Row], parameters: Collection[str]) -> list[Row]:
    return [row for row in rows if row[heading("status", parameters)] == "finished"]


def is_doubted(row: Row, parameters: Collection[str]) -> bool:
    return row.get(heading("trusted", parameters)) is False


def write_table(folder: Path, rows: Sequence[Row]) -> None:
    columns = dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(_cell, columns))
    table.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    replace_text(folder / TABLE, [text.getvalue()])


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) else value


def draw_plot(folder: Path, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Each monitored column over the parameter with the most values, with a curve for each of the others'."""
    rows = finished(rows, names)
    columns = [key[:-4] for row in rows for key in row if key.endswith("_min") and key not in names]
    extremes = {
        name: np.array([[row.get(f"{name}_{end}") for end in ("min", "max")] for row in rows], dtype=float)
        for name in dict.fromkeys(columns)
    }
    columns = _worth_drawing(extremes, _has_statistics(rows))
    if not columns:
        return
    panels = [each for name in columns for each in _panels(name, rows, names)]
    along = max(names, key=lambda name: len({row[name] for row in rows}))

    def others(row: Row) -> list[tuple[str, float]]:
        return [(name, row[name]) for name in names if name != along]

    ordered = sorted(rows, key=lambda row: (others(row), row[along]))
    curves = [(dict(key), list(members)) for key, members in groupby(ordered, others)]
    across, size = 2 if len(columns) in (2, 4) else min(len(columns), 3), 1.0
    if len(panels) > len(columns):  # a row for each column
        across, size = len(panels) // len(columns), 0.75
    down = -(-len(panels) // across)
    figure = charts.new_figure(4 * size * across + 2 * (len(curves) > 1), 3 * size * down)
    for index, (key, label) in enumerate(panels, 1):
        panel = charts.styled(figure.add_subplot(down, across, index))
        for point, members in curves:
            x, y = (np.array([row.get(each) for row in members], dtype=float) for each in (along, key))
            charts.draw(panel, x, y, describe(point) if index == 1 and point else "")
            doubted = np.array([is_doubted(row, names) for row in members])
            if doubted.any():
                panel.plot(x[doubted], y[doubted], "x", color="#c02020", label="not trusted")
        if label.endswith("\ngrowth rate"):  # Its sign tells stable from unstable.
            panel.axhline(0, color="#70757d", linewidth=0.8)
        charts.hide_round_off(panel)
        panel.set(xlabel=charts.literal(along), ylabel=charts.literal(label))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    if 0 < len(legend) <= _MOST_LABELS + 1:
        figure.legend(legend.values(), legend, loc="outside right upper", frameon=False, fontsize=9)
    figure.suptitle(f"{TABLE} has all columns", x=0.01, ha="left", fontsize=9, color="#70757d")
    replace_bytes(folder / PLOT, charts.png(figure))


def _worth_drawing(extremes: Mapping[str, np.ndarray], has_statistics: bool) -> list[str]:
    """As many columns as a screen holds. `extremes` has each one's least and greatest value at each point."""
    noise, peaks = round_off(extremes), {name: np.nanmax(np.abs(each)) for name, each in extremes.items()}
    columns = [name for name in extremes if name not in noise] or list(extremes)
    # The general columns are drawn only if the case monitors nothing of its own.
    columns = [name for name in columns if name not in GENERAL] or columns
    # Such as a prescribed flow.
    alike = {name for name in columns if np.ptp(extremes[name], axis=0).max() <= _ALIKE * peaks[name]}
    columns = [name for name in columns if name not in alike] or columns

    def rank(name: str) -> tuple[bool, ...]:
        is_lesser = any(
            peaks[other] > peaks[name] for other in columns if vector_of(other) == vector_of(name)
        )
        return is_moment_or_power(name), vector_of(name).endswith("_u"), is_lesser

    kept = sorted(columns, key=rank)[: _MOST_ROWS if has_statistics else _MOST_COLUMNS]
    return sorted(kept, key=lambda name: (is_moment_or_power(name), columns.index(name)))


def _has_statistics(rows: Sequence[Row]) -> bool:
    return any(key.endswith("_average") and value is not None for row in rows for key, value in row.items())


def _panels(name: str, rows: Sequence[Row], parameters: Collection[str]) -> list[tuple[str, str]]:
    """For one of the history's columns, the table's headings to draw, with their labels."""
    periodic = all(row.get(f"{name}_amplitude") is not None for row in rows)
    panels = [(f"{name}_amplitude", f"{name}, amplitude") if periodic else (name, f"{name}, final value")]
    if _has_statistics(rows):
        panels += [(f"{name}_{key}", f"{name}\n{key.replace('_', ' ')}") for key in Statistics._fields]
    return [(heading(key, parameters), label) for key, label in panels]
