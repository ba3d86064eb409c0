"""How the linear part of the reduced equations depends on the constants and on the shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb
from typing import Self

import numpy as np
import scipy.linalg

from fsi_opt.rom import tuning
from fsi_opt.rom.polynomial import Polynomial, monomials, spread_points, up_to_degree
from fsi_opt.rom.regression import unit_points

#: Begin the names of the constants that give a shape: its modes' amplitudes, which the tapes read, and its
#: parameters, each taken to [−1, 1]. They come last, in this order.
AMPLITUDE, SHAPE_PARAMETER = "amplitude of shape ", "shape parameter "


def shape_constants(shape: Polynomial | None, parameters: Mapping[str, float]) -> dict[str, float]:
    """Those constants, by name."""
    if shape is None:
        return {}
    amplitudes, (unit,) = shape(parameters).tolist(), 2 * unit_points(shape.ranges, [parameters]) - 1
    return {f"{AMPLITUDE}{k}": value for k, value in enumerate(amplitudes)} | {
        SHAPE_PARAMETER + name: value for name, value in zip(shape.ranges, unit.tolist(), strict=True)
    }


@dataclass(frozen=True)
class AffineExpansion:
    """Linear parts as affine functions of the constants, from their values at a few anchors.

    The anchors are a centre, and one more for each constant that varies. Between them a linear part is
    interpolated, which is exact for densities, viscosity and moduli. If the shape varies, there are such
    anchors at each of several shapes, between which the interpolation is by a polynomial.
    """

    names: list[str]
    centre: list[float]
    spans: list[float]  #: 0 for the shape's constants
    #: The shape's constants at each of those shapes, the centre's first; and the polynomial's monomials.
    shapes: Sequence[Sequence[float]] = ((),)
    exponents: Sequence[Sequence[int]] = ((),)

    @classmethod
    def spanning(cls, names: list[str], values: np.ndarray, shape: Polynomial | None) -> Self:
        """For rows of constants. The shape's are left out of `names` and `values`."""
        centre, spans = (
            ((values.min(axis=0) + values.max(axis=0)) / 2).tolist(),
            np.ptp(values, axis=0).tolist(),
        )
        if shape is None:
            return cls(names, centre, spans)
        count, room = len(shape.ranges), tuning.MOST_ANCHORS // (1 + np.count_nonzero(spans))
        degree = max([1, *(d for d in range(2, tuning.ANCHOR_DEGREE + 1) if comb(count + d, d) <= room)])
        exponents = up_to_degree(count, degree)
        points = [{name: (low + high) / 2 for name, (low, high) in shape.ranges.items()}]
        points += spread_points(shape.ranges, tuning.DESIGN_CANDIDATES)
        table = monomials(2 * unit_points(shape.ranges, points) - 1, exponents)
        table[0] *= 1e3  # so that the pivoting, which finds good points to interpolate at, starts there
        chosen = scipy.linalg.qr(table.T, mode="r", pivoting=True)[1][: len(exponents)]
        middle, *_ = constants = [shape_constants(shape, points[index]) for index in chosen]
        return cls(
            [*names, *middle],
            [*centre, *middle.values()],
            spans + [0.0] * len(middle),
            [list(each.values()) for each in constants],
            exponents,
        )

    def anchors(self) -> np.ndarray:
        """(anchors, constants)."""
        plain = self.centre + np.vstack(
            [np.zeros(len(self.spans)), np.diag(self.spans)[np.nonzero(self.spans)]]
        )
        others = plain[:, : len(self.names) - len(self.shapes[0])]
        return np.array([[*each, *shape] for shape, each in product(self.shapes, others)])

    def departures(self, constants: np.ndarray) -> np.ndarray:
        """Of each constant that varies from the centre, over its span. The shape's are left out."""
        varied = np.flatnonzero(self.spans)
        return np.asarray((constants - self.centre)[..., varied] / np.array(self.spans)[varied])

    def shares(self, constants: np.ndarray) -> np.ndarray:
        """Each anchor's share in some constants, along the last axis."""
        others = self.departures(constants)
        plain = np.concatenate([1 - others.sum(axis=-1, keepdims=True), others], axis=-1)
        if not (count := len(self.exponents[0])):
            return plain
        here, there = (
            monomials(np.array(each)[..., -count:], self.exponents) for each in (constants, self.shapes)
        )
        products = (here @ np.linalg.inv(there))[..., None] * plain[..., None, :]
        return np.asarray(products.reshape(*plain.shape[:-1], -1))

    def distinct(self, read: np.ndarray | list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The anchors that differ in the constants `read`, the centre first; and each anchor's among them."""
        anchors, places = self.anchors(), dict[tuple[float, ...], int]()
        which = [places.setdefault(tuple(each[read]), len(places)) for each in anchors]
        return anchors[np.unique(which, return_index=True)[1]], np.array(which)
