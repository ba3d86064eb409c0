"""The steady state of any case, whether it is written as steady or in time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case, Expression
from fsi_opt.case.export import as_tree, leaves
from fsi_opt.case.yaml_reader import Key
from fsi_opt.discrete.point import Point
from fsi_opt.errors import InputError, SolverError, StepFailure
from fsi_opt.mesh.load import load_domain
from fsi_opt.model.coefficients import Coefficients, materials
from fsi_opt.model.schemes import Instant
from fsi_opt.parallel import on_root
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State
from fsi_opt.stepping.integrator import Integrator, TimeStep
from fsi_opt.stepping.past import Past
from fsi_opt.stepping.recovery import Effort, advance, raise_loads

#: Where the state depends on the way to it, the loads rise over so many steps, and at most so many follow.
_LOAD_STEPS, _SETTLING_STEPS = 8, 30
#: It has settled once a step changes each side by less than this share.
_SETTLED = 1e-6


class SteadyStates:
    """Finds a case's steady state, and goes on from there to other values of its parameters. Collective.

    A free solid or an enclosed fluid has many steady states, and the steady solver refuses it. Such a case
    takes very long time steps, which keep its position and its volume.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._solver: FullSolver | None = None
        self._state: State | None = None

    @property
    def solver(self) -> FullSolver:
        """That of the last state."""
        assert self._solver is not None
        return self._solver

    def at(self, case: Case) -> Point:
        """The solution with the data of t = infinity, in the equations without time derivatives."""
        # Small motions need the factors of the whole system.
        case = case.with_overrides({"solvers": {"preset": "direct", "kernels": case.solvers.kernels}})
        try:
            self._solve(case)
        except StepFailure as failure:
            self._state = None
            raise SolverError(f"No steady state was found: {failure}. {failure.advice}".strip()) from failure
        solver = self.solver
        steady = solver.case.with_overrides({"time.steady": True})
        step = Integrator(solver.problem, Coefficients(steady)).begin(solver.past, 1.0)
        return replace(step, volumes=None).at(solver.point.iterate)

    def _solve(self, case: Case) -> None:
        steady, comm = case.with_overrides({"time.steady": True}), self._comm
        if self._state is not None and self.solver.can_take(steady):
            self.solver.start(steady)
            with suppress(StepFailure):
                self.solver.restore(self._state)
                Effort().take(self.solver, 1.0, fresh=True)
                self._state = self.solver.state()
                return
        self._solver = self._state = None
        domain = on_root(comm, lambda: load_domain(case))
        with suppress(InputError):  # Any other fault of the case is met again below.
            self._solver = FullSolver(steady, comm, domain)
        if self._solver is not None:
            try:
                for _ in raise_loads(self._solver, 0.0, case.coupling.max_halvings, Effort(comm.rank == 0)):
                    interrupts.check(comm)
                self._state = self._solver.state()
                return
            except StepFailure:
                # A fluid at rest does not hold a body in place.
                if all(getattr(body.stiffness, name) for body in case.bodies.values() for name in body.free):
                    raise
        self._solver = FullSolver(_in_time(case), comm, domain)
        _settle(self._solver)


def require_modes(case: Case) -> None:
    """Refuse a case that has no steady state, or whose equations have no derivative."""
    if case.contact:
        raise case.error(
            ("contact",),
            "`modes` does not work with contact, which is not smooth. Remove this key: "
            "small motions about a state in which nothing touches do not feel it.",
        )
    for key, expression in _expressions(case):
        # At points that are nothing special, so that only the time can be at fault.
        points = np.random.default_rng(0).uniform(-1, 1, (64, 3))
        with np.errstate(all="ignore"):
            early, late = (np.isfinite(expression(points, time)) for time in (1.0, np.inf))
        if early.any() and not late.any():
            raise case.error(
                key,
                f"{expression.text!r} has no limit as t goes to infinity, so the case has no steady state "
                "to take modes about. Give this key a constant value, such as its mean, with --set.",
            )


