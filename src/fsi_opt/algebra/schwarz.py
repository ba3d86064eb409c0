"""The preconditioner of the `iterative` preset. It has two stages.

First the solid, the pressure and the lumped unknowns are solved for together, with the fluid's velocity
eliminated as if its block were diagonal. That deals with the added mass, with a thin or nearly incompressible
wall and with Windkessels, all of which act over the whole domain. A solid whose factors would
fill too much takes part only with a displacement of degree 1.

What is left is local: convection, viscosity, and such a solid's finer motion. Overlapping patches remove it.
The fluid gets them only once GMRES proves slow with sweeps of Gauss-Seidel, which suffice for a short step.
"""

import logging
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fsi_opt import tuning
from fsi_opt.algebra.direct import Substructures
from fsi_opt.algebra.halo import Halo, first_row
from fsi_opt.algebra.matrices import SharedMatrix, localised
from fsi_opt.algebra.overlap import Overlap
from fsi_opt.algebra.patches import Patch, cover
from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.algebra.sparse import (
    Csr,
    GroupedRows,
    ProjectedSum,
    compact,
    diagonal,
    pattern_of,
    row_squares,
    submatrix,
)
from fsi_opt.timing import section

log = logging.getLogger("fsi_opt")


class FirstStageSolver(LinearSolver, Protocol):
    def substructures(self, matrix: SharedMatrix) -> Substructures:
        """What the matrix's factors would cost."""


def _block(matrix: SharedMatrix, name: str) -> np.ndarray:
    return matrix.blocks.get(name, np.zeros_like(matrix.multipliers))


class GlobalStage:
    """The first stage. Every method is collective."""

    def __init__(
        self, matrix: SharedMatrix, overlap: Overlap, interpolation: Csr | None, solver: FirstStageSolver
    ) -> None:
        """Without an `interpolation`, the solid takes part whole."""
        self._matrix, self._overlap, self._solver = matrix, overlap, solver
        velocity, displacement = _block(matrix, "velocity"), _block(matrix, "displacement")
        spread = diagonal(~velocity)
        if interpolation is not None:
            spread = diagonal(~velocity & ~displacement) + interpolation
        #: Which of the overlap's rows are this stage's unknowns.
        self.kept = overlap.mask(spread.diagonal() != 0)
        self._velocity, self._others = np.flatnonzero(velocity), np.flatnonzero(~velocity)
        self._own_velocity, self._overlap_velocity = velocity[matrix.halo.owned], overlap.mask(velocity)

        # The rows that are left out add to the pressures' block. For a solid's pressure, that makes it stable
        # beside a displacement of degree 1. The displacement's block would gain little, and a wider stencil.
        self._left_out = np.flatnonzero(~self.kept & overlap.owned)
        pressures = np.flatnonzero(overlap.mask(~velocity & ~displacement))
        self._pressures = pressures[np.diff(submatrix(overlap.local, pressures, self._left_out).indptr) > 0]
        left, right = map(pattern_of, _couplings(overlap.local, self._pressures, self._left_out))

        spread = overlap.rows(compact(spread))
        halo, (self._spread, to_pressures) = self._numbered([spread[overlap.places], spread[self._pressures]])
        tests = [self._spread, to_pressures]
        self._sum = ProjectedSum(tests, [matrix.local, compact(left @ right, bool)], tests)
        # The pressures of a solid that takes part whole still have no diagonal.
        multipliers = matrix.multipliers & ~_block(matrix, "pressure") & (interpolation is None)
        multipliers = multipliers[matrix.halo.owned][self.kept[overlap.owned]]
        self.system = SharedMatrix(self._sum.matrix, halo, {}, halo.to_local(multipliers.astype(np.int8)) > 0)
        self._spread = self._spread[self._others]
        #: The matrix's, when it was factorised.
        self._scales: np.ndarray | None = None

    def _numbered(self, matrices: list[Csr]) -> tuple[Halo, list[Csr]]:
        """Renumber some matrices' columns from the whole system's global rows to this stage's local ones."""
        whole, kept = self._matrix.halo, self.kept[self._overlap.owned]
        count, owned = int(np.count_nonzero(kept)), whole.start + np.arange(whole.owned_count)
        columns, matrices = localised(whole.comm, owned, matrices)
        numbers = columns.to_local(np.where(kept, first_row(whole.comm, count) + np.cumsum(kept) - 1, -1))
        used = np.flatnonzero(numbers >= 0)
        return Halo(whole.comm, count, numbers[used]), [compact(each[:, used]) for each in matrices]

    def factorise(self) -> None:
        matrix, overlap = self._matrix, self._overlap
        # Convection can cancel a diagonal entry, so a row's length stands for it.
        inverse = np.zeros(len(self.kept))
        inverse[self._left_out] = row_squares(overlap.local, self._left_out, 1.0 * ~self.kept) ** -0.5
        left, right = _couplings(overlap.local, self._pressures, self._left_out)
        left.data *= inverse[self._left_out][left.indices]
        self._sum.update([1.0, -1.0], [matrix.local, compact(left @ right)])
        self._solver.factorise(self.system)
        #: For the overlap's owned velocities, what stands for the inverse of the diagonal. Otherwise zero.
        self.weights = inverse * self._overlap_velocity
        self._inverse = self.weights[overlap.owned]
        self._left, self._right = map(GroupedRows, _couplings(matrix.local, self._others, self._velocity))
        self._scales, self._uses = matrix.scales, 0

    @property
    def is_current(self) -> bool:
        """Whether its factors are of the matrix's present values."""
        return self._scales is self._matrix.scales

    def is_due(self) -> bool:
        """Whether the diagonal has changed much since its factors were made, as it does with the step's size,
        or they have been used so often that new ones add little to the cost.
        """
        if self._scales is None or self._uses > tuning.FIRST_STAGE_USES * self._solver.setup_cost:
            return True
        changes = self._matrix.comm.allreduce(np.abs(np.log(self._scales / self._matrix.scales)).sum())
        return bool(changes > tuning.FIRST_STAGE_DRIFT * self._matrix.halo.size)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        assert self._scales is not None
        self._uses += 1
        rescaling = self._scales / self._matrix.scales
        return rescaling * self._solve(rescaling * residual)

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        whole, halo, free = self._matrix.halo, self.system.halo, self._inverse * residual
        local = np.zeros(len(whole.numbers))
        local[whole.owned] = residual
        rest = local[self._others] - self._left @ whole.to_local(free)[self._velocity]
        kept = self._solver.solve(halo.sum_to_owned(self._spread.T @ rest))
        local[self._others] = others = self._spread @ halo.to_local(kept)
        forces = np.zeros(len(local))
        forces[self._velocity] = self._right @ others
        return np.where(
            self._own_velocity, free - self._inverse * whole.sum_to_owned(forces), local[whole.owned]
        )


