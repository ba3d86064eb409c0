"""The inner products of the fluid's state, the solid's and the control, on arrays of owned unknowns."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt.algebra.matrices import SharedMatrix, block_diagonal, multiply, owned_rows, petsc_matrix
from fsi_opt.algebra.presets import linear_solver
from fsi_opt.case import Case
from fsi_opt.case.schema import Solvers
from fsi_opt.discrete.constraints import Constraints
from fsi_opt.discrete.jacobian import assembled
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem
from fsi_opt.forms import products as forms
from fsi_opt.kernels.reference import quadrature
from fsi_opt.mesh.small_matrices import determinants
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.terms import Symbols, Term
from fsi_opt.parallel import total


class InnerProduct:
    """(a, b) = aᵀ X b. Every method is collective on `comm`."""

    def __init__(self, comm: MPI.Comm, matrix: PETSc.Mat) -> None:
        self.comm, self.matrix = comm, matrix
        #: The rows that this rank owns.
        self.size: int = matrix.getLocalSize()[0]

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """X times a vector or columns."""
        return multiply(self.matrix, columns)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The products of each of the `left` columns with each of the `right` ones."""
        return total(self.comm, left.T @ self(right))

    def squares(self, columns: np.ndarray) -> np.ndarray:
        """The squared norm of each column."""
        return total(self.comm, np.einsum("ij,ij->j", columns, self(columns))).clip(0)

    def norm(self, vector: np.ndarray) -> float:
        """The norm of one vector."""
        return float(np.sqrt(self.squares(vector[:, None])[0]))


class RieszMap:
    """Turns functionals into their representers among the vectors that constraints leave free. Collective."""

    def __init__(self, product: InnerProduct, constraints: Constraints) -> None:
        self._constraints, comm = constraints, product.comm
        matrix = product.matrix.ptap(block_diagonal(comm, constraints.free))
        matrix.axpy(1.0, block_diagonal(comm, constraints.held))
        self._solver = linear_solver(Solvers(preset="direct"), "riesz", accurate=True)
        self._solver.factorise(SharedMatrix.from_rows(comm, owned_rows(matrix)))

    def __call__(self, functionals: np.ndarray) -> np.ndarray:
        """For a vector or for columns, which are overwritten."""
        return self._constraints.project(self._solver.solve(self._constraints.project(functionals)))


def euclidean_product(comm: MPI.Comm, size: int) -> InnerProduct:
    """The plain dot product, of vectors of which this rank owns `size` rows."""
    return InnerProduct(comm, block_diagonal(comm, scipy.sparse.eye_array(size, format="csr")))


def reference_length(problem: Problem) -> float:
    """The side of a square or cube as large as the regions together."""
    volume = 0.0
    for part in problem.parts.values():
        region, rule = part.region, quadrature(part.region.cell_type, False)
        gradients = np.array([rule.shapes(2, (axis,))[0] for axis in range(region.dimension)])
        # As (axes, points, cells, components): one product for all cells is far quicker than one for each.
        tangents = np.tensordot(gradients, region.points[region.cell_nodes], (2, 1))
        volume += np.sum(rule.weights[0] @ determinants(np.moveaxis(tangents, -1, 1)))
    return float(problem.comm.allreduce(volume) ** (1 / region.dimension))


def reference_velocity(problem: Problem, case: Case, flows: Iterable[np.ndarray]) -> float:
    """The case's, or else the largest speed in `flows`, which are the fluid's owned unknowns; 1 with no
    fluid.
    """
    if case.fluid is None or case.fluid.reference_velocity is not None:
        return (case.fluid and case.fluid.reference_velocity) or 1.0
    fluid = problem.parts["fluid"]
    dofs = fluid.unknowns.dofs("velocity", owned=True)
    largest = max((np.linalg.norm(flow[dofs], axis=1).max(initial=0) for flow in flows), default=0.0)
    # A fluid at rest has only the viscous speed to offer.
    viscous = case.fluid.typical_viscosity / (case.fluid.density * fluid.region.extent)
    return float(max(problem.comm.allgather(largest))) or viscous


