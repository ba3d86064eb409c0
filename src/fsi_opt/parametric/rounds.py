"""The rounds of a training: building a model, judging it, and adding runs or modes while that helps."""

import itertools
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parallel import on_root
from fsi_opt.parametric import design
from fsi_opt.parametric.batch import Job, Point
from fsi_opt.parametric.full_runs import FullRuns
from fsi_opt.parametric.validation import estimates, measure
from fsi_opt.rom import trust, tuning
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.methods import build_model
from fsi_opt.rom.model_file import ModelFile

log = logging.getLogger("fsi_opt")


class Split(NamedTuple):
    """The full runs, by their purpose. Without ranges or validation samples there are only the first."""

    #: The model is built from these. Their number grows towards `rom.target_error`.
    training: list[Job]
    #: These calibrate the error indicator, and say when the training may stop.
    calibration: list[Job]
    #: These give the reported errors, and nothing else depends on their results.
    validation: list[Job]

    def all(self) -> list[Job]:
        return [*self.training, *self.calibration, *self.validation]


class Round(NamedTuple):
    """A calibrated model."""

    model: ModelFile
    #: The largest on each calibration run.
    errors: list[float]

    @property
    def error(self) -> float:
        return max(self.errors)

    def beats(self, later: "Round", target: float) -> bool:
        """A later model knows more of the ranges, so it gives way only to one that is clearly better."""
        own, other = (np.log(np.maximum(each.errors, tuning.LEAST_ERROR)).mean() for each in (self, later))
        gain = tuning.TRAINING_GAIN
        return bool(later.error > max(target, self.error / gain) and own + np.log(gain) < other)


def best_round(runs: FullRuns, case: Case, split: Split, draft: Path) -> Round:
    """Not always the last: a run in a hard corner of the ranges can spoil the model everywhere. Collective.

    Each round leaves a draft, whose name begins with that of `draft`.
    """
    rounds = _rounds(runs, case, split, draft)
    best = latest = next(rounds)
    for latest in rounds:
        if not best.beats(latest, case.rom.target or 0):
            best = latest
    if best is not latest:
        log.info("The earlier model, from %d runs, was better and is kept.", len(best.model.runs))
    return best


def _built(runs: FullRuns, case: Case, split: Split, draft: Path, tolerance: float | None) -> Round:
    comm, trained = runs.batch.comm, split.training
    # The runs may be those of an earlier training, with other `rom` keys and an earlier time.end.
    keys = {
        f"rom.{key}": value for key, value in (case.rom.model_dump() | {"pod_tolerance": tolerance}).items()
    }
    if not case.time.steady:
        keys["time.end"] = (runs.case if case.time.until_periodic else case).time.end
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
    return Round(model, [each.worst[0] for each in measured])


def _rounds(runs: FullRuns, case: Case, split: Split, draft: Path) -> Iterator[Round]:
    """With a target, the model is built again and again, with more modes or runs, while that helps."""
    rom, target, trained = case.rom, case.rom.target, split.training
    tolerance, least, idle = None if rom.by_accuracy else rom.tolerance, np.inf, 0
    for number in itertools.count():
        try:
            latest = _built(runs, case, split, draft.with_name(f"{draft.name}.{number}.part"), tolerance)
        except (InputError, SolverError) as failure:
            if not number:
                raise
            if runs.batch.comm.rank == 0:
                log.warning("Training ends here, as this build failed: %s", failure)
            return
        yield latest
        model, error = latest.model, latest.error
        if target is None:
            return
        room = min(max(runs.batch.comm.size, len(rom.ranges)), rom.max_samples - len(trained))
        gaps = _worst_gaps(runs, case, split, model) if split.calibration and room > 0 else []
        # A few calibration runs say little of the rest of the ranges, so the estimates there must agree.
        excess = max(_mendable(case, model, error), gaps[0][0] / tuning.GAP_MARGIN if gaps else 0)
        least, idle = (excess, 0) if tuning.TRAINING_GAIN * excess < least else (least, idle + 1)
        patience = 1 if least <= tuning.TRAINING_GAIN * target else tuning.TRAINING_PATIENCE
        if excess <= target or idle >= patience:
            return
        finding = f"The error is {error:.2g}" + (
            f", and its estimate elsewhere up to {gaps[0][0]:.2g}" if gaps else ""
        )
        # More runs cannot mend a model that misses those that it has.
        missed = measure(runs.batch, model, trained[-1:])[0].worst[0]
        too_coarse = missed > tuning.TARGET_MARGIN * target or _missed_near(model) > target
        if tolerance and tolerance > tuning.LEAST_POD_TOLERANCE and too_coarse:
            tolerance /= 10
            log.info("%s. Lowering rom.pod_tolerance to %g.", finding, tolerance)
        elif gaps and (missed <= target or missed < tuning.TARGET_MARGIN * error):
            log.info("%s. Adding runs where that is worst.", finding)
            trained.extend(runs.run([point for _, point in gaps[:room]]))
        else:
            return


def _missed_near(model: ModelFile, point: Point | None = None) -> float:
    """The error on the training run nearest to a point, or else the largest on any."""
    errors = [
        trust.largest_error(run)[0]
        for run in model.figures.get("calibration", [])
        if model.was_trained_at(run["parameters"])
        and (point is None or model.nearest_run(run["parameters"]) == model.nearest_run(point))
    ]
    return max(errors, default=0.0)


def _mendable(case: Case, model: ModelFile, error: float) -> float:
    """The largest error on the calibration runs, but for those near a training run that fares as badly."""
    if not case.rom.by_accuracy or "calibration_points" not in model.figures:
        return error
    found = [
        (trust.largest_error(run)[0], _missed_near(model, run["parameters"]))
        for run in model.figures["calibration"]
        if not model.was_trained_at(run["parameters"])
    ]
    target = case.rom.target or 0
    return max((own for own, near in found if near <= max(target, tuning.TARGET_MARGIN * own)), default=0.0)


def _worst_gaps(runs: FullRuns, case: Case, split: Split, model: ModelFile) -> list[tuple[float, Point]]:
    """The estimated error in the largest gaps between the runs, with those points, the worst first."""
    taken = [job.point for job in (*split.training, *split.calibration)]
    count = min(tuning.GREEDY_CANDIDATES, 2 * len(case.rom.ranges))
    points = design.further_points(case.rom.ranges, taken, max(count, runs.batch.comm.size))
    if case.rom.by_accuracy:  # The build has then done its best, and more runs do not mend what it misses.
        points = [point for point in points if _missed_near(model, point) <= (case.rom.target or 0)]
    if not points:
        return []
    as_long = runs.case
    if runs.cycle:
        as_long = as_long.with_overrides(
            {"time.end": runs.cycle_start + tuning.RECORDED_PERIODS * runs.cycle.period}
        )
    found = estimates(runs.batch, model, as_long, points, runs.folder)
    return sorted(zip(found, points, strict=True), key=lambda gap: -gap[0])
