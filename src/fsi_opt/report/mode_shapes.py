"""A model's leading modes, written as the frames of a series so that they can be drawn like a run."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from fsi_opt.mesh.load import stored_domain
from fsi_opt.parallel import Distributed
from fsi_opt.rom.model_file import ModelFile, at_middle
from fsi_opt.solver import FullSolver
from fsi_opt.store.series import SeriesWriter

#: For each count of `ModelFile.modes` that can be drawn, its side and its array.
_ARRAYS = {"fluid": ("fluid", "fluid/modes"), "solid": ("solid", "solid/modes")}
_HYPER_ARRAYS = {"velocity": ("fluid", "bases/velocity"), "solid": ("solid", "bases/displacement")}
_MOST_SHOWN = 4
#: Modes have no size of their own. At this one they cannot invert a cell.
_SIZE = 1e-9


def write_mode_shapes(model: ModelFile, folder: Path) -> dict[str, int]:
    """Frame k holds each side's mode k. Returns how many each side has there. For one rank."""
    case = at_middle(model.case, model.shape_ranges)
    domain = stored_domain(case)
    model.require_fit(case, domain)
    solver = FullSolver(case, MPI.COMM_SELF, domain)
    layouts = solver.problem.layouts
    modes = {
        side: model.read(array, layouts[side])[:, : min(model.modes[name], _MOST_SHOWN)]
        for name, (side, array) in (_HYPER_ARRAYS if model.method == "hyper" else _ARRAYS).items()
        if name in model.modes
    }
    rest, series = solver.state(), SeriesWriter(folder, "modes", solver)
    for index in range(max((columns.shape[1] for columns in modes.values()), default=0)):
        values = {
            f"{side}/value": Distributed(_SIZE * columns[:, index], layouts[side])
            for side, columns in modes.items()
            if index < columns.shape[1]
        }
        solver.restore(replace(rest, fields={**rest.fields, **values}))
        series.write_frame(index, index)
    return {side: columns.shape[1] for side, columns in modes.items()}
