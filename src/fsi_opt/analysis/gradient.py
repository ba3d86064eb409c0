"""The gradient of a function of a run's history by the case's parameters, by the discrete adjoint."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import NoReturn

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.forward import ForwardRun, Progress, RecordingSolver
from fsi_opt.analysis.adjoint.ledger import Adjoint, Ledger
from fsi_opt.analysis.adjoint.sweep import sweep
from fsi_opt.analysis.adjoint.trajectory import Trajectory
from fsi_opt.analysis.adjoint.twins import Twin
from fsi_opt.analysis.adjoint.variation import Variation
from fsi_opt.analysis.objective import Functional, Gradient, Objective
from fsi_opt.case import Case
from fsi_opt.case.derivative import derivative
from fsi_opt.case.export import is_within
from fsi_opt.case.text import nearest, shown
from fsi_opt.discrete.problem import Problem, is_built_in
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.morph import Morph
from fsi_opt.mesh.shape_parameters import mesh_parameters, not_a_shape, with_parameter
from fsi_opt.parallel import from_root, on_root
from fsi_opt.simulation import starting
from fsi_opt.store.columns import History

log = logging.getLogger("fsi_opt")

#: The run's `coupling.tolerance` is at most this. At 1e-6, a small derivative was off by 4e-5 of itself.
_LOOSEST = 1e-8
#: The adjoint's is this many times the run's, as its equations are linear, but no less than the second.
_SLACK, _TIGHTEST = 10, 1e-10
#: With more unknowns than this, the run's factors and the adjoint's are not kept at the same time.
_MANY_UNKNOWNS = 100_000
#: The keys that set the times and the formulas of the steps.
_STEPPING = ("time.step", "time.end", "solid.newmark", "solid.release_time")
#: The difference between a parameter's value and a twin's: over `Morph.step`, or else over that value.
_OF_MORPH_STEP, _OF_VALUE = 0.02, 1e-6


class Sensitivity:
    """Runs a case at any values of its parameters, and differentiates the runs. Every method is collective.

    What the adjoint does not cover raises Unsupported, as early as it shows.
    """

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        wrt: Sequence[str] | None = None,
        start_from: Path | None = None,
        morph: Morph | None = None,
        progress: Progress = lambda what, done: None,
    ) -> None:
        """`wrt`: by default, all parameters that have a derivative. `start_from`: a run whose last state is
        the start, whatever the parameters. `morph` moves the mesh to other shapes; rank 0 alone needs it.
        """
        self.case, self._comm, self._progress = case, comm, progress
        _refuse_features(case)
        for name in wrt or ():
            if name not in case.parameters:
                raise InputError(
                    f"--wrt: {shown(name)} is not a parameter.{nearest(name, case.parameters)} "
                    f"The case's parameters are: {', '.join(case.parameters) or 'none'}."
                )
        self._source = start_from and from_root(comm, lambda: starting.find_source(Path(start_from), None))
        self._morph = on_root(comm, lambda: morph or Morph(case))
        #: The parameters that gradients are taken by.
        self.wrt = self._choose(wrt)
        self._built_in = [name for name in self.wrt if is_built_in(case, name)]
        self._solver: RecordingSolver | None = None
        self._adjoint: Adjoint | None = None

    def _choose(self, wrt: Sequence[str] | None) -> list[str]:
        chosen, case = [], self.case
        for name in dict.fromkeys(wrt or case.parameters):
            try:
                self._require_derivative(name)
                chosen.append(name)
            except InputError as refusal:
                if wrt:
                    raise
                if self._comm.rank == 0:
                    log.warning("'%s' is left out. %s", name, refusal)
        if not chosen:
            raise case.error(
                ("parameters",),
                "the case has no parameter to differentiate by. Define one, as in `parameters: {E: 1e6}`, "
                "and use it in a key, as in `young_modulus: E`.",
            )
        return chosen

    def _require_derivative(self, name: str) -> None:
        case, morph = self.case, self._morph
        for key in case.parameter_uses(name):
            if any(is_within(key, each) for each in _STEPPING) and not case.time.steady:
                message = (
                    f"the adjoint has no derivative by '{name}', since that changes the time steps here."
                )
                raise Unsupported(str(case.error(tuple(key.split(".")), message)))
        if name in mesh_parameters(case) and not from_root(
            self._comm, lambda: morph and name in morph.parameters
        ):
            raise not_a_shape(case, name)
        if self._source and case.solid and case.solid.prestress and is_built_in(case, name):
            raise Unsupported(f"With --from and solid.prestress, the adjoint has no derivative by '{name}'.")
        derivative(case, name)

    @contextmanager
    def run(self, case: Case | None = None, objectives: Sequence[Objective] = ()) -> Iterator["Run"]:
        """Run the case, or the same at other parameters. May raise SolverError or Stopped.

        Given the `objectives` that will be differentiated, it refuses what it can before the first step.
        """
        case = case or self.case
        if case.coupling.tolerance > _LOOSEST:
            case = case.with_overrides({"coupling.tolerance": _LOOSEST})
        if case.time.steady and case.solid:
            # These systems need transposed solves.
            case = case.with_overrides(
                {"solvers.preset": "direct", "solvers.coupled": {}, "solvers.solid": {}}
            )
        solver, adjoint = self._start(case)
        for objective in objectives:
            objective.require(["time", "iterations", *solver.monitors()])
            adjoint.columns.require(objective.columns)
        # They take a moment, and a run may be wanted for its history alone.
        variations = cache(lambda: [self._variation(solver.problem, case, name) for name in self._built_in])
        if objectives:
            variations()
        if is_large := sum(solver.unknowns.values()) > _MANY_UNKNOWNS:
            adjoint.release()
        with closing(Trajectory(self._comm)) as trajectory:
            forward = ForwardRun(solver, trajectory, self._source, self._progress)
            if is_large:
                solver.release()
            yield Run(forward, adjoint, self.wrt, variations, self._progress)

    def _start(self, case: Case) -> tuple[RecordingSolver, Adjoint]:
        if self._solver and self._adjoint and self._solver.can_take(case):
            self._solver.start(case)
            return self._solver, self._adjoint
        self._solver = self._adjoint = None  # which frees their memory first
        domain = self._domain(case)
        solver, probes = RecordingSolver(case, self._comm, domain), self._comm.bcast(domain and domain.probes)
        adjoint = Adjoint(
            solver.problem, solver.integrator.coefficients, probes, self.wrt, bool(self._built_in)
        )
        self._solver, self._adjoint = solver, adjoint
        return solver, adjoint

    def _domain(self, case: Case) -> Domain | None:
        """On rank 0."""

        def moved() -> Domain:
            morph = self._morph
            assert morph is not None
            return morph.nominal if case.parameters == morph.case.parameters else morph.domain(case)

        return on_root(self._comm, moved)

    def _variation(self, problem: Problem, case: Case, name: str) -> Variation:
        morph, value = self._morph, case.parameters[name]
        interrupts.check(self._comm)
        step = _OF_VALUE * (abs(value) or 1.0)
        if name in mesh_parameters(case):
            step = _OF_MORPH_STEP * from_root(self._comm, lambda: morph.step(name) if morph else 0.0)

        def twin(at: float) -> Twin:
            moved = with_parameter(case, name, at)
            return Twin(problem, moved, self._domain(moved))

        low, high = (at if _is_allowed(case, name, at) else value for at in (value - step, value + step))
        variation = Variation(problem, name, twin(low), twin(high), high - low)
        if variation.changes_constraints and case.solid and case.solid.prestress:
            raise Unsupported(
                f"'{name}' turns a boundary that slips, or moves two separate meshes along each other. "
                "With solid.prestress, the adjoint covers neither."
            )
        return variation


class Run:
    """One run, whose states are kept while it is open."""

    def __init__(
        self,
        forward: ForwardRun,
        adjoint: Adjoint,
        wrt: list[str],
        variations: Callable[[], list[Variation]],
        progress: Progress,
    ) -> None:
        self._forward, self._adjoint, self._wrt = forward, adjoint, wrt
        self._variations, self._progress = variations, progress
        self.case = forward.integrator.coefficients.case
        self.history: History = forward.history

    def gradient(self, functional: Functional) -> Gradient:
        """By one backward sweep. Collective."""
        found, adjoint = functional(self.history, self.case), self._adjoint
        by_history = {name: weights for name, weights in found.by_history.items() if np.any(weights)}
        adjoint.columns.require(by_history)
        tolerance = max(_SLACK * self.case.coupling.tolerance, _TIGHTEST)
        ledger = Ledger(
            adjoint, self._forward.integrator.coefficients, self._wrt, self._variations(), tolerance
        )
        with np.errstate(all="ignore"):
            sweep(ledger, self._forward, by_history, self._progress)
            return Gradient(found.value, ledger.gradient(found.by_parameter)).checked()


def _refuse_features(case: Case) -> None:
    def refuse(*key: str, beside: str = "") -> NoReturn:
        raise Unsupported(str(case.error(key, f"the adjoint does not cover this{beside}.")))

    if case.contact:
        refuse("contact")
    if case.coupling.regularization:
        refuse("coupling", "regularization")
    if case.solid and case.solid.prestress and case.fluid:
        if case.bodies:
            refuse("bodies", beside=" together with solid.prestress")
        if case.fluid.initial_velocity and not case.time.steady:
            refuse("fluid", "initial_velocity", beside=" together with solid.prestress")


def _is_allowed(case: Case, name: str, value: float) -> bool:
    """A parameter may be at the bound of a key."""
    try:
        with_parameter(case, name, value)
    except InputError:
        return False
    return True
