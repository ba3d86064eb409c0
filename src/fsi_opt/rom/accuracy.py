"""Errors of monitored columns, each against its own variation, so that a large level hides nothing."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from fsi_opt.rom import tuning
from fsi_opt.store.columns import History

_MONITORED = re.compile(r".+_(?:([duf])[xyz]|(p)|(p)ressure|(flow_rate))")
#: Joins the names of two pressures in that of their difference.
_LESS = " - "


def _kind(name: str) -> str | None:
    """Columns of one kind have one unit. None unless it is a probe's, a force's or a flow's."""
    found = _MONITORED.fullmatch(name)
    return found and next(filter(None, found.groups())) + _LESS * (_LESS in name)


def is_column(name: str) -> bool:
    """Whether one of `monitored` is in the history, and not a drop between two that are."""
    return _LESS not in name


def monitored(history: History) -> dict[str, np.ndarray]:
    """The probes, forces and flows, and the drop from the first boundary's pressure to each other one."""
    columns = {name: values for name, values in history.items() if _kind(name)}
    first, *others = [name for name in columns if name.endswith("_pressure")] or [""]
    return columns | {f"{first}{_LESS}{name}": columns[first] - columns[name] for name in others}


def monitored_names(columns: Iterable[str]) -> list[str]:
    """The names that `monitored` gives for a history with these columns."""
    return list(monitored(dict.fromkeys(columns, np.zeros(0))))


def variations(extremes: Mapping[str, tuple[float, float]], steady: bool) -> dict[str, float]:
    """What each column's error counts against, from its lowest and highest value.

    That is its range or, in a steady case, its size. It has a floor, for a column that is constant, or zero
    by symmetry.
    """
    spans = {}
    for name, (low, high) in extremes.items():
        size = max(abs(low), abs(high))
        spans[name] = float(np.nan_to_num(size if steady else max(high - low, tuning.LEAST_VARIATION * size)))
    largest: dict[str | None, float] = {}
    for name, span in spans.items():
        largest[_kind(name)] = max(span, largest.get(_kind(name), 0.0))
    return {
        name: max(span, tuning.LEAST_SHARE_OF_KIND * largest[_kind(name)]) for name, span in spans.items()
    }


def _scales(columns: Mapping[str, np.ndarray], steady: bool) -> dict[str, float]:
    return variations({name: (np.fmin.reduce(v), np.fmax.reduce(v)) for name, v in columns.items()}, steady)


def _later_scale(drop: np.ndarray, scale: float) -> float:
    """What a drop's error in the later half of a run counts against."""
    return float(max(np.ptp(np.append(drop[len(drop) // 2 :], 0)), tuning.LEAST_SHARE_OF_KIND * scale))


def strictest_scales(history: History, steady: bool) -> dict[str, float]:
    """For each of `monitored`, the least that `column_errors` divides a difference by."""
    columns = monitored(history)
    return {
        name: scale if is_column(name) else min(scale, _later_scale(columns[name], scale))
        for name, scale in _scales(columns, steady).items()
    }


def column_errors(history: History, reference: History, steady: bool) -> dict[str, tuple[float, float]]:
    """For each column that both have, row for row: the largest difference over the variation, and that.

    A pressure drop must also be right in the later half, as a sudden start can make it briefly huge.
    """
    ours, theirs = monitored(history), {name: v for name, v in monitored(reference).items() if len(v)}
    scales, errors = _scales(theirs, steady), {}
    for name in [name for name in scales if name in ours]:
        missed, later = np.nan_to_num(np.abs(ours[name] - theirs[name])), slice(len(ours[name]) // 2, None)
        error = missed.max() / (scales[name] or np.inf)
        if not is_column(name):
            error = max(error, missed[later].max() / (_later_scale(theirs[name], scales[name]) or np.inf))
        errors[name] = float(error), scales[name]
    return errors


def shared_times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows (i, j) for the times that two ascending arrays share, rounding aside."""
    if not (len(first) and len(second)):
        return np.zeros((0, 2), dtype=int)
    slack = 1e-11 * max(np.abs(first).max(), np.abs(second).max())
    nearest = np.searchsorted(second, first - slack).clip(max=len(second) - 1)
    matched = np.flatnonzero(np.abs(second[nearest] - first) <= slack)
    return np.column_stack([matched, nearest[matched]])


def in_step(history: History, reference: History) -> tuple[History, History]:
    """The rows of each at the times that they share."""
    own, other = shared_times(history["time"], reference["time"]).T
    return {name: v[own] for name, v in history.items()}, {name: v[other] for name, v in reference.items()}
