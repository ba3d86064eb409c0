"""A rule's increment at an iterate, with new Jacobians or with those at hand."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fsi_opt import interrupts, tuning
from fsi_opt.coupling.contact import Contact
from fsi_opt.coupling.convergence import ConvergenceTest, Measurement
from fsi_opt.coupling.rules import UpdateRule, admitted
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point, Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.timing import section


class Trial(NamedTuple):
    """An iterate with its increment."""

    point: Point
    increment: np.ndarray
    image: np.ndarray  #: their sum
    size: Measurement


class Increments:
    """Evaluates a rule. Every method is collective."""

    def __init__(self, problem: Problem, test: ConvergenceTest, rule: UpdateRule) -> None:
        self.problem, self.test, self.rule = problem, test, rule
        self._linearisation: Linearisation | None = None
        solid = problem.parts.get("solid")
        #: Moving only a boundary's nodes would crush the cells behind them, so the Jacobian spreads the move.
        self._driven = "solid" in rule.sides and solid is not None and bool(solid.boundary_values.loads)
        can_yield = "solid" in rule.sides or problem.bodies
        self._contact = Contact(problem, rule) if problem.contact and can_yield else None

    def start(self, step: Step, guess: np.ndarray) -> Point:
        """The first iterate."""
        if self._contact:
            guess = self._contact.start(step, guess)
        return step.at(admitted(self.rule, step, guess, ("fluid",) if self._driven else None))

    def suit(self, step: Step) -> bool:
        """Whether the Jacobians at hand are of a step of this size and these parameters."""
        if self._linearisation is None:
            return False
        old = self._linearisation.point.step
        return old.coefficients is step.coefficients and all(
            abs(old.slope(name) - rate.a) <= 1e-8 * rate.a for name, rate in step.rates.items()
        )

    def linearise(self, point: Point, came_from: Mapping[str, Point] | None = None) -> None:
        """Rebuild the Jacobians. For `came_from`, see Linearisation."""
        interrupts.check(self.problem.comm)
        spare, self._linearisation = self._linearisation, None  # in case this one fails
        self.rule.linearise(fresh := Linearisation(point, spare, came_from))
        self._linearisation = fresh
        if self._contact:
            self._contact.forget()

    def __call__(self, point: Point) -> Trial:
        assert self._linearisation is not None
        rule, control = self.rule, point.split.control
        imbalance = point.imbalance(*rule.sides)
        if self._contact:
            imbalance += self._contact.loads()
        if self._driven or self.problem.inlets or self.problem.bodies:
            gap = admitted(rule, point.step, point.iterate) - point.iterate
            increment = gap + rule.increment(imbalance + self._linearisation.imbalance @ gap, control)
        else:
            increment = rule.increment(imbalance, control)
        if self._contact:
            increment = self._contact.corrected(point, increment)
        if (bodies := self.problem.bodies) and self.problem.steady:
            turn = np.abs(self.problem.split(increment).bodies[bodies.is_angle]).max()
            increment /= max(turn / tuning.LARGEST_TURN, 1.0)
        with section("acceleration"):
            image = point.iterate + increment
            size = self.test.measure(point.step, image, increment)
        if self._contact and not size.error < tuning.WILD:
            self._contact.release()
        return Trial(point, increment, image, size)
