"""One run of a case."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import Self

from mpi4py import MPI

# PETSc starts on import and waits for all ranks. Later, some may be running cases of their own.
from petsc4py import PETSc

from fsi_opt import interrupts, timing
from fsi_opt.case import Case
from fsi_opt.case.table_ends import table_warnings
from fsi_opt.errors import FsiError, InputError, SolverError, Stopped
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.probes import scale_warnings
from fsi_opt.parallel import from_root, on_root
from fsi_opt.remeshing.state import Remeshable
from fsi_opt.simulation import starting
from fsi_opt.simulation.account import Account, explained
from fsi_opt.simulation.periodicity import PeriodicityTest
from fsi_opt.simulation.recorder import Recorder
from fsi_opt.simulation.stopping import StopPoll
from fsi_opt.stepper import Stepper, Verdict
from fsi_opt.stepping.recovery import Effort, advance, finite_monitors, raise_loads
from fsi_opt.store.files import WriteError
from fsi_opt.store.folder import RunFolder, Start
from fsi_opt.store.history import read_history
from fsi_opt.store.result import Result
from fsi_opt.store.summary import Status, write_summary

#: Follows a run: a context that gives the callback for its steps.
type Watcher = Callable[[Simulation], AbstractContextManager[Callable[[Simulation], object] | None]]
#: Makes the solver of a case. Only rank 0 is given the domain.
type MakeStepper = Callable[[Case, MPI.Comm, Domain | None], Stepper]


def full_solver(case: Case, comm: MPI.Comm, domain: Domain | None) -> Stepper:
    # Imported here so that a reduced run does not wait for the finite element libraries.
    from fsi_opt.remeshing.solver import RemeshingSolver

    return RemeshingSolver(case, comm, domain)


class Simulation:
    """Runs a case into a folder. Every method is collective.

    Call `run`, or call `step` until it returns False. To end sooner, call `close` or leave a
    `with` block. Warnings go to the logger "fsi_opt", on rank 0.

    `start` says what to do about the folder; `start_from` is another run, whose last state this
    one starts from. `domain` saves loading the case's mesh; rank 0 alone needs it.

    The run stops, resumably, at the end of the step in which `max_wall_time` seconds are up, or as soon
    as it can once `should_stop` returns True on any rank.
    """

    def __init__(
        self,
        case: Case,
        folder: Path | str,
        comm: MPI.Comm,
        *,
        make_stepper: MakeStepper = full_solver,
        domain: Domain | None = None,
        start: Start = "new",
        start_from: Path | None = None,
        max_wall_time: float | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        began = perf_counter()
        self.case, self.comm, self.folder = case, comm, Path(folder)
        self.status: Status = "running"
        #: The last step's iterations and history columns.
        self.iterations = 0
        self.monitors: Mapping[str, float | None] = {}
        #: With `time.until_periodic`, how far the run is from that.
        self.periodicity: PeriodicityTest | None = None
        self._should_stop = should_stop
        self._deadline = began + (float("inf") if max_wall_time is None else max_wall_time)
        self._account = Account(case, comm)
        self._claim = on_root(comm, lambda: RunFolder(self.folder, start))
        with ExitStack() as self._resources:
            if self._claim is not None:
                self._resources.callback(self._claim.release)
            with interrupts.listening(should_stop):
                self._open(make_stepper, domain, start, start_from)
            self._resources = self._resources.pop_all()
        self._poll = StopPoll(comm, self._wants_to_stop)
        self._account.start_loop(perf_counter() - began, self._record)

    @property
    def steps(self) -> int:
        """The steps taken, those before resuming included."""
        return self._record.steps

    @property
    def time(self) -> float:
        """The time of the accepted state; 0 in a steady case."""
        return 0.0 if self._grid is None else self._position

    def run(self, callback: Callable[[Self], object] | None = None) -> Result:
        """Run to the end or until stopped, calling `callback` after each step. May raise SolverError."""
        while self.step():
            if callback is not None:
                with self._failing_cleanly():
                    callback(self)
        return from_root(self.comm, lambda: Result(self.folder))

    def step(self) -> bool:
        """Take one step. If the run is at its end or asked to stop, close it and return False instead."""
        if self.status != "running":
            return False
        with self._failing_cleanly(), interrupts.listening(self._should_stop):
            began = perf_counter()
            stepped = not self._at_end() and not self._poll.agreed() and self._take_step()
            self._record.loop_seconds += perf_counter() - began
        if not stepped:
            self.close()
        return stepped

    def remesh(self, sparing: int = 2) -> bool:
        """Give the fluid a new mesh now, but for so many layers of cells along its boundary.

        A run needs no such call. False if no good mesh is found, and then the old one stays.
        """
        if self.status != "running" or not isinstance(self.stepper, Remeshable):
            raise InputError("Only a full-order run that has not ended can be remeshed.")
        if not isinstance(sparing, int) or sparing < 0:
            raise InputError(f"sparing is a number of layers of cells, 0 or more, and not {sparing!r}.")
        return self.stepper.remesh(sparing)

    def close(self) -> None:
        """Save the accepted state, write the summary, and free the folder and the solver."""
        if self.status != "running":
            return
        with self._failing_cleanly():
            self._account.end_loop(self._record)
            self._output.write_last(self.time)
            verdict = self.stepper.verdict()
            self._pass_on_warnings()
            if self.periodicity and self._at_end() and not self.periodicity.is_met:
                self._account.warn(self.periodicity.shortfall())
            self.status = "finished" if self._at_end() else "stopped"
            on_root(self.comm, lambda: self._write_summary(verdict))
        self._resources.close()
        # The solver's parts refer to each other, and on several ranks PETSc frees nothing until asked.
        del self.stepper, self._output
        gc.collect()
        PETSc.garbage_cleanup(self.comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        elif self.status == "running":
            self._fail(error)

    def _open(
        self,
        make_stepper: MakeStepper,
        domain: Domain | None,
        start: Start,
        start_from: Path | None,
    ) -> None:
        """Refuse whatever can be refused, the cheap things first, and only then touch the folder."""
        case, comm, claim = self.case, self.comm, self._claim
        origin = starting.Origin(case, comm, self.folder, start, start_from)
        domain = on_root(comm, lambda: domain or load_domain(case))
        self.stepper = make_stepper(case, comm, domain)
        self._record = origin.restore(self.stepper, domain)
        #: The accepted state's time or, in a steady case, its fraction of the loads.
        self._position = float(self.stepper.state().time)
        self._grid = starting.time_grid(case, self._record, self._position)
        for warning in table_warnings(case, self.time) + from_root(
            comm, lambda: scale_warnings(case, domain)
        ):
            self._account.warn(warning)
        self._output = Recorder(case, self.stepper, self._record)
        self._resources.callback(self._output.abandon)
        if origin.checkpoint is not None and (left_out := self._output.find_place(self.folder)):
            self._account.warn(
                f"The history keeps the columns that it began with, so it lacks {', '.join(left_out)}."
            )

        self.folder = from_root(comm, lambda: claim.claim() if claim else self.folder)
        with self._failing_cleanly():
            self._pass_on_warnings()
            # First, since it shows that the folder's other files are ours.
            on_root(comm, lambda: self._write_summary({}))
            if origin.checkpoint is None:
                on_root(comm, lambda: claim.clear() if claim else None)
            self._output.open(self.folder, claim, domain)
            if case.time.cycle and case.time.until_periodic:
                so_far = from_root(comm, lambda: read_history(self.folder))
                self.periodicity = PeriodicityTest(case, case.time.cycle, case.time.until_periodic, so_far)
            if self.steps == 0 and self._grid is not None:
                self._output.write_fields(self.time)
            if origin.source is not None:
                # Without this, resuming after an early kill would start from rest.
                self._output.write_checkpoint()

    def _at_end(self) -> bool:
        if self._grid is None:
            return self.steps > 0
        is_periodic = self.periodicity is not None and self.periodicity.is_met
        return is_periodic or self._grid.reached(self._position, self._grid.end)

    def _wants_to_stop(self) -> bool:
        return self._should_stop() or perf_counter() > self._deadline or self._output.write_failed

    def _take_step(self) -> bool:
        """Solve and record one step. False if it was stopped on its way."""
        stepper, record, halvings = self.stepper, self._record, self.case.coupling.max_halvings
        effort, last_good = Effort(speaks=self.comm.rank == 0), stepper.state()
        target = 1.0 if self._grid is None else self._grid.after(self._position)
        try:
            if self._grid is not None:
                advance(stepper, self._position, target, halvings, effort)
            else:
                for fraction in raise_loads(stepper, self._position, halvings, effort):
                    if fraction < 1.0:
                        self._position, last_good = fraction, stepper.state()
                        if self._poll.agreed():
                            return False
            self.monitors = finite_monitors(stepper)
        except Stopped:
            stepper.restore(last_good)
            return False
        except FsiError as failure:
            self._pass_on_warnings()
            stepper.restore(last_good)
            self._output.write_last(self.time)
            raise SolverError(
                explained(failure, self._position, target, self._grid is None, self.folder)
            ) from failure
        self._position, self.iterations = target, effort.iterations
        record.steps += 1
        record.iterations += effort.iterations
        record.retried_steps += effort.first_failure is not None
        self._pass_on_warnings()
        if effort.substeps > 1 and self._grid is not None and not self._account.is_full:
            self._account.warn(
                f"The step to t = {target:g} took {effort.substeps} substeps: {effort.first_failure}"
            )
        with timing.section("output"):
            self._output.write_step(self.time, effort.iterations, self.monitors)
            if self.periodicity is not None:
                self.periodicity.add_step(self.time, self.monitors)
            if self._output.is_checkpoint_due() and not self._at_end():
                self._output.write_checkpoint()
        return True

    def _pass_on_warnings(self) -> None:
        for warning in self.stepper.warnings():
            self._account.warn(warning)

    @contextmanager
    def _failing_cleanly(self) -> Iterator[None]:
        try:
            yield
        except WriteError as error:
            failure = WriteError(f"{error} Any earlier checkpoint is intact: --resume goes on from it.")
            self._fail(failure)
            raise failure from error
        except BaseException as error:
            self._fail(error)
            raise

    def _fail(self, error: BaseException) -> None:
        """Record a failure without the other ranks, which may never learn of it."""
        self.status = "failed"
        expected = isinstance(error, FsiError)
        message = str(error) if expected else f"{type(error).__name__} on rank {self.comm.rank}: {error}"
        if self.comm.rank == 0 or not expected:
            with suppress(FsiError):
                self._write_summary({}, message)
        self._resources.close()

    def _write_summary(self, verdict: Verdict, message: str = "") -> None:
        summary = self._account.summary(self.status, self.time, self._record, self.stepper, self.folder)
        summary = {**summary, **verdict}
        if self.periodicity is not None:
            summary["periodic"] = self.periodicity.is_met
        if message:
            summary["message"] = message
        write_summary(self.folder, summary)
