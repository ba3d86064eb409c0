"""From a deformed mesh of the fluid to a better one of the same domain. For one rank only.

Only a cavity around the worn cells is filled anew. The other cells stay, and so do all facets of the
outline that are curved or that move with a solid or a body.
"""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
from scipy.spatial import KDTree

from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.shapes import element
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.cavity import grown, pieces, without_islands, without_pinches
from fsi_opt.remeshing.filling import NoMesh, fill
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of, find_rows, outline_of_cells
from fsi_opt.remeshing.joining import Hole, Renewal, joined, require_bounded
from fsi_opt.remeshing.layers import Layers
from fsi_opt.remeshing.planes import Boundary, flat_patches, renewed, unit_normals
from fsi_opt.remeshing.quality import health, measure
from fsi_opt.remeshing.sizes import Facets, SizeField, Sizes

log = logging.getLogger("fsi_opt")


class Attempt(NamedTuple):
    """One way to choose and to fill a cavity."""

    layers: int  #: of sound cells, around the worn ones
    restores: bool = False  #: whether the Layers are put back first
    spares_outline: bool = False
    spares_thin: bool = True
    widens: bool = False  #: see `_bulges`


#: Each keeps less of the old mesh than the one before. The first good result is taken, or else the best.
_ATTEMPTS = (
    Attempt(1, restores=True, spares_outline=True),
    Attempt(2, restores=True, widens=True),
    Attempt(2),
    Attempt(3, widens=True),
    Attempt(5, spares_thin=False, widens=True),
)


class Mesher:
    """Makes the later meshes of one case."""

    def __init__(self, region: RegionMesh, moving_tags: Collection[str]) -> None:
        """`moving_tags`: the keys of `region.boundaries` whose facets move with a solid or a body."""
        self._region, self.first = region, FluidMesh.of(region)
        self._moving = np.concatenate([region.outline[:0], *(region.boundaries[tag] for tag in moving_tags)])
        moving = self.first.facets_among(region, self._moving)
        self._sizes, self._layers = Sizes(region, self.first, moving), Layers(self.first, moving)

    def renew(self, mesh: FluidMesh, shift: np.ndarray, sparing: int | None = None) -> Renewal:
        """Replace the cells that are worn once the nodes are shifted. Raises NoMesh.

        With `sparing`, the sound ones are replaced too, but for so many layers along the outline.
        """
        shape, dimension, on_outline = mesh.cell_type, shift.shape[1], np.zeros((len(shift), 1), dtype=bool)
        on_outline[mesh.nodes_of(mesh.outline)] = True
        mesh = replace(mesh, points=mesh.points + shift, displaced=mesh.displaced + on_outline * shift)
        vertices, good = mesh.cells[:, : dimension + 1], tuning.POOR[dimension] / 2
        at_outline = on_outline[vertices, 0].any(axis=1)
        forced = (
            ~grown(vertices, at_outline, sparing - 1) if sparing else np.full(len(vertices), sparing == 0)
        )
        if not (seeds := _worn(mesh) | forced).any():
            raise NoMesh("no cell is worn")

        restored = replace(mesh, points=self._layers.restored(mesh))
        best, reason = None, "no better mesh was found"
        for attempt in _ATTEMPTS:
            start = restored if attempt.restores else mesh
            spared = (mesh.is_thin & attempt.spares_thin) | (at_outline & attempt.spares_outline)
            cavity = grown(vertices, _worn(start), attempt.layers, spared) | forced
            cavity = without_islands(vertices, cavity if cavity.any() else seeds, at_outline)
            cavity = without_pinches(vertices, cavity)
            try:
                found = self._refilled(start, cavity, attempt.widens)
            except NoMesh as failure:
                log.debug("%s fails: %s.", attempt, failure)
                reason = reason if best else str(failure)
                continue
            log.debug("%s gives the quality %.2g.", attempt, found.quality)
            is_moved = (start.points != mesh.points).any(axis=1)
            found.changed[: np.count_nonzero(~cavity)] = is_moved[mesh.cells[~cavity]].any(axis=1)
            # The boundary itself, as of a film, allows no better.
            if best and abs(found.quality / best.quality - 1) < 0.02:
                break
            if best is None or found.quality > best.quality * (1.2 if attempt.spares_thin else 2):
                best, reason = found, "no better mesh was found"
            if best.quality > good:
                return best
        if best is None or best.quality < measure(shape, mesh.points, mesh.cells[seeds], 6)[:, 0].min():
            raise NoMesh(reason)
        return best

    def _refilled(self, mesh: FluidMesh, cavity: np.ndarray, widens: bool) -> Renewal:
        shape, dimension = mesh.cell_type, mesh.points.shape[1]
        moving = mesh.facets_among(self._region, self._moving)
        outline = corners_of(shape, mesh.cells, mesh.outline)
        sources = Facets.of(mesh.points[outline[moving]])
        points, straight, fixed, widening = mesh.points, [], [], np.zeros_like(mesh.points)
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
            fixed.append(sides[patches < 0])
            cloud, to_fit = (
                _cloud(shape, points, mesh.cells[members]),
                Facets.of(points[corners[patches < 0]]),
            )
            size = SizeField.fitted(cloud, self._sizes.at(cloud, sources), to_fit)
            boundary = renewed(Boundary(points, corners, patches), size)
            for patch in np.unique(patches[patches >= 0]):
                old, new = rows[patches == patch], boundary.facets[boundary.patches == patch]
                tree = KDTree(points[outline[old]].mean(axis=1))
                facets.append(new)
                first_facets.append(mesh.first_facets[old[tree.query(boundary.points[new].mean(axis=1))[1]]])
            widened = boundary.points.copy()
            if widens:
                widening += (bulges := _bulges(mesh, fixed[-1]))
                widened[: len(bulges)] += bulges
            added, cells = fill(widened, boundary.facets, size)
            require_bounded(shape, cells, boundary.facets)
            points = np.vstack([boundary.points, added])
            straight.append(cells)
        hole = Hole(mesh, cavity, np.vstack(fixed), np.vstack(facets), np.concatenate(first_facets), widening)
        return joined(hole, points, np.vstack(straight))

    def _patches(self, mesh: FluidMesh, rows: np.ndarray, sources: Facets) -> np.ndarray:
        """Of some facets of the outline, the flat ones that have slid or are of the wrong size."""
        sides, region = mesh.outline[rows], self._region
        corners, nodes = corners_of(mesh.cell_type, mesh.cells, sides), mesh.nodes_of(sides)
        facets = Facets.of(mesh.points[corners])
        misfit = np.abs(np.log(facets.sizes / self._sizes.at(facets.centres, sources)))
        # A wall's facets under thin cells are large on purpose.
        layered = mesh.is_thin[sides[:, 0]]
        has_slid = np.abs(mesh.displaced[nodes]).max(axis=(1, 2)) > 1e-3 * facets.sizes
        is_due = has_slid | ((misfit > np.log(tuning.FACET_MISFIT)) & ~layered)
        tags = [mesh.facets_among(region, each)[rows] for each in region.boundaries.values()]
        kinds = np.unique(np.column_stack([is_due, *tags]), axis=0, return_inverse=True)[1].ravel()
        patches = flat_patches(mesh.points[np.hstack([corners, nodes])], corners, kinds)
        return np.where(is_due, patches, -1)


