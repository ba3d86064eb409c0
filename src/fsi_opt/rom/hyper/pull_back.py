"""An integrand on a deformed mesh, written on the reference mesh.

A point X of the reference mesh lies at x = X + Σ aₖ φₖ(X). The amplitudes a are constants of the tape, and
the derivatives of the modes φ are among its inputs. So one set of sample points serves every shape.
"""

from collections.abc import Callable, Sequence
from functools import cache

from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tracing import CELL_VOLUME, INVERSE_MAP, NORMAL, Slot

#: The field of all the modes. Component i of mode k is its component i × modes + k.
SHAPE = "shape"


class PullBack:
    """Records quantities of the deformed mesh, in terms of those of the reference mesh."""

    def __init__(
        self, recorder: Recorder, leaf: Callable[[Slot], int], dimension: int, amplitudes: Sequence[int]
    ) -> None:
        """`leaf` records an input on the reference mesh, and `amplitudes` are the numbers of constants."""
        self._record, self._leaf, self._axes = recorder, leaf, range(dimension)
        self._amplitudes = [recorder.leaf("constant", index) for index in amplitudes]
        identity = [[recorder.number(i == j) for j in self._axes] for i in self._axes]
        gradient = [
            [recorder.sum([identity[i][j], self._moved(i, j)]) for j in self._axes] for i in self._axes
        ]
        cofactors = [[self._cofactor(gradient, i, j) for j in self._axes] for i in self._axes]
        #: The ratio of volumes.
        self.volume = self._dot(gradient[0], cofactors[0])
        reciprocal = recorder.apply("divide", recorder.one, self.volume)
        #: Row i holds ∂X/∂xᵢ.
        self._inverse = [[recorder.product(each, reciprocal) for each in row] for row in cofactors]
        # Nanson's formula.
        normal = [leaf(Slot(NORMAL, axis, ())) for axis in self._axes]
        self._area_vector = [self._dot(row, normal) for row in cofactors]
        #: The ratio of areas, on a surface.
        self.area = recorder.apply("sqrt", self._dot(self._area_vector, self._area_vector))

    def _dot(self, first: Sequence[int], second: Sequence[int]) -> int:
        return self._record.sum(map(self._record.product, first, second))

    def _moved(self, component: int, *axes: int) -> int:
        """A derivative of x − X by X."""
        count = len(self._amplitudes)
        modes = [self._leaf(Slot(SHAPE, component * count + k, tuple(sorted(axes)))) for k in range(count)]
        return self._dot(self._amplitudes, modes)

    def _cofactor(self, matrix: list[list[int]], i: int, j: int) -> int:
        record, minus = self._record, self._record.number(-1)
        if len(matrix) == 2:
            return record.product(minus if i != j else record.one, matrix[1 - i][1 - j])
        (a, b), (c, d) = ([matrix[(i + p) % 3][(j + q) % 3] for q in (1, 2)] for p in (1, 2))
        return record.sum([record.product(a, d), record.product(minus, b, c)])

    def __call__(self, slot: Slot) -> int:
        """The step that holds one of the integrand's inputs."""
        record, leaf, axes = self._record, self._leaf, self._axes
        if slot.field == NORMAL:
            return record.apply("divide", self._area_vector[slot.component], self.area)
        if slot.field == CELL_VOLUME:
            return record.product(leaf(slot), self.volume)
        if slot.field == INVERSE_MAP:
            row, column = divmod(slot.component, len(axes))
            entries = [leaf(slot._replace(component=row * len(axes) + axis)) for axis in axes]
            return self._dot(self._inverse[column], entries)
        if not slot.axes:
            return leaf(slot)
        if len(slot.axes) == 1:
            return self._dot(self._inverse[slot.axes[0]], [leaf(slot._replace(axes=(a,))) for a in axes])

        @cache
        def straightened(a: int, b: int) -> int:
            gradient = [self(slot._replace(axes=(m,))) for m in axes]
            bending = self._dot(gradient, [self._moved(m, a, b) for m in axes])
            return record.sum([leaf(slot._replace(axes=(a, b))), record.product(record.number(-1), bending)])

        first, second = (self._inverse[axis] for axis in slot.axes)
        return self._dot(
            first, [self._dot(second, [straightened(*sorted((a, b))) for b in axes]) for a in axes]
        )
