"""A model's errors against full runs, and its error indicator where there are none."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError
from fsi_opt.parallel import from_root
from fsi_opt.parametric.batch import Batch, Job, Point
from fsi_opt.rom.compare import compare_runs
from fsi_opt.rom.field_norms import SIDE_OF
from fsi_opt.rom.figures import Calibration, RunErrors
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.trust import FAILED, calibration_run, failed_run
from fsi_opt.store.files import draft_of
from fsi_opt.store.history import read_history
from fsi_opt.store.summary import Summary, read_summary

#: The reduced runs are made in a draft of a folder of this name, among the full runs.
SCRATCH = "reduced"


class Measurement(NamedTuple):
    """A reduced run against a full one."""

    record: RunErrors
    calibration: Calibration
    speed_up: float | None = None

    @property
    def worst(self) -> tuple[float, str]:
        """The largest error against a variation, and what it is of."""
        errors = self.record.get("against_variation", {FAILED: np.inf})
        return max((error, name) for name, error in errors.items())


def measure(batch: Batch, model: ModelFile, references: Sequence[Job]) -> list[Measurement]:
    """The model against each full run. Collective.

    A reduced run starts as a user's does. On a cycle, or if the model has no start of its own between its
    runs', it starts from its reference's first snapshot instead, so that the two are in phase.
    """
    in_phase = model.figures.get("cycle") or model.method != "hyper"
    with _scratch(batch.comm, references[0].folder.parent) as scratch:
        jobs = [
            Job(
                job.point,
                scratch / str(index),
                job.case,
                model.path,
                start_like=job.folder if in_phase else None,
            )
            for index, job in enumerate(references)
        ]
        outcomes = zip(batch.run(jobs), references, strict=True)
        return [_measurement(batch.comm, job, failure, full.folder) for (job, failure), full in outcomes]


def _measurement(comm: MPI.Comm, job: Job, failure: FsiError | None, reference: Path) -> Measurement:
    if isinstance(failure, InputError):
        raise failure
    record = RunErrors(parameters=dict(job.point), status="failed", quantities={})
    if failure is not None:
        return Measurement(record, failed_run(job.case.parameters | dict(job.point)))
    found, folders = compare_runs(comm, job.folder, reference), (job.folder, reference)
    ours, theirs = from_root(comm, lambda: [read_summary(folder) for folder in folders])
    record |= {
        "status": "finished",
        "fluid": found.fluid,
        "solid": found.solid,
        "quantities": found.quantities,
    }
    record |= {"against_variation": found.against_variation, "defect": ours.get("defect")}
    record["error_indicator"] = ours.get("error_indicator")
    fields = {name: error for name, error in found.against_variation.items() if name in SIDE_OF}
    histories = from_root(comm, lambda: [read_history(folder) for folder in folders])
    calibration = calibration_run(histories[0], histories[1], job.case.time.steady, fields)
    calibration |= {"error": max(found.fluid or 0.0, found.solid or 0.0), "defect": ours.get("defect") or 0.0}
    calibration["parameters"] = job.case.parameters | dict(job.point)
    return Measurement(
        record, calibration, _solving_seconds(theirs) * theirs["ranks"] / _solving_seconds(ours)
    )


def estimates(
    batch: Batch, model: ModelFile, case: Case, points: Sequence[Point], folder: Path
) -> list[float]:
    """The largest estimated error of a reduced run at each point; infinite where it fails. Collective."""

    def largest(job: Job) -> float:
        summary = read_summary(job.folder)
        return max([summary.get("error_indicator", 0.0), *summary.get("quantity_errors", {}).values()])

    case = case.with_overrides(
        {"output.snapshots": None, "coupling.max_halvings": min(case.coupling.max_halvings, 1)}
    )
    with _scratch(batch.comm, folder) as scratch:
        jobs = [Job(point, scratch / str(index), case, model.path) for index, point in enumerate(points)]
        finished = [job if failure is None else None for job, failure in batch.run(jobs)]
        return from_root(batch.comm, lambda: [largest(job) if job else np.inf for job in finished])


def _solving_seconds(summary: Summary) -> float:
    """A step without its output, since these runs write snapshots and others need not."""
    profile = summary["profile"]
    return float(summary["seconds_per_step"] * (1 - profile.get("output", 0) / (profile["total"] or np.inf)))


@contextmanager
def _scratch(comm: MPI.Comm, parent: Path) -> Iterator[Path]:
    """A folder that all ranks can reach. The runs in it are trials, so their warnings are not logged."""
    folder, log = from_root(comm, lambda: draft_of(parent / SCRATCH)), logging.getLogger("fsi_opt")
    was_disabled, log.disabled = log.disabled, True
    try:
        yield folder
    finally:
        log.disabled = was_disabled
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
