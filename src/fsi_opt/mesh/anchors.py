"""Where a mesh's nodes lie on the points, curves and surfaces of its geometry, and where that puts them
once the geometry has other dimensions. All that calls gmsh here runs in a process of its own.
"""

from dataclasses import dataclass
from typing import Protocol

import gmsh
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.extension import Extension
from fsi_opt.mesh.gmsh_model import blocks_of, current_nodes, gmsh_session
from fsi_opt.mesh.projection import (
    crossing_surfaces,
    length_shares,
    on_crossing,
    on_curve,
    on_surface,
    parameter_shares,
    surface_parameters,
)

_ENTITIES = ("points", "curves", "surfaces", "volumes")

#: For each entity, as (dimension, tag): its kind, the tags of those that bound it, and its groups.
type Topology = dict[tuple[int, int], tuple[str, list[int], list[int]]]


class Drawing(Protocol):
    """A geometry at one set of dimensions: a `Script` or a `Bundled`."""

    @property
    def name(self) -> str: ...

    def draw(self) -> float:
        """Draw it in gmsh's current model. Returns the length that is drawn as 1."""

    def generate(self) -> float:
        """Mesh what was drawn. Returns the factor that the nodes' coordinates still need."""


@dataclass(frozen=True)
class Anchor:
    """The nodes inside one point, curve or surface."""

    dimension: int
    tag: int
    nodes: np.ndarray
    #: On a curve, each node's parameter as a share of that one's range; on a crossing, of its length.
    shares: np.ndarray
    #: On a surface, its cells.
    blocks: list[Block]
    #: On a spline that only approximates the intersection of two surfaces, their tags.
    crossing: tuple[int, ...] = ()
    #: On a surface of the built-in kernel, whose parameters always span its four sides, those of the nodes.
    #: gmsh takes very long to find them for points that are off such a surface.
    start: np.ndarray | None = None


@dataclass(frozen=True)
class Anchors:
    """A mesh as gmsh made it, and how it hangs on its geometry."""

    points: np.ndarray
    blocks: list[Block]
    topology: Topology
    entities: list[Anchor]


def fresh_mesh(drawing: Drawing) -> tuple[np.ndarray, list[Block]]:
    """The nodes and the cells that gmsh makes of a geometry."""
    with gmsh_session():
        drawing.draw()
        factor = drawing.generate()
        tags, points = current_nodes()
        return points * factor, blocks_of(3, -1, tags) or blocks_of(2, -1, tags)


def find_anchors(drawing: Drawing) -> Anchors:
    """Mesh a geometry, and note the entity of each node on a boundary, inner ones included."""
    with gmsh_session():
        unit = drawing.draw()
        topology, factor = _topology(), drawing.generate()
        tags, points = current_nodes()
        points, volumes = points * factor, blocks_of(3, -1, tags)
        blocks = volumes or blocks_of(2, -1, tags)
        used = np.isin(np.arange(len(points)), np.concatenate([block.nodes.ravel() for block in blocks]))
        entities = []
        for dimension, tag in sorted(topology):
            if dimension >= (3 if volumes else 2):
                break
            if topology[dimension, tag][0].startswith("Boundary layer"):
                raise InputError(
                    f"{drawing.name} extrudes a boundary layer, whose outer side exists only as a mesh and "
                    "so cannot be followed. Draw that side, and extrude along a vector."
                )
            own, _, parameters = gmsh.model.mesh.getNodes(dimension, tag)
            nodes = np.searchsorted(tags, own)
            if used[nodes].any():
                drawn = dimension == 1 and not _is_discrete(dimension, tag)
                shares = parameter_shares(tag, parameters, points[nodes] / unit) if drawn else np.empty(0)
                cells = blocks_of(2, tag, tags) if dimension == 2 else []
                crossing = crossing_surfaces(tag, points[nodes] / unit) if drawn else ()
                if crossing:
                    shares = length_shares(tag, shares, points[nodes] / unit)[0]
                start = None
                if topology[dimension, tag][0] == "Surface":
                    known = len(parameters) == 2 * len(nodes) and parameters.any()
                    start = (
                        parameters.reshape(-1, 2) if known else surface_parameters(tag, points[nodes] / unit)
                    )
                entities.append(Anchor(dimension, tag, nodes, shares, cells, crossing, start))
        return Anchors(points, blocks, topology, entities)


