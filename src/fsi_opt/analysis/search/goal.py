"""What a search needs to know of its purpose."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from fsi_opt.analysis.search.predictors import Measurer
from fsi_opt.analysis.search.response import Response
from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.parametric.batch import Point
from fsi_opt.store.search_files import Curve


@dataclass(frozen=True)
class Options:
    """The options that `optimize` and `calibrate` share."""

    model: Path | None = None
    start_from: Path | None = None
    #: The search ends once its steps are shorter than this share of each range.
    tolerance: float = 1e-3
    #: The relative difference up to which a model, or a deformed mesh, agrees with a full run.
    agreement: float = 0.02
    max_runs: int = 300
    #: Whether a full run checks an optimum that was found on a model or on a deformed mesh.
    check: bool = True

    def require_valid(self) -> None:
        if not 1e-9 <= self.tolerance <= 0.1:
            raise InputError(
                f"--tolerance is a share of each range, from 1e-9 to 0.1. Got {self.tolerance:g}."
            )
        if not 0 < self.agreement <= 1:
            raise InputError(f"--agreement is a fraction, such as 0.02 for 2 %. Got {self.agreement:g}.")
        if self.max_runs < 1:
            raise InputError(f"--max-runs must be at least 1, got {self.max_runs}.")


class Found(NamedTuple):
    """Where an optimiser has ended."""

    unit: np.ndarray
    #: False if it has used up its runs.
    converged: bool


class Verdict(NamedTuple):
    """A prediction against a full run at the same point."""

    #: The relative difference in each measure or column.
    differences: dict[str, float]
    #: Whether the predictor is good enough. If not, it is made anew.
    agrees: bool
    #: The final answer, if the full run leaves no reason to search again.
    answer: Found | None
    #: What is minimised, in the full run; infinite if that breaks a constraint.
    value: float


class Goal(Measurer, Protocol):
    """An objective under constraints, or data to fit."""

    #: The command's name.
    command: str
    #: The files that it has read, by their options.
    files: Mapping[str, Path]
    #: What `prepare` has found amiss.
    warnings: Sequence[str]

    def plan(self) -> Mapping[str, object]:
        """What must stay the same on resuming, by the options' names."""

    def prepare(self, case: Case, columns: Collection[str], times: np.ndarray) -> Case:
        """Refuse runs with these columns and times, or else give the case that they should run."""

    def choose_method(self, response: Response) -> None:
        """Before the first search on a new predictor. Refuses a method that cannot work on it."""

    def search(self, response: Response, start: np.ndarray, runs: int, nearby: bool) -> Found:
        """Within about so many runs. `nearby` says that the start is an earlier search's optimum."""

    def judge(self, response: Response, found: Found, full: np.ndarray) -> Verdict:
        """`full` are the measures of a full run at the point that was found on `response`."""

    def result(self, response: Response, unit: np.ndarray) -> dict[str, Any]:
        """Its entries of optimum.json. `warnings` are shown, and a `failure` is raised."""

    def tabulate(self, measures: np.ndarray, point: Point) -> dict[str, float]:
        """Its columns of evaluations.csv. The first is what is minimised."""

    def curves(self) -> Mapping[str, Curve]:
        """After `result`: any data, with their fit."""
