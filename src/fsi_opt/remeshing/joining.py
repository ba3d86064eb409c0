"""From the straight cells that fill a cavity to a whole mesh of second order."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fsi_opt.mesh.shapes import facet_corners, node_corners, number_entities
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.divergence import cell_rule
from fsi_opt.remeshing.filling import NoMesh
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of, find_rows, outline_of_cells
from fsi_opt.remeshing.quality import measure
from fsi_opt.remeshing.smoothing import smoothed
from fsi_opt.remeshing.transfer import Locator

#: A plane's new facets may stray from the old ones as far as those are from flat.
_SAME_VOLUME = 1e-3
_REPAIRS = 2


class Hole(NamedTuple):
    """A cavity in a deformed mesh."""

    mesh: FluidMesh
    cavity: np.ndarray  #: a mask of the cells that go
    fixed: np.ndarray  #: the facets of its boundary that stay, as (cell, local facet)
    facets: np.ndarray  #: the vertices of all facets that the new outline may have
    first_facets: np.ndarray  #: for each of those, as FluidMesh's
    widening: np.ndarray  #: by how much the nodes were shifted while it was filled


class Renewal(NamedTuple):
    """A new mesh, and what it has of the one before."""

    mesh: FluidMesh
    old_nodes: np.ndarray  #: each node's number there, or -1
    new_cells: int  #: how many of its cells are new. They come last.
    quality: float  #: the least of theirs
    changed: np.ndarray  #: a mask of the cells that are new, or have a node that was moved


def require_bounded(shape: str, cells: np.ndarray, facets: np.ndarray) -> None:
    """Raise NoMesh unless straight cells have just these facets as their outline."""
    found = corners_of(shape, cells, outline_of_cells(shape, cells))
    if len(found) != len(facets) or (find_rows(found, facets) < 0).any():
        raise NoMesh("gmsh could not keep the boundary's facets")


def joined(hole: Hole, points: np.ndarray, cells: np.ndarray) -> Renewal:
    """The old mesh with its cavity filled by some straight cells, which are bent and bettered for that."""
    shape, dimension = hole.mesh.cell_type, points.shape[1]
    corners = cells[:, facet_corners(shape)].reshape(-1, dimension)
    outer = (find_rows(corners, hole.facets) >= 0).reshape(cells.shape).sum(axis=1)
    # A cell with no inner edge leaves a pressure that no velocity can answer.
    points, cells = _cut_at_centres(points, cells, outer >= dimension)
    best = found = _curved(hole, points, cells)
    # Between two curved facets a cell may be folded, and it has no free node to mend that.
    for _ in range(_REPAIRS * (dimension == 3)):
        if not (stuck := found.is_stuck & (found.qualities < tuning.POOR[dimension] / 2)).any():
            break
        points, cells = _bisected(hole, points, cells, stuck)
        found = _curved(hole, points, cells)
        best = found if found.qualities.min() > max(1.2 * best.qualities.min(), 0) else best
    if not best.qualities.min() > 0:
        raise NoMesh("the new cells are tangled, as the boundary bends too much for its facets' size")
    volume = _volume(shape, hole.mesh.points, hole.mesh.cells[hole.cavity])
    if abs(_volume(shape, best.points, best.cells) - volume) > _SAME_VOLUME * volume:
        raise NoMesh("the cells that stay overlap")
    return _whole(hole, best.points, best.cells, float(best.qualities.min()))


def _cut_at_centres(points: np.ndarray, cells: np.ndarray, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres = len(points) + np.arange(np.count_nonzero(cut))
    parts = np.where(np.eye(cells.shape[1], dtype=bool), centres[:, None, None], cells[cut, None])
    points = np.vstack([points, points[cells[cut]].mean(axis=1)])
    return points, np.vstack([cells[~cut], parts.reshape(-1, cells.shape[1])])


def _bisected(
    hole: Hole, points: np.ndarray, cells: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the longest inner edge of each of some straight cells, in all the cells around it."""
    shape, width = hole.mesh.cell_type, cells.shape[1]
    facets = corners_of(shape, cells, outline_of_cells(shape, cells))
    outer = facets[:, list(combinations(range(width - 1), 2))].reshape(-1, 2)
    edges = cells[chosen][:, node_corners(shape)[width:]]
    lengths = np.linalg.norm(points[edges[..., 0]] - points[edges[..., 1]], axis=2)
    lengths *= find_rows(edges.reshape(-1, 2), outer).reshape(lengths.shape) < 0
    longest = edges[np.arange(len(edges)), lengths.argmax(axis=1)][lengths.any(axis=1)]
    for ends in np.unique(np.sort(longest), axis=0):
        around = np.isin(cells, ends).sum(axis=1) == 2
        cells = np.vstack(
            [cells[~around], *(np.where(cells[around] == end, len(points), cells[around]) for end in ends)]
        )
        points = np.vstack([points, points[ends].mean(axis=0)])
    return points, cells


