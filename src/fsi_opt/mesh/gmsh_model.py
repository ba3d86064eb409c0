"""gmsh, started quietly, and the mesh of its current model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import gmsh
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Block, Contents, require_supported
from fsi_opt.mesh.shapes import DIMENSION, basix_order

_SHAPES = {"line": "interval"}


@contextmanager
def gmsh_session() -> Iterator[None]:
    """Run gmsh with its default options, on one thread so that it always makes the same mesh."""
    assert not gmsh.isInitialized()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NumThreads", 1)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        yield
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the bare class
            raise
        raise InputError(f"gmsh reports: {error}") from error
    finally:
        gmsh.finalize()


def generate() -> None:
    """Mesh the current model, unless a script has done so."""
    dimension = max(gmsh.model.getDimension(), 0)
    if not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)


def current_mesh(file: str) -> Contents:
    """The elements of the model's physical groups, and all of its cells if none of those could hold any."""
    tags, points = current_nodes()
    blocks = [
        replace(block, number=int(number), name=gmsh.model.getPhysicalName(dimension, number))
        for dimension, number in gmsh.model.getPhysicalGroups()
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, number)
        for block in blocks_of(dimension, abs(entity), tags)
    ]
    if all(DIMENSION[block.shape] < 2 for block in blocks):
        blocks += blocks_of(3, -1, tags) or blocks_of(2, -1, tags)
    return Contents(file, points, blocks)


def current_nodes() -> tuple[np.ndarray, np.ndarray]:
    """gmsh's tags of the nodes, ascending, and their coordinates."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    return tags[by_tag], coordinates.reshape(-1, 3)[by_tag]


def blocks_of(dimension: int, entity: int, tags: np.ndarray) -> list[Block]:
    """The elements of an entity, or of all for -1, with their nodes numbered by their places in `tags`."""
    kinds, _, node_tags = gmsh.model.mesh.getElements(dimension, entity)
    return [_block(kind, np.searchsorted(tags, flat)) for kind, flat in zip(kinds, node_tags, strict=True)]


def _block(kind: int, flat_nodes: np.ndarray) -> Block:
    name, dimension, _, node_count, reference, vertex_count = gmsh.model.mesh.getElementProperties(kind)
    word = name.split()[0].lower()
    shape = _SHAPES.get(word, word)
    require_supported(shape, node_count)
    nodes = flat_nodes.reshape(-1, node_count)
    if DIMENSION[shape] > 1:
        # Along some axes gmsh's cells reach from -1 to 1, and its pyramid's apex is above the centre.
        reference = reference.reshape(node_count, dimension)
        reference = (reference - reference[0]) / np.ptp(reference[:vertex_count], axis=0)
        if shape == "pyramid":
            reference[:, :2] -= reference[:, 2:] / 2
        nodes = nodes[:, basix_order(shape, reference)]
    return Block(shape, nodes)
