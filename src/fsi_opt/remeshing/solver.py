"""The full-order solver, with a new mesh for the fluid whenever the old one is worn out."""

import gc
import logging
import re
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from mpi4py import MPI

from fsi_opt import timing
from fsi_opt.case import Case
from fsi_opt.errors import InputError, InvertedMesh
from fsi_opt.mesh.domain import INTERFACE, Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.shapes import position
from fsi_opt.parallel import Distributed, Layout, from_root, on_root, total
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.fluid_mesh import FluidMesh
from fsi_opt.remeshing.quality import health, measure
from fsi_opt.remeshing.state import REMESHINGS, MeshArrays, RemeshedState
from fsi_opt.remeshing.walls import to_first_walls
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import Grid, State, StepPlanner, Verdict

if TYPE_CHECKING:
    from fsi_opt.remeshing.joining import Renewal
    from fsi_opt.remeshing.mesher import Mesher

log = logging.getLogger("fsi_opt")
_PLACE = re.compile(r"near \((.*?)\) in the undeformed mesh")
#: From so many unknowns on, a replaced solver's memory matters more than the time that it takes to free it.
_LARGE = 100_000


class RemeshingSolver:
    """A Stepper that is Remeshable and Adaptive. Its present FullSolver, `solver`, takes the steps.

    A new mesh is made as a step begins, so that what is recorded of a step comes from the mesh that it was
    solved on. The solver that takes over has the deformed configuration as its fluid's reference.
    """

    identity = ""
    solver: FullSolver

    def __init__(self, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> None:
        """As FullSolver's."""
        self.comm = comm
        self._domain = on_root(comm, lambda: domain or load_domain(case))
        self._mesh: MeshArrays | None = None
        #: On rank 0, why the last attempt was in vain.
        self._obstacle = ""
        self._first_grids: Mapping[str, Grid] | None = None
        self._take(FullSolver(case, comm, self._domain), None)
        self._forget()

    @property
    def unknowns(self) -> Mapping[str, int]:
        return self.solver.unknowns

    @property
    def fingerprint(self) -> str:
        return self.solver.fingerprint

    @property
    def layouts(self) -> Mapping[str, Layout]:
        return self.solver.layouts

    @property
    def planner(self) -> StepPlanner | None:
        return self.solver.planner

    def step_error(self) -> float:
        return self.solver.step_error()

    def accept(self) -> None:
        self.solver.accept()

    def monitors(self) -> Mapping[str, float | None]:
        return self.solver.monitors()

    def grids(self) -> Mapping[str, Grid]:
        return self.solver.grids()

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        return self.solver.output_fields()

    def verdict(self) -> Verdict:
        return self.solver.verdict()

    @property
    def remeshings(self) -> int:
        return self._count

    @property
    def is_remeshed(self) -> bool:
        return self._mesh is not None

    def start(self, case: Case) -> None:
        """As FullSolver's, on the case's own mesh."""
        if self.is_remeshed:
            self._take(FullSolver(case, self.comm, self._domain), None)
        else:
            self.solver.start(case)
        self._forget()

    def _forget(self) -> None:
        self._count, self._warnings, self._said = 0, list[str](), set[str]()
        self._tolerated, self._unchecked = np.inf, 0

    def _take(self, solver: FullSolver, mesh: MeshArrays | None) -> None:
        if mesh is not None and self._first_grids is None:
            self._first_grids = self.solver.grids()
        self.solver, self._mesh = solver, mesh
        #: After an attempt in vain, the next waits until the mesh is worse.
        self._tolerated, self._unchecked = np.inf, 0
        for name in ("_made", "_to_first_walls"):
            self.__dict__.pop(name, None)

    def _solver_on(self, mesh: MeshArrays | None) -> FullSolver:
        domain = self._domain if mesh is None else self._domain and FluidMesh(**mesh).in_domain(self._domain)
        solver = FullSolver(self.solver.case, self.comm, domain)
        self._warnings += self.solver.warnings()
        return solver

    def use_mesh(self, mesh: MeshArrays | None) -> None:
        if not self.comm.bcast(mesh is self._mesh):
            self._take(self._solver_on(mesh), mesh)

    def state(self) -> State:
        state = self.solver.state()
        if self._mesh is None:
            return state
        shared = {**state.shared, REMESHINGS: np.array([self._count])}
        return RemeshedState(state.time, state.fields, shared, self._mesh)

    def snapshot(self) -> State:
        return self.state()

    def restore(self, state: State) -> None:
        self.use_mesh(state.mesh if isinstance(state, RemeshedState) else None)
        self.solver.restore(state)
        self._count = int(state.shared.get(REMESHINGS, [0])[0])
        self._tolerated, self._unchecked = np.inf, 0

    def warnings(self) -> list[str]:
        """Without those that a new solver only repeats, with other numbers."""
        arisen, self._warnings, kept = self._warnings + self.solver.warnings(), [], []
        for warning in arisen:
            kind = re.sub(r"[-+.\de]", "", warning)
            if not (self.is_remeshed and kind in self._said):
                kept.append(warning)
            self._said.add(kind)
        return kept

    def try_step(self, time: float, fresh: bool = False) -> int:
        is_new = self._is_degraded() and self.remesh()
        while True:
            try:
                return self.solver.try_step(time, fresh)
            except InvertedMesh as failure:
                # An iteration that diverges inverts cells too, and a shorter step may cure that.
                limit = min(tuning.WORN if failure.converged else tuning.SUSPECT, self._tolerated)
                if is_new or not (self._may_remesh() and self._health() < limit and self.remesh()):
                    if self.is_remeshed:
                        failure.args = (_PLACE.sub(self._present_place, str(failure)),)
                    raise
                is_new = True

    def untangle_start(self) -> None:
        if self._may_remesh() and self._health() < 0 and not self.remesh():
            raise InputError(
                "The case cannot start: the initial displacement inverts the fluid's mesh, and no other "
                f"is found ({self.comm.bcast(self._obstacle)}). If surfaces cross, reduce it."
            )

    def _may_remesh(self) -> bool:
        """Reduced models need one linear mesh, so a run that stores snapshots keeps that while it can."""
        solver, case = self.solver, self.solver.case
        if not (case.fluid and case.fluid.remesh and solver.problem.mesh_motion):
            return False
        return case.output.snapshots is None or self.is_remeshed or solver.past.mesh is not None

    def _is_degraded(self) -> bool:
        self._unchecked -= 1
        if not self._may_remesh() or (self._unchecked >= 0 and self.solver.past.mesh is None):
            return False
        found = self._health()
        self._unchecked = tuning.UNCHECKED_STEPS * (found > tuning.SOUND and not self.solver.problem.steady)
        return found < min(tuning.DEGRADED, self._tolerated)

    def _present_place(self, match: re.Match[str]) -> str:
        """Users have not seen a regenerated mesh undeformed, so a message says where its cell is now."""
        region, place = self.solver.problem.parts["fluid"].region, np.array(match[1].split(","), dtype=float)
        distances, shifts = np.linalg.norm(region.points - place, axis=1), self._shifts()
        nearest = [(distances.min(), shifts[distances.argmin()].tolist())] if len(distances) else []
        return f"near {position(place + min(self.comm.allreduce(nearest))[1])}"

    def _shifts(self) -> np.ndarray:
        return self.solver.point.mesh.reshape(self.solver.problem.parts["fluid"].region.points.shape)

    @cached_property
    def _made(self) -> np.ndarray:
        """The `measure` of this rank's cells when they were made."""
        region = self.solver.problem.parts["fluid"].region
        if self._mesh is None:
            return measure(region.cell_type, region.points, region.cell_nodes)
        cells, made = self.comm.gather(region.cells), self._mesh.get("made")
        return np.asarray(self.comm.scatter(None if made is None else [made[each] for each in cells or ()]))

    def _health(self) -> float:
        """That of the worst cell, in the accepted state."""
        with timing.section("remeshing"):
            region = self.solver.problem.parts["fluid"].region
            points = region.points + self._shifts()
            found = health(measure(region.cell_type, points, region.cell_nodes), self._made)
            return float(self.comm.allreduce(found.min(initial=1), MPI.MIN))

    @cached_property
    def _mesher(self) -> "Mesher":
        from fsi_opt.remeshing.mesher import Mesher  # which is slow to import

        assert self._domain and self._domain.fluid
        on_bodies = [tag for body in self.solver.case.bodies.values() for tag in body.boundary]
        return Mesher(self._domain.fluid, [INTERFACE, *on_bodies])

    def remesh(self, sparing: int | None = None) -> bool:
        from fsi_opt.remeshing.carry import at_all_nodes, carried

        old = self.solver
        if old.problem.mesh_motion is None:
            raise InputError("This case has no fluid whose mesh moves, so there is nothing to remesh.")
        with timing.section("remeshing"):
            shift = at_all_nodes(old.problem, old.point.mesh)
            renewal = on_root(self.comm, lambda: self._renewal(shift, sparing))
            if self.comm.bcast(renewal is None):
                self._tolerated = self._health() / 2
                return False
            meshes = None
            if renewal and self._domain and (before := self._domain.fluid):
                meshes = before if self._mesh is None else FluidMesh(**self._mesh), renewal
            mesh = vars(renewal.mesh) if renewal else {}
            new = self._solver_on(mesh)
            new.restore(carried(old, new, meshes))
            self._take(new, mesh)
            self._count += 1
            del old
            if sum(new.unknowns.values()) > _LARGE:
                gc.collect()
        return True

    def _renewal(self, shift: np.ndarray, sparing: int | None) -> "Renewal | None":
        from fsi_opt.remeshing.filling import NoMesh

        mesh = self._mesher.first if self._mesh is None else FluidMesh(**self._mesh)
        when = f"t = {self.solver.past.time:.6g}"
        if self.solver.problem.steady:
            when = f"{100 * self.solver.past.time:.3g} % of the loads"
        try:
            found = self._mesher.renew(mesh, shift, sparing)
        except NoMesh as failure:
            self._obstacle = str(failure)
            log.info("The fluid keeps its mesh at %s: %s.", when, failure)
            return None
        counts = found.new_cells, len(found.mesh.cells)
        log.info("Remeshed the fluid at %s: %d of its %d cells are new.", when, *counts)
        return found

    def first_grids(self) -> Mapping[str, Grid]:
        return self._first_grids if self._first_grids and self.is_remeshed else self.solver.grids()

    def at_first_walls(self, field: Distributed) -> np.ndarray:
        return total(self.comm, self._to_first_walls @ field.values)

    @cached_property
    def _to_first_walls(self) -> scipy.sparse.csr_array:
        fluid, walls = self.solver.problem.model.fluid, self.first_grids()["fluid"].walls
        assert fluid and walls

        def weights() -> scipy.sparse.csr_array:
            assert self._mesh and self._domain and self._domain.fluid
            first = self._domain.fluid.points[np.unique(walls.facets)]
            return to_first_walls(FluidMesh(**self._mesh), fluid.walls.nodes, first)

        return from_root(self.comm, weights)[:, fluid.region.node_layout.index]
