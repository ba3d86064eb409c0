"""The whole mesh at second order, with its facets numbered and its tags looked up by name or number."""

import numpy as np

from fsi_opt.case import nearest
from fsi_opt.errors import InputError
from fsi_opt.mesh.cells import oriented, refuse_folds, second_order
from fsi_opt.mesh.shapes import facet_corners, number_entities, position
from fsi_opt.mesh.source import NO_GROUPS, Group, SourceMesh

_ENTITIES = ("points", "curves", "surfaces", "volumes")


def find_groups(
    source: SourceMesh, tag: str, dimension: int, also_valid: tuple[str, ...] = ()
) -> list[Group]:
    """The groups of this dimension that a tag names. A name wins over a number, and either over a
    name in another letter case, which Abaqus does not heed.
    """
    candidates = [group for group in source.groups if group.dimension == dimension]
    found = [group for group in candidates if group.name == tag]
    found = found or [group for group in candidates if group.number is not None and str(group.number) == tag]
    alike = [group for group in candidates if group.name.casefold() == tag.casefold()]
    if found or len({group.name for group in alike}) == 1:
        return found or alike
    if dimension == source.dimension and not candidates:
        raise InputError(
            NO_GROUPS.format(present=", ".join(group.label for group in source.groups) or "none")
        )
    kind = "region" if dimension == source.dimension else "boundary"
    message = f"the mesh has no {kind} '{tag}', or it is empty."
    elsewhere = [group for group in source.groups if tag in (group.name, str(group.number))]
    names = [*(group.name for group in candidates if group.name), *also_valid]
    if elsewhere:
        message += (
            f" That tag is on {_ENTITIES[elsewhere[0].dimension]}, and a {kind} of this "
            f"{source.dimension}D mesh is made of {_ENTITIES[dimension]}."
        )
    else:
        message += nearest(tag, names)
    raise InputError(f"{message} {tags_present(source)}")


def tags_present(source: SourceMesh) -> str:
    """A sentence that lists the tags that a case can use."""
    regions, boundaries = (
        ", ".join(group.label for group in source.groups if group.dimension == dimension) or "none"
        for dimension in (source.dimension, source.dimension - 1)
    )
    return f"Regions present: {regions}. Boundaries present: {boundaries}."


def tagged_cells(source: SourceMesh, tags: tuple[str, ...]) -> np.ndarray:
    """A mask of the cells that carry any of the tags."""
    mask = np.zeros(len(source.cells), dtype=bool)
    for tag in tags:
        for group in find_groups(source, tag, source.dimension):
            mask[group.members] = True
    return mask


class TaggedMesh:
    """Sets of cells and of facets are boolean masks over the whole mesh."""

    def __init__(self, source: SourceMesh, scale: float, in_use: np.ndarray) -> None:
        self.source = source
        self.shape = source.shape
        self.points, cells = second_order(self.shape, source.points * scale, source.cells)
        self.cells = oriented(self.shape, self.points, cells, in_use)

        corners = facet_corners(self.shape)
        width = corners.shape[1]
        groups = [
            group
            for group in source.groups
            if group.dimension == source.dimension - 1 and group.members.shape[1] == width
        ]
        rows = [self.cells[:, corners].reshape(-1, width), *(group.members for group in groups)]
        numbers = number_entities(np.concatenate(rows))
        own, *tagged = np.split(numbers, np.cumsum([len(part) for part in rows])[:-1])
        #: (cells, local facets): each facet's number
        self.facets = own.reshape(len(self.cells), -1)
        self._facet_count = int(numbers.max()) + 1
        self._group_facets = {group.label: facets for group, facets in zip(groups, tagged, strict=True)}
        refuse_folds(self.shape, self.points, self.cells[in_use], self.facets[in_use])

    def outline(self, cells: np.ndarray) -> np.ndarray:
        """The facets that belong to exactly one of these cells."""
        return np.asarray(np.bincount(self.facets[cells].ravel(), minlength=self._facet_count) == 1)

    def tagged_facets(self, tag: str, shared: np.ndarray) -> np.ndarray:
        """The facets of a tag. `shared` is what `interface` names, unless the mesh uses that name."""
        dimension = self.source.dimension - 1
        implicit = shared.any() and not any(
            group.name == "interface" and group.dimension == dimension for group in self.source.groups
        )
        if implicit and tag == "interface":
            return shared
        mask = np.zeros(self._facet_count, dtype=bool)
        for group in find_groups(self.source, tag, dimension, ("interface",) if implicit else ()):
            mask[self._group_facets.get(group.label, [])] = True
        return mask

    def tags_on(self, facets: np.ndarray) -> list[str]:
        """The labels of the groups that hold any of these facets."""
        return [
            group.label
            for group in self.source.groups
            if group.dimension == self.source.dimension - 1
            and facets[self._group_facets.get(group.label, [])].any()
        ]

    def facet_position(self, facets: np.ndarray) -> str:
        """Where the first of these facets is."""
        cell, local = np.argwhere(facets[self.facets])[0]
        return position(self.points[self.cells[cell, facet_corners(self.shape)[local]]].mean(axis=0))

    def cell_position(self, cells: np.ndarray) -> str:
        """Where the first of these cells is."""
        return position(self.points[self.cells[cells.argmax()]].mean(axis=0))
