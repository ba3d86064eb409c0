"""Formats in which the tags are one among the attributes of the elements: XDMF, VTK and legacy FEniCS."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fsi_opt.case import nearest
from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block, Contents, split_by_tag
from fsi_opt.mesh.shapes import DIMENSION

#: The attributes in which gmsh, SimVascular and VMTK keep their tags.
_USUAL = ("gmsh:physical", "ModelRegionID", "ModelFaceID", "CellEntityIds")


@dataclass(frozen=True)
class Grid:
    """Elements of one shape, and those of their attributes that could be tags."""

    file: str
    points: np.ndarray | None  #: None where the file leaves them to another
    shape: str
    nodes: np.ndarray
    attributes: dict[str, np.ndarray]


def could_be_tags(values: np.ndarray, count: int) -> bool:
    """Whether they are one whole number for each of `count` elements."""
    is_column = values.size == count and values.dtype.kind in "iuf"
    return bool(is_column and np.isfinite(values).all() and (values % 1 == 0).all())


def require_attribute(grids: list[Grid], attribute: str) -> None:
    present = sorted({name for grid in grids for name in grid.attributes})
    if attribute not in present:
        raise InputError(
            f"mesh.attribute is '{attribute}', but the mesh has no such integer attribute on its cells or "
            f"facets.{nearest(attribute, present)} Present: {', '.join(present) or 'none'}."
        )


def tagged_contents(grids: list[Grid], attribute: str | None) -> list[Contents]:
    """`attribute` names the one that holds the tags, where cells or facets have several."""
    grids = sorted(grids, key=lambda grid: -DIMENSION[grid.shape])
    parts = []
    for dimension, same_dimension in groupby(grids, lambda grid: DIMENSION[grid.shape]):
        level = list(same_dimension)
        chosen = _tag_attribute(level, attribute, matters=dimension >= DIMENSION[grids[0].shape] - 1)
        for _, same_points in groupby(level, lambda grid: id(grid.points)):
            blocks = []
            for grid in same_points:
                if chosen in grid.attributes:
                    blocks += split_by_tag(grid.shape, grid.nodes, grid.attributes[chosen])
                else:
                    blocks.append(Block(grid.shape, grid.nodes))
            parts.append(Contents(grid.file, grid.points, blocks))
    return parts


def _tag_attribute(grids: list[Grid], wanted: str | None, matters: bool) -> str | None:
    names = sorted({name for grid in grids for name in grid.attributes})
    for preferred in (wanted, *_USUAL):
        if preferred in names:
            return preferred
    if len(names) > 1 and matters:
        raise InputError(
            f"several attributes of the {grids[0].shape} elements in {grids[0].file} could be the tags: "
            f"{', '.join(names)}. Name one with mesh.attribute."
        )
    return names[0] if names else None
