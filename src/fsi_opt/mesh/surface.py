"""A region's outline as plain arrays, small enough for every rank to hold."""

from dataclasses import dataclass, replace

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from fsi_opt.mesh.domain import RegionMesh


def quadratic_element(cell_type: str) -> basix.finite_element.FiniteElement:
    """The second-order Lagrange element, whose nodes are those of the cells."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], 2, basix.LagrangeVariant.gll_warped
    )


@dataclass(frozen=True)
class Surface:
    """Facets of a region's outline."""

    facet_type: str  #: interval, triangle or quadrilateral
    sides: np.ndarray  #: (facets, 2): the cell that each bounds, and which of its facets it is
    facets: np.ndarray  #: (facets, nodes of a facet): the region's node numbers, in basix's order
    positions: np.ndarray  #: (facets, nodes of a facet, dimension)
    normals: np.ndarray  #: outward unit normals, in the same shape

    def __len__(self) -> int:
        return len(self.sides)

    @property
    def nodes(self) -> np.ndarray:
        """The node numbers, ascending."""
        return np.unique(self.facets)

    @property
    def points(self) -> np.ndarray:
        """The position of each of `nodes`."""
        first = np.unique(self.facets, return_index=True)[1]
        return self.positions.reshape(-1, self.positions.shape[2])[first]

    def select(self, which: np.ndarray) -> "Surface":
        """The facets picked by a mask, or by their places."""
        return Surface(
            self.facet_type, self.sides[which], self.facets[which], self.positions[which], self.normals[which]
        )

    def within(self, sides: np.ndarray) -> np.ndarray:
        """A mask of the facets that are among `sides`."""
        keys = np.array([8, 1])  # no cell has eight facets
        return np.isin(self.sides @ keys, sides.reshape(-1, 2) @ keys)

    def __sub__(self, other: "Surface") -> "Surface":
        return self.select(~self.within(other.sides))

    def __or__(self, other: "Surface") -> "Surface":
        rest = other - self
        names = ("sides", "facets", "positions", "normals")
        return Surface(
            self.facet_type, *(np.concatenate([getattr(self, n), getattr(rest, n)]) for n in names)
        )

    def touching(self, nodes: np.ndarray) -> np.ndarray:
        """A mask of the facets that have one of `nodes`."""
        return np.isin(self.facets, nodes).any(axis=1)

    def flat(self) -> np.ndarray:
        """A mask of the facets that lie in one plane with all their neighbours, creases apart."""
        a, b, turn = self._turns()
        bent, gentle = np.zeros(self.facets.size, dtype=bool), (turn > FLAT) & (turn < CREASE)
        bent[a[gentle]] = bent[b[gentle]] = True
        curved = np.linalg.norm(self.normals - self.normals[:, :1], axis=2) > FLAT
        return ~(bent.reshape(self.facets.shape) | curved).any(axis=1)

    def kinks(self) -> np.ndarray:
        """(facets, nodes of a facet): by how much the normals of the facets that meet there differ."""
        a, _, turn = self._turns()
        largest = np.zeros(self.facets.max(initial=0) + 1)
        np.maximum.at(largest, self.facets.ravel()[a], turn)
        return np.asarray(largest[self.facets])

    def smooth_normals(self) -> np.ndarray:
        """`normals`, each averaged with those of the facets that meet it there without a crease."""
        a, b, turn = self._turns()
        a, b, normals = a[turn < CREASE], b[turn < CREASE], self.normals.reshape(self.facets.size, -1)
        sums = normals.copy()
        np.add.at(sums, np.concatenate([a, b]), normals[np.concatenate([b, a])])
        return np.reshape(sums / np.linalg.norm(sums, axis=1, keepdims=True), self.normals.shape)

    def flattened(self, tilt: float) -> "Surface":
        """The flat facets, and each smooth patch whose normals stray less than `tilt` from their mean.

        Such a patch gets that mean as its normal: a cap cut from an imaged vessel is only nearly a plane.
        """
        flat, normals = self.flat(), self.normals.copy()
        labels = self.smooth_patches()
        areas = np.linalg.norm(np.ptp(self.positions, axis=1), axis=1) ** (self.normals.shape[2] - 1)
        for label in np.unique(labels[~flat]):
            patch = labels == label
            mean = areas[patch] @ self.normals[patch].mean(axis=1)
            mean /= max(np.linalg.norm(mean), 1e-300)
            if np.linalg.norm(self.normals[patch] - mean, axis=2).max() < tilt:
                flat[patch], normals[patch] = True, mean
        return replace(self, normals=normals).select(flat)

    def smooth_patches(self) -> np.ndarray:
        """For each facet, a number that it shares with the neighbours that meet it without a crease."""
        a, b, turn = self._turns()
        links = (a[turn < CREASE] // self.facets.shape[1], b[turn < CREASE] // self.facets.shape[1])
        graph = scipy.sparse.coo_array((np.ones(len(links[0])), links), shape=(len(self),) * 2)
        return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])

    def _turns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of places in `facets` that hold the same node, and how far their normals differ."""
        node, normals = self.facets.ravel(), self.normals.reshape(self.facets.size, self.normals.shape[2])
        order = np.argsort(node, kind="stable")
        pairs = [np.zeros((2, 0), dtype=int)]
        for gap in range(1, int(np.bincount(node).max(initial=0))):
            candidates = np.array([order[:-gap], order[gap:]])
            pairs.append(candidates[:, node[candidates[0]] == node[candidates[1]]])
        a, b = np.hstack(pairs)
        return a, b, np.linalg.norm(normals[a] - normals[b], axis=1)


#: Unit normals closer than this are equal: mesh files often hold only six or seven digits.
FLAT = 1e-4
#: Unit normals further apart than this (about 35°) meet at an edge or a corner.
CREASE = 0.6


def outline_of(mesh: RegionMesh) -> Surface:
    """All of a region's outline."""
    cell = basix.CellType[mesh.cell_type]
    element = quadratic_element(mesh.cell_type)
    dimension = mesh.points.shape[1]
    facet_type = basix.cell.subentity_types(cell)[dimension - 1][0].name

    # Which of the cell's nodes each facet has, in the order of the facet's own element.
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dimension - 1])]
    spans = corners[:, 1:dimension] - corners[:, :1]
    on_facets = corners[:, :1] + quadratic_element(facet_type).points @ spans
    facet_nodes = np.linalg.norm(on_facets[:, :, None] - element.points, axis=3).argmin(axis=2)

    cells, local = mesh.cells[mesh.outline[:, 0]], mesh.outline[:, 1]
    facets = np.take_along_axis(cells, facet_nodes[local], axis=1)
    gradients = element.tabulate(1, element.points)[1:, :, :, 0]
    normals = np.empty((*facets.shape, dimension))
    for side, reference_normal in enumerate(basix.cell.facet_outward_normals(cell)):
        these = local == side
        transposed = np.einsum("jpn,fni->fpji", gradients[:, facet_nodes[side]], mesh.points[cells[these]])
        normals[these] = np.linalg.inv(transposed) @ reference_normal
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return Surface(facet_type, mesh.outline, facets, mesh.points[facets], normals)
