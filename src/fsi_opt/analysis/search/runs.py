"""Measures from runs with a folder each: on the case's mesh, on that deformed, or on a mesh made afresh."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fsi_opt.analysis.search.journal import CHECK, Evaluation
from fsi_opt.analysis.search.predictors import Bench, Predictor
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError, SolverError
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.morph import Morph
from fsi_opt.mesh.shape_parameters import mesh_parameters, not_a_shape, shape_parameters
from fsi_opt.parallel import from_root
from fsi_opt.parametric.batch import Batch, Job, Point, at_point, describe
from fsi_opt.rom.methods import shapes_of
from fsi_opt.simulation import starting
from fsi_opt.solver import FullSolver
from fsi_opt.store.checkpoint import read_record
from fsi_opt.store.files import WriteError
from fsi_opt.store.history import read_history
from fsi_opt.store.inputs import stored_case
from fsi_opt.store.provenance import Provenance

if TYPE_CHECKING:
    from fsi_opt.analysis.gradient import Sensitivity

log = logging.getLogger("fsi_opt")

#: The columns of a history, and its times.
type Layout = tuple[Collection[str], np.ndarray]

#: The output that only a check writes.
_LEAN = {"output.fields_every": 0, "output.maps": False, "output.snapshots": None}
#: The relative noise of results on meshes that are made afresh.
_MESHING_NOISE = 1e-3


def shape_names(case: Case, names: Sequence[str]) -> list[str]:
    """Those of the parameters that change the shape. Refuses one that changes only the cells."""
    found = [name for name in names if name in mesh_parameters(case)]
    shapes = shape_parameters(case) if found else []
    for name in found:
        if name not in shapes:
            raise not_a_shape(case, name)
    return found


def start_time(run: Path) -> float:
    """When a run that starts from this one begins."""
    record, time = read_record(starting.find_source(run, None))
    return 0.0 if record.steady else time


def history_layout(comm: MPI.Comm, case: Case, domain: Domain | None, start_from: Path | None) -> Layout:
    """That of a full run, after every check that it would make before its first step. Collective."""
    solver = FullSolver(case, comm, domain)
    source = from_root(comm, lambda: start_from and starting.find_source(start_from, None))
    record = starting.begin(case, Provenance.of(case, identity=""), solver, source)
    grid, times = starting.time_grid(case, record, record.start_time), [0.0]
    if grid is not None:
        times = [grid.after(record.start_time), grid.end]
    return ["time", "iterations", *solver.monitors()], np.unique(times)


class Runs(Predictor):
    """The full solver, or a model that needs the mesh."""

    def __init__(
        self,
        bench: Bench,
        stage: str,
        case: Case,
        start_from: Path | None,
        shapes: Sequence[str] = (),
        *,
        deform: bool = False,
        model: Path | None = None,
    ) -> None:
        """`shapes` change the mesh. With `deform`, they do so by moving its nodes wherever that works."""
        super().__init__(bench, stage, case if stage == CHECK else case.with_overrides(_LEAN))
        self._start_from, self._shapes, self._model = start_from, shapes, model
        self._sensitivity: Sensitivity | None = None
        self._deform = deform and bool(shapes)
        tolerances = case.coupling.tolerance, case.time.tolerance or 0.0
        self.noise = max(*tolerances, _MESHING_NOISE if shapes and not deform else 1e-10)

    @cached_property
    def _batch(self) -> Batch:
        shapes = None if self._model is None else shapes_of(self._model, self.case)
        return Batch(self.bench.comm, self.case, self.bench.control, shapes.morph if shapes else False)

    @cached_property
    def _deforming(self) -> Batch:
        """Without the drift that imitates gmsh, results are smoothest in the parameters."""
        comm = self.bench.comm
        morph = Morph(self.case, from_root(comm, lambda: load_domain(self.case)), drift=False)
        return Batch(comm, self.case, self.bench.control, morph)

    def start_of(self, evaluation: Evaluation) -> Path | None:
        """The run that this one starts from on a mesh of its own."""
        if self._start_from is None or not self._shapes:
            return self._start_from
        return self.bench.journal.folder / f"{evaluation.run}-start"

    def _run(self, waiting: Sequence[Evaluation]) -> None:
        self.bench.journal.save()  # which shows that the new folders are ours
        if self._deform and not (waiting := self._refused_when_deformed(waiting)):
            return
        if self._start_from is not None and self._shapes:
            waiting = self._with_starts(waiting, self._start_from)
        jobs = [replace(self._job(each), start_from=self.start_of(each)) for each in waiting]
        for job, failure in self._batch.run(jobs):
            self._record(waiting[jobs.index(job)], failure)

    def _refused_when_deformed(self, waiting: Sequence[Evaluation]) -> list[Evaluation]:
        """Runs the points, and returns those that the deformed mesh does not reach."""
        jobs = list(map(self._job, waiting))
        for job, failure in self._deforming.run(jobs):
            if isinstance(failure, InputError):
                log.info("%s Meshing afresh.", str(failure).splitlines()[0])
            else:
                self._record(waiting[jobs.index(job)], failure)
        return [each for each in waiting if not each.has_ended]

    def _job(self, each: Evaluation) -> Job:
        folder = self.bench.journal.folder / str(each.run)
        return Job(each.parameters, folder, self.case, self._model, self._start_from)

    def _with_starts(self, waiting: Sequence[Evaluation], run: Path) -> list[Evaluation]:
        """A state does not fit another mesh, so the run behind --from is repeated at each new shape."""
        comm, source = self.bench.comm, run.parent if run.is_file() else run
        case = stored_case(source, _LEAN)
        if not case.time.steady:
            end = from_root(comm, lambda: start_time(run))
            case = case.with_overrides({"time.end": end, "time.until_periodic": None})
        names = [name for name in self._shapes if name in case.parameters]
        jobs = [
            Job({name: each.parameters[name] for name in names}, self.start_of(each) or run, case)
            for each in waiting
        ]
        if waiting:
            log.info("Repeating the run behind --from on a new mesh.")
        for job, failure in self._batch.run(jobs):
            if failure is not None:
                self._record(waiting[jobs.index(job)], failure)
        return [each for each in waiting if not each.has_ended]

    def _record(self, evaluation: Evaluation, failure: FsiError | None) -> None:
        if isinstance(failure, WriteError):
            raise failure
        journal = self.bench.journal
        folder = journal.folder / str(evaluation.run)
        measure = partial(self._outcome, evaluation.parameters, lambda _: read_history(folder))
        evaluation.end_with(str(failure) if failure else from_root(self.bench.comm, measure))
        journal.save()
        log.info(
            "%s %d, %s", "Check" if self.stage == CHECK else "Run", int(folder.name), self._line(evaluation)
        )

    def adjoint_refusal(self, names: Sequence[str]) -> str | None:
        if self._model is not None:
            return super().adjoint_refusal(names)
        from fsi_opt.analysis.gradient import Sensitivity  # which is slow to import

        morph = self._deforming.morph if self._deform else None
        try:
            self._sensitivity = Sensitivity(self.case, self.bench.comm, names, self._start_from, morph)
        except InputError as refusal:
            return str(refusal)
        return None

    def derivatives(self, point: Point) -> np.ndarray | None:
        (evaluation,) = self.evaluate([point])
        if self._sensitivity is not None and evaluation.derivatives is None:
            log.info("Taking the gradient at %s", describe(point))
            try:
                with self._sensitivity.run(at_point(self.case, point)) as run:
                    found = [run.gradient(each).gradient for each in self.bench.measurer.functionals]
                evaluation.derivatives = [[each[name] for name in point] for each in found]
            except WriteError:
                raise
            except (InputError, SolverError) as error:
                log.info("%s Taking differences instead.", str(error).splitlines()[0])
                evaluation.derivatives = []
            self.bench.journal.save()
        if evaluation.derivatives == []:
            self._sensitivity = None
        return np.array(evaluation.derivatives) if evaluation.derivatives else None
