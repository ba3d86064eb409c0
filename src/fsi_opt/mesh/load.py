"""From a case to its validated mesh. Serial: call it on one rank."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import product

import numpy as np

from fsi_opt.case import Case
from fsi_opt.case.keys.mesh import WHOLE
from fsi_opt.errors import InputError
from fsi_opt.mesh.apart import call_apart
from fsi_opt.mesh.contents import MissingFile
from fsi_opt.mesh.domain import INTERFACE, Domain, ProbeSite, RegionMesh
from fsi_opt.mesh.files import read_files
from fsi_opt.mesh.fingerprint import exact_hash, fingerprint
from fsi_opt.mesh.geo_constants import geo_constants
from fsi_opt.mesh.overlap import GAP
from fsi_opt.mesh.packed import carried_mesh
from fsi_opt.mesh.probes import ProbeFinder, covered, points_behind
from fsi_opt.mesh.shapes import position
from fsi_opt.mesh.sides import Side, meet, side_cells
from fsi_opt.mesh.source import SourceMesh
from fsi_opt.mesh.subdivide import subdivided
from fsi_opt.mesh.tagged import TaggedMesh, tagged_cells, tags_present

_FUSE = (
    "Where they touch they must have the same nodes. In gmsh, fuse them before meshing: BooleanFragments "
    "with the OpenCASCADE kernel, or Coherence with the built-in one. Or couple them as they are, with "
    "`mesh.file: {fluid: FILE, solid: FILE}`."
)
_COINCIDE = (
    f"Their boundaries must lie against each other, within {GAP:.0%} of a facet's width, and the fluid's "
    "mesh must leave room for the solid."
)


def load_domain(case: Case) -> Domain:
    """Build or read the case's meshes, check them against the case, and cut out the two regions."""
    return domain_from(case, load_sources(case))


def stored_domain(case: Case) -> Domain:
    """The domain of a run's or a model's own case: from its copy of the mesh, whatever became of the file."""
    return domain_from(
        case, {key: carried_mesh(case, key) or load_source(case, key) for key in _meshes(case)}
    )


def domain_from(case: Case, sources: dict[str, SourceMesh]) -> Domain:
    """The domain of a case on meshes that stand in for its own, keyed as `load_sources` gives them."""
    dimension = next(iter(sources.values())).dimension
    case.check_dimension(dimension)
    cells = _region_cells(case, sources)
    sides, nodes, weights, gap = meet(case, tagged_meshes(case, sources, cells), cells)
    if len(sides) == 2 and not len(nodes):
        raise _no_interface(case, sides)
    regions = {}
    for name, side in sides.items():
        boundaries, unassigned = _boundaries(case, name, side)
        parts = _material_parts(case, side.mesh, side.cells) if name == "solid" else {}
        regions[name] = replace(
            side.region,
            boundaries={tag: side.rows(mask) for tag, mask in boundaries.items()},
            unassigned=side.rows(unassigned),
            parts={tag: np.flatnonzero(mask[side.cells]) for tag, mask in parts.items()},
        )
    if len(regions) == 2:
        _refuse_loose_contact(case, regions["fluid"], regions["solid"])
    return Domain(
        fluid=regions.get("fluid"),
        solid=regions.get("solid"),
        interface_nodes=nodes,
        interface_weights=weights,
        interface_gap=gap,
        probes=_probes(case, regions, dimension),
        fingerprint=fingerprint(regions),
        tags=[
            (f"{key}: {group.label}" if key else group.label, group.dimension, len(group.members))
            for key, source in sources.items()
            for group in source.groups
        ],
        sources=sources,
    )


@contextmanager
def _blame(case: Case, *key: str) -> Iterator[None]:
    """Give a refusal the place in the case file that led to it."""
    try:
        yield
    except InputError as error:
        raise case.error(key, str(error)) from error


def _meshes(case: Case) -> list[str]:
    return list(case.mesh.files) or [WHOLE]


def _mesh_key(case: Case, key: str) -> tuple[str, ...]:
    """Where the case names one of its meshes."""
    return ("mesh", "file", key) if key else ("mesh", "file" if case.mesh.file else "options")


def load_sources(case: Case) -> dict[str, SourceMesh]:
    """The meshes as their files or the builder give them, keyed as `case.mesh.files` is."""
    return {key: load_source(case, key) for key in _meshes(case)}


