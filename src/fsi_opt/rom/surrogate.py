"""A hyper-reduced model as a function from parameters to a history. It needs no mesh."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError, SolverError, StepFailure
from fsi_opt.rom.hyper.time_stepper import StoredModel, TimeStepper
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.trust import judge
from fsi_opt.stepper import Verdict

log = logging.getLogger("fsi_opt")


class Prediction(dict[str, np.ndarray]):
    """A history by its columns, with the verdict that a run's summary has."""

    def __init__(self, history: Mapping[str, np.ndarray], verdict: Verdict) -> None:
        super().__init__(history)
        self.trusted, self.error_indicator = verdict["trusted"], verdict["error_indicator"]
        self.quantity_errors = verdict["quantity_errors"]


class Surrogate:
    """A model in memory. Not collective."""

    def __init__(self, path: Path) -> None:
        self._model = model = ModelFile(path)
        if model.method != "hyper":
            raise InputError(
                f"{path} has the method {model.method}, which needs the mesh at every step. "
                "Use fsi_opt.run(case, folder, model=...), or build it with `rom.method: hyper`."
            )
        self._regions = {"": StoredModel(model)}
        #: The lowest and highest trained value of each parameter that may vary.
        self.ranges: dict[str, tuple[float, float]] = model.ranges
        #: That of the first training run.
        self.case: Case = model.case
        #: What `rom info` prints: sample points, costs, validation errors.
        self.figures: dict[str, Any] = dict(model.figures)

    def evaluate(self, parameters: Mapping[str, float] | None = None, end: float | None = None) -> Prediction:
        """`time`, `iterations` and the probes, forces and flows, from the training window's start to `end`.

        A parameter that is left out takes the middle of its range. `end` is by default the case's.
        """
        model, case = self._model, self._case_at(parameters or {}, end)
        model.require_fit(case)
        for warning in model.range_warnings(case.parameters):
            log.warning("%s", warning)
        if (local := model.local(case.parameters)).prefix not in self._regions:
            self._regions[local.prefix] = StoredModel(local)
        stored = self._regions[local.prefix]
        stepper = TimeStepper(*stored.start(case), stored.envelope)
        if not case.time.steady and case.time.end <= stepper.level.time:
            raise InputError(f"end is {case.time.end:g}, but the model starts at t = {stepper.level.time:g}.")
        names, rows = ["time", "iterations", *stepper.monitors()], []
        try:
            for iterations, monitors in stepper.run(case.time.end):
                rows.append([0.0 if case.time.steady else stepper.level.time, iterations, *monitors])
        except StepFailure as failure:
            raise SolverError(f"After t = {stepper.level.time:g}, {failure}. {failure.advice}") from failure
        verdict, warnings = judge(model, case, stepper.evidence())
        for warning in warnings:
            log.warning("%s", warning)
        return Prediction(dict(zip(names, np.array(rows, dtype=float).T.copy(), strict=True)), verdict)

    def _case_at(self, parameters: Mapping[str, float], end: float | None) -> Case:
        known = self.case.parameters
        for name in parameters:
            if name not in known:
                raise InputError(
                    f"'{name}' is not a parameter of {self._model.path}.{nearest(name, known)} "
                    f"It varies: {', '.join(self.ranges) or 'none'}."
                )
        values = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()} | dict(parameters)
        overrides = {f"parameters.{name}": float(value) for name, value in values.items()}
        return self.case.with_overrides(overrides | ({} if end is None else {"time.end": float(end)}))
