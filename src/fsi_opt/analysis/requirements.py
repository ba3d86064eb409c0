"""An objective and its constraints, as functions of the measures that they read from a run."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from fsi_opt.analysis.objective import Objective
from fsi_opt.analysis.reductions import REDUCTIONS
from fsi_opt.case import Case
from fsi_opt.case.text import shown, tidy
from fsi_opt.errors import InputError
from fsi_opt.parametric.batch import Point, at_point

#: Quoted text, a call's opening, a bracket, or a comparison.
_LANDMARK = re.compile(r""""[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’|(\w*)\s*\(|\)|[<>=!]=|[<>=≤≥]""")
_RELATIONS = {"<": "<=", "<=": "<=", "≤": "<=", ">": ">=", ">=": ">=", "≥": ">=", "=": "==", "==": "=="}


class Constraint(NamedTuple):
    left: str
    relation: str  #: <=, >= or ==
    right: str

    def __str__(self) -> str:
        return " ".join(self)


class Requirements:
    """A *measure* is one call such as average(drag, 2, 3). The rest of each formula is cheap and exact."""

    def __init__(self, case: Case, objective: str, constraints: Sequence[str]) -> None:
        self._case_at = lru_cache(maxsize=4096)(lambda items: at_point(case, dict(items)))
        self._case, self.objective = case, tidy(objective).strip()
        self.constraints = [each for text in constraints for each in _constraints(tidy(text))]
        sides = [side for each in self.constraints for side in (each.left, each.right)]
        #: The objective, and the two sides of each constraint.
        self.formulas = [Objective(text, case) for text in (self.objective, *sides)]
        self.measures: dict[str, Objective] = {}
        self._outer = [Objective(self._in_measures(each.text), case) for each in self.formulas]
        if not self.measures:
            raise InputError(
                f"Neither {shown(self.objective)} nor a constraint reads a run's history. "
                f"Use one of {', '.join(f'{name}(COLUMN)' for name in REDUCTIONS)}."
            )
        self.equalities = np.array([each.relation == "==" for each in self.constraints], dtype=bool)

    def _in_measures(self, text: str) -> str:
        """The same formula, of a history of one row whose columns are the measures."""
        pieces, done, outermost = [], 0, None
        for match, depth in _landmarks(text):
            if outermost is None and (match[1] or "").lower() in REDUCTIONS:
                outermost = match.start(), depth
            elif outermost is not None and match[0] == ")" and depth == outermost[1]:
                call = " ".join(text[outermost[0] : match.end()].split())
                self.measures.setdefault(call, Objective(text[outermost[0] : match.end()], self._case))
                pieces += [text[done : outermost[0]], f'final("measure {list(self.measures).index(call)}")']
                done, outermost = match.end(), None
        return "".join([*pieces, text[done:]])

    def sides(self, measures: np.ndarray, point: Point, case: Case | None = None) -> np.ndarray:
        """The value of each of `formulas`. Raises SolverError if one is not finite."""
        case = case or self._case_at(tuple(point.items()))
        row = {f"measure {index}": np.array([value]) for index, value in enumerate(measures)}
        row["time"] = np.array([0.0 if case.time.steady else case.time.end])
        return np.array([formula(row, case) for formula in self._outer])

    def read_by(self, constraints: np.ndarray) -> np.ndarray:
        """Which measures the objective reads, or one of the constraints that are marked."""
        formulas = compress(self._outer, [True, *np.repeat(constraints, 2)])
        read = {column for formula in formulas for column in formula.columns}
        return np.array([f"measure {index}" in read for index in range(len(self.measures))])

    def excesses(self, sides: np.ndarray) -> np.ndarray:
        """Each constraint as a number that is to be at most zero, or else zero."""
        signs = [-1.0 if each.relation == ">=" else 1.0 for each in self.constraints]
        return np.asarray(signs * (sides[1::2] - sides[2::2]))


def _landmarks(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each with the number of brackets around it."""
    depth = 0
    for match in _LANDMARK.finditer(text):
        depth -= match[0] == ")"
        yield match, depth
        depth += match[1] is not None


def _constraints(text: str) -> list[Constraint]:
    """One, or two for a text such as 1 <= x <= 2."""
    marks = [match for match, depth in _landmarks(text) if depth == 0 and match[0] in _RELATIONS]
    cuts = [0, *(place for match in marks for place in match.span()), len(text)]
    sides = [text[start:end].strip() for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
    if not marks or not all(sides):
        raise InputError(
            f"--subject-to {shown(text)}: compare two values with <=, >= or ==, "
            'as in "peak(tip_dy) <= 0.01". In a shell, keep the quotes.'
        )
    return [
        Constraint(left, _RELATIONS[mark[0]], right)
        for mark, (left, right) in zip(marks, pairwise(sides), strict=True)
    ]
