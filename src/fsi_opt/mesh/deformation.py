"""The mesh of one geometry, moved smoothly to other dimensions of that geometry."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fsi_opt.errors import InputError
from fsi_opt.mesh.anchors import Anchors, Drawing, Placement, find_anchors, fresh_mesh, place
from fsi_opt.mesh.apart import Worker
from fsi_opt.mesh.contents import Block
from fsi_opt.mesh.extension import Extension, largest_strain
from fsi_opt.mesh.gmsh_file import explaining_exit, stop_if_asked
from fsi_opt.mesh.shapes import number_entities

#: The process in which gmsh draws. It starts when first needed.
_worker = Worker()


def in_gmsh[T](function: Callable[..., T], drawing: Drawing, *arguments: Any) -> T:
    """Call one of the functions of `anchors`."""
    with explaining_exit(drawing.name):
        return _worker.call(function, drawing, *arguments, meanwhile=stop_if_asked)


class Deformation:
    """Arrays have a row for each node that gmsh made, and three columns."""

    def __init__(self, nominal: Drawing) -> None:
        self._anchors: Anchors = in_gmsh(find_anchors, nominal)
        self.points, self._blocks = self._anchors.points, self._anchors.blocks
        self._anchors = replace(self._anchors, blocks=[])  # gmsh's process has no use for them
        self._nominal: Placement = in_gmsh(place, nominal, self._anchors, None, None)
        #: The nodes of the cells. gmsh also gives one to a circle's centre.
        self.used = np.unique(np.concatenate([block.nodes.ravel() for block in self._blocks]))

    @cached_property
    def _extension(self) -> Extension:
        anchored = np.concatenate([entity.nodes for entity in self._anchors.entities])
        return Extension(self.points, self._blocks, np.isin(np.arange(len(self.points)), anchored))

    def displacement(self, drawing: Drawing, drift: np.ndarray | None = None) -> np.ndarray:
        """To the geometry `drawing`. A small `drift` is added, under which the boundary keeps its shape."""
        drift = np.zeros_like(self.points) if drift is None else drift
        slide = (self._nominal.tangents @ drift[:, :, None])[:, :, 0]
        placed = in_gmsh(place, drawing, self._anchors, self._nominal, slide)
        return np.asarray(self._extension(placed.positions - self._nominal.positions - slide) + drift)

    def strain(self, displacement: np.ndarray) -> float:
        """The largest in any cell."""
        return largest_strain(self.points, self._blocks, displacement)

    def fresh_displacement(self, drawing: Drawing) -> np.ndarray | None:
        """To the mesh that gmsh makes of a geometry very near by; None if that has other cells."""
        try:
            points, blocks = in_gmsh(fresh_mesh, drawing)
        except InputError:
            return None
        if [block.nodes.shape for block in blocks] != [block.nodes.shape for block in self._blocks]:
            return None
        used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
        twins = np.arange(len(self.points))
        twins[self.used] = used[KDTree(points[used]).query(self.points[self.used])[1]]
        if not _same_cells([twins[block.nodes] for block in self._blocks], blocks):
            return None
        displacement = np.zeros_like(self.points)
        displacement[self.used] = points[twins[self.used]] - self.points[self.used]
        return displacement


def _same_cells(ours: Sequence[np.ndarray], theirs: Sequence[Block]) -> bool:
    """In any order."""
    for cells, block in zip(ours, theirs, strict=True):
        first, second = np.split(number_entities(np.vstack([cells, block.nodes])), 2)
        if not np.array_equal(np.sort(first), np.sort(second)):
            return False
    return True
