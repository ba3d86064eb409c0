"""The shapes of the velocity across an inlet that carries a given flow rate."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fsi_opt.discrete.interface import surface_matrices
from fsi_opt.model.terms import Inflow

#: Womersley's profile is sought among the duct's responses to flows that grow at rates in this ratio.
_RATE_RATIO = 4.0
#: A response that the others span to within this share of its size is left out.
_SPANNED = 1e-6


class InletProfiles:
    """Those of a long duct with the inlet's shape, along its inward normal, at its nodes.

    They vanish on walls and are free on slip planes. Between slip planes alone, the flow is uniform.
    """

    def __init__(self, inflow: Inflow) -> None:
        inlet, nodes = inflow.surface, inflow.surface.nodes
        self._mass, self._stiffness = surface_matrices(inlet)
        self._rim = np.isin(nodes, inflow.walls.nodes)
        piece = scipy.sparse.csgraph.connected_components(self._mass, directed=False)[1]
        self._walled = np.isin(piece, piece[self._rim])
        self._inner = np.flatnonzero(self._walled & ~self._rim)
        self._inward = np.zeros((len(nodes), inlet.normals.shape[2]))
        np.subtract.at(self._inward, np.searchsorted(nodes, inlet.facets), inlet.normals)
        self._inward /= np.linalg.norm(self._inward, axis=1, keepdims=True)
        #: The flow that a unit speed at each node carries.
        self._flows = np.sum(self._inward * (self._mass @ self._inward), axis=1)

    @property
    def is_open(self) -> bool:
        """Whether it has nodes off its rim that can carry a flow."""
        return bool(self._flows @ ~self._rim > 1e-9 * self._flows.sum())

    def developed(self) -> np.ndarray:
        """(nodes, dimension): the steady unit flow, in which −Δw is uniform."""
        return np.asarray(self._developed[:, None] * self._inward)

    def plug(self) -> np.ndarray:
        """(nodes, dimension): the unit flow that is uniform off the rim."""
        return np.asarray(~self._rim[:, None] * self._inward / (self._flows @ ~self._rim))

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """What a changing flow rate adds to `developed`: see `model/womersley.py`.

        Returns each mode's "point", as (modes, 2), and its velocities, as (nodes, dimension, modes).
        A dozen or so span the duct's response at all frequencies that the mesh resolves (rational Krylov).
        """
        mass, stiffness, developed = self._mass, self._stiffness, self._developed
        if not len(self._inner):
            return np.zeros((0, 2)), np.zeros((*self._inward.shape, 0))
        roughness = developed @ stiffness @ developed
        slowest = roughness / (developed @ mass @ developed)
        fastest = max((stiffness.diagonal() / mass.diagonal()).max(), slowest)
        count = 3 + int(np.log(fastest / slowest) / np.log(_RATE_RATIO))
        responses = np.column_stack([self._response(slowest * _RATE_RATIO**k) for k in range(1, count)])
        responses /= np.linalg.norm(responses, axis=0)
        responses -= np.outer(developed, self._flows @ responses)
        directions, sizes, _ = np.linalg.svd(responses, full_matrices=False)
        if not (basis := directions[:, sizes > _SPANNED]).size:
            return np.zeros((0, 2)), np.zeros((*self._inward.shape, 0))
        basis[self._rim] = 0
        basis -= np.outer(developed, self._flows @ basis)
        eigenvalues, mixtures = scipy.linalg.eigh(basis.T @ stiffness @ basis, basis.T @ mass @ basis)
        shapes = basis @ mixtures
        shapes *= -(developed @ mass @ shapes)
        shear = np.sqrt(roughness / mass.sum())
        points = np.column_stack([eigenvalues, np.full(len(eigenvalues), shear)])
        return points, self._inward[:, :, None] * shapes[:, None, :]

    @cached_property
    def _developed(self) -> np.ndarray:
        speeds = self._response(0.0)
        speeds[~self._walled] = speeds.max() or 1.0
        return np.asarray(speeds / (self._flows @ speeds))

    def _response(self, rate: float) -> np.ndarray:
        """The solution of rate × w − Δw = 1."""
        speeds, inner = np.zeros(len(self._rim)), self._inner
        if len(inner):
            matrix = (self._stiffness + rate * self._mass)[inner][:, inner]
            speeds[inner] = scipy.sparse.linalg.spsolve(matrix.tocsc(), self._mass.sum(axis=1)[inner])
        return speeds
