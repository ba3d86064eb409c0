"""Building and running a model of any method.

Each method is imported only when it is used, so that a model need not wait for another's libraries.
"""

import resource
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

from mpi4py import MPI

from fsi_opt import interrupts, machine
from fsi_opt.case import Case
from fsi_opt.case.document import Overrides
from fsi_opt.errors import FsiError, InputError, Stopped
from fsi_opt.mesh.capacity import count_unknowns
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.fingerprint import same_origin
from fsi_opt.mesh.load import load_domain
from fsi_opt.parallel import from_root, on_root
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.limits import require_reducible
from fsi_opt.rom.model_file import ModelFile, Origin, Reduction, prepare_place, require_writable, write_model
from fsi_opt.rom.team import Team
from fsi_opt.stepper import Stepper
from fsi_opt.store.files import make_folder
from fsi_opt.store.summary import read_summary

if TYPE_CHECKING:
    from fsi_opt.rom.shapes import Shapes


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
    if method == "hyper":
        _build_hyper(comm, runs, path, overrides, began)
    else:
        from fsi_opt.rom.projection.methods import build_projection

        snapshots = SnapshotSet(comm, runs, overrides)
        reduction = build_projection(snapshots)
        _write(comm, path, snapshots.origin(), reduction, began, comm.allreduce(peak_memory()))
    return from_root(comm, lambda: ModelFile(path))


def _build_hyper(
    comm: MPI.Comm, runs: Sequence[Path], path: Path, overrides: Overrides, began: float
) -> None:
    """On as many ranks of the first machine as its memory allows, each with the whole problem."""
    from fsi_opt.rom.hyper.build import build_hyper
    from fsi_opt.rom.hyper.forecast import build_memory
    from fsi_opt.rom.snapshot_set import SnapshotSet

    unknowns = from_root(comm, lambda: sum(read_summary(runs[0]).get("unknowns", {}).values()))
    machines = comm.allgather(MPI.Get_processor_name())
    near = [rank for rank, name in enumerate(machines) if name == machines[0]]
    members = near[: max(1, int(comm.bcast(machine.memory()) // (1.5 * build_memory(unknowns))))]
    group, failure = comm.Split(comm.rank in members), None
    try:
        if comm.rank in members:
            with Team(group) as team:
                snapshots = SnapshotSet(MPI.COMM_SELF, runs, overrides)
                reduction = build_hyper(snapshots, team)
                memory = sum(team.map(lambda _: peak_memory(), range(team.size)))
                team.agreed(lambda: _write(MPI.COMM_SELF, path, snapshots.origin(), reduction, began, memory))
    except FsiError as error:
        failure = error
    group.free()
    if shared := comm.bcast(failure):
        raise failure or shared


def _write(
    comm: MPI.Comm, path: Path, origin: Origin, reduction: Reduction, began: float, memory: int
) -> None:
    cost = Figures(build_seconds=perf_counter() - began, peak_memory_bytes=memory)
    interrupts.check(comm)
    on_root(comm, lambda: require_writable(path))
    on_root(comm, lambda: make_folder(path.parent))
    write_model(comm, path, origin, replace(reduction, figures=reduction.figures | cost))


def model_domain(path: Path | None, case: Case) -> Domain | None:
    """With a model over shapes, its mesh moved to the case's shape. Otherwise None: the case's own serves."""
    shapes = None if path is None else shapes_of(path, case)
    return shapes.domain(case) if shapes else None


def shapes_of(path: Path, case: Case) -> "Shapes | None":
    """Those of a model over shapes."""
    if not (model := ModelFile(path)).shape_ranges:
        return None
    from fsi_opt.rom.shapes import model_shapes

    return model_shapes(model, case)


def _require_mesh(model: ModelFile, case: Case, domain: Domain | None) -> None:
    if not model.shape_ranges:
        model.require_fit(case, domain)
    elif domain and not same_origin(domain.fingerprint, model.provenance.fingerprint or ""):
        model.require_mesh(case, domain.fingerprint, count_unknowns(domain))


def reduced_solver(path: Path, case: Case, comm: MPI.Comm, domain: Domain | None = None) -> Stepper:
    """A solver for a case with the model in `path`, at the start of its training window. Collective.

    `domain` must be `model_domain`'s, if that gives one.
    """
    require_reducible(case)
    model = from_root(comm, lambda: ModelFile(path))
    model.require_fit(case)
    domain = on_root(comm, lambda: domain or model_domain(path, case) or load_domain(case))
    on_root(comm, lambda: _require_mesh(model, case, domain))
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
