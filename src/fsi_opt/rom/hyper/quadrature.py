"""Empirical quadrature: a few points with positive weights that integrate the training remainders.

Each point adds a matrix of rows by states. Those matrices are never formed: their products with each other
come from the two small factors that `Candidates` hold.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.candidates import Candidates
from fsi_opt.rom.nonnegative import forward_selection, positive_weights
from fsi_opt.rom.team import Team

#: For each integral, the numbers of some of its points, and their weights.
type Choice = list[tuple[np.ndarray, np.ndarray]]


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


class _Points:
    """The candidates of all integrals in one numbering."""

    def __init__(self, candidates: Sequence[Candidates], team: Team) -> None:
        self._candidates, self._team = candidates, team
        counts = [len(each.numbers) for each in candidates]
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._places = np.concatenate([np.arange(count) for count in counts])
        self.costs = np.repeat([each.cost for each in candidates], counts)

    def _groups(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Candidates, np.ndarray]]:
        """For each integral: which of `points` are its, and where they lie among its candidates."""
        for owner, candidates in enumerate(self._candidates):
            which = np.flatnonzero(self._owners[points] == owner)
            yield which, candidates, self._places[points[which]]

    def _factors(self, points: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """In blocks: which of `points`, and their tests and remainders as (outputs, points, ...)."""
        return [
            (
                which[block],
                *(a[places[block]].swapaxes(0, 1).astype(float, "C") for a in (c.tests, c.remainders)),
            )
            for which, c, places in self._groups(points)
            for block in map(list, batched(range(len(which)), tuning.GRAM_ROWS // c.tests.shape[1]))
        ]

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        rights, result = self._factors(right), np.zeros((len(left), len(right)))

        def rows(block: tuple[np.ndarray, ...]) -> np.ndarray:
            interrupts.check(MPI.COMM_SELF)
            found, (_, a, b) = np.zeros((len(block[0]), len(right))), block
            for which, c, d in rights:
                products = _flat(a) @ _flat(c).T
                products *= _flat(b) @ _flat(d).T
                found[:, which] = products.reshape(*a.shape[:2], *c.shape[:2]).sum(axis=0).sum(axis=1)
            return found

        lefts = self._factors(left)
        for (which, *_), found in zip(lefts, self._team.map(rows, lefts), strict=True):
            result[which] = found
        return result

    def sum(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        factors = self._factors(points)
        return np.asarray(sum(_flat(a * weights[which, None]).T @ _flat(b) for which, a, b in factors))

    def products(self, points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        result = np.zeros(len(points))
        for which, tests, remainders in self._factors(points):
            result[which] = np.vecdot(tests, remainders @ matrix.T).sum(axis=0)
        return result

    def rough_products(self, matrix: np.ndarray) -> np.ndarray:
        """With all points, in single precision."""
        single = matrix.T.astype(np.float32)

        def products(each: Candidates) -> np.ndarray:
            tested = each.remainders.reshape(-1, len(single)) @ single
            return np.asarray(np.vecdot(each.tests, tested.reshape(each.tests.shape)).sum(axis=1))

        return np.concatenate(self._team.map(products, self._candidates))

    def choice(self, points: np.ndarray, weights: np.ndarray) -> Choice:
        return [
            (c.numbers[places], weights[which] / c.norms[places]) for which, c, places in self._groups(points)
        ]


class _Rule(NamedTuple):
    """Some of the points, with their best positive weights."""

    points: np.ndarray
    weights: np.ndarray
    products: np.ndarray  #: with the target
    gram: np.ndarray
    factor: np.ndarray  #: Cholesky's, of `gram`
    missing: np.ndarray  #: of the target


def fit(candidates: Sequence[Candidates], target: np.ndarray, team: Team) -> Iterator[tuple[float, Choice]]:
    """Ever larger sets of points, until no more help. Each has its root mean square error over the states."""
    if not candidates:
        yield 0.0, []
        return
    points, errors = _Points(candidates, team), []
    rule = _Rule(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), target)
    while True:
        errors.append(float(np.linalg.norm(rule.missing) / np.sqrt(target.shape[1])))
        yield errors[-1], points.choice(rule.points, rule.weights)

        count = max(24, int(tuning.POINT_GROWTH * len(rule.points)))
        gains = points.rough_products(rule.missing) / np.sqrt(points.costs)
        gains[rule.points] = 0
        pool = np.argsort(-gains)[: tuning.POOL_FACTOR * count + 100]
        pool = pool[gains[pool] > 0]
        if not len(pool) or (len(errors) > 4 and errors[-1] > 0.99 * errors[-5]):
            return
        gram = points.gram(np.append(rule.points, pool), pool)
        rule = team.agreed(partial(_grown, rule, points, target, pool, gram, count))


def _grown(
    rule: _Rule, points: _Points, target: np.ndarray, pool: np.ndarray, gram: np.ndarray, count: int
) -> _Rule:
    """With the best `count` points of a pool. `gram` has its products with the rule's, and then its own."""
    across, within = np.split(gram, [len(rule.points)])
    np.fill_diagonal(within, 1)
    explained = scipy.linalg.solve_triangular(rule.factor, across, lower=True, check_finite=False)
    fresh = forward_selection(
        within - explained.T @ explained, points.products(pool, rule.missing), points.costs[pool], count
    )
    gram = np.block([[rule.gram, across[:, fresh]], [across[:, fresh].T, within[np.ix_(fresh, fresh)]]])
    members = np.append(rule.points, pool[fresh])
    products = np.append(rule.products, points.products(pool[fresh], target))
    kept, weights, factor = positive_weights(gram, products, np.append(rule.weights, np.zeros(len(fresh))))
    missing = target - points.sum(members[kept], weights)
    return _Rule(members[kept], weights, products[kept], gram[np.ix_(kept, kept)], factor, missing)
