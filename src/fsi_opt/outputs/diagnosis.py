"""The likely cause of an iteration that has not converged."""

from fsi_opt import tuning
from fsi_opt.coupling.rules import IterationFailure
from fsi_opt.discrete.point import Point
from fsi_opt.errors import InvertedMesh, StepFailure
from fsi_opt.outputs.observer import Observer


def diagnosed(failure: IterationFailure, observer: Observer, accepted: Point) -> StepFailure:
    """The failure with its cause, if the last iterate or the accepted state shows one. Collective."""
    if inverted := observer.inverted_cell(observer.inspect(failure.point)):
        cause, advice = f"{failure}; in the last iterate {inverted}", f"{failure.advice} {inverted.advice}"
        if isinstance(inverted, InvertedMesh):
            return InvertedMesh(cause, advice, converged=False)
        return StepFailure(cause, advice)
    reynolds = observer.cell_reynolds_number(accepted)
    if reynolds > tuning.CELL_REYNOLDS_SUSPECT:
        return StepFailure(
            f"{failure}; the flow is under-resolved, with a cell Reynolds number of {reynolds:.0f}, and "
            "needs `fluid.stabilization: vms` or a finer mesh",
            failure.advice,
        )
    return failure
