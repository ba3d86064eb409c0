"""Finding the stress with which a solid, in the shape of its mesh, bears the loads at the start."""

import hashlib
import json
import logging
from dataclasses import replace

import numpy as np

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.coupling.convergence import ConvergenceTest
from fsi_opt.coupling.methods import single_method
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import InputError, StepFailure, Unsolvable
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.schemes import History, Instant
from fsi_opt.model.solid import PRESTRESS
from fsi_opt.stepping.integrator import Integrator
from fsi_opt.stepping.past import Past, Prestress
from fsi_opt.stepping.recovery import Effort, advance, raise_loads

log = logging.getLogger("fsi_opt")

#: Newton's method ends at this relative increment. Below the second, it also ends once they stop shrinking.
_TOLERANCE, _ROUND_OFF = 1e-10, 1e-6
#: It is given up, for smaller loads, after so many iterations or below this fraction of an increment.
_ITERATIONS, _LEAST_DAMPING = 30, 2**-8
#: If no steady flow is found, the nearest one takes so many time steps, to get over the jump in its data.
_SETTLING_STEPS = 5


def prestressed_start(problem: Problem, integrator: Integrator) -> tuple[Past, list[str]]:
    """The initial state of a prestressed case, and any warnings. Collective."""
    coefficients, solid = integrator.coefficients, problem.parts["solid"]
    given, zero = Past.initial(problem, coefficients), np.zeros(solid.size)
    at_rest = replace(given.motion, value=zero, previous=zero, rate=zero, previous_rate=zero)
    past = replace(given, sides={**given.sides, "solid": at_rest}, prestress=Prestress(zero, zero, zero[:0]))
    warnings, iterate = list[str](), past.iterate()
    if problem.interface:
        if problem.comm.rank == 0:
            log.info("Finding the flow at the start, for the prestress.")
        iterate, warnings = _starting_flow(problem, integrator, past)
    imbalance = integrator.at_start(past, np.inf).at(iterate).imbalance("solid")

    search = InverseElastostatics(problem, coefficients)
    loads = problem.share(imbalance, "solid") - search.residual(zero)
    prestress = search.solve(zero, loads, solid.boundary_values(coefficients.loads, Instant(0.0)))

    stressed = prestress.unknowns.copy()
    stressed[solid.unknowns.owned["displacement"]] = given.motion.value[solid.unknowns.owned["displacement"]]
    sides = {**given.sides, "solid": replace(given.motion, value=stressed, previous=stressed)}
    flow, _, control, _ = problem.split(iterate)
    if problem.interface:
        if "fluid.initial_velocity" in coefficients.loads:
            velocity = problem.parts["fluid"].unknowns.owned["velocity"]
            flow[velocity] = given.sides["fluid"].value[velocity]
        sides["fluid"] = History(flow, flow, 0 * flow, 0.0)
    return replace(given, sides=sides, control=control, prestress=prestress), warnings


def refitted(problem: Problem, coefficients: Coefficients, past: Past) -> Past:
    """Another run's state, with the prestress of this case's solid under that run's starting loads."""
    stored = past.prestress
    if stored is None or np.array_equal(stored.key, _key(coefficients)):
        return past
    search = InverseElastostatics(problem, coefficients)
    return replace(past, prestress=search.solve(stored.unknowns, stored.loads, stored.unknowns))


def _key(coefficients: Coefficients) -> np.ndarray:
    text = json.dumps(coefficients.case.resolved("solid"), sort_keys=True)
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], dtype=np.uint8).astype(float)


def _starting_flow(problem: Problem, integrator: Integrator, past: Past) -> tuple[np.ndarray, list[str]]:
    """An iterate with the steady flow past the rigid solid, and its traction; and any warnings.

    If the case gives the velocity, it is the flow one step later instead, which has that velocity's pressure.
    """
    case = integrator.coefficients.case
    flow, effort = _RigidFlow(problem, integrator, past), Effort(speaks=problem.comm.rank == 0)
    halvings, steps, warnings = case.coupling.max_halvings, 1, []
    if case.time.steady or "fluid.initial_velocity" not in integrator.coefficients.loads:
        try:
            list(raise_loads(flow, 0.0, halvings if case.time.steady else min(halvings, 2), effort))
            return flow.iterate, []
        except StepFailure as failure:
            if case.time.steady or isinstance(failure, Unsolvable):
                raise
        steps = _SETTLING_STEPS
        warnings.append(
            "solid.prestress: the data at t = 0 gave no steady flow, so the run starts from a flow that is "
            "still changing. To start at rest, ramp the inflow up from 0."
        )
    flow.time = 0.0
    for count in range(steps):
        advance(flow, count * case.time.step, (count + 1) * case.time.step, halvings, effort)
    return flow.iterate, warnings


