"""The accepted state of a hyper-reduced run, and the steps that lead on from it. It needs no mesh."""

import json
from collections.abc import Iterator, Mapping

import numpy as np

from fsi_opt.case import Case
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.coordinates import Steps
from fsi_opt.rom.hyper.dynamics import Dynamics, StepBatch, TimeLevel
from fsi_opt.rom.hyper.envelope import Envelope, Watch
from fsi_opt.rom.hyper.operators import Operators
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.regression import Regression
from fsi_opt.rom.trust import Evidence
from fsi_opt.simulation.time_grid import TimeGrid
from fsi_opt.stepping.recovery import Effort, advance, raise_loads


class StoredModel:
    """The part of a model's file that serves at some parameters, in memory."""

    def __init__(self, file: ModelFile) -> None:
        self.operators, self._file = Operators.read(file), file
        self.envelope = Envelope.read(file, self.operators.coordinates.size)
        self._starts = starts = file.read_group("starts")
        if "regression" in starts:
            self._regression = Regression(**json.loads(starts["regression"].tobytes()))
        else:
            self._regression = Regression(
                [{name: run.parameters[name] for name in file.ranges} for run in file.runs], []
            )

    @property
    def rounding(self) -> float:
        """The least tolerance that the kernel's rounding lets a step's iteration reach."""
        largest = np.abs(self.envelope.bounds[:2]).max(axis=0)[self.operators.coordinates.unknowns]
        return tuning.PRECISE_TOLERANCE * max(1.0, float(np.linalg.norm(largest * self.operators.weights)))

    def start(self, case: Case, like: Case | None = None) -> tuple[Dynamics, TimeLevel]:
        """The equations at a case's parameters, and the start of the training window there.

        Where that is one training run's, it is the one that is nearest to `like`, if given.
        """
        dynamics, starts = Dynamics(self.operators, case), self._starts
        shares = self._regression.shares((case if self._regression.exponents else like or case).parameters)
        time = self._file.figures.get("start_time", float(starts["times"][shares.argmax()]))
        steps = Steps(*starts["steps"][shares.argmax()].tolist())
        return dynamics, dynamics.begin(time, shares @ starts["states"], steps)


class TimeStepper:
    """Hands out the steps of a `Dynamics` one at a time, as the time loop asks for them."""

    def __init__(self, dynamics: Dynamics, start: TimeLevel, envelope: Envelope) -> None:
        self.dynamics = dynamics
        self.watch = Watch(envelope, dynamics, list(self._columns_at(start.state)))
        self.go_to(start, self.watch.blank(start.time))

    def _columns_at(self, state: np.ndarray) -> dict[str, np.ndarray]:
        dynamics = self.dynamics
        return dynamics.monitors.columns(
            dynamics.operators.coordinates, state[None], dynamics.residual(state)[None]
        )

    def go_to(self, level: TimeLevel, record: np.ndarray) -> None:
        """Make `level` the accepted time level, with the `Watch`'s record of the way there."""
        self.level, self.record = level, record
        columns = self._columns_at(level.state)
        self._take(StepBatch([], level.state[:0], level.past, [], columns, level.steps, level.inverse))
        self._row = self._rows[0]

    def evidence(self) -> Evidence:
        """Of the steps so far."""
        return self.watch.evidence(self.record, self.level.time)

    def try_step(self, time: float, fresh: bool = False) -> int:
        times = self._batch.times
        if (
            fresh
            or self._next == len(times)
            or abs(times[self._next] - time) > 1e-9 * (time - self.level.time)
        ):
            self._take(batch := self._solve_steps(time, fresh))
            states = np.vstack([self.level.state, batch.states])
            self._records = self.watch.follow(self.record, np.array(batch.times), states, batch.columns)
        self._time = time
        return self._batch.iterations[self._next]

    def _solve_steps(self, time: float, fresh: bool) -> StepBatch:
        return self.dynamics.solve_steps(self.level, time, fresh)

    def _take(self, batch: StepBatch) -> None:
        self._batch, self._next = batch, 0
        values = np.array(list(batch.columns.values())).reshape(len(batch.columns), max(len(batch.times), 1))
        self._rows = np.where(np.isnan(values), None, values).T.tolist()  # type: ignore[call-overload]

    def accept(self) -> None:
        self._batch.times[self._next] = self._time
        self.level, self._row = self._batch.level(self._next), self._rows[self._next]
        self.record = self._records[self._next]
        self._next += 1

    def monitors(self) -> Mapping[str, float | None]:
        return dict(zip(self._batch.columns, self._row, strict=True))

    def run(self, end: float) -> Iterator[tuple[int, list[float | None]]]:
        """Step to `end` as the time loop would, yielding each step's iterations and monitors."""
        case = self.dynamics.case
        if case.time.steady:
            effort = Effort()
            list(raise_loads(self, self.level.time, case.coupling.max_halvings, effort))
            yield effort.iterations, self._row
            return
        grid = TimeGrid(self.level.time, case.time.step, end)
        while not grid.reached(self.level.time, end):
            effort = Effort()
            advance(self, self.level.time, grid.after(self.level.time), case.coupling.max_halvings, effort)
            yield effort.iterations, self._row


class RecordingStepper(TimeStepper):
    """Keeps every accepted level."""

    def __init__(self, dynamics: Dynamics, start: TimeLevel, envelope: Envelope) -> None:
        super().__init__(dynamics, start, envelope)
        self.levels = [start]

    def accept(self) -> None:
        super().accept()
        self.levels.append(self.level)
