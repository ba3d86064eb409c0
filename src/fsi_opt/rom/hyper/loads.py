"""Loads and prescribed values as a few shapes, each times the value of an expression at one point.

This is empirical interpolation. It is exact for any sum of products of a function of position and
one of time and parameters, such as an inflow profile with an amplitude and a ramp.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fsi_opt.case import Expression
from fsi_opt.case.scope import Scope
from fsi_opt.errors import InputError
from fsi_opt.model.outlets import outlet_keys
from fsi_opt.model.schemes import Instant
from fsi_opt.model.terms import Inflow
from fsi_opt.model.womersley import modes_load
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.amplitudes import LoadSample
from fsi_opt.rom.hyper.envelope import LoadCheck
from fsi_opt.rom.hyper.moves import Moves
from fsi_opt.rom.polynomial import fitted_modes
from fsi_opt.rom.snapshot_set import SnapshotSet, TrainingRun


@dataclass(frozen=True)
class Load:
    samples: list[LoadSample]
    shapes: np.ndarray  #: (nodes, components, samples)
    checks: Sequence[LoadCheck] = ()


def find_loads(snapshots: SnapshotSet) -> dict[str, Load]:
    """The loads that terms read, by their names, and four more. One that is always zero has no samples.

    `inflow` and `motion` are each side's prescribed values. `inlets` are the flow rates of the inlets
    that the solid deforms, and `outlets` the lumped outlets' distal pressures; these two have no shape.
    """
    problem, surfaces = snapshots.problem, snapshots.problem.model.surfaces
    inlets = [inflow.load for inflow in problem.inlets.inflows] if problem.inlets else []
    loads = {}
    for side, part in problem.parts.items():
        points = {name: at for name, at in part.boundary_values.points.items() if name not in inlets}
        own, moves = "inflow" if side == "fluid" else "motion", Moves(snapshots, part)
        reshaped = [] if snapshots.shapes is None else _reshaped_inlets(snapshots, moves, points)
        points = {name: at for name, at in points.items() if name not in reshaped}
        loads[own] = _interpolated(snapshots, own, points, partial(_prescribed, moves, list(points)), moves)
        for name in reshaped:
            loads[own] = _joined(loads[own], _reshaped_inlet(snapshots, moves, name))
        for name in part.load_fields:
            places = {name: surfaces.get(name, part.region).points}
            loads[name] = _interpolated(snapshots, name, places, partial(_at_nodes, moves, name), moves)
    for name, keys in (("inlets", inlets), ("outlets", outlet_keys(snapshots.case))):
        loads[name] = Load([LoadSample(f"{key}.0", [0.0]) for key in keys], np.zeros((0, 0, 0)))
    return loads


def prestress_shapes(snapshots: SnapshotSet, runs: Sequence[TrainingRun]) -> tuple[np.ndarray, np.ndarray]:
    """A few shapes that hold each run's prestress, as in a `Load`, and their amplitudes in each run."""
    solid = snapshots.problem.parts["solid"]
    fields = [snapshots.read(run, run.indices[0], ["solid"]).fields["solid/prestress"].values for run in runs]
    amplitudes, sizes, shapes = np.linalg.svd(np.array(fields), full_matrices=False)
    count = max(1, int(np.count_nonzero(sizes > tuning.PRESTRESS_TOLERANCE * sizes[0])))
    return shapes[:count].T[solid.unknowns.dofs("displacement")], (amplitudes * sizes)[:, :count]


def _prescribed(moves: Moves, names: list[str], run: TrainingRun, instant: Instant) -> np.ndarray:
    loads = {name: run.coefficients.loads[name] for name in names}
    return moves.prescribed(run.case.parameters, loads, instant)


def _at_nodes(moves: Moves, name: str, run: TrainingRun, instant: Instant) -> np.ndarray:
    return moves.load_field(run.case.parameters, name, run.coefficients.loads[name], instant)


def _reshaped_inlets(snapshots: SnapshotSet, moves: Moves, names: Collection[str]) -> list[str]:
    """The inlets with a flow rate whose profile changes with the shape."""
    found = [
        each.load
        for each in moves.part.model.conditions.prescribed
        if isinstance(each, Inflow) and each.load in names and moves.deforms(each.surface)
    ]
    for name in found:
        if modes_load(name) in names:
            raise snapshots.case.error(
                tuple(name.split(".", 2)),
                "a reduced model cannot follow Womersley's profile on an inlet that changes with the shape. "
                "Use `profile: developed`, or keep this inlet as it is.",
            )
    return found


