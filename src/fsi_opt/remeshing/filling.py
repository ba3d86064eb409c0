"""Filling a closed boundary with straight triangles or tetrahedra, by gmsh. The boundary's facets stay."""

from collections import defaultdict
from collections.abc import Callable

import gmsh
import numpy as np

from fsi_opt.remeshing import tuning

type Size = Callable[[np.ndarray], np.ndarray]

_TRIANGLE, _TETRAHEDRON = 2, 4  # gmsh's numbers


class NoMesh(Exception):
    """An attempt at a new mesh has failed. The message says why."""


def fill(points: np.ndarray, facets: np.ndarray, size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The points to add, and positively oriented cells that number those after `points`.

    `facets` bound one connected piece, and run anticlockwise as seen from outside. Needs a gmsh session.
    """
    used, local = np.unique(facets, return_inverse=True)
    local, dimension = local.reshape(facets.shape), points.shape[1]
    # gmsh's tolerances suit a model of about unit size.
    centre, scale = points[used].mean(axis=0), np.ptp(points[used], axis=0).max()
    scaled = np.pad((points[used] - centre) / scale, ((0, 0), (0, 3 - dimension)))
    factor = tuning.GMSH_SIZE[dimension] / scale
    gmsh.clear()
    for option, value in {
        "ElementOrder": 1,
        "MeshSizeExtendFromBoundary": 0,
        "MeshSizeFromPoints": 0,
        "Renumber": 0,
        "Smoothing": 3,
        "OptimizeThreshold": 0.4,
    }.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    try:
        (_plane if dimension == 2 else _volume)(scaled, local)
        gmsh.model.mesh.setSizeCallback(
            lambda _dimension, _tag, x, y, z, _size: (
                factor * float(size(centre + scale * np.array([x, y, z][:dimension])))
            )
        )
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        inner = gmsh.model.mesh.getNodes(dimension, 1, returnParametricCoord=False)[0]
        cells = gmsh.model.mesh.getElementsByType(_TRIANGLE if dimension == 2 else _TETRAHEDRON)[1]
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the bare class
            raise
        raise NoMesh(f"gmsh reports: {error}") from error
    is_new = np.isin(tags, inner) & np.isin(tags, cells)
    numbers = np.full(int(tags.max()) + 1, -1)
    numbers[1 : len(used) + 1] = used
    numbers[tags[is_new]] = len(points) + np.arange(np.count_nonzero(is_new))
    cells = numbers[cells].reshape(-1, dimension + 1)
    if not len(cells) or cells.min() < 0:
        raise NoMesh("gmsh could not keep the boundary's facets")
    added = centre + scale * coordinates.reshape(-1, 3)[is_new, :dimension]
    corners = np.concatenate([points, added])[cells]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[is_mirrored, :2] = cells[is_mirrored, 1::-1]
    return added, cells


def _plane(points: np.ndarray, edges: np.ndarray) -> None:
    geo = gmsh.model.geo
    for tag, point in enumerate(points.tolist(), 1):
        geo.addPoint(*point, tag=tag)
    for tag, (start, end) in enumerate((edges + 1).tolist(), 1):
        geo.addLine(start, end, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)
    start, end = points[edges[:, 0]], points[edges[:, 1]]
    areas = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
    loops = sorted(_loops(edges), key=lambda loop: -areas[loop].sum())  # The holes come last.
    geo.addPlaneSurface([geo.addCurveLoop([edge + 1 for edge in loop]) for loop in loops], 1)
    geo.synchronize()


def _loops(edges: np.ndarray) -> list[list[int]]:
    """Directed edges, joined head to tail."""
    leaving, loops = defaultdict[int, list[int]](list), []
    for edge, start in enumerate(edges[:, 0].tolist()):
        leaving[start].append(edge)
    for vertex in list(leaving):
        loop = []
        while leaving[vertex]:
            loop.append(leaving[vertex].pop())
            vertex = int(edges[loop[-1], 1])
        loops += [loop] if loop else []
    return loops


def _volume(points: np.ndarray, triangles: np.ndarray) -> None:
    surface = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, surface, np.arange(len(points)) + 1, points.ravel())
    gmsh.model.mesh.addElementsByType(surface, _TRIANGLE, [], triangles.ravel() + 1)
    gmsh.model.geo.addVolume([gmsh.model.geo.addSurfaceLoop([surface])], 1)
    gmsh.model.geo.synchronize()
