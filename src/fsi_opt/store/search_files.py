"""The files that `optimize` and `calibrate` leave in their folder, and reading them back."""

import csv
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.history import from_text

JOURNAL, OPTIMUM, OPTIMAL_CASE = "search.json", "optimum.json", "optimum.yaml"
EVALUATIONS, FIT = "evaluations.csv", "fit.csv"


class Trial(NamedTuple):
    """A point that a search has tried."""

    stage: str
    parameters: Mapping[str, float]
    #: The objective first, and then any `excess of` a constraint. Empty if the point failed.
    values: Mapping[str, float]
    run: str | None


class Curve(NamedTuple):
    """One column of a calibration."""

    times: np.ndarray
    data: np.ndarray
    fit: np.ndarray


def read_search(folder: Path) -> tuple[dict[str, Any], list[Trial], dict[str, Curve]]:
    """The contents of optimum.json, the points that were tried, and a calibration's curves."""
    if not (folder / OPTIMUM).exists():
        raise InputError(f"The search in {folder} has not ended. Repeat its command with --resume.")
    try:
        result = json.loads((folder / OPTIMUM).read_bytes())
        if result["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder / OPTIMUM} was written by a newer fsi-opt. Update fsi-opt.")
        curves = _curves(folder / FIT) if result["command"] == "calibrate" else {}
        return result, _trials(folder / EVALUATIONS, len(result["parameters"])), curves
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read the results in {folder}: {error}. Repeat the search's command with --resume, which "
            "writes them again."
        ) from error


def _trials(path: Path, count: int) -> list[Trial]:
    """A row has `count` parameters, the status, the values, and then the stage, the run and a message."""
    header, *rows = _rows(path)

    def numbers(row: list[str], part: slice) -> dict[str, float]:
        return {name: float(cell) for name, cell in zip(header[part], row[part], strict=True) if cell}

    return [
        Trial(row[-3], numbers(row, slice(count)), numbers(row, slice(count + 1, -3)), row[-2] or None)
        for row in rows
    ]


def _curves(path: Path) -> dict[str, Curve]:
    by_column: dict[str, list[list[str]]] = {}
    for name, *numbers in _rows(path)[1:]:
        by_column.setdefault(name, []).append(numbers)
    return {name: Curve(*np.array(rows, dtype=float).T) for name, rows in by_column.items()}


def _rows(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [list(map(from_text, row)) for row in csv.reader(file) if row]
