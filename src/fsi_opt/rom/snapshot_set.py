"""The snapshots of one or more runs that a model is built from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.case.document import Overrides
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import stored_domain
from fsi_opt.mesh.morph import mesh_parameters
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.parallel import on_root
from fsi_opt.rom import tuning
from fsi_opt.rom.limits import require_reducible
from fsi_opt.rom.model_file import Origin, TrainedRun, model_changes, model_provenance
from fsi_opt.rom.polynomial import Polynomial
from fsi_opt.rom.products import reference_velocity
from fsi_opt.rom.regression import parameter_ranges
from fsi_opt.rom.shapes import trained_shapes
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State
from fsi_opt.stepping.integrator import Integrator
from fsi_opt.stepping.past import Past
from fsi_opt.store.inputs import CASE, stored_case, stored_provenance
from fsi_opt.store.provenance import Provenance, changes, listed
from fsi_opt.store.snapshots import SnapshotReader
from fsi_opt.store.summary import read_summary

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class TrainingRun:
    """A run, and which of its snapshots lie in the window."""

    folder: Path
    case: Case
    provenance: Provenance
    reader: SnapshotReader
    indices: np.ndarray

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.case)

    def selection(self, count: int) -> np.ndarray:
        """About so many of `indices`, with the last, and several of the first, as a start is soon over."""
        # One from each of equal parts, at random, lest all have the same phases of a cycle.
        random = np.random.default_rng(len(self.indices))
        inner = [random.choice(part) for part in np.array_split(self.indices, min(count, len(self.indices)))]
        early = [index for index in tuning.EARLY_SNAPSHOTS if index < len(self.indices)]
        return np.unique([*self.indices[early], *inner, self.indices[-1]])


class SnapshotSet:
    """Runs on one mesh, or on deformations of one, that differ only in parameters. Methods are collective.

    The first run's case, with `overrides`, gives the `rom` keys. Snapshots are read as they are asked for.
    """

    def __init__(self, comm: MPI.Comm, folders: Sequence[Path], overrides: Overrides = ()) -> None:
        self.comm = comm

        # Rank 0 goes first, so that all ranks share its refusal.
        self.runs = on_root(comm, lambda: open_runs(folders, overrides)) or open_runs(folders, overrides)
        self.case = self.runs[0].case
        varied = parameter_ranges([run.case.parameters for run in self.runs])
        #: If the runs differ in shape. Only the serial build of a hyper-reduced model takes such runs.
        self.shapes = None
        if self.case.rom.method == "hyper" and varied.keys() & mesh_parameters(self.case):
            self.shapes = trained_shapes(self.case)
        #: On rank 0 only. With `shapes`, that of the reference shape.
        self.domain = on_root(comm, self._shared_domain)
        #: The first run's, on that domain.
        self.solver = FullSolver(self.shapes.case if self.shapes else self.case, comm, self.domain)
        self.problem = self.solver.problem

    @property
    def shape(self) -> Polynomial | None:
        """The amplitudes of the shape's modes."""
        return self.shapes.modes.amplitudes if self.shapes else None

    def _shared_domain(self) -> Domain:
        domain = self.shapes.reference if self.shapes else stored_domain(self.case)
        for run in self.runs:
            own = self.shapes.domain(run.case) if self.shapes else domain
            if found := model_changes(run.provenance, run.case, {}, own):
                raise InputError(
                    f"{run.folder} was run on another mesh than {self.runs[0].folder / CASE} gives now.\n"
                    f"{listed(found)}A model needs runs on one mesh, and that mesh unchanged. For a model "
                    "over shapes, `fsi-opt rom train` deforms one mesh."
                )
        return domain

    def recall(
        self, run: TrainingRun, states: Iterable[State], problem: Problem | None = None
    ) -> Iterator[Point]:
        """Some states, in the equations of the steps that led to them at a run's own parameters.

        They are on the run's own shape, unless a `problem` is given.
        """
        if problem is None and self.solver.can_take(run.case):
            problem = self.problem
        elif problem is None:
            problem = Problem(
                run.case, self.comm, self.shapes.domain(run.case) if self.shapes else self.domain
            )
        integrator = Integrator(problem, run.coefficients)
        return (integrator.recall(Past.of(state, problem, run.coefficients)) for state in states)

    def read(self, run: TrainingRun, index: int, sides: Sequence[str] = ("fluid", "solid")) -> State:
        """One of `run.indices`, with the fields of some sides."""
        interrupts.check(self.comm)
        return run.reader.read(
            index, {name: at for name, at in self.problem.layouts.items() if name in sides}
        )

    def arrays(self, name: str, most: int | None = None) -> Iterator[np.ndarray]:
        """One array of each run's snapshots, all or about `most`, such as "fluid/value" or "control"."""
        layout = self.problem.layouts.get(name.partition("/")[0])
        for run in self.runs:
            for values in run.reader.arrays(name, run.selection(most) if most else run.indices, layout):
                interrupts.check(self.comm)
                yield values

    def restored(self, most: int | None = None) -> Iterator[Point]:
        """Snapshots in the equations of the step that led to each, at most `most` of each run.

        They are spread over the run, but unevenly, lest all have one phase of a cycle. States that no
        step of the whole system led to are left out, such as the initial one and those of a held solid.
        """
        for run in self.runs:
            indices = run.indices
            release = run.case.solid.release_time if run.case.solid else 0.0
            if not run.case.time.steady:
                indices = indices[run.reader.times[indices] > release + 1e-6 * run.case.time.step]
            if most is not None and most < len(indices):
                indices = np.array(
                    [
                        part[int((0.5 + number * _GOLDEN_RATIO) % 1 * len(part))]
                        for number, part in enumerate(np.array_split(indices, most))
                    ]
                )
            yield from self.recall(run, map(partial(self.read, run), indices))

    @cached_property
    def speed(self) -> float:
        """The reference velocity of the fluid's inner product; 1 if there is no fluid."""
        return reference_velocity(self.problem, self.case, self.arrays("fluid/value", tuning.SPEED_SNAPSHOTS))

    def origin(self) -> Origin:
        """What a model's file records of these runs."""
        runs = [
            TrainedRun(run.case.parameters, run.reader.times[run.indices[[0, -1]]].tolist(), len(run.indices))
            for run in self.runs
        ]
        starts = [self.read(run, run.indices[0]) for run in self.runs]
        return Origin(self.case, self.domain, self.solver.unknowns, runs, starts)


