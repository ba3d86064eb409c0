"""Trying ever more sample points on the training runs, until a model is good enough."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import batched, compress
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.errors import StepFailure
from fsi_opt.rom import trust, tuning
from fsi_opt.rom.figures import Calibration
from fsi_opt.rom.hyper.dynamics import Dynamics, TimeLevel
from fsi_opt.rom.hyper.envelope import Envelope
from fsi_opt.rom.hyper.operators import Operators
from fsi_opt.rom.hyper.projection import Projection
from fsi_opt.rom.hyper.quadrature import Choice
from fsi_opt.rom.hyper.sampling import Sampling
from fsi_opt.rom.hyper.time_stepper import TimeStepper
from fsi_opt.rom.hyper.trajectories import Trajectory
from fsi_opt.rom.indicator import Samples
from fsi_opt.rom.team import Team


class Replay(NamedTuple):
    """A model's own run along one of its trajectories."""

    errors: Calibration
    samples: list[TimeLevel]
    extremes: np.ndarray  #: (2, coordinates): the lowest and the highest
    free_path: float
    iterations: int


class Trial(NamedTuple):
    operators: Operators
    points: int
    trajectories: Sequence[Trajectory]  #: from where the model starts
    replays: Sequence[Replay | None]  #: None where the model failed

    @property
    def _errors(self) -> np.ndarray:
        return np.array([trust.largest_error(each.errors)[0] if each else np.inf for each in self.replays])

    @property
    def is_usual(self) -> np.ndarray:
        """For each run, whether it fares about as well as most."""
        return np.asarray(self._errors <= tuning.OUTLIER * self.median)

    @property
    def _usual(self) -> np.ndarray:
        return np.asarray(self._errors[self.is_usual])

    def has_outliers(self, target: float) -> bool:
        """Whether any run fails, or misses both the target and the others' accuracy by far."""
        return bool(self.failures or (self._errors[~self.is_usual] > target).any())

    @property
    def failures(self) -> int:
        return self.replays.count(None)

    @property
    def median(self) -> float:
        return float(np.median(self._errors))

    @property
    def worst(self) -> float:
        """The largest error of a run that does not fail."""
        return float(self._errors[np.isfinite(self._errors)].max(initial=0))

    @property
    def iterations(self) -> int:
        return sum(each.iterations for each in self.replays if each)

    def suffices(self, target: float | None) -> bool:
        """Whether the runs meet a target with room to spare, but for any that are beyond help."""
        return bool(np.isfinite(self.error) and self._usual.mean() <= tuning.ENOUGH_MODES * (target or 0))

    def meets(self, target: float | None) -> bool:
        """Whether each of those runs meets it, too."""
        return self.suffices(target) and bool(self._usual.max() <= (target or 0))

    @property
    def error(self) -> float:
        """The mean over the runs of the largest in any field or column, against its variation.

        A run in a corner of the ranges may be too sensitive for any model, and must not decide alone.
        """
        errors = self._errors
        if np.isinf(errors).mean() > tuning.FAILED_SHARE:
            return np.inf
        # A failure counts beyond that, so that a model without any is preferred.
        return float(errors.clip(max=tuning.OUTLIER * self.median).mean() * (1 + np.isinf(errors).sum()))


def choose_points(projection: Projection, accuracy: float, goal: float | None, team: Team) -> Trial:
    """Add points until the error is below `goal` or, without one, about as small as the modes allow.

    `accuracy` is the error that the modes are meant to leave.
    """
    trial = _best_trial(projection, accuracy, goal, team)
    if not trial.operators.cheap_count or not np.isfinite(trial.error):
        return trial
    # Only a slender solid repays its inner iteration.
    operators = replace(trial.operators, cheap_count=0, cheap_linear=0 * trial.operators.cheap_linear)
    plain = _tried(projection, operators, trial.points, trial.trajectories, team)
    serves = plain.error <= tuning.TRIAL_GAIN * trial.error and plain.failures <= trial.failures
    return plain if serves and plain.iterations < tuning.INNER_GAIN * trial.iterations else trial


