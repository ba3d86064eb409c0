"""Empirical quadrature: a few points with positive weights that integrate the training remainders.

Point i adds the matrix Σ_c tests[i, c] ⊗ remainders[i, c], of rows by states. Those matrices are
never formed: their products with each other come from the two small factors.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.remainder import Candidates
from fsi_opt.rom.nonnegative import forward_selection, positive_weights


class _Points:
    """The candidates of all integrals in one numbering, each scaled to add a matrix of unit norm."""

    def __init__(self, candidates: Sequence[Candidates], row_weights: np.ndarray) -> None:
        self.ends = np.cumsum([len(each.priorities) for each in candidates])
        tests = [each.integral.tests @ row_weights.T for each in candidates]
        remainders = [each.remainders.astype(float) for each in candidates]
        squares = [((t @ t.mT) * (r @ r.mT)).sum(axis=(1, 2)) for t, r in zip(tests, remainders, strict=True)]
        noise = [
            (np.vecdot(t, t) * each.cancelled**2).sum(axis=1)
            for t, each in zip(tests, candidates, strict=True)
        ]
        rounding = tuning.KERNEL_ROUNDING**2 * remainders[0].shape[2] * np.concatenate(noise)
        self.norms = np.sqrt((np.concatenate(squares) + rounding).clip(1e-300))
        self._counts = np.concatenate([np.full(*each.shape[:2]) for each in tests])
        self._starts = np.cumsum(self._counts) - self._counts
        self._tests = np.vstack([each.reshape(-1, each.shape[2]) for each in tests])
        self._remainders = np.vstack([each.reshape(-1, each.shape[2]) for each in remainders])
        sizes = np.linalg.norm(self._remainders, axis=1, keepdims=True).clip(1e-300)
        self._remainders /= sizes
        self._tests *= sizes / np.repeat(self.norms, self._counts)[:, None]
        self._single = self._tests.astype(np.float32), self._remainders.astype(np.float32)
        #: The numbers that the kernel reads for each point.
        self.costs = np.concatenate(
            [
                np.full(len(t), each.integral.inputs.shape[1] + t[0].size)
                for each, t in zip(candidates, tests, strict=True)
            ]
        )

    def _factors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = self._counts[points]
        starts = np.cumsum(counts) - counts
        rows = np.repeat(self._starts[points] - starts, counts) + np.arange(counts.sum())
        return self._tests[rows], self._remainders[rows], starts

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if not (len(left) and len(right)):
            return np.zeros((len(left), len(right)))
        c, d, right_starts = self._factors(right)
        rows = []
        for part in np.array_split(left, -(-len(left) // tuning.GRAM_POINTS)):
            a, b, left_starts = self._factors(part)
            products = a @ c.T
            products *= b @ d.T
            rows.append(np.add.reduceat(np.add.reduceat(products, left_starts), right_starts, axis=1))
        return np.vstack(rows)

    def sum(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        tests, remainders, _ = self._factors(points)
        return np.asarray((tests.T * np.repeat(weights, self._counts[points])) @ remainders)

    def products(self, points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        tests, remainders, starts = self._factors(points)
        return np.add.reduceat(np.vecdot(tests, remainders @ matrix.T), starts)

    def rough_products(self, matrix: np.ndarray) -> np.ndarray:
        """With all points, in single precision."""
        tests, remainders = self._single
        return np.add.reduceat(np.vecdot(tests, remainders @ matrix.T.astype(np.float32)), self._starts)


def fit(
    candidates: Sequence[Candidates], target: np.ndarray, row_weights: np.ndarray
) -> Iterator[tuple[float, list[tuple[np.ndarray, np.ndarray]]]]:
    """Ever larger sets of points, until more points are no help.

    Each is its root mean square error over the states, and for each integral the points and their
    weights. Errors are multiplied by the matrix `row_weights`.
    """
    points, target = _Points(candidates, row_weights), row_weights @ target
    active, weights, gram = np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 0))
    factor, missing, errors = gram, target, []
    while True:
        interrupts.check(MPI.COMM_SELF)
        errors.append(float(np.linalg.norm(missing) / np.sqrt(target.shape[1])))
        owners = np.searchsorted(points.ends, active, side="right")
        firsts, scaled = [0, *points.ends[:-1]], weights / points.norms[active]
        yield (
            errors[-1],
            [(active[owners == i] - first, scaled[owners == i]) for i, first in enumerate(firsts)],
        )

        count = max(12, int(tuning.POINT_GROWTH * len(active)))
        gains = points.rough_products(missing) / np.sqrt(points.costs)
        gains[active] = 0
        pool = np.argsort(-gains)[: tuning.POOL_FACTOR * count + 100]
        pool = pool[gains[pool] > 0]
        if not len(pool) or (len(errors) > 4 and errors[-1] > 0.99 * errors[-5]):
            return
        across, within = points.gram(active, pool), points.gram(pool, pool)
        np.fill_diagonal(within, 1)
        explained = scipy.linalg.solve_triangular(factor, across, lower=True, check_finite=False)
        fresh = forward_selection(
            within - explained.T @ explained, points.products(pool, missing), points.costs[pool], count
        )
        gram = np.block([[gram, across[:, fresh]], [across[:, fresh].T, within[np.ix_(fresh, fresh)]]])
        active = np.concatenate([active, pool[fresh]])
        start = np.concatenate([weights, np.zeros(len(fresh))])
        kept, weights, factor = positive_weights(gram, points.products(active, target), start)
        active, gram = active[kept], gram[np.ix_(kept, kept)]
        missing = target - points.sum(active, weights)
