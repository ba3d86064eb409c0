"""A case run again with smaller steps and with finer cells, for the error that either causes."""

import json
import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.analysis.errors_by_column import Level, errors_by_column
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError, SolverError, Stopped
from fsi_opt.mesh.capacity import count_machines, count_unknowns, require_memory
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.surface import CREASE, FLAT, outline_of
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric.batch import Batch, Control, Job
from fsi_opt.store.files import remove_drafts, replace_text
from fsi_opt.store.folder import OutputFolder, RunFolder, Start, holds_run
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.inputs import CASE, stored_provenance
from fsi_opt.store.provenance import changes, listed
from fsi_opt.store.summary import Summary, read_summary

log = logging.getLogger("fsi_opt")

RESULT = "converge.json"
_RUNS = "runs"
_KIND = "convergence"
#: Into how many parts the further runs cut each step, and each edge of a cell.
_PARTS = {"step": (2, 4), "mesh": (2, 3)}
#: Unless it is asked for, the finest mesh is left out if it has more unknowns than this.
_MOST_UNKNOWNS = 250_000
#: Cycles that differ by more than this have not settled.
_SETTLED = 1e-3
_NO_FIELDS = {"output.fields_every": 0, "output.maps": False}

#: What docs/converge.md describes.
type Study = dict[str, Any]


class _StudyFolder(OutputFolder):
    def foreign_files(self) -> list[Path]:
        paths = [self.path / name for name in (RESULT, _RUNS)]
        return [] if self.version() else [path for path in paths if os.path.lexists(path)]

    def version(self) -> int | None:
        """That of the study in this folder, if there is one."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            study = json.loads((self.path / RESULT).read_bytes())
            return int(study["format_version"]) if study["kind"] == _KIND else None
        return None

    def clear(self) -> None:
        """Remove an earlier study's runs, unless one of them refuses."""
        names = ["base", *(f"{source}-{count}" for source, counts in _PARTS.items() for count in counts)]
        runs = [run for name in names if holds_run(run := self.path / _RUNS / name)]
        for run in runs:
            RunFolder(run, "overwrite").release()
        for run in runs:
            RunFolder(run, "overwrite").remove()


def converge(
    comm: MPI.Comm,
    case: Case,
    folder: Path,
    *,
    only: str | None = None,
    levels: int | None = None,
    start: Start = "new",
    control: Control | None = None,
) -> Study:
    """Estimate the errors of the case's monitored quantities. Collective.

    `levels` is how many steps and how many meshes are compared, 2 or 3. A finer run that fails is recorded
    as such, and the others still serve.
    """
    sources = _sources(case, only, levels)
    case, control = case.with_overrides(_NO_FIELDS), control or Control()
    claim, machines = on_root(comm, lambda: _StudyFolder(folder, start)), count_machines(comm)
    study: Study = {"format_version": FORMAT_VERSION, "kind": _KIND, "status": "running", "name": case.name}

    def prepare() -> tuple[Path, list[Level], list[str]]:
        assert claim is not None
        planned, notes = _plan(case, batch.domain, sources, levels, machines, comm.size)
        if start == "resume":
            _require_unchanged(batch, case, claim)
        path = claim.claim()
        remove_drafts(path, re.escape(RESULT))
        _write(path, study)
        if start != "resume":
            claim.clear()
        return path, planned, notes

    try:
        with interrupts.listening(control.should_stop):
            batch = Batch(comm, case, control)
            path, planned, notes = from_root(comm, prepare)
            try:
                failures = _run(batch, case, planned, path)
            except FsiError as error:
                study |= {
                    "status": "stopped" if isinstance(error, Stopped) else "failed",
                    "message": str(error),
                }
                on_root(comm, lambda: _write(path, study))
                raise
            return from_root(comm, lambda: _conclude(case, path, study, planned, failures, notes))
    finally:
        if claim:
            claim.release()


def at_level(case: Case, level: Level) -> Case:
    """The case of one of the runs."""
    if level.source == "mesh":
        return case.with_overrides({"mesh.subdivide": case.mesh.subdivide * level.parts})
    if level.source == "step":
        # The error of one step, which adaptive steps keep below the tolerance, is of third order.
        tolerance = case.time.tolerance and case.time.tolerance / level.parts**3
        return case.with_overrides({"time.step": case.time.step / level.parts, "time.tolerance": tolerance})
    return case


def _sources(case: Case, only: str | None, levels: int | None) -> list[str]:
    if only not in (None, *_PARTS):
        raise InputError(f"--only {only}: say `step` or `mesh`.")
    if levels not in (None, 2, 3):
        raise InputError(f"--levels {levels}: give 2, or 3 to see the order of convergence too.")
    if only == "step" and case.time.steady:
        raise InputError("--only step: the case is steady, so it has no step. Leave the option out.")
    return [only] if only else ["mesh"] if case.time.steady else ["step", "mesh"]


