"""Terms computed by the loops of `kernels`, several times faster than by dolfinx's."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import ufl

from fsi_opt import native
from fsi_opt.algebra.c_library import pointer
from fsi_opt.algebra.sparse import Csr, locate
from fsi_opt.discrete.integral import Dependence, Values
from fsi_opt.discrete.spaces import Numbering, Space
from fsi_opt.kernels.cell_loops import BATCH, DECLARATIONS, CellLoops, Seed, Shape
from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.reference import POSITION, ReferencePoints, quadrature
from fsi_opt.kernels.tracing import trace
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.symbols import Written
from fsi_opt.model.terms import VECTOR, Pointwise, Term

#: A new mesh has the forms of the last one, and tracing them would take longer than all else that it needs.
#: So recordings are kept by their form's signature, and the loops' sources by that and what they compute.
_RECORDINGS: dict[Hashable, tuple[Recorder, list[int]]] = {}
_SOURCES: dict[Hashable, str] = {}


class Vectorised:
    """An Integral, or the values of a Pointwise. Raises Untraceable if the loops cannot compute it."""

    def __init__(
        self, term: Term | Pointwise, written: Written, region: Region, points: ReferencePoints | None = None
    ) -> None:
        self._written, self._region = written, region
        self._points = points or quadrature(region.cell_type, isinstance(term.where, Surface))
        # The kernels know fields by their place alone, so terms that differ only in names share one.
        self._fields = {name: f"field {number}" for number, name in enumerate(written.fields)}
        self._tests = {name: f"test {number}" for number, name in enumerate(written.tests)}
        self._spaces = {POSITION: Space(region, VECTOR)}
        for names in (self._fields, self._tests):
            self._spaces |= {alias: Space(region, written.element(name)) for name, alias in names.items()}

        aliases = {written.fields[name]: alias for name, alias in self._fields.items()}
        aliases |= {written.tests[name]: alias for name, alias in self._tests.items()}
        constants = {symbol: number for number, symbol in enumerate(written.constants.values())}
        form = whole = written.form
        if isinstance(form, ufl.Form):
            form = sum((integral.integrand() for integral in form.integrals()), ufl.zero())
        else:
            whole = ufl.inner(form, form) * written.measure
        # A signature numbers the symbols in the order in which they were made.
        symbols = sorted(
            [*aliases.items(), *constants.items()], key=lambda each: (type(each[1]) is int, each[0].count())
        )
        used = {*whole.coefficients(), *whole.constants()}
        self._key = (
            whole.signature(),
            form.ufl_shape,
            tuple(name for symbol, name in symbols if symbol in used),
        )
        if self._key not in _RECORDINGS:
            _RECORDINGS[self._key] = trace(form, aliases, constants)
        self._recording = _RECORDINGS[self._key]
        self._cells, self._sets, self._live = _batches(region, term.where)

    @property
    def _shapes(self) -> dict[str, Shape]:
        return {alias: Shape(space.degree, space.width) for alias, space in self._spaces.items()}

    def _source(self, loop: Callable[..., str], *arguments: object) -> str:
        """What a method of CellLoops gives."""
        points = self._points.cell_type, self._points.points.tobytes(), self._points.weights.tobytes()
        key = self._key, tuple(self._shapes.items()), points, loop, repr(arguments)
        if key not in _SOURCES:
            _SOURCES[key] = loop(CellLoops(*self._recording, self._shapes, self._points), *arguments)
        return _SOURCES[key]

    def vector(self, rows: Numbering) -> Callable[[Values, np.ndarray], None]:
        tests = [name for name in self._tests if name in rows.spaces]
        run = self._compile(
            self._source(CellLoops.vector, [self._tests[name] for name in tests]), starts=_starts(rows, tests)
        )
        return lambda values, out: run(values, (), out)

    def matrix(
        self, rows: Numbering, columns: Numbering, dependence: Dependence, pattern: Csr
    ) -> Callable[[Values, Mapping[str, float], Csr], None]:
        tests = [name for name in self._tests if name in rows.spaces]
        varied = [name for name in self._fields if name in dependence]
        trials = list(dict.fromkeys(dependence[name] for name in varied))
        first = len(self._written.constants)
        seeds = [
            Seed(self._fields[name], trials.index(dependence[name]), first + k)
            for k, name in enumerate(varied)
        ]

        def first_dofs(numbering: Numbering, names: Sequence[str]) -> np.ndarray:
            spaces = [(numbering.local[name].start, numbering.spaces[name]) for name in names]
            return np.hstack([start + space.width * space.cell_nodes[self._cells] for start, space in spaces])

        run = self._compile(
            self._source(CellLoops.matrix, [self._tests[name] for name in tests], seeds),
            starts=_starts(rows, tests),
            row_starts=pattern.indptr,
            offsets=locate(pattern, first_dofs(rows, tests), first_dofs(columns, trials)),
        )
        return lambda values, slopes, out: run(values, [slopes[name] for name in varied], out.data)

    def at_points(self) -> Callable[[Values], np.ndarray]:
        """A function that gives (quantities, points, cells)."""
        run, count = self._compile(self._source(CellLoops.values)), np.count_nonzero(self._live)

        def evaluate(values: Values) -> np.ndarray:
            out = np.empty((len(self._recording[1]), self._points.points.shape[1], len(self._cells)))
            run(values, (), out)
            return out[:, :, :count]

        return evaluate

    def _compile(
        self, source: str, **arrays: np.ndarray
    ) -> Callable[[Values, Sequence[float], np.ndarray], None]:
        ffi, library = native.load(DECLARATIONS, source)
        arrays |= {"cells": self._cells, "sets": self._sets, "live": self._live}
        nodes = [pointer(ffi, space.cell_nodes) for space in self._spaces.values()]
        members = {name: pointer(ffi, array) for name, array in arrays.items()}
        members |= {"nodes": ffi.new("int32_t *[]", nodes), "count": len(self._cells)}
        positions, constants = pointer(ffi, self._region.points), list(self._written.constants)
        sizes = {
            name: self._spaces[alias].count * self._spaces[alias].width
            for name, alias in self._fields.items()
        }

        def run(values: Values, slopes: Sequence[float], out: np.ndarray, _alive: object = nodes) -> None:
            fields = [ffi.from_buffer("double[]", values[name]) for name in sizes]
            if list(map(len, fields)) != list(sizes.values()):
                raise ValueError(f"expected fields of the sizes {sizes}, got {list(map(len, fields))}")
            given = {
                "values": ffi.new("double *[]", [positions, *fields]),
                "constants": ffi.new("double[]", [*(values[name] for name in constants), *slopes]),
            }
            library.run(ffi.new("Work *", members | given), ffi.from_buffer("double[]", out))

        return run


def _starts(numbering: Numbering, names: Sequence[str]) -> np.ndarray:
    return np.array([numbering.local[name].start for name in names], dtype=np.int64)


def _batches(region: Region, where: np.ndarray | Surface | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, their sets of points and whether each counts, with every set filled up to whole batches."""
    cells, sets = region.entities(where).T
    order, live = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=bool)]
    for number in np.unique(sets):
        members = np.flatnonzero(sets == number)
        order.append(np.pad(members, (0, -len(members) % BATCH), "edge"))
        live.append(np.arange(len(order[-1])) < len(members))
    chosen = np.concatenate(order)
    return cells[chosen].astype(np.int32), sets[chosen].astype(np.int8), np.concatenate(live).astype(np.int8)
