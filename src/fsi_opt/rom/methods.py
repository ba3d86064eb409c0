"""Building and running a model of any method.

Each method is imported only when it is used, so that a model need not wait for another's libraries.
"""

import resource
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.case.document import Overrides
from fsi_opt.errors import InputError, Stopped
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.load import load_domain
from fsi_opt.parallel import from_root, on_root
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.model_file import ModelFile, prepare_place, require_writable, write_model
from fsi_opt.stepper import Stepper
from fsi_opt.store.files import make_folder


def build_model(comm: MPI.Comm, runs: Sequence[Path], path: Path, overrides: Overrides = ()) -> ModelFile:
    """Build the model that the first run's `rom` keys ask for, and write it to `path`. Collective."""
    on_root(comm, lambda: prepare_place(path))
    try:
        return _build(comm, runs, path, overrides)
    except Stopped as stop:
        raise Stopped(f"{stop} No model was written.") from None


def _build(comm: MPI.Comm, runs: Sequence[Path], path: Path, overrides: Overrides) -> ModelFile:
    began = perf_counter()

    from fsi_opt.rom.snapshot_set import SnapshotSet, open_runs

    method = from_root(comm, lambda: open_runs(runs, overrides)[0].case.rom.method)
    if method == "hyper" and comm.size > 1:
        return from_root(comm, lambda: _build(MPI.COMM_SELF, runs, path, overrides))
    snapshots = SnapshotSet(comm, runs, overrides)
    if method == "hyper":
        from fsi_opt.rom.hyper.build import build_hyper

        reduction = build_hyper(snapshots)
    else:
        from fsi_opt.rom.projection.methods import build_projection

        reduction = build_projection(snapshots)
    cost = Figures(build_seconds=perf_counter() - began, peak_memory_bytes=comm.allreduce(peak_memory()))
    interrupts.check(comm)
    on_root(comm, lambda: require_writable(path))
    on_root(comm, lambda: make_folder(path.parent))
    write_model(comm, path, snapshots.origin(), replace(reduction, figures=reduction.figures | cost))
    return from_root(comm, lambda: ModelFile(path))


def reduced_solver(path: Path, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> Stepper:
    """A solver for a case with the model in `path`, at the start of the nearest run's window. Collective."""
    model = from_root(comm, lambda: ModelFile(path))
    model.require_fit(case)
    domain = on_root(comm, lambda: domain or load_domain(case))
    on_root(comm, lambda: model.require_fit(case, domain))
    if model.method == "hyper":
        from fsi_opt.rom.hyper.stepper import HyperSolver

        return HyperSolver(model, case, comm, domain)
    if model.method not in ("lspg", "galerkin", "hybrid"):
        raise InputError(f"{path} has the method '{model.method}', which this fsi-opt lacks. Update fsi-opt.")

    from fsi_opt.rom.projection.methods import projection_solver

    return projection_solver(model, case, comm, domain)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