def fluid_product(problem: Problem, case: Case, speed: float) -> InnerProduct:
    """H¹ for the velocity and L² for the pressure, weighted by a reference speed."""
    assert case.fluid is not None

    def form(s: Symbols) -> ufl.Form:
        trial, test = (s["velocity"], s["pressure"]), (s.test("velocity"), s.test("pressure"))
        return forms.flow_product(trial, test, (s["length"], s["speed"], s["density"]), s.measure)

    length = reference_length(problem)
    return _product(problem.parts["fluid"], form, length=length, speed=speed, density=case.fluid.density)


def energy_product(problem: Problem, case: Case, speed: float) -> InnerProduct:
    """The fluid's product in which a step's equations are well conditioned.

    For the velocity it is A, of inertia and viscosity, and for the pressure B diag(A)⁻¹ Bᵀ.
    """
    assert case.fluid is not None
    fluid, rate = (
        problem.parts["fluid"],
        speed / reference_length(problem) + (0 if case.time.steady else 1 / case.time.step),
    )
    energy = _product(
        fluid,
        lambda s: forms.step_energy(
            s["velocity"], s.test("velocity"), s["inertia"], s["viscosity"], s.measure
        ),
        inertia=case.fluid.density * rate,
        viscosity=case.fluid.typical_viscosity,
    )
    divergence = _product(
        fluid, lambda s: forms.divergence(s["velocity"], s.test("pressure"), s.measure)
    ).matrix
    scales = energy.matrix.getDiagonal()
    scales.sqrtabs()
    scales.reciprocal()  # which leaves the pressure's zeros
    divergence.diagonalScale(R=scales)
    energy.matrix.axpy(1.0, divergence.matMult(divergence.transpose(PETSc.Mat())))
    return energy


def solid_product(problem: Problem) -> InnerProduct:
    """H¹ for the displacement."""
    return _product(
        problem.parts["solid"],
        lambda s: forms.sobolev(s["displacement"], s.test("displacement"), s["length"], s.measure),
        length=reference_length(problem),
    )


def side_products(problem: Problem, case: Case, speed: float) -> dict[str, InnerProduct]:
    """Those of the sides present."""
    return {
        side: fluid_product(problem, case, speed) if side == "fluid" else solid_product(problem)
        for side in problem.parts
    }


def control_product(problem: Problem) -> InnerProduct:
    """H¹ on the interface. Every rank holds whole controls, so its communicator is the rank alone."""
    interface = problem.interface
    assert interface is not None
    matrix = (interface.stiffness + interface.mass / reference_length(problem) ** 2).tocsr()
    return InnerProduct(MPI.COMM_SELF, petsc_matrix(MPI.COMM_SELF, matrix, interface.size))


def boundary_pressures(problem: Problem) -> np.ndarray:
    """For each of `output.flows`, a column that integrates the fluid's pressure over that boundary."""
    fluid = problem.parts["fluid"]

    def form(s: Symbols) -> ufl.Form:
        return forms.mass(s["pressure"], s.test("pressure"), s.measure)

    sums = [_product(fluid, form, term.where)(np.ones(fluid.size)) for term in problem.model.flows.values()]
    return np.reshape(sums, (-1, fluid.size)).T


def _product(
    part: Part,
    form: Callable[[Symbols], ufl.Form],
    where: np.ndarray | Surface | None = None,
    **constants: float,
) -> InnerProduct:
    """The matrix of a form that is linear in a side's unknowns."""
    term = Term("inner product", part.name, form, where, own=dict.fromkeys(constants))
    unknowns = part.unknowns
    assemble = part.assembly.matrix([term], unknowns, unknowns, {name: name for name in unknowns.spaces})
    local = assemble({**part.fields(np.zeros(part.size)), **constants}, dict.fromkeys(unknowns.spaces, 1.0))
    local = local.copy()
    local.eliminate_zeros()
    return InnerProduct(part.region.comm, assembled(local, unknowns, unknowns))
