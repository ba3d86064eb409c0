"""A search from start to end: find an optimum, check it by a full run, and search again if they disagree."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.analysis.search import models
from fsi_opt.analysis.search.goal import Found, Goal, Options
from fsi_opt.analysis.search.journal import CHECK, EVALUATIONS, Evaluation, Journal
from fsi_opt.analysis.search.predictors import Bench, Predictor
from fsi_opt.analysis.search.response import Response
from fsi_opt.analysis.search.results import write_evaluations, write_results
from fsi_opt.analysis.search.runs import Runs, history_layout, shape_names
from fsi_opt.analysis.search.space import Bounds, Space
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError, SolverError, Stopped
from fsi_opt.mesh.load import load_domain
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric.batch import Control, at_point, describe
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.simulation.starting import start_digest
from fsi_opt.store.files import WriteError
from fsi_opt.store.folder import Start
from fsi_opt.store.provenance import Provenance

log = logging.getLogger("fsi_opt")

_MOST_CHECKS = 6


def run_study(
    comm: MPI.Comm,
    case: Case,
    goal: Goal,
    bounds: Bounds,
    folder: Path,
    options: Options,
    start: Start = "new",
    control: Control | None = None,
) -> dict[str, Any]:
    """Search, write the results, and return optimum.json's contents and the `folder`. Collective.

    A search that ends without a confirmed optimum writes its results too, and then raises.
    """
    control, space = control or Control(), Space(case, bounds)
    options.require_valid()
    inputs = {"--model": options.model, "--from": options.start_from, **goal.files}
    journal = Journal(comm, folder, start, inputs)
    try:
        with interrupts.listening(control.should_stop), _without_repeats():
            result = _Study(Bench(comm, journal, goal, control), case, goal, space, options).run()
    except FsiError as error:
        if not journal.used:
            raise
        with suppress(WriteError):
            on_root(comm, lambda: write_evaluations(journal, goal))
        if isinstance(error, Stopped):
            raise Stopped(
                f"Stopped on request. Repeat the command with -o {journal.folder} --resume."
            ) from None
        raise
    finally:
        journal.release()
    if result["status"] == "failed":
        raise SolverError(f"{result['message']} The best point that was found is in {journal.folder}.")
    if result["status"] == "stopped":
        raise Stopped(
            f"{result['message']} The best point so far is in {journal.folder}. "
            "To go on, repeat the command with --resume and a higher --max-runs."
        )
    return result | {"folder": str(journal.folder)}


class _Study:
    def __init__(self, bench: Bench, case: Case, goal: Goal, space: Space, options: Options) -> None:
        """Refuses whatever can be refused, and only then claims the folder."""
        self._bench, self._goal, self._space, self._options = bench, goal, space, options
        comm, source = bench.comm, options.start_from
        self._typed, self._shapes = case, from_root(comm, lambda: shape_names(case, space.names))
        #: The box that may be searched. It shrinks if a full run fails at an optimum.
        self._box = np.zeros(space.size), np.ones(space.size)
        self._checks: list[dict[str, Any]] = []
        self._renewals = 0

        state = from_root(comm, lambda: start_digest(source))
        domain = on_root(comm, lambda: load_domain(case))
        self._model = None
        if (path := options.model) is not None:
            self._model = from_root(comm, lambda: models.fitting_model(path, case, space, domain))
        layout = from_root(comm, lambda: models.history_layout(self._model, case, space, source))
        self._case = goal.prepare(case, *(layout or history_layout(comm, case, domain, source)))
        self._warnings = list(goal.warnings)
        self._first = self._response(self._case, source)
        goal.choose_method(self._first)

        identity = self._model.identity if self._model else ""
        plan = {"command": goal.command, **goal.plan(), "--vary": space.bounds, "parameters": case.parameters}
        bench.journal.open(case, from_root(comm, lambda: Provenance.of(case, domain, identity, state)), plan)

    def run(self) -> dict[str, Any]:
        goal, journal, response = self._goal, self._bench.journal, self._first
        log.info("Searching over %s, in %s", ", ".join(self._space.names), journal.folder)
        for warning in self._warnings if self._bench.comm.rank == 0 else ():
            log.warning("%s", warning)
        start, failure = self._space.start, None
        safe = np.clip(start, response.lower, response.upper)
        while True:
            found = goal.search(response, start, self._options.max_runs - journal.runs, bool(self._checks))
            if not self._options.check or self._is_its_own_check():
                break
            response, answer = self._checked(response, found, safe)
            if answer is not None:
                found = answer
                break
            if len(self._checks) == _MOST_CHECKS:
                failure = (
                    f"No optimum was confirmed in {_MOST_CHECKS} rounds. The report compares the checks."
                )
                break
            start = found.unit
        return self._finish(response, found, failure)

    def _is_its_own_check(self) -> bool:
        """Whether another run would only repeat one of the search's, and not even add fields."""
        return self._model is None and not self._shapes and not self._case.output.fields_every

    def _response(self, case: Case, start_from: Path | None) -> Response:
        """On the latest model, or else on the full solver with the mesh of `case`."""
        lower, upper = self._box
        predictor: Predictor
        if self._model is None:
            stage = f"mesh {self._renewals + 1}" if self._shapes else "full"
            predictor = Runs(self._bench, stage, case, start_from, self._shapes, deform=True)
        else:
            stage = f"model {self._renewals}" if self._renewals else "model"
            predictor = models.predictor(self._bench, stage, self._model, case, start_from)
            trained = models.trained_box(self._model, self._space)
            lower, upper = np.maximum(lower, trained[0]), np.minimum(upper, trained[1])
        return Response(predictor, self._space, lower, upper)

    def _checked(self, response: Response, found: Found, safe: np.ndarray) -> tuple[Response, Found | None]:
        """The response to go on with after a full run at an optimum, and the answer if that is final."""
        point = self._space.point(found.unit)
        runs = Runs(self._bench, CHECK, self._case, self._options.start_from, self._shapes)
        (check,) = runs.evaluate([point])
        record: dict[str, Any] = {"parameters": point, "run": check.run, "of": response.predictor.stage}
        self._checks.append(record)
        if check.values is None:
            record["failure"] = check.failure
            return self._avoiding(response, found.unit, safe, check), None

        full = np.array(check.values, dtype=float)
        verdict = self._goal.judge(response, found, full)
        record |= {"differences": verdict.differences, "agrees": verdict.agrees}
        confined = self._confined(response, (verdict.answer or found).unit)
        if not found.converged:
            return response.through(found.unit, full), found
        if confined or not verdict.agrees:
            renewed = self._renewed(response, found.unit, runs.start_of(check), confined, verdict.differences)
            if renewed is not None:
                return renewed.through(found.unit, full), None
        if verdict.answer is None:
            log.info("Searching again, corrected by that run.")
        return response.through(found.unit, full), verdict.answer

    def _confined(self, response: Response, unit: np.ndarray) -> list[str]:
        """The parameters that only the end of the model's range holds back."""
        near, (lower, upper) = self._options.tolerance, self._box
        held = (unit < response.lower + near) & (response.lower > lower + near)
        held |= (unit > response.upper - near) & (response.upper < upper - near)
        return [name for name, is_held in zip(self._space.names, held, strict=True) if is_held]

    def _renewed(
        self,
        response: Response,
        unit: np.ndarray,
        start_from: Path | None,
        confined: list[str],
        differences: dict[str, float],
    ) -> Response | None:
        """On a new mesh, or on a new model, about a point. None if there is to be none."""
        if len(self._checks) == _MOST_CHECKS or (self._model is None and not self._shapes):
            return None
        worst = max(differences, key=differences.__getitem__, default="")
        cause = f"{worst} differs from the full run's by {100 * differences.get(worst, 0):.2g} %"
        case, bench = at_point(self._case, self._space.point(unit)), self._bench
        self._renewals += 1
        if self._model is None:
            log.info("%s. Searching again from the new mesh.", cause)
        else:
            path = bench.journal.model(self._renewals)
            cause = f"The optimum is at the end of the model's range of {confined[0]}" if confined else cause
            log.info("%s. Training a model about this point, in %s", cause, path)
            box = models.box_about(unit, (response.lower, response.upper), self._box, bool(confined))
            try:
                self._model = self._trained(case, box, path, start_from)
            except (InputError, SolverError) as error:
                if isinstance(error, WriteError):
                    raise
                self._warnings.append(f"{cause}, but a new model could not be trained. {error}")
                return None
            self._checks[-1]["retrained"] = str(path.relative_to(bench.journal.folder))
        renewed = self._response(case, start_from)
        self._goal.choose_method(renewed)
        return renewed if renewed.at(unit) is not None else None

    def _trained(
        self, case: Case, box: tuple[np.ndarray, np.ndarray], path: Path, start_from: Path | None
    ) -> ModelFile:
        assert self._model is not None
        low, high = map(self._space.point, box)
        ranges = {name: [low[name], high[name]] for name in low}
        keys = models.training_keys(self._model, case, ranges, self._options.agreement)
        return models.trained(self._bench, case.with_overrides(keys), path, start_from)

    def _avoiding(
        self, response: Response, unit: np.ndarray, safe: np.ndarray, check: Evaluation
    ) -> Response:
        """With the bound that cuts off a failed optimum, halfway back to the start."""
        index = int(np.abs(unit - safe).argmax())
        if abs(unit[index] - safe[index]) < 2 * self._options.tolerance:
            raise SolverError(f"The full run at {describe(check.parameters)} failed. {check.failure}")
        side, name = int(unit[index] > safe[index]), self._space.names[index]
        self._box[side][index] = (unit[index] + safe[index]) / 2
        self._warnings.append(
            f"The full run at {describe(check.parameters)} failed, so the search went on with {name} "
            f"{('above', 'below')[side]} {self._space.point(self._box[side])[name]:.6g}."
        )
        lower, upper = np.maximum(response.lower, self._box[0]), np.minimum(response.upper, self._box[1])
        return replace(response, lower=lower, upper=upper, seen={})

    def _finish(self, response: Response, found: Found, failure: str | None) -> dict[str, Any]:
        space, journal, near = self._space, self._bench.journal, self._options.tolerance
        point, own = space.point(found.unit), self._goal.result(response, found.unit)
        failure = own.pop("failure", None) or failure
        warnings = [*self._warnings, *own.pop("warnings")]
        warnings += [
            f"{name} is at the end of the model's range, and may be better beyond it."
            for name in self._confined(response, found.unit)
        ]
        if failed := sum(each.failure is not None for each in journal.used):
            warnings.append(f"{failed} of {len(journal.used)} points failed. {EVALUATIONS} says why.")
        result: dict[str, Any] = {
            "status": "stopped" if not found.converged else "failed" if failure else "finished",
            "command": self._goal.command,
            "parameters": point,
            **own,
            "bounds": space.bounds,
            "at_bounds": [n for n, at in zip(space.names, found.unit, strict=True) if min(at, 1 - at) < near],
            "evaluations": len(journal.used),
            "model": self._model and str(self._model.path),
            "checks": self._checks,
            "run": self._checks[-1]["run"] if self._checks else response.run_at(found.unit),
            "warnings": warnings,
        }
        if not found.converged:
            result["message"] = f"The search has not converged in {journal.runs} runs."
        elif failure:
            result["message"] = failure
        for warning in warnings if self._bench.comm.rank == 0 else ():
            log.warning("%s", warning)
        return from_root(
            self._bench.comm, lambda: write_results(journal, self._goal, self._typed, result, self._shapes)
        )


@contextmanager
def _without_repeats() -> Iterator[None]:
    """Within this block, a warning that every run gives is shown once."""
    shown: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        new = record.getMessage() not in shown
        shown.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
