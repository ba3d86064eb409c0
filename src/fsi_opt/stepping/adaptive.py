"""Steps that choose their own size, under `time.tolerance`."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from fsi_opt import tuning
from fsi_opt.discrete.point import Point, Step
from fsi_opt.model.schemes import History
from fsi_opt.parallel import total
from fsi_opt.stepping.past import Past


class Planner:
    """Divides each of the history's steps into equal substeps.

    New Jacobians cost several steps, and each size needs its own. So there are few sizes, and it goes to a
    longer one only once that has looked safe for some time.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        #: The substeps that a whole step has at present, and for how many steps fewer would have done.
        self.parts, self._calm = 1, 0
        #: The largest root mean squares so far, of the fluid's velocity and the solid's displacement.
        self._peaks = np.zeros(2)
        self._foresees = True

    def error(self, past: Past, solution: Point) -> float:
        """The local error of a step over the tolerance, by Milne's device. Collective."""
        problem, squares = solution.problem, np.zeros((2, 3))
        for name, part in problem.parts.items():
            own = part.unknowns.owned[part.vector.name]
            value = problem.share(solution.iterate, name)[own]
            miss = _local_error(past.sides[name], solution.step.size, value, own)
            squares[int(name == "solid")] = value @ value, miss @ miss, len(value)
        sizes, misses, counts = total(problem.comm, squares).T
        sizes, misses = np.sqrt(np.array([sizes, misses]) / counts.clip(1))
        self._peaks = np.maximum(self._peaks, sizes)
        # A solid that hardly moves beside the flow does not set the step.
        floor = tuning.STILL_SOLID * self._peaks[0] * solution.step.coefficients.case.time.step
        scales = np.maximum(self._peaks, (1e-300, max(floor, 1e-300)))
        onset = _onset(solution.step) if self._foresees else 1.0
        self._foresees = onset < 1
        return float(onset * (misses / scales).max() / self._tolerance)

    def judge(self, error: float, done: Fraction) -> bool:
        """Whether to accept the substep that began after the share `done` of a step. It sets the next."""
        wanted = self.parts * (error / tuning.AIMED_ERROR) ** (1 / 3)
        if error > 1 and (finer := self._fitting(wanted, done)) > self.parts:
            self.parts, self._calm = finer, 0
            return False
        coarser = self._fitting(max(wanted, self.parts / 2), done + Fraction(1, self.parts))
        self._calm = self._calm + 1 if self._fitting(wanted, Fraction(0)) < self.parts else 0
        if coarser < self.parts and self._calm >= tuning.CALM_STEPS:
            self.parts, self._calm = coarser, 0
        return True

    def refine(self, done: Fraction) -> bool:
        """After a failure, halve the substeps if they can be."""
        before, self.parts, self._calm = self.parts, self._fitting(2 * self.parts, done), 0
        return self.parts > before

    def _fitting(self, wanted: float, done: Fraction) -> int:
        """The fewest substeps, but `wanted` if there are as many, of which one ends at `done`."""
        fitting = [parts for parts in tuning.SUBSTEPS if (done * parts).denominator == 1]
        return next((parts for parts in fitting if parts >= wanted), fitting[-1])

    def state(self) -> dict[str, np.ndarray]:
        return {"planner": np.array([self.parts, self._calm, *self._peaks])}

    def restore(self, shared: Mapping[str, np.ndarray]) -> None:
        if "planner" in shared:
            self.parts, self._calm = map(int, shared["planner"][:2])
            self._peaks = shared["planner"][2:]


def _onset(step: Step) -> float:
    """The largest share that any load has reached of what it soon will be.

    A motion that starts from rest is at first all error. It counts against the size that it heads for.
    """
    case, region = step.coefficients.case, next(iter(step.problem.parts.values())).region
    loads = list(step.coefficients.expressions.values())
    if step.problem.bodies:
        if any(
            any(dict(each.initial_velocity).values()) or any(dict(each.initial_displacement).values())
            for each in case.bodies.values()
        ):
            return 1.0
        loads += [each for each in (*step.mechanics.force, *step.mechanics.motion) if each]
    now, points = step.instant.time, region.outline.points[:: 1 + len(region.outline) // 20]
    times = np.append(np.linspace(0, now, 20), now + case.time.step * np.arange(1, tuning.FORESIGHT + 1))
    shares = []
    for load in loads:
        values = np.nan_to_num(np.abs(load(np.tile(points, (len(times), 1)), np.repeat(times, len(points)))))
        shares += [values[: 20 * len(points)].max() / values.max()] if values.any() else []
    return float(max(shares, default=1.0))


def _local_error(history: History, step: float, value: np.ndarray, own: slice) -> np.ndarray:
    """From the gap to the parabola through the history. A first step, of first order, has only a line."""
    last, rate = history.value[own], history.rate[own]
    gap = value - last - step * rate
    if history.step == 0:
        return np.asarray(gap / 2)
    before = history.step
    gap -= (step / before) ** 2 * (history.previous[own] - last + before * rate)
    return np.asarray(gap * step * (step + before) / ((2 * step + before) * (step + 2 * before)))
