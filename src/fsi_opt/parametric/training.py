"""From a case with parameter ranges to a validated model."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.errors import Stopped
from fsi_opt.mesh.morph import mesh_parameters
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric import design
from fsi_opt.parametric.batch import Batch, Control, Job, Point, at_point, describe, require_parameter
from fsi_opt.parametric.full_runs import FullRuns
from fsi_opt.parametric.validation import SCRATCH, estimates, measure
from fsi_opt.rom import trust, tuning
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.hyper.build import require_displacements_alone, require_variable
from fsi_opt.rom.limits import require_reducible
from fsi_opt.rom.methods import build_model
from fsi_opt.rom.model_file import ModelFile, prepare_place, require_writable
from fsi_opt.rom.shapes import Shapes, trained_shapes
from fsi_opt.store.files import draft_of, remove_drafts, writing
from fsi_opt.store.folder import OutputFolder
from fsi_opt.store.summary import read_summary

log = logging.getLogger("fsi_opt")


def train_model(
    comm: MPI.Comm, case: Case, path: Path, start_from: Path | None = None, control: Control | None = None
) -> ModelFile:
    """Train and write a model. Collective.

    The full runs stay in a folder beside it, and serve again. An earlier model stays until the new one
    has been validated.
    """
    _require_trainable(case)
    control = control or Control()
    on_root(comm, lambda: require_writable(path))
    with interrupts.listening(control.should_stop):
        shapes = on_root(comm, lambda: _trainable_shapes(case)) or trained_shapes(case)
    runs = FullRuns(Batch(comm, case, control, shapes.morph if shapes else False), case, path, start_from)
    claim = on_root(comm, lambda: OutputFolder(runs.folder, "resume"))
    draft = from_root(comm, lambda: draft_of(path))
    try:
        on_root(comm, lambda: remove_drafts(claim.claim(), SCRATCH) if claim else None)
        on_root(comm, lambda: prepare_place(path))
        with interrupts.listening(control.should_stop):
            _train(runs, case, draft)
        on_root(comm, lambda: _publish(draft, path))
    except Stopped as stop:
        raise Stopped(f"{stop} The same command goes on with the runs in {runs.folder}.") from None
    finally:
        if claim:
            draft.unlink(missing_ok=True)
            claim.release()
    return from_root(comm, lambda: ModelFile(path))


def _publish(draft: Path, path: Path) -> None:
    require_writable(path)
    with writing(path):
        draft.replace(path)


def _trainable_shapes(case: Case) -> Shapes | None:
    if shapes := trained_shapes(case):
        shapes.require_trainable()
    return shapes


def _require_trainable(case: Case) -> None:
    require_reducible(case)
    if case.rom.method == "hyper":
        require_displacements_alone(case)
    shaping = mesh_parameters(case)
    for name, ends in case.rom.ranges.items():
        require_parameter(case, name, "rom.ranges")
        if name in shaping and case.rom.method != "hyper":
            raise case.error(
                ("rom", "ranges", name), "this changes the shape, which only `rom.method: hyper` can follow."
            )
        for key in case.parameter_uses(name):
            if key.startswith("time.") or (key.startswith("output.probes") and name not in shaping):
                raise case.error(
                    ("rom", "ranges", name),
                    f"{key} uses it, but a model holds for one time grid, and its probes move only with the "
                    "shape. `fsi-opt sweep` without --model can vary it.",
                )
            if case.rom.method == "hyper":
                require_variable(case, key)
        for value in ends:
            at_point(case, {name: value})


class _Split(NamedTuple):
    """The full runs, by their purpose. Without ranges or validation samples there are only the first."""

    #: The model is built from these. Their number grows towards `rom.target_error`.
    training: list[Job]
    #: These calibrate the error indicator, and say when the training may stop.
    calibration: list[Job]
    #: These give the reported errors, and nothing else depends on their results.
    validation: list[Job]

    def all(self) -> list[Job]:
        return [*self.training, *self.calibration, *self.validation]


def _first_count(case: Case) -> int:
    """A shape changes the fields more than a modulus does, so it begins with more runs."""
    rom, shaping = case.rom, len(set(mesh_parameters(case)) & set(case.rom.ranges))
    if rom.samples is not None or not shaping:
        return rom.first_samples
    return min(rom.first_samples + tuning.RUNS_FOR_A_SHAPE * shaping, max(rom.first_samples, rom.max_samples))


def _first_runs(runs: FullRuns, case: Case) -> _Split:
    """The largest gaps go to the runs that steer the training or, without a target, to the validation."""
    rom = case.rom
    points, count = design.training_points(rom.ranges, _first_count(case)), rom.validation_samples
    held_out = count if rom.target is None else 0
    gaps = design.validation_points(rom.ranges, points, count + (held_out + 1) // 2)
    runs.end_when_periodic(centre := design.most_central(rom.ranges, points))
    runs.look_for_cycle(centre)
    jobs = runs.run(points + gaps)
    training, unseen = jobs[: len(points)], jobs[len(points) :]
    return _Split(training, unseen[held_out:], unseen[:held_out])


def _validation_runs(runs: FullRuns, case: Case, split: _Split) -> list[Job]:
    """Placed once the training has ended, so that none lies beside a run that it added."""
    taken = [job.point for job in split.all()]
    points = design.validation_points(case.rom.ranges, taken, case.rom.validation_samples)
    return runs.run(points, "validation run")


def _train(runs: FullRuns, case: Case, draft: Path) -> None:
    comm, target = runs.batch.comm, case.rom.target
    split = _first_runs(runs, case)
    model, steering_error = _calibrated_model(runs, case, split, draft)
    if target is not None:
        split.validation.extend(_validation_runs(runs, case, split))
    measured = measure(runs.batch, model, split.validation or split.training)
    worst = max(measured, key=lambda each: each.worst)
    error, name = worst.worst
    records = [each.record for each in measured]
    figures = Figures(validation=records) if split.validation else Figures(replay=records)
    if speed_ups := [each.speed_up for each in measured if each.speed_up]:
        figures["speed_up"] = float(np.median(speed_ups))
    if target is not None:
        figures |= Figures(target_error=target, target_met=max(error, steering_error) <= target)
    figures |= from_root(comm, lambda: _cost(model, figures, split.all()))
    on_root(comm, lambda: model.add_figures(figures))
    kind = "validation" if split.validation else "training"
    if name == trust.FAILED:
        log.info("The model fails on the %s run at %s.", kind, describe(worst.record["parameters"]))
    else:
        log.info("The largest error on the %s runs is %.2g %%, in '%s'.", kind, 100 * error, name)
    if target is not None and not figures["target_met"] and comm.rank == 0:
        error = max(error, steering_error)
        log.warning(
            "rom.target_error = %g was not met: %s with %d runs. %s",
            target,
            f"the error is {error:.2g}" if np.isfinite(error) else "a reduced run fails",
            len(split.training),
            "Raise rom.samples, or narrow rom.ranges or rom.window."
            if steering_error > target or np.isinf(error)
            else "The calibration runs met it, but the validation runs do not. Ask for a smaller one.",
        )


def _built(
    runs: FullRuns, case: Case, split: _Split, draft: Path, tolerance: float | None
) -> tuple[ModelFile, float]:
    """A calibrated model, and its largest error on the calibration runs."""
    comm, trained = runs.batch.comm, split.training
    # The runs may be those of an earlier training, with other `rom` keys and an earlier time.end.
    keys = {
        f"rom.{key}": value for key, value in (case.rom.model_dump() | {"pod_tolerance": tolerance}).items()
    }
    if not case.time.steady:
        keys["time.end"] = (runs.case if case.time.until_periodic else case).time.end
    on_root(comm, lambda: draft.unlink(missing_ok=True))
    log.info("Building the model from %d run%s", len(trained), "s" * (len(trained) != 1))
    model = build_model(comm, [job.folder for job in trained], draft, keys)
    figures = Figures(cycle=True, start_time=runs.cycle_start) if runs.cycle else Figures()
    model.figures |= figures
    on_root(comm, partial(model.add_figures, figures))
    measured = measure(runs.batch, model, split.calibration or trained)
    replays = model.figures.get("calibration", []) if split.calibration else []
    figures = trust.calibrated([*replays, *(each.calibration for each in measured)])
    if split.calibration:
        figures["calibration_points"] = [dict(job.point) for job in split.calibration]
    model.figures |= figures
    on_root(comm, partial(model.add_figures, figures))
    return model, max(each.worst[0] for each in measured)


def _calibrated_model(runs: FullRuns, case: Case, split: _Split, draft: Path) -> tuple[ModelFile, float]:
    """With a target, the model is built again and again, with more modes or runs, while that helps."""
    rom, target, trained = case.rom, case.rom.target, split.training
    tolerance, least, idle = None if rom.by_accuracy else rom.tolerance, np.inf, 0
    while True:
        model, error = _built(runs, case, split, draft, tolerance)
        if target is None:
            return model, error
        room = min(max(runs.batch.comm.size, len(rom.ranges)), rom.max_samples - len(trained))
        gaps = _worst_gaps(runs, case, split, model) if split.calibration and room > 0 else []
        # A few calibration runs say little of the rest of the ranges, so the estimates there must agree.
        excess = max(_mendable(case, model, error), gaps[0][0] / tuning.GAP_MARGIN if gaps else 0)
        least, idle = (excess, 0) if tuning.TRAINING_GAIN * excess < least else (least, idle + 1)
        patience = 1 if least <= tuning.TRAINING_GAIN * target else tuning.TRAINING_PATIENCE
        if excess <= target or idle >= patience:
            return model, error
        finding = f"The error is {error:.2g}" + (
            f", and its estimate elsewhere up to {gaps[0][0]:.2g}" if gaps else ""
        )
        # More runs cannot mend a model that misses those that it has.
        missed = measure(runs.batch, model, trained[-1:])[0].worst[0]
        if tolerance and tolerance > tuning.LEAST_POD_TOLERANCE and missed > tuning.TARGET_MARGIN * target:
            tolerance /= 10
            log.info("%s. Lowering rom.pod_tolerance to %g.", finding, tolerance)
        elif gaps and (missed <= target or missed < tuning.TARGET_MARGIN * error):
            log.info("%s. Adding runs where that is worst.", finding)
            trained.extend(runs.run([point for _, point in gaps[:room]]))
        else:
            return model, error


def _missed_near(case: Case, model: ModelFile, point: Point) -> float:
    """The error on the nearest training run, where the build has done its best. More runs do not lower it."""
    errors = [
        trust.largest_error(run)[0]
        for run in model.figures.get("calibration", [])
        if model.was_trained_at(run["parameters"])
        and model.nearest_run(run["parameters"]) == model.nearest_run(point)
    ]
    return max(errors, default=0.0) if case.rom.by_accuracy else 0.0


def _mendable(case: Case, model: ModelFile, error: float) -> float:
    """The largest error on the calibration runs, but for those near a training run that fares as badly."""
    if not case.rom.by_accuracy or "calibration_points" not in model.figures:
        return error
    found = [
        (trust.largest_error(run)[0], _missed_near(case, model, run["parameters"]))
        for run in model.figures["calibration"]
        if not model.was_trained_at(run["parameters"])
    ]
    target = case.rom.target or 0
    return max((own for own, near in found if near <= max(target, tuning.TARGET_MARGIN * own)), default=0.0)


def _worst_gaps(runs: FullRuns, case: Case, split: _Split, model: ModelFile) -> list[tuple[float, Point]]:
    """The estimated error in the largest gaps between the runs, with those points, the worst first."""
    taken = [job.point for job in (*split.training, *split.calibration)]
    count = min(tuning.GREEDY_CANDIDATES, 2 * len(case.rom.ranges))
    points = design.further_points(case.rom.ranges, taken, max(count, runs.batch.comm.size))
    points = [point for point in points if _missed_near(case, model, point) <= (case.rom.target or 0)]
    if not points:
        return []
    as_long = runs.case
    if runs.cycle:
        as_long = as_long.with_overrides(
            {"time.end": runs.cycle_start + tuning.RECORDED_PERIODS * runs.cycle.period}
        )
    found = estimates(runs.batch, model, as_long, points, runs.folder)
    return sorted(zip(found, points, strict=True), key=lambda gap: -gap[0])


def _cost(model: ModelFile, figures: Figures, jobs: Sequence[Job]) -> Figures:
    """The offline cost, and after how many queries it has been saved. In seconds of one rank."""
    summaries = [read_summary(job.folder) for job in jobs]
    seconds = sum(run["ranks"] * run["steps"] * run["seconds_per_step"] for run in summaries)
    cost = Figures(full_runs_seconds=seconds)
    if (speed_up := figures.get("speed_up", 0)) > 1:
        saving = seconds / len(jobs) * (1 - 1 / speed_up)
        cost["break_even_queries"] = int(np.ceil((seconds + model.figures["build_seconds"]) / saving))
    return cost
