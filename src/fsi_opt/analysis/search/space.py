"""The parameters that a search varies, and their bounds."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.parametric.batch import Point, at_point, require_parameter

type Bounds = Mapping[str, Sequence[float]]

#: A positive range whose ends are this many times apart is searched by its logarithm.
_WIDE_RATIO = 10.0


class Space:
    """Takes each range to [0, 1], so that one tolerance serves a modulus and a length alike."""

    def __init__(self, case: Case, bounds: Bounds) -> None:
        if not bounds:
            raise InputError("--vary names no parameter. Give one or more, as in --vary E=500:2000.")
        for name, ends in bounds.items():
            require_parameter(case, name, "--vary")
            if len(ends) != 2 or not all(map(math.isfinite, ends)) or ends[0] >= ends[1]:
                raise InputError(f"--vary {name}: give two finite bounds, the lower one first.")
            if "time.steady" in case.parameter_uses(name):
                raise InputError(f"--vary {name}: time.steady uses it, and is not a number that can vary.")
        self.bounds = {name: (float(low), float(high)) for name, (low, high) in bounds.items()}
        self.names, self.size = list(bounds), len(bounds)
        self._low, self._high = np.array(list(self.bounds.values())).T
        self._logarithmic = (self._low > 0) & (self._high >= _WIDE_RATIO * self._low)
        self._origin = self._stretched(self._low)
        self._width = self._stretched(self._high) - self._origin
        #: The case's own values, or the nearest within the bounds.
        self.start = self.unit(case.parameters)
        for name, ends in self.bounds.items():
            for end in ends:
                try:
                    at_point(case, self.point(self.start) | {name: end})
                except InputError as error:
                    raise InputError(
                        f"--vary {name}: the bound {end:g} gives no valid case.\n{error}"
                    ) from None

    def unit(self, point: Point) -> np.ndarray:
        """The coordinates of a point, or of the nearest within the bounds."""
        values = np.clip([point[name] for name in self.names], self._low, self._high)
        return np.asarray((self._stretched(values) - self._origin) / self._width)

    def point(self, unit: np.ndarray) -> dict[str, float]:
        """The parameters' values. They are rounded, so that one comes back from `unit` as it was typed."""
        values = self._origin + unit * self._width
        values[self._logarithmic] = np.exp(values[self._logarithmic])
        values[np.abs(values) < 1e-14 * self._width * ~self._logarithmic] = 0.0
        rounded = np.clip([float(f"{value:.13g}") for value in values], self._low, self._high)
        return dict(zip(self.names, rounded.tolist(), strict=True))

    def slopes(self, unit: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate."""
        return np.asarray(self._width * np.where(self._logarithmic, list(self.point(unit).values()), 1.0))

    def sizes(self, unit: np.ndarray) -> np.ndarray:
        """Each parameter's magnitude, in units of its coordinate."""
        return np.asarray(np.abs(list(self.point(unit).values())) / self.slopes(unit))

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self._logarithmic)
