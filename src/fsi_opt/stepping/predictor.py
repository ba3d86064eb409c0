"""The first guess of a step, from the steps before it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import scipy.linalg

from fsi_opt.coupling.sketch import Sketch
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.timing import section
from fsi_opt.tuning import PREDICTOR_GROWTH, PREDICTOR_MEMORY, PREDICTOR_ORDERS

_MOST = PREDICTOR_ORDERS[-1]
#: Row k gives the k-th backward difference of a series that begins with its latest member.
_DIFFERENCES = scipy.linalg.pascal(_MOST, "lower").astype(float) * (-1.0) ** np.arange(_MOST)
_RIDGE = 1e-9


class Predictor:
    """Guesses a step's iterate, and its mesh with it.

    The mesh's motion is linear, so the guess's mesh is the same combination of past ones, and needs no solve.
    That does not hold with rigid bodies, or once the motion is nonlinear.
    """

    def __init__(self, problem: Problem, sketch: Sketch) -> None:
        self._problem, size = problem, problem.size
        mesh_size = problem.mesh_motion.numbering.local_size if problem.mesh_motion else 0
        self._series = LinearPrediction(lambda change: sketch(change[:size]), size + mesh_size)

    def forget(self) -> None:
        """Begin anew, as after a jump or a change of the step."""
        self._series.forget()

    @property
    def has_learnt(self) -> bool:
        """Whether it has seen a step since it began anew."""
        return self._series.has_learnt

    @contextmanager
    def guess(self, last: Point, nonlinear: bool = False) -> Iterator[np.ndarray]:
        """The iterate that is expected after the `last` accepted. Collective.

        Its mesh is known only within this context, so that round-off is never accepted and extrapolated.
        """
        problem = self._problem
        with section("acceleration"):
            iterate, mesh = np.split(self._stacked(last) + self._series.change(), [problem.size])
        motion = None if problem.bodies or nonlinear else problem.mesh_motion
        with motion.assuming(last.step.at(iterate).shift, mesh) if motion else nullcontext():
            yield iterate

    def learn(self, before: Point, after: Point, weights: np.ndarray) -> None:
        """Take in the step just accepted. `weights` are for the sketch's rows."""
        self._series.learn(self._stacked(after) - self._stacked(before), weights)

    def _stacked(self, point: Point) -> np.ndarray:
        return np.concatenate([point.iterate, point.mesh]) if self._problem.mesh_motion else point.iterate


class LinearPrediction:
    """The next change is a combination of the backward differences of the past.

    Polynomial extrapolation gives each difference the weight 1. Here the weights are those that
    would best have predicted the last step, so they adapt to the frequencies present. Several
    orders are fitted, and the one that has lately been nearest to the truth is used.
    """

    def __init__(self, sketch: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self._sketch = sketch
        #: A ring, in which step n has the row n mod its length.
        self._changes = np.zeros((_MOST, size))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._sketches: list[np.ndarray] = []
        #: For each order, the share of each past change, the latest first.
        self._candidates = np.zeros((len(PREDICTOR_ORDERS), 0))
        self._misses = -1e-9 * np.sign(PREDICTOR_ORDERS)
        self._shares = np.zeros(0)

    @property
    def has_learnt(self) -> bool:
        return self._count > 0

    def change(self) -> np.ndarray:
        """The expected change over the next step."""
        return self._shares @ self._changes[: len(self._shares)]

    def learn(self, change: np.ndarray, weights: np.ndarray) -> None:
        """Take in the change over a step."""
        latest, known = self._sketch(change), len(self._sketches)
        if known:
            past, target = self._sketches * weights, latest * weights
            misses = np.linalg.norm(self._candidates @ past[: self._candidates.shape[1]] - target, axis=1)
            self._misses = PREDICTOR_MEMORY * self._misses + np.log(misses + 1e-300)
            to_differences = _DIFFERENCES[:known, :known]
            self._candidates = _fit(to_differences @ past, target) @ to_differences
        else:
            self._candidates = np.sign(PREDICTOR_ORDERS)[:, None].astype(float)
        self._sketches = [latest, *self._sketches[: _MOST - 1]]
        past = self._sketches * weights
        sizes = np.linalg.norm(self._candidates @ past[: self._candidates.shape[1]], axis=1)
        sane = sizes <= PREDICTOR_GROWTH * np.linalg.norm(past[:2], axis=1).max()
        shares = self._candidates[np.where(sane, self._misses, np.inf).argmin()]
        self._changes[self._count % _MOST] = change
        self._shares = np.zeros(len(self._sketches))
        self._shares[(self._count - np.arange(len(shares))) % _MOST] = shares
        self._count += 1


def _fit(differences: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each order's weights, from one QR factorisation. In doubt they are polynomial extrapolation's."""
    count = len(differences)
    norms = np.maximum(np.linalg.norm(differences, axis=1), 1e-150)
    rows = np.block(
        [[differences.T / norms, change[:, None]], [_RIDGE * np.eye(count), _RIDGE * norms[:, None]]]
    )
    factor = np.linalg.qr(rows, mode="r")
    leading = factor[:count, count:] * (np.arange(count)[:, None] < PREDICTOR_ORDERS)
    return np.asarray(np.linalg.solve(factor[:count, :count], leading).T / norms)
