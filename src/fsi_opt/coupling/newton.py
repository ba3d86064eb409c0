"""Newton's method with a line search."""

import numpy as np

from fsi_opt import tuning
from fsi_opt.coupling.anderson import Anderson
from fsi_opt.coupling.convergence import Fields, Measurement
from fsi_opt.coupling.increments import Increments, Trial
from fsi_opt.coupling.rules import not_converged
from fsi_opt.discrete.point import Point, Step

#: Of an increment that overshoots into a stiffening law.
_MOST_HALVINGS = 8


class LineSearchNewton:
    """A Method that rebuilds the Jacobians at every iterate, as the paper's SQP does.

    Its safeguard is a watchdog (Chamberlain, Powell, Lemarechal and Pedersen, 1982). Increments are taken
    whole even if they grow for a while, as they often do on the way. Once they grow well beyond the least
    so far, it returns to that iterate and takes ever smaller parts of its increment.
    """

    def __init__(self, increments: Increments, slack: float = 1.0) -> None:
        """It stops at `slack` times the case's tolerance."""
        self._increments, self._test, self._slack = increments, increments.test, slack
        self._anderson: Anderson | None = None
        solid = increments.problem.model.solid
        self._stiffens = "solid" in increments.rule.sides and solid is not None and solid.stiffens

    def solve(self, step: Step, guess: np.ndarray, careful: bool) -> tuple[np.ndarray, int, Measurement]:
        settings = step.coefficients.case.coupling
        start = self._increments.start(step, guess)
        return self.approach(start, self._slack * settings.tolerance, settings.max_iterations, careful)

    def approach(
        self, point: Point, tolerance: float, most: int, careful: bool
    ) -> tuple[np.ndarray, int, Measurement]:
        """Iterate from a point. `careful` adds what helps a hard step but is not the paper's iteration."""
        last: Trial | None = None
        best: Trial | None = None
        fraction, goal, stalled, near = 1.0, np.inf, 0, 0
        for count in range(1, most + 1):
            trial = self._evaluate(point, last if careful else None)
            error = trial.size.error
            if trial.size.has_converged(last and last.size, tolerance):
                return trial.image, count, trial.size
            goal, stalled = (error / 2, 0) if error < goal else (goal, stalled + 1)
            if best is None or error < best.size.error:
                best, fraction = trial, 1.0
            elif not error <= tuning.SETBACK * best.size.error and not (
                best.size.error > 0.5 and np.isfinite(error)
            ):
                trial, fraction, near = best, fraction / 2, 0
            if (
                stalled > tuning.STALL_ITERATIONS
                or fraction < tuning.LEAST_DAMPING
                or not np.isfinite(best.size.error)
            ):
                break
            near = near + 1 if error < tuning.NEAR and fraction == 1 else 0
            if careful and near >= tuning.PATIENCE:
                iterate = self._accelerated(trial, restart=near == tuning.PATIENCE)
            else:
                iterate = trial.point.iterate + (fraction if trial is best else 1) * trial.increment
            point, last = point.step.at(iterate), trial
            if self._stiffens and not near:
                point = self._restrained(trial, point)
        raise not_converged(point, count, error)

    def _evaluate(self, point: Point, last: Trial | None) -> Trial:
        """Given the last trial, the Jacobians have the model's corrections; the fluid's only while it is far
        off.
        """
        sides = (
            [] if last is None else ["solid", "fluid"] if last.size.error > tuning.PICARD_ABOVE else ["solid"]
        )
        self._increments.linearise(point, {side: last.point for side in sides if last})
        return self._increments(point)

    def _restrained(self, trial: Trial, point: Point) -> Point:
        """The point, or one on the way there at which the old Jacobians give no larger increment.

        This is Deuflhard's test of natural monotonicity. After overshooting into an exponential law, Newton's
        method would take an iteration for each factor of e in the stress.
        """
        start, limit = trial.point.iterate, Fields(*trial.size.changes).displacement
        for _ in range(_MOST_HALVINGS):
            if Fields(*self._increments(point).size.changes).displacement <= limit:
                break
            point = point.step.at((start + point.iterate) / 2)
        return point

    def _accelerated(self, trial: Trial, restart: bool) -> np.ndarray:
        """Without the shape derivatives the convergence is only linear, and may be slow."""
        self._anderson = self._anderson or Anderson(self._test.sketch, len(trial.image))
        if restart:
            self._anderson.restart(self._test.weights(trial.size))
        return self._anderson(trial.image, trial.increment)
