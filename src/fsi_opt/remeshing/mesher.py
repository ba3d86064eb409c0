"""From a deformed mesh of the fluid to a better one of the same domain. For one rank only.

Only a cavity around the worn cells is filled anew. The other cells stay, and so do all facets of the
outline that are curved or that move with a solid or a body.
"""

import sys
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fsi_opt import interrupts
from fsi_opt.mesh.apart import NoAnswer, call_apart
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.gmsh_model import gmsh_session
from fsi_opt.mesh.shapes import element, facet_corners, facet_nodes, node_corners, number_entities
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.cavity import grown, pieces, without_pinches
from fsi_opt.remeshing.filling import NoMesh, fill
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of, find_rows, outline_of_cells
from fsi_opt.remeshing.planes import Boundary, flat_patches, renewed
from fsi_opt.remeshing.quality import health, measure
from fsi_opt.remeshing.sizes import Facets, SizeField, Sizes
from fsi_opt.remeshing.smoothing import smoothed
from fsi_opt.remeshing.transfer import Locator


class Renewal(NamedTuple):
    """A new mesh, and what it has of the one before."""

    mesh: FluidMesh
    old_nodes: np.ndarray  #: each node's number there, or -1
    new_cells: int  #: how many of its cells are new. They come last.
    quality: float  #: the least of theirs


class Mesher:
    """Makes the later meshes of one case."""

    def __init__(self, region: RegionMesh, moving_tags: Collection[str]) -> None:
        """`moving_tags`: the keys of `region.boundaries` whose facets move with a solid or a body."""
        self._region, self.first = region, FluidMesh.of(region)
        self._moving = np.concatenate([region.outline[:0], *(region.boundaries[tag] for tag in moving_tags)])
        self._sizes = Sizes(region, self.first, self.first.facets_among(region, self._moving))

    def renew(self, mesh: FluidMesh, shift: np.ndarray, sparing: int | None = None) -> Renewal:
        """Replace the cells that are worn once the nodes are shifted. Raises NoMesh.

        With `sparing`, the sound ones are replaced too, but for so many layers along the outline.
        """
        if "gmsh" in sys.modules and sys.modules["gmsh"].isInitialized():
            try:  # Its options are global, and the caller's.
                found = call_apart(self._best, mesh, shift, sparing)
            except NoAnswer as error:
                raise NoMesh(f"gmsh has crashed: {error.last_words}") from error
        else:
            found = self._best(mesh, shift, sparing)
        if isinstance(found, str):
            raise NoMesh(found)
        return found

    def _best(self, mesh: FluidMesh, shift: np.ndarray, sparing: int | None) -> Renewal | str:
        """The best of a few attempts with ever larger cavities, or why there is none."""
        dimension, on_outline = shift.shape[1], np.zeros((len(shift), 1))
        on_outline[_facet_nodes(mesh, mesh.outline)] = 1
        mesh = replace(mesh, points=mesh.points + shift, displaced=mesh.displaced + on_outline * shift)
        now, vertices = measure(mesh.cell_type, mesh.points, mesh.cells), mesh.cells[:, : dimension + 1]
        seeds = (health(now, mesh.made) < tuning.WORN) | (now[:, 1] < tuning.SHRUNK * mesh.made[:, 1])
        at_outline = on_outline[vertices, 0].any(axis=1)
        if sparing is not None:
            seeds |= ~grown(vertices, at_outline, sparing - 1) if sparing else True
        if not seeds.any():
            return "no cell is worn"
        seeds |= ~mesh.is_first & (now[:, 0] < tuning.POOR[dimension])
        layered = mesh.is_first & (mesh.made[:, 0] < tuning.THIN[dimension])
        best, reason = None, "no better mesh was found"
        with gmsh_session():
            for layers, spared in zip(tuning.LAYERS, (layered | at_outline, layered, False), strict=True):
                interrupts.check(MPI.COMM_SELF)
                cavity = without_pinches(vertices, grown(vertices, seeds, layers * (sparing is None), spared))
                try:
                    found = self._refilled(mesh, cavity)
                except NoMesh as failure:
                    reason = str(failure)
                    continue
                # The last attempt spares no layer of thin cells, so it must be far better.
                if best is None or found.quality > best.quality * (2 if spared is False else 1.2):
                    best = found
                if best.quality > tuning.POOR[dimension] / 2:
                    break
        if best is None or best.quality < min(now[seeds, 0].min(), tuning.POOR[dimension] / 2):
            return reason
        return best

    def _refilled(self, mesh: FluidMesh, cavity: np.ndarray) -> Renewal:
        shape, dimension = mesh.cell_type, mesh.points.shape[1]
        moving = mesh.facets_among(self._region, self._moving)
        outline = corners_of(shape, mesh.cells, mesh.outline)
        sources = Facets.of(mesh.points[outline[moving]])
        points, straight, fixed = mesh.points, [], []
        facets, first_facets = [outline], [mesh.first_facets]
        chosen = np.flatnonzero(cavity)
        labels = pieces(mesh.cells[chosen, : dimension + 1])
        for label in range(labels.max() + 1):
            members = chosen[labels == label]
            sides = outline_of_cells(shape, mesh.cells[members])
            sides[:, 0] = members[sides[:, 0]]
            corners = corners_of(shape, mesh.cells, sides)
            rows = find_rows(corners, outline)
            patches = np.full(len(rows), -1)
            if (own := (rows >= 0) & ~moving[rows]).any():
                patches[own] = self._patches(mesh, rows[own], sources)
            cloud = _cloud(shape, points, mesh.cells[members])
            size = SizeField.fitted(
                cloud, self._sizes.at(cloud, sources), Facets.of(points[corners[patches < 0]])
            )
            boundary = renewed(Boundary(points, corners, patches), size)
            for patch in np.unique(patches[patches >= 0]):
                old, new = rows[patches == patch], boundary.facets[boundary.patches == patch]
                nearest = KDTree(points[outline[old]].mean(axis=1)).query(boundary.points[new].mean(axis=1))[
                    1
                ]
                facets.append(new)
                first_facets.append(mesh.first_facets[old[nearest]])
            added, cells = fill(boundary.points, boundary.facets, size)
            _require_bounded(shape, cells, boundary.facets)
            points = np.vstack([boundary.points, added])
            straight.append(cells)
            fixed.append(sides[patches < 0])
        facets_known = np.vstack(facets)
        points, cells = _with_inner_vertices(shape, points, np.vstack(straight), facets_known)
        points, cells = _raised(mesh, np.vstack(fixed), points, cells)
        return _joined(mesh, cavity, points, cells, facets_known, np.concatenate(first_facets))

    def _patches(self, mesh: FluidMesh, rows: np.ndarray, sources: Facets) -> np.ndarray:
        """Of some facets of the outline, the flat ones that have slid or are of the wrong size."""
        sides, region = mesh.outline[rows], self._region
        corners, nodes = corners_of(mesh.cell_type, mesh.cells, sides), _facet_nodes(mesh, sides)
        facets = Facets.of(mesh.points[corners])
        misfit = np.abs(np.log(facets.sizes / self._sizes.at(facets.centres, sources)))
        # A wall's facets under thin cells are large on purpose.
        layered = (mesh.is_first & (mesh.made[:, 0] < tuning.THIN[corners.shape[1]]))[sides[:, 0]]
        has_slid = np.abs(mesh.displaced[nodes]).max(axis=(1, 2)) > 1e-3 * facets.sizes
        is_due = has_slid | ((misfit > np.log(tuning.FACET_MISFIT)) & ~layered)
        tags = [mesh.facets_among(region, each)[rows] for each in region.boundaries.values()]
        kinds = np.unique(np.column_stack([is_due, *tags]), axis=0, return_inverse=True)[1].ravel()
        patches = flat_patches(mesh.points[np.hstack([corners, nodes])], corners, kinds)
        return np.where(is_due, patches, -1)


