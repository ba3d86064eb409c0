"""The public Python interface. Import it from `fsi_opt`; docs/python.md describes it.

Whatever takes `comm` is collective on it, and uses all of the job's ranks unless given.
Layers that are slow to import are imported by the functions that need them.
"""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from time import sleep
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case, bundled_cases, load_case, nearest
from fsi_opt.case.document import Overrides
from fsi_opt.case.materials import RESERVED_LAWS, LawKeys, register_law_name
from fsi_opt.errors import FsiError, InputError
from fsi_opt.errors import SolverError as SolverError
from fsi_opt.parallel import from_root, on_root
from fsi_opt.rom.methods import model_domain, reduced_solver
from fsi_opt.simulation import loop
from fsi_opt.store import result
from fsi_opt.store.folder import start_mode
from fsi_opt.store.frames import Frames

if TYPE_CHECKING:
    import pyvista
    from ufl.core.expr import Expr

    from fsi_opt.forms.materials import Moduli
    from fsi_opt.rom.compare import Comparison
    from fsi_opt.rom.surrogate import Surrogate

type PathName = str | os.PathLike[str]


def bundled_case(name: str, overrides: Overrides = ()) -> Case:
    """One of the cases that `fsi-opt init` lists."""
    cases = bundled_cases()
    if name not in cases:
        raise InputError(
            f"There is no bundled case '{name}'.{nearest(name, cases)} Cases: {', '.join(cases)}."
        )
    return load_case(cases[name], overrides)


class Result(result.Result):
    """A run's folder as it is now: `summary`, `history`, `case`, and the fields. Not collective."""

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self.folder)

    @property
    def times(self) -> np.ndarray:
        """The times at which fields were written."""
        return self._frames.times

    def mesh(
        self, region: str, time: float | None = None, *, deformed: bool = True
    ) -> "pyvista.UnstructuredGrid":
        """The "fluid" or the "solid", with the fields of the frame nearest to `time`, or of the last."""
        return self._frames.mesh(region, self._frames.nearest(time), deformed)


