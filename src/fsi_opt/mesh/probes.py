"""Finding the cell that holds each probe, or any other point."""

from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
import scipy.spatial

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain, ProbeSite, RegionMesh
from fsi_opt.mesh.shapes import SIMPLICES, element, facet_corners, position
from fsi_opt.mesh.small_matrices import solutions

# Cells only approximate a curved surface, so a point on it misses them by a fraction of their size.
_ON_INTERFACE = 1e-3
_ON_BOUNDARY = 2e-2
_NEWTON_STEPS = 20
#: Probes that all lie this near the origin, over the mesh's size, are suspected of other units.
_HUDDLED = 2e-3
#: How far outside a cell, in its reference coordinates, a point on a curved boundary may seem to be.
ON_CURVED_BOUNDARY = 1e-3


class PullBack(NamedTuple):
    """Where a point lies with respect to each of some cells."""

    reference: np.ndarray  #: (cells, dimension), in basix's reference cell
    weights: np.ndarray  #: (cells, nodes): the second-order shape functions there
    outside: np.ndarray  #: (cells,): by how much, in reference coordinates; below 1e-12 for a point inside
    distance: np.ndarray  #: (cells,): from the point to the image of `reference`


def pull_back(shape: str, nodes: np.ndarray, points: np.ndarray | float, reach: float = 0.0) -> PullBack:
    """Invert the maps of second-order cells by Newton's method.

    `nodes` is (cells, nodes, dimension), and `points` is one point or one for each cell. The reference
    points stay within `reach` of the reference cell: at 0 a point outside is moved onto the cell's
    surface, and at 1 the weights extrapolate to it. A flat or non-finite cell has every point outside.
    """
    lagrange = element(shape)
    nodes = nodes - np.broadcast_to(points, nodes[:, 0].shape)[:, None]
    reference = np.tile(lagrange.points.mean(axis=0), (len(nodes), 1))
    weights, error = np.zeros(nodes.shape[:2]), np.full(len(nodes), np.inf)
    active = np.arange(len(nodes))
    for remaining in reversed(range(_NEWTON_STEPS + 1)):
        if not len(active):
            break
        table = lagrange.tabulate(1, reference[active])[..., 0].transpose(1, 0, 2)
        weights[active], error[active] = table[:, 0], np.inf
        mapped = table @ nodes[active]  # the image, and then the tangents
        step = solutions(mapped[:, 1:].T, mapped[:, 0].T).T
        regular = np.isfinite(step).all(axis=1)
        active, step = active[regular], step[regular]
        error[active] = np.abs(step).max(axis=1)
        moved = np.clip(reference[active] - step, -reach, None if shape in SIMPLICES else 1 + reach)
        if shape in SIMPLICES:
            moved /= np.maximum(moved.sum(axis=1, keepdims=True) / (1 + reach), 1)
        going = (np.abs(moved - reference[active]).max(axis=1) > 1e-13) & (remaining > 0)
        active = active[going]
        reference[active] = moved[going]
    furthest = reference.sum(axis=1) if shape in SIMPLICES else reference.max(axis=1)
    outside = np.maximum(np.maximum(-reference.min(axis=1), furthest - 1), 0) + error
    distance = np.linalg.norm(np.einsum("cn,cnx->cx", weights, nodes), axis=1)
    return PullBack(reference, weights, outside, distance)


def near_origin(nodes: np.ndarray, reach: float = 0.6) -> np.ndarray:
    """Which cells, as (..., nodes, dimension), have their middle within `reach` sizes of the origin."""
    by_node = np.ascontiguousarray(np.moveaxis(nodes, -2, 0))
    low, high = by_node.min(axis=0), by_node.max(axis=0)
    return np.asarray((np.abs(low + high) / 2 <= reach * (high - low)).all(axis=-1))


@dataclass(frozen=True)
class _Nearest:
    gap: float  #: from the point to the cell, over the cell's size
    site: ProbeSite