def load_source(case: Case, key: str) -> SourceMesh:
    """One of them."""
    try:
        source = _read_source(case, key)
    except MissingFile as error:
        with _blame(case, *_mesh_key(case, key)):
            if found := carried_mesh(case, key) or _moved(case):
                return found
            if case.mesh.subdivide == 1:
                raise error
        source = load_source(case.with_overrides({"mesh.subdivide": 1}), key)
    with _blame(case, "mesh", "subdivide"):
        return subdivided(source, case.mesh.subdivide)


def _read_source(case: Case, key: str) -> SourceMesh:
    if "gmsh" in sys.modules and sys.modules["gmsh"].isInitialized():
        # Its options are global: sharing gmsh with the caller would change the caller's meshes, and ours.
        return call_apart(_read_source, case, key)
    if not case.mesh.file:
        from fsi_opt.mesh.bundled import build_bundled  # which is slow to import

        return build_bundled(case)
    constants = geo_constants(case)
    try:
        return read_files(case.mesh.files[key], case.mesh.attribute, key == WHOLE, constants)
    except MissingFile:
        raise
    except InputError as error:
        raise case.error(_mesh_key(case, key), str(error)) from error


def _moved(case: Case) -> SourceMesh | None:
    """The mesh of an older run or model, which has no copy, where its project's folder has taken it."""
    named = case.mesh.files.get(WHOLE, ())
    if case.moved is None or all(map(os.path.exists, named)):
        return None
    for paths in product(*map(case.moved.candidates, named)):
        with suppress(InputError):
            domain = load_domain(case.with_overrides({"mesh.file": paths}))
            if exact_hash(domain.fingerprint) in case.moved.digests:
                return domain.sources[WHOLE]
    raise InputError(case.moved.advice(named[0]))


def sources_by_side(case: Case, sources: Mapping[str, SourceMesh]) -> dict[str, SourceMesh]:
    """A side that has a mesh of its own is here even if the case leaves it out."""
    if case.mesh.is_separate:
        return dict(sources)
    return {side: sources[WHOLE] for side in ("fluid", "solid") if getattr(case, side)}


def tagged_meshes(
    case: Case, sources: Mapping[str, SourceMesh], cells: Mapping[str, np.ndarray]
) -> dict[str, TaggedMesh]:
    """The meshes at second order, checked where the sides' `cells` are."""
    if len({source.dimension for source in sources.values()}) > 1:
        found = " and ".join(f"the {side}'s mesh is {each.dimension}D" for side, each in sources.items())
        raise case.error(("mesh", "file"), f"{found}. Give both the same dimension.")
    meshes = {}
    for key, source in sources.items():
        with _blame(case, *_mesh_key(case, key)):
            in_use = cells[key] if key else np.logical_or.reduce(list(cells.values()))
            meshes[key] = TaggedMesh(source, case.mesh.scale, in_use)
    return meshes


def _region_cells(case: Case, sources: Mapping[str, SourceMesh]) -> dict[str, np.ndarray]:
    cells = {}
    for side, source in sources_by_side(case, sources).items():
        with _blame(case, side, "region"):
            cells[side] = side_cells(case, side, source)
    if WHOLE in sources and len(cells) == 2 and (both := np.count_nonzero(cells["fluid"] & cells["solid"])):
        raise case.error(
            ("solid", "region"),
            f"{both} cell(s) are in both the fluid and the solid. Name regions that do not overlap. "
            + tags_present(sources[WHOLE]),
        )
    return cells


def _no_interface(case: Case, sides: Mapping[str, Side]) -> InputError:
    if not case.mesh.is_separate:
        return case.error(
            ("solid", "region"),
            f"the fluid and the solid share no facet, so they have no interface. {_FUSE} "
            + tags_present(sides["fluid"].mesh.source),
        )
    points = {name: side.region.points for name, side in sides.items()}
    spans = " and ".join(
        f"the {name} spans {position(each.min(axis=0))} to {position(each.max(axis=0))}"
        for name, each in points.items()
    )
    return case.error(
        ("mesh", "file"),
        f"the two meshes have no interface: {spans}. {_COINCIDE} Check their units, and each `region`.",
    )


def _refuse_loose_contact(case: Case, fluid: RegionMesh, solid: RegionMesh) -> None:
    """fluid.default_boundary would turn a part of the interface that is not coupled into a wall."""
    behind = points_behind(fluid, fluid.unassigned)
    loose = behind[covered(solid, behind)]
    if len(loose):
        raise case.error(
            ("solid", "region"),
            f"{len(loose)} facet(s) of the fluid touch the solid but are not shared with it, the first near "
            f"{position(loose[0])}. {_COINCIDE if case.mesh.is_separate else _FUSE} If they are not meant to "
            "interact there, give those facets a tag and a condition.",
        )


