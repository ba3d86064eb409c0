"""The files that a search leaves."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.analysis.search.goal import Goal
from fsi_opt.analysis.search.journal import Journal
from fsi_opt.case import Case
from fsi_opt.parametric.batch import at_point
from fsi_opt.parametric.sweep_table import heading
from fsi_opt.report.optimum_page import optimum_page
from fsi_opt.store.files import replace_text
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.history import as_text
from fsi_opt.store.reports import REPORT
from fsi_opt.store.search_files import EVALUATIONS, FIT, OPTIMAL_CASE, OPTIMUM


def write_evaluations(journal: Journal, goal: Goal) -> None:
    """One row for each point that has ended, in the order of the search. For one rank only."""
    rows: list[dict[str, object]] = []
    for each in filter(lambda each: each.has_ended, journal.used):
        found = (
            {} if each.values is None else goal.tabulate(np.array(each.values, dtype=float), each.parameters)
        )
        rest = {"stage": each.stage, "run": each.run, "message": " ".join((each.failure or "").split())}
        cells = {"status": "failed" if each.failure else "finished", **found, **rest}
        rows.append({**each.parameters, **{heading(key, each.parameters): at for key, at in cells.items()}})
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    _write_table(journal.folder / EVALUATIONS, columns, ([row.get(key) for key in columns] for row in rows))


def write_results(journal: Journal, goal: Goal, case: Case, result: Mapping[str, Any]) -> dict[str, Any]:
    """Returns optimum.json as a reader finds it. For one rank only."""
    folder, optimal = journal.folder, at_point(case, result["parameters"])
    write_evaluations(journal, goal)
    if fit := goal.curves():
        rows = ([name, *row] for name, curve in fit.items() for row in np.column_stack(curve).tolist())
        _write_table(folder / FIT, ["column", "time", "data", "fit"], rows)
    replace_text(folder / OPTIMAL_CASE, [optimal.to_yaml(folder)])
    text = json.dumps({**result, "format_version": FORMAT_VERSION}, indent=2, allow_nan=False)
    replace_text(folder / OPTIMUM, [text, "\n"])
    optimum_page(folder).write(folder / REPORT)
    return dict(json.loads(text))


def _write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in (columns, *rows)
    )
    replace_text(path, [text.getvalue()])