class ProbeFinder:
    """Locates points in the regions of a case."""

    def __init__(self, regions: dict[str, RegionMesh]) -> None:
        self._regions = regions
        self._boxes = {side: _cell_boxes(mesh) for side, mesh in regions.items()}

    def locate(self, point: np.ndarray) -> ProbeSite:
        found = [nearest for side in self._regions if (nearest := self._nearest(side, point))]
        for nearest in found:
            if nearest.site.region == "solid" and nearest.gap <= _ON_INTERFACE:
                return nearest.site
        best = min(found, key=lambda nearest: nearest.gap, default=None)
        if best is not None and best.gap <= _ON_BOUNDARY:
            return best.site
        nodes = np.concatenate([mesh.points for mesh in self._regions.values()])
        closest = nodes[np.linalg.norm(nodes - point, axis=1).argmin()]
        raise InputError(
            f"the probe at {position(point)} is outside the mesh of the {' and '.join(self._regions)}, which "
            f"spans {position(nodes.min(axis=0))} to {position(nodes.max(axis=0))} after mesh.scale. "
            f"The nearest node is at {position(closest)}."
        )

    def _nearest(self, side: str, point: np.ndarray) -> _Nearest | None:
        mesh = self._regions[side]
        low, high = self._boxes[side]
        sizes = (high - low).max(axis=1)
        # A curved cell bulges beyond the box of its nodes.
        candidates = np.flatnonzero(np.maximum(low - point, point - high).max(axis=1) <= 0.25 * sizes)
        if not len(candidates):
            return None
        found = pull_back(mesh.cell_type, mesh.points[mesh.cells[candidates]], point)
        gaps = found.distance / sizes[candidates]
        best = int(gaps.argmin())
        site = ProbeSite(side, point, int(candidates[best]), found.reference[best])
        return _Nearest(float(gaps[best]), site)


def scale_warnings(case: Case, domain: Domain | None) -> list[str]:
    """A mesh in millimetres under a case in metres shows in its probes, which all huddle at the origin."""
    if not (domain and domain.probes and case.mesh.file):
        return []
    reach = max(np.abs(site.point).max() for site in domain.probes.values())
    size = max(np.ptp(mesh.points, axis=0).max() for mesh in domain.regions.values())
    if not 0 < reach <= _HUDDLED * size:
        return []
    return [
        f"The mesh is {size:.4g} across, but every probe lies within {reach:.4g} of the origin. If the mesh "
        "has other units than the case, set mesh.scale, such as 0.001 from mm to m."
    ]


def points_behind(mesh: RegionMesh, facets: np.ndarray) -> np.ndarray:
    """For each (cell, local facet), a point just outside the cell, off the middle of that facet."""
    corners = basix.geometry(basix.CellType[mesh.cell_type])
    reference = 1.1 * corners[facet_corners(mesh.cell_type)].mean(axis=1) - 0.1 * corners.mean(axis=0)
    weights = element(mesh.cell_type).tabulate(0, reference)[0, :, :, 0]
    points: np.ndarray = np.einsum("fn,fnx->fx", weights[facets[:, 1]], mesh.points[mesh.cells[facets[:, 0]]])
    return points


def covered(mesh: RegionMesh, points: np.ndarray) -> np.ndarray:
    """The numbers of the points that lie in one of the dozen cells nearest to them."""
    low, high = _cell_boxes(mesh)
    nearest = scipy.spatial.KDTree((low + high) / 2).query(points, range(1, min(12, len(low)) + 1))[1]
    boxed = ((low[nearest] <= points[:, None]) & (points[:, None] <= high[nearest])).all(axis=2)
    which, cells = np.nonzero(boxed)[0], nearest[boxed]
    found = pull_back(mesh.cell_type, mesh.points[mesh.cells[cells]], points[which])
    return np.unique(which[found.distance < 1e-9 * (high - low).max(axis=1)[cells]])


def _cell_boxes(mesh: RegionMesh) -> tuple[np.ndarray, np.ndarray]:
    low = mesh.points[mesh.cells[:, 0]]
    high = low.copy()
    for column in mesh.cells.T[1:]:
        nodes = mesh.points[column]
        np.minimum(low, nodes, out=low)
        np.maximum(high, nodes, out=high)
    return low, high
