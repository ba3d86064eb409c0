"""The shape derivatives: the fluid's dependence on the solid through the mesh's position and velocity."""

import numpy as np
import scipy.sparse.linalg

from fsi_opt import tuning
from fsi_opt.coupling.rules import UpdateRule
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point, Step
from fsi_opt.discrete.problem import Problem


class WithShapeDerivatives:
    """Adds them to another rule's Jacobian.

    Their block is dense, so it is only ever applied. If ξ is the increment on the interface, the
    other rule gives the whole increment, and with it ξ again; GMRES finds the fixed point.
    """

    def __init__(self, problem: Problem, rule: UpdateRule) -> None:
        self._problem, self._rule, self.sides = problem, rule, rule.sides
        self._step: Step | None = None

    @property
    def setup_cost(self) -> float:
        return self._rule.setup_cost

    def admit(self, iterate: np.ndarray, side: str, prescribed: np.ndarray) -> None:
        self._rule.admit(iterate, side, prescribed)

    def linearise(self, linearisation: Linearisation) -> None:
        self._rule.linearise(linearisation)
        step, self._blocks = linearisation.point.step, linearisation
        # A steady solve starts with a pressure that is far from its loads. Moving the mesh under that
        # imbalance would drive a flow that is not there, so the first increment leaves the mesh alone.
        self._waits, self._step = self._problem.steady and step is not self._step, step

    def follow(self, point: Point) -> None:
        self._rule.follow(point)

    def _caused_by(self, shift: np.ndarray) -> np.ndarray:
        blocks, no_control = self._blocks, np.zeros(len(shift))
        to_iterate = blocks.picks["fluid"].T
        shift = np.pad(shift, (0, blocks.shape.shape[1] - len(shift)))  # The bodies' are in their own rule.
        imbalance = blocks.shape_imbalance @ shift
        if self._problem.inlets is None:
            return self._rule.increment(imbalance, no_control)
        gap = to_iterate @ (blocks.inflow_shift @ shift)
        return np.asarray(gap + self._rule.increment(imbalance + blocks.imbalance @ gap, no_control))

    def increment(self, imbalance: np.ndarray, control: np.ndarray) -> np.ndarray:
        direct, on_interface = self._rule.increment(imbalance, control), self._blocks.traces["solid"]
        target = on_interface @ direct
        if self._waits or not np.abs(target).max() < 1e100:
            return direct
        operator = scipy.sparse.linalg.LinearOperator(
            (len(target),) * 2, lambda shift: shift - on_interface @ self._caused_by(shift), dtype=float
        )
        shift, _ = scipy.sparse.linalg.gmres(
            operator, target, rtol=tuning.SHAPE_TOLERANCE, restart=40, maxiter=1
        )
        return direct + self._caused_by(shift)
