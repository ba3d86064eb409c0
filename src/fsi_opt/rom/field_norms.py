"""The fields whose errors count, each against its own variation in time."""

from collections.abc import Mapping

import numpy as np

from fsi_opt.discrete.problem import Problem
from fsi_opt.rom import tuning
from fsi_opt.rom.products import InnerProduct

#: The side whose unknowns hold each field.
SIDE_OF = {"velocity": "fluid", "pressure": "fluid", "displacement": "solid"}


class FieldNorms:
    """Splits a side's unknowns into fields. Every method is collective.

    The pressure is taken without its mean over the fluid, its *level*: in a vessel that is a hundred times
    the differences that drive the flow.
    """

    def __init__(self, problem: Problem, products: Mapping[str, InnerProduct]) -> None:
        self.products = {name: products[side] for name, side in SIDE_OF.items() if side in products}
        if fluid := problem.parts.get("fluid"):
            self._pressures = fluid.unknowns.owned["pressure"]
            ones = np.zeros((fluid.size, 1))
            ones[self._pressures] = 1
            #: A uniform pressure of unit norm, as a column.
            self.level = ones / np.sqrt(products["fluid"].squares(ones))

    def _part(self, name: str, columns: np.ndarray) -> np.ndarray:
        """One field of some columns of its side's unknowns, with zeros for the others."""
        if name == "displacement":
            return columns
        velocity = columns.copy()
        velocity[self._pressures] = 0
        if name == "velocity":
            return velocity
        pressure = np.subtract(columns, velocity, out=velocity)
        return pressure - self.level @ self.products[name].gram(self.level, pressure)

    def squares(self, side: str, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The squared norms of each of the side's fields, column by column."""
        names = [name for name in self.products if SIDE_OF[name] == side]
        return {name: self.products[name].squares(self._part(name, columns)) for name in names}


def variation_squared(mean_square: float, square_of_mean: float, steady: bool) -> float:
    """Of a field about its mean over time, with a floor. A steady one varies from rest."""
    return (
        mean_square if steady else max(mean_square - square_of_mean, tuning.LEAST_VARIATION**2 * mean_square)
    )
