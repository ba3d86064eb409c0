"""The goal of `calibrate`: the parameters under which a history is likeliest to have given some data.

Each column has normal noise of its own, unknown, level. So the fit is by least squares, with weights that are
estimated from the residuals in turns with it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fsi_opt.analysis import uncertainty
from fsi_opt.analysis.measurements import Measurements
from fsi_opt.analysis.misfit import Data
from fsi_opt.analysis.objective import Functional
from fsi_opt.analysis.search.goal import Found, Options, Verdict
from fsi_opt.analysis.search.response import Response
from fsi_opt.analysis.uncertainty import Uncertainty
from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError
from fsi_opt.parametric.batch import Point
from fsi_opt.store.columns import History
from fsi_opt.store.search_files import Curve

#: A model is first run at this many points for each parameter, since a misfit may have several minima.
_SURVEY_POINTS = 2
_MOST_WEIGHTINGS, _MOST_STEPS = 8, 200
#: A fit is at rest once another step would move it by less than this many standard errors.
_AT_REST = 0.1
#: A change of χ² that means nothing, and a standard error that is wide, as a share of the range.
_NO_GAIN, _WIDE = 0.05, 0.05
#: If a full run moves a model's fit by fewer standard errors than this, the model's error in that move is
#: negligible, and no further run is needed.
_SMALL_MOVE = 3.0
#: Residuals that follow each other this closely show a flaw in the case, unless they are this small.
_SYSTEMATIC, _NEGLIGIBLE = 0.5, 2e-3
#: Residuals above this share of the data themselves are no fit at all.
_NO_FIT = 0.9


class Calibration:
    """A Goal. Its measures are a run's values at the data's times."""

    command = "calibrate"
    #: A model's noise is far below that of any data.
    needs_smoothness = False
    functionals: Sequence[Functional] = ()
    warnings: Sequence[str] = ()

    def __init__(self, table: Measurements, noise: Mapping[str, float], options: Options) -> None:
        """`noise` has the standard deviations that are known."""
        self._table, self._given, self._options = table, dict(noise), options
        self.files: Mapping[str, Path] = {"--data": table.path}
        self._start: dict[str, Any] = {}
        self._curves: dict[str, Curve] = {}
        #: The latest Jacobian, with what it was taken of and where.
        self._latest: tuple[object, np.ndarray, np.ndarray] | None = None

    def plan(self) -> Mapping[str, object]:
        return {"the digest of --data": self._data.digest, "--noise": self._given}

    def prepare(self, case: Case, columns: Collection[str], times: np.ndarray) -> Case:
        self._data = data = Data(self._table, case, columns, times)
        for name, level in self._given.items():
            if name not in data.series:
                raise InputError(
                    f"--noise {name}: no such column is fitted.{nearest(name, data.series)} "
                    f"There are: {', '.join(data.series)}."
                )
            if not 0 < level < np.inf:
                raise InputError(f"--noise {name}: give a standard deviation above 0, in the column's units.")
        self.warnings = data.warnings
        self._known = np.array([self._given.get(name, np.nan) for name in data.series])
        self._levels = np.where(np.isnan(self._known), 0.02 * data.sizes, self._known)
        return data.shortened(case, times[0])

    def choose_method(self, response: Response) -> None:
        """Always differences: the adjoint would need a sweep for each datum."""

    def measure(self, history: History, case: Case) -> np.ndarray:
        return self._data.sample(history)

    def describe(self, measures: np.ndarray, point: Point) -> str:
        return f"misfit {100 * self.tabulate(measures, point)['misfit']:.5g} %"

    def tabulate(self, measures: np.ndarray, point: Point) -> dict[str, float]:
        misfits = self._data.rms(measures - self._data.values) / self._data.sizes
        by_column = {
            f"misfit of {name}": by for name, by in zip(self._data.series, misfits.tolist(), strict=True)
        }
        return {"misfit": float(np.sqrt(np.mean(misfits**2))), **by_column}

    def search(self, response: Response, start: np.ndarray, runs: int, nearby: bool) -> Found:
        unit, journal = response.working_start(start), response.predictor.bench.journal
        if not self._start:
            self._start = {"parameters": response.space.point(unit), "run": response.run_at(unit)}
            self._start["value"] = self.tabulate(response.known(unit), {})["misfit"]
        if response.predictor.in_memory and not nearby:
            units = [unit, *response.spread(_SURVEY_POINTS * len(unit))]
            misfits = [
                np.inf if at is None else self.tabulate(at, {})["misfit"] for at in response.at_all(units)
            ]
            unit = units[int(np.argmin(misfits))]
        last_run = journal.runs + runs
        for _ in range(_MOST_WEIGHTINGS):
            steps = (
                _MOST_STEPS if response.predictor.in_memory else (last_run - journal.runs) // (len(unit) + 1)
            )
            if steps < 2:
                return Found(unit, False)
            levels, (unit, converged) = self._levels, self._fit(response, unit, steps)
            move, errors = self._reweigh(response, unit, response.known(unit))
            same_weights = np.ptp(np.log(self._levels / levels)) < 0.05 and (self._levels > levels / 2).all()
            if converged and (same_weights or self._is_small(move, _AT_REST * errors)):
                return Found(unit, True)
        return Found(unit, converged)

    def _fit(self, response: Response, start: np.ndarray, steps: int) -> Found:
        """With the present weights. SciPy sizes its first step by its start, so the cube is moved by 1."""
        weights, last, costs = 1 / self._data.spread(self._levels), [start], [np.inf]

        def residuals(moved: np.ndarray) -> np.ndarray:
            measures = response.at(moved - 1)
            return (
                np.full(len(weights), np.nan)
                if measures is None
                else weights * (measures - self._data.values)
            )

        def jacobian(moved: np.ndarray) -> np.ndarray:
            last[0] = unit = np.clip(moved - 1, response.lower, response.upper)
            found = self._jacobian(response, unit)
            move, errors = self._reweigh(response, unit, response.known(unit), keep=True)
            costs.append(float(np.sum(residuals(moved) ** 2)))
            # Along a curved valley the steps stay long, but no longer gain anything.
            in_valley = costs[-2] - costs[-1] < _NO_GAIN and np.sum((weights * (found @ move)) ** 2) < 1
            if self._is_small(move, _AT_REST * errors) or (in_valley and errors.max() > _WIDE):
                raise StopIteration
            return np.asarray(weights[:, None] * found)

        box, tolerance = (response.lower + 1, response.upper + 1), self._options.tolerance / 100
        try:
            fit = least_squares(
                residuals, start + 1, jacobian, box, xtol=tolerance, ftol=0.01 / len(weights), max_nfev=steps
            )
        except StopIteration:
            return Found(last[0], True)
        return Found(last[0], fit.status > 0)

    def _is_small(self, move: np.ndarray, limits: np.ndarray) -> bool:
        return bool(
            (np.abs(move) <= np.maximum(np.minimum(limits, _WIDE), self._options.tolerance / 10)).all()
        )

    def _jacobian(self, response: Response, unit: np.ndarray) -> np.ndarray:
        """One from within a step of the differences serves as well as a new one."""
        latest = self._latest
        if (
            not latest
            or latest[0] is not response.predictor
            or (abs(unit - latest[1]) > response.steps(unit)).any()
        ):
            self._latest = latest = response.predictor, unit, response.jacobian(unit)
        return latest[2]

    def _reweigh(
        self, response: Response, unit: np.ndarray, measures: np.ndarray, keep: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """On the linearised response: the move to the best fit, and its standard errors.

        The noise levels are those of that fit from now on, unless the present ones are to be kept.
        """
        data, jacobian = self._data, self._jacobian(response, unit)
        levels = self._levels
        for _ in range(1 if keep else 20):
            weighted = jacobian / data.spread(levels)[:, None]
            target = (data.values - measures) / data.spread(levels)
            move = lsq_linear(weighted, target, (response.lower - unit, response.upper - unit), "bvls").x
            residuals = measures + jacobian @ move - data.values
            levels = self._noise(residuals, weighted)
        self._levels = self._levels if keep else levels
        return move, self._uncertainty(jacobian, residuals, levels).errors

    def _noise(self, residuals: np.ndarray, weighted: np.ndarray) -> np.ndarray:
        data = self._data
        found = uncertainty.noise_levels(residuals, uncertainty.leverages(weighted), data.parts, data.sizes)
        return np.where(np.isnan(self._known), found, self._known)

    def _uncertainty(self, jacobian: np.ndarray, residuals: np.ndarray, levels: np.ndarray) -> Uncertainty:
        each = self._data.spread(levels)
        return Uncertainty.of(jacobian / each[:, None], residuals / each, self._data.parts)

    def judge(self, response: Response, found: Found, full: np.ndarray) -> Verdict:
        """A model's error counts only beyond the data's noise. The fit is then corrected by it."""
        data, unit = self._data, found.unit
        errors = data.rms(full - response.known(unit))
        differences = dict(zip(data.series, (errors / data.sizes).tolist(), strict=True))
        noise = np.minimum(data.rms(full - data.values), data.rms(response.known(unit) - data.values))
        agrees = bool((errors <= np.maximum(self._options.agreement * data.sizes, noise)).all())
        # The negative logarithm of the likelihood, with each column at its own noise level.
        levels = np.maximum(data.rms(full - data.values), uncertainty.LEAST_NOISE * data.sizes)
        value = float(np.log(data.spread(levels)).sum())
        if not agrees or not found.converged:
            return Verdict(differences, agrees, None, value)
        move, standard = self._reweigh(response, unit, full)
        cheap = response.predictor.in_memory
        limits = np.maximum((_SMALL_MOVE if cheap else 0.5) * standard, 2 * self._options.tolerance)
        if (np.abs(move) > limits).any():
            return Verdict(differences, True, None, value)
        corrected = self.search(response.through(unit, full), unit, 0, nearby=True) if cheap else found
        return Verdict(differences, True, corrected, value)

    def result(self, response: Response, unit: np.ndarray) -> dict[str, Any]:
        data, names, measures = self._data, response.space.names, response.known(unit)
        jacobian, residuals = self._jacobian(response, unit), measures - data.values
        levels = self._noise(residuals, jacobian / data.spread(self._levels)[:, None])
        found = self._uncertainty(jacobian, residuals, levels)
        groups = [
            [names[index] for index in group] for group in found.inseparable(response.space.sizes(unit))
        ]
        has_errors = len(residuals) > len(names) or not np.isnan(self._known).any()
        errors = (found.errors * response.space.slopes(unit)).tolist() if has_errors else [None] * len(names)
        self._curves = {
            name: Curve(*series, measures[part])
            for (name, series), part in zip(data.series.items(), data.parts, strict=True)
        }
        result = {
            "standard_errors": dict(zip(names, errors, strict=True)),
            "inseparable": groups,
            "undetermined": [names[index] for index in found.undetermined()],
            "correlations": {
                name: dict(zip(names, row, strict=True))
                for name, row in zip(names, found.correlations.tolist(), strict=True)
            },
            "value": self.tabulate(measures, {})["misfit"],
            "noise": dict(zip(data.series, levels.tolist(), strict=True)),
            "data": str(self._table.path),
            "start": self._start,
        }
        misfits = data.rms(residuals) / data.sizes
        systematic = np.array(
            [uncertainty.serial_correlation(residuals[part]) > _SYSTEMATIC for part in data.parts]
        )
        if ((data.rms(residuals) > _NO_FIT * data.rms(data.values)) & (systematic | (misfits > 1))).all():
            # Standard errors and bounds say nothing then.
            return result | {"warnings": [], "failure": self._no_fit(measures)}
        return result | {"warnings": [*self._doubts(result, unit, residuals, has_errors)]}

    def _no_fit(self, measures: np.ndarray) -> str:
        sizes = zip(
            self._data.series, self._data.rms(self._data.values), self._data.rms(measures), strict=True
        )
        found = "; ".join(
            f"{name} is about {given:.3g} in the data, and {run:.3g} in the run" for name, given, run in sizes
        )
        return (
            f"No values within the bounds come near the data: {found}. "
            "Check their units and signs, and the bounds."
        )

    def _doubts(
        self, result: Mapping[str, Any], unit: np.ndarray, residuals: np.ndarray, has_errors: bool
    ) -> Iterator[str]:
        data, groups = self._data, result["inseparable"]
        for *first, last in groups:
            yield (
                f"The data cannot separate {', '.join(first)} and {last}: they cannot be told apart, since "
                "their effects cancel. Only a combination of them is determined. Fix one of them, or add "
                "another kind of measurement."
            )
        for name in result["undetermined"]:
            if not any(name in group for group in groups):
                yield f"The data do not determine {name}: they hardly respond to it within its bounds."
        for name, at in zip(result["standard_errors"], unit, strict=True):
            if min(at, 1 - at) < self._options.tolerance:
                yield f"{name} is at a bound, where its standard error does not hold. Widen its range."
        if not has_errors:
            yield (
                f"{len(residuals)} value(s) for {len(unit)} parameter(s) leave nothing to tell the noise by, "
                "so there are no standard errors. Give the noise with --noise COLUMN=X, or more data."
            )
        for name, part, misfit in zip(data.series, data.parts, data.rms(residuals) / data.sizes, strict=True):
            if misfit > _NEGLIGIBLE and uncertainty.serial_correlation(residuals[part]) > _SYSTEMATIC:
                yield (
                    f"The fit misses {name} by {100 * misfit:.2g} % of its range, and not at random. "
                    "The case may lack something, or the data may have other units. "
                    "The standard errors are widened for it."
                )

    def curves(self) -> Mapping[str, Curve]:
        return self._curves
