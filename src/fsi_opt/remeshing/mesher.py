"""From a deformed mesh of the fluid to a better one of the same domain. For one rank only.

Only a cavity around the worn cells is filled anew. The other cells stay, and so do all facets of the
outline that are curved or that move with a solid or a body.
"""

import sys
from collections.abc import Collection
from dataclasses import replace

import basix
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from fsi_opt import interrupts
from fsi_opt.mesh.apart import NoAnswer, call_apart
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.gmsh_model import gmsh_session
from fsi_opt.mesh.shapes import element
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.cavity import grown, pieces, without_islands, without_pinches
from fsi_opt.remeshing.filling import NoMesh, fill
from fsi_opt.remeshing.fluid_mesh import FluidMesh, corners_of, find_rows, outline_of_cells
from fsi_opt.remeshing.joining import Renewal, joined, raised, require_bounded, with_inner_vertices
from fsi_opt.remeshing.layers import Layers
from fsi_opt.remeshing.planes import Boundary, flat_patches, renewed
from fsi_opt.remeshing.quality import health, measure
from fsi_opt.remeshing.sizes import Facets, SizeField, Sizes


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
        """The best of a few attempts, each of which keeps less than the one before; or why there is none."""
        shape, dimension, on_outline = mesh.cell_type, shift.shape[1], np.zeros((len(shift), 1), dtype=bool)
        on_outline[mesh.nodes_of(mesh.outline)] = True
        mesh = replace(mesh, points=mesh.points + shift, displaced=mesh.displaced + on_outline * shift)
        restored = replace(mesh, points=self._layers.restored(mesh))
        vertices, poor = mesh.cells[:, : dimension + 1], tuning.POOR[dimension]
        at_outline = on_outline[vertices, 0].any(axis=1)
        forced = np.full(len(vertices), sparing is not None)
        if sparing:
            forced = ~grown(vertices, at_outline, sparing - 1)
        if not (seeds := _worn(mesh) | forced).any():
            return "no cell is worn"
        to_beat = min(measure(shape, mesh.points, mesh.cells[seeds])[:, 0].min(), poor / 2)

        best, reason = None, "no better mesh was found"
        attempts = (restored, mesh.is_thin | at_outline), (mesh, mesh.is_thin), (mesh, False)
        with gmsh_session():
            for layers, (start, spared) in zip(tuning.LAYERS, attempts, strict=True):
                interrupts.check(MPI.COMM_SELF)
                cavity = _worn(start) | forced
                cavity = grown(
                    vertices,
                    cavity if cavity.any() else seeds,
                    0 if forced.any() and start is restored else layers,
                    spared,
                )
                cavity = without_pinches(vertices, without_islands(vertices, cavity, at_outline))
                try:
                    found = self._refilled(start, cavity)
                except NoMesh as failure:
                    reason = str(failure)
                    continue
                is_moved = (start.points != mesh.points).any(axis=1)
                found.changed[: np.count_nonzero(~cavity)] = is_moved[mesh.cells[~cavity]].any(axis=1)
                # The last attempt spares no boundary layer, so it must be far better.
                if best is None or found.quality > best.quality * (2 if spared is False else 1.2):
                    best = found
                if best.quality > poor / 2:
                    break
        return reason if best is None or best.quality < to_beat else best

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
            require_bounded(shape, cells, boundary.facets)
            points = np.vstack([boundary.points, added])
            straight.append(cells)
            fixed.append(sides[patches < 0])
        facets_known = np.vstack(facets)
        points, cells = with_inner_vertices(shape, points, np.vstack(straight), facets_known)
        points, cells = raised(mesh, np.vstack(fixed), points, cells)
        return joined(mesh, cavity, points, cells, facets_known, np.concatenate(first_facets))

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


def _cloud(shape: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A few points in each cell, as a stretched one is far longer than those that replace it."""
    inner = basix.make_quadrature(basix.CellType[shape], 4 if shape == "triangle" else 2)[0]
    weights = element(shape).tabulate(0, inner)[0, :, :, 0]
    return np.vstack([points[np.unique(cells)], *(weights @ points[cells])])
