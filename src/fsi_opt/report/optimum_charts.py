"""The charts of an optimisation or a calibration."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.shapes import facet_corners, node_corners
from fsi_opt.report import charts
from fsi_opt.report.charts import COLOURS, literal
from fsi_opt.report.page import Picture, number
from fsi_opt.store.columns import History
from fsi_opt.store.search_files import Curve, Trial

_GREY, _RED = "#9aa4b2", "#c02020"


def fit(name: str, curve: Curve, noise: float) -> Picture:
    figure, (both, rest) = charts.new_chart(3, 2)
    in_time = np.ptp(curve.times) > 0
    x = curve.times if in_time else np.arange(1, len(curve.times) + 1)
    both.plot(x, curve.data, "o", ms=3, color=_GREY, label="data")
    both.plot(x, curve.fit, "-" if len(x) > 1 else "_", lw=1.3, label="fit")
    both.set_ylabel(literal(name))
    both.legend(frameon=False, fontsize=9)
    rest.axhspan(-noise, noise, color=COLOURS[0], alpha=0.1, lw=0)
    rest.plot(x, curve.data - curve.fit, "o", ms=3, color=_GREY)
    rest.set_ylabel("data − fit")
    for panel in (both, rest):
        panel.set_xlabel("time" if in_time else "measurement")
    caption = f"{name}: {len(x)} values. The band is their noise, of {number(noise, 3)}."
    return Picture(f"fit-{name}.png", charts.png(figure), caption)


def history(name: str, histories: Mapping[str, History]) -> Picture:
    figure, (panel,) = charts.new_chart(1, wide=False)
    for label, each in histories.items():
        panel.plot(
            each["time"], each[name], lw=1.2, color=_GREY if label == "start" else COLOURS[0], label=label
        )
    panel.set(xlabel="time", ylabel=literal(name))
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return Picture(f"history-{name}.png", charts.png(figure), f"{name} in the full runs.", wide=False)


def search(trials: Sequence[Trial], result: Mapping[str, Any]) -> Iterator[Picture]:
    """The objective, and each parameter, point by point."""
    count, label = np.arange(1, len(trials) + 1), "misfit" if "noise" in result else "objective"
    values = np.array([next(iter(trial.values.values()), np.nan) for trial in trials])
    slack = {
        f"excess of {each['constraint']}": 1e-3 * max(abs(each["left"]), abs(each["right"]))
        for each in result.get("constraints", ())
    }
    broken = np.array([any(_excess(trial, key) > most for key, most in slack.items()) for trial in trials])
    checks, failed = np.array([trial.stage == "check" for trial in trials]), np.isnan(values)

    figure, (panel,) = charts.new_chart(1, height=3, wide=False)
    kinds = {
        "tried": (~broken & ~checks & ~failed, {"marker": "o", "ms": 3.5, "color": COLOURS[0]}),
        "breaks a constraint": (broken & ~checks, {"marker": "o", "ms": 3.5, "color": _GREY, "mfc": "none"}),
        "check": (checks & ~failed, {"marker": "*", "ms": 10, "color": COLOURS[1]}),
    }
    for kind, (which, style) in kinds.items():
        if which.any():
            panel.plot(count[which], values[which], ls="", label=kind, **style)  # type: ignore[arg-type]
    if failed.any():
        top = np.full(failed.sum(), 0.98)
        panel.plot(count[failed], top, "x", color=_RED, transform=panel.get_xaxis_transform(), label="failed")
    if 0 < 30 * np.nanmin(values) < np.nanmax(values):
        panel.set_yscale("log")
    panel.set(xlabel="point", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    yield Picture("search.png", charts.png(figure), f"The {label} at each point.", wide=False)

    figure, (panel,) = charts.new_chart(1, height=3, wide=False)
    for name, (low, high) in result["bounds"].items():
        shares = [(trial.parameters[name] - low) / (high - low) for trial in trials]
        panel.plot(count, shares, marker="o", ms=2.5, lw=0.7, label=literal(name))
    panel.set(xlabel="point", ylabel="share of the range", ylim=(-0.05, 1.05))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=5, frameon=False, fontsize=9)
    yield Picture("parameters.png", charts.png(figure), "Each parameter between its bounds.", wide=False)


def _excess(trial: Trial, key: str) -> float:
    excess = trial.values.get(key, 0.0)
    return abs(excess) if " == " in key else excess


def outlines(start: Case, optimum: Case) -> Iterator[Picture]:
    """Both undeformed shapes, in 2D. The view is of what has changed, and of the solid."""
    try:
        shapes = {label: _outline(case) for label, case in (("start", start), ("optimum", optimum))}
    except InputError:
        return
    if shapes["start"][0].shape[2] != 2:
        return
    first, second = (edges for edges, _ in shapes.values())
    shown = np.vstack([_off(first, second), _off(second, first), *(solid for _, solid in shapes.values())])
    shown = shown if len(shown) else first.reshape(-1, 2)
    low, high = (
        end(shown, axis=0) + sign * 0.08 * np.ptp(shown, axis=0).max()
        for sign, end in ((-1, np.min), (1, np.max))
    )
    width, height = high - low
    figure, (panel,) = charts.new_chart(1, height=float(np.clip(10 * height / width + 0.8, 2, 6)))
    for (label, (edges, _)), colour in zip(shapes.items(), (_GREY, COLOURS[0]), strict=True):
        panel.add_collection(LineCollection(list(edges), colors=colour, linewidths=1.4, label=label))
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    yield Picture("shape.png", charts.png(figure), "The outline at the start and at the optimum, undeformed.")


def _off(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The nodes that lie off another outline. Those that have only slid along it do not count."""
    count, nodes = 50, edges.reshape(-1, 2)
    samples = np.linspace(others[:, :2], others[:, 1:], count, axis=2)
    distances, nearest = KDTree(samples.reshape(-1, 2)).query(nodes)
    spacings = np.linalg.norm(others[:, 1:] - others[:, :2], axis=2).ravel() / (count - 1)
    return np.asarray(nodes[distances > spacings[nearest // count]])


def _outline(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's edges, each as three points; and the solid's nodes."""
    domain, edges = load_domain(case), []
    for region in domain.regions.values():
        if region.points.shape[1] != 2:
            return np.zeros((0, 3, 3)), np.zeros((0, 3))
        nodes = [set(corners) for corners in node_corners(region.cell_type)]
        along = np.array([(a, nodes.index({a, b}), b) for a, b in facet_corners(region.cell_type)])
        cells, facets = region.outline.T
        edges.append(region.points[np.take_along_axis(region.cells[cells], along[facets], axis=1)])
    return np.concatenate(edges), domain.solid.points if domain.solid else np.zeros((0, 2))