def _boundaries(case: Case, side: str, found: Side) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The facets of each tag that the case uses on this side, and those that have no condition."""
    mesh, outline, shared = found.mesh, found.outline, found.shared
    interface = shared if case.fluid and case.solid else np.zeros_like(shared)
    section = case.fluid if side == "fluid" else case.solid
    assert section is not None
    uses: dict[str, tuple[str, ...]] = {tag: (side, "boundaries", tag) for tag in section.boundaries}
    if side == "fluid":
        for kind, monitors in (("forces", case.output.forces), ("flows", case.output.flows)):
            uses = {tag: ("output", kind, name) for name, tags in monitors.items() for tag in tags} | uses
    elif case.solid:
        fibres = case.solid.fibre_keys.items()
        uses = {tag: (*key, "axis") for key, each in fibres for tag in each.tags} | uses

    bodies = case.bodies if side == "fluid" else {}
    on_bodies = {tag: ("bodies", name, "boundary") for name, body in bodies.items() for tag in body.boundary}
    uses |= on_bodies

    boundaries = {INTERFACE: interface}
    for tag, key in uses.items():
        with _blame(case, *key):
            boundaries[tag] = mesh.tagged_facets(tag, shared) & outline
        if not boundaries[tag].any():
            raise case.error(
                key,
                f"'{tag}' touches no facet of the {side}'s boundary: it lies inside a region or on another "
                f"one. Tags on the {side}'s boundary: {', '.join(mesh.tags_on(outline)) or 'none'}.",
            )

    unassigned = outline & ~interface
    for tag in [*section.boundaries, *on_bodies]:
        if side == "fluid" and not (boundaries[tag] & ~interface).any():
            raise case.error(
                uses[tag],
                f"'{tag}' lies wholly on the interface, where the fluid follows the solid and takes no "
                "other condition. Remove this entry.",
            )
        unassigned &= ~boundaries[tag]
    if side == "fluid" and case.fluid and case.fluid.default_boundary is None and unassigned.any():
        raise case.error(("fluid", "boundaries"), _no_condition(mesh, unassigned, shared))
    return boundaries, unassigned


def _no_condition(mesh: TaggedMesh, unassigned: np.ndarray, shared: np.ndarray) -> str:
    tags = mesh.tags_on(unassigned)
    if (unassigned & shared).any() and not any(label.startswith("interface (") for label in tags):
        tags.append("interface")
    advice = (
        f"Tags that cover them: {', '.join(tags)}. Give those a condition"
        if tags
        else "No tag covers them. Tag them in the mesh (or mend the interface, if they touch the solid)"
    )
    return (
        f"{np.count_nonzero(unassigned)} facet(s) of the fluid's boundary have no condition, the first at "
        f"{mesh.facet_position(unassigned)}. {advice}, or set fluid.default_boundary."
    )


def _material_parts(case: Case, mesh: TaggedMesh, solid: np.ndarray) -> dict[str, np.ndarray]:
    assert case.solid is not None
    parts: dict[str, np.ndarray] = {}
    remaining = solid.copy()
    for tag in case.solid.by_region:
        key = ("solid", "materials", tag)
        with _blame(case, *key):
            cells = tagged_cells(mesh.source, (tag,)) & solid
        if not cells.any():
            raise case.error(key, f"'{tag}' has no cell in the solid. Add it to solid.region, or remove it.")
        for other, taken in parts.items():
            if (cells & taken).any():
                raise case.error(key, f"'{tag}' overlaps '{other}'. Give each cell one material.")
        parts[tag] = cells
        remaining &= ~cells
    if case.solid.common is None and remaining.any():
        raise case.error(
            ("solid", "materials"),
            f"{np.count_nonzero(remaining)} cell(s) of the solid have no material, the first at "
            f"{mesh.cell_position(remaining)}. List their region here, or give the material's keys under "
            f"solid. {tags_present(mesh.source)}",
        )
    return parts


def _probes(case: Case, regions: dict[str, RegionMesh], dimension: int) -> dict[str, ProbeSite]:
    if not case.output.probes:
        return {}
    finder = ProbeFinder(regions)
    sites = {}
    for name, point in case.output.probes.items():
        with _blame(case, "output", "probes", name):
            sites[name] = finder.locate(np.array(point[:dimension], dtype=float))
    return sites
