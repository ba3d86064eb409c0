"""From the runs of a convergence study to the errors of each monitored column."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fsi_opt.analysis.richardson import Orders, estimate
from fsi_opt.case import Case
from fsi_opt.store.columns import ENERGIES, monitored, round_off, with_stress
from fsi_opt.store.result import read_results

#: The observed orders that count as asymptotic. Corners slow the mesh's down, and a force can have twice
#: the elements' order.
_ORDERS = {"step": Orders(1.4, 2, 3), "first-order step": Orders(0.7, 1, 2), "mesh": Orders(0.8, 1, 6)}
#: Two runs may differ by this many times the iteration's tolerance for no other reason.
_NOISE = 3.0
#: The measures of a column in time, besides its final value.
MEASURES = ("peak", "average", "amplitude", "frequency")


class Level(NamedTuple):
    """One run: the case with each "step", or each edge of its "mesh", cut into so many parts."""

    source: str  #: empty for the case as it is
    parts: int

    @property
    def name(self) -> str:
        return f"{self.source}-{self.parts}" if self.source else "base"

    @property
    def description(self) -> str:
        cut = {"step": "each step", "mesh": "each edge of the mesh"}
        return f"with {cut[self.source]} cut into {self.parts}" if self.source else "as the case is"


def errors_by_column(case: Case, runs: Mapping[Level, Path], sources: Collection[str]) -> dict[str, Any]:
    """Each column's entry in converge.json. `runs` have finished, and the first is the case's own."""
    results = {level: read_results(folder) for level, folder in runs.items()}
    history = next(iter(results.values()))[1]
    columns = [name for name in ENERGIES if name in history and not monitored(history)] + with_stress(history)
    zeros = set.intersection(*(round_off(each) for _, each in results.values()))
    found = {}
    for name in columns:
        measures = {
            level: _measures(summary["quantities"][name], each[name], case.time.steady)
            for level, (summary, each) in results.items()
        }
        if len({"amplitude" in each for each in measures.values()}) > 1:
            for each in measures.values():
                each.pop("average", None)  # It is over a period in some runs, and over half of the others.
        entries = {}
        for key in ("final", *MEASURES):
            if all(each.get(key) is not None for each in measures.values()):
                values = {level: float(each[key]) for level, each in measures.items()}
                size = max(values.values()) if key == "frequency" else np.nanmax(np.abs(history[name]))
                noise = np.inf if name in zeros else _NOISE * case.coupling.tolerance * size
                entries[key] = _entry(case, values, sources, noise)
        if entries:
            found[name] = entries.pop("final", {}) | entries
    return found


def _measures(summary: Mapping[str, Any], values: np.ndarray, steady: bool) -> dict[str, Any]:
    if steady or not np.isfinite(values).any():
        return {"final": summary["final"]}
    return {**summary, "peak": np.nanmax(np.abs(values))}


def _entry(
    case: Case, values: Mapping[Level, float], sources: Collection[str], noise: float
) -> dict[str, Any]:
    value, errors = next(iter(values.values())), []
    entry: dict[str, Any] = {"value": value}
    for source in ("step", "mesh"):
        series = {level.parts: each for level, each in values.items() if level.source in ("", source)}
        if len(series) < 2:
            # A steady case has no error from a step. Otherwise it is unknown.
            entry[f"{source}_error"] = 0.0 if source == "step" and case.time.steady else None
            continue
        orders = _ORDERS["first-order step" if source == "step" and _is_first_order(case) else source]
        found = estimate(list(series.values()), list(series), orders, noise)
        errors.append(found.error)
        entry[f"{source}_error"] = abs(found.error)
        entry[source] = {"values": list(series.values()), **found._asdict()}
        del entry[source]["error"]
    if len(errors) == len(sources):
        entry |= {"error": sum(map(abs, errors)), "extrapolated": value - sum(errors)}
    return entry


def _is_first_order(case: Case) -> bool:
    return bool(case.fluid and case.fluid.scheme == "bdf1")
