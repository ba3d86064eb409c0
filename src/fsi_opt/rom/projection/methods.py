"""Building and running an `lspg`, `galerkin` or `hybrid` model."""

import logging
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.mesh.domain import Domain
from fsi_opt.parallel import Distributed
from fsi_opt.rom.model_file import ModelFile, Reduction
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cell_sampling import CellSampling, size
from fsi_opt.rom.projection.sampled_solver import SampledSolver
from fsi_opt.rom.projection.solver import ReducedSolver
from fsi_opt.rom.projection.spaces import Spaces, reduce
from fsi_opt.rom.projection.system import Bases, ReducedSide
from fsi_opt.rom.snapshot_set import SnapshotSet

log = logging.getLogger("fsi_opt")

#: Among a model's sizes, the cells and facets that it assembles on. One that lacks it takes the whole mesh.
SAMPLED_CELLS = "sampled_cells"


def build_projection(snapshots: SnapshotSet) -> Reduction:
    """The model that the snapshots' case asks for. Collective."""
    reduction, spaces = reduce(snapshots)
    settings = snapshots.case.rom
    if settings.method != "lspg" or not settings.empirical_quadrature:
        return reduction
    log.info("Choosing the sampled cells")
    bases, layouts = _with_means(snapshots, spaces), snapshots.problem.layouts
    sampling = CellSampling(snapshots, bases, settings.matching == "weak")
    samples = {"equations": sampling.for_equations(), "survey": sampling.for_survey()}
    arrays = {**reduction.arrays, "samples/outlets": bases.outlets}
    for side, each in bases.sides.items():
        arrays[f"{side}/mean"] = Distributed(each.mean, layouts[side])
        for kind, sample in samples.items():
            arrays |= {f"samples/{kind}/{side}/{name}": v for name, v in sample[side]._asdict().items()}
    return replace(
        reduction, modes={**reduction.modes, SAMPLED_CELLS: size(samples["equations"])}, arrays=arrays
    )


def _with_means(snapshots: SnapshotSet, spaces: Spaces) -> Bases:
    problem, count = snapshots.problem, 0
    names = problem.parts["fluid"].lumped.spaces if "fluid" in problem.parts else {}
    mean, outlets = np.zeros(problem.size), np.zeros(len(names))
    for point in snapshots.restored(tuning.MEAN_LOAD_TIMES):
        mean, count = mean + point.iterate, count + 1
        outlets += np.ravel([point.values("fluid")[name] for name in names])
    sides = {
        side: ReducedSide(space, spaces.tests[side], spaces.peaks[side], problem.share(mean / count, side))
        for side, space in spaces.trials.items()
    }
    first = snapshots.runs[0]
    return Bases(sides, spaces.controls, outlets / count, first.reader.times[first.indices[[0, -1]]].tolist())


def projection_solver(model: ModelFile, case: Case, comm: MPI.Comm, domain: Domain | None) -> ReducedSolver:
    """The solver that suits a model. Collective."""
    is_sampled = SAMPLED_CELLS in model.modes and case.rom.empirical_quadrature
    return (SampledSolver if is_sampled else ReducedSolver)(model, case, comm, domain)