@dataclass(frozen=True)
class Placement:
    """The anchored nodes on a geometry. The rows of the other nodes are zero."""

    positions: np.ndarray
    #: (nodes, 3, 3): the projection on each node's curve or surface.
    tangents: np.ndarray


def place(
    drawing: Drawing, anchors: Anchors, nominal: Placement | None, slide: np.ndarray | None
) -> Placement:
    """Put the nodes on a geometry of the same topology, shifted along it by `slide`.

    A curve's nodes keep their shares of its parameter. A surface's follow its curves and are then projected
    on it, since the parameters of a trimmed surface say nothing of where its rim is.
    """
    with gmsh_session():
        unit = drawing.draw()
        _require_topology(anchors.topology, _topology())
        positions, tangents = np.zeros_like(anchors.points), np.zeros((len(anchors.points), 3, 3))
        slide = np.zeros_like(positions) if slide is None else slide
        for entity in anchors.entities:
            nodes, tag = entity.nodes, entity.tag
            if _is_discrete(entity.dimension, tag):
                positions[nodes] = anchors.points[nodes]
            elif entity.dimension == 0:
                positions[nodes] = unit * gmsh.model.getValue(0, tag, [])
            elif entity.crossing:
                found, tangents[nodes] = on_crossing(tag, entity.crossing, entity.shares, slide[nodes] / unit)
                positions[nodes] = unit * found
            elif entity.dimension == 1:
                found, tangents[nodes] = on_curve(tag, entity.shares, slide[nodes] / unit)
                positions[nodes] = unit * found
            else:
                guess = anchors.points[nodes]
                if nominal:
                    moved = _following_rim(entity, anchors.points, positions - nominal.positions - slide)
                    guess = nominal.positions[nodes] + moved + slide[nodes]
                found, tangents[nodes] = on_surface(tag, guess / unit, entity.start)
                positions[nodes] = unit * found
        return Placement(positions, tangents)


def sample(drawing: Drawing) -> tuple[Topology, np.ndarray]:
    """A geometry's topology and a few coordinates of each entity, which tell whether it has changed."""
    with gmsh_session():
        unit, topology, found = drawing.draw(), _topology(), [np.empty(0)]
        for (dimension, tag), (kind, _, _) in topology.items():
            if dimension < 3 and not kind.startswith(("Discrete", "Boundary layer")):
                low, high = gmsh.model.getParametrizationBounds(dimension, tag) if dimension else ([0], [0])
                shares = np.linspace(0.1, 0.8, 5)[:, None]
                where = (low + shares * np.subtract(high, low)).ravel() if dimension else []
                found += [gmsh.model.getValue(dimension, tag, where)] * (kind != "Plane")
        return topology, unit * np.concatenate(found)


def _topology() -> Topology:
    model = gmsh.model
    return {
        (dimension, tag): (
            model.getType(dimension, tag),
            # A curve's ends stay in their order, since its nodes are counted from the first.
            (list if dimension == 1 else sorted)(model.getAdjacencies(dimension, tag)[1].tolist()),
            sorted(model.getPhysicalGroupsForEntity(dimension, tag).tolist()),
        )
        for dimension, tag in model.getEntities()
    }


def _require_topology(nominal: Topology, now: Topology) -> None:
    for dimension, name in enumerate(_ENTITIES):
        before, after = (
            {tag: each for (d, tag), each in one.items() if d == dimension} for one in (nominal, now)
        )
        if len(before) != len(after):
            raise InputError(
                f"the geometry's topology changes: it has {len(after)} {name} for {len(before)}."
            )
    for (dimension, tag), (_, *joints) in nominal.items():
        if list(now.get((dimension, tag), ())[1:]) != joints:
            raise InputError(
                f"the geometry's topology changes: {_ENTITIES[dimension][:-1]} {tag} has other neighbours."
            )


def _is_discrete(dimension: int, tag: int) -> bool:
    """Such an entity came from a mesh, as an STL file's do. No constant can move it."""
    return bool(gmsh.model.getType(dimension, tag).startswith("Discrete"))


def _following_rim(surface: Anchor, points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The displacement of a surface's own nodes, from that of the nodes on its curves."""
    nodes = np.unique(np.concatenate([block.nodes.ravel() for block in surface.blocks]))
    blocks = [Block(block.shape, np.searchsorted(nodes, block.nodes)) for block in surface.blocks]
    extension = Extension(points[nodes], blocks, ~np.isin(nodes, surface.nodes))
    return np.asarray(extension(displacement[nodes])[np.searchsorted(nodes, surface.nodes)])
