"""The full-order solver: a case's Problem, a method for its steps, and what is recorded of each."""

import gc
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt import tuning
from fsi_opt.case import Case
from fsi_opt.coupling.convergence import ConvergenceTest, Measurement
from fsi_opt.coupling.methods import coupled_method, single_method
from fsi_opt.coupling.rules import IterationFailure, Method
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem, is_built_in
from fsi_opt.discrete.solvability import require_solvable, scheme_warnings
from fsi_opt.errors import InputError, InvertedMesh, StepFailure
from fsi_opt.mesh.capacity import count_machines, count_unknowns, require_memory
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.model.coefficients import Coefficients, materials
from fsi_opt.model.schemes import History
from fsi_opt.outputs.balance import Balance
from fsi_opt.outputs.diagnosis import diagnosed
from fsi_opt.outputs.nodal import FluidFields, SolidFields
from fsi_opt.outputs.observer import Inspection, Observer
from fsi_opt.parallel import Distributed, Layout, from_root, on_root
from fsi_opt.stepper import Grid, State, Verdict, Walls
from fsi_opt.stepping.adaptive import Planner
from fsi_opt.stepping.integrator import Integrator, TimeStep
from fsi_opt.stepping.past import Past
from fsi_opt.stepping.predictor import Predictor
from fsi_opt.stepping.prestress import no_prestress, prestressed_start, refitted
from fsi_opt.timing import section


class Solution(NamedTuple):
    """A step that is solved but not yet accepted."""

    step: TimeStep
    found: Inspection
    #: Of the last increment; None if nothing moved.
    size: Measurement | None


