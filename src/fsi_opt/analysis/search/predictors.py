"""What gives the measures at a point. `runs` and `models` have the two kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.analysis.objective import Functional
from fsi_opt.analysis.search.journal import Evaluation, Journal, Outcome
from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parametric.batch import Control, Point, at_point, describe
from fsi_opt.store.columns import History


class Measurer(Protocol):
    """Takes the numbers that a search needs from a run. These are its *measures*."""

    #: The same as functions that the adjoint can differentiate; none if they are too many.
    functionals: Sequence[Functional]
    #: Whether a model's steps must be iterated down to rounding, which takes up to three times as long.
    needs_smoothness: bool

    def measure(self, history: History, case: Case) -> np.ndarray:
        """Raises FsiError if this history gives none."""

    def describe(self, measures: np.ndarray, point: Point) -> str:
        """For a line of progress."""


@dataclass(frozen=True)
class Bench:
    """What all predictors of one search share."""

    comm: MPI.Comm
    journal: Journal
    measurer: Measurer
    control: Control


class Predictor(ABC):
    """Every method is collective."""

    #: How much of a result changes at random from one point to the next.
    noise: float
    #: Whether thousands of points are affordable.
    in_memory = False

    def __init__(self, bench: Bench, stage: str, case: Case) -> None:
        self.bench, self.stage, self.case = bench, stage, case

    def evaluate(self, points: Sequence[Point]) -> list[Evaluation]:
        """Only points that are new are run. Raises Stopped."""
        # Ranks on different processors may round an optimiser's step differently.
        points = self.bench.comm.bcast(points)
        entries = [self.bench.journal.entry(self.stage, point, self.in_memory) for point in points]
        if waiting := list({id(each): each for each in entries if not each.has_ended}.values()):
            interrupts.check(self.bench.comm)
            self._run(waiting)
        return entries

    @abstractmethod
    def _run(self, waiting: Sequence[Evaluation]) -> None: ...

    def adjoint_refusal(self, names: Sequence[str]) -> str | None:
        """Have `derivatives` use the adjoint from now on, or else say why it cannot."""
        return "with --model, derivatives are taken by differences"

    def derivatives(self, point: Point) -> np.ndarray | None:
        """(measures, parameters); None if they are left to differences."""
        return None

    def _outcome(self, point: Point, history: Callable[[Case], History]) -> Outcome:
        """The measures, or why there are none. Not collective."""
        try:
            case = at_point(self.case, point)
            measures = self.bench.measurer.measure(history(case), case)
        except (InputError, SolverError) as failure:
            return str(failure)
        return [value if np.isfinite(value) else None for value in measures.tolist()]

    def _line(self, each: Evaluation) -> str:
        if each.values is None:
            return f"{describe(each.parameters)}: failed. {str(each.failure).splitlines()[0]}"
        found = self.bench.measurer.describe(np.array(each.values, dtype=float), each.parameters)
        return f"{describe(each.parameters)}: {found}"