def _plan(
    case: Case, domain: Domain, sources: list[str], levels: int | None, machines: int, ranks: int
) -> tuple[list[Level], list[str]]:
    """The runs, and what the user should know of them. Refuses a study that would run out of memory."""
    require_memory(case, domain, machines, ranks)
    planned = [
        Level("", 1),
        *(Level(each, parts) for each in sources for parts in _PARTS[each][: (levels or 3) - 1]),
    ]
    notes, dimension = [], next(iter(domain.sources.values())).dimension
    for level in list(planned):
        at_level(case, level)
        if level.source != "mesh":
            continue
        growth, optional = level.parts**dimension, level.parts == _PARTS["mesh"][-1] and levels is None
        unknowns = growth * sum(count_unknowns(domain).values())
        shortage = ""
        try:
            require_memory(case, domain, machines, ranks, growth)
        except InputError as error:
            if not optional:
                advice = "" if case.time.steady else " `--only step` needs no finer mesh."
                raise InputError(f"With each edge cut into {level.parts}: {error}{advice}") from error
            shortage = "do not fit in memory"
        if optional and (shortage or unknowns > _MOST_UNKNOWNS):
            planned.remove(level)
            notes.append(
                f"The mesh's order of convergence is assumed, since a third mesh's {unknowns:,} unknowns "
                f"{shortage or 'would take long. Add --levels 3 --resume to run it'}."
            )
    if "mesh" in sources and _has_polygons(domain):
        notes.append(
            "The mesh seems to draw a curved boundary with flat facets. Finer cells keep those, so the error "
            "of that shape is not counted. Cells of second order would remove most of it."
        )
    return planned, notes


def _has_polygons(domain: Domain) -> bool:
    """Whether many flat facets meet their neighbours at slight angles."""
    for region in domain.regions.values():
        outline = outline_of(region)
        kinks, is_flat = (
            outline.kinks(),
            abs(outline.normals - outline.normals[:, :1]).max(axis=(1, 2)) < FLAT,
        )
        if (is_flat & ((kinks > 100 * FLAT) & (kinks < CREASE)).any(axis=1)).sum() >= 10 > (~is_flat).sum():
            return True
    return False


def _require_unchanged(batch: Batch, case: Case, claim: _StudyFolder) -> None:
    """Refuse to compare new runs with those of other inputs."""
    if (claim.version() or 0) > FORMAT_VERSION:
        raise InputError(f"{claim.path / RESULT} was written by a newer fsi-opt. Update fsi-opt.")
    # It is run first, so the others are of the same case.
    base = claim.path / _RUNS / "base"
    if (base / CASE).exists() and holds_run(base):
        found = changes(stored_provenance(base), batch.provenance(case, "", ""), case)
        if found:
            raise InputError(
                f"Cannot resume {claim.path}: its inputs were different.\n{listed(found)}"
                "Repeat the command as it was, or use --overwrite or another folder."
            )


def _run(batch: Batch, case: Case, planned: list[Level], folder: Path) -> dict[Level, str]:
    """In turn, each on all the ranks, since the last costs more than the rest. Returns the failures."""
    failures = {}
    for number, level in enumerate(planned, 1):
        if batch.comm.rank == 0:
            log.info(
                "Run %d of %d, %s, in %s",
                number,
                len(planned),
                level.description,
                folder / _RUNS / level.name,
            )
        try:
            ((_, failure),) = batch.run([Job({}, folder / _RUNS / level.name, at_level(case, level))])
        except Stopped as stop:
            raise Stopped(f"{stop} Repeat the command with -o {folder} --resume to go on.") from None
        if failure is not None and not level.source:
            raise failure
        if failure is not None:
            failures[level] = str(failure)
    return failures


def _conclude(
    case: Case,
    folder: Path,
    study: Study,
    planned: list[Level],
    failures: Mapping[Level, str],
    notes: list[str],
) -> Study:
    runs = [
        {"folder": f"{_RUNS}/{level.name}", "step": None if case.time.steady else each.time.step}
        | {"subdivide": each.mesh.subdivide, "status": "failed" if level in failures else "finished"}
        for level in planned
        for each in [at_level(case, level)]
    ]
    notes = [*notes, *(f"The run {level.description} failed. {why}" for level, why in failures.items())]
    finished = {level: folder / _RUNS / level.name for level in planned if level not in failures}
    notes += _unsettled(read_summary(finished[planned[0]]))
    study = study | {
        "status": "failed" if failures else "finished",
        "folder": str(folder),
        "runs": runs,
        "notes": notes,
    }
    study["quantities"] = errors_by_column(case, finished, {level.source for level in planned} - {""})
    _write(folder, study)
    return study


def _unsettled(summary: Summary) -> list[str]:
    """The note for a run in cycles that has not yet forgotten its start."""
    by_cycle = summary.get("cycle_changes")
    if by_cycle is None or (by_cycle and (by_cycle[-1] or 0) <= _SETTLED):
        return []
    found = (
        f"The last two cycles differ by {100 * by_cycle[-1]:.2g} %"
        if by_cycle
        else "The run has fewer than two cycles"
    )
    return [
        f"{found}, so its start still shows in these values, and that error is not counted. "
        "Set a later time.end, or time.until_periodic."
    ]


def require_finished(study: Study) -> None:
    """Raise SolverError if one of a study's runs failed."""
    if failed := [run["folder"] for run in study["runs"] if run["status"] == "failed"]:
        raise SolverError(
            f"In {study['folder']}, {' and '.join(failed)} failed, so {RESULT} rests on fewer runs."
        )


def _write(folder: Path, study: Study) -> None:
    replace_text(folder / RESULT, [json.dumps(study, indent=2, allow_nan=False), "\n"])
