"""What an optimiser sees: a vector of measures as a function on the unit cube, with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import qmc

from fsi_opt.analysis.search.journal import Evaluation
from fsi_opt.analysis.search.predictors import Predictor
from fsi_opt.analysis.search.space import Space
from fsi_opt.errors import SolverError
from fsi_opt.parametric.batch import describe

#: The longest step of a difference quotient, as a share of the range.
_LONGEST_STEP = 0.05
#: How many other points are tried if the start fails.
_OTHER_STARTS = 6


@dataclass
class Response:
    """Collective. A point that fails gives None."""

    predictor: Predictor
    space: Space
    #: The corners of the box that may be searched.
    lower: np.ndarray
    upper: np.ndarray
    #: Added to the predictor's measures: what it missed at the last point that a full run has checked.
    correction: np.ndarray | float = 0.0
    #: The measures at all points so far that did not fail, by their coordinates.
    seen: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    def through(self, unit: np.ndarray, measures: np.ndarray) -> "Response":
        """The same, shifted so that it has these measures at this point."""
        return replace(self, correction=self.correction + measures - self.known(unit), seen={})

    def known(self, unit: np.ndarray) -> np.ndarray:
        """The measures at a point that is known not to fail."""
        measures = self.at(unit)
        assert measures is not None
        return measures

    def run_at(self, unit: np.ndarray) -> str | None:
        """The folder of the run at a point, if it has one."""
        return self.predictor.evaluate([self.space.point(unit)])[0].run

    def at(self, unit: np.ndarray) -> np.ndarray | None:
        return self.at_all([unit])[0]

    def at_all(self, units: Sequence[np.ndarray]) -> list[np.ndarray | None]:
        """Several points, which ranks may run side by side."""
        units = [np.clip(unit, self.lower, self.upper) for unit in units]
        found = [self._measures(each) for each in self.predictor.evaluate(list(map(self.space.point, units)))]
        for unit, measures in zip(units, found, strict=True):
            if measures is not None:
                self.seen[tuple(unit.tolist())] = measures
        return found

    def _measures(self, evaluation: Evaluation) -> np.ndarray | None:
        return (
            None if evaluation.values is None else np.array(evaluation.values, dtype=float) + self.correction
        )

    def spread(self, count: int) -> list[np.ndarray]:
        """The centre of the box, and other points that fill it evenly."""
        shares = np.vstack(
            [np.full(self.space.size, 0.5), qmc.Halton(self.space.size, rng=0).random(count - 1)]
        )
        return list(self.lower + shares * (self.upper - self.lower))

    def working_start(self, start: np.ndarray) -> np.ndarray:
        """`start` or, if that fails, another point."""
        start = np.clip(start, self.lower, self.upper)
        for unit in (start, *self.spread(_OTHER_STARTS)):
            if self.at(unit) is not None:
                return unit
        (first,) = self.predictor.evaluate([self.space.point(start)])
        raise SolverError(
            f"The search cannot start: {describe(first.parameters)} fails, and so do {_OTHER_STARTS} other "
            f"points within the bounds. The first says:\n{first.failure}"
        )

    def steps(self, unit: np.ndarray) -> np.ndarray:
        """The steps of the difference quotients. They balance the runs' noise against their curvature."""
        steps = np.sqrt(self.predictor.noise) * np.maximum(self.space.sizes(unit), 1.0)
        return np.asarray(np.minimum(steps, np.minimum(_LONGEST_STEP, (self.upper - self.lower) / 2)))

    def jacobian(self, unit: np.ndarray) -> np.ndarray:
        """(measures, parameters) at a point that did not fail. Raises SolverError if all around it do."""
        exact = self.predictor.derivatives(self.space.point(unit))
        return self._differences(unit) if exact is None else exact * self.space.slopes(unit)

    def _differences(self, unit: np.ndarray) -> np.ndarray:
        """One-sided, so that a parameter costs one run. If that fails, the other side is tried."""
        centre, steps = self.known(unit), self.steps(unit)
        steps = np.where(unit + steps > self.upper, -steps, steps)
        columns: dict[int, np.ndarray] = {}
        for moves in (np.diag(steps), np.diag(-steps)):
            inside = ((self.lower <= unit + moves) & (unit + moves <= self.upper)).all(axis=1)
            missing = [index for index in np.flatnonzero(inside).tolist() if index not in columns]
            for index, measures in zip(missing, self.at_all(list(unit + moves[missing])), strict=True):
                if measures is not None:
                    columns[index] = (measures - centre) / moves[index, index]
        for index, name in enumerate(self.space.names):
            if index not in columns:
                raise SolverError(
                    f"There is no derivative by {name} at {describe(self.space.point(unit))}: the runs "
                    "beside it fail. Narrow the bounds, or mend the failure that evaluations.csv gives."
                )
        return np.column_stack([columns[index] for index in range(self.space.size)])
