"""Empirical quadrature: a few entities with positive weights that add up to what all of them do.

See Farhat, Avery, Chapman and Cortial (2014), who call it energy-conserving sampling and weighting.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from fsi_opt.rom import tuning as shared_tuning
from fsi_opt.rom.nonnegative import forward_selection, positive_weights
from fsi_opt.rom.projection import tuning


class Candidates(NamedTuple):
    """Some entities, and what each adds to the sum that is to be fitted."""

    #: Rows of a side's number and then of an entity as in a Sample.
    entities: np.ndarray
    shares: np.ndarray  #: (entities, numbers)
    priorities: np.ndarray


class Pool:
    """Takes in every entity's share, and keeps their sum and a bounded number of candidates.

    Those are drawn at random, the more likely the more they add.
    """

    def __init__(self, size: int) -> None:
        self._sum, self._random = np.zeros(size), np.random.default_rng(0)
        self._kept = Candidates(np.zeros((0, 3), dtype=int), np.zeros((0, size), np.float32), np.zeros(0))

    def add(self, side: int, entities: np.ndarray, shares: np.ndarray) -> None:
        """Take in some of this rank's entities."""
        self._sum += shares.sum(axis=0, dtype=float)
        priorities = np.sqrt(np.sqrt(np.vecdot(shares, shares))) / self._random.uniform(size=len(shares))
        rows = np.column_stack([np.full(len(entities), side), entities])
        self._kept = _foremost([self._kept, Candidates(rows, shares.astype(np.float32), priorities)])

    def gathered(self, comm: MPI.Comm) -> tuple[Candidates, np.ndarray]:
        """The sum over all ranks, and their candidates, which only rank 0 gets. Collective."""
        priorities = np.sort(np.concatenate(comm.allgather(self._kept.priorities)))
        chosen = self._kept.priorities >= priorities[-tuning.CANDIDATE_CELLS :].min(initial=np.inf)
        own = Candidates(*(array[chosen] for array in self._kept))
        return _foremost(comm.gather(own) or [own]), comm.allreduce(self._sum)


def _foremost(pieces: list[Candidates]) -> Candidates:
    joined = Candidates(*map(np.concatenate, zip(*pieces, strict=True)))
    order = np.argsort(-joined.priorities)[
        : min(tuning.CANDIDATE_CELLS, int(np.count_nonzero(joined.priorities)))
    ]
    return Candidates(*(array[order] for array in joined))


class Fit(NamedTuple):
    """Some of the candidates, with their weights and the norm of what they miss."""

    entities: np.ndarray
    weights: np.ndarray
    miss: float


def fits(candidates: Candidates, target: np.ndarray) -> Iterator[Fit]:
    """Ever larger ones, from the empty one on, until more entities are no help or too many."""
    shares = candidates.shares
    norms = np.sqrt(np.einsum("ij,ij->i", shares, shares, dtype=float))
    active, weights, columns = np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, len(target)))
    gram = factor = np.zeros((0, 0))
    missing, misses = target, list[float]()
    while True:
        misses.append(float(np.linalg.norm(missing)))
        yield Fit(candidates.entities[active], weights / norms[active], misses[-1])

        count = max(4, int(shared_tuning.POINT_GROWTH * len(active)))
        gains = shares @ (missing / (misses[-1] or 1.0)).astype(np.float32) / norms
        gains[active] = 0
        pool = np.argsort(-gains)[: shared_tuning.POOL_FACTOR * count + 100]
        pool = pool[gains[pool] > 0]
        has_stalled = len(misses) > 4 and misses[-1] > 0.99 * misses[-5]
        if not len(pool) or has_stalled or len(active) >= tuning.MOST_CELLS:
            return
        offered = shares[pool] / norms[pool, None]
        across, within = columns @ offered.T, offered @ offered.T
        explained = scipy.linalg.solve_triangular(factor, across, lower=True, check_finite=False)
        fresh = forward_selection(
            within - explained.T @ explained, offered @ missing, np.ones(len(pool)), count
        )
        gram = np.block([[gram, across[:, fresh]], [across[:, fresh].T, within[np.ix_(fresh, fresh)]]])
        active, columns = np.concatenate([active, pool[fresh]]), np.vstack([columns, offered[fresh]])
        kept, weights, factor = positive_weights(gram, columns @ target, np.pad(weights, (0, len(fresh))))
        active, columns, gram = active[kept], columns[kept], gram[np.ix_(kept, kept)]
        missing = target - weights @ columns
