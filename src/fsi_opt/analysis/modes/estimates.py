"""Eigenmodes, and the estimates of them that a Krylov space gives. Every function is collective."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fsi_opt.analysis.modes.krylov import Ritz, arnoldi, norm
from fsi_opt.analysis.modes.pencil import Pencil, Resolvent

#: A mode has converged once its residual, as a change of λ, is below this share of |λ|. When the space is
#: full, the second will do.
TOLERANCE, ACCEPTABLE = 1e-7, 1e-5
#: Below this share of |λ|, a growth rate may be round-off.
_NEUTRAL = 1e-6
#: Two modes may be the same if their eigenvalues differ by less than this share.
_CLOSE = 1e-2


@dataclass(frozen=True)
class Eigenmode:
    """A small motion Re(iterate × exp(λt)), where λ is the eigenvalue."""

    eigenvalue: complex
    iterate: np.ndarray
    #: The amplitude that it gives the solid, when that is let go from a unit displacement in a slow shape.
    share: float = 0.0

    @property
    def grows(self) -> bool:
        return self.eigenvalue.real > _NEUTRAL * abs(self.eigenvalue)


class Estimates:
    """The Ritz pairs of a Resolvent, as eigenvalues λ with their errors."""

    def __init__(self, resolvent: Resolvent, ritz: Ritz) -> None:
        self._resolvent, self._ritz, shift = resolvent, ritz, resolvent.shift
        values = np.where(ritz.values == 0, 1e-100, ritz.values)
        self.eigenvalues = shift * (1 - 1 / values)
        self.errors = abs(shift) * ritz.residuals / np.abs(values) ** 2
        self.growth, self.size = self.eigenvalues.real, len(ritz.basis)
        self.scales = np.maximum(np.abs(self.eigenvalues), abs(shift) / 10)
        # A complex shift leaves real eigenvalues a little off their axis.
        is_real = (
            np.abs(self.eigenvalues.imag)
            <= np.minimum(1e3 * self.errors, 1e-3 * self.scales) + 1e-8 * self.scales
        )
        self.eigenvalues.imag[is_real] = 0
        #: A mask of one of each conjugate pair. It leaves out what has no inertia: round-off makes those
        #: infinite eigenvalues merely large.
        self.is_upper = (self.eigenvalues.imag >= 0) & (self.scales < 1e3 * abs(shift))

    def within(self, tolerance: float) -> np.ndarray:
        """A mask of those that have converged so far."""
        return np.asarray(self.errors <= tolerance * self.scales)

    def amplitudes(self) -> np.ndarray:
        """The size of each one's part of the start."""
        return self._ritz.amplitudes(self._resolvent.comm, slice(None))

    def shares(self) -> np.ndarray:
        """The amplitude that each one's part of the start, with its conjugate's, gives the solid."""
        resolvent = self._resolvent
        moved = self._ritz.amplitudes(resolvent.comm, resolvent.shape) / abs(resolvent.shift)
        return np.asarray(moved * np.where(self.eigenvalues.imag == 0, 1, 2))

    def modes(self, which: np.ndarray, shares: np.ndarray | None = None) -> list[Eigenmode]:
        """Those that a mask or some numbers pick."""
        return [
            Eigenmode(
                complex(self.eigenvalues[number]),
                self._resolvent.mode(self._ritz.vector(number)),
                0.0 if shares is None else float(shares[number]),
            )
            for number in np.arange(len(self.errors))[which]
        ]


def estimates(resolvent: Resolvent, start: np.ndarray, most: int) -> Iterator[Estimates]:
    """From ever larger Krylov spaces, of at most so many vectors."""
    return (Estimates(resolvent, ritz) for ritz in arnoldi(resolvent.comm, resolvent, start, most))


def distinct(pencil: Pencil, modes: Iterable[Eigenmode]) -> list[Eigenmode]:
    """Without those that are earlier ones again or, at a repeated eigenvalue, a mix of them."""
    kept: list[tuple[Eigenmode, np.ndarray]] = []
    for mode in modes:
        size = abs(mode.eigenvalue)
        flow, shape = (pencil.taken(side, mode.iterate) for side in ("fluid", "solid"))
        motion = np.concatenate([flow, size * shape]) + 0j
        motion /= norm(pencil.comm, motion)
        for other, direction in kept:
            if abs(other.eigenvalue - mode.eigenvalue) <= _CLOSE * size:
                motion -= pencil.comm.allreduce(np.vdot(direction, motion)) * direction
        if (rest := norm(pencil.comm, motion)) > 0.05:
            kept.append((mode, motion / rest))
    return [mode for mode, _ in kept]
