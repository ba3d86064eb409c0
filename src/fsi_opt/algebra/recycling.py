"""GMRES for many right sides of one small system, whose matrix is costly to apply."""

from collections.abc import Callable

import numpy as np

#: Of directions: in one solve, and kept from earlier ones.
_MOST_NEW, _MOST_KEPT = 600, 1000


class RecyclingGmres:
    """Keeps every search direction, so a right side like earlier ones needs few new ones, or none.

    The directions are those of the adaptive simpler GMRES (Jiránek and Rozložník, 2010).
    """

    def __init__(self, apply: Callable[[np.ndarray], np.ndarray], size: int, tolerance: float) -> None:
        self._apply, self._tolerance = apply, tolerance
        #: As rows. The images of the directions are orthonormal.
        self._directions, self._images = np.zeros((2, 0, size))

    def _shares(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._images @ vector.conj()).conj()

    def __call__(self, right_side: np.ndarray) -> np.ndarray | None:
        """The solution; None if it is not found."""
        if len(self._images) > _MOST_KEPT:
            self._directions = self._images = self._images[:0]
        shares = self._shares(right_side)
        solution, residual = shares @ self._directions, right_side - shares @ self._images
        goal, last = self._tolerance * np.linalg.norm(right_side), np.inf
        for _ in range(_MOST_NEW):
            if (size := np.linalg.norm(residual)) <= goal:
                return np.asarray(solution)
            direction = residual / size if size < 0.9 * last else self._images[-1]
            image, last = self._apply(direction), size
            whole = np.linalg.norm(image)
            for _ in range(2):  # Once is not enough for Gram and Schmidt.
                shares = self._shares(image)
                direction, image = direction - shares @ self._directions, image - shares @ self._images
            if not (length := np.linalg.norm(image)) > 1e-14 * whole:
                return None
            self._directions = np.vstack([self._directions, direction / length])
            self._images = np.vstack([self._images, image / length])
            share = np.vdot(self._images[-1], residual)
            solution, residual = solution + share * self._directions[-1], residual - share * self._images[-1]
        return None
