"""The training runs' snapshots as reduced states: what the quadrature is fitted on and judged by. Serial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fsi_opt.model.coefficients import RATE
from fsi_opt.model.outlets import lumped_outlets
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.amplitudes import LoadSample, amplitudes
from fsi_opt.rom.hyper.bases import SIDES, Bases
from fsi_opt.rom.hyper.coordinates import Steps
from fsi_opt.rom.hyper.expansion import AffineExpansion, shape_constants
from fsi_opt.rom.hyper.quadratic import leading_coordinates
from fsi_opt.rom.hyper.remainder import Training
from fsi_opt.rom.polynomial import Polynomial
from fsi_opt.rom.snapshot_set import SnapshotSet, TrainingRun
from fsi_opt.store.columns import History
from fsi_opt.store.history import read_history


@dataclass(frozen=True)
class Trajectory:
    """Some snapshots of one run, from the start of its window to the end."""

    run: TrainingRun
    history: History
    times: np.ndarray
    states: np.ndarray
    shares: np.ndarray  #: of the window, which each of them stands for
    steps: Steps  #: of the first
    #: The mean squared norms of the snapshots, and of what their reduced states miss. They are given for each
    #: side, and for each field; a field's first is that of its variation.
    squares: dict[str, np.ndarray]

    @property
    def start_time(self) -> float:
        """A steady case starts with none of its loads."""
        return 0.0 if self.run.case.time.steady else float(self.times[0])

    def without_first(self, count: int) -> Self:
        if not count:
            return self
        step, shares = self.run.case.time.step, self.shares[count:]
        return replace(
            self,
            times=self.times[count:],
            states=self.states[count:],
            shares=shares / shares.sum(),
            steps=Steps(step, step),
        )

    def errors(self, bases: Bases, states: np.ndarray) -> tuple[float, dict[str, float]]:
        """The larger of the sides' errors as `compare` has them, and each field's against its variation."""
        differences = states - self.states
        squares = {
            side: sum(bases.squares(differences, name) for name in SIDES[side]) for side in bases.products
        }
        squares |= {name: bases.squares(differences, name, with_level=False) for name in bases.columns}
        errors = {
            name: float(np.sqrt((missed + squares[name] @ self.shares) / whole)) if whole else 0.0
            for name, (whole, missed) in self.squares.items()
        }
        return max(errors.pop(side) for side in bases.products), errors


def trajectory(
    snapshots: SnapshotSet,
    run: TrainingRun,
    bases: Bases,
    samples: Sequence[LoadSample],
    prestress: np.ndarray,
    count: int,
    variations: Mapping[str, float],
) -> Trajectory:
    """About `count` of a run's snapshots. `variations` are the squares of its fields'."""
    indices = run.selection(count)
    spacing = np.gradient(indices) if len(indices) > 1 else np.ones(1)
    shares = spacing / spacing.sum()
    projections, squares = [], {name: np.zeros(2) for name in (*bases.products, *bases.columns)}
    for index, share in zip(indices, shares, strict=True):
        full = snapshots.read(run, index)
        projections.append(bases.project(full))
        for side, values in bases.values(projections[-1][0]).items():
            exact = full.fields[f"{side}/value"].values
            both = np.column_stack([exact, exact - values])
            squares[side] += share * bases.products[side].squares(both)
            for name, found in bases.norms.squares(side, both).items():
                squares[name] += share * found
    for name, variation in variations.items():
        squares[name][0] = variation
    states = np.array([state for state, _ in projections])
    times = np.ones(1) if run.case.time.steady else run.reader.times[indices]
    states[:, bases.coordinates.load_part] = np.hstack(
        [amplitudes(run.coefficients, samples, times, snapshots.shape), np.tile(prestress, (len(times), 1))]
    )

    parts = {name: states[:, block] for name, block in bases.coordinates.blocks.items()}
    if bases.coordinates.outlets:
        circuits = lumped_outlets(run.coefficients)
        parts["outflow"][:] = circuits.outflow(
            parts["capacitor"], parts["capacitor_rate"], parts["load outlets"]
        )
        parts["outlet_pressure"][:] = circuits.pressure(parts["capacitor"], parts["outflow"])
    return Trajectory(run, read_history(run.folder), times, states, shares, projections[0][1], squares)


def coordinate_scales(trajectories: Sequence[Trajectory], bases: Bases, has_level: bool) -> np.ndarray:
    """For each coordinate of a field, an outlet's flow or a load, one over its typical variation; else 0."""
    coordinates, steady = bases.coordinates, trajectories[0].run.case.time.steady
    states, sizes = np.vstack([each.states for each in trajectories]), np.zeros(coordinates.size)

    def variation(which: np.ndarray | slice) -> float:
        spans = np.abs(states[:, which]) if steady else np.ptp(states[:, which], axis=0) / 2
        return float(
            max(spans.max(initial=0), tuning.LEAST_VARIATION * np.abs(states[:, which]).max(initial=0))
        )

    for name, part in coordinates.unknown_parts.items():
        in_runs = [each.squares[name][0] for each in trajectories if name in each.squares]
        sizes[part] = np.sqrt(np.mean(in_runs)) if in_runs else variation(part)
    if has_level:
        level = coordinates.unknown_parts["pressure"][:1]
        sizes[level] = max(variation(level), *sizes[level])
    for name in coordinates.loads:
        sizes[coordinates.blocks[f"load {name}"]] = variation(coordinates.blocks[f"load {name}"])
    return 1 / np.where(sizes > 0, sizes, np.inf)


