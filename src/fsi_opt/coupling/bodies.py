"""Rigid bodies in the step of the fluid, or of both sides."""

import numpy as np

from fsi_opt.coupling.rules import UpdateRule
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure
from fsi_opt.parallel import total
from fsi_opt.timing import section


class WithBodies:
    """Adds their equations to another rule, by static condensation.

    Each free coordinate has one sensitivity: the other rule's answer to its motion. The small matrix that
    remains holds the fluid's added mass, so the iteration does not depend on the bodies' own.
    """

    def __init__(self, problem: Problem, rule: UpdateRule, through_mesh: bool) -> None:
        """With `through_mesh`, the sensitivities have the shape derivatives."""
        assert problem.bodies is not None
        self._problem, self._bodies, self._rule, self.sides = problem, problem.bodies, rule, rule.sides
        self._free, self._through_mesh = np.flatnonzero(problem.bodies.free), through_mesh

    @property
    def setup_cost(self) -> float:
        return self._rule.setup_cost + len(self._free) / 2

    def admit(self, iterate: np.ndarray, side: str, prescribed: np.ndarray) -> None:
        self._rule.admit(iterate, side, prescribed)

    def linearise(self, linearisation: Linearisation) -> None:
        self._rule.linearise(linearisation)
        problem, blocks, free = self._problem, linearisation, self._free
        self._sensitivities = np.zeros((len(free), problem.size))
        matrix, no_control = np.zeros((len(free),) * 2), 0 * blocks.point.split.control
        for number, coordinate in enumerate(free):
            gap = np.zeros(problem.size)
            problem.split(gap).bodies[coordinate] = 1
            gap += blocks.body_velocities @ gap
            caused = blocks.through_mesh @ gap if self._through_mesh else 0 * gap
            self._sensitivities[number] = gap + self._others(blocks.imbalance @ gap + caused, no_control)
            matrix[:, number] = problem.split(blocks.imbalance @ self._sensitivities[number] + caused).bodies[
                free
            ]
        #: This rank's columns of the derivative of the bodies' equations by the fluid's unknowns.
        self._reactions = np.zeros((len(free), problem.parts["fluid"].size))
        for row, coordinate in zip(self._reactions, free, strict=True):
            unit = np.zeros(problem.size)
            problem.split(unit).bodies[coordinate] = 1
            row[:] = problem.split(blocks.imbalance.T @ unit).fluid
        if not np.isfinite(matrix).all():
            raise StepFailure("the bodies' sensitivities are not finite", "Reduce time.step.")
        scales = 1 / np.sqrt(np.abs(matrix.diagonal()).clip(1e-100))
        if problem.steady and not self._flow_has_begun(blocks.point):
            scales *= blocks.point.step.mechanics.stiffness[free] != 0
        self._inverse = scales[:, None] * np.linalg.pinv(scales[:, None] * matrix * scales) * scales

    def _flow_has_begun(self, point: Point) -> bool:
        """Until then nothing resists a coordinate that has no spring, so it waits."""
        return bool(self._problem.comm.allreduce(int(point.field("fluid", "pressure").any())))

    def follow(self, point: Point) -> None:
        self._rule.follow(point)

    def _others(self, imbalance: np.ndarray, control: np.ndarray) -> np.ndarray:
        """The increment with the bodies held."""
        size = self._bodies.size
        return np.append(self._rule.increment(imbalance[:-size], control), np.zeros(size))

    def increment(self, imbalance: np.ndarray, control: np.ndarray) -> np.ndarray:
        problem, held = self._problem, self._others(imbalance, control)
        with section("interface algebra"):
            reactions = total(problem.comm, self._reactions @ problem.split(held).fluid)
            change = self._inverse @ (problem.split(imbalance).bodies[self._free] + reactions)
            return np.asarray(held - change @ self._sensitivities)