def _best_trial(projection: Projection, accuracy: float, goal: float | None, team: Team) -> Trial:
    least = tuning.LEAST_ERROR * projection.typical_size
    sampling = Sampling(projection, max(least, min(tuning.ITERATION_SHARE * accuracy, 1e-3)), team)
    # Trials that gain nothing count once the points' own miss is below this.
    plateau = np.inf
    if goal is None:
        missed = [each.errors(projection.bases, each.states)[0] for each in projection.trajectories]
        goal = 4 * max(accuracy, *missed)
        plateau = 0.1 * goal

    case = projection.snapshots.case
    # With an explicit tolerance, the model is the plain projection of the whole window.
    may_adapt = case.rom.by_accuracy and not case.time.steady

    def attempt(choice: Choice, miss: float) -> Trial:
        operators, count = sampling.operators(choice, miss), sum(len(points) for points, _ in choice)
        violent = (
            max(team.map(partial(_violent_states, operators), projection.trajectories)) if may_adapt else 0
        )
        trajectories = [each.without_first(violent) for each in projection.trajectories]
        trial = _tried(projection, operators, count, trajectories, team)
        if may_adapt and operators.coordinates.velocity_modes and trial.has_outliers(case.rom.target or 0):
            trial = _restrained(projection, trial, team)
        team.say("With %d points %s", count, _outcome(trial))
        return trial

    best, tried, idle = None, -1, 0
    for miss, choice in sampling.choices():
        count = sum(len(points) for points, _ in choice)
        team.progress("%d points chosen so far", count)
        if count > tuning.MOST_POINTS:
            break
        if miss > tuning.TRIAL_MISS * goal or count < tuning.TRIAL_GROWTH * tried:
            continue
        trial, tried = attempt(choice, miss), count
        # Points cost time in every run. Once the target is met, each of their increments must pay.
        gain = tuning.TRIAL_GAIN ** (1 + idle if best and best.meets(case.rom.target) else 1)
        if best is None or gain * trial.error < best.error or trial.error < goal:
            best, idle = trial, 0
        else:
            idle += miss < min(plateau, best.error) < np.inf and count > tuning.FEW_POINTS
        patience = 1 if best.suffices(case.rom.target) else tuning.TRIAL_PATIENCE
        if best.failures:  # More points often keep a run from failing, though they gain nothing else.
            patience = tuning.TRIAL_PATIENCE + (not best.meets(case.rom.target))
        if best.error < goal or idle >= patience:
            return best
    trial = attempt(choice, miss)
    return trial if best is None or tuning.TRIAL_GAIN * trial.error < best.error else best


def _restrained(projection: Projection, trial: Trial, team: Team) -> Trial:
    """With springs that keep the trailing velocity modes near the values of the usual runs, if that helps.

    Where the flow's Jacobian turns singular for a few steps, as when the full solution has a wiggle at peak
    flow, those modes grow without bound. They hold little of the flow, so the springs cost little accuracy.
    """
    modes = trial.operators.coordinates.unknown_parts["velocity"]
    runs = compress(trial.trajectories, trial.is_usual) if np.isfinite(trial.error) else trial.trajectories
    values = np.vstack([each.states[:, modes] for each in runs])
    middle = (values.min(axis=0) + values.max(axis=0)) / 2
    reach = np.where(np.isin(modes, projection.training.leading), np.inf, np.ptp(values, axis=0) / 2)
    for share in tuning.RESTRAINT_SHARES:
        operators = replace(trial.operators, restraint=middle + np.outer([-share, share], reach))
        held = _tried(projection, operators, trial.points, trial.trajectories, team)
        # A failure is better than a run that the springs only keep finite, or than harm to all the others.
        harms = held.worst > tuning.RESTRAINED_ERROR or held.median > tuning.TRIAL_GAIN * trial.median
        if held.error < trial.error and not harms:
            trial = held
        if not trial.failures:
            break
    return trial


