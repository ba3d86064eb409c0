"""Points on the curves and surfaces of gmsh's current model, to round-off.

Functions that place points also return the projections on the tangents there, as (points, 3, 3).
"""

from itertools import combinations

import gmsh
import numpy as np

_PROJECTION_STEPS = 60
_ANALYTIC = {"Plane", "Cylinder", "Sphere", "Cone", "Torus"}
#: Two surfaces cross, and do not merely touch, if the sine of their angle is above this.
_CROSSING = 0.05


def parameter_shares(curve: int, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """gmsh has no parameter, or a stale one, for a node that it has copied or moved."""

    def misses(parameters: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(_values(1, curve, parameters) - points, axis=1))

    if len(parameters) != len(points):
        parameters = gmsh.model.getParametrization(1, curve, points.ravel())
    elif misses(parameters).max() > 1e-10 * np.abs(points).max():
        found = gmsh.model.getParametrization(1, curve, points.ravel())
        parameters = np.where(misses(found) < misses(parameters), found, parameters)
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, curve)
    return np.asarray((parameters - low) / (high - low))


def crossing_surfaces(curve: int, points: np.ndarray) -> tuple[int, ...]:
    """OpenCASCADE fits such a spline anew for each shape, so its points jump by about 1e-7."""
    surfaces = gmsh.model.getAdjacencies(1, curve)[0].tolist()
    if gmsh.model.getType(1, curve) == "BSpline":
        for pair in combinations(surfaces, 2):
            kinds = {gmsh.model.getType(2, surface) for surface in pair}
            if kinds <= _ANALYTIC and kinds != {"Plane"}:
                first, second = (on_surface(surface, points)[1] for surface in pair)
                if np.linalg.norm(first - second, 2, axis=(1, 2)).min() > _CROSSING:
                    return pair
    return ()


def _values(dimension: int, tag: int, parameters: np.ndarray) -> np.ndarray:
    return np.asarray(gmsh.model.getValue(dimension, tag, parameters.ravel()).reshape(-1, 3))


def on_curve(tag: int, shares: np.ndarray, slide: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (low,), (high,) = gmsh.model.getParametrizationBounds(1, tag)
    parameters = low + shares * (high - low)
    along = gmsh.model.getDerivative(1, tag, parameters).reshape(-1, 3)
    inverse = along / np.maximum((along**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return _values(1, tag, parameters + (inverse * slide).sum(axis=1)), along[:, :, None] * inverse[:, None]


def surface_parameters(tag: int, points: np.ndarray) -> np.ndarray:
    """Roughly those of the nearest points; on a plane, of any."""
    if gmsh.model.getType(2, tag) == "Plane":
        return np.zeros((len(points), 2))
    return np.asarray(gmsh.model.getParametrization(2, tag, points.ravel()).reshape(-1, 2))


def on_surface(tag: int, guess: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The nearest points. gmsh's own search stops at a tolerance, so Gauss–Newton steps finish it.

    `start` are parameters from which to search, in place of gmsh's.
    """
    where, change = surface_parameters(tag, guess) if start is None else start, np.inf
    for _ in range(_PROJECTION_STEPS):
        points, axes = (
            _values(2, tag, where),
            gmsh.model.getDerivative(2, tag, where.ravel()).reshape(-1, 2, 3),
        )
        inverse = np.linalg.pinv(axes, rtol=1e-9)
        step = (guess - points)[:, None] @ inverse
        change, earlier = np.abs(step @ axes).max() / np.abs(guess).max(), change
        if change < 1e-15 or earlier <= change < 1e-11:
            break
        where = where + step[:, 0]
    return points, inverse @ axes


def length_shares(curve: int, order: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far along the polygon through some points of a curve each is, and its derivative by that share.

    `order` rises along the curve.
    """
    first, last = (gmsh.model.getValue(0, end, []) for end in gmsh.model.getAdjacencies(1, curve)[1][[0, -1]])
    along, back = np.argsort(order), np.argsort(np.argsort(order))
    polygon = np.vstack([first, points[along], last])
    lengths = np.cumsum(np.linalg.norm(np.diff(polygon, axis=0), axis=1))
    chords = polygon[2:] - polygon[:-2]
    return (lengths[:-1] / lengths[-1])[back], (
        lengths[-1] * chords / np.linalg.norm(chords, axis=1)[:, None]
    )[back]


def on_crossing(
    curve: int, surfaces: tuple[int, ...], shares: np.ndarray, slide: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At shares of the length of the true intersection of two surfaces, which `curve` approximates."""
    points, change = on_curve(curve, shares, 0 * slide)[0], np.inf
    for _ in range(_PROJECTION_STEPS):
        reached, tangents = length_shares(curve, shares, points)
        found, _ = _towards_both(surfaces, points, points + (shares - reached)[:, None] * tangents)
        change, earlier, points = np.abs(found - points).max() / np.abs(points).max(), change, found
        if change < 1e-15 or earlier <= change < 1e-11:
            break
    slid = points + slide
    for _ in range(4):
        points, projections = _towards_both(surfaces, points, slid)
    return points, projections


def _towards_both(
    surfaces: tuple[int, ...], near: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Project points on the lines in which two surfaces' tangent planes at `near` cross."""
    feet, planes = zip(*(on_surface(surface, near) for surface in surfaces), strict=True)
    normals = np.eye(3) - np.array(planes)
    inverse = np.linalg.pinv(normals.sum(axis=0), rtol=1e-9, hermitian=True)
    gaps = (normals @ (np.array(feet) - points)[..., None]).sum(axis=0)
    return points + (inverse @ gaps)[..., 0], np.eye(3) - inverse @ normals.sum(axis=0)
