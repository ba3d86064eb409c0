"""The least stable modes of a flow, which may lie at any frequency, among many damped ones.

A real shift σ > 0 maps the whole unstable half plane outside a circle that holds all other eigenvalues. So
one long Krylov space surveys all frequencies at once, and complex shifts then settle what it left in doubt.
"""

import logging
from collections.abc import Sequence

import numpy as np
import scipy.spatial
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from fsi_opt.analysis.modes.estimates import ACCEPTABLE, TOLERANCE, Eigenmode, Estimates, distinct, estimates
from fsi_opt.analysis.modes.krylov import random_vector
from fsi_opt.analysis.modes.pencil import Pencil, Resolvent
from fsi_opt.forms import fluid as forms
from fsi_opt.model.terms import Pointwise, Symbols
from fsi_opt.parallel import total

log = logging.getLogger("fsi_opt")

#: The fewest and the most vectors of the survey; the most if it need only tell what grows; and those at a
#: complex shift.
_FEWEST, _MOST, _MOST_IF_GROWING, _MOST_NEAR = 40, 300, 150, 40
_MOST_SURVEYS = 3
#: The survey is trusted to show the modes up to |λ| = this many σ.
_REACH = 5.0


def least_stable(pencil: Pencil, count: int, known: Sequence[Eigenmode] = ()) -> list[Eigenmode]:
    """The `count` modes of the highest growth rates, in that order; with a count of 0, all that grow.

    `known` modes are not searched for again. Collective.
    """
    shift, found = sum(flow_rates(pencil)), list(known)
    if pencil.comm.rank == 0:
        log.info("Finding the least stable modes, up to %.3g Hz.", _REACH * shift / (2 * np.pi))
    resolvent = Resolvent(pencil, shift)
    # One start holds one mode of a repeated eigenvalue. While surveys are short, they are repeated.
    for seed in range(_MOST_SURVEYS):
        before = len(found)
        start = resolvent(resolvent(random_vector(pencil.comm, resolvent.size, seed)))
        for survey in estimates(resolvent, start, _MOST if count else _MOST_IF_GROWING):
            reached = survey.is_upper & ((np.abs(survey.eigenvalues) <= _REACH * shift) | survey.within(1e-2))
            good = reached & survey.within(TOLERANCE)
            floor = _floor([*survey.growth[good]], count)
            doubts = reached & ~good & (survey.growth + survey.errors > floor) & ~_among(survey, known)
            if survey.size >= _FEWEST and not doubts.any():
                break
        found = distinct(pencil, found + survey.modes(good & (survey.growth >= floor)))
        if count < 2 or len(found) == before or survey.size > _MOST / 2:
            break

    # The estimates in doubt, from the least stable down, until the rest are too low or have been covered.
    # A large error mostly belongs to an estimate that stands for many damped modes, so it is capped.
    queue = sorted(survey.eigenvalues[doubts], key=lambda value: -value.real)
    margins = dict(zip(survey.eigenvalues, np.minimum(survey.errors, 0.02 * shift), strict=True))
    del survey, resolvent
    for _ in range(count + 4):
        floor = _floor([mode.eigenvalue.real for mode in distinct(pencil, found)], count)
        if not (queue := [value for value in queue if value.real + margins[value] > floor]):
            break
        centre = queue.pop(0)
        modes, radius = _near(pencil, centre, shift, floor)
        found, queue = found + modes, [value for value in queue if abs(value - centre) > radius]
    found = distinct(pencil, sorted(found, key=lambda mode: -mode.eigenvalue.real))
    floor = _floor([mode.eigenvalue.real for mode in found], count)
    if (left := [value for value in queue if value.real > floor]) and pencil.comm.rank == 0:
        log.warning(
            "A mode near %.3g Hz, with a growth rate of about %.2g, did not converge and is left out.",
            *(left[0].imag / (2 * np.pi), left[0].real),
        )
    return found[:count] if count else [mode for mode in found if mode.grows]


def _floor(rates: list[float], count: int) -> float:
    """The growth rate that a further mode must exceed to be wanted."""
    return 0.0 if not count else sorted(rates)[-count] if len(rates) >= count else -np.inf


def _among(each: Estimates, modes: Sequence[Eigenmode]) -> np.ndarray:
    """A mask of the estimate that is nearest to each mode, if its error reaches that far."""
    mask = np.zeros(len(each.errors), dtype=bool)
    for mode in modes:
        distances = np.abs(each.eigenvalues - mode.eigenvalue)
        mask[distances.argmin()] |= distances.min() <= each.errors[distances.argmin()]
    return mask


def _near(pencil: Pencil, centre: complex, scale: float, floor: float) -> tuple[list[Eigenmode], float]:
    """The modes around a point, and the radius within which none is missing."""
    resolvent = Resolvent(pencil, complex(centre + 1e-3 * scale))
    start = resolvent(random_vector(pencil.comm, resolvent.size) + 0j)
    *_, each = estimates(resolvent, start, _MOST_NEAR)
    good, distances = each.within(ACCEPTABLE), np.abs(each.eigenvalues - centre)
    return each.modes(good & each.is_upper & (each.growth > floor)), distances[~good].min(initial=np.inf)


def flow_rates(pencil: Pencil) -> tuple[float, float]:
    """Guesses of |λ| for the modes of the flow's shear, and for its slowest viscous decay.

    A shear layer rolls up at a fraction of its shear rate. The rate that counts is that where the flow
    dissipates its energy; its geometric mean is not led astray by corners.
    """
    model, part, comm = pencil.problem.model.fluid, pencil.problem.parts["fluid"], pencil.comm
    assert model is not None

    def quantities(s: Symbols) -> Expr:
        flow, volume = model.flow(s), abs(ufl.JacobianDeterminant(s.measure.ufl_domain()))
        return ufl.as_vector(
            [forms.shear_rate_squared(flow.u, flow.mesh), volume, volume * flow.mu / flow.rho]
        )

    region = part.region
    centre = region.element.points[: region.corner_count].mean(axis=0, keepdims=True)
    at_centres = part.assembly.at_points(Pointwise("fluid", quantities), centre)
    squares, volumes, viscosities = at_centres(pencil.point.values("fluid"))[:, 0]
    weights = squares * volumes
    sums = total(
        comm, np.sum([weights, weights * np.log(squares + 1e-300) / 2, volumes, viscosities], axis=1)
    )
    distances = scipy.spatial.KDTree(region.outline.points).query(region.points)[0]
    half_width = comm.allreduce(distances.max(initial=0), MPI.MAX)
    shear = 0.5 * np.exp(sums[1] / sums[0]) if sums[0] else 0.0
    return float(shear), float(4 * sums[3] / sums[2] / half_width**2)
