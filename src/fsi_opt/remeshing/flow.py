"""Carrying the flow's history over to a new mesh. For one rank only: arrays are whole, in canonical order."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.shapes import node_corners
from fsi_opt.model.schemes import History
from fsi_opt.remeshing.divergence import cell_rule, divergence_matrix, mass_matrix, nearest_change
from fsi_opt.remeshing.fluid_mesh import FluidMesh
from fsi_opt.remeshing.joining import Renewal
from fsi_opt.remeshing.transfer import Locator


class Positions(NamedTuple):
    """Where the nodes of both meshes were at one time."""

    old: np.ndarray
    new: np.ndarray


class FlowTransfer:
    """Of vectors of the fluid's unknowns: the velocity at each node, then the pressure at each vertex.

    A velocity becomes the nearest one, in kinetic energy, that is free of divergence on the new mesh.
    """

    def __init__(self, old: RegionMesh | FluidMesh, renewal: Renewal, held: np.ndarray) -> None:
        """`held`: at each new node, the projector onto the directions in which the velocity is given."""
        self._old, self._new, self._sources, self._held = old, renewal.mesh, renewal.old_nodes, held
        mesh, dimension = renewal.mesh, held.shape[1]
        self._shapes, weights = cell_rule(mesh.cell_type, mesh.points, mesh.cells)
        self._mass = mass_matrix(self._shapes, weights, mesh.cells)
        changed = renewal.changed | (old.cell_type != mesh.cell_type)
        self._changed, self._weights = mesh.cells[changed], weights[changed]
        #: The vertices whose equation of continuity is the same on both meshes.
        self._untouched = np.ones(mesh.cells[:, : dimension + 1].max() + 1, dtype=bool)
        self._untouched[self._changed[:, : dimension + 1]] = False

    def __call__(self, history: History, now: Positions, before: Positions) -> History:
        """A time derivative follows a node. So the earlier level is taken where the new nodes were then."""
        value, (plain, previous, rate) = self._level(now, history.value, history.previous, history.rate)
        if not history.step:
            return History(value, value, rate, 0.0)
        earlier = self._level(before, history.previous)[0]
        return History(
            value, earlier, rate + (value - earlier - (plain - previous)) / history.step, history.step
        )

    def _level(self, positions: Positions, *vectors: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The first of the vectors as it is carried over, and all of them merely interpolated."""
        old, new = self._old, self._new
        locator = Locator(old.cell_type, positions.old, old.cells)
        interpolation = self._interpolation(locator, positions)
        plain = [self._applied(interpolation, each) for each in vectors]
        before = vectors[0][: old.points.size].reshape(old.points.shape)
        velocity, pressure = np.split(plain[0], [new.points.size])
        velocity = velocity.reshape(new.points.shape)

        places = self._shapes @ positions.new[self._changed]
        exact = locator.interpolation(places.reshape(-1, places.shape[2])) @ before
        errors = self._weights[:, :, None] * (
            exact.reshape(places.shape) - self._shapes @ velocity[self._changed]
        )
        moments = np.zeros_like(velocity)
        np.add.at(moments, self._changed, self._shapes.T @ errors)

        divergence = divergence_matrix(new.cell_type, positions.new, new.cells)
        wanted = self._wanted(divergence_matrix(old.cell_type, positions.old, old.cells) @ before.ravel())
        change = nearest_change(
            self._mass, moments, divergence, wanted - divergence @ velocity.ravel(), self._held
        )
        return np.concatenate([(velocity + change).ravel(), pressure]), plain

    def _interpolation(self, locator: Locator, positions: Positions) -> scipy.sparse.csr_array:
        offsets = np.linalg.norm(positions.new - positions.old[self._sources], axis=1)
        same = (self._sources >= 0) & (offsets < 1e-7 * self._mass.diagonal() ** (1 / positions.new.shape[1]))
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

    def _wanted(self, before: np.ndarray) -> np.ndarray:
        """A stabilised flow has some divergence of its own. Where the cells stay, so does that."""
        untouched = self._untouched
        wanted = np.where(untouched, before[self._sources[: len(untouched)] * untouched], 0.0)
        volumes = self._mass.diagonal()[: len(untouched)] * ~untouched
        return np.asarray(wanted + (before.sum() - wanted.sum()) * volumes / volumes.sum())
