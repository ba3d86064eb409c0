"""The sampled equations at one case's parameters, and the iteration that solves a step of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fsi_opt.discrete.integral import Values
from fsi_opt.errors import StepFailure
from fsi_opt.model.coefficients import RATE, Coefficients
from fsi_opt.model.schemes import History, schemes_of
from fsi_opt.parallel import total
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import Sample
from fsi_opt.rom.projection.equations import SampledTerms
from fsi_opt.rom.projection.step import ReducedStep
from fsi_opt.rom.projection.system import System
from fsi_opt.stepping.past import Past
from fsi_opt.timing import count, section


def iteration_slack(pod_tolerance: float, tolerance: float) -> float:
    """The factor on a step's tolerance. To solve far more exactly than the modes allow is wasted."""
    return float(np.clip(tuning.SLACK_SHARE * np.sqrt(pod_tolerance) / tolerance, 1, tuning.SLACK))


class Memory(NamedTuple):
    """What a step hands on besides its solution. The next solution depends on it, so checkpoints hold it."""

    #: The unknowns of the last few equal steps, the latest first.
    recent: np.ndarray = np.zeros((0, 0))
    #: The sides' rows by their unknowns; and the unknowns and the rates' slopes at which that was taken.
    jacobian: np.ndarray = np.zeros((0, 0))
    anchor: np.ndarray = np.zeros(0)
    slopes: np.ndarray = np.zeros(0)
    #: One number: how many times the usual distance from its anchor the Jacobian serves.
    reach: np.ndarray = np.ones(1)


class Level(NamedTuple):
    """An accepted solution, in coordinates."""

    past: Past
    memory: Memory = Memory()


class Linearised:
    """The whole mesh's equations at one case's parameters, to first order about the reference state."""

    def __init__(self, system: System, coefficients: Coefficients, values: Mapping[str, Values]) -> None:
        """`values`: of each side's symbols at any point of that case. Collective."""
        self.system, self.coefficients, case = system, coefficients, coefficients.case
        regular = History(np.zeros(0), np.zeros(0), np.zeros(0), case.time.step)
        rate = schemes_of(case).fluid.rate(regular, case.time.step).a
        #: The values of the symbols that no state holds.
        self.fixed = {
            side: {name: value for name, value in values[side].items() if name not in fields} | {RATE: rate}
            for side, fields in system.coordinates.fields.items()
        }
        self.state, self.steps = system.reference(coefficients)
        self.tangent = system.tangent(system.whole, self.fixed, self.state, self.steps)


