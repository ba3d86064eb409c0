"""How closely the linear systems of an inexact Newton iteration are solved."""

from fsi_opt import tuning


class Forcing:
    """Asks each solve to gain a little more than the last iteration did, after Eisenstat and Walker (1996).

    So the tolerance falls while the solves hold the iteration back, until the Jacobian's error does.
    """

    def __init__(self) -> None:
        self._tolerance, self._size = tuning.KRYLOV_TOLERANCE, 0.0

    def __call__(self, size: float) -> float:
        """The relative tolerance for a right side of this norm."""
        if size < self._size:  # Otherwise a new step has begun.
            least, most = tuning.KRYLOV_TOLERANCE_RANGE
            self._tolerance = min(max(tuning.FORCING * size / self._size, least), most)
        self._size = size
        return self._tolerance
