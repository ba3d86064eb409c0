"""Eigenvalues of an operator that is only applied, on SLEPc. Every function is collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from fsi_opt import interrupts
from fsi_opt.algebra.complex_system import in_parts
from fsi_opt.errors import FsiError, SolverError
from fsi_opt.parallel import total

type Operator = Callable[[np.ndarray], np.ndarray]

#: Of Krylov–Schur. A few are the rule.
_MOST_RESTARTS = 200


def random_vector(comm: MPI.Comm, size: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, comm.rank]).standard_normal(size)


def norm(comm: MPI.Comm, vector: np.ndarray) -> float:
    return float(np.sqrt(comm.allreduce(np.vdot(vector, vector).real)))


class _Shell:
    """An operator as PETSc calls it, with the span of some orthonormal rows projected out."""

    def __init__(self, comm: MPI.Comm, operator: Operator, size: int) -> None:
        self._comm, self._operator, self.known = comm, operator, np.zeros((0, size))
        #: PETSc would turn it into an error of its own.
        self.failure: FsiError | None = None

    def deflated(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector - total(self._comm, self.known @ vector) @ self.known)

    def mult(self, matrix: PETSc.Mat, given: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array_w[:] = given.array_r  # After a failure the identity ends the iteration.
        if self.failure is None:
            try:
                interrupts.check(self._comm)
                product.array_w[:] = self.deflated(self._operator(self.deflated(given.array_r)))
            except FsiError as failure:
                self.failure = failure


def dominant(
    comm: MPI.Comm, operator: Operator, size: int, count: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `count` eigenvalues of largest magnitude, or a few more, with unit eigenvectors as rows.

    One Krylov space holds one vector of a repeated eigenvalue. So Krylov–Schur runs again without the
    vectors found, until it finds nothing that belongs among them.
    """
    shell, whole = _Shell(comm, operator, size), comm.allreduce(size)
    magnitudes: list[float] = []
    if whole <= 2 * count + 20:
        start = sum(comm.allgather(size)[: comm.rank])
        shell.known = np.eye(whole)[:, start : start + size]
    while len(shell.known) < whole:
        found, vectors = _krylov_schur(comm, shell, size, 1 if magnitudes else count, tolerance)
        if magnitudes and found[0] <= sorted(magnitudes)[-count:][0] * (1 + tolerance):
            break
        magnitudes += found
        for vector in vectors:
            vector = shell.deflated(shell.deflated(vector))
            shell.known = np.vstack([shell.known, vector / norm(comm, vector)])
    basis = shell.known
    values, mixes = np.linalg.eig(total(comm, basis @ np.array([operator(row) for row in basis]).T))
    order = np.argsort(-np.abs(values), kind="stable")
    order = order[np.abs(values[order]) > 1e-14 * np.abs(values).max()]  # The others are held unknowns.
    return values[order].astype(complex), (mixes.T[order] @ basis).astype(complex)


def _krylov_schur(
    comm: MPI.Comm, shell: _Shell, size: int, count: int, tolerance: float
) -> tuple[list[float], list[np.ndarray]]:
    """The magnitudes of the leading eigenvalues, and a basis of their invariant subspace."""
    matrix = PETSc.Mat().createPython(((size, None), (size, None)), shell, comm=comm)
    matrix.setUp()
    solver, start = SLEPc.EPS().create(comm), matrix.createVecRight()
    try:
        start.array_w[:] = random_vector(comm, size, len(shell.known))
        shell.mult(matrix, start.copy(), start)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(count, 2 * count + 8)
        solver.setTolerances(tolerance, _MOST_RESTARTS)
        solver.setInitialSpace(start)
        solver.solve()
        if shell.failure:
            raise shell.failure
        if solver.getConverged() < count:
            raise SolverError("The solid's natural frequencies did not converge. Ask for fewer with --count.")
        vectors = [vector.array_r.copy() for vector in solver.getInvariantSubspace()]
        return [abs(solver.getEigenvalue(number)) for number in range(len(vectors))], vectors
    finally:
        for each in (solver, start, matrix):
            each.destroy()


@dataclass(frozen=True)
class Ritz:
    """The approximate eigenpairs in a Krylov space."""

    values: np.ndarray
    #: The norm of (operator − value) times the unit vector.
    residuals: np.ndarray
    #: The vectors' coordinates in `basis`, as rows, scaled so that all vectors add up to the start.
    coordinates: np.ndarray
    #: This rank's share of orthonormal vectors, as rows.
    basis: np.ndarray

    def vector(self, number: int) -> np.ndarray:
        return in_parts(lambda mix: mix @ self.basis)(self.coordinates[number])

    def amplitudes(self, comm: MPI.Comm, entries: slice) -> np.ndarray:
        """The norm of some entries of each vector."""
        part = self.basis[:, entries]
        squares = np.sum(
            self.coordinates @ total(comm, part @ part.conj().T) * self.coordinates.conj(), axis=1
        )
        return np.asarray(np.sqrt(np.abs(squares)))


def arnoldi(comm: MPI.Comm, operator: Operator, start: np.ndarray, most: int) -> Iterator[Ritz]:
    """The Ritz pairs of ever larger Krylov spaces, each valid until the next is asked for.

    It never restarts, for that would lose how much of each vector the start holds. Which pairs are wanted,
    and when they have converged, is the caller's to judge.
    """
    most = min(most, comm.allreduce(len(start)))
    rows, hessenberg = np.empty((most + 1, len(start)), start.dtype), np.zeros((most + 1, most), start.dtype)
    length, due = norm(comm, start), 3
    rows[0] = start / length
    for size in range(1, most + 1):
        vector = operator(rows[size - 1])
        for _ in range(2):  # Once is not enough for Gram and Schmidt.
            shares = total(comm, rows[:size] @ vector.conj()).conj()
            vector = vector - shares @ rows[:size]
            hessenberg[:size, size - 1] += shares
        rest = hessenberg[size, size - 1] = norm(comm, vector)
        if not np.isfinite(rest):
            raise SolverError("The linearised equations gave values that are not finite.")
        exhausted = rest <= 1e-12 * np.abs(hessenberg[:size, size - 1]).max()
        if size in (due, most) or exhausted:
            due += max(1, size // 8)
            # Every rank must make the same choices, whatever its processor's round-off.
            values, mixes = comm.bcast(np.linalg.eig(hessenberg[:size, :size]) if comm.rank == 0 else None)
            coordinates = comm.bcast((mixes * np.linalg.solve(mixes, length * np.eye(size)[0])).T + 0j)
            yield Ritz(values + 0j, rest * np.abs(mixes[-1]), coordinates, rows[:size])
        if exhausted:
            return
        rows[size] = vector / rest
