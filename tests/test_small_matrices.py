"""The closed formulas for small matrices, against LAPACK."""

import numpy as np
import pytest

from fsi_opt.mesh.small_matrices import cofactors, determinants, solutions


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_formulas_agree_with_lapack(size):
    random = np.random.default_rng(size)
    a, b = random.normal(size=(20, size, size)), random.normal(size=(20, size))
    stacked, volumes = np.moveaxis(a, 0, -1), np.linalg.det(a)
    np.testing.assert_allclose(determinants(stacked), volumes)
    np.testing.assert_allclose(cofactors(stacked).T, volumes[:, None, None] * np.linalg.inv(a))
    np.testing.assert_allclose(solutions(stacked, b.T).T, np.linalg.solve(a, b[..., None])[..., 0])


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_singular_matrix_spoils_its_own_solution_alone(size):
    stacked = np.stack([np.zeros((size, size)), 2 * np.eye(size)], axis=-1)
    singular, regular = solutions(stacked, np.ones((size, 2))).T
    assert not np.isfinite(singular).any()
    assert (regular == 0.5).all()
