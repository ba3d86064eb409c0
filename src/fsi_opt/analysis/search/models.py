"""Searching on a reduced model: whether it fits, where it holds, and training another."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from fsi_opt import interrupts
from fsi_opt.analysis.search.journal import Evaluation, Outcome
from fsi_opt.analysis.search.predictors import Bench, Predictor
from fsi_opt.analysis.search.runs import Layout, Runs, start_time
from fsi_opt.analysis.search.space import Space
from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError, Stopped
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import from_root
from fsi_opt.parametric.batch import Point, at_point
from fsi_opt.parametric.training import train_model
from fsi_opt.rom.methods import shapes_of
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.surrogate import Surrogate
from fsi_opt.store.columns import History
from fsi_opt.store.provenance import Provenance

log = logging.getLogger("fsi_opt")

type Box = tuple[np.ndarray, np.ndarray]

#: The relative noise of a model's results: if its steps are iterated down to rounding, and as it is built.
_PRECISE_NOISE, _NOISE = 1e-6, 1e-5
_PROGRESS_SECONDS = 5.0
#: A new model spans at most and at least these shares of each parameter's bounds.
_WIDEST, _NARROWEST = 0.5, 0.05


def fitting_model(path: Path, case: Case, space: Space, domain: Domain | None) -> ModelFile:
    """Refuse now what every point would."""
    model = ModelFile(path)
    for name, (low, high) in space.bounds.items():
        if name not in model.ranges:
            raise InputError(
                f"--vary {name}: {path} was not trained over it. "
                f"It varies: {', '.join(model.ranges) or 'none'}. "
                f"Train a model with rom.ranges.{name}, or leave out --model."
            )
        if max(low, model.ranges[name][0]) >= min(high, model.ranges[name][1]):
            raise InputError(
                f"--vary {name}: {path} was trained from {model.ranges[name][0]:g} to "
                f"{model.ranges[name][1]:g}, outside these bounds. Change them, or train another model."
            )
    if shapes_of(path, case) is None:  # which checks the geometry of a model over shapes
        model.require_fit(case, domain)
    return model


def trained_box(model: ModelFile, space: Space) -> Box:
    low, high = ({name: model.ranges[name][end] for name in space.names} for end in (0, 1))
    return space.unit(low), space.unit(high)


def predictor(bench: Bench, stage: str, model: ModelFile, case: Case, start_from: Path | None) -> Predictor:
    """Collective."""
    if from_root(bench.comm, lambda: _runs_in_memory(model, case, start_from)):
        return ModelInMemory(bench, stage, case, model.path)
    return Runs(bench, stage, case, start_from, model=model.path)


def _runs_in_memory(model: ModelFile, case: Case, start_from: Path | None) -> bool:
    """There, a model has its own step, monitors and start. --from stands for that start if it is as late."""
    aligned = at_point(
        case, {name: model.runs[0].parameters[name] for name in model.ranges.keys() & case.parameters}
    )
    if model.method != "hyper" or Provenance.of(model.case).monitors != Provenance.of(aligned).monitors:
        return False
    if case.time.steady:
        return True
    starts_alike = start_from is None or abs(start_time(start_from) - _begins(model)) < case.time.step / 2
    return starts_alike and math.isclose(model.case.time.step, case.time.step)


def _begins(model: ModelFile) -> float:
    return float(model.figures.get("start_time", model.runs[0].window[0]))


def history_layout(
    model: ModelFile | None, case: Case, space: Space, start_from: Path | None
) -> Layout | None:
    """The columns and times of a model's runs, if one in memory can tell."""
    if model is None or not _runs_in_memory(model, case, start_from):
        return None
    short = at_point(case, space.point(np.mean(trained_box(model, space), axis=0)))
    if not case.time.steady:
        short = short.with_overrides({"time.end": min(case.time.end, _begins(model) + 2 * case.time.step)})
    try:
        history = _history(Surrogate(model.path), short)
    except SolverError:
        return None
    times = np.unique([history["time"][0], 0.0 if case.time.steady else case.time.end])
    return [name for name, values in history.items() if np.isfinite(values).any()], times


def _history(model: Surrogate, case: Case, precise: bool = False) -> History:
    parameters = {name: case.parameters[name] for name in model.ranges if name in case.parameters}
    return model.evaluate(
        parameters, None if case.time.steady else case.time.end, precise=precise, quiet=True
    )


class ModelInMemory(Predictor):
    """A hyper-reduced model, which needs no mesh and writes no file. The ranks share the points."""

    in_memory = True

    def __init__(self, bench: Bench, stage: str, case: Case, path: Path) -> None:
        super().__init__(bench, stage, case)
        self._history = partial(_history, Surrogate(path), precise=bench.measurer.needs_smoothness)
        self.noise = _PRECISE_NOISE if bench.measurer.needs_smoothness else _NOISE
        self._count, self._due = 0, perf_counter() + _PROGRESS_SECONDS

    def _run(self, waiting: Sequence[Evaluation]) -> None:
        comm = self.bench.comm
        for first in range(0, len(waiting), comm.size):
            these = waiting[first : first + comm.size]
            mine = self._attempt(these[comm.rank].parameters) if comm.rank < len(these) else ""
            interrupts.check(comm)
            for evaluation, outcome in zip(these, comm.allgather(mine), strict=False):
                evaluation.end_with(outcome)
            self._count += len(these)
            if perf_counter() > self._due:
                log.info("Model run %d, %s", self._count, self._line(these[-1]))
                self._due = perf_counter() + _PROGRESS_SECONDS

    def _attempt(self, point: Point) -> Outcome:
        try:
            return self._outcome(point, self._history)
        except Stopped as stop:  # The other ranks learn of it at their next check.
            return str(stop)


def box_about(unit: np.ndarray, earlier: Box, bounds: Box, wider: bool) -> Box:
    """The ranges of a new model: narrower than the last one's, unless that one held the search back."""
    width = np.clip((earlier[1] - earlier[0]) * (2 if wider else 0.5), _NARROWEST, _WIDEST)
    width = np.minimum(width, bounds[1] - bounds[0])
    lower = np.clip(unit - width / 2, bounds[0], bounds[1] - width)
    return lower, lower + width


def training_keys(
    model: ModelFile, case: Case, ranges: Mapping[str, Sequence[float]], agreement: float
) -> dict[str, object]:
    """The `rom` keys for a model of the same method that is accurate enough, from few runs."""
    rom = case.rom.model_dump(exclude_defaults=True) | {"method": model.method, "ranges": dict(ranges)}
    rom |= {"pod_tolerance": None, "samples": len(ranges) + 2, "validation_samples": 1}
    rom |= {"target_error": min(case.rom.target_error or 1.0, agreement / 2)}
    rom |= {"max_samples": 3 * len(ranges) + 2}
    return {"rom": rom}


def trained(bench: Bench, case: Case, path: Path, start_from: Path | None) -> ModelFile:
    """The model in `path`, which is trained now unless an interrupted search has done so. Collective."""
    if not from_root(bench.comm, path.exists):
        train_model(bench.comm, case, path, start_from, bench.control)
    return from_root(bench.comm, lambda: ModelFile(path))
