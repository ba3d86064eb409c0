"""Least squares with few columns and positive weights, from the columns' Gram matrix."""

import numpy as np
import scipy.linalg

from fsi_opt.rom import tuning


def forward_selection(gram: np.ndarray, products: np.ndarray, costs: np.ndarray, count: int) -> list[int]:
    """Forward selection: each time the column that, given those before, gains most for its cost."""
    chosen: list[int] = []
    rows, squares = np.zeros((count, len(gram))), gram.diagonal().copy()
    for index in range(count):
        gains = np.where(
            squares > 100 * tuning.GRAM_RIDGE,
            products.clip(0) ** 2 / squares.clip(tuning.GRAM_RIDGE) / costs,
            0,
        )
        best = int(gains.argmax())
        if gains[best] <= 0:
            break
        pivot = np.sqrt(squares[best])
        rows[index] = (gram[best] - rows[:index, best] @ rows[:index]) / pivot
        products, squares = products - rows[index] * products[best] / pivot, squares - rows[index] ** 2
        chosen.append(best)
    return chosen


def positive_weights(
    gram: np.ndarray, products: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lawson and Hanson's inner loop: the columns that stay positive, their weights and Cholesky factor."""

    def factorised(kept: np.ndarray) -> np.ndarray:
        matrix = gram[np.ix_(kept, kept)] + tuning.GRAM_RIDGE * np.eye(len(kept))
        return np.asarray(scipy.linalg.cholesky(matrix, lower=True, check_finite=False))

    factor, free = factorised(np.arange(len(gram))), np.ones(len(gram), dtype=bool)
    weights = scipy.linalg.cho_solve((factor, True), products, check_finite=False)
    # Setting a weight to zero is a rank-one change of the inverse, which saves factorising again.
    changes = np.zeros((0, len(gram)))
    while (negative := free & (weights <= 0)).any():
        reach = np.where(negative, start / np.where(negative, (start - weights).clip(1e-300), 1), np.inf)
        first = int(reach.argmin())
        start = (start + reach[first] * (weights - start)).clip(0)
        half = scipy.linalg.solve_triangular(
            factor, np.eye(1, len(gram), first)[0], lower=True, check_finite=False
        )
        column = scipy.linalg.solve_triangular(factor, half, lower=True, trans="T", check_finite=False)
        column -= changes[:, first] @ changes
        weights = weights - column * weights[first] / column[first]
        changes, free[first] = np.vstack([changes, column / np.sqrt(column[first])]), False
    kept = np.flatnonzero(free)
    return kept, weights[kept], factor if free.all() else factorised(kept)
