"""Which method solves a case's steps."""

from fsi_opt import tuning
from fsi_opt.case import Case
from fsi_opt.coupling.bodies import WithBodies
from fsi_opt.coupling.convergence import ConvergenceTest
from fsi_opt.coupling.dirichlet_neumann import DirichletNeumann
from fsi_opt.coupling.implicit import ImplicitStep
from fsi_opt.coupling.increments import Increments
from fsi_opt.coupling.lagged import LaggedNewton
from fsi_opt.coupling.newton import LineSearchNewton
from fsi_opt.coupling.rules import Method, UpdateRule
from fsi_opt.coupling.shape import WithShapeDerivatives
from fsi_opt.coupling.single import SingleStep
from fsi_opt.coupling.sqp import CondensedStep
from fsi_opt.coupling.subproblem import FullSubproblem
from fsi_opt.discrete.problem import Problem


def coupled_method(case: Case, problem: Problem, test: ConvergenceTest) -> Method:
    """For the steps in which both sides move."""
    if case.coupling.method == "dirichlet_neumann":
        return DirichletNeumann(problem, test)
    rule: UpdateRule
    if forms_sensitivities(case, problem):
        assert problem.interface is not None
        basis = problem.interface.basis.toarray()
        sides = {side: FullSubproblem(problem, side, basis) for side in problem.parts}
        rule = CondensedStep(problem, sides, basis, case.coupling.regularization)
    else:
        # The paper's iteration and Newton's count on exact solves, and so does GMRES around them.
        rule = ImplicitStep(problem, accurate=case.coupling.jacobian != "reuse")
    return iteration(
        case, problem, test, with_shape_derivatives(case, problem, _with_bodies(case, problem, rule))
    )


def _uses_shape_derivatives(case: Case) -> bool:
    settings = case.coupling
    # Without inertia, the mesh's position is all that the fluid feels of the solid.
    steady = case.time.steady and settings.jacobian == "reuse" and settings.shape_derivatives is None
    return settings.uses_shape_derivatives or steady


def with_shape_derivatives(case: Case, problem: Problem, rule: UpdateRule) -> UpdateRule:
    """The rule, with the shape derivatives if the case calls for them."""
    return (
        WithShapeDerivatives(problem, rule) if problem.mesh_motion and _uses_shape_derivatives(case) else rule
    )


def _with_bodies(case: Case, problem: Problem, rule: UpdateRule) -> UpdateRule:
    return WithBodies(problem, rule, _uses_shape_derivatives(case)) if problem.bodies else rule


def single_method(case: Case, problem: Problem, test: ConvergenceTest) -> Method:
    """For a fluid alone or around a held solid, or for a solid alone."""
    rule = SingleStep(problem, next(iter(problem.parts)))
    return iteration(case, problem, test, _with_bodies(case, problem, rule))


def iteration(case: Case, problem: Problem, test: ConvergenceTest, rule: UpdateRule) -> Method:
    """The iteration that the case asks for, with a rule."""
    settings = case.coupling
    refresh = settings.refresh_policy
    if settings.refresh is None and refresh == "adaptive":
        if case.time.steady:
            refresh = "iteration"
        elif settings.regularization:
            refresh = "step"  # the optimum then depends on the sensitivities, so they must not age
    increments = Increments(problem, test, rule)
    return (
        LineSearchNewton(increments)
        if refresh == "iteration"
        else LaggedNewton(increments, refresh == "adaptive")
    )


def forms_sensitivities(case: Case, problem: Problem) -> bool:
    """Whether the SQP step is taken through dense sensitivities. Either way it is the same step."""
    settings, controls = case.coupling, problem.control_count
    if settings.regularization:
        return True
    if settings.sensitivities != "auto":
        return settings.sensitivities == "dense"
    entries = controls * problem.parts["fluid"].layout.size
    small = controls <= tuning.DENSE_CONTROLS and entries <= tuning.DENSE_ENTRIES
    return small and settings.jacobian != "reuse" and case.solvers.preset != "iterative"
