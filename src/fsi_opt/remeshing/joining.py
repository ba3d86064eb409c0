"""From the straight cells that fill a cavity to a whole mesh of second order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsi_opt.mesh.shapes import facet_corners, node_corners, number_entities
from fsi_opt.remeshing.divergence import cell_rule
from fsi_opt.remeshing.filling import NoMesh
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of, find_rows, outline_of_cells
from fsi_opt.remeshing.quality import measure
from fsi_opt.remeshing.smoothing import smoothed
from fsi_opt.remeshing.transfer import Locator

#: A plane's new facets may stray from the old ones as far as those are from flat.
_SAME_VOLUME = 1e-3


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


def with_inner_vertices(
    shape: str, points: np.ndarray, cells: np.ndarray, outline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut up the cells that have two facets on the outline.

    Their pressure has too few velocities to act on, and a curved outline may fold them.
    """
    corners = cells[:, facet_corners(shape)]
    is_outer = find_rows(corners.reshape(-1, corners.shape[2]), outline).reshape(cells.shape) >= 0
    cut = is_outer.sum(axis=1) >= points.shape[1]
    centres = len(points) + np.arange(np.count_nonzero(cut))
    parts = np.where(np.eye(cells.shape[1], dtype=bool), centres[:, None, None], cells[cut, None])
    points = np.vstack([points, points[cells[cut]].mean(axis=1)])
    return points, np.vstack([cells[~cut], parts.reshape(-1, cells.shape[1])])


def raised(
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


def joined(
    old: FluidMesh,
    cavity: np.ndarray,
    points: np.ndarray,
    filling: np.ndarray,
    facets: np.ndarray,
    first_facets: np.ndarray,
) -> Renewal:
    """The old mesh with its cavity filled. `facets` are those that the outline may have."""
    shape, width, count = old.cell_type, points.shape[1] + 1, len(old.points)
    cells = np.vstack([old.cells[~cavity], filling])
    outline = outline_of_cells(shape, cells)
    rows = find_rows(corners_of(shape, cells, outline), facets)
    if (rows < 0).any():
        raise NoMesh("the new cells do not fit the others")
    outer = np.unique(replace(old, cells=cells).nodes_of(outline))
    is_free = np.arange(len(points)) >= count
    is_free[outer] = False
    points = smoothed(shape, points, filling, is_free)
    quality, volume = (
        float(measure(shape, points, filling, divisions=6)[:, 0].min()),
        _volume(shape, points, filling),
    )
    if abs(volume - _volume(shape, old.points, old.cells[cavity])) > _SAME_VOLUME * volume:
        raise NoMesh("the cells that stay overlap")
    if not quality > 0:
        raise NoMesh("the new cells are tangled, as the boundary bends too much for its facets' size")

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
        first_facets=first_facets[rows],
        first_nodes=np.append(old.first_nodes, -1)[old_nodes],
        displaced=displaced[order],
        made=np.vstack([old.made[~cavity], measure(shape, points, filling)]),
        is_first=np.pad(old.is_first[~cavity], (0, len(filling))),
    )
    return Renewal(mesh, old_nodes, len(filling), quality, np.arange(len(cells)) >= len(cells) - len(filling))


def _volume(shape: str, points: np.ndarray, cells: np.ndarray) -> float:
    return float(cell_rule(shape, points, cells)[1].sum())
