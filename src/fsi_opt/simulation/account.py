"""What a run tells of itself: its warnings, its costs, its summary, and why it has failed."""

import logging
from pathlib import Path

from mpi4py import MPI

from fsi_opt import timing
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, StepFailure
from fsi_opt.remeshing.state import remeshings_of
from fsi_opt.stepper import Stepper
from fsi_opt.store.checkpoint import RunRecord
from fsi_opt.store.history import read_history
from fsi_opt.store.summary import Status, Summary, findings

log = logging.getLogger("fsi_opt")
_MOST_WARNINGS = 20


class Account:
    """Covers the time since a run was started or resumed. Not collective."""

    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self._case, self._comm = case, comm
        self._warnings: list[str] = []
        self._setup_seconds = self._earlier_loop_seconds = 0.0
        self._profile: dict[str, float] = {}
        self._counts: dict[str, int] = {}

    @property
    def is_full(self) -> bool:
        """Whether the summary has no room for another warning."""
        return len(self._warnings) >= _MOST_WARNINGS

    def warn(self, warning: str) -> None:
        if not self.is_full:
            self._warnings.append(warning)
        if self._comm.rank == 0:
            log.warning("%s", warning)

    def start_loop(self, setup_seconds: float, record: RunRecord) -> None:
        self._setup_seconds, self._earlier_loop_seconds = setup_seconds, record.loop_seconds
        timing.reset()

    def end_loop(self, record: RunRecord) -> None:
        self._profile = {"total": record.loop_seconds - self._earlier_loop_seconds, **timing.totals()}
        self._counts = timing.counts()

    def summary(
        self, status: Status, time: float, record: RunRecord, stepper: Stepper, folder: Path
    ) -> Summary:
        """Once the run has ended, this includes the statistics of the history in `folder`."""
        return {
            "status": status,
            "name": self._case.name,
            "steps": record.steps,
            "time": time,
            "ranks": self._comm.size,
            "unknowns": stepper.unknowns,
            "mean_iterations": record.iterations / max(record.steps, 1),
            "retried_steps": record.retried_steps,
            "remeshings": remeshings_of(stepper),
            "setup_seconds": self._setup_seconds,
            "seconds_per_step": record.loop_seconds / max(record.steps, 1),
            "profile": self._profile,
            "counts": self._counts,
            "warnings": self._warnings,
            **findings({} if status == "running" else read_history(folder), self._case.time.cycle),
        }


def explained(failure: FsiError, start: float, end: float, steady: bool, folder: Path) -> str:
    """The message of a run whose step has failed. A steady case's `start` is a fraction of its loads."""
    steady_advice = ""
    if steady:
        what = f"The steady solve failed beyond {100 * start:.3g} % of the loads"
        steady_advice = "A steady case has no time step: raise coupling.max_halvings, or run it in time."
    else:
        what = f"The step from t = {start:.9g} to t = {end:.9g} failed"
    lines = [
        f"{what}: {str(failure).rstrip('.')}.",
        failure.advice if isinstance(failure, StepFailure) else "",
        steady_advice,
        f"The last good state is saved. Go on from it with --from {folder}, "
        "or with --resume if only `coupling` keys change.",
    ]
    return "\n".join(line for line in lines if line)
