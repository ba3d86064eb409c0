"""SciPy's SLSQP and COBYQA on runs that may fail. Both keep within the bounds at all times."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from fsi_opt.analysis.search.goal import Found
from fsi_opt.analysis.search.response import Response
from fsi_opt.errors import SolverError
from fsi_opt.store.files import WriteError

#: How far the first steps go, as a share of each range.
_FIRST_STEP = 0.25
#: The step for differences of the formulas, which have no noise.
_FORMULA_STEP = 1e-6
_MOST_ITERATIONS = 500


class Programme(NamedTuple):
    """Minimise the first of some values. Each of the others must be at most zero or, if an equality, 0."""

    #: The values from the measures at a point, and that point. Raises SolverError if one is not finite.
    values: Callable[[np.ndarray, np.ndarray], np.ndarray]
    equalities: np.ndarray
    #: By how much each constraint may be broken, given the measures at a point and that point.
    slack: Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Enough(Exception):
    """Ends an optimiser from within."""


class Minimiser:
    """The answer is the best of all points that were tried, whichever method tried them. Collective."""

    def __init__(self, response: Response, programme: Programme, tolerance: float, runs: int) -> None:
        self._response, self._programme, self._tolerance = response, programme, tolerance
        self._last_run = response.predictor.bench.journal.runs + runs
        self._bounds = Bounds(response.lower, response.upper)
        self._tried: dict[tuple[float, ...], np.ndarray | None] = {}
        self._exhausted = False

    def best(self) -> Found:
        """The best of the points that meet the constraints or, if none does, the nearest to that."""
        good = self._good()
        values = np.array(list(good.values()))
        excess = np.where(self._programme.equalities, np.abs(values[:, 1:]), values[:, 1:])
        slack = np.array([self._programme.slack(self._response.seen[at], np.array(at)) for at in good])
        broken = (np.maximum(excess - slack, 0) / self._spreads()[1:]).sum(axis=1)
        return Found(np.array(list(good)[np.lexsort([values[:, 0], broken])[0]]), not self._exhausted)

    def try_all(self, units: Sequence[np.ndarray]) -> None:
        units = [np.clip(unit, self._response.lower, self._response.upper) for unit in units]
        for unit, measures in zip(units, self._response.at_all(units), strict=True):
            if (key := tuple(unit.tolist())) not in self._tried:
                self._tried[key] = None
                if measures is not None:
                    with suppress(SolverError):
                        self._tried[key] = self._programme.values(measures, unit)

    def cobyqa(self, start: np.ndarray, radius: float = _FIRST_STEP) -> None:
        """Quadratic models in a trust region (Ragonneau and Zhang): no derivatives, and noise is borne."""
        options = {"initial_tr_radius": max(radius, self._tolerance), "final_tr_radius": self._tolerance}
        # Its first points do not depend on the values, so they can run side by side, and give the scales.
        first: list[np.ndarray] = []
        rehearsal = options | {"maxfev": 2 * len(start) + 1}

        def note(unit: np.ndarray) -> float:
            first.append(unit.copy())
            return 0.0

        minimize(note, start, method="COBYQA", bounds=self._bounds, options=rehearsal)
        with suppress(_Enough):
            self._require_runs()
            self.try_all([start, *first])
            scales, least = self._spreads(), np.where(self._programme.equalities, 0.0, -np.inf)
            constraint = NonlinearConstraint(lambda unit: (self._values(unit) / scales)[1:], least, 0.0)
            found = minimize(
                lambda unit: self._values(unit)[0] / scales[0],
                start,
                method="COBYQA",
                bounds=self._bounds,
                constraints=[constraint] * bool(len(least)),
                options=options | {"maxfev": _MOST_ITERATIONS * len(start)},
            )
            self._exhausted = found.nfev >= _MOST_ITERATIONS * len(start)
            # Its penalty may stay too low, so that it ends far beyond a constraint. SLSQP then goes on.
            last, best = np.array(next(reversed(self._tried))), self.best().unit
            if np.abs(last - best).max() > 2 * max(radius / 5, self._tolerance) and not self._is_feasible(
                last
            ):
                self._slsqp(best, radius)

    def slsqp(self, start: np.ndarray, radius: float = _FIRST_STEP) -> None:
        """Sequential quadratic programming (Kraft). Where it breaks down, COBYQA takes over."""
        self.try_all([start])
        try:
            if self._slsqp(start, radius):
                return
        except _Enough:
            return
        except WriteError:
            raise
        except SolverError:
            pass
        self.cobyqa(self.best().unit, min(radius, 20 * self._tolerance + 0.02))

    def _slsqp(self, start: np.ndarray, radius: float) -> bool:
        equalities, path = self._programme.equalities, [start]
        known = {start.tobytes(): self._derivatives(start)}
        # Its first step is the gradient itself.
        scales = np.linalg.norm(known[start.tobytes()], axis=1) / radius
        if not scales[0] > 0:
            return False
        scales[scales == 0] = 1.0

        def derivatives(unit: np.ndarray) -> np.ndarray:
            """It asks for them at the points that it has accepted."""
            if unit.tobytes() not in known:
                path.append(unit.copy())
                moves = np.abs(np.diff(path[-3:], axis=0)).max(axis=1)
                # One short step may only be a poor guess of the curvature.
                at_rest = moves[-1] < self._tolerance / 20 or moves.max() < self._tolerance
                if len(moves) == 2 and at_rest and self._is_feasible(unit):
                    raise _Enough
                known[unit.tobytes()] = self._derivatives(unit)
            return np.asarray(known[unit.tobytes()] / scales[:, None])

        constraints = [
            {
                "type": kind,
                "fun": lambda unit, rows=rows: -(self._values(unit) / scales)[1:][rows],
                "jac": lambda unit, rows=rows: -derivatives(unit)[1:][rows],
            }
            for kind, rows in (("eq", equalities), ("ineq", ~equalities))
            if rows.any()
        ]
        found = minimize(
            lambda unit: self._values(unit)[0] / scales[0],
            start,
            jac=lambda unit: derivatives(unit)[0],
            method="SLSQP",
            bounds=self._bounds,
            constraints=constraints,
            options={"ftol": 0.01 * self._tolerance**2, "maxiter": _MOST_ITERATIONS},
        )
        return bool(found.success) and self._is_feasible(self.best().unit)

    def _is_feasible(self, unit: np.ndarray) -> bool:
        excess, measures = self._values(unit)[1:], self._response.at(unit)
        excess = np.where(self._programme.equalities, np.abs(excess), excess)
        return measures is not None and bool((excess <= self._programme.slack(measures, unit)).all())

    def _values(self, unit: np.ndarray) -> np.ndarray:
        """A point that fails looks like its nearest neighbour, with an objective worse than any."""
        unit = np.clip(unit, self._response.lower, self._response.upper)
        if (key := tuple(unit.tolist())) not in self._tried:
            self._require_runs()
            self.try_all([unit])
        if (values := self._tried[key]) is not None:
            return values
        good = self._good()
        nearest = good[min(good, key=lambda other: float(np.linalg.norm(unit - other)))]
        worst = max(values[0] for values in good.values())
        return np.array([worst + 0.1 * self._spreads()[0], *nearest[1:]])

    def _derivatives(self, unit: np.ndarray) -> np.ndarray:
        """Only the measures are linearised, so the square of a misfit gets its exact minimum."""
        self._require_runs()
        unit = np.clip(unit, self._response.lower, self._response.upper)
        if (measures := self._response.at(unit)) is None:
            raise SolverError("The point has failed.")
        jacobian, columns = self._response.jacobian(unit), []
        for move in _FORMULA_STEP * np.eye(len(unit)):
            ends = [np.clip(unit + sign * move, 0, 1) for sign in (-1, 1)]
            low, high = (self._programme.values(measures + jacobian @ (end - unit), end) for end in ends)
            columns.append((high - low) / np.linalg.norm(ends[1] - ends[0]))
        return np.column_stack(columns)

    def _good(self) -> dict[tuple[float, ...], np.ndarray]:
        good = {unit: values for unit, values in self._tried.items() if values is not None}
        if not good:
            raise SolverError(
                "The objective or a constraint has no finite value at any point that was tried."
            )
        return good

    def _spreads(self) -> np.ndarray:
        values = np.array(list(self._good().values()))
        spreads = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(values[0]))
        return np.where(spreads > 0, spreads, 1.0)

    def _require_runs(self) -> None:
        if self._response.predictor.bench.journal.runs >= self._last_run:
            self._exhausted = True
            raise _Enough
