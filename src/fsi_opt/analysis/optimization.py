"""The goal of `optimize`: the least or the greatest value of an objective, under constraints."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from fsi_opt.analysis.minimisers import Minimiser, Programme
from fsi_opt.analysis.objective import Functional
from fsi_opt.analysis.requirements import Requirements
from fsi_opt.analysis.search.goal import Found, Options, Verdict
from fsi_opt.analysis.search.response import Response
from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parametric.batch import Point
from fsi_opt.store.columns import History
from fsi_opt.store.search_files import Curve

type Method = Literal["auto", "adjoint", "differences", "derivative-free"]

#: A model is first run at this many points for each parameter, since an objective may have several minima.
_SURVEY_POINTS = 10
#: In time, derivatives serve only with more parameters than this. With few, wide steps cost no more, and pass
#: over the ripples that an oscillation's phase leaves in an objective.
_FEW_PARAMETERS = 6
#: What the backward sweep for one measure costs, in runs.
_SWEEP_COST = 1.5
#: The search keeps a constraint this many times closer than the check demands.
_STRICTNESS = 4
#: A measure that is near zero at the optimum is judged against this share of its extent over the search.
_LEAST_SCALE = 0.1


class Optimization:
    """A Goal."""

    command = "optimize"
    needs_smoothness = True
    warnings: Sequence[str] = ()

    def __init__(
        self,
        case: Case,
        minimize: str | None,
        maximize: str | None,
        constraints: Sequence[str],
        method: str,
        options: Options,
    ) -> None:
        if (minimize is None) == (maximize is None):
            raise InputError('Give one objective, as in --minimize "average(body_fx, 2, 3)", or --maximize.')
        if method not in (methods := get_args(Method.__value__)):
            raise InputError(f"--method {method}:{nearest(method, methods)} There are: {', '.join(methods)}.")
        self._needs = Requirements(case, minimize or maximize or "", constraints)
        self.files: Mapping[str, Path] = {}
        self._sense = "minimize" if maximize is None else "maximize"
        self._wanted, self._method, self._options = method, method, options
        self.functionals: Sequence[Functional] = [
            measure.linearise for measure in self._needs.measures.values()
        ]
        #: How far inside each constraint the search aims, after a check has found it broken.
        self._margins = np.zeros(len(self._needs.constraints))
        self._has_judged = False
        #: For each optimum that was checked, the constraints that held the search back there.
        self._binding: dict[bytes, np.ndarray] = {}
        #: The first point with its value, and the extent of the measures and of the excesses over all points.
        self._start: dict[str, Any] = {}
        self._extremes: list[np.ndarray] = []

    def plan(self) -> Mapping[str, object]:
        constraints = list(map(str, self._needs.constraints))
        return {"the objective": f"{self._sense} {self._needs.objective}", "--subject-to": constraints}

    def prepare(self, case: Case, columns: Collection[str], times: np.ndarray) -> Case:
        blank = dict.fromkeys(columns, np.ones(len(times))) | {"time": times}
        for formula in self._needs.formulas:
            with suppress(SolverError):
                formula(blank, case)
        return case

    def measure(self, history: History, case: Case) -> np.ndarray:
        measures = np.array([measure(history, case) for measure in self._needs.measures.values()])
        self._needs.sides(measures, {}, case)
        return measures

    def describe(self, measures: np.ndarray, point: Point) -> str:
        sides = self._needs.sides(measures, point)
        limits = zip(sides[1::2], self._needs.constraints, sides[2::2], strict=True)
        found = ", ".join(f"{left:.5g} {each.relation} {right:.5g}" for left, each, right in limits)
        return f"{sides[0]:.7g}" + f", for {found}" * bool(found)

    def tabulate(self, measures: np.ndarray, point: Point) -> dict[str, float]:
        sides = self._needs.sides(measures, point)
        excesses = zip(self._needs.constraints, self._needs.excesses(sides).tolist(), strict=True)
        measured = dict(zip(self._needs.measures, measures.tolist(), strict=True))
        return {"value": float(sides[0]), **{f"excess of {each}": by for each, by in excesses}, **measured}

    def choose_method(self, response: Response) -> None:
        predictor, names, method = response.predictor, response.space.names, self._wanted
        steady = predictor.case.time.steady
        if method == "adjoint" and (refusal := predictor.adjoint_refusal(names)):
            raise InputError(
                f"--method adjoint cannot work here: {refusal.rstrip('.')}. Leave the option out."
            )
        if method == "auto":
            method = "differences"
            if not predictor.in_memory:
                pays = len(names) > 1 + _SWEEP_COST * len(self.functionals)
                if predictor.noise > 1e-4 or (not steady and len(names) <= _FEW_PARAMETERS):
                    method = "derivative-free"
                elif pays and predictor.adjoint_refusal(names) is None:
                    method = "adjoint"
        self._method, self._extremes = method, []

    def search(self, response: Response, start: np.ndarray, runs: int, nearby: bool) -> Found:
        start, cheap = response.working_start(start), response.predictor.in_memory
        if not self._start:
            point = response.space.point(start)
            value = self._needs.sides(response.known(start), point)[0]
            self._start = {"parameters": point, "value": float(value), "run": response.run_at(start)}

        def values(measures: np.ndarray, unit: np.ndarray) -> np.ndarray:
            sides = self._needs.sides(measures, response.space.point(unit))
            value = sides[0] if self._sense == "minimize" else -sides[0]
            return np.array([value, *(self._needs.excesses(sides) + self._margins)])

        def slack(measures: np.ndarray, unit: np.ndarray) -> np.ndarray:
            return self._slack(self._needs.sides(measures, response.space.point(unit))) / _STRICTNESS

        tolerance = self._options.tolerance / (10 if cheap else 1)
        minimiser = Minimiser(response, Programme(values, self._needs.equalities, slack), tolerance, runs)
        minimiser.try_all([start, *(response.spread(_SURVEY_POINTS * len(start)) if cheap else ())])
        self._note_extremes(response)
        start = minimiser.best().unit
        method = minimiser.cobyqa if self._method == "derivative-free" else minimiser.slsqp
        method(start, *([max(4 * tolerance, 0.05)] if nearby and not cheap else []))
        self._note_extremes(response)
        return minimiser.best()

    def _note_extremes(self, response: Response) -> None:
        rows = list(self._extremes)
        for unit, measures in response.seen.items():
            with suppress(SolverError):
                sides = self._needs.sides(measures, response.space.point(np.array(unit)))
                rows.append(np.concatenate([measures, self._needs.excesses(sides)]))
        self._extremes = [np.min(rows, axis=0), np.max(rows, axis=0)]

    def _slack(self, sides: np.ndarray) -> np.ndarray:
        """By how much each constraint may be broken: a share of its limit or, if that is 0, of its extent."""
        sizes = np.minimum(np.abs(sides[1::2]), np.abs(sides[2::2]))
        extents = np.abs(self._extremes).max(axis=0)[len(self.functionals) :]
        return np.asarray(min(self._options.tolerance, 1e-3) * np.where(sizes > 0, sizes, extents))

    def _broken(self, sides: np.ndarray) -> np.ndarray:
        excesses = self._needs.excesses(sides)
        return np.asarray(np.where(self._needs.equalities, np.abs(excesses), excesses) > self._slack(sides))

    def _at_limit(self, sides: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(self._needs.excesses(sides)) <= 10 * self._slack(sides) + 2 * self._margins)

    def judge(self, response: Response, found: Found, full: np.ndarray) -> Verdict:
        """Each measure is judged, not the objective: the square of a misfit would hide a model's error."""
        predicted, point = response.known(found.unit), response.space.point(found.unit)
        extents = (self._extremes[1] - self._extremes[0])[: len(full)]
        scales = np.maximum(np.maximum(np.abs(full), _LEAST_SCALE * extents), np.finfo(float).tiny)
        differences = np.minimum(np.abs(full - predicted) / scales, 1e6)
        expected, actual = (self._needs.sides(measures, point) for measures in (predicted, full))
        self._binding[found.unit.tobytes()] = self._at_limit(expected)
        # A constraint that both meet with room to spare has no say in where the optimum lies.
        room = -np.maximum(self._needs.excesses(expected), self._needs.excesses(actual))
        deciding = self._needs.equalities | (room <= 10 * self._slack(actual) + 2 * self._margins)
        matters = self._needs.read_by(deciding)
        agrees = bool((differences[matters] <= self._options.agreement).all())
        newly_broken = self._broken(actual) & ~self._broken(expected)
        # The correction removes the error at this point. The next point's will be smaller, but not zero.
        if agrees or self._has_judged:
            self._margins += 0.5 * self._needs.excesses(actual) * (newly_broken & ~self._needs.equalities)
        self._has_judged = True
        labelled = dict(zip(self._needs.measures, differences.tolist(), strict=True))
        labelled = dict(compress(labelled.items(), matters)) or labelled
        value = np.inf if self._broken(actual).any() else actual[0] * (1 if self._sense == "minimize" else -1)
        return Verdict(labelled, agrees, found if agrees and not newly_broken.any() else None, value)

    def result(self, response: Response, unit: np.ndarray) -> dict[str, Any]:
        measures = response.known(unit)
        sides = self._needs.sides(measures, response.space.point(unit))
        at_limit = self._at_limit(sides)
        active = at_limit | self._binding.get(unit.tobytes(), False)
        constraints = [
            {"constraint": str(each), "left": left, "right": right, "met": not broken, "active": is_active}
            for each, left, right, broken, is_active in zip(
                self._needs.constraints,
                *(array.tolist() for array in (sides[1::2], sides[2::2], self._broken(sides), active)),
                strict=True,
            )
        ]
        unmet = [str(each["constraint"]) for each in constraints if not each["met"]]
        warnings = [
            f"{each['constraint']} held the search back, but the full run gives {each['left']:.5g}, which "
            "leaves some room. With a smaller --agreement the search goes on to use it."
            for each in compress(constraints, active & ~at_limit & ~self._broken(sides))
        ]
        if len(response.seen) > 1 and not np.ptp(self._extremes, axis=0)[: len(measures)].any():
            warnings.append("No run differed from another in what the objective and the constraints read.")
        return {
            "value": float(sides[0]),
            "objective": self._needs.objective,
            "sense": self._sense,
            "constraints": constraints,
            "measures": dict(zip(self._needs.measures, measures.tolist(), strict=True)),
            "columns": list(dict.fromkeys(name for each in self._needs.formulas for name in each.columns)),
            "start": self._start,
            "method": self._method,
            "warnings": warnings,
            "failure": unmet and f"No point was found that meets {' and '.join(unmet)}.",
        }

    def curves(self) -> Mapping[str, Curve]:
        return {}
