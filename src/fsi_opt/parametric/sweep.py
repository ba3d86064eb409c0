"""A case at every point of a grid of parameter values."""

import json
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import NotRequired, TypedDict, cast

from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError, Stopped
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric.batch import Batch, Control, Job, at_point, describe, require_parameter
from fsi_opt.parametric.sweep_table import PLOT, TABLE, Row, draw_plot, row_of, write_table
from fsi_opt.rom.methods import shapes_of
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.simulation.starting import start_digest
from fsi_opt.store.files import remove_drafts, replace_text, writing
from fsi_opt.store.folder import OutputFolder, RunFolder, Start, holds_run
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.inputs import CASE, stored_provenance
from fsi_opt.store.provenance import Change, Provenance, changes, listed

log = logging.getLogger("fsi_opt")

MOST_POINTS = 100_000
#: What the sweep is of, so that it is resumed only as it was begun.
_PLAN = "sweep.json"
_POINTS = "points"
_TABLE_SECONDS = 2.0


#: `mesh`, `model` and `start` are digests. Each point's run has the whole record of its own inputs.
_Plan = TypedDict(
    "_Plan",
    {
        "format_version": int,
        "case": str,
        "mesh": str,
        "points": list[dict[str, float]],
        "model": str | None,
        "from": str | None,
        "start": NotRequired[str],
    },
)


class _SweepFolder(OutputFolder):
    def foreign_files(self) -> list[Path]:
        paths = [self.path / name for name in (_PLAN, _POINTS, TABLE, PLOT)]
        return [] if self.plan() else [path for path in paths if os.path.lexists(path)]

    def plan(self) -> _Plan | None:
        """That of the sweep in this folder, if there is one."""
        with suppress(OSError, ValueError):
            plan = json.loads((self.path / _PLAN).read_bytes())
            if isinstance(plan, dict) and plan.keys() >= _Plan.__required_keys__:
                return cast(_Plan, plan)
        return None

    def clear(self) -> None:
        """Remove an earlier sweep's results, unless one of its runs refuses."""
        runs = [point for point in (self.path / _POINTS).glob("[0-9]*") if holds_run(point)]
        for run in runs:
            RunFolder(run, "overwrite").release()
        with writing(self.path):
            for name in (TABLE, PLOT):
                (self.path / name).unlink(missing_ok=True)
        for run in runs:
            RunFolder(run, "overwrite").remove()


@dataclass(frozen=True)
class Sweep:
    folder: Path
    rows: list[Row]


def run_sweep(
    comm: MPI.Comm,
    case: Case,
    values: Mapping[str, Sequence[float]],
    folder: Path,
    *,
    model: Path | None = None,
    start_from: Path | None = None,
    start: Start = "new",
    fields: bool = False,
    control: Control | None = None,
) -> Sweep:
    """Run every combination of `values`. A point that fails is recorded as such. Collective."""
    points = _grid(case, values)
    if not fields:
        # A reduced model's maps would cost more than its steps.
        case = case.with_overrides({"output.fields_every": 0} | ({"output.maps": False} if model else {}))
    claim, control = on_root(comm, lambda: _SweepFolder(folder, start)), control or Control()

    def jobs_in(folder: Path) -> list[Job]:
        width = len(str(len(points)))
        return [
            Job(point, folder / _POINTS / f"{number:0{width}d}", case, model, start_from)
            for number, point in enumerate(points, 1)
        ]

    def prepare() -> Path:
        assert claim is not None
        plan: _Plan = {
            "format_version": FORMAT_VERSION,
            "case": case.to_yaml(),
            "mesh": batch.domain.fingerprint,
            "points": points,
            "model": _fitting_model(batch, case, list(values), model) if model else None,
            "from": str(start_from) if start_from else None,
            "start": start_digest(start_from),
        }
        if start == "resume" and (earlier := claim.plan()):
            _require_unchanged(batch, jobs_in(folder), earlier, plan, folder)
        path = claim.claim()
        if start != "resume":
            claim.clear()
        remove_drafts(path, *map(re.escape, (_PLAN, TABLE, PLOT)))
        replace_text(path / _PLAN, [json.dumps(plan, indent=1), "\n"])
        return path

    try:
        with interrupts.listening(control.should_stop):
            shapes = shapes_of(model, case) if model else None
            batch = Batch(comm, case, control, shapes.morph if shapes else False)
            claimed = from_root(comm, prepare)
            return Sweep(claimed, _run(batch, jobs_in(claimed), claimed))
    finally:
        if claim:
            claim.release()


