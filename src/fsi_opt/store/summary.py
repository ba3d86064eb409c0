"""summary.json: how a run ended and its key numbers."""

import json
import math
import platform
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Required, TypedDict, cast

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.stepper import Verdict
from fsi_opt.store.columns import History
from fsi_opt.store.cycles import changes, cycles_of, largest_change
from fsi_opt.store.files import WriteError, replace_text, writing
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.periodic import last_period
from fsi_opt.store.statistics import cycle_statistics, late_statistics

SUMMARY = "summary.json"
_PACKAGES = ("fsi_opt", "dolfinx", "ufl", "basix", "petsc4py", "mpi4py", "h5py", "numpy", "scipy")


type Status = Literal["running", "finished", "stopped", "failed"]
#: `final`, which is None for an empty column; the fields of Statistics; `mean`, `amplitude` and `frequency`
#: once it is periodic; and `cycle_change` after two cycles.
type Measures = dict[str, Any]


class Findings(TypedDict, total=False):
    """The entries that follow from the history. All but the first need `time.period`."""

    quantities: Mapping[str, Measures]
    period: float
    cycles: int
    cycle_changes: list[float]


class Summary(Verdict, Findings, total=False):
    """The entries that docs/commands.md describes. After a full disk only the required ones are there."""

    status: Required[Status]
    steps: Required[int]
    time: Required[float]
    message: str
    name: str
    ranks: int
    unknowns: Mapping[str, int]
    mean_iterations: float
    retried_steps: int
    remeshings: int
    setup_seconds: float
    seconds_per_step: float
    profile: Mapping[str, float]
    counts: Mapping[str, int]
    warnings: list[str]
    periodic: bool
    # Added on writing.
    format_version: int
    versions: Mapping[str, str]


def findings(history: History, period: float | None) -> Findings:
    found = Findings(quantities=quantities(history, period))
    if period is not None:
        cycles = cycles_of(history.get("time", np.zeros(0)), period)
        found |= Findings(period=period, cycles=len(cycles))
        found["cycle_changes"] = [largest_change(history, period, cycle) for cycle in cycles[1:]]
    return found


def quantities(history: History, period: float | None = None) -> dict[str, Measures]:
    """The Measures of each column: of the last whole cycle if there is one, or else of the run's end."""
    found: dict[str, Measures] = {}
    cycles = cycles_of(history["time"], period) if period and history else range(0)
    for name, values in history.items():
        if name == "time" or not len(values):
            continue
        found[name] = {"final": None if np.isnan(values[-1]) else float(values[-1])}
        known = np.isfinite(values)
        if name == "iterations" or known.sum() < 2:
            continue
        signal = history["time"][known], values[known]
        if wave := last_period(*signal):
            found[name] |= {"mean": wave.mean, "amplitude": wave.amplitude, "frequency": wave.frequency}
        statistics = cycle_statistics(*signal, period, cycles) if period and cycles else None
        found[name] |= (statistics or late_statistics(*signal, wave))._asdict()
    if period and len(cycles) >= 2:
        for name, change in changes(history, period, cycles[-1]).items():
            found[name]["cycle_change"] = change
    return found


def write_summary(folder: Path, entries: Summary) -> None:
    """Replace the summary, adding the versions of the format and of the packages in use."""
    versions = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    versions["python"] = platform.python_version()
    summary = _strict({"format_version": FORMAT_VERSION, **entries, "versions": versions})
    try:
        replace_text(folder / SUMMARY, [json.dumps(summary, indent=2), "\n"])
    except WriteError as error:
        # On a full disk the old summary's own space is all there is, and it must not say "running".
        brief = {key: summary[key] for key in ("format_version", "steps", "time")}
        brief |= {"status": "failed", "message": summary.get("message") or str(error)}
        with writing(folder / SUMMARY), (folder / SUMMARY).open("r+", encoding="utf-8") as file:
            file.write(json.dumps(brief) + "\n")
            file.truncate()
        raise


def read_summary(folder: Path) -> Summary:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except FileNotFoundError as error:
        raise InputError(f"{folder} is not a run's folder: it has no {SUMMARY}.") from error
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from error
    if (
        not isinstance(summary, dict)
        or not isinstance(summary.get("format_version"), int)
        or not {"status", "steps", "time"} <= summary.keys()
    ):
        raise InputError(f"{path} was not written by fsi-opt.")
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer fsi-opt. Update fsi-opt.")
    return cast(Summary, summary)


def _strict(value: Any) -> Any:
    """The value in plain types, with null for the numbers that JSON does not have."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
