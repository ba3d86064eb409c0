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
    """The fluid's force on some of its boundaries, from the residual on the cells that touch them."""

    def __init__(self, fluid: Part, force: monitors.Force) -> None:
        region = fluid.region
        self._comm, self.columns = region.comm, [f"f{axis}" for axis in "xyz"[: region.dimension]]
        self._dofs = fluid.unknowns.dofs("velocity", region.find_nodes(force.surface.nodes)[1])
        self._reactions = reactions(fluid, force)

    def __call__(self, point: Point) -> np.ndarray:
        return -total(self._comm, self._reactions(point.values("fluid"))[self._dofs].sum(axis=0))


class Throughput:
    """The flow rate out through some boundaries, and the mean pressure on them."""

    def __init__(self, fluid: Part, term: Term) -> None:
        self._comm, self.columns = fluid.region.comm, ["flow_rate", "pressure"]
        rows = Numbering(fluid.region, dict.fromkeys(monitors.THROUGHPUT, LUMPED))
        self._integrals = fluid.assembly.vector([term], rows)

    def __call__(self, point: Point) -> np.ndarray:
        rate, pressure, area = total(self._comm, self._integrals(point.values("fluid")))
        return np.array([rate, pressure / area])
