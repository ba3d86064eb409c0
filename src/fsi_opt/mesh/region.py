"""A region's mesh spread over the ranks.

Fluid and solid are partitioned together, so that few unknowns of the coupled system lie between ranks.
Nodes and cells keep their numbers in the RegionMesh, called canonical here.
"""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from mpi4py import MPI

from fsi_opt.algebra.halo import Halo
from fsi_opt.mesh.domain import INTERFACE, Domain, RegionMesh
from fsi_opt.mesh.surface import Surface, outline_of, quadratic_element
from fsi_opt.parallel import Distributed, Layout
from fsi_opt.stepper import Grid


def distribute(comm: MPI.Comm, domain: Domain | None) -> dict[str, "Region"]:
    """The regions of a domain that rank 0 holds, by side."""
    meshes = domain.regions if domain else {}
    owners = {}
    if meshes:
        centres = [mesh.points[mesh.cells].mean(axis=1) for mesh in meshes.values()]
        ends = np.cumsum([len(each) for each in centres])
        owners = dict(zip(meshes, np.split(_bisect(np.vstack(centres), comm.size), ends[:-1]), strict=True))
    return {side: Region(comm, meshes.get(side), owners.get(side)) for side in comm.bcast(list(meshes))}


class Region:
    """This rank's cells and their nodes, and the outline, which every rank holds whole."""

    def __init__(self, comm: MPI.Comm, serial: RegionMesh | None, owners: np.ndarray | None) -> None:
        """`serial`, and the rank of each of its cells, are given on rank 0 only."""
        self.comm = comm
        shared = None
        if serial is not None:
            shared = (
                serial.cell_type,
                outline_of(serial),
                serial.boundaries,
                serial.unassigned,
                _pieces(serial),
            )
        self.cell_type, self.outline, self._boundaries, self.unassigned, piece = comm.bcast(shared)
        #: The outline of each connected piece: a body of the solid, or a chamber of the fluid.
        self.pieces: list[Surface] = [self.outline.select(piece == label) for label in np.unique(piece)]
        self.dimension: int = self.outline.positions.shape[2]
        self.element = quadratic_element(self.cell_type)
        self.mesh = self._distribute(serial, owners)

        geometry, index_map = self.mesh.geometry, self.mesh.geometry.index_map()
        #: Canonical numbers of the local cells, and their local nodes. No cell is a ghost.
        self.cells = np.asarray(self.mesh.topology.original_cell_index)
        self.cell_nodes = np.array(geometry.dofmaps[0], dtype=np.int32).reshape(-1, self.element.dim)
        #: Canonical numbers and positions of the local nodes, the owned ones first.
        self.nodes = np.array(geometry.input_global_indices, dtype=np.int64)
        self.points = np.ascontiguousarray(geometry.x[:, : self.dimension])
        self.owned_count: int = index_map.size_local
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.halo = Halo(comm, self.owned_count, numbers)
        self.corner_count = len(basix.geometry(self.element.cell_type))
        self.is_vertex = np.zeros(len(self.nodes), dtype=bool)
        self.is_vertex[self.cell_nodes[:, : self.corner_count]] = True
        self.node_layout = Layout(comm, self.nodes[: self.owned_count])
        #: The diagonal of the bounding box.
        self.extent = float(np.linalg.norm(np.ptp(self.outline.points, axis=0)))

        parts = comm.bcast(serial.parts if serial is not None else None)
        self.parts = {name: np.flatnonzero(np.isin(self.cells, cells)) for name, cells in parts.items()}
        displaced = None
        if serial is not None and serial.displaced is not None:
            displaced = serial.displaced[self.outline.nodes]
        self._displaced: np.ndarray | None = comm.bcast(displaced)
        #: As RegionMesh's, by canonical node.
        self.motion_points: np.ndarray | None = comm.bcast(serial and serial.motion_points)

    @contextmanager
    def placed(self, points: np.ndarray) -> Iterator[None]:
        """Within this, terms are assembled with the local nodes at `points`. Surfaces stay where they are."""
        own, geometry = self.points.copy(), self.mesh.geometry.x[:, : self.dimension]
        self.points[:] = geometry[:] = points
        try:
            yield
        finally:
            self.points[:] = geometry[:] = own

    def displaced(self, nodes: np.ndarray) -> np.ndarray:
        """How far some nodes of the outline had moved when this mesh was made: see RegionMesh."""
        if self._displaced is None:
            return np.zeros((len(nodes), self.dimension))
        return np.asarray(self._displaced[np.searchsorted(self.outline.nodes, nodes)])

    def _distribute(self, serial: RegionMesh | None, owners: np.ndarray | None) -> dolfinx.mesh.Mesh:
        cells, points = np.empty((0, self.element.dim), dtype=np.int64), np.empty((0, self.dimension))
        if serial is not None:
            cells, points = serial.cells, serial.points
        partitioner = None
        if self.comm.size > 1:
            ranks = dolfinx.graph.adjacencylist(np.zeros(0, dtype=np.int32) if owners is None else owners)
            partitioner = lambda *_: ranks._cpp_object  # noqa: E731
        coordinates = basix.ufl.element("Lagrange", self.cell_type, 2, shape=(self.dimension,))
        return dolfinx.mesh.create_mesh(self.comm, cells, coordinates, points, partitioner)

    def moved(self, serial: RegionMesh | None) -> "Region":
        """The same cells and ranks on other positions, which rank 0 gives. dolfinx's `mesh` stays behind."""
        other = copy.copy(self)
        points, other.outline = self.comm.bcast(serial and (serial.points, outline_of(serial)))
        other.points = np.ascontiguousarray(points[self.nodes])
        other.pieces = [other.outline.select(other.outline.within(piece.sides)) for piece in self.pieces]
        other.extent = float(np.linalg.norm(np.ptp(other.outline.points, axis=0)))
        vars(other).pop("interface", None)
        return other

    def surface(self, tags: Iterable[str]) -> Surface:
        """The facets that have one of `tags`."""
        sides = [self._boundaries[tag] for tag in tags if tag in self._boundaries]
        return self.outline.select(
            self.outline.within(np.concatenate([np.empty((0, 2), dtype=np.int64), *sides]))
        )

    @cached_property
    def interface(self) -> Surface:
        """The facets shared with the other region; none if there is no other."""
        return self.surface([INTERFACE])

    def find_nodes(self, nodes: np.ndarray, owned: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `nodes`, canonical numbers, of those on this rank; and their local numbers."""
        return _find(nodes, self.nodes[: self.owned_count] if owned else self.nodes)

    def find_cells(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for canonical cells."""
        return _find(cells, self.cells)

    def entities(self, where: np.ndarray | Surface | None) -> np.ndarray:
        """This rank's part of a surface, as rows (local cell, facet of that cell).

        Some local cells, or None for all, give the rows (local cell, 0).
        """
        if isinstance(where, Surface):
            which, cells = self.find_cells(where.sides[:, 0])
            return np.column_stack([cells, where.sides[which, 1]]).astype(np.int32)
        cells = np.arange(len(self.cells)) if where is None else where
        return np.column_stack([cells, 0 * cells]).astype(np.int32)

    @cached_property
    def from_vertices(self) -> scipy.sparse.csr_array:
        """(nodes, vertices): the matrix that interpolates linearly from the local vertices."""
        linear = basix.create_element(basix.ElementFamily.P, self.element.cell_type, 1)
        weights = linear.tabulate(0, self.element.points)[0, :, :, 0].round(12)
        cell, node = np.divmod(np.unique(self.cell_nodes, return_index=True)[1], self.element.dim)
        count = len(self.nodes)
        rows = np.repeat(np.arange(count), self.corner_count)
        columns = (np.cumsum(self.is_vertex) - 1)[self.cell_nodes[cell, : self.corner_count]].ravel()
        shape = (count, np.count_nonzero(self.is_vertex))
        matrix = scipy.sparse.csr_array((weights[node].ravel(), (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def at_nodes(self, values: np.ndarray) -> Distributed:
        """A copy of the owned part of values at the local nodes."""
        return Distributed(values[: self.owned_count].copy(), self.node_layout)

    def grid(self) -> Grid:
        """The undeformed mesh, for output."""
        cells = Distributed(self.nodes[self.cell_nodes], Layout(self.comm, self.cells))
        return Grid(self.cell_type, self.at_nodes(self.points), cells)


def _pieces(mesh: RegionMesh) -> np.ndarray:
    """For each facet of the outline, a number that is the same within a connected piece."""
    links = (np.repeat(mesh.cells[:, 0], mesh.cells.shape[1]), mesh.cells.ravel())
    graph = scipy.sparse.coo_array(
        (np.ones(mesh.cells.size, dtype=bool), links), shape=(len(mesh.points),) * 2
    )
    labels: np.ndarray = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return labels[mesh.cells[mesh.outline[:, 0], 0]]


def _find(wanted: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    which = np.flatnonzero(np.isin(wanted, held))
    order = np.argsort(held)
    return which, order[np.searchsorted(held, wanted[which], sorter=order)]


def _bisect(centres: np.ndarray, ranks: int) -> np.ndarray:
    """An owner for each cell, by cutting across the longest side again and again.

    Unlike the graph partitioners it copes with fewer cells than ranks, and it is repeatable.
    """
    owners = np.zeros(len(centres), dtype=np.int32)
    if ranks > 1 and len(centres) > 1:
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        lower = ranks // 2
        first, second = np.split(order, [-(-len(centres) * lower // ranks)])
        owners[first] = _bisect(centres[first], lower)
        owners[second] = lower + _bisect(centres[second], ranks - lower)
    return owners
