"""The multifrontal factors, against SciPy's, on random saddle-point matrices."""

import sys
from itertools import product

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.spatial
from mpi4py import MPI

from fsi_opt.algebra.direct import DirectSolver, Substructures
from fsi_opt.algebra.frontal import Storage
from fsi_opt.algebra.matrices import SharedMatrix
from fsi_opt.algebra.sparse import compact

pytestmark = pytest.mark.usefixtures("optimised")

TOLERANCES = {Storage.HALF: 2e-2, Storage.SINGLE: 1e-4, Storage.DOUBLE: 1e-12, Storage.SYMMETRIC: 1e-12}
#: (dimension, vertices): from one cell to fronts that are several panels wide.
SIZES = [(2, 3), (2, 7), (2, 150), (3, 4), (3, 60)]


def saddle_point(dimension, vertices, seed):
    """An unsymmetric [A B; C 0] with random entries, in the pattern of Taylor-Hood cells on a random mesh."""
    random = np.random.default_rng(seed)
    cells = np.sort(scipy.spatial.Delaunay(random.random((vertices, dimension))).simplices)
    first, second = np.triu_indices(dimension + 1)
    nodes = np.unique(cells[:, first] * vertices + cells[:, second], return_inverse=True)[1]
    velocities = (dimension * nodes[:, :, None] + np.arange(dimension)).reshape(len(cells), -1)
    dofs, count = np.hstack([velocities, velocities.max() + 1 + cells]), velocities.shape[1]
    blocks = random.normal(size=(len(cells), dofs.shape[1], dofs.shape[1]))
    blocks += blocks.transpose(0, 2, 1) + 0.3 * random.normal(size=blocks.shape)
    blocks[:, :count, :count] += count * np.eye(count)
    blocks[:, count:, count:] = 0
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    matrix = compact(scipy.sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel()))))
    # Neighbours get near numbers, so that a rank has rows of its own besides those that it shares.
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix)
    return compact(matrix[order][:, order])


def shared(comm, whole, shares):
    """The matrix with its rows dealt out in proportion to `shares`, and this rank's rows."""
    ends = np.cumsum([0, *shares]) * whole.shape[0] // sum(shares)
    mine = slice(ends[comm.rank], ends[comm.rank + 1])
    return SharedMatrix.from_rows(comm, compact(whole[mine])), mine


def worst_error(comm, size, storage, shares):
    """Of plain and transposed solves, before and after the matrix's values change."""
    whole = saddle_point(*size, seed=sum(size))
    if storage is Storage.SYMMETRIC:
        whole.data += compact(whole.T).data
    matrix, mine = shared(comm, whole, shares)
    solver, errors = DirectSolver(Substructures(matrix), storage), []
    # The right side is beyond the range of single precision.
    right_side = 1e60 * np.random.default_rng(1).normal(size=whole.shape[0])
    for factor in (1, -3):
        matrix.local.data *= factor
        assert solver.factorise()
        errors.append(solver.error())
        reference = scipy.sparse.linalg.splu((factor * whole).tocsc())
        for transposed in (False, True):
            expected = reference.solve(right_side, "T" if transposed else "N")
            found = np.concatenate(comm.allgather(solver.solve(right_side[mine], transposed)))
            errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    return np.max(errors)


@pytest.mark.parametrize("storage", TOLERANCES)
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_solves_match_scipys(size, storage):
    assert worst_error(MPI.COMM_SELF, size, storage, [1]) < TOLERANCES[storage]


def refuses_an_empty_row(comm, shares):
    whole = saddle_point(2, 30, seed=0)
    whole.data[whole.indptr[5] : whole.indptr[6]] = 0
    solver = DirectSolver(Substructures(shared(comm, whole, shares)[0]), Storage.DOUBLE)
    # A vanishing pivot is replaced, so it may be the trial solve that shows it.
    return not solver.factorise() or solver.error() > 0.5


def test_a_singular_matrix_is_reported():
    assert refuses_an_empty_row(MPI.COMM_SELF, [1])


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks_of_which_some_own_nothing(cli, ranks):
    cli("-m", "mpi4py", __file__, ranks=ranks, program=[sys.executable], timeout=120)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for shares in {2: [(1, 1), (0, 1), (1, 0)], 3: [(1, 2, 1), (1, 0, 1)]}[world.size]:
        for size, storage in product([(2, 3), (2, 60), (3, 20)], TOLERANCES):
            error = worst_error(world, size, storage, shares)
            assert error < TOLERANCES[storage], (shares, size, storage, error)
        assert refuses_an_empty_row(world, shares)