def _tried(
    projection: Projection, operators: Operators, points: int, trajectories: Sequence[Trajectory], team: Team
) -> Trial:
    replays: list[Replay | None] = []
    for these in batched(trajectories, team.size):  # An unstable model is slow to fail, so stop soon.
        replays += team.map(partial(_replay, projection, operators), these)
        if replays.count(None) > tuning.FAILED_SHARE * len(trajectories):
            return Trial(operators, points, trajectories, [None])
    return Trial(operators, points, trajectories, replays)


def _outcome(trial: Trial) -> str:
    if not np.isfinite(trial.error):
        return "the model is unstable."
    error, name = max(trust.largest_error(each.errors) for each in trial.replays if each)
    failed = f" {trial.failures} run(s) fail." if trial.failures else ""
    return f"the error is {100 * trial.error:.2g} %, and at worst {100 * error:.2g} %, in '{name}'.{failed}"


def _violent_states(operators: Operators, trajectory: Trajectory) -> int:
    """How many states to skip at the start, so that the model need not step to any that it does not suit."""
    dynamics, most = Dynamics(operators, trajectory.run.case), len(tuning.EARLY_SNAPSHOTS) - 1
    if len(trajectory.states) > 4 * most:
        for count in range(most):
            if dynamics.suits(trajectory.states[count + 1]):
                # The states just after those still ring, and cannot be interpolated between the runs.
                return count and min(count + 2, most)
    return 0  # Any trouble is not the start's.


def _replay(projection: Projection, operators: Operators, trajectory: Trajectory) -> Replay | None:
    """None if it fails."""
    case, size = trajectory.run.case, operators.coordinates.size
    keys = {
        "time.end": float(trajectory.times[-1]),
        "coupling.max_halvings": min(case.coupling.max_halvings, 1),
    }
    dynamics = Dynamics(operators, case.with_overrides({} if case.time.steady else keys))
    start = dynamics.begin(trajectory.start_time, trajectory.states[0], trajectory.steps)
    stepper = TimeStepper(
        dynamics, start, Envelope(np.vstack([np.zeros((2, size)), projection.scales]), 0, [])
    )
    states, rows, samples, iterations = [], [], Samples[TimeLevel](), 0
    extremes = np.array([trajectory.states.min(axis=0), trajectory.states.max(axis=0)])
    try:
        for time in trajectory.times:
            interrupts.check(MPI.COMM_SELF)
            for count, monitors in stepper.run(time):
                iterations += count
                rows.append([0.0 if case.time.steady else stepper.level.time, *monitors])
                samples.offer(stepper.level)
                np.minimum(extremes[0], stepper.level.state, out=extremes[0])
                np.maximum(extremes[1], stepper.level.state, out=extremes[1])
            states.append(stepper.level.state)
    except StepFailure:
        return None
    history = dict(zip(["time", *stepper.monitors()], np.array(rows, dtype=float).T, strict=True))
    error, fields = trajectory.errors(projection.bases, np.array(states))
    errors = trust.calibration_run(history, trajectory.history, case.time.steady, fields) | {
        "error": error,
        "parameters": case.parameters,
    }
    return Replay(errors, samples.taken(), extremes, stepper.watch.free_path(stepper.record), iterations)


def trained_envelope(projection: Projection, trial: Trial) -> Envelope:
    """That of the replays."""
    replays = [each for each in trial.replays if each]
    extremes = np.vstack([each.extremes for each in replays])
    # Less than one turn of a cycle is too short to show a drift of its phase.
    free_path = max(2 * np.pi, *(each.free_path for each in replays))
    return Envelope(
        np.array([extremes.min(axis=0), extremes.max(axis=0), projection.scales]),
        free_path,
        projection.load_checks,
    )
