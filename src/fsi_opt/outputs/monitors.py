"""The history's columns that are integrals over the fluid's boundaries."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.model import monitors
from fsi_opt.model.terms import LUMPED, Term
from fsi_opt.parallel import total


def reactions(fluid: Part, force: monitors.Force) -> Callable[[Values], np.ndarray]:
    """A function that gives the local vector of a force's terms, on the cells that touch its surface."""
    region = fluid.region
    cells = np.flatnonzero(np.isin(region.cell_nodes, region.find_nodes(force.surface.nodes)[1]).any(axis=1))
    terms = [
        replace(term, where=np.intersect1d(cells, region.entities(term.where)[:, 0]))
        for term in force.volume_terms
    ]
    return fluid.assembly.vector([*terms, *force.corrections], fluid.unknowns)


class Force:
    """The fluid's force on some of its boundaries, that force's moment, and its power.

    All three come from the residual on the cells that touch the boundaries. It gives a force f at each
    node, which is at x in the deformed mesh and has the velocity u: Σ f, Σ (x − centre) × f and Σ u·f.
    """

    def __init__(self, fluid: Part, force: monitors.Force) -> None:
        region = fluid.region
        self._comm, self._body = region.comm, force.body
        axes = "xyz"[: region.dimension]
        #: The moment's components: about z alone in 2D.
        self._about = np.arange(3) if region.dimension == 3 else np.array([2])
        self.columns = [*(f"f{axis}" for axis in axes), *(f"m{'xyz'[i]}" for i in self._about), "power"]
        self._nodes = region.find_nodes(force.surface.nodes)[1]
        self._points = region.points[self._nodes]
        self._dofs = fluid.unknowns.dofs("velocity", self._nodes)
        self._reactions = reactions(fluid, force)

    def _centre(self, point: Point) -> np.ndarray | float:
        """Where the body's is now, or else the origin."""
        if self._body is None or (bodies := point.problem.bodies) is None:
            return 0.0
        shifts = point.split.bodies.reshape(len(bodies.centres), -1)[:, :-1]
        return np.asarray(bodies.centres[self._body] + shifts[list(bodies.centres).index(self._body)])

    def __call__(self, point: Point) -> np.ndarray:
        forces = -self._reactions(point.values("fluid"))[self._dofs]
        arms = self._points - self._centre(point)
        if point.problem.mesh_motion:
            arms += point.field("fluid", "mesh_displacement")[self._nodes]
        products, first, second = arms.T @ forces, (self._about + 1) % 3, (self._about + 2) % 3
        moment = products[first, second] - products[second, first]
        power = np.vdot(point.field("fluid", "velocity")[self._nodes], forces)
        return total(self._comm, np.concatenate([forces.sum(axis=0), moment, [power]]))


class Throughput:
    """The flow rate out through some boundaries, and the mean pressure on them."""

    def __init__(self, fluid: Part, term: Term) -> None:
        self._comm, self.columns = fluid.region.comm, ["flow_rate", "pressure"]
        rows = Numbering(fluid.region, dict.fromkeys(monitors.THROUGHPUT, LUMPED))
        self._integrals = fluid.assembly.vector([term], rows)

    def __call__(self, point: Point) -> np.ndarray:
        rate, pressure, area = total(self._comm, self._integrals(point.values("fluid")))
        return np.array([rate, pressure / area])
