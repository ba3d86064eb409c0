"""The volume of an enclosed fluid.

A time scheme's velocity is not exactly the rate of its displacement: that of a turning body points slightly
outwards. The flow's continuity would then hold the wrong volume, and squeeze the solid at a great pressure.
So the fluid gets a source on the interface, which makes the scheme's rate of the volume itself count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np

from fsi_opt.discrete.part import Part
from fsi_opt.mesh.surface import Surface, quadratic_element
from fsi_opt.model.schemes import Derivative


class HeldVolumes(NamedTuple):
    """What a step needs for that. Arrays have a number for each chamber."""

    shift: np.ndarray  #: of the interface, at the last step
    volumes: np.ndarray  #: at that shift
    rate: Derivative  #: of the volumes
    held: np.ndarray  #: 1 for the chambers that get a source, and 0 for the others


class Chambers:
    """The enclosed chambers that the solid can change. Shifts and velocities are interface vectors."""

    def __init__(self, fluid: Part, outlines: Sequence[Surface]) -> None:
        region, wetted = fluid.region, fluid.region.interface
        element = quadratic_element(wetted.facet_type)
        points, weights = basix.make_quadrature(element.cell_type, 5)
        shapes = element.tabulate(1, points)[..., 0]
        self._weighted, self._slopes = shapes[0] * weights[:, None], shapes[1:]
        self._facets, self._points = np.searchsorted(wetted.nodes, wetted.facets), wetted.points
        #: (chambers, facets): ±1 for a chamber's facets, by the order of their nodes.
        self._signs = np.array([wetted.within(outline.sides) for outline in outlines], dtype=float)
        areas = self._area_vectors(np.zeros(self._points.size)).sum(axis=1)
        self._signs *= np.sign(np.vecdot(areas, wetted.normals.sum(axis=1)))

        corners = self._facets[:, : len(basix.geometry(element.cell_type))]
        shares = np.zeros((len(self._points), len(outlines)))
        np.add.at(shares, corners, (np.abs(self._signs) * np.linalg.norm(areas, axis=1)).T[:, None])
        which, local = region.find_nodes(wetted.nodes, owned=True)
        which, local = which[region.is_vertex[local]], local[region.is_vertex[local]]
        self._rows = fluid.unknowns.dofs("pressure", (np.cumsum(region.is_vertex) - 1)[local], owned=True)[
            :, 0
        ]
        self._shares = (shares / shares.sum(axis=0))[which]

    def _area_vectors(self, shift: np.ndarray) -> np.ndarray:
        """(facets, their nodes, dimension): ∫ φ n, up to the sign."""
        positions = (self._points + shift.reshape(self._points.shape))[self._facets]
        tangents = self._slopes[:, None] @ positions
        normals = np.cross(*tangents) if len(tangents) == 2 else tangents[0, ..., ::-1] * (1, -1)
        return np.asarray(self._weighted.T @ normals)

    def flux(self, shift: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Out of each chamber, through the interface."""
        nodal = velocity.reshape(self._points.shape)[self._facets]
        return np.asarray(self._signs @ np.sum(self._area_vectors(shift) * nodal, axis=(1, 2)))

    def swept(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The volume that each gains between two shifts. Simpson's rule is exact for it."""
        fluxes = [self.flux(shift, after - before) for shift in (before, (before + after) / 2, after)]
        return np.asarray(np.dot((1, 4, 1), fluxes) / 6)

    def add_source(
        self, residual: np.ndarray, step: HeldVolumes, shift: np.ndarray, velocity: np.ndarray
    ) -> None:
        """To the fluid's residual."""
        growth = step.rate(step.volumes + self.swept(step.shift, shift))
        residual[self._rows] += self._shares @ (step.held * (self.flux(shift, velocity) - growth))
