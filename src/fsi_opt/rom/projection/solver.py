"""The solver for the paper's reduced models: `lspg`, `galerkin` and `hybrid`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.coupling.increments import Increments
from fsi_opt.coupling.lagged import LaggedNewton
from fsi_opt.coupling.methods import iteration, with_shape_derivatives
from fsi_opt.coupling.rules import Method, UpdateRule
from fsi_opt.coupling.single import SingleStep
from fsi_opt.coupling.sqp import CondensedStep
from fsi_opt.coupling.subproblem import FullSubproblem, Subproblem
from fsi_opt.errors import StepFailure
from fsi_opt.mesh.domain import Domain
from fsi_opt.model.schemes import Motion
from fsi_opt.parallel import Distributed
from fsi_opt.rom import indicator, tuning
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.products import fluid_product, reference_velocity, side_products, solid_product
from fsi_opt.rom.projection import tuning as own_tuning
from fsi_opt.rom.projection.dynamics import iteration_slack
from fsi_opt.rom.projection.states import RunSamples, mark
from fsi_opt.rom.projection.subproblems import LaggedSubproblem, ReducedSubproblem
from fsi_opt.rom.projection.trial_space import Lift, TrialSpace
from fsi_opt.rom.projection.two_stage import TwoStageIteration
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State, Verdict
from fsi_opt.stepping.past import Past


class ReducedSolver(FullSolver):
    """The full-order equations and state, with the sides and the control kept in a model's spaces."""

    def __init__(self, model: ModelFile, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        super().__init__(case, comm, domain)
        self._mark = mark(model.identity, case.parameters)
        self._looks_back = "previous_step" in (model.options.lspg_jacobian, case.rom.lspg_jacobian)
        default = "weak" if model.method == "hybrid" else "least_squares"
        #: Matched against the controls themselves, the interface does no work on the whole.
        self._matches_weakly = (case.rom.matching or model.options.matching or default) == "weak"
        self._model, self.identity, interface = model, model.identity, self.problem.interface
        self._warnings += model.range_warnings(case.parameters)
        if case.coupling.method != "sqp" and interface:
            self._warnings.append(
                f"coupling.method {case.coupling.method} is ignored: reduced models use sqp."
            )
        settings = case.coupling
        self._lags_jacobians = settings.jacobian == "reuse" and not (settings.refresh or case.time.steady)
        # The models of version 0.1.0, which record no tuning, keep their answers.
        self._slack = iteration_slack(
            model.figures["pod_tolerance"] if model.tuning else 0, settings.tolerance
        )
        self._controls = model.read("control/modes") if interface else np.zeros((0, 0))
        self._forces = interface.mass @ self._controls if interface else self._controls
        self._spaces = {side: self._read_space(side) for side in self.layouts if side in model.modes}
        if self.problem.mesh_motion:
            solid = self._spaces["solid"]
            shapes = np.column_stack([solid.origin, solid.lift.shapes + solid.lift.fields, solid.modes])
            if shapes.shape[1] <= own_tuning.MOST_MESH_MODES:
                self.problem.mesh_motion.tabulate(self.problem.parts["solid"].trace(shapes))
        self._peaks = {side: float(model.read(f"{side}/peak")[0]) for side in self._spaces}
        self._suspect = False
        self._samples = RunSamples(self._mark)
        self.restore(self._start_state())

    def _start_state(self) -> State:
        """The nearest training run's, but with this case's own prestress."""
        model, case = self._model, self.case
        run = model.nearest_run(case.parameters)
        state = model.start_state(run, self.layouts)
        if not (case.solid and case.solid.prestress) or model.runs[run].parameters == case.parameters:
            return state
        past = Past.of(state, self.problem, self.integrator.coefficients)
        own = replace(past, prestress=self.past.prestress).state(self.problem)
        return replace(own, shared={**state.shared, **own.shared})

    def _read(self, side: str, name: str) -> np.ndarray:
        return self._model.read(f"{side}/{name}", self.layouts[side])

    def _read_space(self, side: str) -> TrialSpace:
        problem = self.problem
        return TrialSpace(
            problem.constraints(side),
            solid_product(problem)
            if side == "solid"
            else fluid_product(problem, self.case, *self._model.read("fluid/speed")),
            self._read(side, "origin"),
            Lift(self._read(side, "lift_shapes"), self._read(side, "lift_fields")),
            np.asfortranarray(self._read(side, "modes")),
        )

    def _is_least_squares(self, side: str) -> bool:
        return side == "fluid" and self._model.method == "lspg"

    def _test_modes(self, side: str) -> np.ndarray:
        return self._read(side, "test_modes") if self._is_least_squares(side) else self._spaces[side].modes

    @cached_property
    def _subproblems(self) -> dict[str, ReducedSubproblem]:
        lags = self._looks_back and not self.case.time.steady
        return {
            side: (LaggedSubproblem if lags and self._is_least_squares(side) else ReducedSubproblem)(
                self.problem.parts[side], space, self._test_modes(side), self._forces
            )
            for side, space in self._spaces.items()
        }

    def coupled_method(self) -> Method:
        case, problem, controls, settings = self.case, self.problem, self._controls, self.case.coupling
        sides: dict[str, Subproblem] = dict(self._subproblems)
        # With no least-squares residual left, the solution does not depend on the sensitivities. They may
        # then be old, and as rough as the full solver's factors.
        is_square = self._matches_weakly and "fluid" not in sides
        reuses = is_square and self._lags_jacobians and not settings.regularization
        if "fluid" not in sides:
            sides["fluid"] = FullSubproblem(problem, "fluid", controls, accurate=not reuses)
        tests = np.linalg.qr(self._forces).Q if self._matches_weakly else None
        condensed = CondensedStep(problem, sides, controls, settings.regularization, tests)
        rule = with_shape_derivatives(case, problem, condensed)
        if reuses:
            return LaggedNewton(Increments(problem, self.test, rule), adaptive=True, slack=self._slack)
        return iteration(case, problem, self.test, rule) if is_square else self._method(rule)

    def single_method(self) -> Method:
        if self.problem.interface:  # The flow around a held solid is not what the modes describe.
            return super().single_method()
        ((side, subproblem),) = self._subproblems.items()
        return self._method(SingleStep(self.problem, side, subproblem))

    def _method(self, rule: UpdateRule) -> Method:
        if self._lags_jacobians:
            return TwoStageIteration(self.problem, self.test, rule)
        return iteration(self.case, self.problem, self.test, rule)

    def try_step(self, time: float, fresh: bool = False) -> int:
        if isinstance(fluid := self._subproblems.get("fluid"), LaggedSubproblem):
            fluid.look_back(self.point)
        try:
            iterations = super().try_step(time, fresh)
            solution, share = self.solution.found.point.iterate, self.problem.share
            self._watch_growth(
                time,
                {side: space.product.norm(share(solution, side)) for side, space in self._spaces.items()},
            )
        except StepFailure as failure:
            raise StepFailure(str(failure), self._advice()) from failure
        return iterations

    def _watch_growth(self, time: float, norms: Mapping[str, float]) -> None:
        """An unstable model can go on converging, to nonsense."""
        for side, norm in norms.items():
            growth = norm / self._peaks[side] if self._peaks[side] else 0.0
            finding = (
                f"the {side}'s state is {growth:.3g} times as large as any that the model was built from"
            )
            if growth > tuning.GROWTH_FAILURE:
                raise StepFailure(finding)
            if growth > tuning.GROWTH_WARNING and not self._suspect:
                self._suspect = True
                self._warnings.append(f"At t = {time:g} {finding}. Do not trust the results from here on.")

    def _advice(self) -> str:
        model = self._model
        remedies = ["a smaller rom.pod_tolerance", "a rom.window that covers this motion"]
        if self.problem.interface and model.options.enrichment_tolerance is None:
            remedies.insert(0, "rom.enrichment_tolerance 0.1")
        if model.method == "galerkin" and self.case.fluid:
            remedies.insert(0, "rom.method lspg")
        elif model.method == "lspg" and self.problem.interface:
            remedies.append("rom.method hybrid")
        return (
            f"The reduced model has probably blown up. Build it again with {', or '.join(remedies)}. "
            "If the case fails without --model too, the cause lies in the case."
        )

    def restore(self, state: State) -> None:
        """Project the solid's past too: Newmark's scheme would never forget a part outside the space."""
        state = self._samples.take_over(state)
        fields = dict(state.fields)
        for name, field in state.fields.items():
            side, _, key = name.partition("/")
            if side == "solid" and key in Motion.__dataclass_fields__:
                space = self._spaces[side]
                project = space.nearest if key in ("value", "previous") else space.nearest_change
                fields[name] = Distributed(project(field.values), field.layout)
        super().restore(replace(state, fields=fields))

    def accept(self) -> None:
        super().accept()
        if not self.solution.step.held:
            self._samples.offer(self.snapshot())

    def snapshot(self) -> State:
        return super().state()

    def state(self) -> State:
        return self._samples.added_to(self.snapshot())

    def verdict(self) -> Verdict:
        problem, states = self.problem, self._samples.taken()
        if "fluid" in self._spaces:
            speed = self._model.read("fluid/speed")[0]
        else:
            speed = reference_velocity(
                problem, self.case, (state.fields["fluid/value"].values for state in states)
            )
        products = side_products(problem, self.case, speed)
        correction = indicator.solved_correction(problem, products)
        defect = indicator.defect(problem, products, map(self.recall, states), correction)
        verdict, warnings = indicator.assess(self._model, self.case, defect, self.monitors())
        self._warnings += warnings
        return verdict