def _expressions(case: Case) -> Iterator[tuple[Key, Expression]]:
    """Those of the loads and the bodies' motions."""
    for key, value in leaves(as_tree(case)):
        if key[0] in ("fluid", "solid", "bodies") and not str(key[1]).startswith("initial_"):
            items = value if isinstance(value, tuple | list) else (value,)
            yield from ((key, item) for item in items if isinstance(item, Expression))


def _in_time(case: Case) -> Case:
    """With schemes that damp all motion in a long step."""
    schemes: dict[str, object] = {"fluid.scheme": "bdf1"} if case.fluid else {}
    schemes |= (
        {"solid.scheme": "bdf2", "solid.release_time": 0, "solid.initial_velocity": None}
        if case.solid
        else {}
    )
    times = {"steady": False, "step": 1.0, "end": 1.0}
    return case.with_overrides({"time": times, "coupling.method": "sqp", **schemes})


class _FinalData(Integrator):
    """Steps in time under a share of the data of t = infinity, which grows to all of them at `loaded`."""

    loaded = 1.0

    def begin(self, past: Past, time: float) -> TimeStep:
        self._driven = None  # Prescribed displacements do not follow their own course in time.
        return replace(super().begin(past, time), instant=Instant(np.inf, min(time / self.loaded, 1.0)))


def _settle(solver: FullSolver) -> None:
    case, problem = solver.case, solver.problem
    size = 1e3 * max(_time_scales(solver))
    solver.past  # noqa: B018  A prestress is found with the case's own integrator.
    solver.integrator = integrator = _FinalData(problem, solver.integrator.coefficients)
    integrator.loaded = _LOAD_STEPS * size
    time, moves = 0.0, list[float]()
    for count in range(_LOAD_STEPS + _SETTLING_STEPS):
        interrupts.check(solver.comm)
        before = solver.point.iterate
        try:
            advance(solver, time, time + size, min(case.coupling.max_halvings, 2), Effort())
        except StepFailure as failure:
            raise StepFailure(str(failure), _DRIFTS) from failure
        time, after = time + size, solver.point.iterate
        if "solid" in problem.parts and _has_left(solver):
            break
        moves.append(max(_change(solver, side, before, after) for side in problem.parts))
        # With no loads nothing moves from the first step on.
        if moves[-1] <= (_SETTLED if count >= _LOAD_STEPS else 0):
            return
        size *= 2 if count >= _LOAD_STEPS and moves[-1] < moves[-2] else 1
    raise StepFailure("the case does not come to rest", _DRIFTS)


_DRIFTS = (
    "Check that the loads on a free body balance, so that it neither drifts nor spins, and that nothing "
    "keeps flowing into an enclosed fluid."
)


def _has_left(solver: FullSolver) -> bool:
    """Whether the solid has moved by many times its own size."""
    moved = np.abs(solver.point.field("solid", "displacement")).max(initial=0)
    return bool(solver.comm.allreduce(moved, MPI.MAX) > 100 * solver.problem.parts["solid"].region.extent)


def _time_scales(solver: FullSolver) -> Iterator[float]:
    """The time for a shear wave to cross each solid, and for the fluid's momentum to diffuse."""
    parts, constants = solver.problem.parts, solver.integrator.coefficients.constants
    for key in materials(solver.case):
        speed = np.sqrt(constants[f"{key}.shear_modulus"] / constants[f"{key}.density"])
        yield parts["solid"].region.extent / speed
    if "fluid" in parts:
        viscosity = constants.get("fluid.viscosity") or constants["fluid.viscosity.carreau_yasuda.zero_shear"]
        yield 1e-3 * parts["fluid"].region.extent ** 2 * constants["fluid.density"] / viscosity


def _change(solver: FullSolver, side: str, before: np.ndarray, after: np.ndarray) -> float:
    """Of the velocity or the displacement, relative to itself or to what is negligible."""
    problem, part = solver.problem, solver.problem.parts[side]
    old, new = (problem.share(each, side)[part.unknowns.owned[part.vector.name]] for each in (before, after))
    change, size = (problem.comm.allreduce(np.abs(each).max(initial=0), MPI.MAX) for each in (new - old, new))
    negligible = 1e-6 * part.region.extent / (max(_time_scales(solver)) if side == "fluid" else 1)
    return float(change / max(size, negligible))