class _RigidFlow:
    """Advances the flow past the rigid solid, under the data at t = 0."""

    def __init__(self, problem: Problem, integrator: Integrator, past: Past) -> None:
        self._problem, self._integrator, self._past = problem, integrator, past
        self._method = single_method(integrator.coefficients.case, problem, ConvergenceTest(problem))
        self.iterate = past.iterate()
        #: That of `iterate`. While it is None the flow is steady, and a step's "time" is a share of the data.
        self.time: float | None = None

    def try_step(self, time: float, fresh: bool = False) -> int:
        split, past = self._problem.split, self._past
        flow = split(self.iterate).fluid
        past = replace(past, sides={**past.sides, "fluid": History(flow, flow, flow, 0.0)})
        size, load = (np.inf, time) if self.time is None else (time - self.time, 1.0)
        step = replace(self._integrator.at_start(past, size), instant=Instant(0.0, load))
        with np.errstate(all="ignore"):
            found, iterations, _ = self._method.solve(step, self.iterate, fresh)
        iterate = np.concatenate([*split(found)[:2], step.at(found).fluid_traction()])
        self._found = iterate, None if self.time is None else time
        return iterations

    def accept(self) -> None:
        self.iterate, self.time = self._found


class InverseElastostatics:
    """Solves the solid's own equations for the prestress, with no displacement and with given nodal loads."""

    def __init__(self, problem: Problem, coefficients: Coefficients) -> None:
        self._coefficients, self._comm = coefficients, problem.comm
        self._solid = solid = problem.parts["solid"]
        self._constraints = problem.constraints("solid")
        self._system = problem.system({"solid": self._constraints}, accurate=True)
        #: The unknown whose place each sought field takes.
        self._sought = {PRESTRESS if name == "displacement" else name: name for name in solid.unknowns.spaces}
        self._jacobian = solid.assembly.matrix(
            solid.model.terms, solid.rows, solid.rows, self._sought, solid.pattern
        )
        still = dict.fromkeys(("displacement", *solid.vector.rates), np.zeros(solid.region.points.size))
        unloaded = solid.loads(coefficients, Instant(0.0, load=0.0))
        self._given: Values = {**coefficients.constants, **solid.fixed_fields, **unloaded, **still}

    def _values(self, unknowns: np.ndarray) -> Values:
        fields = self._solid.fields(unknowns)
        return {**self._given, **{name: fields[place] for name, place in self._sought.items()}}

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        """Without any loads."""
        return self._solid.residual(self._values(unknowns))

    def solve(self, guess: np.ndarray, loads: np.ndarray, prescribed: np.ndarray) -> Prestress:
        """The prestress under `loads`, with the held part of `prescribed`."""
        if self._comm.rank == 0:
            log.info("Finding the prestress.")
        # The way leads from what `guess` solves exactly to what is asked.
        self._accepted, self._loads = guess, (-self.residual(guess), loads)
        self._prescribed, reached = (guess, prescribed), [0.0]
        case, effort = self._coefficients.case, Effort(speaks=self._comm.rank == 0)
        try:
            reached.extend(raise_loads(self, 0.0, case.coupling.max_halvings, effort))
        except StepFailure as failure:
            raise no_prestress(case, f"beyond {100 * reached[-1]:.3g} % of them {failure}") from failure
        return Prestress(self._accepted, loads, _key(self._coefficients))

    def try_step(self, time: float, fresh: bool = False) -> int:
        """Newton's method at a fraction of the way, damped by Deuflhard's test of natural monotonicity."""
        loads, prescribed = (
            (1 - time) * start + time * end for start, end in (self._loads, self._prescribed)
        )
        unknowns, halo, last = self._accepted, self._solid.unknowns.halo, np.inf

        def increment(at: np.ndarray) -> np.ndarray:
            gap, imbalance = self._constraints.held @ (prescribed - at), self.residual(at) + loads
            imbalance += halo.sum_to_owned(jacobian @ halo.to_local(gap))
            if self._comm.allreduce(not np.isfinite(imbalance).all()):
                return np.full(len(at), np.nan)
            return np.asarray(gap - self._system.solve(imbalance))

        with np.errstate(all="ignore"):
            for count in range(1, _ITERATIONS + 1):
                interrupts.check(self._comm)
                jacobian = self._jacobian(self._values(unknowns), dict.fromkeys(self._sought, 1.0))
                self._system.factorise([jacobian])
                size, damping = self._size(step := increment(unknowns)), 1.0
                # A load that the pressure bears alone leaves no displacement to measure against.
                error = size / max(self._size(unknowns + step), _ROUND_OFF * self._solid.region.extent)
                if error <= _TOLERANCE or last / 2 < error <= _ROUND_OFF:
                    self._found = unknowns + step
                    return count
                while error > _ROUND_OFF and not self._size(increment(unknowns + damping * step)) <= size:
                    if (damping := damping / 2) < _LEAST_DAMPING:
                        raise StepFailure("Newton's method makes no headway")
                unknowns, last = unknowns + damping * step, error
        raise StepFailure("Newton's method does not converge")

    def accept(self) -> None:
        self._accepted = self._found

    def _size(self, unknowns: np.ndarray) -> float:
        """The root mean square of the displacement."""
        shift = unknowns[self._solid.unknowns.owned["displacement"]]
        return float(np.sqrt(self._comm.allreduce(shift @ shift) / self._solid.region.node_layout.size))


def no_prestress(case: Case, cause: str) -> InputError:
    """The refusal of a case whose prestress cannot be found."""
    return case.error(
        ("solid", "prestress"),
        f"no stress-free shape takes the mesh's shape under the loads at the start: {cause}. "
        "Check the units of the loads and the moduli, or support the wall with `robin`.",
    )
