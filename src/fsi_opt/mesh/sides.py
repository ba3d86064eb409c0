"""Each side's cells within the mesh that it comes from, and where the two sides meet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsi_opt.case import Case
from fsi_opt.case.keys.mesh import ALL_CELLS, WHOLE
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.mortar import couple
from fsi_opt.mesh.shapes import VERTEX_COUNT, facet_nodes
from fsi_opt.mesh.source import SourceMesh
from fsi_opt.mesh.surface import outline_of
from fsi_opt.mesh.tagged import TaggedMesh, tagged_cells, tags_present

_OTHER = {"fluid": "solid", "solid": "fluid"}


@dataclass(frozen=True)
class Side:
    """The fluid or the solid, as masks over a mesh that may hold more."""

    mesh: TaggedMesh
    cells: np.ndarray
    outline: np.ndarray
    #: The facets that `interface` names: those against the other side or, without one, against other cells.
    shared: np.ndarray

    @cached_property
    def nodes(self) -> np.ndarray:
        """The whole mesh's number of each of the side's nodes, ascending."""
        return np.flatnonzero(np.bincount(self.mesh.cells[self.cells].ravel()))

    @cached_property
    def facets(self) -> np.ndarray:
        """The whole mesh's number of each row of the region's outline."""
        facets = self.mesh.facets[self.cells]
        return np.asarray(facets[self.outline[facets]])

    @cached_property
    def region(self) -> RegionMesh:
        """The side's own mesh, as yet without tags."""
        mesh, numbers = self.mesh, np.zeros(len(self.mesh.points), dtype=np.int64)
        numbers[self.nodes] = np.arange(len(self.nodes))
        cells, rows = numbers[mesh.cells[self.cells]], np.argwhere(self.outline[mesh.facets[self.cells]])
        vertex_count = int(cells[:, : VERTEX_COUNT[mesh.shape]].max()) + 1
        return RegionMesh(mesh.shape, mesh.points[self.nodes], vertex_count, cells, {}, rows, rows, {})

    def rows(self, facets: np.ndarray) -> np.ndarray:
        """The rows of the region's outline that a mask of the whole mesh's facets picks."""
        return np.asarray(self.region.outline[facets[self.facets]])


class Meeting(NamedTuple):
    """The sides that a case has, and the `interface_...` fields of its Domain."""

    sides: dict[str, Side]
    nodes: np.ndarray = np.empty((0, 2), dtype=np.int64)
    weights: np.ndarray = np.empty(0)
    gap: float = 0.0


def side_cells(case: Case, side: str, source: SourceMesh) -> np.ndarray:
    """A mask of the cells that a side's `region` names. A side that the case lacks has all of its file."""
    section = case.fluid if side == "fluid" else case.solid
    tags = section.region if section else (ALL_CELLS,)
    groups = [group for group in source.groups if group.dimension == source.dimension]
    names, every_cell = {group.name.casefold() for group in groups}, np.ones(len(source.cells), dtype=bool)
    if tags == (side,) and side not in names and not (case.fluid and case.solid):
        # A side that is alone needs no `region`, unless the mesh has parts to choose from.
        if any(len(group.members) < len(source.cells) for group in groups):
            raise InputError(
                f"the mesh has no region '{side}'. Name one, or take every cell with `region: {ALL_CELLS}`. "
                + tags_present(source)
            )
        return every_cell
    if tags != (ALL_CELLS,) or ALL_CELLS in names:
        return tagged_cells(source, tags)
    if case.mesh.is_separate and _OTHER[side] in names:
        rest = ~tagged_cells(source, (_OTHER[side],))
        return rest if rest.any() else every_cell
    return every_cell


def meet(case: Case, meshes: Mapping[str, TaggedMesh], cells: Mapping[str, np.ndarray]) -> Meeting:
    """`meshes` is keyed as `case.mesh.files` is, and `cells` by side."""
    if WHOLE not in meshes:
        return _meet_apart(case, meshes, cells)
    mesh = meshes[WHOLE]
    outlines = {name: mesh.outline(mask) for name, mask in cells.items()}
    if len(cells) == 2:
        shared = outlines["fluid"] & outlines["solid"]
    else:
        ((name, mask),) = cells.items()
        shared = outlines[name] & mesh.outline(~mask)
    sides = {name: Side(mesh, mask, outlines[name], shared) for name, mask in cells.items()}
    if len(sides) < 2 or not shared.any():
        return Meeting(sides)
    fluid = sides["fluid"]
    cell, local = fluid.rows(shared).T
    in_fluid = np.unique(fluid.region.cells[cell[:, None], facet_nodes(mesh.shape)[local]])
    in_solid = np.searchsorted(sides["solid"].nodes, fluid.nodes[in_fluid])
    return Meeting(sides, np.column_stack([in_fluid, in_solid]), np.ones(len(in_fluid)))


def _meet_apart(case: Case, meshes: Mapping[str, TaggedMesh], cells: Mapping[str, np.ndarray]) -> Meeting:
    sides = {}
    for name, mesh in meshes.items():
        outline = mesh.outline(cells[name])
        shared = outline & mesh.outline(~cells[name]) if len(meshes) == 1 else np.zeros_like(outline)
        sides[name] = Side(mesh, cells[name], outline, shared)
    mortar = None
    if len(sides) == 2 and all(side.cells.any() for side in sides.values()):
        mortar = couple(outline_of(sides["fluid"].region), outline_of(sides["solid"].region))
    for name, mask in {"fluid": mortar.fluid, "solid": mortar.solid}.items() if mortar else ():
        side = sides[name]
        sides[name] = replace(side, shared=np.isin(np.arange(len(side.outline)), side.facets[mask]))
    present = {name: side for name, side in sides.items() if getattr(case, name)}
    if mortar is None or len(present) < 2:
        return Meeting(present)
    return Meeting(present, mortar.nodes, mortar.weights, mortar.gap)
