"""A hyper-reduced model as a function from parameters to a history. It needs no mesh."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError, SolverError, StepFailure
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.kernel import Kernel
from fsi_opt.rom.hyper.tangent import Neighbour, Tangent, tangent_kernel
from fsi_opt.rom.hyper.time_stepper import RecordingStepper, StoredModel, TimeStepper
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.trust import judge
from fsi_opt.stepper import Verdict

log = logging.getLogger("fsi_opt")


class Prediction(dict[str, np.ndarray]):
    """A history by its columns, with the verdict that a run's summary has."""

    def __init__(self, history: Mapping[str, np.ndarray], verdict: Verdict, warnings: Sequence[str]) -> None:
        super().__init__(history)
        self.trusted, self.error_indicator = verdict["trusted"], verdict["error_indicator"]
        self.quantity_errors = verdict["quantity_errors"]
        #: Why it is not trusted.
        self.warnings = list(warnings)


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
        self._fitting: dict[str, float] | None = None
        self._tangent_kernels: dict[StoredModel, Kernel] = {}
        #: That of the first training run.
        self.case: Case = model.case
        uses = {key for name in model.ranges for key in self.case.parameter_uses(name)}
        #: The lowest and highest trained value of each parameter that may vary. Those defined by them follow.
        self.ranges: dict[str, tuple[float, float]] = {
            name: ends for name, ends in model.ranges.items() if f"parameters.{name}" not in uses
        }
        #: What `rom info` prints: sample points, costs, validation errors.
        self.figures: dict[str, Any] = dict(model.figures)

    def evaluate(
        self,
        parameters: Mapping[str, float] | None = None,
        end: float | None = None,
        *,
        precise: bool = False,
        quiet: bool = False,
    ) -> Prediction:
        """`time`, `iterations` and the probes, forces and flows, from the training window's start to `end`.

        A parameter that is left out takes the middle of its range. `end` is by default the case's.
        `precise` iterates each step down to the kernel's rounding, which makes the history a smooth function
        of the parameters. `quiet` logs no warning.
        """
        case = self._case_at(parameters or {}, end)
        stored = self._stored(case)
        stepper = TimeStepper(*stored.start(case), stored.envelope)
        if precise:
            stepper.dynamics.iterate_to(stored.rounding)
        return self._predict(stepper, quiet)

    def derivatives(
        self,
        parameters: Mapping[str, float] | None = None,
        names: Sequence[str] | None = None,
        end: float | None = None,
        *,
        quiet: bool = False,
    ) -> tuple[Prediction, dict[str, dict[str, np.ndarray]]]:
        """The precise history, and for each of `names` the derivative of its probes, forces and flows.

        `names` are by default all of `ranges`.
        """
        for name in (names := list(self.ranges if names is None else names)):
            if name not in self.ranges:
                raise InputError(
                    f"{self._model.path} has no derivative by '{name}'.{nearest(name, self.ranges)} "
                    f"It varies: {', '.join(self.ranges) or 'none'}."
                )
        case = self._case_at(parameters or {}, end)
        stored = self._stored(case)
        stepper = RecordingStepper(*stored.start(case), stored.envelope)
        stepper.dynamics.iterate_to(stored.rounding)
        history = self._predict(stepper, quiet)
        if stored not in self._tangent_kernels:
            self._tangent_kernels[stored] = tangent_kernel(stored.operators)
        tangent, found = Tangent(self._tangent_kernels[stored], stepper.dynamics, stepper.levels), {}
        times = [level.time for level in stepper.levels[1:]]
        rows = [-1] if case.time.steady else np.searchsorted(times, history["time"])
        for name in names:
            # In units of the range, a derivative is about as large as the state, and has the same tolerance.
            width = self.ranges[name][1] - self.ranges[name][0]
            values = case.parameters[name] + tuning.TANGENT_DISTANCE * width * np.array([-1, 1])
            below, above = (
                Neighbour(*stored.start(case.with_overrides({f"parameters.{name}": value}), like=case))
                for value in values.tolist()
            )
            try:
                columns = tangent.columns(below, above, tuning.TANGENT_DISTANCE)
            except StepFailure as failure:
                raise SolverError(f"By {name}, {failure}. {failure.advice}") from failure
            found[name] = {column: each[rows] / width for column, each in columns.items()}
        return history, found

    def _stored(self, case: Case) -> StoredModel:
        # The check costs as much as a small run, and the parameters in `ranges` cannot change its outcome.
        fixed = {name: value for name, value in case.parameters.items() if name not in self._model.ranges}
        followers = self._model.ranges.keys() - self.ranges.keys()
        if followers or fixed != self._fitting:
            self._model.require_fit(case)
            self._fitting = fixed
        if (local := self._model.local(case.parameters)).prefix not in self._regions:
            self._regions[local.prefix] = StoredModel(local)
        return self._regions[local.prefix]

    def _predict(self, stepper: TimeStepper, quiet: bool) -> Prediction:
        case = stepper.dynamics.case
        outside = self._model.range_warnings(case.parameters)
        for warning in () if quiet else outside:
            log.warning("%s", warning)
        if not case.time.steady and case.time.end <= stepper.level.time:
            raise InputError(f"end is {case.time.end:g}, but the model starts at t = {stepper.level.time:g}.")
        names, rows = ["time", "iterations", *stepper.monitors()], []
        try:
            for iterations, monitors in stepper.run(case.time.end):
                rows.append([0.0 if case.time.steady else stepper.level.time, iterations, *monitors])
        except StepFailure as failure:
            raise SolverError(f"After t = {stepper.level.time:g}, {failure}. {failure.advice}") from failure
        verdict, doubts = judge(self._model, case, stepper.evidence())
        for warning in () if quiet else doubts:
            log.warning("%s", warning)
        history = dict(zip(names, np.array(rows, dtype=float).T.copy(), strict=True))
        return Prediction(history, verdict, outside + doubts)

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
