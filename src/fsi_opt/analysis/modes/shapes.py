"""The solid's slowest shapes without damping: exact when dry, and estimates in a fluid."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fsi_opt.analysis.modes.krylov import Operator, dominant, norm
from fsi_opt.analysis.modes.pencil import Pencil, Resolvent
from fsi_opt.model.coefficients import materials

_EXACT, _ROUGH = 1e-9, 1e-3
#: A motion that nothing resists is told from the others by being this many times slower.
_NEUTRAL = 100
_MOST_SHIFTS = 6


class Shape(NamedTuple):
    """A motion shape × exp(λt). Its eigenvalue is 0 if nothing resists it."""

    eigenvalue: complex
    shape: np.ndarray


def dry_shapes(pencil: Pencil, count: int) -> list[Shape]:
    """The `count` slowest without the fluid, and besides them the motions that nothing resists."""
    shapes = _elastic(pencil, count) if "solid" in pencil.problem.parts else []
    for coordinate in pencil.coordinates:
        mechanics, unit = pencil.point.step.mechanics, np.zeros(pencil.problem.size)
        pencil.problem.split(unit).bodies[coordinate] = 1
        if mass := mechanics.mass[coordinate]:
            shape, square = pencil.taken("solid", unit), -mechanics.stiffness[coordinate] / mass
            shapes.append(Shape(complex(np.sqrt(square + 0j)), shape / norm(pencil.comm, shape) + 0j))
    shapes.sort(key=lambda each: abs(each.eigenvalue))
    return shapes[: count + sum(each.eigenvalue == 0 for each in shapes)]


def _elastic(pencil: Pencil, count: int) -> list[Shape]:
    constants, extent = pencil.point.step.coefficients.constants, pencil.problem.parts["solid"].region.extent
    speeds = [
        np.sqrt(constants[f"{key}.shear_modulus"] / constants[f"{key}.density"])
        for key in materials(pencil.point.step.coefficients.case)
    ]
    # A guess between the frequencies of a squat body and a slender one.
    return _slowest(pencil, pencil.dry_response, 0.03 * min(speeds) / extent, count, _rigid(pencil), _EXACT)


def wet_shapes(pencil: Pencil, count: int, guess: float) -> list[Shape]:
    """The same in the fluid, whose force is taken at one real rate near the slowest's |λ|.

    Besides the rigid motions, nothing restores the volume of an enclosed fluid.
    """
    problem = pencil.problem
    neutral = len(problem.enclosed) - len(problem.rigid_chambers)
    neutral += _rigid(pencil) if "solid" in problem.parts else 0
    if len(pencil.coordinates):
        neutral += int(np.sum(pencil.point.step.mechanics.stiffness[pencil.coordinates] == 0))
    return _slowest(
        pencil, lambda shift: Resolvent(pencil, shift).wet_response, guess, count, neutral, _ROUGH
    )


def _slowest(
    pencil: Pencil,
    response: Callable[[float], Operator],
    shift: float,
    count: int,
    neutral: int,
    tolerance: float,
) -> list[Shape]:
    """From the eigenvalues σ² / (σ² − λ²) of a response, at a shift σ that is moved near the first |λ|."""
    for _ in range(_MOST_SHIFTS):
        values, vectors = dominant(
            pencil.comm, response(shift), pencil.size("solid"), count + neutral, tolerance
        )
        squares = shift**2 * (1 - 1 / values)
        # Round-off makes a complex pair of two equal eigenvalues.
        paired = np.abs(squares.imag) <= 1e3 * tolerance**2 * np.abs(squares) + 1e-9 * shift**2
        vectors = np.where(
            paired[:, None], np.where(values.imag[:, None] < 0, vectors.imag, vectors.real), vectors
        )
        eigenvalues = np.sqrt(np.where(paired, squares.real, squares) + 0j)
        order = np.argsort(np.abs(eigenvalues), kind="stable")
        eigenvalues, vectors = eigenvalues[order], vectors[order]
        resisted = np.abs(eigenvalues[neutral]) if len(order) > neutral else shift
        eigenvalues[:neutral] *= np.abs(eigenvalues[:neutral]) > resisted / _NEUTRAL
        moving = np.abs(eigenvalues[eigenvalues != 0][:count])
        if not len(moving):
            break
        # Exact values need only stand clear of round-off, which a shift near a vanishing one would swell.
        low, high = (
            (moving[-1] / 3e3, 3 * moving[-1]) if tolerance == _EXACT else (moving[0] / 4, 4 * moving[0])
        )
        if low <= shift <= high:
            break
        shift = float(max(moving[0], moving[-1] / 1e3))
    found = [
        Shape(complex(eigenvalue), vector / norm(pencil.comm, vector))
        for eigenvalue, vector in zip(eigenvalues, vectors, strict=True)
    ]
    return found[: count + sum(each.eigenvalue == 0 for each in found)]


def _rigid(pencil: Pencil) -> int:
    """How many rigid motions the solid's conditions leave free."""
    solid, count = pencil.problem.parts["solid"], 0
    axes, sprung = np.eye(solid.region.dimension), solid.model.conditions.yielding.nodes
    supports = solid.boundary_values.restraints.replaced(sprung, np.tile(axes, (len(sprung), 1, 1)))
    for body in solid.region.pieces:
        points = body.points - body.points.mean(axis=0)
        points /= np.abs(points).max()
        motions = [np.broadcast_to(axis, points.shape) for axis in axes]
        motions += [np.outer(points @ a, b) - np.outer(points @ b, a) for a, b in combinations(axes, 2)]
        resisted = (supports.at(body.nodes) @ np.stack(motions, axis=2)).reshape(-1, len(motions))
        count += len(motions) - int(np.linalg.matrix_rank(resisted, tol=1e-6))
    return count
