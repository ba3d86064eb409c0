"""Finite element spaces on a region, and several of them side by side in one vector."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fsi_opt.algebra.halo import Halo, first_row
from fsi_opt.mesh.region import Region
from fsi_opt.model.terms import Element
from fsi_opt.parallel import Layout

_DEGREES = {"quadratic": 2, "linear": 1, "cell": 0, "lumped": 0}


class Space:
    """The nodes of an element on this rank's cells, the owned ones first. Values are stored node by node."""

    def __init__(self, region: Region, element: Element) -> None:
        self.region, self.element, self.degree = region, element, _DEGREES[element.kind]
        #: The components at a node.
        self.width = region.dimension if element.is_vector else 1
        cells = np.arange(len(region.cells), dtype=np.int32)[:, None]
        if element.kind == "quadratic":
            self.cell_nodes, self.count, self.owned_count = (
                region.cell_nodes,
                len(region.nodes),
                region.owned_count,
            )
        elif element.kind == "linear":
            numbers = np.cumsum(region.is_vertex, dtype=np.int32) - 1
            self.cell_nodes = numbers[region.cell_nodes[:, : region.corner_count]]
            self.count = int(region.is_vertex.sum())
            self.owned_count = int(region.is_vertex[: region.owned_count].sum())
        elif element.kind == "cell":
            self.cell_nodes, self.count, self.owned_count = cells, len(cells), len(cells)
        else:  # Every rank has the one value, and rank 0 owns it.
            self.cell_nodes, self.count, self.owned_count = 0 * cells, 1, int(region.comm.rank == 0)
        self.cell_nodes = np.ascontiguousarray(self.cell_nodes)

    def from_owners(self, owned: np.ndarray) -> np.ndarray:
        """Values at the local nodes, from those at the owned ones. Collective."""
        region = self.region
        if self.element.kind == "linear":
            at_nodes = np.zeros(region.owned_count, dtype=owned.dtype)
            at_nodes[region.is_vertex[: region.owned_count]] = owned
            return region.halo.to_local(at_nodes)[region.is_vertex]
        if self.element.kind == "lumped":
            return np.asarray(region.comm.bcast(owned))
        return owned if self.element.kind == "cell" else region.halo.to_local(owned)

    @property
    def canonical_nodes(self) -> np.ndarray:
        """The region's canonical numbers of the owned nodes of a continuous element."""
        region = self.region
        nodes = region.nodes[region.is_vertex] if self.element.kind == "linear" else region.nodes
        return nodes[: self.owned_count]


class Numbering:
    """Named fields, one after the other in one vector.

    A local vector has each field at this rank's local nodes, and an owned vector at its owned ones.
    Lumped fields must come last.
    """

    def __init__(
        self, region: Region, elements: Mapping[str, Element], cells: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """`cells`: this rank's cells of each field that is not on all of them. With any, it is collective."""
        self.region = region
        self.spaces = {name: Space(region, element) for name, element in elements.items()}
        #: Where each field lies in a local vector, and in an owned one.
        self.local = _slices({name: space.count * space.width for name, space in self.spaces.items()})
        self.owned = _slices({name: space.owned_count * space.width for name, space in self.spaces.items()})
        self.local_size = sum(space.count * space.width for space in self.spaces.values())
        self.size = sum(space.owned_count * space.width for space in self.spaces.values())
        lumped = [name for name, element in elements.items() if element.kind == "lumped"]
        #: The length of an owned vector without the lumped fields.
        self.field_size = self.owned[lumped[0]].start if lumped else self.size
        #: The local entries at nodes that lie outside their field's cells. Constraints hold them at zero.
        self.idle = np.zeros(0, dtype=int)
        if cells:
            uses = np.ones(self.local_size)
            for name, these in cells.items():
                uses[self.local[name]] = 0
                uses[self.dofs(name, self.spaces[name].cell_nodes[these])] = 1
            self.idle = np.flatnonzero(self.halo.sum_shared(uses) == 0)

    def dofs(self, name: str, nodes: np.ndarray | None = None, owned: bool = False) -> np.ndarray:
        """(*nodes.shape, components): the entries of a field's nodes, or of all, in a local or an owned
        vector.
        """
        space = self.spaces[name]
        if nodes is None:
            nodes = np.arange(space.owned_count if owned else space.count)
        start = (self.owned if owned else self.local)[name].start
        return start + nodes[..., None] * space.width + np.arange(space.width)

    @cached_property
    def halo(self) -> Halo:
        """Between owned and local vectors. Collective."""
        start, numbers = first_row(self.region.comm, self.size), [np.zeros(0, dtype=np.int64)]
        for name, space in self.spaces.items():
            firsts = space.from_owners(start + self.dofs(name, owned=True)[:, 0])
            numbers.append((firsts[:, None] + np.arange(space.width)).ravel())
        return Halo(self.region.comm, self.size, np.concatenate(numbers))

    def restricted(self, name: str | None) -> "Numbering":
        """One of the fields alone or, given None, all but the lumped ones."""
        elements = {key: space.element for key, space in self.spaces.items()}
        kept = [name] if name else [key for key, element in elements.items() if element.kind != "lumped"]
        return Numbering(self.region, {key: elements[key] for key in kept})

    @property
    def owned_fields(self) -> np.ndarray:
        """Where in a local vector the owned entries lie, but for the lumped ones."""
        return np.arange(self.local_size)[self.halo.owned][: self.field_size]

    @cached_property
    def layout(self) -> Layout:
        """The order in which files hold an owned vector: field by field, and in each by canonical node."""
        start, index = 0, []
        for space in self.spaces.values():
            index.append(
                (start + space.canonical_nodes[:, None] * space.width + np.arange(space.width)).ravel()
            )
            start += self.region.comm.allreduce(space.owned_count) * space.width
        return Layout(self.region.comm, np.concatenate(index))


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
