"""Getting through a step that fails at the first attempt."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

from fsi_opt.errors import StepFailure, Unsolvable
from fsi_opt.stepper import Adaptive, Advancing, Stepper, StepPlanner
from fsi_opt.timing import count

log = logging.getLogger("fsi_opt")

#: No part of a step, or of the loads, is smaller than this fraction of the whole.
_LEAST_FRACTION = 1e-12


@dataclass
class Effort:
    """What one step took, summed over its substeps."""

    #: Whether to log each retry as it happens.
    speaks: bool = False
    iterations: int = 0
    substeps: int = 0
    first_failure: str | None = None

    def retry(self, failure: StepFailure, what: str, plan: str) -> None:
        """Note that another try follows. Raises the failure if none would help."""
        if isinstance(failure, Unsolvable):
            raise failure
        self.first_failure = self.first_failure or str(failure)
        if self.speaks:
            log.info("%s failed: %s. Trying %s.", what, str(failure).rstrip("."), plan)

    def take(self, stepper: Advancing, time: float, fresh: bool = False) -> None:
        self.iterations += stepper.try_step(time, fresh)
        stepper.accept()
        self.substeps += 1


def advance(stepper: Advancing, start: float, end: float, halvings: int, effort: Effort) -> None:
    """Go from `start` to `end`: as usual, failing that afresh, failing that in two halves.

    A stepper that has a planner takes that one's substeps. After a StepFailure the stepper may be part of the
    way there.
    """
    # Checking a protocol takes a tenth as long as a reduced step.
    if hasattr(stepper, "planner") and isinstance(stepper, Adaptive) and stepper.planner:
        _advance_adaptively(stepper, stepper.planner, start, end, effort)
    else:
        _advance(stepper, start, end, halvings, effort)


def _advance_adaptively(
    stepper: Adaptive, planner: StepPlanner, start: float, end: float, effort: Effort
) -> None:
    done = Fraction(0)
    while done < 1:
        reached = done + Fraction(1, planner.parts)
        time = end if reached == 1 else start + float(reached) * (end - start)
        try:
            effort.iterations += stepper.try_step(time)
        except StepFailure as failure:
            effort.retry(failure, f"The step to t = {time:g}", "a shorter one")
            if planner.refine(done):
                continue
            effort.iterations += stepper.try_step(time, fresh=True)
        if planner.judge(stepper.step_error(), done):
            stepper.accept()
            done = reached
        count("substeps" if done == reached else "rejected substeps")


def _advance(stepper: Advancing, start: float, end: float, halvings: int, effort: Effort) -> None:
    what, middle = f"The step from t = {start:g} to {end:g}", (start + end) / 2
    halvings = min(halvings, int(-math.log2(_LEAST_FRACTION)))
    try:
        return effort.take(stepper, end)
    except StepFailure as failure:
        effort.retry(failure, what, "again with new Jacobians at every iteration")
    try:
        return effort.take(stepper, end, fresh=True)
    except StepFailure as failure:
        if halvings == 0 or not start < middle < end:
            raise
        effort.retry(failure, what, "it in two halves")
    _advance(stepper, start, middle, halvings - 1, effort)
    _advance(stepper, middle, end, halvings - 1, effort)


def raise_loads(stepper: Advancing, fraction: float, halvings: int, effort: Effort) -> Iterator[float]:
    """Take a steady case from a fraction of its loads to all of them, yielding each fraction solved.

    The increment halves after a failure and doubles after two successes in a row. It may halve twice as
    often as a time step, since it starts from the whole way.
    """
    increment, growth = 1.0 - fraction, 2
    while fraction < 1.0:
        target = min(fraction + increment, 1.0)
        try:
            effort.take(stepper, target, fresh=True)
        except StepFailure as failure:
            increment, growth = (target - fraction) / 2, 1
            if increment < max(0.25**halvings, _LEAST_FRACTION):
                raise
            effort.retry(
                failure,
                f"The solve at {100 * target:.3g} % of the loads",
                f"{100 * (fraction + increment):.3g} %",
            )
        else:
            fraction, increment, growth = target, growth * increment, 2
            yield fraction


def finite_monitors(stepper: Stepper) -> Mapping[str, float | None]:
    """The accepted state's monitors. One that is not a number fails the step."""
    monitors = stepper.monitors()
    for name, value in monitors.items():
        if value is not None and not math.isfinite(value):
            raise StepFailure(
                f"{name} became {value}", "Check the case's expressions at that time, or reduce time.step."
            )
    return monitors
