"""A few of a side's cells and facets, cut out of its mesh so that the full solver's kernels run on them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt.discrete.spaces import Space
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.region import Region
from fsi_opt.model.terms import LUMPED, PER_CELL, Element, Term

#: In the place of a facet's number, this stands for the cell's volume.
VOLUME = -1


class Sample(NamedTuple):
    """The cells and facets that stand for all of a side's. Equal on all ranks."""

    #: Rows of a cell's canonical number, and either one of its facets or VOLUME.
    entities: np.ndarray
    weights: np.ndarray


def entities_of(region: Region, terms: Iterable[Term]) -> np.ndarray:
    """This rank's cells and facets on which any of the terms holds, as in a Sample."""
    found = [np.zeros((0, 2), dtype=np.int64)]
    for term in terms:
        cells, facets = region.entities(term.where).T
        found.append(np.column_stack([region.cells[cells], facets + VOLUME * term.in_volume]))
    return np.unique(np.vstack(found), axis=0)


def per_cell[E: (Element, Element | None)](elements: Mapping[str, E]) -> dict[str, E]:
    """The elements on detached cells, where each cell has its own copy of a lumped value."""
    return {name: PER_CELL if element == LUMPED else element for name, element in elements.items()}


class DetachedCells:
    """A mesh on this rank alone, with a cell for each entity and no node shared.

    So a vector assembled on it holds each entity's share apart, to be weighted afterwards.
    """

    def __init__(self, source: Region, entities: np.ndarray) -> None:
        """`entities`: as in a Sample. There must be some, and all on this rank."""
        cells, count = source.find_cells(entities[:, 0])[1], len(entities)
        nodes = source.cell_nodes[cells]
        sides = np.column_stack([np.arange(count), entities[:, 1].clip(0)])
        mesh = RegionMesh(
            cell_type=source.cell_type,
            points=source.points[nodes.ravel()],
            vertex_count=count * source.corner_count,
            cells=np.arange(nodes.size).reshape(nodes.shape),
            boundaries={},
            outline=sides[(entities[:, 1] != VOLUME) | (sides[:, 0] == 0)],  # It may not be empty.
            unassigned=sides[:0],
            parts={},
        )
        self.region = Region(MPI.COMM_SELF, mesh, None)
        self._source, self._entities, self._originals = source, entities, cells[self.region.cells]

    def restricted(self, terms: Iterable[Term]) -> list[Term]:
        """The source's terms on these cells. Those that hold on none are left out."""
        region, kept, keys = self.region, [], np.array([8, 1])
        for term in terms:
            holds = np.isin(self._entities @ keys, entities_of(self._source, [term]) @ keys)
            where = (
                np.flatnonzero(holds[region.cells])
                if term.in_volume
                else region.outline.select(holds[region.outline.sides[:, 0]])
            )
            if holds.any():
                kept.append(replace(term, where=where, own=per_cell(term.own)))
        return kept

    def originals(self, element: Element) -> np.ndarray:
        """For each entry of a field here, the one that it copies in the source's local field."""
        return self._by_entry(element, Space(self._source, element).cell_nodes[self._originals], spread=True)

    def owners(self, element: Element) -> np.ndarray:
        """For each entry of a field here, the number of its entity."""
        return self._by_entry(element, self.region.cells[:, None], spread=False)

    def _by_entry(self, element: Element, by_cell_node: np.ndarray, spread: bool) -> np.ndarray:
        space = Space(self.region, PER_CELL if element == LUMPED else element)
        numbers = np.empty((space.count, 1), dtype=np.int64)
        numbers[space.cell_nodes, 0] = by_cell_node
        if spread:
            return (numbers * space.width + np.arange(space.width)).ravel()
        return np.repeat(numbers, space.width)
