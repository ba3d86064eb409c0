"""The values that a side's conditions prescribe."""

from collections.abc import Iterator, Mapping

import numpy as np

from fsi_opt.case import Case, FlowRate
from fsi_opt.discrete.constraints import restrain
from fsi_opt.discrete.loads import amount, evaluate
from fsi_opt.discrete.profiles import InletProfiles
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.model.coefficients import Load
from fsi_opt.model.schemes import Instant
from fsi_opt.model.terms import Conditions, Inflow
from fsi_opt.model.womersley import modes_load


class BoundaryValues:
    """A side's restraints, and the values of its vector unknown there. They are linear in the loads."""

    def __init__(self, case: Case, conditions: Conditions, unknowns: Numbering, vector: str) -> None:
        self._size, every_axis = unknowns.field_size, tuple(range(unknowns.region.dimension))
        given = [
            (each, every_axis if isinstance(each, Inflow) else each.axes) for each in conditions.prescribed
        ]
        components = [(each.surface.nodes, axis) for each, axes in given for axis in axes]
        self.restraints = restrain(components, conditions.sliding)
        self._sources = [
            (each.load, axes, np.searchsorted(self.restraints.nodes, each.surface.nodes))
            for each, axes in given
        ]
        #: For each load that gives values, the points at which it is evaluated.
        self.points = {each.load: each.surface.points for each, _ in given if each.load}
        self._profiles: dict[str, np.ndarray] = {}
        self._modes: dict[str, np.ndarray] = {}
        for inflow in conditions.prescribed:
            if isinstance(inflow, Inflow):
                self._add_inlet(case, inflow)
        self._restrained, local = unknowns.region.find_nodes(self.restraints.nodes, owned=True)
        self._dofs = unknowns.dofs(vector, local, owned=True)
        #: The names of the loads that give values.
        self.loads = list(self.points)

    def _add_inlet(self, case: Case, inflow: Inflow) -> None:
        assert case.fluid is not None
        profiles, condition = InletProfiles(inflow), case.fluid.conditions[inflow.load]
        assert isinstance(condition, FlowRate)
        if not profiles.is_open:
            key = tuple(inflow.load.split(".", 2))
            raise case.error(key, "this inlet has no node off its rim. Refine the mesh there.")
        self._profiles[inflow.load] = profiles.plug() if condition.profile == "plug" else profiles.developed()
        if condition.profile == "womersley" and not case.time.steady:
            name = modes_load(inflow.load)
            self.points[name], self._modes[name] = profiles.modes()

    def __call__(self, loads: Mapping[str, Load], instant: Instant) -> np.ndarray:
        """Owned unknowns that have the values, and are zero elsewhere. A load that is left out is zero."""
        unknowns, values = np.zeros(self._size), np.zeros(self.restraints.lifting.shape[:2])
        if not self.loads:
            return unknowns
        for name, axes, rows in self._sources:
            if name is None or name not in loads:
                values[rows[:, None], axes] = 0
            elif name in self._profiles:
                values[rows] = self._profiles[name] * amount(loads[name], instant)
            else:
                for axis in axes:
                    values[rows, axis] = evaluate(loads[name][axis], self.points[name], instant)
            if name and (lag := modes_load(name)) in self._modes and lag in loads:
                values[rows] += self._modes[lag] @ evaluate(loads[lag][0], self.points[lag], instant)
        unknowns[self._dofs] = np.einsum("nij,nj->ni", self.restraints.lifting, values)[self._restrained]
        return unknowns

    def transposed(self, weights: np.ndarray) -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
        """From weights of the owned unknowns, this rank's share of those of the loads' values.

        Yields the name of each load, its component, the points at which it is evaluated, and their weights.
        """
        lifting, values = self.restraints.lifting, np.zeros(self.restraints.lifting.shape[:2])
        values[self._restrained] = np.einsum("nij,ni->nj", lifting[self._restrained], weights[self._dofs])
        for name, axes, rows in reversed(self._sources):
            if name and (lag := modes_load(name)) in self._modes:
                yield lag, 0, self.points[lag], np.einsum("ni,nim->m", values[rows], self._modes[lag])
            if name in self._profiles:
                yield name, 0, np.zeros((1, 3)), np.array([np.vdot(values[rows], self._profiles[name])])
            elif name:
                yield from ((name, axis, self.points[name], values[rows, axis]) for axis in axes)
            values[rows[:, None], axes] = 0
