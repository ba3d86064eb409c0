"""Many runs, spread over the ranks."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpi4py import MPI

from fsi_opt.case import Case, nearest
from fsi_opt.errors import FsiError, InputError, Stopped
from fsi_opt.mesh.capacity import sharing_memory
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.morph import Morph
from fsi_opt.parallel import from_root, on_root
from fsi_opt.remeshing.solver import RemeshingSolver
from fsi_opt.rom.methods import reduced_solver
from fsi_opt.simulation.loop import Simulation, Watcher
from fsi_opt.stepper import Stepper
from fsi_opt.store.folder import holds_run
from fsi_opt.store.provenance import Provenance
from fsi_opt.store.snapshots import SnapshotReader
from fsi_opt.store.summary import SUMMARY, read_summary

log = logging.getLogger("fsi_opt")

type Point = Mapping[str, float]


@dataclass(frozen=True)
class Control:
    """How the caller follows and stops the runs."""

    should_stop: Callable[[], bool] = lambda: False
    watcher: Watcher = lambda _: nullcontext()


@dataclass(frozen=True)
class Job:
    """A case at a point. A run that its folder holds is continued, or kept if it has finished."""

    point: Point
    folder: Path
    case: Case
    model: Path | None = None
    start_from: Path | None = None
    #: A run whose first snapshot is the state to start from.
    start_like: Path | None = None


def at_point(case: Case, point: Point) -> Case:
    return case.with_overrides({f"parameters.{name}": float(value) for name, value in point.items()})


def describe(point: Point) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items()) or "the case's parameters"


def require_parameter(case: Case, name: str, place: str) -> None:
    """Refuse a name that is no parameter of the case, or that changes nothing."""
    if name not in case.parameters:
        raise InputError(
            f"{place}: '{name}' is not under `parameters` in the case.{nearest(name, case.parameters)} "
            f"It has: {', '.join(case.parameters) or 'none'}."
        )
    if not case.parameter_uses(name):
        raise InputError(f"{place}: nothing in the case uses '{name}'. Write it where its value belongs.")


class Batch:
    """Runs jobs that are variants of one case. Collective, unless a method says otherwise."""

    def __init__(self, comm: MPI.Comm, case: Case, control: Control, deform: bool | Morph = False) -> None:
        """A job of another shape is meshed afresh or, with `deform`, runs on the case's mesh moved there.

        `deform` may be the Morph to use, which is the same on all ranks.
        """
        if isinstance(deform, Morph):
            case = deform.case
        self.comm, self._case, self._control = comm, case, control
        #: Meshed once, for all the jobs that leave the mesh alone.
        self.domain = (
            deform.nominal if isinstance(deform, Morph) else from_root(comm, lambda: load_domain(case))
        )
        self.morph = deform if isinstance(deform, Morph) else Morph(case, self.domain) if deform else None
        self._groups: dict[int, MPI.Comm] = {}
        #: The latest full solver and the case that its job varied. It serves the next such job too.
        self._latest: tuple[RemeshingSolver, Case] | None = None

    def provenance(self, case: Case, identity: str, start: str) -> Provenance:
        """What a run of one of the variants would be made from. Not collective."""
        return Provenance.of(case, self.domain_of(case), identity, start)

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, FsiError | None]]:
        """Each job, in order, with its failure if it had one. Raises Stopped."""
        comm, waiting = self.comm, list(jobs)
        while waiting:
            # Ranks share a job only if there are too few for one each.
            these, waiting = waiting[: comm.size], waiting[comm.size :]
            mine = comm.rank * len(these) // comm.size
            group = self._group(mine, len(these))
            with sharing_memory(comm, group):
                outcome = self._attempt(these[mine], group)
            outcomes = dict(comm.allgather((mine, outcome)))
            for index, job in enumerate(these):
                if not isinstance(outcomes[index], Stopped):
                    yield job, outcomes[index]
            for each in outcomes.values():
                if isinstance(each, Stopped):
                    raise each

    def _group(self, mine: int, groups: int) -> MPI.Comm:
        if groups in (1, self.comm.size):
            return self.comm if groups == 1 else MPI.COMM_SELF
        if groups not in self._groups:
            self._groups[groups] = self.comm.Split(mine)
        return self._groups[groups]

    def _attempt(self, job: Job, comm: MPI.Comm) -> FsiError | None:
        try:
            begun = from_root(comm, lambda: (job.folder / SUMMARY).exists() and holds_run(job.folder))
            if begun and from_root(comm, lambda: read_summary(job.folder)["status"]) == "finished":
                return None
            case = at_point(job.case, job.point)
            simulation = Simulation(
                case,
                job.folder,
                comm,
                make_stepper=partial(self._stepper, job),
                domain=on_root(comm, lambda: self.domain_of(case)),
                start="resume" if begun else "overwrite",
                start_from=job.start_from,
                should_stop=self._control.should_stop,
            )
            with nullcontext() if job.model else self._control.watcher(simulation) as callback:
                simulation.run(callback)
        except FsiError as failure:
            return failure
        return Stopped("Stopped on request.") if simulation.status == "stopped" else None

    def _stepper(self, job: Job, case: Case, comm: MPI.Comm, domain: Domain | None) -> Stepper:
        if job.model is None:
            if (
                self._latest
                and self._latest[0].comm is comm
                and self._latest[1] is job.case
                and self._latest[0].solver.can_take(case)
            ):
                self._latest[0].start(case)
            else:
                self._latest = None  # which frees its memory first
                self._latest = RemeshingSolver(case, comm, domain), job.case
            return self._latest[0]
        self._latest = None
        stepper = reduced_solver(job.model, case, comm, domain)
        if job.start_like is not None:
            stepper.restore(SnapshotReader(job.start_like).read(0, stepper.layouts))
        return stepper

    def domain_of(self, case: Case) -> Domain:
        """The mesh on which one of the variants runs. Not collective."""
        same = case.mesh == self._case.mesh and case.output.probes == self._case.output.probes
        if same:
            return self.domain
        return self.morph.domain(case) if self.morph else load_domain(case)
