"""From a case with parameter ranges to a validated model."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.errors import Stopped
from fsi_opt.mesh.morph import mesh_parameters
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric import design
from fsi_opt.parametric.batch import Batch, Control, Job, at_point, describe, require_parameter
from fsi_opt.parametric.full_runs import FullRuns
from fsi_opt.parametric.rounds import Split, best_round
from fsi_opt.parametric.validation import SCRATCH, measure
from fsi_opt.rom import trust, tuning
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.hyper.build import require_displacements_alone, require_variable
from fsi_opt.rom.limits import require_reducible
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
            model = _train(runs, case, draft)
        on_root(comm, lambda: _publish(model.path, path))
    except Stopped as stop:
        raise Stopped(f"{stop} The same command goes on with the runs in {runs.folder}.") from None
    finally:
        if claim:
            remove_drafts(path.parent, re.escape(draft.name.lstrip(".")))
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


def _first_count(case: Case) -> int:
    """A shape changes the fields more than a modulus does, so it begins with more runs."""
    rom, shaping = case.rom, len(set(mesh_parameters(case)) & set(case.rom.ranges))
    if rom.samples is not None or not shaping:
        return rom.first_samples
    return min(rom.first_samples + tuning.RUNS_FOR_A_SHAPE * shaping, max(rom.first_samples, rom.max_samples))


def _first_runs(runs: FullRuns, case: Case) -> Split:
    """The largest gaps go to the runs that steer the training or, without a target, to the validation."""
    rom = case.rom
    points, count = design.training_points(rom.ranges, _first_count(case)), rom.validation_samples
    held_out = count if rom.target is None else 0
    gaps = design.validation_points(rom.ranges, points, count + (held_out + 1) // 2)
    runs.end_when_periodic(centre := design.most_central(rom.ranges, points))
    runs.look_for_cycle(centre)
    jobs = runs.run(points + gaps)
    training, unseen = jobs[: len(points)], jobs[len(points) :]
    return Split(training, unseen[held_out:], unseen[:held_out])


def _validation_runs(runs: FullRuns, case: Case, split: Split) -> list[Job]:
    """Placed once the training has ended, so that none lies beside a run that it added."""
    taken = [job.point for job in split.all()]
    points = design.validation_points(case.rom.ranges, taken, case.rom.validation_samples)
    return runs.run(points, "validation run")


def _train(runs: FullRuns, case: Case, draft: Path) -> ModelFile:
    comm, target = runs.batch.comm, case.rom.target
    split = _first_runs(runs, case)
    best = best_round(runs, case, split, draft)
    model, steering_error = best.model, best.error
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
            len(model.runs),
            "Raise rom.samples, or narrow rom.ranges or rom.window."
            if steering_error > target or np.isinf(error)
            else "The calibration runs met it, but the validation runs do not. Ask for a smaller one.",
        )
    return model


def _cost(model: ModelFile, figures: Figures, jobs: Sequence[Job]) -> Figures:
    """The offline cost, and after how many queries it has been saved. In seconds of one rank."""
    summaries = [read_summary(job.folder) for job in jobs]
    seconds = sum(run["ranks"] * run["steps"] * run["seconds_per_step"] for run in summaries)
    cost = Figures(full_runs_seconds=seconds)
    if (speed_up := figures.get("speed_up", 0)) > 1:
        saving = seconds / len(jobs) * (1 - 1 / speed_up)
        cost["break_even_queries"] = int(np.ceil((seconds + model.figures["build_seconds"]) / saving))
    return cost