def _couplings(matrix: Csr, these: np.ndarray, those: np.ndarray) -> tuple[Csr, Csr]:
    return submatrix(matrix, these, those), submatrix(matrix, those, these)


class TwoStagePreconditioner:
    """The context of a PETSc PC of the type `python`, for FGMRES. Every method is collective."""

    def __init__(self, matrix: SharedMatrix, solver: FirstStageSolver) -> None:
        """`solver` is for the first stage's system."""
        self._matrix, self._solver, self._overlap = matrix, solver, Overlap(matrix)
        displacement, pressure = _block(matrix, "displacement"), _block(matrix, "pressure")
        self._global = GlobalStage(matrix, self._overlap, None, solver)
        self._grouped = GroupedRows(self._overlap.local)
        #: By side, for those that have them.
        self._patches: dict[str, list[Patch]] = {}
        system = self._global.system
        too_full = (
            matrix.comm.allreduce(solver.substructures(system).tree.entries)
            > tuning.MOST_FIRST_STAGE_FILL * system.halo.size
        )
        if too_full and matrix.interpolation and "displacement" in matrix.blocks:
            self._global = GlobalStage(matrix, self._overlap, matrix.interpolation(), solver)
            self._patches["solid"] = self._cover(displacement | matrix.multipliers & ~pressure)

    def _cover(self, region: np.ndarray) -> list[Patch]:
        overlap = self._overlap
        multipliers = overlap.mask(self._matrix.multipliers)
        return cover(overlap.local, overlap.mask(region), overlap.owned, self._global.kept, multipliers)

    def factorise(self) -> bool:
        """Take the matrix's present values. False if they are not finite."""
        self._overlap.update()
        if self._global.is_due():
            self._global.factorise()
        regular = all(patch.factorise() for patches in self._patches.values() for patch in patches)
        return not self._matrix.comm.allreduce(not regular)

    def watch(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        """The KSP's monitor. It turns to a stronger and dearer preconditioner when a solve is slow."""
        if not iteration:
            self._since = 0, residual
        taken, gained = iteration - self._since[0], residual / (self._since[1] or 1)
        if not self._global.is_current:
            (patience, rate), remedy = tuning.WITH_OLD_FIRST_STAGE, self._global.factorise
        elif "velocity" in self._matrix.blocks and "fluid" not in self._patches:
            (patience, rate), remedy = tuning.WITHOUT_FLUID_PATCHES, self._add_fluid_patches
        elif "solid" in self._patches:
            (patience, rate), remedy = tuning.WITH_LINEAR_SOLID, self._take_whole_solid
        else:
            return
        if taken >= patience and gained > rate**taken:
            self._since = iteration, residual
            with section("factorisation"):
                remedy()

    def _add_fluid_patches(self) -> None:
        log.debug("The preconditioner gets patches of the fluid.")
        self._patches["fluid"] = self._cover(
            _block(self._matrix, "velocity") | _block(self._matrix, "pressure")
        )
        for patch in self._patches["fluid"]:
            patch.factorise()

    def _take_whole_solid(self) -> None:
        log.debug("The preconditioner's first stage takes the whole solid.")
        del self._patches["solid"]
        self._global = GlobalStage(self._matrix, self._overlap, None, self._solver)
        self._global.factorise()

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, answer: PETSc.Vec) -> None:
        halo = self._overlap.halo
        residual, result = halo.to_local(given.array_r), halo.to_local(self._global(given.array_r))
        for patches in self._patches.values():
            for patch in patches:
                patch.relax(residual, result)
        if "fluid" not in self._patches:
            relaxed = self._grouped.relaxed(self._global.weights, residual, result)
            # Convection makes the sweeps diverge.
            if np.abs(relaxed).max(initial=0) < tuning.SWEEP_GROWTH * np.abs(result).max(initial=0):
                result = relaxed
        answer.array_w[:] = result[halo.owned]
