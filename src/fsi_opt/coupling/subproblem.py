"""What SQP needs of one side, and the full-order side that offers it."""

from typing import Protocol

import numpy as np

from fsi_opt.discrete.constraints import Constraints
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem


class Subproblem(Protocol):
    """One side's linearised equations, R + J δ + E (g + δg) = 0, at full order or reduced.

    Vectors are always the full-order side's owned unknowns. δg = basis @ c, and c is called the
    control's coordinates.
    """

    #: P ∂δ/∂c, equal on all ranks: how the side's values on the interface answer to the control.
    trace_sensitivity: np.ndarray

    @property
    def setup_cost(self) -> float:
        """About how many iterations `linearise` takes as long as."""

    def admit(self, unknowns: np.ndarray, prescribed: np.ndarray) -> None:
        """Move a first guess into the trial space, with the constrained part of `prescribed`."""

    def linearise(self, linearisation: Linearisation) -> None:
        """Take a new Jacobian, and find the sensitivities."""

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """δ for δg = 0, given R + E g."""

    def response(self, coordinates: np.ndarray) -> np.ndarray:
        """What δ gains from δg."""


def control_loads(part: Part, forces: np.ndarray) -> np.ndarray:
    """E times the control's basis, given the nodal forces of its columns."""
    loads = np.zeros((part.size, forces.shape[1]), order="F")
    loads[part.trace.dofs] = part.control_sign * part.trace.transposed(forces)
    return loads


class FullSubproblem:
    """A side at full order: its sensitivities −J⁻¹ E come from KSP solves."""

    def __init__(
        self,
        problem: Problem,
        side: str,
        basis: np.ndarray | None,
        constraints: Constraints | None = None,
        accurate: bool = True,
    ) -> None:
        """`basis`: the control's; None if no sensitivities are wanted.

        `constraints`: if not those under a control. Unless `accurate`, the sensitivities may have an error
        for an iteration on exact residuals to remove.
        """
        self._part, self._constraints = problem.parts[side], constraints or problem.constraints(side)
        self._forces = problem.interface.mass @ basis if problem.interface and basis is not None else None
        self._system = problem.system({side: self._constraints}, accurate=accurate and basis is not None)

    @property
    def setup_cost(self) -> float:
        return self._system.solver.setup_cost + (0 if self._forces is None else self._forces.shape[1] / 12)

    def admit(self, unknowns: np.ndarray, prescribed: np.ndarray) -> None:
        self._constraints.impose(unknowns, prescribed)

    def linearise(self, linearisation: Linearisation) -> None:
        self._system.factorise([linearisation.jacobian(self._part.name).local])
        if self._forces is not None:
            self.sensitivity = self._system.solve(control_loads(self._part, -self._forces))
            self.trace_sensitivity = self._part.trace(self.sensitivity)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self._system.solve(-residual)

    def response(self, coordinates: np.ndarray) -> np.ndarray:
        return self.sensitivity @ coordinates