class Dynamics:
    """The residual is the sample's, plus the tangent of what the sample misses. So its part that is linear
    about the reference state is exact, and the sample stands only for the remainder.

    Each rank assembles on its own sampled cells. Every method is collective.
    """

    def __init__(self, whole: Linearised, samples: Mapping[str, Sample], lagged: bool, slack: float) -> None:
        """`lagged`: whether Jacobians are those of the previous step's solution. See `iteration_slack`."""
        self.system, self._whole, self._lagged, self._slack = whole.system, whole, lagged, slack
        system, self._terms = whole.system, dict[str, SampledTerms]()
        for side, (entities, weights) in samples.items():
            part = system.problem.parts[side]
            if len(own := part.region.find_cells(entities[:, 0])[0]):
                self._terms[side] = SampledTerms(
                    system.problem, part, system.whole[side], entities[own], weights[own], system.kernels
                )
        self._fixed = {side: dict(each.restricted(whole.fixed[side])) for side, each in self._terms.items()}
        sampled = system.tangent(self._terms, self._fixed, whole.state, whole.steps)
        self._missed, self._missed_slopes = (a - b for a, b in zip(whole.tangent, sampled, strict=True))
        changes = system.state_changes(dict.fromkeys(system.coordinates.blocks, 0.0))
        self._trials = {
            side: each.trials(changes[:, system.unknowns[side]]) for side, each in self._terms.items()
        }
        tolerance = whole.coefficients.case.coupling.tolerance
        self._drift = min(tuning.JACOBIAN_DRIFT * tolerance, tuning.MOST_JACOBIAN_DRIFT)
        self._changes: tuple[Mapping[str, float], np.ndarray] = {}, changes
        self._increments: tuple[np.ndarray | None, np.ndarray] = None, np.zeros(0)

    def _state_changes(self, step: ReducedStep) -> np.ndarray:
        if step.slopes != self._changes[0]:
            self._changes = step.slopes, self.system.state_changes(step.slopes)
        return self._changes[1]

    def state(self, step: ReducedStep, unknowns: np.ndarray) -> np.ndarray:
        """That of a step's unknowns."""
        return step.start + self._state_changes(step) @ unknowns[: self.system.state_count]

    def residual(self, step: ReducedStep, unknowns: np.ndarray) -> np.ndarray:
        """All of the System's rows."""
        system, state = self.system, self.state(step, unknowns)
        rows, control = np.zeros(system.row_count), unknowns[system.state_count :]
        for side, terms in self._terms.items():
            self._fixed[side][RATE] = step.slopes.get("acceleration", 0.0)
            rows[system.rows[side]] = terms(state, self._fixed[side])
        total(system.problem.comm, rows)
        rows += self._missed + self._missed_slopes @ (state - self._whole.state)
        rows += step.demands + system.forces @ control
        if system.outlet_names:
            rows[system.outlets(rows=True)] -= step.conductances * unknowns[system.outlets()]
        return np.concatenate([rows, system.mismatch @ state, control])

    def jacobian(self, step: ReducedStep, unknowns: np.ndarray) -> np.ndarray:
        """Of the sides' rows by their unknowns. The shape derivatives are those of the reference state."""
        count("sampled Jacobians")
        system, changes, state = self.system, self._state_changes(step), self.state(step, unknowns)
        sampled = np.zeros((system.row_count, system.state_count))
        for side, terms in self._terms.items():
            self._fixed[side][RATE] = step.slopes.get("acceleration", 0.0)
            slopes = dict.fromkeys(terms.fields, 1.0) | dict(step.slopes)
            matrix = terms.derivative(terms.values(state, self._fixed[side]), slopes)
            sampled[system.rows[side], system.unknowns[side]] = terms.tests.T @ (matrix @ self._trials[side])
        jacobian = total(system.problem.comm, sampled) + self._missed_slopes @ changes
        if system.problem.mesh_motion:
            rows, solid = system.rows["fluid"], system.unknowns["solid"]
            jacobian[rows, solid] = self._whole.tangent.slopes[rows] @ changes[:, solid]
        jacobian[system.outlets(rows=True), system.outlets()] -= step.conductances
        return jacobian

    def _renewed(self, memory: Memory, step: ReducedStep, unknowns: np.ndarray) -> Memory:
        slopes = np.array(list(step.slopes.values()))
        return Memory(memory.recent, self.jacobian(step, unknowns), unknowns, slopes)

    def _moved_on(self, memory: Memory, step: ReducedStep, unknowns: np.ndarray) -> Memory:
        """Renewed, and with a longer reach if the Jacobian has hardly changed, as in a nearly linear case."""
        renewed, system = self._renewed(memory, step, unknowns), self.system
        blocks = [(rows, system.unknowns[side]) for side, rows in system.rows.items()]
        old, change = memory.jacobian, renewed.jacobian - memory.jacobian
        share = max(np.linalg.norm(change[each]) / (np.linalg.norm(old[each]) or 1.0) for each in blocks)
        allowed = tuning.JACOBIAN_CHANGE * self._drift
        return renewed._replace(reach=(memory.reach * allowed / max(share, allowed / 2)).clip(1))

    def _increment(self, memory: Memory, step: ReducedStep, unknowns: np.ndarray) -> np.ndarray:
        if self._increments[0] is not memory.jacobian:
            with section("factorisation"):
                matrix = self.system.increments(memory.jacobian, self._state_changes(step))
                self._increments = memory.jacobian, matrix
        return np.asarray(self._increments[1] @ self.residual(step, unknowns))

    def _size(self, change: np.ndarray) -> float:
        weighted = self.system.weights * change
        return float(np.sqrt(weighted @ weighted))

    def _latest(self, past: Past) -> np.ndarray:
        """The unknowns of a solution. Lumped ones and the control enter linearly, and need no guess."""
        unknowns = np.zeros(len(self.system.weights))
        for side, basis in self.system.coordinates.sides.items():
            unknowns[self.system.modes(side)] = past.sides[side].value[: basis.mode_count]
        return unknowns

    def solve(self, level: Level, time: float, careful: bool) -> tuple[ReducedStep, Level, np.ndarray, int]:
        """The step to `time`, the level and the state that it leads to, and its iterations.

        `careful` asks for new Jacobians at every iterate. Raises StepFailure and NewShape.
        """
        coefficients, memory = self._whole.coefficients, level.memory
        settings, steady = coefficients.case.coupling, coefficients.case.time.steady
        with section("time scheme"):
            step = ReducedStep(self.system, coefficients, level.past, time)
        slopes = list(step.slopes.values())
        is_alike = len(memory.slopes) == len(slopes) and all(
            abs(old - new) <= 1e-6 * new for old, new in zip(memory.slopes.tolist(), slopes, strict=True)
        )
        recent = memory.recent if len(memory.recent) else self._latest(level.past)[None]
        recent = recent[: len(recent) if is_alike and not (careful or steady) else 1]
        unknowns = np.array(tuning.EXTRAPOLATION[len(recent) - 1]) @ recent

        drift = self._drift
        if careful or steady or (settings.refresh_policy == "iteration" and not self._lagged):
            memory, drift = self._renewed(memory, step, unknowns), 0.0
        elif self._lagged or settings.refresh_policy == "step":
            memory, drift = self._renewed(memory, step, recent[0] if self._lagged else unknowns), np.inf
        elif not is_alike:
            memory = self._renewed(memory, step, unknowns)
        with section("projection"), np.errstate(all="ignore"):
            unknowns, memory, iterations = self._iterate(step, unknowns, memory, drift)
        state = self.state(step, unknowns)
        recent = np.vstack([unknowns, recent[: len(tuning.EXTRAPOLATION) - 1]])
        return step, Level(step.advanced(state, unknowns), memory._replace(recent=recent)), state, iterations

    def _iterate(
        self, step: ReducedStep, unknowns: np.ndarray, memory: Memory, drift: float
    ) -> tuple[np.ndarray, Memory, int]:
        """With Anderson's acceleration. Jacobians are renewed if they do not halve the increments, or once
        the iterate is further than `drift` times their reach from where they were taken.
        """
        settings, weights = step.moment.coefficients.case.coupling, self.system.weights
        images, increments, last = list[np.ndarray](), list[np.ndarray](), np.inf
        for iteration in range(1, settings.max_iterations + 1):
            is_slow = len(images) >= tuning.PATIENCE and last > np.linalg.norm(increments[0]) / 2 ** len(
                images
            )
            if is_slow or self._size(unknowns - memory.anchor) > drift * memory.reach[0]:
                memory = (self._renewed if is_slow else self._moved_on)(memory, step, unknowns)
                if is_slow or last > tuning.NEAR:
                    images, increments = [], []
            increment = self._increment(memory, step, unknowns)
            unknowns, size = unknowns + increment, self._size(increment)
            if size <= self._slack * settings.tolerance or last <= size <= tuning.ROUND_OFF:
                return unknowns, memory, iteration
            if not size < tuning.DIVERGED:
                break
            images, increments, last = [*images, unknowns], [*increments, weights * increment], size
            if len(images) > 1:
                mix = np.linalg.lstsq(np.diff(increments, axis=0).T, increments[-1], rcond=1e-8)[0]
                unknowns = unknowns - mix @ np.diff(images, axis=0)
        raise StepFailure(
            f"the iteration did not converge: after {iteration} iterations the relative increment is "
            f"{size:.1e}, above coupling.tolerance = {settings.tolerance:g}",
            "Reduce time.step.",
        )
