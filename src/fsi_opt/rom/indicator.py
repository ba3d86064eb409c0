"""How far a reduced run is from solving the full equations, and what that says about its error."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from fsi_opt.case import Case
from fsi_opt.coupling.implicit import ImplicitStep
from fsi_opt.coupling.single import SingleStep
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure
from fsi_opt.rom import tuning
from fsi_opt.rom.accuracy import monitored_names
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.products import InnerProduct
from fsi_opt.rom.trust import Evidence, judge
from fsi_opt.stepper import Verdict

#: The squared norm of each side's Newton correction at a point.
type Correction = Callable[[Point], np.ndarray]


class Samples[T]:
    """A few evenly spaced members of a series of unknown length, and its last."""

    def __init__(self, kept: Sequence[T] = (), count: int = 0, last: T | None = None) -> None:
        """The arguments continue a series."""
        self.kept, self.count, self._last = list(kept), count, last

    @property
    def _stride(self) -> int:
        return 1 << (self.count // tuning.INDICATOR_STATES).bit_length()

    def offer(self, member: T) -> None:
        stride, self._last = self._stride, member
        self.count += 1
        if self.count % stride == 0:
            self.kept.append(member)
        if self._stride > stride:
            self.kept = self.kept[1::2]

    def taken(self) -> list[T]:
        return self.kept + ([self._last] if self._last is not None and self.count % self._stride else [])


def defect(
    problem: Problem, products: Mapping[str, InnerProduct], points: Iterable[Point], correction: Correction
) -> float | None:
    """The full solver's first Newton correction at some points, relative to them; None without any.

    It is the larger of the two sides'. Collective.
    """
    constraints = problem.monolithic_constraints()
    found: list[np.ndarray] = []
    try:
        for point in points:
            admitted = point.iterate.copy()
            for side in reversed(constraints):  # The fluid's values follow the solid.
                constraints[side].impose(
                    problem.share(admitted, side), point.step.at(admitted).prescribed(side)
                )
            missed = correction(point.step.at(admitted)) + _squares(
                problem, products, admitted - point.iterate
            )
            found.append(np.array([missed, _squares(problem, products, point.iterate)]))
    except StepFailure:
        return np.inf
    if not found:
        return None
    corrections, sizes = np.sum(found, axis=0)
    if not np.isfinite(found).all() or (corrections.any() and not sizes.any()):
        return np.inf
    return float(np.sqrt(corrections[sizes > 0] / sizes[sizes > 0]).max(initial=0))


def _squares(problem: Problem, products: Mapping[str, InnerProduct], iterate: np.ndarray) -> np.ndarray:
    return np.array([product.norm(problem.share(iterate, side)) ** 2 for side, product in products.items()])


def solved_correction(problem: Problem, products: Mapping[str, InnerProduct]) -> Correction:
    """Exact, at the cost of a factorisation."""
    rule = ImplicitStep(problem) if problem.interface else SingleStep(problem, next(iter(problem.parts)))

    def correction(point: Point) -> np.ndarray:
        rule.linearise(Linearisation(point))
        return _squares(problem, products, rule.increment(point.imbalance(), point.split.control))

    return correction


def estimated_correction(tests: Mapping[str, np.ndarray]) -> Correction:
    """An estimate from the residual alone.

    `tests` has each side's rows of all sides' random test functions.
    """
    ends = np.cumsum([tuning.RANDOM_TESTS[side] for side in tests])

    def correction(point: Point) -> np.ndarray:
        tested = point.problem.comm.allreduce(sum(point.side_residual(side) @ tests[side] for side in tests))
        return np.array([part @ part for part in np.split(tested, ends[:-1])])

    return correction


def assess(
    model: ModelFile, case: Case, found: float | None, columns: Iterable[str] = ()
) -> tuple[Verdict, list[str]]:
    """The verdict on a run of which only the defect is known, and any warning.

    `columns` are its history's.
    """
    if found is None:
        return {}, []
    return judge(model, case, Evidence(found, dict.fromkeys(monitored_names(columns))))
