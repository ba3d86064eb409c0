"""What an iteration needs of a way to take its steps."""

from typing import Protocol

import numpy as np

from fsi_opt.coupling.convergence import Measurement
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point, Step
from fsi_opt.errors import StepFailure


class UpdateRule(Protocol):
    """A way to turn the imbalance at an iterate into its increment. Every method is collective."""

    #: The sides that it moves.
    sides: tuple[str, ...]

    @property
    def setup_cost(self) -> float:
        """About how many iterations `linearise` takes as long as."""

    def admit(self, iterate: np.ndarray, side: str, prescribed: np.ndarray) -> None:
        """Make one side of an iterate meet the constraints that increments leave alone, in place."""

    def linearise(self, linearisation: Linearisation) -> None:
        """Take new Jacobians."""

    def follow(self, point: Point) -> None:
        """Adapt old Jacobians to the start of a new step, if there is a cheap way to."""

    def increment(self, imbalance: np.ndarray, control: np.ndarray) -> np.ndarray:
        """It is linear in the imbalance and the iterate's control together."""


class Method(Protocol):
    """Solves the equations of a step."""

    def solve(self, step: Step, guess: np.ndarray, careful: bool) -> tuple[np.ndarray, int, Measurement]:
        """The solution, the iterations that it took, and its last increment's size. Raises StepFailure.

        `careful` asks for new Jacobians at every iterate.
        """


def admitted(
    rule: UpdateRule, step: Step, iterate: np.ndarray, sides: tuple[str, ...] | None = None
) -> np.ndarray:
    """A copy of an iterate that meets the constraints of the rule's sides, or of some of them."""
    iterate = iterate.copy()
    if bodies := step.problem.bodies:
        step.problem.split(iterate).bodies[~bodies.free] = step.body_data[0][~bodies.free]
    for side in ("solid", "fluid"):  # The fluid's values follow the solid and the bodies.
        if side in rule.sides and side in (sides or rule.sides):
            rule.admit(iterate, side, step.at(iterate).prescribed(side))
    return iterate


class IterationFailure(StepFailure):
    """An iteration has not found the solution. Its last `point` may show why."""

    def __init__(self, cause: str, advice: str, point: Point) -> None:
        super().__init__(cause, advice)
        self.point = point

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return StepFailure, (str(self), self.advice)  # Other ranks need no point.


def diverged(point: Point) -> IterationFailure:
    """The failure for an iteration that has blown up."""
    return IterationFailure(
        "the iteration diverged to values that are not finite (NaN)",
        "Reduce time.step, or ramp the loads up; check the units of the loads and the materials.",
        point,
    )


def not_converged(point: Point, iterations: int, error: float) -> IterationFailure:
    """The failure for an iteration that has run out."""
    if not np.isfinite(error):
        return diverged(point)
    tolerance = point.step.coefficients.case.coupling.tolerance
    return IterationFailure(
        f"the iteration did not converge: after {iterations} iterations the relative increment is "
        f"{error:.1e}, above coupling.tolerance = {tolerance:g}",
        "Reduce time.step, or raise coupling.max_iterations.",
        point,
    )
