"""Filling a closed boundary with straight triangles or tetrahedra. The boundary's facets stay.

gmsh does it in a process of its own, which is kept for the next time. It may crash, or loop for ever without
heeding a request to stop; and its options are global, so a script's own gmsh would be disturbed.
"""

import atexit
import multiprocessing
import subprocess
import sys
from functools import cache

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fsi_opt import interrupts
from fsi_opt.mesh.apart import child_environment
from fsi_opt.mesh.shapes import position
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.sizes import SizeField

_POLL_SECONDS = 0.2


class NoMesh(Exception):
    """An attempt at a new mesh has failed. The message says why."""


def fill(points: np.ndarray, facets: np.ndarray, size: SizeField) -> tuple[np.ndarray, np.ndarray]:
    """The points to add, and positively oriented cells that number those after `points`.

    `facets` bound one connected piece, and run anticlockwise as seen from outside. In the plane, the size
    field may have a third coordinate, which is 0 in the plane.
    """
    used, local = np.unique(facets, return_inverse=True)
    local, dimension = local.reshape(facets.shape), points.shape[1]
    if dimension == 2:
        _refuse_crossings(points, facets)
    # gmsh's tolerances suit a model of about unit size.
    centre, scale = _in_space(points[used]).mean(axis=0), np.ptp(points[used], axis=0).max()
    outline, cloud = ((_in_space(each) - centre) / scale for each in (points[used], size.tree.data))
    seconds = tuning.GMSH_SECONDS + tuning.GMSH_SECONDS_A_POINT * len(cloud)
    added, cells = _worker().ask(
        seconds, outline, local, cloud, tuning.GMSH_SIZE[dimension] / scale * size.sizes
    )
    if not len(cells) or cells.min() < 0:
        raise NoMesh("gmsh could not keep the boundary's facets")
    added = (centre + scale * added)[:, :dimension]
    cells = np.append(used, len(points) + np.arange(len(added)))[cells]
    corners = np.concatenate([points, added])[cells]
    is_mirrored = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[is_mirrored, :2] = cells[is_mirrored, 1::-1]
    return added, cells


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _refuse_crossings(points: np.ndarray, edges: np.ndarray) -> None:
    """gmsh tries to untangle crossing edges by cutting them, without end."""
    middles, lengths = (
        points[edges].mean(axis=1),
        np.linalg.norm(np.diff(points[edges], axis=1)[:, 0], axis=1),
    )
    near = KDTree(middles).query_ball_point(middles, lengths)
    first, second = edges[np.repeat(np.arange(len(edges)), list(map(len, near)))], edges[np.concatenate(near)]
    crosses, plane = (first[:, :, None] != second[:, None]).all(axis=(1, 2)), points @ [1, 1j]
    for line, other in ((plane[first], plane[second]), (plane[second], plane[first])):
        sides = ((other - line[:, :1]) / (line[:, 1:] - line[:, :1])).imag
        crosses &= (sides.min(axis=1) < 1e-9) & (sides.max(axis=1) > -1e-9) & (np.ptp(sides, axis=1) > 1e-9)
    if crosses.any():
        raise NoMesh(f"its boundary crosses itself near {position(points[first[crosses.argmax(), 0]])}")


class _Worker:
    """It starts when it is first needed, and again after a failure."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self._end)

    def ask(self, *request: object) -> tuple[np.ndarray, np.ndarray]:
        """Raises NoMesh, or Stopped."""
        try:
            if self._process is None or self._process.poll() is not None:
                self._start()
            self._pipe.send(request)
            while not self._pipe.poll(_POLL_SECONDS):
                interrupts.check(MPI.COMM_SELF)
            answer: tuple[np.ndarray, np.ndarray] | str = self._pipe.recv()
            if isinstance(answer, str):
                raise NoMesh(f"gmsh reports: {answer}")
        except BaseException as error:
            self._end()
            if isinstance(error, EOFError | OSError):
                raise NoMesh("gmsh has crashed, or did not come to an end") from error
            raise
        return answer

    def _start(self) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.gmsh_worker", str(theirs.fileno())],
                env=child_environment(),
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,  # Ctrl-C is for the run, which then stops in good order.
            )

    def _end(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._pipe.close()
            self._process = None


@cache
def _worker() -> _Worker:
    return _Worker()
