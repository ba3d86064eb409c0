"""The modes that move the solid most, with damping or in a fluid. Every function is collective.

The solid is let go from each of its slowest shapes. A Krylov space that starts from that state splits it
into modes, and the shift moves to those that take the largest share of the motion.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsi_opt.analysis.modes.estimates import ACCEPTABLE, TOLERANCE, Eigenmode, Estimates, distinct, estimates
from fsi_opt.analysis.modes.krylov import norm
from fsi_opt.analysis.modes.pencil import Pencil, Resolvent
from fsi_opt.analysis.modes.shapes import Shape

log = logging.getLogger("fsi_opt")

#: The most vectors at a shape's first shift, and at each of at most so many that follow an estimate.
_FIRST_VECTORS, _VECTORS, _SHIFTS = 16, 20, 2
#: A mode is the solid's own from this share of the motion on, and explains the motion from the second.
_OWN, _WHOLE = 0.1, 0.7
#: So many of a shape's first estimates are followed, if they promise this much of the best mode's merit.
_LEADS, _WORTH = 3, 0.2


class _Find(NamedTuple):
    mode: Eigenmode
    #: How well it suits the shape that it came from.
    merit: float


def solid_modes(
    pencil: Pencil, shapes: Sequence[Shape], count: int
) -> tuple[list[Eigenmode], list[Eigenmode]]:
    """The shapes' own modes, shape by shape until there are `count`; and the others met, by falling merit."""
    shifts, correction = _Shifts(pencil), 1.0
    own, others = list[Eigenmode](), list[Eigenmode]()
    for shape in shapes:
        if len(own) >= count:
            break
        guess = correction * abs(shape.eigenvalue)
        if pencil.comm.rank == 0:
            log.info("Finding mode %d of %d, near %.3g Hz.", len(own) + 1, count, guess / (2 * np.pi))
        # The last shape makes up the number.
        finds = _Release(shifts, _real(pencil, shape), guess).finds(
            count - len(own) if shape is shapes[-1] else 1
        )
        others += [find.mode for find in finds]
        if not finds or finds[0].mode.share < _OWN / 10:
            if pencil.comm.rank == 0:
                log.warning(
                    "The shape near %.3g Hz has no mode of its own. It may be damped too heavily to swing.",
                    guess / (2 * np.pi),
                )
            continue
        # In a flow a shape may resonate twice: near its own frequency, and near the wake's.
        (best, merit), *rest = finds
        strong = [find.mode for find in rest if _rings(find.mode) and find.merit > _WORTH * merit]
        own = distinct(pencil, [*own, best, *strong])
        # The shapes' frequencies are estimates that tend to err alike.
        if best.share > _WHOLE / 2 and best.eigenvalue.imag:
            correction = np.clip(abs(best.eigenvalue / shape.eigenvalue), 0.7, 1.5)
    others.sort(key=lambda mode: -_merit(mode.eigenvalue, mode.share))
    return own, distinct(pencil, own + others)[len(own) :]


def _rings(mode: Eigenmode) -> bool:
    """Whether it is the solid's own, with a damping ratio below 0.1."""
    return mode.share > _OWN and -mode.eigenvalue.real < 0.1 * abs(mode.eigenvalue)


def with_share(pencil: Pencil, shapes: Sequence[Shape], mode: Eigenmode) -> Eigenmode:
    """A mode that was found in another way, with its share."""
    resolvent, share = Resolvent(pencil, mode.eigenvalue * (1 + 1e-5)), 0.0
    for shape in shapes:
        *_, each = estimates(resolvent, resolvent.state(_real(pencil, shape)), 3)
        share = max(share, each.shares()[np.abs(each.eigenvalues - mode.eigenvalue).argmin()])
    return replace(mode, share=float(share))


def chosen(modes: Sequence[Eigenmode], count: int) -> list[Eigenmode]:
    """The first `count`, except that one of the solid's own that grows is never passed over."""
    return sorted(modes, key=lambda mode: not (mode.grows and mode.share > _OWN))[:count]


def _merit(eigenvalue: np.ndarray | complex, share: np.ndarray | float) -> np.ndarray:
    """About the height of a mode's resonance. Heavily damped ones come in crowds whose shares cancel."""
    damping_ratio = np.maximum(-np.real(eigenvalue), 0) / np.maximum(np.abs(eigenvalue), 1e-300)
    return np.asarray(np.minimum(share, 1) / (0.1 + damping_ratio))


