"""Carrying the flow's history over to a new mesh. For one rank only: arrays are whole, in canonical order."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.shapes import node_corners
from fsi_opt.model.schemes import History
from fsi_opt.remeshing.divergence import divergence_matrix, least_change, node_volumes
from fsi_opt.remeshing.fluid_mesh import FluidMesh
from fsi_opt.remeshing.mesher import Renewal
from fsi_opt.remeshing.transfer import Locator


class Positions(NamedTuple):
    """Where the nodes of both meshes were at one time."""

    old: np.ndarray
    new: np.ndarray


class FlowTransfer:
    """Of vectors of the fluid's unknowns: the velocity at each node, then the pressure at each vertex."""

    def __init__(self, old: RegionMesh | FluidMesh, renewal: Renewal, held: np.ndarray) -> None:
        """`held`: at each new node, the projector onto the directions in which the velocity is given."""
        self._old, self._new, self._sources, self._held = old, renewal.mesh, renewal.old_nodes, held
        mesh = renewal.mesh
        self._vertices = mesh.cells[:, : mesh.points.shape[1] + 1]
        self._volumes = node_volumes(mesh.cell_type, mesh.points, mesh.cells)
        #: The vertices whose equation of continuity is the same on both meshes.
        self._untouched = np.full(self._vertices.max() + 1, old.cell_type == mesh.cell_type)
        self._untouched[self._vertices[-renewal.new_cells :]] = False

    def __call__(self, history: History, now: Positions, before: Positions) -> History:
        """A time derivative follows a node. So the earlier level is taken where the new nodes were then."""
        present = self._interpolation(now)
        value, previous, rate = (
            self._applied(present, each) for each in (history.value, history.previous, history.rate)
        )
        new_value = self._solenoidal(value, history.value, now)
        if not history.step:
            return History(new_value, new_value, rate, 0.0)
        earlier = self._applied(self._interpolation(before), history.previous)
        new_previous = self._solenoidal(earlier, history.previous, before)
        rate += (new_value - new_previous - (value - previous)) / history.step
        return History(new_value, new_previous, rate, history.step)

    def _interpolation(self, positions: Positions) -> scipy.sparse.csr_array:
        offsets = np.linalg.norm(positions.new - positions.old[self._sources], axis=1)
        same = (self._sources >= 0) & (offsets < 1e-7 * self._volumes ** (1 / positions.new.shape[1]))
        locator = Locator(self._old.cell_type, positions.old, self._old.cells)
        copies = scipy.sparse.eye_array(len(positions.old), format="csr")[self._sources[same]]
        rows = scipy.sparse.vstack([copies, locator.interpolation(positions.new[~same])], format="csr")
        return rows[np.argsort(np.argsort(~same, kind="stable"))]

    def _applied(self, interpolation: scipy.sparse.csr_array, unknowns: np.ndarray) -> np.ndarray:
        old = self._old
        velocity, at_vertices = np.split(unknowns, [old.points.size])
        pressure = np.zeros(len(old.points))
        for column, corners in enumerate(node_corners(old.cell_type)):
            pressure[old.cells[:, column]] = at_vertices[old.cells[:, corners]].mean(axis=1)
        velocity = interpolation @ velocity.reshape(old.points.shape)
        return np.concatenate([velocity.ravel(), (interpolation @ pressure)[: len(self._untouched)]])

    def _solenoidal(self, unknowns: np.ndarray, old_unknowns: np.ndarray, positions: Positions) -> np.ndarray:
        """A stabilised flow has some divergence of its own. Where the cells stay, so does that."""
        old, new, untouched = self._old, self._new, self._untouched
        before = divergence_matrix(old.cell_type, positions.old, old.cells) @ old_unknowns[: old.points.size]
        wanted = np.where(untouched, before[self._sources[: len(untouched)] * untouched], 0.0)
        volumes = self._volumes[: len(untouched)] * ~untouched
        wanted += (before.sum() - wanted.sum()) * volumes / volumes.sum()
        divergence = divergence_matrix(new.cell_type, positions.new, new.cells)
        velocity, pressure = np.split(unknowns, [new.points.size])
        change = least_change(divergence, divergence @ velocity - wanted, self._volumes, self._held)
        return np.concatenate([velocity - change.ravel(), pressure])
