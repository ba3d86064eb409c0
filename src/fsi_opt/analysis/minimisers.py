"""SciPy's SLSQP, COBYQA and COBYLA on runs that may fail. No run lies outside the bounds."""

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
#: A method gives up if the best point breaks a constraint, and stays the same for about so many steps.
_PATIENCE = 4
#: COBYQA's last point lies within so many tolerances of where it came to rest.
_AT_REST = 2.5


class Programme(NamedTuple):
    """Minimise the first of some values. Each of the others must be at most zero or, if an equality, 0."""

    #: The values from the measures at a point, and that point. Raises SolverError if one is not finite.
    values: Callable[[np.ndarray, np.ndarray], np.ndarray]
    equalities: np.ndarray
    #: By how much each constraint may be broken, given the measures at a point and that point.
    slack: Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Enough(Exception):
    """Ends an optimiser from within."""


class _Stalled(Exception):
    """Ends one method, after which another may go on."""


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
        radius = max(radius, self._tolerance)
        options = {"initial_tr_radius": radius, "final_tr_radius": self._tolerance}
        # Its first points do not depend on the values, so they can run side by side, and give the scales.
        first: list[np.ndarray] = []

        def note(unit: np.ndarray) -> float:
            first.append(unit.copy())
            return 0.0

        rehearsal = options | {"maxfev": 2 * len(start) + 1}
        minimize(note, start, method="COBYQA", bounds=self._bounds, options=rehearsal)
        with suppress(_Enough):
            self._require_runs()
            self.try_all([start, *first])
            options["maxfev"] = _MOST_ITERATIONS * len(start)
            last = self._without_derivatives("COBYQA", self._values, start, options)
            # COBYQA (SciPy 1.18) frees a variable from a bound for the sake of the objective or of an
            # equality, but never of an inequality. So it may come to rest there, even far beyond that
            # inequality, and report success. COBYLA has no such fault, but needs more runs.
            best = self.best().unit
            distance, near = float(np.abs(last - best).max()), _AT_REST * self._tolerance
            has_strayed = distance > near and not self._programme.equalities.all()
            if not self._exhausted and (has_strayed or self._is_in_a_corner(best, first)):
                self._cobyla(best, min(max(distance, 2 * near), radius))

    def _cobyla(self, start: np.ndarray, radius: float) -> None:
        """Linear models in a trust region (Powell). It starts just inside the bounds, off any corner."""
        lower, upper = self._response.lower, self._response.upper
        inset = np.minimum(self._tolerance, (upper - lower) / 2)
        options = {"rhobeg": radius, "tol": self._tolerance, "maxiter": _MOST_ITERATIONS * len(start)}
        self._without_derivatives(
            "COBYLA", self._continued, np.clip(start, lower + inset, upper - inset), options
        )

    def _without_derivatives(
        self,
        method: str,
        values: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        options: dict[str, float],
    ) -> np.ndarray:
        """Returns the last point that the method asked for, which is near where it came to rest."""
        scales, least = self._spreads(), np.where(self._programme.equalities, 0.0, -np.inf)
        path, nearest = list[np.ndarray](), [start]

        def objective(unit: np.ndarray) -> float:
            path.append(unit.copy())
            # If no point meets the constraints, the methods may go round in circles.
            if len(path) % (2 * _PATIENCE * (len(start) + 1)) == 0:
                nearest.append(self.best().unit)
                if self._has_stalled(nearest[-2:]):
                    raise _Stalled
            return float(values(unit)[0] / scales[0])

        constraint = NonlinearConstraint(lambda unit: (values(unit) / scales)[1:], least, 0.0)
        constraints = [constraint] * bool(len(least))
        with suppress(_Stalled):
            minimize(
                objective, start, method=method, bounds=self._bounds, constraints=constraints, options=options
            )
        self._exhausted = len(path) >= _MOST_ITERATIONS * len(start)
        return path[-1]

    def _is_in_a_corner(self, unit: np.ndarray, first: Sequence[np.ndarray]) -> bool:
        """Whether a variable is on its bound, while an inequality that reads it is broken or only just met.

        Each of the `first` points differs from the very first in one variable.
        """
        values, excess = np.array(list(map(self._values, first))), (self._values(unit) / self._spreads())[1:]
        reads = (np.array(first) != first[0]).T @ (values != values[0])[:, 1:]
        on_bound = np.minimum(unit - self._response.lower, self._response.upper - unit) <= self._tolerance
        tight = ~self._programme.equalities & (excess >= -_AT_REST * self._tolerance)
        return bool(reads[on_bound][:, tight].any())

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
        equalities, path, nearest = self._programme.equalities, [start], list[np.ndarray]()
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
                nearest.append(self.best().unit)
                if len(nearest) >= _PATIENCE and self._has_stalled(nearest[-_PATIENCE:]):
                    raise SolverError("SLSQP comes no nearer to meeting the constraints.")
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

    def _has_stalled(self, bests: Sequence[np.ndarray]) -> bool:
        """Whether these successive best points stay in one place, which breaks a constraint."""
        return bool(np.ptp(bests, axis=0).max() < self._tolerance) and not self._is_feasible(bests[-1])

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

    def _continued(self, unit: np.ndarray) -> np.ndarray:
        """The values, continued by odd reflection beyond the bounds, where COBYLA may ask for them."""
        inside = np.clip(unit, self._response.lower, self._response.upper)
        if np.abs(unit - inside).max() < 1e-12:
            return self._values(inside)
        return 2 * self._values(inside) - self._values(2 * inside - unit)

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
