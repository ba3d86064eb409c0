"""Find an optimum, check it by a full run, and search again until the two agree."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fsi_opt.analysis.search import models
from fsi_opt.analysis.search.goal import Found, Goal, Options
from fsi_opt.analysis.search.journal import CHECK, Evaluation
from fsi_opt.analysis.search.predictors import Bench, Predictor
from fsi_opt.analysis.search.response import Response
from fsi_opt.analysis.search.runs import Runs
from fsi_opt.analysis.search.space import Space
from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parametric.batch import at_point, describe
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.store.files import WriteError

log = logging.getLogger("fsi_opt")

_MOST_CHECKS = 6
#: Each new mesh has an error of its own, so checks over shapes may never agree. After so many of them, the
#: best is taken if the last two lie within this share of each range.
_PATIENCE, _NEAR = 3, 0.1


class Answer(NamedTuple):
    #: Corrected by the check, if there is one.
    response: Response
    found: Found
    #: The folder of the check, or else of the run at the optimum.
    run: str | None
    failure: str | None = None


class Rounds:
    """Collective. Construction refuses a method that cannot work, and writes nothing."""

    def __init__(
        self,
        bench: Bench,
        case: Case,
        goal: Goal,
        space: Space,
        options: Options,
        model: ModelFile | None,
        shapes: list[str],
    ) -> None:
        self._bench, self._case, self._goal, self._space, self._options = bench, case, goal, space, options
        self._shapes = shapes
        #: The latest model, the entries of optimum.json's `checks`, and what the user should know.
        self.model = model
        self.checks: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        #: The box that may be searched. It shrinks if a full run fails at an optimum.
        self._box = np.zeros(space.size), np.ones(space.size)
        #: Each check that has run, with its goal's value: infinite if it breaks a constraint.
        self._checked: list[tuple[float, Answer]] = []
        self._renewals, self._can_renew = 0, model is not None or bool(shapes)
        self._first = self._response(case, options.start_from)

    def run(self) -> Answer:
        response, start, journal = self._first, self._space.start, self._bench.journal
        # Without a model or shapes, a check only repeats a run of the search, to write its fields.
        wanted = self._options.check and (self._can_renew or self._case.output.fields_every)
        while len(self.checks) < _MOST_CHECKS:
            found = self._goal.search(
                response, start, self._options.max_runs - journal.runs, bool(self.checks)
            )
            if not wanted:
                return Answer(response, found, response.run_at(found.unit))
            outcome = self._check(response, found)
            if isinstance(outcome, Answer):
                return outcome
            response, start = outcome, found.unit
        if not self._checked:
            raise SolverError(f"The full run failed at {_MOST_CHECKS} optima. {self.checks[-1]['failure']}")
        failure = f"No optimum was confirmed in {_MOST_CHECKS} rounds. The report compares the checks."
        return self._best()._replace(failure=failure)

    def confined(self, response: Response, unit: np.ndarray) -> list[str]:
        """The parameters that only the end of the model's range holds back."""
        near, (lower, upper) = self._options.tolerance, self._box
        held = (unit < response.lower + near) & (response.lower > lower + near)
        held |= (unit > response.upper - near) & (response.upper < upper - near)
        return [name for name, is_held in zip(self._space.names, held, strict=True) if is_held]

    def _response(self, case: Case, start_from: Path | None) -> Response:
        """On the latest model, or else on the full solver with the mesh of `case`."""
        lower, upper = self._box
        predictor: Predictor
        if self.model is None:
            stage = f"mesh {self._renewals + 1}" if self._shapes else "full"
            predictor = Runs(self._bench, stage, case, start_from, self._shapes, deform=True)
        else:
            stage = f"model {self._renewals}" if self._renewals else "model"
            predictor = models.predictor(self._bench, stage, self.model, case, start_from)
            trained = models.trained_box(self.model, self._space)
            lower, upper = np.maximum(lower, trained[0]), np.minimum(upper, trained[1])
        response = Response(predictor, self._space, lower, upper)
        self._goal.choose_method(response)
        return response

    def _check(self, response: Response, found: Found) -> Answer | Response:
        """The answer, or else the response to go on with."""
        point, unit = self._space.point(found.unit), found.unit
        runs = Runs(self._bench, CHECK, self._case, self._options.start_from, self._shapes)
        log.info("Checking %s with a full run%s.", describe(point), " on a new mesh" * bool(self._shapes))
        (check,) = runs.evaluate([point])
        record: dict[str, Any] = {"parameters": point, "run": check.run, "of": response.predictor.stage}
        self.checks.append(record)
        if check.values is None:
            record["failure"] = check.failure
            return self._avoiding(response, unit, check)

        full = np.array(check.values, dtype=float)
        verdict = self._goal.judge(response, found, full)
        record |= {"differences": verdict.differences, "agrees": verdict.agrees}
        answer = Answer(response.through(unit, full), found, check.run)
        self._checked.append((verdict.value, answer))
        confined = self.confined(response, (verdict.answer or found).unit)
        worst = max(verdict.differences, key=verdict.differences.__getitem__)
        cause = f"{worst} differs from the full run's by {100 * verdict.differences[worst]:.3g} %"
        if not found.converged:
            return answer
        if verdict.answer is None and not confined and self._meshes_disagree():
            self.warnings.append(
                f"From one mesh to the next, {cause}. The optimum is the best of the checks, and is no "
                "sharper than that. A finer mesh would sharpen it."
            )
            return self._best()
        if confined:
            cause = f"The optimum is at the end of the model's range of {confined[0]}"
        if (confined or not verdict.agrees) and self._can_renew and len(self.checks) < _MOST_CHECKS:
            renewed = self._renewed(response, unit, runs.start_of(check), cause, bool(confined))
            if renewed is not None and renewed.at(unit) is not None:
                return renewed.through(unit, full)
        if verdict.answer is not None:
            return answer._replace(found=verdict.answer)
        log.info("Searching again, corrected by that run.")
        return answer.response

    def _meshes_disagree(self) -> bool:
        if not self._shapes or len(self._checked) < _PATIENCE:
            return False
        before, last = (answer.found.unit for _, answer in self._checked[-2:])
        return bool(np.abs(last - before).max() < _NEAR) and any(v < np.inf for v, _ in self._checked)

    def _best(self) -> Answer:
        return min(reversed(self._checked), key=lambda each: each[0])[1]

    def _renewed(
        self, response: Response, unit: np.ndarray, start_from: Path | None, cause: str, wider: bool
    ) -> Response | None:
        """On the new mesh, or on a new model about a point. None if that cannot be trained."""
        case, journal = at_point(self._case, self._space.point(unit)), self._bench.journal
        self._renewals += 1
        if self.model is None:
            log.info("%s. Searching again from the new mesh.", cause)
            return self._response(case, start_from)
        path = journal.model(self._renewals)
        log.info("%s. Training a model about this point, in %s", cause, path)
        box = models.box_about(unit, (response.lower, response.upper), self._box, wider)
        low, high = map(self._space.point, box)
        ranges = {name: [low[name], high[name]] for name in low}
        try:
            keys = models.training_keys(self.model, case, ranges, self._options.agreement)
            self.model = models.trained(self._bench, case.with_overrides(keys), path, start_from)
        except WriteError:
            raise
        except (InputError, SolverError) as error:
            self.warnings.append(f"{cause}, but a new model could not be trained. {error}")
            self._can_renew = False
            return None
        self.checks[-1]["retrained"] = str(path.relative_to(journal.folder))
        return self._response(case, start_from)

    def _avoiding(self, response: Response, unit: np.ndarray, check: Evaluation) -> Response:
        """With a bound that cuts off a failed optimum, halfway back to the last good check or the start."""
        safe = self._checked[-1][1].found.unit if self._checked else self._space.start
        safe = np.clip(safe, response.lower, response.upper)
        index = int(np.abs(unit - safe).argmax())
        if abs(unit[index] - safe[index]) < 2 * self._options.tolerance:
            raise SolverError(f"The full run at {describe(check.parameters)} failed. {check.failure}")
        side, name = int(unit[index] > safe[index]), self._space.names[index]
        self._box[side][index] = (unit[index] + safe[index]) / 2
        self.warnings.append(
            f"The full run at {describe(check.parameters)} failed, so the search went on with {name} "
            f"{('above', 'below')[side]} {self._space.point(self._box[side])[name]:.6g}."
        )
        lower, upper = np.maximum(response.lower, self._box[0]), np.minimum(response.upper, self._box[1])
        return replace(response, lower=lower, upper=upper, seen={})
