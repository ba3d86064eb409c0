"""The reduced sides, which take the place of the full-order ones in the SQP step."""

import numpy as np

from fsi_opt.coupling.sqp import pseudo_inverse
from fsi_opt.coupling.subproblem import control_loads
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point
from fsi_opt.parallel import total
from fsi_opt.rom.projection.trial_space import TrialSpace
from fsi_opt.timing import section


class ReducedSubproblem:
    """δ = Z a, where a minimises |Yᵀ (R + J Z a + E g)|.

    With the trial modes Z as the test modes Y this is Galerkin's method, and with more of them
    it is least-squares Petrov-Galerkin.
    """

    def __init__(self, part: Part, space: TrialSpace, tests: np.ndarray, forces: np.ndarray) -> None:
        """`forces`: the nodal forces of the control's basis."""
        self._side, self._space, self._tests, self._comm = part.name, space, tests, part.region.comm
        self._traces = part.trace(space.modes)
        self._loads = self._tested(control_loads(part, forces))
        #: The Jacobian's assembly, and its product with each mode.
        self.setup_cost = 5 + space.modes.shape[1] / 10

    def _tested(self, columns: np.ndarray) -> np.ndarray:
        with section("projection"):
            return total(self._comm, self._tests.T @ columns)

    def _expanded(self, coordinates: np.ndarray) -> np.ndarray:
        with section("projection"):
            return self._space.modes @ coordinates

    def _jacobian(self, linearisation: Linearisation) -> np.ndarray:
        jacobian = linearisation.jacobian(self._side)
        with section("projection"):
            return self._tested(jacobian.times_columns(self._space.modes))

    def _left_inverse(self, jacobian: np.ndarray, point: Point) -> np.ndarray:
        return pseudo_inverse(jacobian)

    def admit(self, unknowns: np.ndarray, prescribed: np.ndarray) -> None:
        self._space.constraints.impose(unknowns, prescribed)
        with section("projection"):
            unknowns[:] = self._space.nearest(unknowns)

    def linearise(self, linearisation: Linearisation) -> None:
        jacobian = self._jacobian(linearisation)
        with section("factorisation"):
            self._inverse = self._left_inverse(jacobian, linearisation.point)
            self._sensitivity = -self._inverse @ self._loads
            self.trace_sensitivity = self._traces @ self._sensitivity

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self._expanded(-(self._inverse @ self._tested(residual)))

    def response(self, coordinates: np.ndarray) -> np.ndarray:
        return self._expanded(self._sensitivity @ coordinates)


class LaggedSubproblem(ReducedSubproblem):
    """The paper's first strategy: the reduced residual is made orthogonal to the previous step's Jacobian."""

    def look_back(self, accepted: Point) -> None:
        """Call before each step, with the solution of the last."""
        self._lagged, self._slope = (
            self._jacobian(Linearisation(accepted)),
            accepted.step.slope("acceleration"),
        )

    def _left_inverse(self, jacobian: np.ndarray, point: Point) -> np.ndarray:
        # Before the first step, or one of another size, the inertia was another: it is no guide.
        if not np.isclose(self._slope, point.step.slope("acceleration"), rtol=1e-6, atol=0):
            return pseudo_inverse(jacobian)
        directions = np.linalg.qr(self._lagged).Q.T
        return pseudo_inverse(directions @ jacobian) @ directions
