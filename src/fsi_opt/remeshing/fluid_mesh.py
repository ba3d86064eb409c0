"""A regenerated mesh of the fluid, and how it descends from the case's own."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.domain import Domain, RegionMesh
from fsi_opt.mesh.shapes import SIMPLICES, basix_order, element, facet_corners, facet_nodes, number_entities
from fsi_opt.mesh.split import simplex, split_cells
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.quality import measure


@dataclass(frozen=True)
class FluidMesh:
    """Second-order triangles or tetrahedra. It holds no tags, so it serves any case on the same first mesh.

    The nodes that remain of the first mesh keep their order, so vectors on the interface need no change.
    """

    points: np.ndarray  #: where the nodes were when it was made; the cells' vertices come first
    cells: np.ndarray
    outline: np.ndarray  #: (facets, 2): the cell that each bounds, and which of its facets it is
    first_facets: np.ndarray  #: for each of those, the row of the first mesh's outline whose tags it has
    first_nodes: np.ndarray  #: each node's number in the first mesh, or -1
    displaced: np.ndarray  #: as RegionMesh's
    made: np.ndarray  #: each cell's `measure` when it was made
    is_first: np.ndarray  #: a mask of the cells that remain of the first mesh

    @property
    def cell_type(self) -> str:
        return simplex(self.points.shape[1])

    @property
    def is_thin(self) -> np.ndarray:
        """A mask of the first mesh's cells that are thin on purpose, as in a boundary layer."""
        return np.asarray(self.is_first & (self.made[:, 0] < tuning.THIN[self.points.shape[1]]))

    def nodes_of(self, sides: np.ndarray) -> np.ndarray:
        """Those of facets that are given as (cell, local facet)."""
        return np.take_along_axis(self.cells[sides[:, 0]], facet_nodes(self.cell_type)[sides[:, 1]], axis=1)

    def numbers_of_first(self, count: int) -> np.ndarray:
        """For each of the first mesh's `count` nodes, its number here, or -1."""
        numbers, remaining = np.full(count, -1), np.flatnonzero(self.first_nodes >= 0)
        numbers[self.first_nodes[remaining]] = remaining
        return numbers

    @classmethod
    def of(cls, first: RegionMesh) -> "FluidMesh":
        """The case's own mesh. Quadrilaterals and hexahedra are cut up, with no new node."""
        shape, cells = simplex(first.points.shape[1]), first.cells
        outline, facets = first.outline, np.arange(len(first.outline))
        if first.cell_type not in SIMPLICES:
            cells = _split(first)
            outline = outline_of_cells(shape, cells)
            corners = corners_of(first.cell_type, first.cells, first.outline)
            parts = list(combinations(range(corners.shape[1]), first.points.shape[1]))
            known = corners[:, parts].reshape(len(corners) * len(parts), -1)
            facets = find_rows(corners_of(shape, cells, outline), known) // len(parts)
        nodes, made = np.arange(len(first.points)), measure(shape, first.points, cells)
        return cls(
            first.points, cells, outline, facets, nodes, 0 * first.points, made, np.ones(len(cells), bool)
        )

    def facets_among(self, first: RegionMesh, sides: np.ndarray) -> np.ndarray:
        """A mask of the outline's facets that descend from some of the first mesh's."""
        keys = np.array([8, 1])  # no cell has eight facets
        return np.isin(first.outline[self.first_facets] @ keys, sides.reshape(-1, 2) @ keys)

    def in_domain(self, domain: Domain) -> Domain:
        """A case's own domain with this as its fluid. The fingerprint stays that of the case's mesh."""
        first = domain.fluid
        assert first is not None
        fluid = replace(
            first,
            cell_type=self.cell_type,
            points=self.points,
            vertex_count=int(self.cells[:, : self.points.shape[1] + 1].max()) + 1,
            cells=self.cells,
            boundaries={
                tag: self.outline[self.facets_among(first, sides)] for tag, sides in first.boundaries.items()
            },
            outline=self.outline,
            unassigned=self.outline[self.facets_among(first, first.unassigned)],
            displaced=self.displaced,
        )
        pairs = domain.interface_nodes.copy()
        pairs[:, 0] = self.numbers_of_first(len(first.points))[pairs[:, 0]]
        # A probe in the fluid looks for its cell by itself.
        probes = {
            name: replace(site, cell=0) if site.region == "fluid" else site
            for name, site in domain.probes.items()
        }
        return replace(domain, fluid=fluid, interface_nodes=pairs, probes=probes)


def corners_of(shape: str, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The vertices of facets that are given as (cell, local facet), anticlockwise as seen from outside."""
    return np.take_along_axis(cells[sides[:, 0]], facet_corners(shape)[sides[:, 1]], axis=1)


def outline_of_cells(shape: str, cells: np.ndarray) -> np.ndarray:
    """The facets that only one of the cells has, as (cell, local facet)."""
    corners = facet_corners(shape)
    numbers = number_entities(cells[:, corners].reshape(-1, corners.shape[1]))
    return np.argwhere(np.bincount(numbers)[numbers].reshape(len(cells), -1) == 1)


def find_rows(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each row of vertices, the row of `known` that has the same in any order, or -1."""
    numbers = number_entities(np.concatenate([known, wanted]))
    rows = np.full(len(numbers), -1)
    rows[numbers[: len(known)]] = np.arange(len(known))
    return rows[numbers[len(known) :]]


def _split(mesh: RegionMesh) -> np.ndarray:
    dimension = mesh.points.shape[1]
    points, cells, parents = split_cells(mesh.points, [Block(mesh.cell_type, mesh.cells)])
    own = mesh.cells[parents]
    columns = [np.abs(mesh.points[own] - points[each, None]).sum(axis=2).argmin(axis=1) for each in cells.T]
    cells = np.take_along_axis(own, np.column_stack(columns), axis=1)
    mirror = basix_order(simplex(dimension), element(simplex(dimension)).points[:, [1, 0, 2][:dimension]])
    is_mirrored = measure(simplex(dimension), mesh.points, cells)[:, 1] < 0
    return np.where(is_mirrored[:, None], cells[:, mirror], cells)
