"""The process in which gmsh fills cavities. See `filling.py`, which starts it."""

import signal
import sys
from collections import defaultdict
from contextlib import suppress
from multiprocessing.connection import Connection

import gmsh
import numpy as np
from scipy.spatial import KDTree

_TRIANGLE, _TETRAHEDRON = 2, 4  # gmsh's numbers
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.Renumber": 0,
    "Mesh.Smoothing": 3,
    "Mesh.OptimizeThreshold": 0.4,
}


def _fill(
    points: np.ndarray, facets: np.ndarray, cloud: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points to add, and the cells. Points have three coordinates, and `sizes` hold at the `cloud`."""
    dimension, tree = facets.shape[1], KDTree(cloud)
    gmsh.clear()
    (_plane if dimension == 2 else _volume)(points, facets)
    gmsh.model.mesh.setSizeCallback(lambda _dimension, _tag, *place: float(sizes[tree.query(place[:3])[1]]))
    gmsh.model.mesh.generate(dimension)
    tags, coordinates, _ = gmsh.model.mesh.getNodes(dimension, 1, returnParametricCoord=False)
    cells = gmsh.model.mesh.getElementsByType(_TRIANGLE if dimension == 2 else _TETRAHEDRON)[1]
    is_used = np.isin(tags, cells)
    numbers = np.full(int(cells.max(initial=len(points))) + 1, -1)
    numbers[1 : len(points) + 1] = np.arange(len(points))
    numbers[tags[is_used]] = len(points) + np.arange(np.count_nonzero(is_used))
    return coordinates.reshape(-1, 3)[is_used], numbers[cells].reshape(-1, dimension + 1)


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


def _serve(parent: Connection) -> None:
    """Answer until the parent is gone, or gmsh has failed: it then meshes nothing more."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for option, value in _OPTIONS.items():
        gmsh.option.setNumber(option, value)
    with suppress(EOFError, OSError):
        while True:
            seconds, *arguments = parent.recv()
            signal.setitimer(signal.ITIMER_PROF, seconds)  # It counts CPU time, and ends the process.
            try:
                answer = _fill(*arguments)
            except Exception as error:
                parent.send(str(error))
                return
            signal.setitimer(signal.ITIMER_PROF, 0)
            parent.send(answer)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
