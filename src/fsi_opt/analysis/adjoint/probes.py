"""The probes' columns in reverse."""

import basix
import numpy as np

from fsi_opt.analysis.adjoint.step import MESH
from fsi_opt.analysis.adjoint.weights import Seeds, Symbols
from fsi_opt.discrete.point import Point
from fsi_opt.kernels.reference import POSITION
from fsi_opt.mesh.domain import ProbeSite
from fsi_opt.mesh.probes import PullBack, near_origin, pull_back
from fsi_opt.outputs.probes import SolidProbe

#: A point this near to a cell's side, in its reference coordinates, is on it.
_ON_SIDE = 1e-9


class ReverseSolidProbe:
    def __init__(self, name: str, symbols: Symbols, site: ProbeSite) -> None:
        self._name, self._at, self._probe = name, symbols.at, SolidProbe(symbols.part.region, site)

    def __call__(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        nodal = seeds.symbols["solid"][self._at["displacement"]].reshape(-1, len(weights))
        nodal[self._probe.nodes] += np.outer(self._probe.weights, weights)
        if POSITION in self._at:
            seeds.places.probes[self._name] += point.field("solid", "displacement") @ weights


class ReverseFluidProbe:
    """On the side of a cell, the slope is the mean of those around, as a central difference finds."""

    def __init__(self, name: str, symbols: Symbols, site: ProbeSite) -> None:
        self._name, self._at, self._position = name, symbols.at, site.point
        self._region = region = symbols.part.region
        self._linear = basix.create_element(basix.ElementFamily.P, region.element.cell_type, 1)
        self._vertices = np.cumsum(region.is_vertex) - 1
        #: Where to look first.
        self._cells = np.zeros(0, dtype=int)

    def __call__(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        region, out = self._region, seeds.symbols["fluid"]
        positions = region.points + point.mesh.reshape(region.points.shape) - self._position
        references = self._locate(positions)
        weights = weights / region.comm.allreduce(len(references))
        for cell, reference in zip(self._cells, references, strict=True):
            nodes = region.cell_nodes[cell]
            vertices = self._vertices[nodes[: region.corner_count]]
            quadratic, linear = (
                each.tabulate(1, reference[None])[:, 0, :, 0] for each in (region.element, self._linear)
            )
            out[self._at["velocity"]].reshape(positions.shape)[nodes] += np.outer(quadratic[0], weights[:-1])
            out[self._at["pressure"]][vertices] += weights[-1] * linear[0]
            slopes = quadratic[1:] @ point.field("fluid", "velocity")[nodes] @ weights[:-1]
            slopes += weights[-1] * linear[1:] @ point.field("fluid", "pressure")[vertices, 0]
            gradient = np.linalg.solve(quadratic[1:] @ positions[nodes], slopes)
            for name in self._at.keys() & (MESH, POSITION):
                out[self._at[name]].reshape(positions.shape)[nodes] -= np.outer(quadratic[0], gradient)
            seeds.places.probes[self._name] += gradient

    def _locate(self, positions: np.ndarray) -> np.ndarray:
        """Finds this rank's cells that hold the origin, and returns its reference point in each."""
        region = self._region

        def search() -> PullBack:
            return pull_back(region.cell_type, positions[region.cell_nodes[self._cells]], 0.0, reach=1)

        found = search()
        corners = (
            self._linear.tabulate(0, found.reference)[0, :, :, 0] if len(self._cells) else np.zeros((0, 1))
        )
        if not region.comm.allreduce(
            int(((corners.min(axis=1) > _ON_SIDE) & (found.outside < _ON_SIDE)).any())
        ):
            self._cells = np.flatnonzero(near_origin(positions[region.cell_nodes]))
            found = search()
        holding = found.outside <= min(region.comm.allgather(found.outside.min(initial=np.inf))) + _ON_SIDE
        self._cells = self._cells[holding]
        return found.reference[holding]
