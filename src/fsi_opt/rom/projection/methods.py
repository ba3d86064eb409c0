"""Building and running an `lspg`, `galerkin` or `hybrid` model."""

from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.mesh.domain import Domain
from fsi_opt.rom.model_file import ModelFile, Reduction
from fsi_opt.rom.projection.solver import ReducedSolver
from fsi_opt.rom.projection.spaces import reduce
from fsi_opt.rom.snapshot_set import SnapshotSet


def build_projection(snapshots: SnapshotSet) -> Reduction:
    """The model that the snapshots' case asks for. Collective."""
    return reduce(snapshots)


def projection_solver(model: ModelFile, case: Case, comm: MPI.Comm, domain: Domain | None) -> ReducedSolver:
    """The solver that suits a model. Collective."""
    return ReducedSolver(model, case, comm, domain)
