"""The backward sweep: through a run's steps from the last to the first, and then through its start."""

from collections.abc import Mapping

import numpy as np

from fsi_opt import interrupts
from fsi_opt.analysis.adjoint.columns import DISSIPATION
from fsi_opt.analysis.adjoint.forward import ForwardRun, Progress
from fsi_opt.analysis.adjoint.history import PastWeights
from fsi_opt.analysis.adjoint.ledger import Ledger
from fsi_opt.analysis.adjoint.prescribed_motion import reverse_smoothing
from fsi_opt.analysis.adjoint.start import reverse_start
from fsi_opt.discrete.point import Point
from fsi_opt.errors import SolverError, StepFailure
from fsi_opt.stepping.integrator import TimeStep
from fsi_opt.stepping.past import Past
from fsi_opt.timing import section


def sweep(ledger: Ledger, run: ForwardRun, by_history: Mapping[str, np.ndarray], progress: Progress) -> None:
    """Enter a whole run into the ledger, given the weights of its history. Collective."""
    problem, states, integrator = ledger.problem, run.trajectory, run.integrator
    rows = _by_state(run, by_history)
    # The steps after the objective's last entry have no bearing on it.
    last = max((int(np.flatnonzero(weights).max(initial=0)) for weights in rows.values()), default=0)
    past = states[last]
    weights = PastWeights(problem, past)
    for number in range(last, 0, -1):
        interrupts.check(problem.comm)
        with section("time scheme"):
            solution, past = past, states[number - 1]
            step = integrator.begin(past, solution.time)
            point, seeds = _solved(step, solution), ledger.seeds(weights.results())
        with section("monitors"):
            ledger.adjoint.columns.add(point, {name: row[number] for name, row in rows.items()}, seeds)
        try:
            inputs = ledger.step(point, seeds)
        except StepFailure as failure:
            when = "" if problem.steady else f" at t = {step.time:.9g}"
            raise SolverError(f"The gradient failed{when}: {failure}. {failure.advice}") from failure
        if problem.steady:  # The steps before it only raised the loads.
            weights = PastWeights(problem, past)
            break
        with section("time scheme"):
            smoothed = reverse_smoothing(ledger, step, inputs)
            weights = weights.before(step, inputs)
            for name, each in smoothed.items():
                weights.of["solid"][name] += each
        progress("adjoint", (last - number + 1) / last)

    if last and DISSIPATION in rows:
        seeds = ledger.seeds(weights.results())
        ledger.adjoint.columns.add(
            point := integrator.recall(run.start), {DISSIPATION: rows[DISSIPATION][0]}, seeds
        )
        seeds.results = PastWeights(problem, run.start).results()
        for owner, each in ledger.step(point, seeds, solved=False).unknowns.items():
            weights.of[owner]["value"] += each
    if last:
        reverse_start(ledger, run, weights)


def _by_state(run: ForwardRun, by_history: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The weights of the columns at every state, the start and those within split steps included."""
    rows = {name: np.zeros(len(run.trajectory)) for name in by_history if name != "time"}
    for name, row in rows.items():
        row[run.states] = by_history[name]
    energy = rows.pop("dissipated_energy", None)
    if energy is not None and not run.integrator.coefficients.case.time.steady:
        # It is summed by the trapezoidal rule.
        of_steps = np.cumsum(energy[::-1])[::-1][1:] * np.diff(run.trajectory.times)
        rows[DISSIPATION] = np.convolve(of_steps, [0.5, 0.5])
    return rows


def _solved(step: TimeStep, solution: Past) -> Point:
    """A step at the state that it led to. Its mesh is known, and so needs no solve."""
    point = step.at(solution.iterate())
    if step.problem.mesh_motion:
        point.mesh = solution.meshes[0]
    return point