def _facet_nodes(mesh: FluidMesh, sides: np.ndarray) -> np.ndarray:
    return np.take_along_axis(mesh.cells[sides[:, 0]], facet_nodes(mesh.cell_type)[sides[:, 1]], axis=1)


def _cloud(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A few points in each cell, as a stretched one is far longer than those that replace it."""
    inner = basix.make_quadrature(basix.CellType[shape], 4 if shape == "triangle" else 2)[0]
    weights = element(shape).tabulate(0, inner)[0, :, :, 0]
    return np.vstack([points[np.unique(cells)], *(weights @ points[cells])])


def _require_bounded(shape: str, cells: np.ndarray, facets: np.ndarray) -> None:
    found = corners_of(shape, cells, outline_of_cells(shape, cells))
    if len(found) != len(facets) or (find_rows(found, facets) < 0).any():
        raise NoMesh("gmsh could not keep the boundary's facets")


def _with_inner_vertices(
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


def _raised(
    mesh: FluidMesh, fixed: np.ndarray, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give straight cells a node on each edge: on the `fixed` facets of the old mesh, the one that it has."""
    width = cells.shape[1]
    ends = node_corners(mesh.cell_type)[width:]
    old = mesh.cells[np.unique(fixed[:, 0])]
    stays = np.isin(old[:, width:], _facet_nodes(mesh, fixed))
    edges = cells[:, ends].reshape(-1, 2)
    rows = find_rows(edges, old[:, ends][stays])
    middles, is_new = np.append(old[:, width:][stays], -1)[rows], rows < 0
    numbers = number_entities(edges[is_new])
    middles[is_new] = len(points) + numbers
    added = np.empty((numbers.max(initial=-1) + 1, width - 1))
    added[numbers] = points[edges[is_new]].mean(axis=1)
    return np.vstack([points, added]), np.hstack([cells, middles.reshape(len(cells), -1)])


def _joined(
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
    outer = np.unique(_facet_nodes(replace(old, cells=cells), outline))
    is_free = np.arange(len(points)) >= count
    is_free[outer] = False
    points = smoothed(shape, points, filling, is_free)
    quality = float(measure(shape, points, filling, divisions=6)[:, 0].min())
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
    return Renewal(mesh, old_nodes, len(filling), quality)
