"""Which linear solver a system gets.

| The system | Its solver |
|---|---|
| By default | Our own factors in ever more digits, until they prove good enough; and then MUMPS |
| With PETSc options, or wanted to full accuracy | A KSP with MUMPS |
| Under the `iterative` preset | A KSP with FGMRES and the preconditioner of `schwarz` |
"""

import logging
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from fsi_opt import tuning
from fsi_opt.algebra.direct import DirectSolver, Substructures
from fsi_opt.algebra.forcing import Forcing
from fsi_opt.algebra.frontal import Storage
from fsi_opt.algebra.ksp import Ksp, not_finite, outside_options, singular
from fsi_opt.algebra.matrices import SharedMatrix
from fsi_opt.algebra.schwarz import TwoStagePreconditioner
from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.case.schema import Solvers
from fsi_opt.timing import count, section

log = logging.getLogger("fsi_opt")

_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
#: Scotch's ordering splits the factors more evenly among the ranks than the default, METIS's.
_PARALLEL_MUMPS = _MUMPS | {"mat_mumps_icntl_7": "3"}
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": "100", "ksp_max_it": "500"}
_MULTIGRID = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": "0.5",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
}
#: What a case's `fieldsplit` options adjust: multigrid for the velocities, and for B diag(A)⁻¹ Bᵀ.
_FIELD_SPLIT = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_detect_saddle_point": "true",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
} | {
    f"fieldsplit_{block}_{key}": value
    for block in "01"
    for key, value in {"ksp_type": "preonly", **_MULTIGRID}.items()
}


def linear_solver(settings: Solvers, name: str, accurate: bool = False) -> LinearSolver:
    """The solver of the system whose key under `solvers` is `name`, if it has one.

    Unless `accurate`, its solves may leave an error for an iteration on exact residuals to remove.
    """
    return EscalatingSolver(settings, name, accurate)


class _Backend(Protocol):
    setup_cost: float

    def factorise(self) -> bool:
        """Take the matrix's present values. False if this kind of solver does not suit them."""

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For a vector or for columns."""


class _OwnFactors:
    def __init__(self, parts: Substructures, storage: Storage, tolerance: float) -> None:
        self._solver, self._tolerance = DirectSolver(parts, storage), tolerance
        fixed, per_operation = tuning.FACTORISATION_COST
        self.setup_cost = fixed + per_operation * parts.operations * parts.matrix.comm.size / max(
            parts.entries, 1
        )

    def factorise(self) -> bool:
        with np.errstate(all="ignore"):
            return self._solver.factorise() and self._solver.error() <= self._tolerance

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        if right_side.ndim == 1:
            return self._solver.solve(right_side, transposed)
        return (
            np.array([self._solver.solve(column, transposed) for column in right_side.T])
            .reshape(right_side.T.shape)
            .T
        )


class _Petsc:
    def __init__(
        self,
        matrix: SharedMatrix,
        ksp: Ksp,
        preconditioner: TwoStagePreconditioner | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        self._matrix, self._ksp, self._preconditioner, self._forcing = matrix, ksp, preconditioner, forcing
        self.setup_cost = tuning.PRECONDITIONER_COST if preconditioner else tuning.MUMPS_COST

    def factorise(self) -> bool:
        if self._preconditioner and not self._preconditioner.factorise():
            return False
        matrix = self._matrix.shell() if self._preconditioner else self._matrix.petsc()
        self._ksp.set_up(matrix, self._preconditioner)
        return True

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._forcing:
            size = self._matrix.comm.allreduce(float(np.vdot(right_side, right_side))) ** 0.5
            self._ksp.ksp.setTolerances(rtol=self._forcing(size))
        return self._ksp.solve(right_side, transposed)


class EscalatingSolver:
    """A LinearSolver that takes the first of its backends that suits the matrix, and never goes back."""

    def __init__(self, settings: Solvers, name: str, accurate: bool) -> None:
        self._settings, self._name, self._accurate = settings, name, accurate
        self._backend: _Backend | None = None
        self._matrix: SharedMatrix | None = None
        self._parts: Substructures | None = None
        self._section = "mesh motion" if name == "mesh" else "solves"

    @property
    def setup_cost(self) -> float:
        assert self._backend is not None
        return self._backend.setup_cost

    def substructures(self, matrix: SharedMatrix) -> Substructures:
        """What the matrix's own factors would cost."""
        if self._parts is None or self._parts.matrix is not matrix:
            self._parts = Substructures(matrix)
        return self._parts

    def _backends(self, matrix: SharedMatrix) -> Iterator[_Backend]:
        name, comm = self._name, matrix.comm
        typed: Mapping[str, str] = {**getattr(self._settings, name, {}), **outside_options(name)}
        if self._settings.preset == "iterative" and name != "mesh":
            tolerance = tuning.ACCURATE_KRYLOV_TOLERANCE if self._accurate else tuning.KRYLOV_TOLERANCE
            options = _KRYLOV | {"ksp_rtol": str(tolerance)}
            if any("fieldsplit" in key + value for key, value in typed.items()):
                yield _Petsc(matrix, Ksp(comm, name, options | _FIELD_SPLIT, typed))
            elif any(key.startswith("pc_") for key in typed):
                yield _Petsc(matrix, Ksp(comm, name, options | _MULTIGRID, typed))
            else:
                first_stage = EscalatingSolver(
                    Solvers(preset="direct"), f"{name} first stage", accurate=False
                )
                ksp = Ksp(comm, name, options | {"pc_type": "python"}, typed)
                forcing = None if self._accurate or "ksp_rtol" in typed else Forcing()
                yield _Petsc(matrix, ksp, TwoStagePreconditioner(matrix, first_stage), forcing)
            return
        if not typed and not self._accurate and (parts := self.substructures(matrix)).is_practical:
            if name == "mesh":
                yield _OwnFactors(parts, Storage.SYMMETRIC, tuning.MESH_ERROR)
            else:
                if parts.entries > tuning.CACHED_ENTRIES:
                    yield _OwnFactors(parts, Storage.HALF, tuning.ROUGH_ERROR)
                yield _OwnFactors(parts, Storage.SINGLE, tuning.ROUGH_ERROR)
                yield _OwnFactors(parts, Storage.DOUBLE, tuning.ROUGH_ERROR)
        log.debug("The %s system is factorised by MUMPS.", name)
        yield _Petsc(matrix, Ksp(comm, name, _MUMPS if comm.size == 1 else _PARALLEL_MUMPS, typed))

    def factorise(self, matrix: SharedMatrix) -> None:
        count(f"{self._name} factorisations")
        with section("factorisation"):
            matrix.equilibrate()
            # A wild iterate is no reason to give up a backend.
            if matrix.comm.allreduce(not np.isfinite(matrix.local.data.sum())):
                raise not_finite(self._name)
            if matrix is not self._matrix:
                self._matrix, self._backend, self._others = matrix, None, self._backends(matrix)
            while self._backend is None or not self._backend.factorise():
                self._backend = None  # which frees its memory first
                if (backend := next(self._others, None)) is None:
                    self._matrix = None
                    raise singular(self._name)
                self._backend = backend

    def solve(self, right_side: np.ndarray, transposed: bool = False) -> np.ndarray:
        assert self._backend is not None
        assert self._matrix is not None
        count(f"{self._name} solves")
        with section(self._section):
            scales = self._matrix.scales if right_side.ndim == 1 else self._matrix.scales[:, None]
            solution = self._backend.solve(scales * right_side, transposed)
            solution *= scales
            return solution