class FullSolver:
    """A Stepper at full order."""

    identity = ""
    #: Whether the mesh's motion must stay linear. A reduced solver's does in any case.
    linear_mesh = False

    def __init__(self, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        """`domain` saves loading the mesh again; rank 0 alone needs it."""
        self.comm = comm
        # The solver of a sweep or of a failed run outlives its Simulation. Free any such first.
        gc.collect()
        PETSc.garbage_cleanup(comm)
        domain = on_root(comm, lambda: domain or load_domain(case))
        machines = count_machines(comm)

        def describe() -> tuple:
            assert domain is not None
            preset = require_memory(case, domain, machines, comm.size)
            return preset, count_unknowns(domain), domain.fingerprint, domain.probes

        preset, counts, self.fingerprint, probes = from_root(comm, describe)
        self.problem = problem = Problem(case, comm, domain, preset)
        if "solid" in problem.parts:
            counts["solid"] = problem.parts["solid"].layout.size  # with its pressures
        self.unknowns: Mapping[str, int] = counts | {"control": problem.control_count}
        require_solvable(case, problem)
        self.observer = Observer(problem, probes)
        self.test = ConvergenceTest(problem)
        self._predictor = Predictor(problem, self.test.sketch)
        self._balances: dict[bool, Balance] = {}
        self.start(case)

    def can_take(self, case: Case) -> bool:
        """Whether `start` can be given this case, which differs from the solver's in its parameters alone."""
        changed = [name for name, value in case.parameters.items() if self.case.parameters.get(name) != value]
        now, then = ([each.incompressible for each in materials(one).values()] for one in (self.case, case))
        return now == then and not any(is_built_in(case, name) for name in changed)

    def start(self, case: Case) -> None:
        """Go to the initial state of the solver's case, or of the same at other parameters."""
        self.case, self._warnings, self._last_step = case, scheme_warnings(case, self.problem), (0.0, False)
        self.integrator = Integrator(self.problem, Coefficients(case))
        self.planner = Planner(case.time.tolerance) if case.time.tolerance and not case.time.steady else None
        self.test.forget()
        self.observer.forget()
        self._present: tuple[Past, Inspection] | None = None
        if not ((case.solid and case.solid.prestress) or self.problem.origin.any()):
            self._begin()

    def _begin(self) -> tuple[Past, Inspection]:
        """A prestress takes long to find and a restored state has its own, so it waits until it is needed.

        A mesh that was made on the way is always given a state.
        """
        try:
            if self.case.solid and self.case.solid.prestress:
                past, warnings = prestressed_start(self.problem, self.integrator)
                self._warnings += warnings
            else:
                past = Past.initial(self.problem, self.integrator.coefficients)
            return self._go_to(past, dissipated=0.0)
        except StepFailure as failure:
            raise InputError(f"The case cannot start: {failure}. {failure.advice}") from failure

    def _go_to(self, past: Past, dissipated: float) -> tuple[Past, Inspection]:
        found = self.observer.inspect(self.integrator.recall(past))
        if found.fluid.least_jacobian <= 0 and self._may_leave_linear(past):
            mesh = self.problem.elastic_mesh.reached(found.point.shift)
            past = replace(past, mesh=History(mesh, mesh, 0 * mesh, past.outlets.step))
            found = self.observer.inspect(self.integrator.recall(past))
        if past.prestress and past.time == 0 and found.solid.least_jacobian <= 0:
            raise no_prestress(self.case, f"the one found has an inverted cell, near {found.solid.place}")
        self._present, self._dissipated = (past, found), dissipated
        self._predictor.forget()
        return self._present

    @property
    def past(self) -> Past:
        """The accepted state, with its history."""
        return (self._present or self._begin())[0]

    @property
    def _accepted(self) -> Inspection:
        return (self._present or self._begin())[1]

    @property
    def point(self) -> Point:
        """The accepted state, in the equations of the step that led to it."""
        return self._accepted.point

    def recall(self, state: State) -> Point:
        """The same for any state, which is not accepted by this."""
        return self.integrator.recall(Past.of(state, self.problem, self.integrator.coefficients))

    @cached_property
    def _coupled(self) -> Method:
        return self.coupled_method()

    def coupled_method(self) -> Method:
        """The method for steps in which both sides move. A reduced solver has its own."""
        return coupled_method(self.case, self.problem, self.test)

    @cached_property
    def _single(self) -> Method:
        return self.single_method()

    def single_method(self) -> Method:
        """The method for steps in which one side moves."""
        return single_method(self.case, self.problem, self.test)

    def _balance(self, step: TimeStep) -> Balance:
        """The check for a net inflow. While the solid is held, every enclosed chamber is rigid."""
        if step.held not in self._balances:
            chambers = self.problem.enclosed if step.held else self.problem.rigid_chambers
            self._balances[step.held] = Balance(self.problem, chambers)
        return self._balances[step.held]

    @property
    def layouts(self) -> Mapping[str, Layout]:
        motion = self.problem.mesh_motion
        return {**self.problem.layouts, **({"mesh": motion.numbering.layout} if motion else {})}

    def _may_leave_linear(self, past: Past) -> bool:
        return (
            past.mesh is None and bool(self.problem.mesh_motion) and not (self.linear_mesh or self.identity)
        )

    def _leave_linear(self, below: float) -> bool:
        """Let the nonlinear mesh motion take over, if the accepted least Jacobian is below a limit."""
        past, found = self.past, self._accepted
        if not (self._may_leave_linear(past) and found.fluid.least_jacobian < below):
            return False
        self._present = replace(past, mesh=past.mesh_history(self.problem)), found
        return True

    def try_step(self, time: float, fresh: bool = False) -> int:
        has_snapshots = self.case.output.snapshots is not None
        self._leave_linear(0.0 if has_snapshots else tuning.DEGRADED)
        try:
            return self._try_step(time, fresh)
        except InvertedMesh as failure:
            limit = tuning.DEGRADED_WITH_SNAPSHOTS if has_snapshots else tuning.DEGRADED_IF_FAILING
            if not self._leave_linear(np.inf if failure.converged else limit):
                raise
        return self._try_step(time, fresh)

    def step_error(self) -> float:
        assert self.planner is not None
        return self.planner.error(self.past, self.solution.found.point)

    def _try_step(self, time: float, fresh: bool) -> int:
        with section("time scheme"):
            step = self.integrator.begin(self.past, time)
        (size, held), self._last_step = self._last_step, (step.size, step.held)
        if fresh or self.problem.steady or held != step.held or abs(step.size - size) > 1e-6 * size:
            self._predictor.forget()
        try:
            self.solution, iterations = self._solve(step, fresh)
        except StepFailure:
            self._predictor.forget()
            raise
        return iterations

    def _solve(self, step: TimeStep, careful: bool) -> tuple[Solution, int]:
        problem, iterations, size = self.problem, 0, None
        # The convergence test tells of values that are not finite.
        with self._predictor.guess(self.point, step.anchor is not None) as iterate, np.errstate(all="ignore"):
            if not (careful or self._predictor.has_learnt or problem.steady):
                iterate = self.past.coasted(step.time)
            if "fluid" in problem.parts or not step.held:
                method = self._coupled if problem.interface and not step.held else self._single
                try:
                    iterate, iterations, size = method.solve(step, iterate, careful)
                except IterationFailure as failure:
                    self._balance(step).require(failure.point, self.point)
                    raise diagnosed(failure, self.observer, self.point) from failure
        if problem.interface and step.held:
            iterate = np.concatenate(
                problem.split(iterate)._replace(control=step.at(iterate).fluid_traction())
            )
        found = self.observer.inspect(step.at(iterate))
        self._balance(step).require(found.point, self.point)
        if inverted := self.observer.inverted_cell(found):
            raise inverted
        return Solution(step, found, size), iterations

    def accept(self) -> None:
        (step, found, size), before = self.solution, self._accepted
        with section("time scheme"):
            self._present = self.integrator.advance(step, found.point), found
        if not self.problem.steady:
            self._dissipated += float(step.size * (before.fluid.integrals[1] + found.fluid.integrals[1]) / 2)
        stays_linear = self.linear_mesh or self.identity or (self.case.output.snapshots and not step.anchor)
        self._warnings += self.observer.warnings(found, bool(stays_linear))
        if size is not None:
            with section("acceleration"):
                self.test.remember(size)
                self._predictor.learn(before.point, found.point, self.test.weights(size))

    def state(self) -> State:
        state = self.past.state(self.problem)
        own = {
            "dissipated_energy": np.array([self._dissipated]),
            **(self.planner.state() if self.planner else {}),
        }
        return replace(state, shared={**state.shared, **own})

    def restore(self, state: State) -> None:
        past = Past.of(state, self.problem, self.integrator.coefficients)
        past = refitted(self.problem, self.integrator.coefficients, past)
        self._go_to(past, float(state.shared["dissipated_energy"][0]))
        if self.planner:
            self.planner.restore(state.shared)

    def monitors(self) -> Mapping[str, float | None]:
        return self.observer.columns(self._accepted, self._dissipated)

    def warnings(self) -> list[str]:
        arisen, self._warnings = self._warnings, []
        return arisen

    def grids(self) -> Mapping[str, Grid]:
        grids, fluid = {}, self.problem.model.fluid
        for name, part in self.problem.parts.items():
            interface = part.region.interface
            surface = fluid.walls if fluid and name == "fluid" else interface
            walls = Walls(surface.facet_type, surface.facets, surface.within(interface.sides))
            grids[name] = replace(part.region.grid(), walls=walls)
        return grids

    @cached_property
    def _nodal_fields(self) -> dict[str, FluidFields | SolidFields]:
        model, parts = self.problem.model, self.problem.parts
        fields: dict[str, FluidFields | SolidFields] = {}
        if model.fluid:
            fields["fluid"] = FluidFields(parts["fluid"], model.fluid)
        if model.solid:
            fields["solid"] = SolidFields(parts["solid"], model.solid)
        return fields

    def fields_at(self, point: Point) -> Mapping[str, Mapping[str, Distributed]]:
        """`output_fields` of any point."""
        return {name: fields(point) for name, fields in self._nodal_fields.items()}

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        return self.fields_at(self.point)

    def snapshot(self) -> State:
        return self.state()

    def verdict(self) -> Verdict:
        return {}


def check_case(case: Case, domain: Domain) -> dict[str, int]:
    """The counts of unknowns, after every check that a run makes before its first step."""
    solver = FullSolver(case, MPI.COMM_SELF, domain)
    solver.state()
    return dict(solver.unknowns)