class Simulation(loop.Simulation):
    """A run, set up and ready for `run` or `step`. The options are those of `fsi-opt run`."""

    def __init__(
        self,
        case: Case,
        folder: PathName,
        *,
        model: PathName | None = None,
        start_from: PathName | None = None,
        resume: bool = False,
        overwrite: bool = False,
        max_wall_time: float | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(
            _checked(case),
            Path(folder),
            comm,
            make_stepper=loop.full_solver if model is None else partial(reduced_solver, Path(model)),
            domain=on_root(comm, lambda: model_domain(_optional(model), case)),
            start=start_mode(resume, overwrite),
            start_from=_optional(start_from),
            max_wall_time=max_wall_time,
        )

    def run(self, callback: Callable[[Self], object] | None = None) -> Result:
        """Run to the end, calling `callback` after each step. It may end the run early with `close`."""
        super().run(callback)
        return from_root(self.comm, lambda: Result(self.folder))


def run(
    case: Case,
    folder: PathName,
    *,
    callback: Callable[[Simulation], object] | None = None,
    model: PathName | None = None,
    start_from: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Run a case into a folder. Raises InputError before it starts, and SolverError if it fails."""
    return Simulation(
        case,
        folder,
        model=model,
        start_from=start_from,
        resume=resume,
        overwrite=overwrite,
        max_wall_time=max_wall_time,
        comm=comm,
    ).run(callback)


def register_material(
    name: str,
    energy: "Callable[[Expr, Moduli], Expr]",
    *,
    small_strain: bool = False,
    constants: Mapping[str, float | None] | Sequence[str] = (),
    fibres: bool = False,
) -> None:
    """Let this process's cases say `material: NAME`.

    `energy(E, moduli)` gives, in UFL, the elastic energy per undeformed volume. E is Green's strain,
    3 × 3, or with `small_strain` its linear part; `moduli.mu` and `moduli.lam` are the Lamé constants.

    `constants` names the law's own, perhaps with defaults. A case gives them under `solid.constants`, and the
    law reads `moduli.constants[NAME]`. With `fibres`, `moduli.fibres` has the two families' unit vectors.
    """
    from fsi_opt.forms.materials import LAWS, Law

    if not name.isidentifier() or name.lower() in RESERVED_LAWS:
        raise InputError(
            f"'{name}' cannot name a material. Use letters, digits and underscores, and none of "
            f"{', '.join(RESERVED_LAWS)}."
        )
    if not isinstance(constants, Mapping):
        constants = dict.fromkeys([constants] if isinstance(constants, str) else constants)
    defaults = {key: None if value is None else float(value) for key, value in constants.items()}
    LAWS[name] = Law(energy, small_strain)
    register_law_name(name, LawKeys(defaults, fibres))


def build_model(
    runs: PathName | Sequence[PathName],
    file: PathName,
    overrides: Overrides = (),
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Path:
    """`fsi-opt rom build`: a reduced model from the snapshots of runs. `overrides` set `rom` keys."""
    from fsi_opt.rom import methods

    folders = [runs] if isinstance(runs, str | os.PathLike) else runs
    return methods.build_model(comm, [Path(folder) for folder in folders], Path(file), overrides).path


def train_model(
    case: Case, file: PathName, *, start_from: PathName | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Path:
    """`fsi-opt rom train`: sample `rom.ranges`, run the full model, build a reduced one and validate it."""
    from fsi_opt.parametric import training

    return training.train_model(comm, _checked(case), Path(file), start_from=_optional(start_from)).path


def load_model(file: PathName) -> "Surrogate":
    """A `hyper` model, to evaluate in memory at any parameters."""
    from fsi_opt.rom import surrogate

    return surrogate.Surrogate(Path(file))


def sweep(
    case: Case,
    values: Mapping[str, Sequence[float]],
    folder: PathName,
    *,
    model: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[dict[str, Any]]:
    """`fsi-opt sweep`: the rows of sweep.csv, one for each combination of the parameters' values."""
    from fsi_opt.parametric.sweep import run_sweep

    start = start_mode(resume, overwrite)
    return run_sweep(comm, _checked(case), values, Path(folder), model=_optional(model), start=start).rows


def gradient(
    case: Case,
    objective: str,
    wrt: str | Sequence[str] | None = None,
    *,
    model: PathName | None = None,
    start_from: PathName | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """`fsi-opt gradient`. Returns the objective's `value`, and its `gradient` by each parameter."""
    from fsi_opt.analysis.differentiation import differentiate

    names = [wrt] if isinstance(wrt, str) else wrt
    found = differentiate(_checked(case), comm, objective, names, _optional(model), _optional(start_from))
    return found._asdict()


def optimize(
    case: Case,
    bounds: Mapping[str, Sequence[float]],
    folder: PathName,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Sequence[str] = (),
    model: PathName | None = None,
    start_from: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    method: str = "auto",
    tolerance: float = 1e-3,
    agreement: float = 0.02,
    max_runs: int = 300,
    check: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """`fsi-opt optimize` over the parameters in `bounds`. Returns the contents of optimum.json."""
    from fsi_opt.analysis.optimization import Optimization
    from fsi_opt.analysis.search.goal import Options
    from fsi_opt.analysis.search.study import run_study

    options = Options(_optional(model), _optional(start_from), tolerance, agreement, max_runs, check)
    constraints = [subject_to] if isinstance(subject_to, str) else subject_to
    goal = Optimization(_checked(case), minimize, maximize, constraints, method, options)
    return run_study(comm, case, goal, bounds, Path(folder), options, start_mode(resume, overwrite))


def calibrate(
    case: Case,
    data: PathName,
    bounds: Mapping[str, Sequence[float]],
    folder: PathName,
    *,
    noise: Mapping[str, float] | None = None,
    model: PathName | None = None,
    start_from: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    tolerance: float = 1e-3,
    agreement: float = 0.02,
    max_runs: int = 300,
    check: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """`fsi-opt calibrate`: fit the parameters in `bounds` to a CSV file. Returns optimum.json's contents."""
    from fsi_opt.analysis.calibration import Calibration
    from fsi_opt.analysis.measurements import Measurements
    from fsi_opt.analysis.search.goal import Options
    from fsi_opt.analysis.search.study import run_study

    options = Options(_optional(model), _optional(start_from), tolerance, agreement, max_runs, check)
    goal = Calibration(from_root(comm, lambda: Measurements(Path(data))), noise or {}, options)
    return run_study(comm, _checked(case), goal, bounds, Path(folder), options, start_mode(resume, overwrite))


def converge(
    case: Case,
    folder: PathName,
    *,
    only: str | None = None,
    levels: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """`fsi-opt converge`: the contents of converge.json, with each column's errors under "quantities"."""
    from fsi_opt.analysis import convergence

    start = start_mode(resume, overwrite)
    study = convergence.converge(comm, _checked(case), Path(folder), only=only, levels=levels, start=start)
    convergence.require_finished(study)
    return study


def modes(
    case: Case,
    folder: PathName | None = None,
    *,
    count: int | None = None,
    onset: tuple[str, float, float] | None = None,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """`fsi-opt modes`, with `onset` as (NAME, A, B). Returns modes.json's contents; a folder is optional."""
    from fsi_opt.analysis.modes.onset import Range
    from fsi_opt.analysis.modes.results import find_modes, require_onset

    span, start = onset and Range(*onset), start_mode(False, overwrite)
    result = find_modes(comm, _checked(case), _optional(folder), count=count, onset=span, start=start)
    require_onset(result)
    return result


def compare(run: PathName, reference: PathName, *, comm: MPI.Comm = MPI.COMM_WORLD) -> "Comparison":
    """`fsi-opt compare`: the relative errors `fluid`, `solid` and, by column, `quantities`."""
    from fsi_opt.rom.compare import compare_runs

    return compare_runs(comm, Path(run), Path(reference))


def write_report(
    source: PathName,
    *,
    reference: PathName | None = None,
    output: PathName | None = None,
    time: float | None = None,
    animate: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Path:
    """`fsi-opt report`: the page of a run or of a model file. Returns the page's path."""
    from fsi_opt.report import pages

    return pages.write_report(comm, Path(source), _optional(reference), _optional(output), time, animate)


def _optional(name: PathName | None) -> Path | None:
    return None if name is None else Path(name)


def _checked(case: object) -> Case:
    if not isinstance(case, Case):
        raise TypeError(f"Expected a Case, got {case!r}. fsi_opt.load_case reads one from a file.")
    return case


def _end_all_ranks(
    kind: type[BaseException],
    error: BaseException,
    traceback: TracebackType | None,
    report: Callable[..., object] = sys.excepthook,
) -> None:
    """A script's uncaught exception on one rank would leave the others waiting for ever."""
    report(kind, error, traceback)
    sys.stderr.flush()
    sleep(0.2)  # mpirun drops the output that it has not passed on yet.
    MPI.COMM_WORLD.Abort(error.exit_status if isinstance(error, FsiError) else 1)


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _end_all_ranks
