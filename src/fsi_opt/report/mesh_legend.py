"""What `check --plot` shows: each tag of a mesh, and what the case does there.

It starts from the mesh as its file has it, so that it also helps with a case whose tags are wrong.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.load import load_sources, sources_by_side, tagged_meshes
from fsi_opt.mesh.shapes import AROUND, facet_corners
from fsi_opt.mesh.sides import Side, meet, side_cells
from fsi_opt.mesh.tagged import TaggedMesh

NO_CONDITION = "NO CONDITION"
_NOT_USED = "not used"


@dataclass(frozen=True)
class MeshLegend:
    """Polygons and lines are rows of vertices, by their label."""

    title: str
    points: np.ndarray
    #: The cells of a plane mesh. In 3D the boundaries hide them, so there are none.
    regions: dict[str, np.ndarray]
    boundaries: dict[str, np.ndarray]
    probes: dict[str, tuple[float, ...]]


def mesh_legend(case: Case) -> MeshLegend:
    sources, cells = load_sources(case), {}
    for name, source in sources_by_side(case, sources).items():
        cells[name] = np.zeros(len(source.cells), dtype=bool)
        with suppress(InputError):
            cells[name] = side_cells(case, name, source)
    meshes = tagged_meshes(case, sources, cells)
    all_sides = meet(case, meshes, cells).sides

    points, regions, boundaries = list[np.ndarray](), {}, {}
    for key, mesh in meshes.items():
        if not (sides := {name: side for name, side in all_sides.items() if side.mesh is mesh}):
            continue
        # Two meshes may use the same tags.
        start, prefix = sum(map(len, points)), f"{key}'s " * (len(all_sides) > len(sides))
        points.append(mesh.points)
        for label, members in _regions(mesh, sides) if mesh.source.dimension == 2 else ():
            regions[prefix + label] = start + mesh.cells[members][:, AROUND[mesh.shape]]
        corners = mesh.cells[:, facet_corners(mesh.shape)]
        vertices = np.zeros((len(sides[min(sides)].outline), corners.shape[-1]), dtype=np.int64)
        vertices[mesh.facets] = start + corners
        for label, facets in _boundaries(case, mesh, sides):
            if facets.any():
                boundaries[prefix + label] = vertices[facets]
    if len(meshes) > 1 and all(side.cells.any() for side in all_sides.values()):
        # What one side leaves of its file would hide the other.
        regions, boundaries = (
            {label: rows for label, rows in each.items() if not label.endswith(_NOT_USED)}
            for each in (regions, boundaries)
        )
    return MeshLegend(case.name, np.vstack(points), regions, boundaries, dict(case.output.probes))


def _regions(mesh: TaggedMesh, sides: dict[str, Side]) -> Iterator[tuple[str, np.ndarray]]:
    """The cells of each group, and those of none, labelled with the side that uses them."""
    groups = {group.label: group.members for group in mesh.source.groups if group.dimension == 2}
    rest = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *groups.values()]))
    for label, members in (groups | ({"no tag": rest} if len(rest) else {})).items():
        role = next((name for name, side in sides.items() if side.cells[members].any()), _NOT_USED)
        yield f"{label}: {role}", members


def _boundaries(case: Case, mesh: TaggedMesh, sides: dict[str, Side]) -> Iterator[tuple[str, np.ndarray]]:
    """Sets of facets that do not overlap, each labelled with its tags and its condition."""
    outlines, shared = {name: side.outline for name, side in sides.items()}, sides[min(sides)].shared
    remaining = mesh.outline(np.ones(len(mesh.cells), dtype=bool)) | np.logical_or.reduce(
        list(outlines.values())
    )
    conditions = [("coupled", shared)] if case.fluid and case.solid else []
    for name, section in (("fluid", case.fluid), ("solid", case.solid)):
        if section is None or name not in sides:
            continue
        for tag, condition in section.boundaries.items():
            with suppress(InputError):
                conditions.append(
                    (f"{name} {condition.keyword}", mesh.tagged_facets(tag, shared) & outlines[name])
                )
        default = getattr(section, "default_boundary", None)
        otherwise = (
            "solid free" if name == "solid" else f"fluid {default.keyword}" if default else NO_CONDITION
        )
        conditions.append((otherwise, outlines[name]))

    found: dict[str, np.ndarray] = {}
    tags = {
        group.label: mesh.tagged_facets(group.name or str(group.number), shared)
        for group in mesh.source.groups
        if group.dimension == mesh.source.dimension - 1
    }
    # Where tags overlap, the smaller one says more.
    by_size = sorted(tags.items(), key=lambda item: item[1].sum())
    for role, where in [*conditions, (_NOT_USED, remaining.copy())]:
        for tag, facets in [*by_size, ("interface" if role == "coupled" else "no tag", where)]:
            chosen = remaining & where & facets
            label = f"{tag}: {role}"
            found[label] = found.get(label, False) | chosen
            remaining &= ~chosen
    yield from found.items()
