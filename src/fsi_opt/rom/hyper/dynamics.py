"""The reduced equations at one case's parameters, and their solution over time steps. It needs no mesh."""

from typing import NamedTuple

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import StepFailure
from fsi_opt.model.coefficients import RATE, Coefficients
from fsi_opt.model.prescribed_motion import smooth_rates
from fsi_opt.model.schemes import Motion, schemes_of
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.amplitudes import amplitudes
from fsi_opt.rom.hyper.coordinates import MOTION_BLOCKS, StepMap, Steps, step_map
from fsi_opt.rom.hyper.expansion import shape_constants
from fsi_opt.rom.hyper.kernel import PAST_STEPS, CompiledEquations
from fsi_opt.rom.hyper.operators import Operators
from fsi_opt.simulation.time_grid import TimeGrid

_NOT_SET = np.zeros((0, 0))


class TimeLevel(NamedTuple):
    """The reduced solution at one time, with all that the next step depends on."""

    time: float
    state: np.ndarray
    steps: Steps
    #: The unknowns of the last equal steps, for the predictor.
    past: np.ndarray
    #: Of the Jacobian that a hard step called for; empty while the mean state's serves.
    inverse: np.ndarray = _NOT_SET


class StepBatch(NamedTuple):
    """Consecutive steps of one size, which the kernel took in one call."""

    times: list[float]
    states: np.ndarray
    unknowns: np.ndarray  #: those of the earlier steps that the predictor read, and then these steps'
    iterations: list[int]
    columns: dict[str, np.ndarray]
    steps: Steps
    inverse: np.ndarray

    def level(self, index: int) -> TimeLevel:
        end = len(self.unknowns) - len(self.times) + index + 1
        past = self.unknowns[max(end - PAST_STEPS, 0) : end]
        return TimeLevel(self.times[index], self.states[index], self.steps, past, self.inverse)


