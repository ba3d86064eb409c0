"""The kernels for sparse patterns, against SciPy's."""

import numpy as np
import pytest
import scipy.sparse

from fsi_opt.algebra.sparse import (
    GroupedRows,
    ProjectedSum,
    compact,
    off_diagonal_block,
    product_pattern,
    submatrix,
)


def random_matrix(random, height, width, repeats=1):
    """About three entries a row. Rows come in groups that have the same columns, as a node's do."""
    matrix = scipy.sparse.random_array((height // repeats, width), density=min(3 / width, 0.5), rng=random)
    return compact(scipy.sparse.kron(matrix, 1 + random.random((repeats, 1)), "csr"))


def same_pattern(one, other):
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


@pytest.mark.parametrize("width", [1, 64, 4096, 9000])
def test_the_pattern_of_a_sum_of_products(width):
    random = np.random.default_rng(width)
    lefts = random_matrix(random, 60, 60, repeats=3), compact(scipy.sparse.eye_array(60))
    products = [(left, random_matrix(random, 60, 40, 3), random_matrix(random, 40, width)) for left in lefts]
    assert same_pattern(product_pattern(products), compact(sum(a @ b @ c for a, b, c in products)))


def test_a_projected_sum_has_a_symmetric_pattern_with_a_diagonal():
    random = np.random.default_rng(0)
    test, middle, trial = (random_matrix(random, 30, width) for width in (50, 30, 50))
    projected, expected = ProjectedSum([test], [middle], [trial]), test.T @ middle @ trial
    projected.update([2.0], [middle])
    assert same_pattern(projected.matrix, compact(expected + expected.T + scipy.sparse.eye_array(50)))
    np.testing.assert_allclose(projected.matrix.toarray(), 2 * expected.toarray(), rtol=1e-13)


@pytest.mark.parametrize("count", [0, 1, 25])
def test_blocks_of_a_matrix(count):
    random = np.random.default_rng(count)
    matrix, rows, columns = random_matrix(random, 40, 40), *(random.permutation(40)[:count] for _ in range(2))
    block, dense = submatrix(matrix, rows, columns), matrix.toarray()
    assert same_pattern(block, compact(matrix[rows][:, columns]))
    assert np.array_equal(block.toarray(), dense[rows][:, columns])
    dense[:, rows] = 0
    assert np.array_equal(off_diagonal_block(matrix, rows).toarray(), dense[rows])


@pytest.mark.parametrize("repeats", [1, 2, 3, 4])
def test_rows_in_groups_multiply_as_single_ones_do(repeats):
    random = np.random.default_rng(repeats)
    matrix = compact(random_matrix(random, 60, 40, repeats) @ random_matrix(random, 40, 50))
    vector = random.random(50)
    np.testing.assert_allclose(GroupedRows(matrix) @ vector, matrix @ vector, rtol=1e-13)
