"""Many matrices of up to 3 × 3 at once, in the first two axes. `numpy.linalg` takes far longer over them."""

import numpy as np


def cofactors(a: np.ndarray) -> np.ndarray:
    if len(a) == 1:
        return np.ones_like(a)
    if len(a) == 2:
        return np.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]])
    axes = range(3)
    return np.array(
        [[a[i - 2, j - 2] * a[i - 1, j - 1] - a[i - 2, j - 1] * a[i - 1, j - 2] for j in axes] for i in axes]
    )


def determinants(a: np.ndarray) -> np.ndarray:
    if len(a) == 1:
        return np.asarray(a[0, 0])
    if len(a) == 2:
        return np.asarray(a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
    return np.asarray(
        sum(a[0, j] * (a[1, j - 2] * a[2, j - 1] - a[1, j - 1] * a[2, j - 2]) for j in range(3))
    )


def solutions(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of a x = b, with the vectors in the first axis. Those of a singular matrix are not finite."""
    with np.errstate(all="ignore"):
        return np.asarray((cofactors(a) * b[:, None]).sum(axis=0) / determinants(a))
