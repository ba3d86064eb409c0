"""The value of a parameter at which the steady state turns unstable."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
from mpi4py import MPI

from fsi_opt.analysis.modes.estimates import ACCEPTABLE, TOLERANCE, Eigenmode, estimates
from fsi_opt.analysis.modes.flow_modes import least_stable
from fsi_opt.analysis.modes.krylov import random_vector
from fsi_opt.analysis.modes.pencil import Pencil, Resolvent
from fsi_opt.analysis.modes.spectrum import Spectrum, spectrum
from fsi_opt.analysis.modes.steady import SteadyStates
from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError, SolverError
from fsi_opt.mesh.shape_parameters import mesh_parameters, with_parameter

log = logging.getLogger("fsi_opt")

#: Of the onset, as a share of the range and of its own value. A new mesh for each value makes noise.
_TOLERANCE, _TOLERANCE_IF_MESHED = 1e-5, 1e-3
#: The first step along a mode, the longest and the shortest, as shares of the range.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.05, 0.3, 1e-3
#: A mode is lost if it moves further from its forecast than this share of |λ|.
_STRAY = 0.25
_MOST_VECTORS, _MOST_MODES = 40, 8


class Range(NamedTuple):
    name: str
    first: float
    last: float


@dataclass(frozen=True)
class Onset:
    #: None if the steady state is stable at both ends, or stays unstable.
    value: float | None
    #: The mode that turns unstable there.
    mode: Eigenmode | None
    #: The parameter's value for `pencil` and `spectrum`: the onset or, failing that, an end.
    at: float
    pencil: Pencil
    spectrum: Spectrum
    #: Values of the parameter, with the eigenvalue of the mode that was followed or of the least stable.
    path: list[tuple[float, complex]]


def require_range(case: Case, span: Range) -> None:
    """Refuse a parameter or a range that cannot be searched."""
    name, typed = span.name, f"--onset {span.name}={span.first:g}:{span.last:g}"
    if name not in case.parameters:
        known = ", ".join(case.parameters) or "none"
        raise InputError(
            f"{typed}: '{name}' is not a parameter.{nearest(name, case.parameters)} "
            f"The parameters are: {known}."
        )
    if all(key.startswith(("parameters.", "time.", "output.")) for key in case.parameter_uses(name)):
        raise InputError(
            f"{typed}: the equations do not depend on '{name}'. Use it in the case, or name another."
        )
    if not np.isfinite(span[1:]).all() or span.first == span.last:
        raise InputError(f"{typed}: give two different finite values.")
    for value in span[1:]:
        with_parameter(case, name, value)


class OnsetSearch:
    """Follows a growing mode from the unstable end to where it stops growing, and then looks for others.

    Every method is collective.
    """

    def __init__(self, comm: MPI.Comm, case: Case, span: Range, count: int | None) -> None:
        self._comm, self._case, self._span, self._count = comm, case, span, count
        self._states, self._remeshes = SteadyStates(comm), span.name in mesh_parameters(case)
        self._path: dict[float, complex] = {}
        self._last: tuple[float, Pencil] | None = None
        self._folds = False

    def run(self) -> Onset:
        _, first, last = self._span
        # An instability may come and go between two stable ends, as that of a body on a spring does.
        for value in (last, first, *(first + share * (last - first) for share in (0.5, 0.25, 0.75))):
            if growing := self._growing(value):
                break
        else:
            return self._result(None, None, last)
        other = last if value == first else first
        for _ in range(_MOST_MODES):
            self._path = {value: growing[0].eigenvalue}
            self._mode, self._scale = growing[0], abs(growing[0].eigenvalue)
            if (found := self._crossing(value, other)) is None:
                return self._result(None, None, other)
            result = self._result(found, self._mode, found)
            # The mode that was followed may still grow by round-off.
            eigenvalue, margin = self._mode.eigenvalue, 1e-2 * self._scale
            value = found
            growing = [mode for mode in result.spectrum.growing if abs(mode.eigenvalue - eigenvalue) > margin]
            if not growing or self._case.fluid is None:
                return result
        raise SolverError(f"{_MOST_MODES} modes grow one after another. Narrow the range of --onset.")

    def _pencil(self, value: float) -> Pencil:
        if self._last is None or self._last[0] != value:
            self._last, name = None, self._span.name
            try:
                self._last = value, Pencil(self._states.at(with_parameter(self._case, name, value)))
            except SolverError as error:
                raise SolverError(f"At {name} = {value:g}: {error}") from error
        return self._last[1]

    def _growing(self, value: float) -> list[Eigenmode]:
        self._say(f"{self._span.name} = {value:.7g}: looking for modes that grow.")
        pencil = self._pencil(value)
        if pencil.has_structure and self._case.fluid is None:
            return spectrum(pencil, None).growing
        return spectrum(pencil, self._count).growing if pencil.has_structure else least_stable(pencil, 0)

    def _result(self, onset: float | None, mode: Eigenmode | None, value: float) -> Onset:
        pencil = self._pencil(value)
        found = spectrum(pencil, self._count, [mode] if mode and self._case.fluid and not self._folds else [])
        return Onset(onset, mode, value, pencil, found, sorted(self._path.items()))

    def _crossing(self, unstable: float, end: float) -> float | None:
        """Where the mode stops growing on the way to `end`; None if it does not."""
        if self._case.fluid is None:
            return self._root(self._solid_margin, unstable, end) if self._solid_margin(end) <= 0 else None
        width = self._span.last - self._span.first
        here, step = unstable, np.copysign(_FIRST_STEP * width, end - unstable)
        while here != end:
            there = here + step if abs(step) < abs(end - here) else end
            if not self._follow(there):
                if abs(step := step / 3) < _SHORTEST_STEP * abs(width):
                    return self._fold(there)
                continue
            before, now = self._path[here].real, self._path[there].real
            if now <= 0:
                return self._root(self._growth, here, there)
            # A little beyond where the secant crosses zero.
            reach = 1.15 * now / (before - now) if now < before else np.inf
            length = np.clip(reach * abs(there - here), 0.01 * abs(width), _LONGEST_STEP * abs(width))
            here, step = there, np.copysign(length, step)
        return None

    def _fold(self, value: float) -> float:
        """Just past where a mode was lost. That is the onset if the state that diverged has ended there."""
        if self._mode.eigenvalue.imag or self._growing(value):
            raise self._lost(value)
        if self._comm.rank == 0:
            log.warning(
                "The unstable steady state ends in a fold near %s = %.4g, which is given as the onset. If "
                "the case is meant to be symmetric, a symmetric or finer mesh gives a truer value.",
                *(self._span.name, value),
            )
        self._folds = True
        return value

    def _root(self, margin: Callable[[float], float], first: float, last: float) -> float:
        """Where `margin` is zero. Afterwards `_mode` is the mode at that value."""
        share = _TOLERANCE_IF_MESHED if self._remeshes else _TOLERANCE
        width = self._span.last - self._span.first
        size = min(abs(width), max(abs(first), abs(last)))
        root = float(scipy.optimize.brentq(margin, first, last, xtol=share * size))
        if self._last is None or self._last[0] != root:
            self._path.pop(root, None)
            margin(root)
        return root

    def _growth(self, value: float) -> float:
        if value not in self._path and not self._follow(value):
            # Between a stable value and an unstable one, a sign is enough to go on.
            if not (growing := self._growing(value)):
                return -1e-3 * self._scale
            self._record(value, growing[0])
        return self._path[value].real

    def _lost(self, value: float) -> SolverError:
        return SolverError(
            f"The growing mode was lost near {self._span.name} = {value:g}, where the steady state may "
            "jump to another. Give --onset a range on one side of that."
        )

    def _follow(self, value: float) -> bool:
        """Find the mode at another value, near where the two closest known ones point. False if lost."""
        known = sorted(self._path, key=lambda each: abs(each - value))[:2]
        forecast = self._path[known[0]]
        if len(known) == 2:
            forecast += (value - known[0]) * (self._path[known[1]] - forecast) / (known[1] - known[0])
        scale = max(abs(forecast), self._scale / 2)
        # One that does not oscillate may change abruptly, where it meets another.
        by_growth = self._remeshes or not self._path[known[0]].imag
        radius = _STRAY * scale if self._path[known[0]].imag else scale
        forecast = complex(max(forecast.real, 0) if by_growth else forecast.real, abs(forecast.imag))
        resolvent = Resolvent(self._pencil(value), forecast + 0.01 * scale)
        if self._remeshes:
            start = resolvent(random_vector(self._comm, resolvent.size) + 0j)
        else:
            start = resolvent.state(self._mode.iterate + 0j, self._mode.eigenvalue)
        for each in estimates(resolvent, start, _MOST_VECTORS):
            near = each.is_upper & (np.abs(each.eigenvalues - forecast) < radius)
            # Of the last mode's parts the largest or else the least stable.
            best = np.where(near, each.growth if by_growth else each.amplitudes(), -np.inf).argmax()
            if near[best] and each.within(TOLERANCE)[best] and each.size >= 8 * by_growth:
                break
        if not (near[best] and each.within(ACCEPTABLE)[best]):
            return False
        self._record(value, each.modes(np.array([best]))[0])
        return True

    def _solid_margin(self, value: float) -> float:
        """Positive if a solid alone is unstable. Without damping it is λ², which is smooth at buckling."""
        found = spectrum(self._pencil(value), None)
        moving = [mode for mode in found.modes if mode.eigenvalue] or found.modes
        self._record(
            value, found.growing[0] if found.growing else min(moving, key=lambda m: abs(m.eigenvalue))
        )
        return abs(self._mode.eigenvalue) ** 2 * (1 if found.growing else -1)

    def _record(self, value: float, mode: Eigenmode) -> None:
        self._mode, self._path[value] = mode, mode.eigenvalue
        self._say(
            f"{self._span.name} = {value:.7g}: growth rate {mode.eigenvalue.real:.4g}, "
            f"at {mode.eigenvalue.imag / (2 * np.pi):.5g} Hz."
        )

    def _say(self, text: str) -> None:
        if self._comm.rank == 0:
            log.info("%s", text)
