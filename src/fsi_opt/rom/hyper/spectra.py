"""How many modes some runs need, from the products of their condensed snapshots alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsi_opt.rom import tuning


def tolerance_factor(name: str) -> float:
    """The energy that a field's modes may leave out, over that of the fluid's."""
    return tuning.SOLID_TOLERANCE_FACTOR if name == "displacement" else 1.0


class Energies(NamedTuple):
    """Of one field in one run, as mean squares over its snapshots."""

    columns: int  #: the number that stand for the snapshots
    lost: float  #: what those leave out
    variation: float
    whole: float


class LocalSpectrum(NamedTuple):
    """The proper orthogonal decomposition of some of the runs."""

    mixes: np.ndarray  #: (columns of all runs, modes)
    #: The modes' energies, followed by that which they all leave out.
    energies: np.ndarray
    #: The share of its variation that the first 0, 1, 2 and so on modes miss, in the run that fares worst.
    errors: np.ndarray

    def count_for_error(self, error: float) -> int:
        """The fewest modes that miss at most so much, or hardly more than all of them do."""
        return int(np.count_nonzero(self.errors[:-1] > max(error, 1.5 * self.errors[-1])))

    def count_for_energy(self, tolerance: float) -> int:
        """The fewest modes that leave out at most this share of the energy, or else all."""
        tails = np.cumsum(self.energies[::-1])[::-1]
        return int(np.count_nonzero(tails[:-1] > tolerance * tails[0]))


class Spectrum:
    """One field in all runs."""

    def __init__(self, gram: np.ndarray, runs: Sequence[Energies]) -> None:
        self._gram, self.runs = gram, runs
        self._owners = np.repeat(np.arange(len(runs)), [run.columns for run in runs])
        self._known: dict[tuple[int, ...], LocalSpectrum] = {}

    def of(self, runs: Sequence[int]) -> LocalSpectrum:
        if tuple(runs) not in self._known:
            self._known[tuple(runs)] = self._decomposed(runs)
        return self._known[tuple(runs)]

    def _decomposed(self, runs: Sequence[int]) -> LocalSpectrum:
        own = np.isin(self._owners, runs)
        energies, vectors = np.linalg.eigh(self._gram[np.ix_(own, own)])
        # Beside a prescribed field, the free part may be round-off alone.
        whole = sum(self.runs[run].whole for run in runs)
        kept = np.flatnonzero(energies > tuning.GRAM_RESOLUTION * whole)[::-1]
        energies, vectors = energies[kept], vectors[:, kept]
        mixes = np.zeros((len(own), len(kept)))
        mixes[own] = vectors / np.sqrt(energies)
        errors = []
        for run in runs:
            shares = energies * (vectors[self._owners[own] == run] ** 2).sum(axis=0)
            tails = np.cumsum(np.append(shares, self.runs[run].lost)[::-1])[::-1]
            errors.append(np.sqrt(tails / (self.runs[run].variation or np.inf)))
        lost = sum(self.runs[run].lost for run in runs)
        return LocalSpectrum(mixes, np.append(energies, lost), np.max(errors, axis=0))
