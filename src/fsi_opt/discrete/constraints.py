"""Directions in which boundary nodes may not move.

One mechanism serves prescribed components, sliding on any plane and a pinned pressure: the
orthogonal projector N onto what stays free. Linear systems are posed in a basis of that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse

from fsi_opt.algebra.sparse import compact
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.mesh.surface import CREASE, FLAT, Surface


@dataclass(frozen=True)
class Restraints:
    """What is held at some nodes, by canonical number. Equal on all ranks."""

    nodes: np.ndarray  #: ascending
    held: np.ndarray  #: (nodes, dimension, dimension): projectors onto the held directions
    #: In the same shape: turns prescribed components into the nearest vector that also slides as it must.
    lifting: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """The projectors of any nodes: zero where nothing is held."""
        held = np.zeros((len(nodes), *self.held.shape[1:]))
        known = np.isin(nodes, self.nodes)
        held[known] = self.held[np.searchsorted(self.nodes, nodes[known])]
        return held

    def hold_in_place(self, body: Surface) -> bool:
        """Whether they leave a body with this outline no rigid motion."""
        points = body.points - body.points.mean(axis=0)
        axes = np.eye(points.shape[1])
        points /= np.abs(points).max()
        motions = [np.broadcast_to(axis, points.shape) for axis in axes]
        motions += [np.outer(points @ a, b) - np.outer(points @ b, a) for a, b in combinations(axes, 2)]
        resisted = (self.at(body.nodes) @ np.stack(motions, axis=2)).reshape(-1, len(motions))
        return bool(np.linalg.matrix_rank(resisted, tol=1e-6) == len(motions))

    def replaced(self, nodes: np.ndarray, held: np.ndarray) -> "Restraints":
        """The same, but with other projectors at some nodes."""
        kept = ~np.isin(self.nodes, nodes)
        merged = np.concatenate([self.nodes[kept], nodes])
        order = np.argsort(merged)
        return Restraints(
            merged[order],
            np.concatenate([self.held[kept], held])[order],
            np.concatenate([self.lifting[kept], held])[order],
        )


def restrain(prescribed: Sequence[tuple[np.ndarray, int]], sliding: Surface) -> Restraints:
    """Combine prescribed components, as (nodes, axis), with a surface along which nodes slide."""
    dimension = sliding.positions.shape[2]
    nodes = np.unique(np.concatenate([sliding.nodes, *(these for these, _ in prescribed)]))
    axes = np.zeros((len(nodes), dimension), dtype=bool)
    for these, axis in prescribed:
        axes[np.searchsorted(nodes, these), axis] = True
    held = axes[:, :, None] * np.eye(dimension)
    lifting = held.copy()

    rows = np.searchsorted(nodes, sliding.facets.ravel())
    order = np.argsort(rows, kind="stable")
    sliders, starts = np.unique(rows[order], return_index=True)
    normals = np.split(sliding.normals.reshape(-1, dimension)[order], starts[1:])
    for row, around in zip(sliders, normals, strict=False):
        directions = np.eye(dimension)[axes[row]]
        for normal in _distinct(around):
            remainder = normal - held[row] @ normal
            if np.linalg.norm(remainder) > CREASE / 2:
                directions = np.vstack([directions, normal])
                held[row] += np.outer(remainder, remainder) / (remainder @ remainder)
        if axes[row].any():
            lifting[row][:, axes[row]] = np.linalg.pinv(directions)[:, : axes[row].sum()]
    return Restraints(nodes, held.round(15), lifting)


def _distinct(normals: np.ndarray) -> list[np.ndarray]:
    """One mean normal for each smooth patch that meets at a node."""
    means = []
    while len(normals):
        patch = np.linalg.norm(normals - normals[0], axis=1) < CREASE
        mean = normals[patch].mean(axis=0)
        mean[np.abs(mean) < FLAT / 100] = 0
        means.append(mean / np.linalg.norm(mean))
        normals = normals[~patch]
    return means


class Constraints:
    """What is held of some unknowns on this rank. N is the projector onto the rest."""

    def __init__(
        self,
        numbering: Numbering,
        vector: str,
        restraints: Restraints,
        pinned: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`restraints` act on the field `vector`.

        `pinned`: for some others, the local nodes that are held.
        """
        self.numbering = numbering
        which, nodes = numbering.region.find_nodes(restraints.nodes)
        dofs, held = numbering.dofs(vector, nodes), restraints.held[which]
        wholly = [numbering.dofs(name, these).ravel() for name, these in (pinned or {}).items()]
        untouched = np.ones(numbering.local_size)
        untouched[np.concatenate([dofs.ravel(), numbering.idle, *wholly])] = 0
        #: (local unknowns, the same): orthonormal columns that span what is free; the others are empty.
        self.basis = compact(
            scipy.sparse.diags_array(untouched)
            + _node_blocks(dofs, free_directions(held), numbering.local_size)
        )
        self.basis.eliminate_zeros()

        owned = numbering.owned_fields
        whole = scipy.sparse.diags_array(1 - untouched) - _node_blocks(
            dofs, np.eye(held.shape[1]) - held, len(untouched)
        )
        #: I − N and N, on the owned unknowns of the fields.
        self.held = compact(whole)[owned][:, owned]
        self.held.eliminate_zeros()
        self.free = scipy.sparse.eye_array(len(owned), format="csr") - self.held
        self._rows = np.flatnonzero(np.diff(self.held.indptr))
        self._held_rows = self.held[self._rows]

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Apply N to a vector or to columns, in place."""
        vectors[self._rows] -= self._held_rows @ vectors
        return vectors

    def impose(self, unknowns: np.ndarray, values: np.ndarray) -> None:
        """Give `unknowns` the held part of `values`, in place."""
        self.project(unknowns)[self._rows] += self._held_rows @ values


def free_directions(held: np.ndarray) -> np.ndarray:
    """For each projector, orthonormal columns that span what it leaves free, and zero columns besides."""
    eigenvalues, directions = np.linalg.eigh(held)
    return np.asarray(directions * (eigenvalues < 0.5)[:, None, :])


def _node_blocks(dofs: np.ndarray, blocks: np.ndarray, size: int) -> scipy.sparse.coo_array:
    places = np.repeat(dofs, dofs.shape[1], axis=1).ravel(), np.tile(dofs, dofs.shape[1]).ravel()
    return scipy.sparse.coo_array((blocks.ravel(), places), shape=(size, size))
