"""A step's whole system F(x) = 0, constraints included, with its exact Jacobian.

The iterations of `coupling` take short cuts to the same solution. Eigenmodes need the Jacobian of F itself.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fsi_opt.algebra.complex_system import in_parts
from fsi_opt.algebra.recycling import RecyclingGmres
from fsi_opt.discrete.jacobian import Map, operator, sparse_operator
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure

_GMRES_TOLERANCE = 1e-11


class CoupledEquations:
    """F = N imbalance + (I − N)(x − prescribed), where N projects onto what the constraints leave free.

    Vectors are laid out as iterates, with `Problem.dot` as their product. Every method is collective.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, interface = problem, problem.interface
        blocks = [problem.constraints(name).free for name in problem.parts]
        blocks += [interface.basis @ interface.basis.T] if interface else []
        blocks += [scipy.sparse.diags_array(1.0 * problem.bodies.free)] if problem.bodies else []
        self.free = scipy.sparse.block_diag(blocks, "csr")
        self.held = scipy.sparse.eye_array(problem.size, format="csr") - self.free

    def linearise(self, iterate: np.ndarray, step: Step, exact: bool = True) -> "CoupledJacobian":
        """∂F/∂x. Unless `exact`, it leaves out all that acts through the mesh's motion."""
        return CoupledJacobian(self, Linearisation(step.at(iterate)), exact)


class CoupledJacobian:
    """J = ∂F/∂x at a point, where J = J₀ + B P.

    P gives the shift of the mesh's boundary, and B what that does through the mesh. J₀ is
    sparse and is factorised. B is dense and only applied: GMRES finds the shift.

    A step's slopes may be complex, as for eigenmodes. The transposes are then not to be used.
    """

    def __init__(self, equations: CoupledEquations, blocks: Linearisation, exact: bool) -> None:
        self.blocks, self._problem = blocks, blocks.problem
        self._free, self._held = sparse_operator(equations.free), sparse_operator(equations.held)
        self._alpha = blocks.point.step.slope("solid_velocity")
        self._operator = self._free @ blocks.imbalance + self._held
        if self._problem.interface:
            self._operator -= self._alpha * self._held @ blocks.traces["fluid"].T @ blocks.traces["solid"]
        if self._problem.bodies:
            self._operator -= self._held @ blocks.body_velocities
        self._through_mesh: LinearOperator | None = None
        if exact and self._problem.mesh_motion:
            self._through_mesh = self._free @ blocks.shape_imbalance
            if self._problem.inlets:
                self._through_mesh -= self._held @ blocks.picks["fluid"].T @ blocks.inflow_shift
            self._operator = self._operator + self._through_mesh @ blocks.shift

    def apply(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        """J or Jᵀ times a vector."""
        return np.asarray((self._operator.T if transposed else self._operator) @ vector)

    def solve(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        """J⁻¹ or J⁻ᵀ times a vector. Raises StepFailure."""
        return np.asarray((self._inverse.T if transposed else self._inverse) @ vector)

    @cached_property
    def _inverse(self) -> LinearOperator:
        inverse = self._sparse_inverse()
        if self._through_mesh is not None and self._problem.interface:
            # Woodbury's identity.
            trace = self.blocks.traces["solid"]
            padded = scipy.sparse.eye_array(self._through_mesh.shape[1], trace.shape[0], format="csr")
            answer = inverse @ self._through_mesh @ sparse_operator(padded)
            feedback = trace @ answer
            settled = operator(feedback.shape, _settling(feedback), _settling(feedback.T))
            inverse = inverse - answer @ settled @ trace @ inverse
        return self._bordered(inverse) if self._problem.bodies else inverse

    def _bordered(self, others: LinearOperator) -> LinearOperator:
        """J⁻¹, from the inverse for all unknowns but the bodies', through its Schur complement."""
        problem, pick = self._problem, self.blocks.picks["bodies"]
        identity = sparse_operator(scipy.sparse.eye_array(problem.size, format="csr"))
        rest = identity - pick.T @ pick
        others = rest @ others @ rest
        units = [pick.T @ unit for unit in np.eye(pick.shape[0])]
        answers = np.array([unit - others @ (self._operator @ unit) for unit in units])
        complement = np.array([pick @ (self._operator @ answer) for answer in answers]).T
        try:
            inverse = aslinearoperator(np.linalg.inv(complement))
        except np.linalg.LinAlgError:
            raise StepFailure("nothing resists a body's motion", "Give it a `stiffness`.") from None
        spread = operator(
            pick.T.shape,
            lambda q: q @ answers,
            lambda x: np.array([problem.dot(each, x) for each in answers]),
        )
        return others + spread @ inverse @ pick @ (identity - self._operator @ others)

    def _sparse_inverse(self) -> LinearOperator:
        """J₀⁻¹: meet the constraints, solve for the free unknowns of both sides, and then for the control."""
        problem, blocks, size = self._problem, self.blocks, self._problem.size
        system = problem.system(problem.monolithic_constraints(), accurate=True)
        # With both sides, the system's unknowns in the solid are velocities.
        factors = [1.0, 1 / (self._alpha or 1.0)][: len(problem.parts)]
        system.factorise([blocks.jacobian(name).local for name in problem.parts], factors)
        scales = np.repeat(factors, [part.size for part in problem.parts.values()])
        sides = sparse_operator(scipy.sparse.eye_array(len(scales), size, format="csr"))
        solve = operator(
            (len(scales),) * 2,
            lambda r: scales * system.solve(r),
            lambda f: system.solve_transposed(scales * f),
        )
        identity, lift = sparse_operator(scipy.sparse.eye_array(size, format="csr")), self._held
        if problem.interface:
            velocity = (
                blocks.picks["control"] @ self._free + self._alpha * blocks.traces["solid"] @ self._held
            )
            lift += blocks.traces["fluid"].T @ velocity
        inverse = lift + sides.T @ solve @ sides @ (identity - blocks.imbalance @ lift)
        if interface := problem.interface:
            traction = operator(interface.mass.shape, in_parts(interface.traction), interface.traction)
            control = blocks.picks["control"].T @ traction @ blocks.traces["solid"]
            inverse = control + (identity - control @ blocks.imbalance) @ inverse
        return inverse


def _settling(feedback: LinearOperator) -> Map:
    """(I + feedback)⁻¹, on interface vectors."""
    gmres = RecyclingGmres(lambda x: x + feedback @ x, feedback.shape[0], _GMRES_TOLERANCE)

    def settled(shift: np.ndarray) -> np.ndarray:
        if (solution := gmres(shift)) is None:
            raise StepFailure(
                "the exact Jacobian is singular, or nearly so", "The state may be at a bifurcation."
            )
        return solution

    return settled
