"""The history of enclosed chambers' volumes, and when to hold them. See discrete/chambers.py."""

from dataclasses import dataclass

import numpy as np

from fsi_opt import tuning
from fsi_opt.discrete.chambers import HeldVolumes
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.schemes import Motion, Scheme


@dataclass(frozen=True)
class Volumes:
    """Counted from the start. Each array has a number for each chamber."""

    #: What the flow through the boundaries accounts for, and what the solid encloses.
    due: Motion
    actual: np.ndarray
    largest: np.ndarray  #: of |actual| so far
    held: np.ndarray

    @classmethod
    def at_start(cls, problem: Problem, solid: Motion) -> "Volumes":
        """From the solid's history alone. Collective."""
        chambers, trace = problem.chambers, problem.parts["solid"].trace
        assert chambers is not None
        now, before = (problem.shift_of(each)[: trace.size] for each in (solid.value, solid.previous))
        rate, earlier = (
            chambers.flux(now, trace(solid.rate)),
            chambers.flux(before, trace(solid.previous_rate)),
        )
        zero, acceleration = 0 * rate, chambers.flux(now, trace(solid.acceleration))
        due = Motion(zero, chambers.swept(now, before), rate, solid.step, earlier, acceleration)
        return cls(due, zero, zero, zero + problem.solid_is_confined)

    def for_step(self, scheme: Scheme, size: float, shift: np.ndarray) -> HeldVolumes:
        return HeldVolumes(shift, self.actual, scheme.rate(self.due, size), self.held)

    def advanced(self, scheme: Scheme, step: HeldVolumes, solution: Point) -> "Volumes":
        """Once a step's solution is accepted."""
        problem, size, last = solution.problem, solution.step.size, self.due
        chambers, shift = problem.chambers, solution.shift[: len(step.shift)]
        assert chambers is not None
        actual = self.actual + chambers.swept(step.shift, shift)
        by_flux = (chambers.flux(shift, solution.interface_velocity) - step.rate.b) / step.rate.a
        due, largest = np.where(self.held, actual, by_flux), np.maximum(self.largest, np.abs(actual))
        # A wall with a dry side yields to the drift at next to no pressure, unless it also travels or turns.
        travels = np.abs(shift + problem.origin[: len(shift)]).max() / problem.parts["solid"].region.extent
        drifts = (np.abs(actual - due) > tuning.VOLUME_DRIFT * largest) & (travels > tuning.LARGE_MOTION)
        history = Motion(
            due, last.value, step.rate(due), size, last.rate, scheme.acceleration(last, size)(due)
        )
        return Volumes(history, actual, largest, np.maximum(self.held, drifts))

    def stacked(self) -> np.ndarray:
        """As a file holds it."""
        due = self.due
        rows = due.value, due.previous, due.rate, due.previous_rate, due.acceleration
        return np.concatenate([*rows, self.actual, self.largest, self.held])

    @classmethod
    def unstacked(cls, stored: np.ndarray, step: float) -> "Volumes":
        value, previous, rate, previous_rate, acceleration, *others = stored.reshape(8, -1)
        return cls(Motion(value, previous, rate, step, previous_rate, acceleration), *others)