def open_runs(folders: Sequence[Path], overrides: Overrides) -> list[TrainingRun]:
    """Check that runs can make one model, and find their snapshots. Not collective."""
    if not folders:
        raise InputError("A model needs at least one run to be built from.")
    cases, records = zip(*map(_as_it_was_run, folders), strict=True)
    first = cases[0].with_overrides(overrides)
    for case in cases:
        require_reducible(case)
    if found := model_changes(model_provenance(cases[0]), first, {}):
        raise InputError(
            f"--set changes {found[0].subject}, but the snapshots are those of {folders[0]} as it was run. "
            "Set only `rom` keys here."
        )
    varied = {name: first.parameters[name] for name in parameter_ranges([case.parameters for case in cases])}
    runs = []
    for folder, case, record in zip(folders, [first, *cases[1:]], records, strict=True):
        if found := model_changes(model_provenance(first), case, varied):
            raise InputError(
                f"{folder} differs from {folders[0]} in more than parameters.\n{listed(found)}"
                "Give what varies between the runs a name under `parameters`."
            )
        reader = SnapshotReader(folder)
        runs.append(
            TrainingRun(
                folder,
                case,
                replace(record, fingerprint=reader.fingerprint),
                reader,
                _in_window(first, folder, reader.times),
            )
        )
    return runs


def _as_it_was_run(folder: Path) -> tuple[Case, Provenance]:
    if (status := read_summary(folder)["status"]) not in ("finished", "stopped"):
        raise InputError(f"{folder} has the status '{status}'. Finish the run first, with --resume.")
    case, record = stored_case(folder), stored_provenance(folder)
    if found := changes(record, model_provenance(case), case):
        raise InputError(
            f"The inputs of {folder} have changed since it was run.\n{listed(found)}"
            "Put them back as they were, or run it again."
        )
    return case, record


def _in_window(case: Case, folder: Path, times: np.ndarray) -> np.ndarray:
    low, high = case.rom.window or (-np.inf, np.inf)
    slack = 1e-6 * case.time.step
    indices = np.flatnonzero((times >= low - slack) & (times <= high + slack))
    if len(indices) < (1 if case.time.steady else 2):
        contents = f"{folder} has {len(times)} snapshot(s), from t = {times[0]:g} to {times[-1]:g}"
        if case.rom.window:
            raise case.error(("rom", "window"), f"holds {len(indices)} snapshot(s), too few. {contents}.")
        raise InputError(f"{contents}: too few for a model. Run it for longer, or save snapshots more often.")
    return indices
