"""Building a hyper-reduced model. Each rank of the team holds the whole problem."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.model.coefficients import materials
from fsi_opt.parallel import Distributed
from fsi_opt.rom import indicator, trust, tuning
from fsi_opt.rom.cycles import self_excited
from fsi_opt.rom.figures import Calibration, Figures
from fsi_opt.rom.hyper.bases import SIDES
from fsi_opt.rom.hyper.forecast import forecast
from fsi_opt.rom.hyper.modes import Decomposition
from fsi_opt.rom.hyper.projection import Projection
from fsi_opt.rom.hyper.regions import counts_for_energy, counts_for_error, find_regions, require_few_modes
from fsi_opt.rom.hyper.trials import Trial, choose_points, trained_envelope
from fsi_opt.rom.model_file import Reduction, json_array, local_prefix, model_changes, model_provenance
from fsi_opt.rom.regression import Regression, parameter_ranges, unit_points
from fsi_opt.rom.snapshot_set import SnapshotSet
from fsi_opt.rom.team import Team
from fsi_opt.store.history import read_history

#: Keys whose effect is built into the bases or the start states, so that no parameter may enter them.
FIXED_KEYS = ("initial_", "mesh_stiffening", "release_time", ".fibres")


def build_hyper(snapshots: SnapshotSet, team: Team) -> Reduction:
    """The bases that `rom.pod_tolerance` or else the target asks for, and as few points as they allow."""
    _require_reducible(snapshots)
    case, tolerance = snapshots.case, snapshots.case.rom.pod_tolerance
    error = tuning.MODE_SHARES[0] * (case.rom.target or 0)
    decomposition = Decomposition(snapshots, (error / 2) ** 2 if tolerance is None else tolerance, team)
    ranges = parameter_ranges([run.case.parameters for run in snapshots.runs])
    points = unit_points(ranges, [run.case.parameters for run in snapshots.runs])
    regions = find_regions(decomposition.spectra, points, error if tolerance is None else np.inf)
    require_few_modes(case, decomposition.spectra, regions)
    nodes = next(iter(snapshots.problem.parts.values())).region.points
    # Runs from rest are in phase at their start, whatever becomes of them.
    cycle = any(
        run.reader.times[run.indices[0]] > 0 and self_excited(run.case, read_history(run.folder), nodes)
        for run in snapshots.runs
    )

    arrays: dict[str, np.ndarray | Distributed] = {}
    modes, calibration, sample_points = dict[str, int](), list[Calibration](), 0
    for number, region in enumerate(regions):
        if len(regions) > 1:
            team.say("Region %d of %d, with %d of the runs.", number + 1, len(regions), len(region.runs))
        projection, trial = _best_model(snapshots, decomposition, region.runs, team)
        if (start := trial.trajectories[0].start_time) > projection.trajectories[0].start_time:
            team.say("The first steps are too violent to reduce, so reduced runs start at t = %g.", start)
        tests = team.agreed(projection.random_tests)
        own = _arrays(projection, trial, tests) | _starts(projection, trial, cycle)
        own |= {
            f"spectra/{name}": each.of(region.runs).energies for name, each in decomposition.spectra.items()
        }
        arrays |= {local_prefix(number) + name: array for name, array in own.items()}
        modes = {name: max(count, modes.get(name, 0)) for name, count in (modes | projection.counts).items()}
        calibration += _calibration(projection, trial, tests, team)
        sample_points = max(sample_points, trial.points)
        del projection, trial

    figures = Figures() if tolerance is None else Figures(pod_tolerance=tolerance)
    figures |= Figures(sample_points=sample_points, training_error=max(run["error"] for run in calibration))
    figures |= trust.calibrated(calibration) | (Figures(cycle=True) if cycle else Figures())
    if snapshots.shapes:
        figures["shape_ranges"] = {name: (low, high) for name, (low, high) in snapshots.shapes.ranges.items()}
    if len(regions) > 1:
        arrays["regions"] = np.array([region.box for region in regions])
        figures["regions"] = len(regions)
    _warn_of_misses(case, calibration, team)
    return Reduction(modes, arrays, figures)


def _warn_of_misses(case: Case, replays: list[Calibration], team: Team) -> None:
    limit = max(tuning.TRUST_LIMIT, case.rom.target or 0)
    if not (missed := [run for run in replays if trust.largest_error(run)[0] > limit]):
        return
    worst = max(missed, key=trust.largest_error)
    error, name = trust.largest_error(worst)
    varied = parameter_ranges([run["parameters"] for run in replays])
    place = ", ".join(f"{key} = {worst['parameters'][key]:.5g}" for key in varied)
    team.say(
        "This model misses %d of its own training runs, and is not to be trusted near them. It %s%s. "
        "Try %s, more snapshots, or a shorter rom.window. "
        "If the full flow has wiggles from cell to cell there, set fluid.stabilization.",
        len(missed),
        "fails" if name == trust.FAILED else f"is {100 * error:.3g} % off in '{name}'",
        f" at {place}" if place else "",
        "narrower rom.ranges" if case.rom.pod_tolerance is None else "a smaller rom.pod_tolerance",
        level=logging.WARNING,
    )


def _require_reducible(snapshots: SnapshotSet) -> None:
    first = snapshots.case
    require_displacements_alone(first)
    for run in snapshots.runs:
        for change in model_changes(model_provenance(first), run.case, {}):
            require_variable(first, change.subject)
        release = run.case.solid.release_time if run.case.solid else 0.0
        if run.reader.times[run.indices[0]] < release - 1e-6 * first.time.step and not first.time.steady:
            raise InputError(
                f"`rom.method: hyper` cannot reduce a held solid, and the snapshots of {run.folder} begin "
                f"before solid.release_time = {release:g}. Start rom.window there."
            )


def require_displacements_alone(case: Case) -> None:
    """Refuse a solid that has a pressure of its own."""
    for key, material in materials(case).items():
        if material.incompressible and case.solid and case.solid.plane != "stress":
            raise case.error(
                (*key.split("."), "poisson_ratio"),
                "`rom.method: hyper` cannot reduce an exactly incompressible solid. Give it 0.49.",
            )


def require_variable(case: Case, key: str) -> None:
    """Refuse a dotted key that a hyper-reduced model cannot let vary."""
    if any(name in key for name in FIXED_KEYS):
        raise case.error(
            tuple(key.split(".")),
            "`rom.method: hyper` cannot vary this. Keep the parameters in it the same in all runs.",
        )


def _mode_counts(
    case: Case, decomposition: Decomposition, runs: list[int]
) -> Iterator[tuple[dict[str, int], float]]:
    """The counts to try, one after the other, each with the error that its modes are meant to leave."""
    if (tolerance := case.rom.pod_tolerance) is not None:
        yield counts_for_energy(decomposition.spectra, runs, tolerance), np.sqrt(tolerance)
        return
    last = 0
    for error in np.multiply(tuning.MODE_SHARES, case.rom.target or 0):
        counts = counts_for_error(decomposition.spectra, runs, error)
        if sum(counts.values()) >= 1.1 * last:
            yield counts, error
            last = sum(counts.values())


def _best_model(
    snapshots: SnapshotSet, decomposition: Decomposition, runs: list[int], team: Team
) -> tuple[Projection, Trial]:
    """With more modes for as long as the model misses the target on its own runs, and more help."""
    best, rom = None, snapshots.case.rom
    for counts, accuracy in _mode_counts(snapshots.case, decomposition, runs):
        projection = Projection(snapshots, runs, decomposition, counts, team)
        listed = ", ".join(f"{count} {name}" for name, count in projection.counts.items())
        team.say("Modes: %s. %s", listed, forecast(projection, team.size))
        goal = tuning.POINTS_GOAL * rom.target if rom.target and rom.pod_tolerance is None else None
        trial = choose_points(projection, max(accuracy, tuning.LEAST_ERROR), goal, team)
        helped = (
            best is None or not np.isfinite(best[1].error) or tuning.TRIAL_GAIN * trial.error < best[1].error
        )
        # Where only a few failures spoil a gain on most runs, yet more modes often mend those.
        promising = best is not None and tuning.TRIAL_GAIN * trial.median < best[1].median
        if helped:
            best = projection, trial
        if trial.suffices(rom.target) if helped else not promising:
            break
    if best is None or not np.isfinite(best[1].error):
        raise SolverError(
            "The hyper-reduced model is unstable on its own training runs. Try a smaller rom.pod_tolerance, "
            "more snapshots, a shorter rom.window, or `rom.method: hybrid`."
        )
    return best


def _arrays(
    projection: Projection, trial: Trial, tests: dict[str, np.ndarray]
) -> dict[str, np.ndarray | Distributed]:
    layouts = projection.problem.layouts
    arrays: dict[str, np.ndarray | Distributed] = {"speed": np.array([projection.bases.speed])}
    arrays |= trial.operators.arrays()
    arrays |= trained_envelope(projection, trial).arrays()
    for side, layout in layouts.items():
        arrays[f"indicator/{side}"] = Distributed(tests[side], layout)
        arrays |= {
            f"bases/{name}": Distributed(projection.bases.columns[name], layout) for name in SIDES[side]
        }
    return arrays


def _starts(projection: Projection, trial: Trial, cycle: bool) -> dict[str, np.ndarray]:
    """States at different times, or at different phases of a cycle, cannot be mixed."""
    trajectories = trial.trajectories
    states, times = (
        np.array([each.states[0] for each in trajectories]),
        [each.start_time for each in trajectories],
    )
    if cycle or np.ptp(times) > 1e-6 * projection.snapshots.case.time.step:
        fit = Regression(projection.points, [])
    else:
        fit = Regression.fitted(projection.points, states * projection.scales)
    arrays = {
        "states": states,
        "regression": json_array(asdict(fit)),
        "times": np.array(times),
    }
    arrays["steps"] = np.array([each.steps for each in trajectories])
    return {f"starts/{name}": array for name, array in arrays.items()}


def _calibration(
    projection: Projection, trial: Trial, tests: dict[str, np.ndarray], team: Team
) -> list[Calibration]:
    """The replays of the training runs, with their defects."""
    bases, correction = projection.bases, indicator.estimated_correction(tests)

    def with_defect(index: int) -> Calibration:
        run, replay = projection.trajectories[index].run, trial.replays[index]
        if replay is None:
            return trust.failed_run(run.case.parameters)
        template = projection.snapshots.read(run, run.indices[0])
        states = (
            bases.expand(each.state, each.steps, replace(template, time=each.time)) for each in replay.samples
        )
        defect = indicator.defect(
            bases.problem, bases.products, projection.snapshots.recall(run, states), correction
        )
        return replay.errors | {"defect": defect or 0.0}

    return team.map(with_defect, range(len(trial.replays)), "Checking run")
