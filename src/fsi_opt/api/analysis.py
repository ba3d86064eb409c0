"""Gradients, searches, convergence studies and eigenmodes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fsi_opt.api.arguments import PathName, checked_case, optional_path
from fsi_opt.case import Case
from fsi_opt.parallel import from_root
from fsi_opt.store.folder import start_mode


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
    found = differentiate(
        checked_case(case), comm, objective, names, optional_path(model), optional_path(start_from)
    )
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

    options = Options(optional_path(model), optional_path(start_from), tolerance, agreement, max_runs, check)
    constraints = [subject_to] if isinstance(subject_to, str) else subject_to
    goal = Optimization(checked_case(case), minimize, maximize, constraints, method, options)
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

    options = Options(optional_path(model), optional_path(start_from), tolerance, agreement, max_runs, check)
    goal = Calibration(from_root(comm, lambda: Measurements(Path(data))), noise or {}, options)
    return run_study(
        comm, checked_case(case), goal, bounds, Path(folder), options, start_mode(resume, overwrite)
    )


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
    study = convergence.converge(
        comm, checked_case(case), Path(folder), only=only, levels=levels, start=start
    )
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
    result = find_modes(comm, checked_case(case), optional_path(folder), count=count, onset=span, start=start)
    require_onset(result)
    return result
