"""The public Python interface. Import it from `fsi_opt`; docs/python.md describes it.

Whatever takes `comm` is collective on it, and uses all of the job's ranks unless given.
Layers that are slow to import are imported by the functions that need them.
"""

import sys
from collections.abc import Callable
from time import sleep
from types import TracebackType

from mpi4py import MPI

from fsi_opt.api.analysis import calibrate, converge, gradient, modes, optimize
from fsi_opt.api.parametric import build_model, load_model, sweep, train_model
from fsi_opt.api.runs import Result, Simulation, bundled_case, compare, register_material, run, write_report
from fsi_opt.case import Case, load_case
from fsi_opt.errors import FsiError, InputError, SolverError

__all__ = [
    "Case",
    "FsiError",
    "InputError",
    "Result",
    "Simulation",
    "SolverError",
    "build_model",
    "bundled_case",
    "calibrate",
    "compare",
    "converge",
    "gradient",
    "load_case",
    "load_model",
    "modes",
    "optimize",
    "register_material",
    "run",
    "sweep",
    "train_model",
    "write_report",
]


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
