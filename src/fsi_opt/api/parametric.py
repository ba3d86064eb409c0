"""Reduced models and sweeps."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from fsi_opt.api.arguments import PathName, checked_case, optional_path
from fsi_opt.case import Case
from fsi_opt.case.document import Overrides
from fsi_opt.store.folder import start_mode

if TYPE_CHECKING:
    from fsi_opt.rom.surrogate import Surrogate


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

    return training.train_model(
        comm, checked_case(case), Path(file), start_from=optional_path(start_from)
    ).path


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
    return run_sweep(
        comm, checked_case(case), values, Path(folder), model=optional_path(model), start=start
    ).rows
