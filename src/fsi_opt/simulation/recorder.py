"""Which files a run writes when, so that a kill at any moment leaves a folder that resumes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from fsi_opt.case import Case
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import from_root, on_root
from fsi_opt.simulation.maps import CycleMaps
from fsi_opt.stepper import Stepper
from fsi_opt.store.checkpoint import CHECKPOINT, RunRecord, write_checkpoint
from fsi_opt.store.files import first_bytes, replace_text
from fsi_opt.store.folder import VIEW_SCRIPT, RunFolder, view_script
from fsi_opt.store.history import HistoryWriter, place_to_resume
from fsi_opt.store.inputs import Inputs
from fsi_opt.store.series import FIELDS, MESH, SeriesWriter
from fsi_opt.store.snapshots import SnapshotWriter

#: Between a reduced run's checkpoints, unless the case says how often they are written.
_LEAST_SECONDS = 1.0


class Recorder:
    """A run's history, frames, maps, snapshots and checkpoints. Every method but `abandon` is collective.

    The checkpoint is the point of truth: all else is on disk up to it before it is written, and
    whatever is later than it is dropped on resuming.
    """

    def __init__(self, case: Case, stepper: Stepper, record: RunRecord) -> None:
        self._case, self._stepper, self._record = case, stepper, record
        self._columns = ["time", "iterations", *stepper.monitors()]
        self._kept_bytes, self._saved = 0, perf_counter()
        self._history: HistoryWriter | None = None
        self._series: SeriesWriter | None = None
        self._snapshots: SnapshotWriter | None = None
        period = case.time.cycle if case.output.maps else None
        self._maps = CycleMaps(case, stepper, period) if period else None

    def find_place(self, folder: Path) -> list[str]:
        """Find where a resumed run's history continues, or refuse it. Changes nothing.

        The run keeps the columns that it began with. Returns those that are left out.
        """
        offered = self._columns
        if self._maps is not None:
            self._maps.resume(folder / CHECKPOINT)
        self._columns, self._kept_bytes = from_root(
            self._stepper.comm, lambda: place_to_resume(folder, offered, self._record.steps)
        )
        return [name for name in offered if name not in self._columns]

    def open(self, folder: Path, claim: RunFolder | None, domain: Domain | None) -> None:
        """Start writing, after removing what is later than the record. Only rank 0 has claim and domain."""
        self._folder = folder
        on_root(self._stepper.comm, lambda: self._prepare(claim, domain) if claim and domain else None)
        # A series begun before resuming needs its index brought up to date, even if it gets no more frames.
        if self._case.output.fields_every or from_root(self._stepper.comm, (folder / FIELDS / MESH).exists):
            self._series = SeriesWriter(folder, self._case.name, self._stepper)
        if self._case.output.snapshots is not None:
            self._snapshots = SnapshotWriter(folder, self._stepper)

    @property
    def write_failed(self) -> bool:
        """Whether this rank has met an error that the next checkpoint will raise."""
        return self._history is not None and self._history.error is not None

    def write_step(self, time: float, iterations: int, monitors: Mapping[str, float | None]) -> None:
        """Write all that is due after a step, but for the checkpoint."""
        if self._history is not None:
            self._history.append(time, iterations, (monitors[name] for name in self._columns[2:]))
        if self._maps is not None:
            self._maps.add_step(time, self._folder)
        self.write_fields(time)

    def write_fields(self, time: float) -> None:
        """Write the frame and the snapshot, if they are due."""
        output, step, steady = self._case.output, self._record.steps, self._record.steady
        if self._series is not None and output.fields_every and (steady or step % output.fields_every == 0):
            self._series.write_frame(step, time)
        if self._snapshots is None or output.snapshots is None:
            return
        if steady:
            self._snapshots.write(step, replace(self._stepper.snapshot(), time=time))
        elif step % output.snapshots.every == 0 and time >= output.snapshots.start * (1 - 1e-12):
            self._snapshots.write(step, self._stepper.snapshot())

    def is_checkpoint_due(self) -> bool:
        """A checkpoint costs as much as a hundred reduced steps, so by default those get fewer."""
        output = self._case.output
        if not output.checkpoint_every or self._record.steps % output.checkpoint_every:
            return False
        is_default = output.checkpoint_every == type(output).model_fields["checkpoint_every"].default
        if not (self._stepper.identity and is_default):
            return True
        return bool(self._stepper.comm.bcast(perf_counter() - self._saved > _LEAST_SECONDS))

    def write_checkpoint(self, last: bool = False) -> None:
        """A reduced model's state is only its coordinates. The last one also gets its fields, for --from."""
        on_root(self._stepper.comm, lambda: self._history.sync() if self._history else None)
        if self._snapshots is not None:
            self._snapshots.commit()
        state = self._stepper.state()
        if last and not state.fields:
            state = self._stepper.snapshot()
        if self._maps is not None:
            state = self._maps.added_to(state)
        write_checkpoint(self._folder, self._stepper.comm, self._record, state)
        self._saved = perf_counter()

    def write_last(self, time: float) -> None:
        """Save the accepted state, and end the series with it."""
        self.write_checkpoint(last=True)
        if self._series is not None:
            if self._case.output.fields_every:
                self._series.write_frame(self._record.steps, time)
            self._series.write_index()

    def abandon(self) -> None:
        """Close the open files as they are."""
        if self._history is not None:
            self._history.close()
        if self._snapshots is not None:
            self._snapshots.discard()

    def _prepare(self, folder: RunFolder, domain: Domain) -> None:
        steps, fields_every = self._record.steps, self._case.output.fields_every
        # The frame that closed a run out of turn makes way, so that the series is evenly spaced.
        out_of_turn = steps == 0 or (fields_every and steps % fields_every)
        folder.rewind(first_frame=steps if out_of_turn else steps + 1, first_snapshot=steps and steps + 1)
        Inputs.of(self._case, domain, folder.path).write(folder.path)
        if fields_every and not first_bytes(folder.path / VIEW_SCRIPT):  # The user may have adjusted it.
            replace_text(folder.path / VIEW_SCRIPT, [view_script()])
        self._history = HistoryWriter(folder.path, self._columns, self._kept_bytes)
