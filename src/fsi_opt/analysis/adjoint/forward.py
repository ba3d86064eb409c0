"""The run that a gradient is taken of. It writes no output, and keeps its states."""

import gc
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fsi_opt import interrupts, tuning
from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.step import BODIES, CAPACITORS
from fsi_opt.analysis.adjoint.trajectory import Trajectory
from fsi_opt.case import Case
from fsi_opt.case.table_ends import table_warnings
from fsi_opt.errors import InvertedMesh, SolverError, StepFailure
from fsi_opt.model.outlets import OUTLET_HISTORY
from fsi_opt.simulation import starting
from fsi_opt.simulation.periodicity import PeriodicityTest
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State
from fsi_opt.stepping.recovery import Effort, advance, finite_monitors, raise_loads
from fsi_opt.store.provenance import Provenance

log = logging.getLogger("fsi_opt")
_MOST_WARNINGS = 5

#: Is told what is under way, and the share of it that is done.
type Progress = Callable[[str, float], None]


class RecordingSolver(FullSolver):
    """Adds each state that it accepts to a trajectory."""

    linear_mesh = True
    trajectory: Trajectory

    def accept(self) -> None:
        if self.solution.step.volumes:
            raise Unsupported(
                f"From t = {self.past.time:g} on, the solver holds the volume of the enclosed fluid itself, "
                "and the adjoint does not cover that."
            )
        super().accept()
        self.trajectory.append(self.past)

    def start(self, case: Case) -> None:
        #: The histories that come from a stored state, and so not from the parameters.
        self.restored: set[str] = set()
        super().start(case)

    def restore(self, state: State) -> None:
        super().restore(state)
        self.restored = set(self.problem.parts)
        # A state that lacks these leaves them to their initial conditions.
        if len(state.shared.get("body_value", ())):
            self.restored.add(BODIES)
        if len(state.shared.get(OUTLET_HISTORY + "value", ())) == len(self.past.outlets.value):
            self.restored.add(CAPACITORS)

    def release(self) -> None:
        """Free the factors of its steps."""
        for method in ("_coupled", "_single"):
            vars(self).pop(method, None)
        gc.collect()


class ForwardRun:
    """Takes a solver that has been started to the end of its case. Collective. May raise SolverError."""

    def __init__(
        self, solver: RecordingSolver, trajectory: Trajectory, source: Path | None, progress: Progress
    ) -> None:
        """`source` is the checkpoint to start from."""
        self._solver, self.integrator, case = solver, solver.integrator, solver.case
        record = starting.begin(case, Provenance.of(case), solver, source)
        self.start, self.trajectory, self.restored = solver.past, trajectory, solver.restored
        if self.start.mesh is not None:
            raise Unsupported(
                f"--from {source}: the mesh's motion was nonlinear by then. The adjoint does not cover that."
            )
        #: For each row of the history, the number of its state. A step that was split has more states.
        self.states: list[int] = []
        self.warnings: list[str] = []
        self._columns: dict[str, list[float]] = defaultdict(list)
        solver.trajectory = trajectory
        trajectory.append(self.start)

        time, grid = self.start.time, starting.time_grid(case, record, self.start.time)
        self._warn(table_warnings(case, time))
        periodicity = None
        if case.time.cycle and case.time.until_periodic:
            columns = dict.fromkeys(["time", *solver.monitors()], np.zeros(0))
            periodicity = PeriodicityTest(case, case.time.cycle, case.time.until_periodic, columns)
        if grid is None:
            self._step(0.0, None)
        while grid and not grid.reached(time, grid.end) and not (periodicity and periodicity.is_met):
            row = self._step(time, time := grid.after(time))
            if periodicity:
                periodicity.add_step(time, row)
            progress("run", (time - self.start.time) / (grid.end - self.start.time))
        if periodicity and not periodicity.is_met:
            self._warn([periodicity.shortfall()])
        #: As history.csv would have it.
        self.history = {name: np.array(values) for name, values in self._columns.items()}
        least = np.min(self.history.get("min_jacobian", 1.0))
        if least < tuning.DEGRADED and solver.comm.rank == 0:
            log.warning(
                "min_jacobian falls to %.2g. The gradient is that of a mesh whose motion stays linear, "
                "which a plain run would give up. So the two differ by a discretisation error.",
                least,
            )

    def _step(self, start: float, end: float | None) -> dict[str, float | None]:
        """The history's next row. A steady solve has no `end`."""
        solver, effort = self._solver, Effort(speaks=self._solver.comm.rank == 0)
        halvings = solver.case.coupling.max_halvings
        interrupts.check(solver.comm)
        try:
            if end is None:
                list(raise_loads(solver, start, halvings, effort))
            else:
                advance(solver, start, end, halvings, effort)
            row = {"time": end or 0.0, "iterations": effort.iterations, **finite_monitors(solver)}
        except InvertedMesh as failure:
            raise Unsupported(
                f"After t = {start:.9g}, {str(failure).rstrip('.')}. A run would go on with the nonlinear "
                "mesh motion or with remeshing, and the adjoint covers neither."
            ) from failure
        except StepFailure as failure:
            what = "The steady solve" if end is None else f"The step from t = {start:.9g} to t = {end:.9g}"
            raise SolverError(f"{what} failed: {str(failure).rstrip('.')}.\n{failure.advice}") from failure
        finally:
            self._warn(solver.warnings())
        self.states.append(len(self.trajectory) - 1)
        for name, value in row.items():
            self._columns[name].append(math.nan if value is None else value)
        return row

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            self.warnings.append(warning)
            if self._solver.comm.rank == 0 and len(self.warnings) <= _MOST_WARNINGS:
                log.warning("%s", warning)
