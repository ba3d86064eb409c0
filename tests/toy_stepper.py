"""A stepper with a known answer, for testing all that lies between a solver and the user.

Its field is x sin(2πt), summed from increments so that a lost or repeated step shows. The case's
parameters inject faults. As a script, this is fsi-opt with the toy in place of the full solver.
"""

import math
import resource
import sys
import time as clock
import types
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from fsi_opt.case import case_from_yaml
from fsi_opt.errors import InputError, StepFailure
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import Distributed, Layout
from fsi_opt.simulation import loop
from fsi_opt.simulation.loop import Simulation
from fsi_opt.stepper import Grid, State

TOY = [sys.executable, __file__]
CASE = """\
parameters: {cells: 4}
mesh: {geometry: turek}
solid: {density: 1, young_modulus: 1, poisson_ratio: 0.3}
time: {step: 0.01, end: 0.2}
output: {fields_every: 4, checkpoint_every: 5, snapshots: {every: 2}}
"""


def scattered(comm, array):
    """Rows dealt out to the ranks in turn, backwards, so that no rank's rows are in order."""
    index = np.arange(len(array))[::-1][comm.rank :: comm.size]
    return Distributed(array[index], Layout(comm, index))


class ToyStepper:
    identity = ""

    def __init__(self, case, comm, domain=None):
        self.comm, self._faults = comm, case.parameters
        count = int(case.parameters["cells"])
        if count < 1:
            raise InputError("the mesh has no cells")
        triangle = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, 0]])
        points = np.concatenate([triangle + np.array([k, 0]) for k in range(count)])
        self.grid = Grid(
            "triangle", scattered(comm, points), scattered(comm, np.arange(6 * count).reshape(-1, 6))
        )
        self.layouts = {"solid": self.grid.points.layout}
        self.unknowns = {"velocity": 0, "pressure": 0, "solid": 12 * count, "control": 0}
        self.fingerprint = f"{count} triangles"
        self.attempts = []
        self._state = self._make(self._faults.get("start", 0.0), 0 * self.grid.points.values, 0.0)

    def _make(self, time, values, sine):
        field = Distributed(values, self.layouts["solid"])
        return State(time, {"solid/value": field}, {"sine": np.array(sine)})

    def _due(self, fault, time):
        return time >= self._faults.get(fault, math.inf) - 1e-12

    def try_step(self, time, fresh=False):
        self.attempts.append((time, fresh))
        before = self._state
        if "sleep" in self._faults:
            clock.sleep(self._faults["sleep"])
        if self._due("bug_at", time) and self.comm.rank >= self._faults.get("bug_rank", 0):
            raise ZeroDivisionError("toy bug")
        if self._due("disk_full_at", time):
            resource.setrlimit(resource.RLIMIT_FSIZE, (int(self._faults["file_bytes"]), -1))
        too_long = time - before.time > self._faults.get("longest", math.inf)
        if self._due("fail_at", time) or too_long or (self._due("stale_at", time) and not fresh):
            raise StepFailure("toy trouble", "Try toy advice.")
        change = math.sin(2 * math.pi * time) - math.sin(2 * math.pi * before.time)
        values = before.fields["solid/value"].values + change * self.grid.points.values
        self._trial = self._make(time, values, before.shared["sine"] + change)
        return 2

    def accept(self):
        self._state = self._trial

    def state(self):
        return self._state

    snapshot = state

    def restore(self, state):
        self._state = state

    def monitors(self):
        state = self._state
        summed = self.comm.allreduce(float(state.fields["solid/value"].values[:, 1].sum()))
        sine = math.nan if self._due("nan_at", state.time) else float(state.shared["sine"])
        columns = {"sine": sine, 'field, "mean"': summed / (2 * self._faults["cells"]), "empty": None}
        return columns | ({"extra": 1.0} if "extra" in self._faults else {})

    def warnings(self):
        return ["toy warning"] if self._state.time == self._faults.get("warn_at") else []

    def verdict(self):
        return {}

    def grids(self):
        return {"solid": self.grid}

    def output_fields(self):
        field = self._state.fields["solid/value"]
        return {"solid": {"displacement": field, "von_mises": Distributed(field.values[:, 0], field.layout)}}


def toy_domain(case):
    return Domain(
        None,
        None,
        np.empty((0, 2)),
        np.empty(0),
        0.0,
        {},
        f"{int(case.parameters['cells'])} triangles",
        [],
        {},
    )


def toy_simulation(folder, *overrides, start="new", start_from=None, should_stop=lambda: False):
    """A toy run in this process. An override whose key has no dot sets a parameter."""
    keys = [key if "." in key.partition("=")[0] else f"parameters.{key}" for key in overrides]
    case = case_from_yaml(CASE, name="toy").with_overrides(keys)
    return Simulation(
        case,
        folder,
        MPI.COMM_SELF,
        make_stepper=ToyStepper,
        domain=toy_domain(case),
        start=start,
        start_from=start_from,
        should_stop=should_stop,
    )


def series_times(folder):
    return [float(time.get("Value")) for time in ElementTree.parse(folder / "solid.xdmf").iter("Time")]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


if __name__ == "__main__":
    from fsi_opt.cli.main import main

    sys.modules["fsi_opt.remeshing.solver"] = types.SimpleNamespace(RemeshingSolver=ToyStepper)
    loop.load_domain = toy_domain
    main()
