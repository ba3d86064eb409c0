"""`lspg` on sampled cells, under the time loop. The whole mesh serves only output and the error indicator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt import tuning as full_tuning
from fsi_opt.case import Case
from fsi_opt.discrete.point import Point
from fsi_opt.errors import StepFailure
from fsi_opt.mesh.domain import Domain
from fsi_opt.outputs.observer import Inspection
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import Sample
from fsi_opt.rom.projection.dynamics import Dynamics, Level, Linearised, Memory
from fsi_opt.rom.projection.loads import NewShape, moments
from fsi_opt.rom.projection.monitors import Watch
from fsi_opt.rom.projection.solver import ReducedSolver
from fsi_opt.rom.projection.states import deferred
from fsi_opt.rom.projection.step import ReducedStep
from fsi_opt.rom.projection.system import Bases, ReducedSide, System, reference_moments
from fsi_opt.stepper import State
from fsi_opt.timing import section

#: In a state, the names of the iteration's Memory begin with this.
_MEMORY = "iteration_"


class _Solution(NamedTuple):
    step: ReducedStep
    level: Level
    state: np.ndarray
    found: Inspection


class SampledSolver(ReducedSolver):
    """It steps in coordinates, but its states are the full solver's.

    While a solid is held, the flow is not what the modes describe, and the steps are `ReducedSolver`'s.
    """

    def __init__(self, model: ModelFile, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        #: The accepted solution and its reduced state, once a step has been taken from the one in `past`.
        self._latest: _Solution | None = None
        self._tried: _Solution | None = None
        #: The prestress that the tables hold, if any.
        self._prestress: np.ndarray | None = None
        super().__init__(model, case, comm, domain)
        sides = {
            side: ReducedSide(space, self._test_modes(side), self._peaks[side], self._read(side, "mean"))
            for side, space in self._spaces.items()
        }
        self._bases = Bases(sides, self._controls, model.read("samples/outlets"), model.runs[0].window)
        self._seen = reference_moments(self.integrator.coefficients, self._bases)
        self._prepare(self.past.time, self.past.time + case.time.step)

    def _stored(self, name: str) -> dict[str, Sample]:
        return {side: Sample(**self._model.read_group(f"samples/{name}/{side}")) for side in self._spaces}

    def _prepare(self, start: float, time: float) -> None:
        """Tabulate the equations, for loads such as those of the step from `start` to `time` and later."""
        case, coefficients, ahead = self.case, self.integrator.coefficients, np.arange(tuning.LOOK_AHEAD)
        end = max(case.time.end, time)
        times = [0.0, *(time + case.time.step * ahead).clip(max=end), *np.linspace(start, end, len(ahead))]
        self._seen += moments(coefficients, sorted(set(times)))
        system = System(self.problem, self._bases, case, self._matches_weakly, self._seen)
        point, self._prestress = self.point, self.past.prestress.unknowns if self.past.prestress else None
        whole = Linearised(system, coefficients, {side: point.values(side) for side in self._spaces})
        self._dynamics = Dynamics(whole, self._stored("equations"), self._looks_back, self._slack)
        self._watch = Watch(whole, self.observer, self._stored("survey"))

    def try_step(self, time: float, fresh: bool = False) -> int:
        self._tried, solid = None, self.case.solid
        if solid and not self.problem.steady and time <= solid.release_time + 1e-6 * (time - self.past.time):
            return super().try_step(time, fresh)
        try:
            try:
                return self._try(time, fresh)
            except NewShape:
                self.restore(self.state())
                self._prepare(self.past.time, time)
                return self._try(time, fresh)
        except StepFailure as failure:
            raise type(failure)(str(failure), self._advice()) from failure

    def _try(self, time: float, fresh: bool) -> int:
        coordinates = self._dynamics.system.coordinates
        start = self._latest.level if self._latest else Level(coordinates.projected(self.past), self._memory)
        step, level, state, iterations = self._dynamics.solve(start, time, fresh)
        norms = {side: basis.norm(level.past.sides[side].value) for side, basis in coordinates.sides.items()}
        self._watch_growth(time, norms)
        with section("monitors"):
            found = self._watch.inspect(step, state)
        if inverted := self.observer.inverted_cell(found):
            raise inverted
        self._tried = _Solution(step, level, state, found)
        return iterations

    def accept(self) -> None:
        if self._tried is None:
            return super().accept()
        self._latest, before, self._present = self._tried, self._accepted, (self.past, self._tried.found)
        if not self.problem.steady:
            power = (before.fluid.integrals[1] + self._accepted.fluid.integrals[1]) / 2
            self._dissipated += float(self._latest.step.size * power)
        if self._accepted.fluid.least_jacobian < full_tuning.SQUEEZED:
            self._warnings += self.observer.warnings(self._accepted)
        self._samples.offer(self.snapshot())

    def monitors(self) -> Mapping[str, float | None]:
        row = super().monitors()
        if self._latest and None in row.values():  # A probe may have left the watched cells.
            self._watch.follow(self._latest.state)
            self._present = self.past, self._watch.inspect(self._latest.step, self._latest.state)
            return super().monitors()
        return row

    @property
    def point(self) -> Point:
        return self.recall(self.snapshot()) if self._latest else super().point

    def snapshot(self) -> State:
        if self._latest is None:
            return super().snapshot()
        past, coordinates = self._latest.level.past, self._dynamics.system.coordinates
        own = {"dissipated_energy": np.array([self._dissipated])}
        return deferred(past.time, lambda: _with(coordinates.expanded(past).state(coordinates.problem), own))

    def state(self) -> State:
        state, memory = super().state(), self._latest.level.memory if self._latest else self._memory
        arrays = {_MEMORY + name: array for name, array in {**memory._asdict(), "owner": self._mark}.items()}
        return deferred(state.time, lambda: _with(state, arrays))

    def restore(self, state: State) -> None:
        self._latest, self._memory = None, Memory()
        if np.array_equal(state.shared.get(_MEMORY + "owner", ()), self._mark):
            self._memory = Memory(*(state.shared[_MEMORY + name] for name in Memory._fields))
        super().restore(state)
        now, tabulated = self.past.prestress, self._prestress
        if now and tabulated is not None and self.comm.allreduce(not np.array_equal(now.unknowns, tabulated)):
            self._prepare(state.time, state.time + self.case.time.step)


def _with(state: State, shared: Mapping[str, np.ndarray]) -> State:
    return replace(state, shared={**state.shared, **shared})
