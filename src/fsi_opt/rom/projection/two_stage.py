"""The paper's reduced solution, with about one Jacobian a step."""

import numpy as np

from fsi_opt.coupling.convergence import ConvergenceTest, Measurement
from fsi_opt.coupling.increments import Increments
from fsi_opt.coupling.lagged import LaggedNewton
from fsi_opt.coupling.rules import UpdateRule, not_converged
from fsi_opt.discrete.point import Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.rom import tuning


class TwoStageIteration:
    """A Method for rules whose solution depends on their Jacobians.

    A reduced model leaves least-squares residuals, so old Jacobians lead to another solution. Here
    they only lead near it; the step ends with Jacobians that were taken there.
    """

    def __init__(self, problem: Problem, test: ConvergenceTest, rule: UpdateRule) -> None:
        self._test, increments = test, Increments(problem, test, rule)
        self._approach = LaggedNewton(increments, adaptive=True, slack=tuning.JACOBIAN_REACH / 3)
        self._finish = LaggedNewton(increments, adaptive=False)

    def solve(self, step: Step, guess: np.ndarray, careful: bool) -> tuple[np.ndarray, int, Measurement]:
        if careful:
            return self._finish.solve(step, guess, careful)
        settings = step.coefficients.case.coupling
        guess, iterations, _ = self._approach.solve(step, guess, careful)
        while True:
            solution, count, size = self._finish.solve(step, guess, careful)
            iterations += count
            moved = self._test.measure(step, solution, solution - guess)
            if (
                moved.error <= tuning.JACOBIAN_REACH * settings.tolerance
                or moved.noise_ratio <= tuning.JACOBIAN_REACH
            ):
                return solution, iterations, size
            if iterations >= settings.max_iterations:
                raise not_converged(step.at(solution), iterations, moved.error)
            guess = solution