class _Curved(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    qualities: np.ndarray
    is_stuck: np.ndarray  #: a mask of the cells that have no vertex inside the cavity


def _curved(hole: Hole, points: np.ndarray, cells: np.ndarray) -> _Curved:
    shape, width = hole.mesh.cell_type, cells.shape[1]
    points, cells = _raised(hole.mesh, hole.fixed, points, cells)
    is_free = np.ones(len(points), dtype=bool)
    is_free[replace(hole.mesh, cells=cells).nodes_of(outline_of_cells(shape, cells))] = False
    widening = np.pad(hole.widening, ((0, len(points) - len(hole.widening)), (0, 0)))
    points = smoothed(shape, points, cells, is_free, widening)
    qualities = measure(shape, points, cells, divisions=6)[:, 0]
    return _Curved(points, cells, qualities, ~is_free[cells[:, :width]].any(axis=1))


def _raised(
    mesh: FluidMesh, fixed: np.ndarray, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give straight cells a node on each edge: on the `fixed` facets of the old mesh, the one that it has."""
    width = cells.shape[1]
    ends = node_corners(mesh.cell_type)[width:]
    old = mesh.cells[np.unique(fixed[:, 0])]
    stays = np.isin(old[:, width:], mesh.nodes_of(fixed))
    edges = cells[:, ends].reshape(-1, 2)
    rows = find_rows(edges, old[:, ends][stays])
    middles, is_new = np.append(old[:, width:][stays], -1)[rows], rows < 0
    numbers = number_entities(edges[is_new])
    middles[is_new] = len(points) + numbers
    added = np.empty((numbers.max(initial=-1) + 1, width - 1))
    added[numbers] = points[edges[is_new]].mean(axis=1)
    return np.vstack([points, added]), np.hstack([cells, middles.reshape(len(cells), -1)])


def _whole(hole: Hole, points: np.ndarray, filling: np.ndarray, quality: float) -> Renewal:
    old, cavity = hole.mesh, hole.cavity
    shape, width, count = old.cell_type, points.shape[1] + 1, len(old.points)
    cells = np.vstack([old.cells[~cavity], filling])
    outline = outline_of_cells(shape, cells)
    rows = find_rows(corners_of(shape, cells, outline), hole.facets)
    if (rows < 0).any():
        raise NoMesh("the new cells do not fit the others")
    outer = np.unique(replace(old, cells=cells).nodes_of(outline))
    displaced = np.pad(old.displaced, ((0, len(points) - count), (0, 0)))
    if len(fresh := outer[outer >= count]):
        at_outline = Locator(shape, old.points, old.cells[np.unique(old.outline[:, 0])])
        displaced[fresh] = at_outline.interpolation(points[fresh]) @ old.displaced
    order = np.concatenate([np.unique(cells[:, :width]), np.unique(cells[:, width:])])
    numbers = np.full(len(points), -1)
    numbers[order] = np.arange(len(order))
    old_nodes = np.where(order < count, order, -1)
    mesh = FluidMesh(
        points=points[order],
        cells=numbers[cells],
        outline=outline,
        first_facets=hole.first_facets[rows],
        first_nodes=np.append(old.first_nodes, -1)[old_nodes],
        displaced=displaced[order],
        made=np.vstack([old.made[~cavity], measure(shape, points, filling)]),
        is_first=np.pad(old.is_first[~cavity], (0, len(filling))),
    )
    return Renewal(mesh, old_nodes, len(filling), quality, np.arange(len(cells)) >= len(cells) - len(filling))


def _volume(shape: str, points: np.ndarray, cells: np.ndarray) -> float:
    return float(cell_rule(shape, points, cells)[1].sum())
