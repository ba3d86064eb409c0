"""A hyper-reduced model under the time loop. The mesh serves only output and the error indicator."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import Distributed, from_root
from fsi_opt.rom import indicator
from fsi_opt.rom.accuracy import monitored_names
from fsi_opt.rom.hyper.bases import SIDES, Bases
from fsi_opt.rom.hyper.coordinates import Steps
from fsi_opt.rom.hyper.dynamics import StepBatch, TimeLevel
from fsi_opt.rom.hyper.time_stepper import StoredModel, TimeStepper
from fsi_opt.rom.model_file import ModelFile, at_middle
from fsi_opt.rom.trust import judge
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State, Verdict
from fsi_opt.store.columns import is_moment_or_power


class HyperSolver(TimeStepper):
    """A Stepper whose states hold the model's coordinates, and no fields. Rank 0 takes the steps."""

    def __init__(self, model: ModelFile, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        self._model = model = model.local(case.parameters)
        self._case, self.comm, self.identity = case, comm, model.identity
        self._full = full = FullSolver(case, comm, domain)
        self.unknowns, self.fingerprint, self.layouts = full.unknowns, full.fingerprint, full.layouts
        self.grids = full.grids
        self._mark = np.frombuffer((model.identity + model.prefix).encode(), dtype=np.uint8).astype(float)
        self._parameters = np.array([case.parameters[name] for name in model.ranges])
        self._template = full.state()
        self._columns = [name for name in full.monitors() if not is_moment_or_power(name)]
        self._notes, self._samples = model.range_warnings(case.parameters), indicator.Samples[TimeLevel]()
        self._packed: tuple[TimeLevel | None, np.ndarray] = None, np.zeros(0)

        stored = StoredModel(model)
        self._covered = stored.operators.monitors.cover(at_middle(case, model.shape_ranges))
        if not self._covered:
            self._notes.append(
                "The model lacks some of this case's probes, forces or flows, so they are taken from the "
                "whole fields, which is far slower. Build it with them for full speed."
            )
        super().__init__(*stored.start(case), stored.envelope)

    @cached_property
    def _bases(self) -> Bases:
        columns = {
            name: self._model.read(f"bases/{name}", layout)
            for side, layout in self._full.problem.layouts.items()
            for name in SIDES[side]
        }
        speed = float(self._model.read("speed")[0])
        return Bases(self._full.problem, self._case, self.dynamics.operators.coordinates, columns, speed)

    def _solve_steps(self, time: float, fresh: bool) -> StepBatch:
        solve_steps = super()._solve_steps
        return (
            solve_steps(time, fresh)
            if self.comm.size == 1
            else from_root(self.comm, lambda: solve_steps(time, fresh))
        )

    def accept(self) -> None:
        super().accept()
        if self.level.time == 1 or not self._case.time.steady:
            self._samples.offer(self.level)

    def _kept_samples(self) -> np.ndarray:
        """As rows. The time loop asks for the state at every step, and these change seldom."""
        kept = self._samples.kept
        if kept and self._packed[0] is not kept[-1]:
            self._packed = (
                kept[-1],
                np.column_stack([[(each.time, *each.steps) for each in kept], [each.state for each in kept]]),
            )
        return self._packed[1] if kept else np.zeros(0)

    def state(self) -> State:
        time, state, steps, past, inverse = self.level
        shared = {"coordinates": state, "steps": np.array(steps), "past": past, "inverse": inverse}
        # These carry the verdict's evidence across a resume.
        shared |= {
            "record": self.record,
            "parameters": self._parameters,
            "samples": self._kept_samples(),
            "offered": np.array([self._samples.count]),
        }
        return State(time, {}, {"model": self._mark, **shared})

    def restore(self, state: State) -> None:
        shared, solid = state.shared, self._case.solid
        if (
            solid
            and not self._case.time.steady
            and state.time < solid.release_time - 1e-6 * self._case.time.step
        ):
            raise InputError(
                f"`rom.method: hyper` cannot hold a solid, and this run starts at t = {state.time:g}, before "
                f"solid.release_time = {solid.release_time:g}. Start it from a later state."
            )
        if np.array_equal(shared.get("model", ()), self._mark):
            steps = Steps(*shared["steps"].tolist())
            level = TimeLevel(state.time, shared["coordinates"], steps, shared["past"], shared["inverse"])
            if "record" not in shared:
                self._notes.append(
                    f"This checkpoint is of version 0.1.0, so the verdict is from t = {state.time:g} on."
                )
        else:
            level, shared = self.dynamics.begin(state.time, *self._bases.project(state)), {}
        self.go_to(level, shared.get("record", self.watch.blank()))
        if not np.array_equal(shared.get("parameters", ()), self._parameters):
            shared = {}  # Those samples solve other equations.
        count = int(shared.get("offered", [0])[0])
        kept = [
            self.dynamics.begin(row[0], row[3:], Steps(*row[1:3].tolist()))
            for row in shared.get("samples", [])
        ]
        self._samples = indicator.Samples(kept, count, self.level)

    def _expanded(self, level: TimeLevel) -> State:
        return self._bases.expand(level.state, level.steps, replace(self._template, time=level.time))

    def snapshot(self) -> State:
        full = self._expanded(self.level)
        return replace(full, shared={**full.shared, **self.state().shared})

    def monitors(self) -> Mapping[str, float | None]:
        if not self._covered:
            self._full.restore(self._expanded(self.level))
            row = dict(self._full.monitors())
            return row | {name: None for name in row if name == "dissipated_energy"}
        known = super().monitors()
        return {name: known.get(name) for name in self._columns}

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        return self._full.fields_at(self._full.recall(self._expanded(self.level)))

    def warnings(self) -> list[str]:
        notes, self._notes = self._notes, []
        return notes

    def verdict(self) -> Verdict:
        layouts = self._full.problem.layouts
        tests = {side: self._model.read(f"indicator/{side}", at) for side, at in layouts.items()}
        correction = indicator.estimated_correction(tests)
        points = (self._full.recall(self._expanded(level)) for level in self._samples.taken())
        defect = indicator.defect(self._full.problem, self._bases.products, points, correction)
        if defect is None:
            return {}
        evidence = self.evidence()
        variations = {name: evidence.variations.get(name) for name in monitored_names(self._columns)}
        verdict, notes = judge(
            self._model, self._case, replace(evidence, defect=defect, variations=variations)
        )
        self._notes += notes
        return verdict
