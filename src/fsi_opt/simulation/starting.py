"""Where a run starts: at the solver's own state, at its own checkpoint, or at another run's."""

import logging
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import from_root
from fsi_opt.remeshing.state import REMESHINGS, Remeshable
from fsi_opt.simulation.time_grid import TimeGrid
from fsi_opt.stepper import Stepper
from fsi_opt.store.checkpoint import CHECKPOINT, RunRecord, checkpoint_digest, read_checkpoint, read_record
from fsi_opt.store.folder import Start
from fsi_opt.store.inputs import stored_provenance
from fsi_opt.store.provenance import Provenance, changes, listed
from fsi_opt.store.summary import SUMMARY, read_summary

log = logging.getLogger("fsi_opt")


class Origin:
    """Where one run starts. Collective. Construction refuses what it can without the mesh or the solver."""

    def __init__(
        self, case: Case, comm: MPI.Comm, folder: Path, start: Start, start_from: Path | None
    ) -> None:
        self._case, self._comm, self._folder, self._start_from = case, comm, folder, start_from
        #: The run's own checkpoint, if it resumes; or else that of the run which --from names.
        self.checkpoint = (
            from_root(comm, lambda: find_checkpoint(case, folder)) if start == "resume" else None
        )
        self.source: Path | None = None
        if self.checkpoint is None and start_from is not None:
            target = None if start == "numbered" else folder
            self.source = from_root(comm, lambda: find_source(Path(start_from), target))

    def restore(self, stepper: Stepper, domain: Domain | None) -> RunRecord:
        """Put the stepper there, and return the run's record so far. Rank 0 alone needs the domain."""
        now = from_root(self._comm, lambda: self._provenance(stepper, domain))
        if self.checkpoint is None:
            return begin(self._case, now, stepper, self.source)
        record, state = read_checkpoint(self.checkpoint, stepper)
        stepper.restore(state)
        return replace(record, provenance=replace(now, start=record.provenance.start))

    def _provenance(self, stepper: Stepper, domain: Domain | None) -> Provenance:
        run = self._start_from
        # A run that has its own checkpoint no longer needs the one that it started from.
        known = self.checkpoint is None or (run is not None and can_start_from(run))
        now = Provenance.of(self._case, domain, stepper.identity, start_digest(run) if known else None)
        if self.checkpoint is not None:
            require_unchanged(self._case, now, self._folder)
        return now


def find_checkpoint(case: Case, folder: Path) -> Path | None:
    """The checkpoint to resume from, if there is one. Refuses a case that does not continue it."""
    path = folder / CHECKPOINT
    if not path.exists():
        if (folder / SUMMARY).exists() and read_summary(folder)["status"] in ("finished", "stopped"):
            raise InputError(
                f"Cannot resume: {path} has been removed. Put it back, or start again with --overwrite."
            )
        log.warning("%s has no checkpoint yet: starting afresh.", folder)
        return None
    require_unchanged(case, Provenance.of(case), folder)
    return path


def require_unchanged(case: Case, now: Provenance, folder: Path) -> None:
    """Refuse to resume a run with other inputs than it began with."""
    if found := changes(stored_provenance(folder), now.without("settings"), case):
        advice = f"Undo the change, or start a new run from this one's state with --from {folder}."
        if [change.subject for change in found] == ["--from"]:
            advice = "Leave out --from to go on as it began, or start again with --overwrite."
        raise InputError(f"Cannot resume {folder}: its inputs have changed.\n{listed(found)}{advice}")


def find_source(run: Path, folder: Path | None) -> Path:
    """The checkpoint of the run that --from names."""
    path = run if run.is_file() else run / CHECKPOINT
    if not can_start_from(run):
        raise InputError(f"--from {run}: there is no {CHECKPOINT} there. Name the folder of an earlier run.")
    if folder is not None and path.parent.resolve() == folder.resolve():
        raise InputError(f"--from {run} is also the output folder. Use --resume, or another folder.")
    read_record(path)
    return path


def can_start_from(run: Path) -> bool:
    return run.is_file() or (run / CHECKPOINT).is_file()


def start_digest(run: Path | None) -> str:
    """Identifies the state that --from names; empty without one."""
    return "" if run is None else checkpoint_digest(find_source(run, None))


def begin(case: Case, now: Provenance, stepper: Stepper, source: Path | None) -> RunRecord:
    """The record of a new run, with the stepper at the state of `source` if given. Collective."""
    if source is not None:
        earlier, state = read_checkpoint(source, stepper)
        if not state.fields and earlier.provenance.identity != now.identity:
            raise InputError(
                f"--from {source.parent}: that reduced run did not end, so its checkpoint holds only its "
                "model's coordinates. Finish it with --resume, or use the same --model."
            )
        if now.reorders_windkessels(earlier.provenance):
            order = [earlier.provenance.windkessels.index(key) for key in now.windkessels]
            moved = {key: each[order] for key, each in state.shared.items() if key.startswith("windkessel_")}
            state = replace(state, shared={**state.shared, **moved})
        if REMESHINGS in state.shared:  # Each run counts its own.
            state = replace(state, shared={**state.shared, REMESHINGS: 0 * state.shared[REMESHINGS]})
        # A steady state's "time" is a fraction of the loads.
        stepper.restore(replace(state, time=0.0) if earlier.steady or case.time.steady else state)
    elif isinstance(stepper, Remeshable):
        stepper.untangle_start()
    time = float(stepper.state().time)
    return RunRecord(now, case.time.steady, time)


def time_grid(case: Case, record: RunRecord, time: float) -> TimeGrid | None:
    """The grid of a run that has come to `time`; None if it is steady."""
    if case.time.steady:
        return None
    end = case.time.end
    grid = TimeGrid(record.start_time, case.time.step, end)
    if not grid.reached(end, time) or (record.steps == 0 and grid.reached(time, end)):
        raise InputError(
            f"time.end is {end:.9g}, but the run starts at t = {time:.9g}. Set a later time.end."
        )
    return grid