def _worn(mesh: FluidMesh) -> np.ndarray:
    """A mask of the cells to replace. With any, the new ones that were poor get another chance."""
    now = measure(mesh.cell_type, mesh.points, mesh.cells)
    worn = (health(now, mesh.made) < tuning.WORN) | (now[:, 1] < tuning.SHRUNK * mesh.made[:, 1])
    return np.asarray(worn | (worn.any() & ~mesh.is_first & (now[:, 0] < tuning.POOR[mesh.points.shape[1]])))


def _bulges(mesh: FluidMesh, sides: np.ndarray) -> np.ndarray:
    """A shift of the vertices of a cavity's facets, outwards, as far as those bulge beyond their chords.

    In a film between curved surfaces the chords may cross. Those of the shifted vertices leave it open.
    """
    corners, nodes = corners_of(mesh.cell_type, mesh.cells, sides), mesh.points[mesh.nodes_of(sides)]
    normals = unit_normals(mesh.points[corners])
    depths = np.matvec(nodes - nodes[:, :1], normals).max(axis=1)
    shifts, deepest = np.zeros_like(mesh.points), np.zeros(len(mesh.points))
    np.add.at(shifts, corners, normals[:, None])
    np.maximum.at(deepest, corners, depths[:, None])
    return np.asarray(shifts * (deepest / np.linalg.norm(shifts, axis=1).clip(1e-3))[:, None])


def _cloud(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A few points in each cell, as a stretched one is far longer than those that replace it."""
    inner = basix.make_quadrature(basix.CellType[shape], 4 if shape == "triangle" else 2)[0]
    weights = element(shape).tabulate(0, inner)[0, :, :, 0]
    return np.vstack([points[np.unique(cells)], *(weights @ points[cells])])