class Dynamics:
    """A model's equations at one case's parameters."""

    def __init__(self, operators: Operators, case: Case) -> None:
        self.operators, self.case, coordinates = operators, case, operators.coordinates
        self.coefficients = Coefficients(case)
        shape = shape_constants(operators.shape, case.parameters)
        #: The amplitudes of the shape's modes.
        self.shape = operators.shape(case.parameters) if operators.shape else np.zeros(0)
        self.monitors = operators.monitors.at(self.shape)
        known = self.coefficients.constants | shape | {RATE: 0.0}
        self.constants = np.array([known[name] for name in operators.expansion.names])
        shares = operators.expansion.shares(self.constants)
        self._linear = np.tensordot(shares, operators.linear, 1)
        self._prestress = np.zeros(0)
        if operators.prestress:
            self._prestress = operators.prestress[0].shares(case.parameters) @ operators.prestress[1]
        self._maps: dict[tuple[float, ...], tuple[StepMap, np.ndarray]] = {}
        self._equations = CompiledEquations(
            operators.kernel,
            cheap_count=operators.cheap_count,
            size=coordinates.size,
            read_size=coordinates.read_size,
            loads=len(operators.load_samples) + len(self._prestress),
            unknowns=len(coordinates.unknowns),
            rows=len(self._linear),
            most_iterations=case.coupling.max_iterations,
            tolerance=operators.tolerance,
        )
        self.tolerance = operators.tolerance
        self.unsampled = self._linear - np.tensordot(shares, operators.sampled_linear, 1)
        self.inner = self._linear - np.tensordot(shares, operators.cheap_linear, 1)
        self._equations.set(
            linear=self.unsampled, inner=self.inner, weights=operators.weights, constants=self.constants
        )
        if operators.restraint is not None:
            self._equations.restrain(operators.restraint)

    def iterate_to(self, tolerance: float) -> None:
        """End each step's iteration here, if that is later than the model's own tolerance would."""
        self.tolerance = min(tolerance, self.operators.tolerance)
        self._equations.set_tolerance(self.tolerance)

    def begin(self, time: float, state: np.ndarray, steps: Steps) -> TimeLevel:
        """A time level with no earlier steps to predict from."""
        return TimeLevel(time, state, steps, state[None, self.operators.coordinates.unknowns])

    def residual(self, state: np.ndarray) -> np.ndarray:
        """The equations' residuals, followed by the monitored integrals."""
        return self._equations.residual(state)

    def loads(self, times: np.ndarray) -> np.ndarray:
        """(times, amplitudes). Raises StepFailure if one is not finite at the first."""
        samples = self.operators.load_samples
        loads = amplitudes(self.coefficients, samples, times, self.operators.shape)
        if not np.isfinite(loads[0]).all():
            key = samples[int(np.argmin(np.isfinite(loads[0])))].key
            raise StepFailure(f"{key.rpartition('.')[0]} is not a finite number", "Correct the expression.")
        return np.hstack([loads, np.tile(self._prestress, (len(times), 1))])

    def solve_steps(self, level: TimeLevel, time: float, fresh: bool) -> StepBatch:
        """The step to `time` and, if it is one of a regular series, more. Raises StepFailure."""
        steady, regular = self.case.time.steady, self.case.time.step
        step = 0.0 if steady else time - level.time
        # Differences of times carry rounding, which must not make the steps unequal.
        step = regular if abs(step - regular) < 1e-6 * regular and not steady else step
        times, steps = [time], Steps(step, step)
        if steady or level.steps != steps:
            level = level._replace(past=level.past[-1:], inverse=_NOT_SET)
        elif step == regular and not fresh:
            times = self._series(time)
        mapping, inverse = self.set_up(level.steps, step)
        loads = self.loads(np.array(times))
        if len(times) == 1:
            level = level._replace(state=self.smoothed(level, step, loads[0]))
        if fresh:
            level = self._approach(level, mapping, loads[0])
        self._equations.set(inverse=level.inverse if level.inverse.size else inverse)
        states, unknowns, residuals, iterations = self._equations.march(level.state, level.past, loads)
        while not len(states) and self.tolerance < self.operators.tolerance:
            self.iterate_to(4 * self.tolerance)  # The kernel's rounding may be larger than was expected.
            states, unknowns, residuals, iterations = self._equations.march(level.state, level.past, loads)
        grown = (
            np.linalg.norm(unknowns[len(level.past) :] * self.operators.weights, axis=1)
            > tuning.HYPER_GROWTH_FAILURE
        )
        if not len(states) or grown[0]:
            raise _failure()
        if grown.any():
            done = int(grown.argmax())
            states, residuals, iterations = states[:done], residuals[:done], iterations[:done]
            unknowns = unknowns[: len(level.past) + done]
        columns = self.monitors.columns(self.operators.coordinates, states, residuals)
        kept = unknowns[len(level.past) :] if fresh else unknowns
        # The Jacobian of a first or an odd step is no guide to those that follow.
        inverse = level.inverse if level.steps == steps else _NOT_SET
        return StepBatch(times[: len(states)], states, kept, iterations.tolist(), columns, steps, inverse)

    def smoothed(self, level: TimeLevel, step: float, loads: np.ndarray) -> np.ndarray:
        """The state to step from, so that a prescribed motion stays smooth when the step changes.

        The kernel knows only the time scheme's linear map. So the prescribed displacement's last value and
        rate are replaced by those from which that map gives the rates that `smooth_rates` asks for.
        """
        coordinates, state = self.operators.coordinates, level.state.copy()
        if "motion" not in coordinates.loads or self.case.time.steady:
            return state
        lifts = {
            key: np.arange(coordinates.size)[coordinates.blocks[block]][coordinates.solid_modes :]
            for key, block in MOTION_BLOCKS.items()
        }
        first = coordinates.blocks["load motion"].start - coordinates.load_part.start
        samples = self.operators.load_samples[first : first + coordinates.loads["motion"]]
        wanted = smooth_rates(
            lambda time: amplitudes(self.coefficients, samples, np.array([time]), self.operators.shape)[0],
            lambda vector: float(np.linalg.norm(vector)),
            schemes_of(self.case).solid,
            Motion(step=level.steps.solid, **{key: state[at] for key, at in lifts.items()}),
            level.time,
            step,
            self.case.time.step,
        )
        if wanted is not None:
            mapping = self.set_up(level.steps, step)[0]
            rows, columns = (
                np.concatenate([lifts[a], lifts[b]]) for a, b in (("rate", "acceleration"), ("value", "rate"))
            )
            missing = np.concatenate(wanted) - mapping.known[rows] @ np.concatenate([state, loads])
            state[columns] += np.linalg.solve(mapping.known[rows][:, columns].toarray(), missing)
        return state

    def _series(self, first: float) -> list[float]:
        step, end = self.case.time.step, self.case.time.end
        grid, times = TimeGrid(first, step, end), [first]
        while len(times) < tuning.STEP_BATCH and grid.reached(end, times[-1] + step):
            times.append(grid.after(times[-1]))
        return times

    def set_up(self, last: Steps, step: float) -> tuple[StepMap, np.ndarray]:
        """Point the kernel at a step's map. Also returns the inverse Jacobian at the mean state."""
        operators, key = self.operators, (*last, step)
        rate = operators.expansion.names.index(RATE)
        if key not in self._maps:
            mapping = step_map(operators.coordinates, self.coefficients, operators.outlets, last, step)
            self.constants[rate] = mapping.rate
            if len(self._maps) > 8:
                self._maps.clear()
            self._maps[key] = mapping, self._inverted(self._mean_jacobian(mapping))
        mapping, inverse = self._maps[key]
        self.constants[rate] = mapping.rate
        self._equations.set(known=mapping.known, unknown=mapping.unknown, constants=self.constants)
        return mapping, inverse

    def _mean_jacobian(self, mapping: StepMap) -> np.ndarray:
        operators, coordinates = self.operators, self.operators.coordinates
        jacobian = self._linear[: len(operators.weights)] @ mapping.unknown[: coordinates.read_size]
        if operators.shape:
            # The linear part is interpolated between shapes, and a slender solid magnifies its error.
            solid = np.isin(coordinates.unknowns, coordinates.unknown_parts["displacement"])
            mean = np.pad(operators.mean, (0, coordinates.size - coordinates.read_size))
            jacobian[:, solid] = self._jacobian(mean, mapping, solid)
        return np.asarray(jacobian)

    def inverse_at(self, state: np.ndarray, mapping: StepMap) -> np.ndarray:
        """The inverse Jacobian of a step that ends in this state."""
        return self._inverted(self._jacobian(state, mapping))

    def _inverted(self, jacobian: np.ndarray) -> np.ndarray:
        weights = self.operators.weights
        try:
            return np.linalg.inv(weights[:, None] * jacobian / weights) * weights / weights[:, None]
        except np.linalg.LinAlgError:
            raise _failure() from None

    def _approach(self, level: TimeLevel, mapping: StepMap, loads: np.ndarray) -> TimeLevel:
        """Newton's method, to bring the kernel's own iteration within reach of a hard step."""
        weights, count = self.operators.weights, mapping.unknown.shape[1]
        start, guess = mapping.known @ np.concatenate([level.state, loads]), level.past[-1]
        for _ in range(tuning.NEWTON_ITERATIONS):
            state = start + mapping.unknown @ guess
            inverse = self.inverse_at(state, mapping)
            correction = inverse @ self.residual(state)[:count]
            guess = guess - correction
            if np.linalg.norm(correction * weights) < tuning.NEWTON_REACH * self.operators.tolerance:
                break
        return level._replace(past=guess[None], inverse=inverse)

    def _jacobian(self, state: np.ndarray, mapping: StepMap, which: np.ndarray | None = None) -> np.ndarray:
        """By some of the unknowns, or by all."""
        weights, columns = self.operators.weights, slice(None) if which is None else which
        shifts = (mapping.unknown.toarray().T * (tuning.FINITE_DIFFERENCE / weights[:, None]))[columns]
        shifted = [self.residual(state + shift) for shift in shifts]
        changes = np.reshape(shifted, (len(shifts), len(self._linear))) - self.residual(state)
        if not np.isfinite(changes).all():
            raise _failure()
        return np.asarray(changes[:, : len(weights)].T * weights[columns] / tuning.FINITE_DIFFERENCE)

    def suits(self, state: np.ndarray) -> bool:
        """Whether the flow's test functions suit a step to this state.

        They are those of the mean state. Where the flow's Jacobian has turned against that one, as in a jet
        that runs backwards, the reduced equations may have no solution.
        """
        step, flow = self.case.time.step, slice(self.operators.coordinates.velocity_modes)
        mapping, inverse = self.set_up(Steps(step, step), step)
        relative = (inverse @ self._jacobian(state, mapping))[flow, flow]
        return bool(np.linalg.eigvals(relative).real.min(initial=1) > tuning.LEAST_EIGENVALUE)


def _failure() -> StepFailure:
    return StepFailure(
        "the reduced model has blown up, or its iteration did not converge",
        "The state has probably left what the model was trained on. Train it on these parameters and times, "
        "or with a smaller rom.target_error.",
    )