def unknown_weights(trajectories: Sequence[Trajectory], bases: Bases, scales: np.ndarray) -> np.ndarray:
    """`Operators.weights`."""
    weights, parts, time = (
        np.where(scales > 0, scales, 1.0),
        bases.coordinates.unknown_parts,
        trajectories[0].run.case.time,
    )
    weights[parts["pressure"]] *= tuning.PRESSURE_WEIGHT
    if len(solid := parts["displacement"]) and not time.steady:
        # An error of the displacement is also one of the velocity, by the step.
        states = np.vstack([each.states for each in trajectories])
        moved = np.sqrt(bases.squares(states, "displacement", "solid_velocity").mean()) * time.step
        weights[solid] /= np.clip(moved * weights[solid], 1 / tuning.MOST_SOLID_WEIGHT, 1)
    return weights[bases.coordinates.unknowns]


def training_set(
    trajectories: Sequence[Trajectory],
    bases: Bases,
    names: list[str],
    rate: float,
    scales: np.ndarray,
    shape: Polynomial | None,
) -> Training:
    """The trajectories' states, perturbed so that the quadrature also gets the Jacobian right around them.

    `names` are those of the constants that the terms read.
    """
    coordinates, random = bases.coordinates, np.random.default_rng(0)
    known = [each.run.coefficients.constants | {RATE: rate} for each in trajectories]
    values = np.array([[each[name] for name in names] for each in known])
    expansion = AffineExpansion.spanning(names, values, shape)
    shaping = list(shape.ranges if shape else ())
    values = np.hstack(
        [values, [[each.run.case.parameters[name] for name in shaping] for each in trajectories]]
    )
    states = np.vstack([trajectory.states for trajectory in trajectories])[:, : coordinates.read_size]
    constants = np.repeat(values, [len(trajectory.states) for trajectory in trajectories], axis=0)
    mean = states.mean(axis=0)
    sizes = np.hypot(states.std(axis=0), (1 if len(states) == len(trajectories) else 0.1) * mean)

    # Too few states are made up for by mixing them: neighbours in time, or steady ones at random.
    extra = max(tuning.TRAINING_STATES - len(states), 0)
    first, share = random.integers(len(states), size=extra), random.uniform(size=(extra, 1))
    steady = trajectories[0].run.case.time.steady
    second = random.integers(len(states), size=extra) if steady else np.maximum(first - 1, 0)
    share[(constants[first] != constants[second]).any(axis=1) & (not steady)] = 0
    states, constants = (
        np.vstack([a, a[first] + share * (a[second] - a[first])]) for a in (states, constants)
    )

    if shape:  # The runs have too few shapes to pin the quadrature down between them.
        constants, own = np.hsplit(constants, [len(names)])
        own += random.uniform(0, tuning.SHAPE_PERTURBATION, (len(own), 1)) * (random.permutation(own) - own)
        shapes = [shape_constants(shape, dict(zip(shaping, row, strict=True))) for row in own.tolist()]
        constants = np.hstack([constants, [list(each.values()) for each in shapes]])

    spread = tuning.OWN_PERTURBATION * sizes
    for name in ("velocity", "pressure"):
        modes = coordinates.unknown_parts[name]
        spread[modes] += (
            tuning.FIELD_PERTURBATION
            / np.sqrt(max(len(modes), 1))
            / np.where(scales > 0, scales, np.inf)[modes]
        )
    rates = coordinates.blocks["acceleration"].start + np.arange(coordinates.velocity_modes)
    spread[rates] += tuning.FIELD_PERTURBATION * np.linalg.norm(sizes[rates]) / np.sqrt(max(len(rates), 1))
    spread[0] = 0
    leading = leading_coordinates(states, bases)
    return Training(
        states + spread * random.standard_normal(states.shape), constants, mean, expansion, leading
    )