def _reshaped_inlet(snapshots: SnapshotSet, moves: Moves, name: str) -> Load:
    """Each of a few shapes is multiplied by the flow rate, and by a polynomial in the parameters."""
    assert snapshots.shapes is not None
    unit, points = {name: (Expression("1", Scope()),)}, moves.part.region.points
    factors, shapes = fitted_modes(
        lambda at: moves.prescribed(at, unit, Instant(0.0)).ravel(), snapshots.shapes.ranges
    )
    samples = [
        LoadSample(f"{name}.0", [0.0], factor=(factors.exponents, [[each] for each in column]))
        for column in zip(*factors.coefficients, strict=True)
    ]
    return Load(samples, shapes.reshape(*points.shape, -1))


def _joined(first: Load, second: Load) -> Load:
    """`second` has no checks."""
    spare = ((0, 0), (0, len(second.samples)))
    return Load(
        first.samples + second.samples,
        np.concatenate([first.shapes, second.shapes], axis=2) if first.samples else second.shapes,
        [check._replace(interpolation=np.pad(check.interpolation, spare)) for check in first.checks],
    )


def _interpolated(
    snapshots: SnapshotSet,
    load: str,
    points: Mapping[str, np.ndarray],
    response: Callable[[TrainingRun, Instant], np.ndarray],
    moves: Moves,
) -> Load:
    """`response` is linear in the values that the expressions under some keys take at their points."""
    known = [run.coefficients.expressions for run in snapshots.runs]
    places = {
        key: points[name][: None if expression.depends_on_space else 1]
        for key, expression in known[0].items()
        if (name := key.rpartition(".")[0]) in points and len(points[name])
    }
    motions = {key: moves.modes_at(at) for key, at in places.items() if known[0][key].depends_on_space}
    motions = {key: each for key, each in motions.items() if each.any()}
    in_time = any(known[0][key].depends_on_time for key in places)
    columns, origins = [], []
    for run, parts in zip(snapshots.runs, known, strict=True):
        moved = places | {
            key: places[key] + each @ moves.amplitudes(run.case.parameters) for key, each in motions.items()
        }
        for time in _times(run)[: None if in_time else 1]:
            column = np.concatenate([[], *(parts[key](at, time) for key, at in moved.items())])
            if column.any() and np.isfinite(column).all():
                columns.append(column)
                origins.append((run, Instant(time)))
    if not columns:
        nothing = np.zeros((sum(map(len, places.values())), 0))
        return Load([], np.zeros((0, 0, 0)), _checks(known[0], load, places, motions, nothing, 1e-100))

    values = np.array(columns).T
    rest, largest, rows, chosen = values.copy(), np.abs(values).max(), list[int](), list[int]()
    while np.abs(rest).max() > tuning.LOAD_TOLERANCE * largest:
        if len(rows) == tuning.MOST_LOAD_SHAPES:
            raise InputError(
                f"`rom.method: hyper` cannot reduce {', '.join(points)}: its shape in space changes too much "
                f"with time or parameters, and takes over {tuning.MOST_LOAD_SHAPES} terms. "
                "Smooth it, or use `rom.method: lspg`."
            )
        row, pivot = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        rest -= np.outer(rest[:, pivot], rest[row] / rest[row, pivot])
        rows.append(row)
        chosen.append(pivot)
    responses = np.stack([response(*origins[column]) for column in chosen], axis=2)
    samples = [(key, index) for key, at in places.items() for index in range(len(at))]
    inverse = np.linalg.inv(values[np.ix_(rows, chosen)])
    variation = max(np.ptp(values, axis=1).max(), tuning.LEAST_VARIATION * largest)
    return Load(
        [
            LoadSample(key, places[key][i].tolist(), motions[key][i].tolist() if key in motions else ())
            for key, i in (samples[row] for row in rows)
        ],
        responses @ inverse,
        _checks(known[0], load, places, motions, values[:, chosen] @ inverse, variation)
        if len(rows) < len(values)
        else [],
    )


def _checks(
    expressions: Mapping[str, Expression],
    load: str,
    places: Mapping[str, np.ndarray],
    motions: Mapping[str, np.ndarray],
    interpolation: np.ndarray,
    variation: float,
) -> list[LoadCheck]:
    """For the expressions that can change. `interpolation` has a row for each of the points in `places`."""
    checks, first = [], 0
    for key, points in places.items():
        some = np.random.default_rng(0).permutation(len(points))[: tuning.LOAD_CHECK_POINTS]
        if expressions[key].names - set("xyz"):
            motion = motions[key][some] if key in motions else None
            checks.append(
                LoadCheck(key, points[some], interpolation[first + some], load, float(variation), motion)
            )
        first += len(points)
    return checks


def _times(run: TrainingRun) -> np.ndarray:
    """Those of the window, and a few outside it, since the model may be run there."""
    if run.case.time.steady:
        return np.array([np.inf])
    inside = run.reader.times[run.indices]
    return np.concatenate(
        [inside[:: -(-len(inside) // tuning.LOAD_TIMES)], np.linspace(0, 2 * inside[-1], 30)]
    )
