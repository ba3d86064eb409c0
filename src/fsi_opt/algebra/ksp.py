"""PETSc's KSP over NumPy arrays, with options of its own."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt.errors import InputError, StepFailure, Unsolvable
from fsi_opt.timing import count

log = logging.getLogger("fsi_opt")

#: MUMPS's codes for a workspace that pivoting has outgrown, and its control of that workspace.
_WORKSPACE_ERRORS = {-8, -9, -11, -12, -14, -15, -17, -20}
_WORKSPACE_PERCENT, _MOST_WORKSPACE = 14, 5000
_LESS_MEMORY = "Use a coarser mesh, more nodes, or `solvers.preset: iterative`."
#: The cause and the advice for MUMPS's other codes, from its manual's section "Error and warning
#: diagnostics".
_MUMPS_FAILURES = {
    **dict.fromkeys([-5, -7, -13, *_WORKSPACE_ERRORS], ("factors do not fit in memory", _LESS_MEMORY)),
    -19: ("factors need more memory than mat_mumps_icntl_23 allows", "Raise that option, or remove it."),
    -90: (
        "factors could not be written to disk, which mat_mumps_icntl_22 asks for",
        "Set MUMPS_OOC_TMPDIR to a folder with free space, or remove that option.",
    ),
}
_MUMPS_SINGULAR = {0, -6, -10}


def singular(name: str) -> StepFailure:
    """The failure for a system that has no solution, or many."""
    return StepFailure(
        f"the {name} system is singular",
        "Check that the conditions hold every body in place and let the fluid in and out.",
    )


def not_finite(name: str) -> StepFailure:
    """The failure for a matrix that holds NaN or infinity."""
    return StepFailure(
        f"the iteration diverged: the {name} system has values that are not finite (NaN)",
        "Reduce time.step, or ramp the loads up; check the units of the loads and the materials.",
    )


class Ksp:
    """A KSP with some options, which the user's own override. Every method is collective."""

    def __init__(
        self, comm: MPI.Comm, name: str, options: Mapping[str, str], typed: Mapping[str, str]
    ) -> None:
        """`name` is the solver's key under `solvers`, and its prefix. `typed` are the user's options."""
        self._comm, self._name = comm, name
        self._options = {**options, **typed}
        #: The user's options that PETSc has not read yet.
        self._unread = set(typed)
        self._create()

    def _create(self) -> None:
        self.ksp = PETSc.KSP().create(self._comm)
        self._is_new = True
        self.ksp.setOptionsPrefix(_prefix(self._name))
        with self._own_options():
            self.ksp.setFromOptions()

    @contextmanager
    def _own_options(self) -> Iterator[None]:
        """PETSc's options are global, and one process may run many cases."""
        database = PETSc.Options(_prefix(self._name))
        before = database.getAll()
        for key, value in self._options.items():
            database.setValue(key, value)
        try:
            yield
        except PETSc.Error as error:
            reason = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(
                f"solvers.{self._name}: PETSc refuses these options: {reason} Correct or remove them."
            ) from error
        finally:
            self._unread = {
                key for key in self._unread if not PETSc.Options().used(_prefix(self._name) + key)
            }
            for key in self._options:
                database.delValue(key)
            for key, value in before.items():
                database.setValue(key, value)

    def set_up(self, matrix: PETSc.Mat, preconditioner: Any = None) -> None:
        """Prepare to solve with `matrix`. `preconditioner` is a Python PC's context, if that is the type."""
        self._vectors = matrix.createVecs()
        while True:
            self.ksp.setOperators(matrix)
            if preconditioner is not None and self.ksp.getPC().getPythonContext() is None:
                self.ksp.getPC().setPythonContext(preconditioner)
                self.ksp.setMonitor(preconditioner.watch)
            with self._own_options():
                self.ksp.setUp()
                self.ksp.getPC().setUpOnBlocks()
            if not self.ksp.getPC().getFailedReason():
                return
            self._recover()

    def _recover(self) -> None:
        """After a failed factorisation: prepare another try, or raise if it would not help."""
        preconditioner, code, percent = self.ksp.getPC(), 0, 0
        if preconditioner.getType() in ("lu", "cholesky") and preconditioner.getFactorSolverType() == "mumps":
            factors = preconditioner.getFactorMatrix()
            code, percent = factors.getMumpsInfog(1), factors.getMumpsIcntl(_WORKSPACE_PERCENT)
            factors.destroy()
        # PETSc never calls a MUMPS that has failed again.
        preconditioner.destroy()
        self.ksp.destroy()
        self._create()
        if code in _WORKSPACE_ERRORS and percent < _MOST_WORKSPACE:
            self._options[f"mat_mumps_icntl_{_WORKSPACE_PERCENT}"] = str(2 * max(percent, 0) + 20)
        elif code in _MUMPS_SINGULAR:
            raise singular(self._name)
        else:
            unknown = (f"factorisation ended with MUMPS's error {code}", "Check the options under `solvers`.")
            cause, advice = _MUMPS_FAILURES.get(code, unknown)
            raise Unsolvable(f"the {self._name} system's {cause}", advice)

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The solution for a vector or for columns."""
        if self._is_new:  # Nested solvers read their options at their first use.
            self._is_new = False
            with self._own_options():
                solution = self.solve(right_side, transposed)
            if self._unread and self._comm.rank == 0:
                log.warning(
                    "solvers.%s: PETSc did not use the option %s. Check its spelling, and that it belongs to "
                    "this kind of solver.",
                    *(self._name, ", ".join(sorted(self._unread))),
                )
            self._unread = set()
            return solution
        if right_side.ndim == 2:
            return self._solve_columns(right_side, transposed)
        result, source = self._vectors
        source.array_w[:] = right_side
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(source, result)
        count(f"{self._name} Krylov iterations", self.ksp.getIterationNumber())
        self._check()
        return result.array_r.copy()

    def _solve_columns(self, right_sides: np.ndarray, transposed: bool) -> np.ndarray:
        solutions = np.zeros(right_sides.shape, order="F")
        if right_sides.shape[1]:
            size = ((right_sides.shape[0], None), (None, right_sides.shape[1]))
            source, solution = (
                PETSc.Mat().createDense(size, array=array, comm=self.ksp.comm)
                for array in (np.asfortranarray(right_sides), solutions)
            )
            (self.ksp.matSolveTranspose if transposed else self.ksp.matSolve)(source, solution)
            source.destroy()
            solution.destroy()
            self._check()
        return solutions

    def _check(self) -> None:
        if (reason := self.ksp.getConvergedReason()) < 0:
            self.ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
            raise StepFailure(
                f"the {self._name} system's linear solver failed (PETSc's reason {reason})",
                "Reduce time.step, or change the options under `solvers`.",
            )


def outside_options(name: str) -> dict[str, str]:
    """Those that PETSC_OPTIONS has for the solver of this name."""
    return dict(PETSc.Options(_prefix(name)).getAll())


def _prefix(name: str) -> str:
    return name.replace(" ", "") + "_"
