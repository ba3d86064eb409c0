"""The columns that are integrals over the fluid's boundaries, in reverse."""

from dataclasses import replace

import numpy as np

from fsi_opt.analysis.adjoint.step import BODIES, MESH
from fsi_opt.analysis.adjoint.weights import Seeds, Symbols
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.kernels.reference import POSITION
from fsi_opt.model import monitors
from fsi_opt.model.terms import LUMPED, Term
from fsi_opt.outputs.monitors import reactions
from fsi_opt.parallel import total


def force_columns(dimension: int) -> list[str]:
    """As `outputs.monitors.Force` has them."""
    return ["fx", "fy", "mz", "power"] if dimension == 2 else ["fx", "fy", "fz", "mx", "my", "mz", "power"]


class ReverseForce:
    """Force, moment and power are the nodal forces' work on a translation, a rotation and the velocity."""

    def __init__(self, symbols: Symbols, force: monitors.Force) -> None:
        self._at, self._body, part = symbols.at, force.body, symbols.part
        self._region = region = part.region
        self._nodes = region.find_nodes(force.surface.nodes)[1]
        self._dofs, self._reactions = part.unknowns.dofs("velocity", self._nodes), reactions(part, force)
        cells = np.flatnonzero(np.isin(region.cell_nodes, self._nodes).any(axis=1))
        terms = [
            replace(term, where=np.intersect1d(cells, region.entities(term.where)[:, 0]))
            for term in force.volume_terms
        ]
        self._reverse = symbols.reverse([*terms, *force.corrections], ["velocity"])

    def __call__(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        test, dimension = np.zeros_like(self._region.points), self._region.dimension
        test[self._nodes] = -weights[:dimension]
        if weights[dimension:].any():
            test[self._nodes] -= self._moment_and_power(point, weights[dimension:-1], weights[-1], seeds)
        self._reverse(point.values("fluid"), {"velocity": test}, seeds.symbols["fluid"])

    def _moment_and_power(self, point: Point, moment: np.ndarray, power: float, seeds: Seeds) -> np.ndarray:
        """Adds the weights of the arms and the velocities, and returns those of the nodal forces."""
        nodes, points, out = self._nodes, self._region.points, seeds.symbols["fluid"]
        forces, dimension = -self._reactions(point.values("fluid"))[self._dofs], points.shape[1]
        # An arm times this is the cross product of the moment's weights with it.
        turn = np.cross(np.pad(moment, (3 - len(moment), 0)), np.eye(3))[:dimension, :dimension]
        arms, of_arms = (points + point.mesh.reshape(points.shape))[nodes], forces @ turn.T
        if self._body is not None and (bodies := point.problem.bodies):
            shift = list(bodies.centres).index(self._body) * (dimension + 1) + np.arange(dimension)
            arms -= bodies.centres[self._body] + point.split.bodies[shift]
            seeds.results[BODIES][shift] -= total(point.problem.comm, of_arms.sum(axis=0))
            seeds.places.centres[self._body] -= of_arms.sum(axis=0)
        for name in self._at.keys() & (MESH, POSITION):
            out[self._at[name]].reshape(points.shape)[nodes] += of_arms
        out[self._dofs] += power * forces
        return np.asarray(arms @ turn + power * point.field("fluid", "velocity")[nodes])


class ReverseThroughput:
    def __init__(self, symbols: Symbols, term: Term) -> None:
        rows = Numbering(symbols.part.region, dict.fromkeys(monitors.THROUGHPUT, LUMPED))
        self._integrals = symbols.part.assembly.vector([term], rows)
        self._reverse = symbols.reverse([term], monitors.THROUGHPUT)

    def __call__(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        values = point.values("fluid")
        _, pressure, area = total(point.problem.comm, self._integrals(values))
        tests = np.array([weights[0], weights[1] / area, -weights[1] * pressure / area**2])[:, None]
        self._reverse(values, dict(zip(monitors.THROUGHPUT, tests, strict=True)), seeds.symbols["fluid"])