def _grid(case: Case, values: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    for name, each in values.items():
        require_parameter(case, name, "--vary")
        if not len(each) or not all(map(math.isfinite, each)):
            raise InputError(f"--vary {name}: give one or more finite numbers.")
    count = math.prod(map(len, values.values()))
    if not values or count > MOST_POINTS:
        found = f"makes {count:,} points" if values else "names no parameter"
        raise InputError(f"--vary {found}. A sweep takes 1 to {MOST_POINTS:,}.")
    return [dict(zip(values, map(float, point), strict=True)) for point in product(*values.values())]


def _fitting_model(batch: Batch, case: Case, names: Sequence[str], path: Path) -> str:
    """Refuse now what every point would. Returns the model's identity."""
    model = ModelFile(path)
    for name in names:
        if name not in model.ranges:
            raise InputError(
                f"--vary {name}: {path} was not trained over it. "
                f"It varies: {', '.join(model.ranges) or 'none'}. "
                f"Train a model with rom.ranges.{name}, or sweep without --model."
            )
    model.require_fit(at_point(case, {name: model.ranges[name][0] for name in names}), batch.domain)
    return model.identity


def _require_unchanged(batch: Batch, jobs: Sequence[Job], earlier: _Plan, plan: _Plan, folder: Path) -> None:
    """Refuse to add results to those of other inputs. Unlike a single run, a sweep keeps its settings too."""
    if earlier["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder / _PLAN} was written by a newer fsi-opt. Update fsi-opt.")
    before, now = (
        Provenance(fingerprint=each["mesh"], identity=each["model"] or "", start=each.get("start"))
        for each in (earlier, plan)
    )
    found = changes(before, now, jobs[0].case)
    if earlier["points"] != plan["points"]:
        found.append(Change("--vary", "it had other points"))
    if "start" not in earlier and earlier["from"] != plan["from"]:
        found.append(Change("--from", f"was {earlier['from'] or 'not given'}"))
    for job in jobs:
        if not found and (job.folder / CASE).exists() and holds_run(job.folder):
            interrupts.check(MPI.COMM_SELF)
            case = at_point(job.case, job.point)
            point = batch.provenance(case, plan["model"] or "", plan["start"])
            found = changes(stored_provenance(job.folder), point, case)
    if found:
        raise InputError(
            f"Cannot resume {folder}: its inputs were different.\n{listed(found)}"
            "Repeat the command as it was, or use --overwrite or another folder."
        )


def _run(batch: Batch, jobs: Sequence[Job], folder: Path) -> list[Row]:
    comm, rows, due = batch.comm, list[Row](), 0.0
    log.info("%d point%s, in %s", len(jobs), "s" * (len(jobs) != 1), folder)

    def record(job: Job, failure: FsiError | None) -> None:
        nonlocal due
        rows.append(row_of(job, failure))
        outcome = "finished" if failure is None else f"failed. {failure}"
        log.info("Point %d of %d, %s: %s", len(rows), len(jobs), describe(job.point), outcome)
        if perf_counter() > due:
            write_table(folder, rows)
            due = perf_counter() + max(_TABLE_SECONDS, len(rows) / 100)

    try:
        for job, failure in batch.run(jobs):
            on_root(comm, partial(record, job, failure))
    except Stopped as stop:
        on_root(comm, lambda: write_table(folder, rows))
        raise Stopped(f"{stop} Repeat the command with -o {folder} --resume to go on.") from None
    on_root(comm, lambda: write_table(folder, rows))
    on_root(comm, lambda: draw_plot(folder, list(jobs[0].point), rows))
    return from_root(comm, lambda: rows)
