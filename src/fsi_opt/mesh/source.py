"""A mesh as a file holds it, whatever the format: cells of one shape, and tagged groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block, Contents, join
from fsi_opt.mesh.shapes import (
    AROUND,
    DIMENSION,
    SHAPE,
    SIMPLICES,
    VERTEX_COUNT,
    facet_cycles,
    node_corners,
    number_entities,
)
from fsi_opt.mesh.split import is_collapsed, simplex, split_cells, split_facets

NO_GROUPS = (
    "the mesh has no groups of cells (tags present: {present}). In gmsh, put each region in a "
    "Physical Surface (2D) or Physical Volume (3D) and each boundary in a Physical Curve or Surface, "
    "and save without Mesh.SaveAll. In XDMF and VTK files, tags are an integer attribute on the cells."
)


@dataclass(frozen=True)
class Group:
    """A tag. Its members are cell numbers or, below the mesh's dimension, rows of vertices."""

    name: str
    number: int | None  #: None in a format that has only names
    dimension: int
    members: np.ndarray

    @property
    def label(self) -> str:
        if self.number is None:
            return self.name
        return f"{self.name} ({self.number})" if self.name else str(self.number)


@dataclass(frozen=True)
class SourceMesh:
    """Cells of first or second order, each listed once, with as many coordinates as dimensions."""

    shape: str
    points: np.ndarray
    cells: np.ndarray
    groups: list[Group]

    @property
    def dimension(self) -> int:
        return DIMENSION[self.shape]


def assemble(*parts: Contents) -> SourceMesh:
    """The mesh of one or more files. Prisms, pyramids and mixed cells are split into simplices."""
    contents = join(parts)
    dimension, blocks = contents.dimension, [block for block in contents.blocks if len(block.nodes)]
    lower = [block for block in blocks if DIMENSION[block.shape] < max(dimension, 2)]
    if dimension < 2:
        raise InputError(NO_GROUPS.format(present=_labels(_lower_groups(lower))))
    kinds, groups = _distinct_cells([block for block in blocks if DIMENSION[block.shape] == dimension])
    assert contents.points is not None
    points = _coordinates(contents.points, kinds, groups, lower)
    named = {block.name for block in lower if DIMENSION[block.shape] == dimension - 1}
    for name, nodes in contents.node_sets.items():
        if name not in named and len(nodes):
            lower += _facets_within(kinds, name, nodes) or [Block("point", nodes[:, None], name=name)]
    if len(kinds) == 1 and _is_solvable(kinds[0]):
        return SourceMesh(kinds[0].shape, points, kinds[0].nodes, groups + _lower_groups(lower))

    lower = [
        replace(block, shape="triangle", nodes=split_facets(points, block))
        if block.shape == "quadrilateral"
        else block
        for block in lower
    ]
    points, cells, parents = split_cells(points, kinds)
    groups = [replace(group, members=np.flatnonzero(np.isin(parents, group.members))) for group in groups]
    return SourceMesh(simplex(dimension), points, cells, groups + _lower_groups(lower))


def _is_solvable(cells: Block) -> bool:
    if cells.shape in ("quadrilateral", "hexahedron"):
        return not is_collapsed(cells.nodes[:, : VERTEX_COUNT[cells.shape]]).any()
    return cells.shape in SIMPLICES


def _distinct_cells(blocks: list[Block]) -> tuple[list[Block], list[Group]]:
    """A block for each kind of cell, with each cell once; and the groups, which count through them."""
    by_kind: dict[tuple[str, int], list[Block]] = {}
    for block in blocks:
        by_kind.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    kinds, tagged, count = [], list[tuple[Block, np.ndarray]](), 0
    for (shape, _), alike in by_kind.items():
        rows = np.concatenate([block.nodes for block in alike])
        entities = number_entities(rows[:, : VERTEX_COUNT[shape]])
        _, first, entity = np.unique(entities, return_index=True, return_inverse=True)
        kept = np.sort(first)
        kinds.append(Block(shape, rows[kept].astype(np.int64)))
        starts = np.cumsum([len(block.nodes) for block in alike])[:-1]
        tagged += zip(alike, np.split(count + np.searchsorted(kept, first)[entity], starts), strict=True)
        count += len(kept)
    return kinds, [replace(group, members=np.unique(group.members)) for group in _groups(tagged)]


def _lower_groups(blocks: list[Block]) -> list[Group]:
    groups = _groups([(block, block.nodes[:, : VERTEX_COUNT[block.shape]]) for block in blocks])
    return [
        replace(group, members=group.members[np.unique(number_entities(group.members), return_index=True)[1]])
        for group in groups
    ]


def _groups(tagged: list[tuple[Block, np.ndarray]]) -> Iterator[Group]:
    """From blocks and their members, by falling dimension and rising number."""
    members: dict[tuple[int, int | None, str], list[np.ndarray]] = {}
    for block, own in tagged:
        if block.is_tagged:
            members.setdefault((DIMENSION[block.shape], block.number, block.name), []).append(own)
    for dimension, number, name in sorted(members, key=lambda key: (-key[0], key[1] or 0)):
        pieces = members[dimension, number, name]
        alike = [piece for piece in pieces if piece.shape[1:] == pieces[0].shape[1:]]
        yield Group(name, number, dimension, np.concatenate(alike).astype(np.int64))


def _facets_within(kinds: list[Block], name: str, nodes: np.ndarray) -> list[Block]:
    """The facets that have all their vertices in a set, and their edges' nodes if the set has any such."""
    found = []
    for kind in kinds:
        inside, corners = np.isin(kind.nodes, nodes), node_corners(kind.shape)[: kind.nodes.shape[1]]
        on_edges = [node for node, ends in enumerate(corners) if len(ends) == 2]
        on_edges = on_edges if inside[:, on_edges].any() else []
        for cycle in facet_cycles(kind.shape):
            shape = SHAPE[DIMENSION[kind.shape] - 1, len(cycle)]
            needed = cycle + [node for node in on_edges if set(corners[node]) <= set(cycle)]
            facets = kind.nodes[inside[:, needed].all(axis=1)][:, np.array(cycle)[AROUND[shape]]]
            found += [Block(shape, facets, name=name)] if len(facets) else []
    return found


def _labels(groups: list[Group]) -> str:
    return ", ".join(group.label for group in groups) or "none"


def _coordinates(
    points: np.ndarray, kinds: list[Block], groups: list[Group], lower: list[Block]
) -> np.ndarray:
    dimension = DIMENSION[kinds[0].shape]
    used = points[sum(np.bincount(kind.nodes.ravel(), minlength=len(points)) for kind in kinds) > 0]
    if points.shape[1] < dimension or not np.isfinite(used).all():
        raise InputError("some of the mesh's coordinates are missing or are not numbers. Export it again.")
    extent = np.ptp(used, axis=0)
    if extent[dimension:].max(initial=0) > 1e-6 * extent.max():
        raise InputError(
            "the mesh has only surface cells, and they do not lie in a plane z = constant (tags present: "
            f"{_labels(groups + _lower_groups(lower))}). Draw a 2D mesh in the x-y plane. For a 3D mesh, "
            "save the volume cells too (in gmsh, put each region in a Physical Volume and mesh with -3)."
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=np.float64)
