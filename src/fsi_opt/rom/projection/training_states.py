"""The snapshots in a model's coordinates: what its cells are fitted on, and judged by."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fsi_opt import interrupts
from fsi_opt.discrete.point import Point
from fsi_opt.errors import StepFailure
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import Sample
from fsi_opt.rom.projection.coordinates import MESH_VELOCITY
from fsi_opt.rom.projection.dynamics import Dynamics, Level, Linearised
from fsi_opt.rom.projection.loads import Moment
from fsi_opt.rom.projection.system import System
from fsi_opt.simulation.time_grid import TimeGrid
from fsi_opt.stepping.integrator import TimeStep
from fsi_opt.stepping.past import Past


def step_times(start: float, step: float, end: float) -> Iterator[float]:
    """The ends of the steps from `start` to `end`."""
    grid = TimeGrid(start, step, end)
    while not grid.reached(start, end):
        yield (start := grid.after(start))


@dataclass
class Trajectory:
    """Some snapshots of one run. Every method is collective."""

    whole: Linearised
    pasts: list[Past] = field(default_factory=list)
    states: list[np.ndarray] = field(default_factory=list)

    def add(self, point: Point, past: Past) -> None:
        """Take in a snapshot, as a point and as the full-order past that ends with it."""
        system, step = self.whole.system, point.step
        past = system.coordinates.projected(past)
        parts = {name: point.values("fluid")[name] for name in system.outlet_names}
        parts |= {side: history.value for side, history in past.sides.items()}
        parts[MESH_VELOCITY] = past.mesh_velocity
        if "fluid" in past.sides:
            parts["acceleration"] = past.sides["fluid"].rate
        if "solid" in past.sides:
            parts |= {"solid_velocity": past.motion.rate, "solid_acceleration": past.motion.acceleration}
        state = system.coordinates.loaded(Moment(step.coefficients, step.instant))
        for name in parts.keys() & system.coordinates.blocks:
            state[system.coordinates.blocks[name]] = parts[name]
        self.pasts.append(past)
        self.states.append(state)

    def replay(self, samples: Mapping[str, Sample], slack: float) -> np.ndarray:
        """The states that the model reaches from the first snapshot, at the times of all. NaN if it fails."""
        case, states = self.whole.coefficients.case, np.array(self.states)
        dynamics, level = (
            Dynamics(self.whole, samples, lagged=False, slack=slack),
            Level(self.pasts[0]),
        )
        try:
            if case.time.steady:
                return dynamics.solve(Level(replace(level.past, time=0.0)), 1.0, careful=True)[2][None]
            for state, past in zip(states[1:], self.pasts[1:], strict=True):
                interrupts.check(self.whole.system.problem.comm)
                for time in step_times(level.past.time, case.time.step, past.time):
                    _, level, state[:], _ = dynamics.solve(level, time, careful=False)
        except StepFailure:
            return np.full_like(states, np.nan)
        return states


def gather(system: System, points: Iterable[Point]) -> list[Trajectory]:
    """A trajectory for each run among some recalled snapshots. Collective."""
    runs: dict[Coefficients, Trajectory] = {}
    for point in points:
        step = point.step
        assert isinstance(step, TimeStep)
        if step.coefficients not in runs:
            values = {side: point.values(side) for side in system.whole}
            runs[step.coefficients] = Trajectory(Linearised(system, step.coefficients, values))
        runs[step.coefficients].add(point, step.past)
    return list(runs.values())


def distance(system: System, states: np.ndarray, others: np.ndarray) -> float:
    """The larger of the sides' relative differences between two series of states; infinite if one failed."""
    ratios = [0.0]
    for side, basis in system.coordinates.sides.items():
        first, second = (each[:, system.coordinates.blocks[side]] for each in (states, others))
        square = np.vecdot((first - second) @ basis.gram[:-1, :-1], first - second).sum()
        ratios.append(np.sqrt(abs(square) / (sum(basis.norm(each) ** 2 for each in second) or 1.0)))
    return float(np.nan_to_num(np.max(ratios), nan=np.inf, posinf=np.inf))


def training_states(trajectories: list[Trajectory], accuracy: float) -> list[tuple[int, np.ndarray]]:
    """The snapshots, and mixes of them if they are few, each perturbed and with the number of its run."""
    system, random = trajectories[0].whole.system, np.random.default_rng(0)
    states = np.vstack([each.states for each in trajectories])
    runs = np.repeat(np.arange(len(trajectories)), [len(each.states) for each in trajectories])
    firsts = random.integers(len(states), size=max(tuning.CELL_TRAINING_STATES - len(states), 0))
    seconds = (
        random.integers(len(states), size=len(firsts)) if system.problem.steady else (firsts - 1).clip(0)
    )
    mixes = states[firsts] + random.uniform(size=(len(firsts), 1)) * (states[seconds] - states[firsts])

    # A run's errors lie in all modes, also in the enriching ones, which the snapshots hardly have.
    sizes, blocks = np.sqrt(np.mean(states**2, axis=0)), system.coordinates.blocks
    spread = tuning.CELL_PERTURBATION * sizes
    for side, basis in system.coordinates.sides.items():
        for name in (side, *system.problem.parts[side].vector.rates):
            modes = slice(blocks[name].start, blocks[name].start + basis.mode_count)
            spread[modes] += accuracy * np.linalg.norm(sizes[modes])
    states = np.vstack([states, mixes])
    states += spread * random.standard_normal(states.shape)
    return list(zip([*runs, *runs[firsts]], states, strict=True))
