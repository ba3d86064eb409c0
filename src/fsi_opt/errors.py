"""The failures that are the user's to fix. Anything else that escapes is a bug.

Under MPI each of these is raised on every rank together, so that no rank is left waiting.
"""


class FsiError(Exception):
    """A failure with a message for the user, and the exit status that goes with it."""

    exit_status = 1


class InputError(FsiError):
    """Bad input: nothing was run. The message names the place, the cause and the fix."""

    exit_status = 2


class SolverError(FsiError):
    """The run could not go on."""

    exit_status = 3


class Stopped(FsiError):
    """A series of runs was stopped on request, and can be resumed."""

    exit_status = 4


class StepFailure(SolverError):
    """One attempt at a time step failed. The message is the cause; `advice` says what to change."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause)
        self.advice = advice


class InvertedMesh(StepFailure):
    """A cell of the fluid's mesh is inverted: in the solution or, if none was found, the last iterate."""

    def __init__(self, cause: str, advice: str = "", converged: bool = True) -> None:
        super().__init__(cause, advice)
        self.converged = converged


class Unsolvable(StepFailure):
    """A step has failed for a cause that neither another try nor a shorter step would remove."""