def _real(pencil: Pencil, shape: Shape) -> np.ndarray:
    """An iterate with a real unit shape. Those of a conjugate pair differ."""
    real = shape.shape.real + shape.shape.imag
    return pencil.iterate("solid", real / norm(pencil.comm, real)) + 0j


class _Shifts:
    """Keeps the last factorisation, which may serve the next shape too."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._last: Resolvent | None = None

    def near(self, shift: complex, slack: float) -> Resolvent:
        """At a shift, or within some share of it."""
        if self._last is None or abs(self._last.shift - shift) > slack * abs(shift):
            self._last = None  # which frees its memory first
            self._last = Resolvent(self.pencil, complex(shift))
        return self._last


class _Release:
    """The motion from one displacement, whose angular frequency is guessed."""

    def __init__(self, shifts: _Shifts, iterate: np.ndarray, guess: float) -> None:
        self._shifts, self._iterate, self._guess = shifts, iterate, guess
        self._finds: list[_Find] = []

    def finds(self, wanted: int) -> list[_Find]:
        """Its modes, the best first: `wanted` or more, if it has them."""
        each = self._estimates(self._guess * (0.1 + 1j), 0.2, _FIRST_VECTORS)
        promises, done = self._promises(each), each.within(ACCEPTABLE)
        leads = [(promises[i], each.eigenvalues[i]) for i in np.argsort(-promises) if not done[i]]
        del each
        for promise, lead in leads[: _LEADS + wanted - 1]:
            if not promise or (len(self._finds) >= wanted and self._outdoes(promise)):
                break
            if all(abs(lead - find.mode.eigenvalue) > 0.01 * abs(lead) for find in self._finds):
                self._follow(lead)
        return self._finds

    def _outdoes(self, promise: float) -> bool:
        """Whether the best mode so far explains the motion, or is far better than a lead promises to be."""
        mode, merit = self._finds[0]
        return _WHOLE < mode.share < 1 / _WHOLE or promise < _WORTH * merit

    def _follow(self, lead: complex) -> None:
        for _ in range(_SHIFTS):
            # Not on the estimate itself, where the equations may be singular.
            each = self._estimates(lead + 1e-3 * max(abs(lead), self._guess / 10), 0.0, _VECTORS, lead)
            best = self._best(each, lead)
            if each.within(ACCEPTABLE)[best]:
                return
            lead = each.eigenvalues[best]
            del each

    def _estimates(self, shift: complex, slack: float, most: int, lead: complex | None = None) -> Estimates:
        """At a shift, or within some slack of it, until the best has converged. Those that have are kept."""
        resolvent = self._shifts.near(shift, slack)
        for each in estimates(resolvent, resolvent.state(self._iterate), most):
            best = self._best(each, lead)
            if each.within(TOLERANCE)[best]:
                break
            # A clear winner that is slow to converge here is better followed.
            clear = each.within(1e-3)[best] and each.shares()[best] > _WHOLE
            if lead is None and clear and each.size >= 8 and not each.within(ACCEPTABLE)[best]:
                break
        promises = self._promises(each) * each.within(ACCEPTABLE)
        good = np.argsort(-promises)[: min(4, int(np.count_nonzero(promises > 1e-4)))]
        modes = each.modes(good, each.shares())
        finds = self._finds + [_Find(mode, promises[i]) for i, mode in zip(good, modes, strict=True)]
        finds.sort(key=lambda find: -find.merit)
        kept = distinct(self._shifts.pencil, [find.mode for find in finds])
        self._finds = [find for find in finds if any(find.mode is mode for mode in kept)]
        return each

    def _best(self, each: Estimates, lead: complex | None) -> int:
        """The most promising estimate, or that which a lead most likely stood for."""
        distances = 1.0 if lead is None else np.abs(each.eigenvalues - lead) / abs(lead) + 0.01
        return int((self._promises(each) / distances**2).argmax())

    def _promises(self, each: Estimates) -> np.ndarray:
        """The estimates' merits, less for their errors and for lying far from the shape's frequency."""
        sizes = np.abs(each.eigenvalues)
        # Another position or volume is another steady state, and no motion.
        moves = sizes > each.errors * each.within(1e-3) + 1e-7 * self._guess
        remoteness = np.minimum(np.abs(np.log(sizes / self._guess + 1e-300)), 1.5)
        discount = (1 + 20 * each.errors / each.scales) * (1 + 3 * remoteness**2)
        return np.asarray(each.is_upper * moves * _merit(each.eigenvalues, each.shares()) / discount)
