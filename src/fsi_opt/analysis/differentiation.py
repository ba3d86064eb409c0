"""One objective's gradient, of the full solver or of a reduced model."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from fsi_opt.analysis.objective import Gradient, Objective
from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.parallel import from_root


def differentiate(
    case: Case,
    comm: MPI.Comm,
    objective: str,
    wrt: Sequence[str] | None = None,
    model: Path | None = None,
    start_from: Path | None = None,
    progress: Callable[[str, float], None] = lambda what, done: None,
) -> Gradient:
    """By the parameters `wrt`, or by all that can vary. Collective."""
    # Each kind is imported here, so that a model does not wait for the finite element libraries.
    if model is not None:
        from fsi_opt.analysis.model_gradient import model_gradient

        if start_from is not None:
            raise InputError("--from does not go with --model: a model starts where its training runs did.")
        return from_root(comm, lambda: model_gradient(case, Path(model), objective, wrt))
    parsed = Objective(objective, case)

    from fsi_opt.analysis.gradient import Sensitivity

    with Sensitivity(case, comm, wrt, start_from, progress=progress).run(objectives=[parsed]) as run:
        return run.gradient(parsed.linearise)
