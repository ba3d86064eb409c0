"""The SQP step: the control that best matches the two sides' velocities, under their linearised equations."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from fsi_opt.coupling.subproblem import Subproblem
from fsi_opt.discrete.interface import Interface
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure
from fsi_opt.timing import section


class CondensedStep:
    """Static condensation: each side's increment is affine in the control's, which leaves

    min |m + T c|² + δ |g + Z c|²_H¹,   T = P_f S_f − α P_s S_s,

    where S are the sensitivities, α the slope of the solid's velocity in its displacement, Z the
    control's basis, and m the mismatch that the sides' own corrections would leave.
    """

    sides: tuple[str, ...] = ("fluid", "solid")

    def __init__(
        self,
        problem: Problem,
        subproblems: Mapping[str, Subproblem],
        basis: np.ndarray,
        regularization: float,
        tests: np.ndarray | None = None,
    ) -> None:
        """With `tests`, only the mismatch's products with these columns count."""
        assert problem.interface is not None
        self._problem, self._basis, self._tests = problem, basis, tests
        self._subproblems = subproblems
        self._fluid, self._solid = subproblems["fluid"], subproblems["solid"]
        self._penalty = control_penalty(problem.interface, basis, regularization)
        self._to_coordinates = np.linalg.pinv(basis)

    @property
    def setup_cost(self) -> float:
        return self._fluid.setup_cost + self._solid.setup_cost

    def admit(self, iterate: np.ndarray, side: str, prescribed: np.ndarray) -> None:
        self._subproblems[side].admit(self._problem.share(iterate, side), prescribed)
        control = self._problem.split(iterate).control
        control[:] = self._basis @ (self._to_coordinates @ control)

    def linearise(self, linearisation: Linearisation) -> None:
        self._fluid.linearise(linearisation)
        self._solid.linearise(linearisation)
        with section("interface algebra"):
            self._alpha = linearisation.point.step.slope("solid_velocity")
            sensitivity = self._fluid.trace_sensitivity - self._alpha * self._solid.trace_sensitivity
            self._least_squares = pseudo_inverse(np.vstack([self._tested(sensitivity), self._penalty]))

    def follow(self, point: Point) -> None:
        """The sensitivities stay as they are."""

    def _tested(self, mismatch: np.ndarray) -> np.ndarray:
        return mismatch if self._tests is None else self._tests.T @ mismatch

    def increment(self, imbalance: np.ndarray, control: np.ndarray) -> np.ndarray:
        rows, parts = self._problem.split(imbalance), self._problem.parts
        fluid, solid = self._fluid.correction(rows.fluid), self._solid.correction(rows.solid)
        with section("interface algebra"):
            mismatch = rows.control + parts["fluid"].trace(fluid) - self._alpha * parts["solid"].trace(solid)
            penalty = self._penalty @ (self._to_coordinates @ control)
            change = -self._least_squares @ np.concatenate([self._tested(mismatch), penalty])
            return np.concatenate(
                [
                    fluid + self._fluid.response(change),
                    solid + self._solid.response(change),
                    self._basis @ change,
                ]
            )


def control_penalty(interface: Interface, basis: np.ndarray, regularization: float) -> np.ndarray:
    """The matrix P for which the regulariser is |P c|², where c are the control's coordinates in a basis."""
    if not regularization:
        return np.zeros((0, basis.shape[1]))
    eigenvalues, vectors = np.linalg.eigh(basis.T @ (interface.stiffness @ basis))
    return np.asarray(np.sqrt(regularization * eigenvalues.clip(0))[:, None] * vectors.T)


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """By QR, or by the slower SVD if a reduced side does not answer to every control."""
    if not np.isfinite(matrix).all():
        raise StepFailure("the sensitivities are not finite", "Reduce time.step.")
    if matrix.shape[0] >= matrix.shape[1] > 0:
        q, r = scipy.linalg.qr(matrix, mode="economic")
        pivots = np.abs(np.diag(r))
        if pivots.min() > 1e-12 * pivots.max():
            return scipy.linalg.solve_triangular(r, q.T)
    return np.linalg.pinv(matrix, rtol=1e-12)
