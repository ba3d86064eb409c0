"""Proper orthogonal decomposition of distributed columns, in pieces."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import batched

import numpy as np
import scipy.linalg

from fsi_opt.parallel import total
from fsi_opt.rom import tuning
from fsi_opt.rom.products import InnerProduct


@dataclass(frozen=True)
class Modes:
    """Orthonormal columns, in order of their energy."""

    vectors: np.ndarray
    #: The eigenvalues of the data's Gramian, one for each vector.
    energies: np.ndarray
    #: The energy that all of them together leave out.
    lost: float

    def discarded(self) -> np.ndarray:
        """The share of the energy that the first 0, 1, 2 and so on modes leave out."""
        tails = np.append(np.cumsum(self.energies[::-1])[::-1], 0.0) + self.lost
        return tails / (tails[0] or 1.0)

    def leading(self, tolerance: float) -> np.ndarray:
        """The fewest vectors that leave out at most this share of the energy, or else all."""
        return self.vectors[:, : np.count_nonzero(self.discarded()[:-1] > tolerance)]


class Pod:
    """An incremental singular value decomposition: it holds the modes so far, and never the data.

    It keeps enough modes for `Modes.leading` at `tolerance` or above, and at most `most_modes`.
    Every method is collective on the product's communicator.
    """

    def __init__(self, product: InnerProduct, tolerance: float, most_modes: int | None = None) -> None:
        self._product, self._tolerance, self._most_modes = product, tolerance, most_modes
        self._vectors, self._singular = np.zeros((product.size, 0)), np.zeros(0)
        self._lost = self._energy = 0.0

    def add(self, columns: np.ndarray, negligible: float = 0.0) -> None:
        """Take in more data. Modes whose singular value is below `negligible` are dropped."""
        product = self._product
        weighted = product(columns)
        self._energy += product.comm.allreduce(float(np.einsum("ij,ij->", columns, weighted)))
        if not self._energy > 0:
            return
        noise = tuning.POD_ROUND_OFF * np.sqrt(self._energy)
        known = total(product.comm, self._vectors.T @ weighted)
        fresh = new_directions(columns - self._vectors @ known, product, self._vectors, noise)
        core = np.block(
            [
                [np.diag(self._singular), known],
                [np.zeros((fresh.shape[1], len(known))), total(product.comm, fresh.T @ weighted)],
            ]
        )
        if not core.size:
            return
        # From one rank, as the vectors' signs must agree to the last bit.
        rotation, singular = product.comm.bcast(_left_singular(core) if product.comm.rank == 0 else None)
        tails = np.cumsum(singular[::-1] ** 2)[::-1]
        needed = tails + self._lost > tuning.POD_EARLY_LOSS * self._tolerance * self._energy
        kept = np.count_nonzero((needed & (singular > max(noise, negligible)))[: self._most_modes])
        self._lost += float(np.sum(singular[kept:] ** 2))
        self._singular = singular[:kept]
        self._vectors = self._vectors @ rotation[: len(known), :kept] + fresh @ rotation[len(known) :, :kept]

    def modes(self) -> Modes:
        """The modes of all that has been added."""
        return Modes(repaired(self._vectors, self._product), self._singular**2, self._lost)


def pod(vectors: Iterable[np.ndarray], product: InnerProduct, tolerance: float) -> Modes:
    """The modes of vectors that come one at a time."""
    decomposition = Pod(product, tolerance)
    for piece in batched(vectors, tuning.POD_BATCH):
        decomposition.add(np.array(piece).T)
    return decomposition.modes()


def extended(basis: np.ndarray, columns: np.ndarray, product: InnerProduct) -> np.ndarray:
    """An orthonormal `basis`, followed by orthonormal columns for what `columns` add to its span."""
    noise = 100 * tuning.POD_ROUND_OFF * np.sqrt(product.squares(columns).sum())
    return np.hstack([basis, new_directions(remainder(columns, basis, product), product, basis, noise)])


def remainder(columns: np.ndarray, basis: np.ndarray, product: InnerProduct) -> np.ndarray:
    """The part of `columns` that is orthogonal to an orthonormal `basis`."""
    return columns - basis @ product.gram(basis, columns)


def repaired(vectors: np.ndarray, product: InnerProduct) -> np.ndarray:
    """Nearly orthonormal columns made orthonormal, with every leading span as it was."""
    gram = product.gram(vectors, vectors)
    if np.abs(gram - np.eye(len(gram))).max(initial=0) < 1e-13:
        return vectors
    return vectors @ np.linalg.inv(np.linalg.cholesky(gram)).T


def new_directions(rest: np.ndarray, product: InnerProduct, basis: np.ndarray, noise: float) -> np.ndarray:
    """Orthonormal columns for `rest`, which is orthogonal to `basis` but for round-off."""

    def resolved(columns: np.ndarray, known: np.ndarray) -> np.ndarray:
        fresh = _principal(columns, product, noise**2)
        # Normalising has magnified the round-off. A direction that was little else shrinks here, and goes.
        return _principal(remainder(fresh, known, product), product, 0.25)

    large = resolved(rest, basis)
    if large.shape[1] == rest.shape[1]:
        return large
    # What was too small to show in one Gram matrix beside the large directions shows without them.
    return np.hstack([large, resolved(remainder(rest, large, product), np.hstack([basis, large]))])


def _principal(columns: np.ndarray, product: InnerProduct, least_energy: float) -> np.ndarray:
    """The method of snapshots."""
    gram, comm = product.gram(columns, columns), product.comm
    energies, mixes = comm.bcast(np.linalg.eigh(gram) if comm.rank == 0 else None)
    kept = energies > max(least_energy, tuning.GRAM_RESOLUTION * energies.max(initial=0))
    return columns @ (mixes[:, kept] / np.sqrt(energies[kept]))


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # The fast driver gives up on rare matrices.
        vectors, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return vectors, values
