"""C loops over cells for a recorded integrand: its vector, its matrix, or its values at points.

Each loop takes several cells side by side, one in each lane of the processor's vectors.
"""

from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.reference import REFERENCE_NORMAL, WEIGHT, PullBack, ReferencePoints
from fsi_opt.kernels.tracing import Slot

#: Lists of cells are padded to a multiple of this, which any processor's lane count divides.
BATCH = 8
_WEIGHTS = "weights of the values"
_VERTICES = ReferencePoints("tetrahedron", np.eye(4, 3, -1)[None], np.zeros((1, 4)))

DECLARATIONS = """
typedef struct {
    int64_t count;
    int32_t *cells;
    int8_t *sets, *live;
    int32_t **nodes;
    double **values, *constants;
    int64_t *starts;
    int32_t *row_starts, *offsets;
} Work;
void run(const Work *work, double *out);
"""


class Shape(NamedTuple):
    """A field's polynomial degree, and its number of components."""

    degree: int
    width: int


class Seed(NamedTuple):
    """A field that varies with one of a matrix's column fields, at a slope that a constant holds."""

    field: str
    column: int  #: the number of the column field
    constant: int


class CellLoops:
    """The source of each loop. `work.nodes` and `work.values` follow the order of `fields`."""

    def __init__(
        self, recorder: Recorder, outputs: Sequence[int], fields: Mapping[str, Shape], points: ReferencePoints
    ) -> None:
        """`fields`: POSITION, those that the recording reads, and its test functions."""
        self._fields, self._points = fields, points
        self._number = {name: number for number, name in enumerate(fields)}
        self._pull_back = PullBack(points.points.shape[2])
        self._record = self._pull_back.recorder
        places = self._record.replay(recorder.steps, self._pull_back)
        self._outputs = [places[output] for output in outputs]
        self._tables: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}

    def values(self) -> str:
        """out[output, point, cell] = the recorded outputs, for all the listed cells."""
        self._tables, count = {}, len(self._outputs)
        body = [
            *self._at_points(self._outputs),
            f"FOR(k, {count}) FOR(q, POINTS)",
            "memcpy(out + (k * POINTS + q) * work->count + first, &f[q][k], sizeof(Pack));",
        ]
        return self._source(body)

    def vector(self, tests: Sequence[str]) -> str:
        """Adds the integral's derivative by each unknown of `tests` to `out`, from `work.starts` on."""
        self._tables, factors = {}, self._test_factors(tests)
        return self._source([*self._at_points(list(factors.values())), *self._tested(factors, tests)])

    def reverse(self, fields: Sequence[str], constants: int, pointwise: bool = False) -> str:
        """As `vector`, for the derivative by any fields, and after them by so many constants.

        The test functions have values here. If `pointwise`, it is not an integral that is differentiated,
        but the sum of `values` times weights, which follow the fields in `work.values`.
        """
        self._tables, record = {}, self._record
        if pointwise:
            weights = [record.leaf("input", Slot(_WEIGHTS, k, ())) for k in range(len(self._outputs))]
            scalar = record.sum(map(record.product, weights, self._outputs))
        else:
            scalar = self._integrand()
        slots = [slot for name in fields for slot in self._slots(name)]
        leaves = [record.leaf("input", slot) for slot in slots]
        found = record.gradient(scalar, leaves + [record.leaf("constant", k) for k in range(constants)])
        if pointwise:  # A norm has no derivative where it is zero, and needs none where it has no weight.
            weighted = record.sum(record.apply("abs", weight) for weight in weights)
            found = [record.apply("choose", weighted, each, record.zero) for each in found]
        factors = {slot: each for slot, each in zip(slots, found, strict=False) if each != record.zero}
        body = [*self._at_points([*factors.values(), *found[len(slots) :]]), *self._tested(factors, fields)]
        for k in range(constants):
            body += [
                f"{{ Pack sum = {{0}}; FOR(q, POINTS) sum += f[q][{len(factors) + k}];",
                f"EACH if (LIVE) out[work->starts[{len(fields) + k}]] += sum[i]; }}",
            ]
        return self._source(body)

    def _tested(self, factors: Mapping[Slot, int], tests: Sequence[str]) -> list[str]:
        """Adds to `out` the sums over the points of f[point][k] times the shape functions of slot k."""
        body, position = [], {slot: k for k, slot in enumerate(factors)}
        for (name, component), slots in groupby(factors, key=lambda slot: slot[:2]):
            factor = {slot: f"f[q][{position[slot]}]" for slot in slots}
            linear = [slot for slot in factor if self._is_linear(slot)]
            terms = [f"{self._table(name, s.axes)}[n] * {factor[s]}" for s in factor if s not in linear]
            body.append(f"{{ Pack sum[{self._size(name)}] = {{0}};")
            if terms:
                body.append(f"ROLLED(q, POINTS) FOR(n, {self._size(name)}) sum[n] += {' + '.join(terms)};")
            if linear:
                body += self._tested_at_vertices({slot: factor[slot] for slot in linear})
            body += [
                f"ROLLED(i, LANES) if (LIVE) FOR(n, {self._size(name)})",
                f"out[{self._row(tests, name, component)}] += sum[n][i]; }}",
            ]
        return body

    def _tested_at_vertices(self, factors: Mapping[Slot, str]) -> Iterator[str]:
        """Adds to sum[node] the integrals of some linear slots of one component, each times its factor."""
        sums = [f"moments[{k}][v] += {self._linear()}[v] * {f};" for k, f in enumerate(factors.values())]
        yield f"Pack moments[{len(factors)}][4] = {{0}}; ROLLED(q, POINTS) FOR(v, 4) {{ {' '.join(sums)} }}"
        weights = np.vstack([_VERTICES.shapes(2, slot.axes)[0] for slot in factors])
        moments = [f"moments[{k}][{v}]" for k in range(len(factors)) for v in range(4)]
        yield from (f"sum[{n}] += {_combination(column, moments)};" for n, column in enumerate(weights.T))

    def matrix(self, tests: Sequence[str], seeds: Sequence[Seed]) -> str:
        """Adds the vector's derivative by some column fields to the entries `out` of a CSR matrix.

        `work.offsets[cell, test node, column node]` is how far into its row an entry lies. Nodes are
        listed field by field.
        """
        self._tables, record = {}, self._record
        columns = {seed.column: seed.field for seed in sorted(seeds, key=lambda seed: seed.column)}
        varied = [(seed, slot) for seed in seeds for slot in self._slots(seed.field)]
        entries: dict[tuple[Slot, Slot], int] = {}
        for test, factor in self._test_factors(tests).items():
            derivatives = record.gradient(factor, [record.leaf("input", slot) for _, slot in varied])
            for (seed, slot), derivative in zip(varied, derivatives, strict=True):
                key = test, slot._replace(field=columns[seed.column])
                share = record.product(record.leaf("constant", seed.constant), derivative)
                entries[key] = record.apply("add", entries.get(key, record.zero), share)
        pairs = sorted((pair for pair in entries if entries[pair] != record.zero), key=_components)
        body = list(self._at_points([entries[pair] for pair in pairs]))
        for _, block in groupby(enumerate(pairs), key=lambda item: _components(item[1])):
            body += self._block(list(block), tests, list(columns.values()))
        return self._source(body)

    def _block(
        self, entries: list[tuple[int, tuple[Slot, Slot]]], tests: Sequence[str], columns: Sequence[str]
    ) -> Iterator[str]:
        """One component of a test field against one of a column field."""
        test, trial = entries[0][1]
        rows, derivatives = self._size(test.field), sorted({pair[0].axes for _, pair in entries})
        yield f"ROLLED(m, {self._size(trial.field)}) {{ Pack sum[{rows}] = {{0}}; ROLLED(q, POINTS) {{"
        for number, axes in enumerate(derivatives):
            terms = [
                f"{self._table(b.field, b.axes)}[m] * f[q][{k}]" for k, (a, b) in entries if a.axes == axes
            ]
            yield f"const Pack t{number} = {' + '.join(terms)};"
        terms = [f"{self._table(test.field, axes)}[n] * t{number}" for number, axes in enumerate(derivatives)]
        yield f"FOR(n, {rows}) sum[n] += {' + '.join(terms)}; }}"

        def before(name: str | None, names: Sequence[str]) -> int:
            return sum(map(self._size, names[: names.index(name)] if name else names))

        pair = f"(first + i) * {before(None, tests)} + {before(test.field, tests)} + n"
        offset = f"work->offsets[({pair}) * {before(None, columns)} + {before(trial.field, columns)} + m]"
        entry = (
            f"work->row_starts[{self._row(tests, test.field, test.component)}] + {offset} + {trial.component}"
        )
        yield f"ROLLED(i, LANES) if (LIVE) FOR(n, {rows}) out[{entry}] += sum[n][i]; }}"

    def _test_factors(self, tests: Sequence[str]) -> dict[Slot, int]:
        """What multiplies each test function, and each of its derivatives, at a point."""
        record, integrand = self._record, self._integrand()
        slots = [slot for name in tests for slot in self._slots(name)]
        factors = record.gradient(integrand, [record.leaf("input", slot) for slot in slots])
        return {slot: factor for slot, factor in zip(slots, factors, strict=True) if factor != record.zero}

    def _integrand(self) -> int:
        measure = self._pull_back.measure(self._points.normals is not None)
        return self._record.product(self._outputs[0], measure)

    def _slots(self, name: str) -> list[Slot]:
        return sorted(step[1] for step in self._record.steps if step[0] == "input" and step[1].field == name)

    def _at_points(self, outputs: Sequence[int]) -> Iterator[str]:
        """Fills f[point][output]."""
        tape, inputs = self._record.tape(outputs)
        for name in dict.fromkeys(slot.field for slot in inputs if slot.field in self._fields):
            yield f"GATHER({self._number[name]}, {self._size(name)}, {self._fields[name].width});"
        for k, slot in enumerate(inputs):
            if self._is_linear(slot):
                nodal = [f"field{self._number[slot.field]}[{n}][{slot.component}]" for n in range(10)]
                values = (_combination(row, nodal) for row in _VERTICES.shapes(2, slot.axes)[0])
                yield f"const Pack corners{k}[] = {{{', '.join(values)}}};"
        yield f"Pack f[POINTS][{max(len(outputs), 1)}];"
        yield f"ROLLED(q, POINTS) {{ Pack x[{max(len(inputs), 1)}] = {{0}};"
        for name, group in groupby(enumerate(inputs), key=lambda item: item[1].field):
            if name == WEIGHT:
                yield f"x[{next(group)[0]}] = ALL(weights[set][q]);"
            elif name == REFERENCE_NORMAL:
                yield from (f"x[{k}] = ALL(normals[set][{slot.component}]);" for k, slot in group)
            elif name == _WEIGHTS:
                for k, slot in group:
                    row = f"work->values[{len(self._fields)}] + ({slot.component} * POINTS + q) * work->count"
                    yield f"memcpy(&x[{k}], {row} + first, sizeof(Pack));"
            else:
                sums = []
                for k, slot in group:
                    if self._is_linear(slot):
                        yield f"FOR(v, 4) x[{k}] += {self._linear()}[v] * corners{k}[v];"
                    else:
                        entry = f"field{self._number[name]}[n][{slot.component}]"
                        sums.append(f"x[{k}] += {self._table(name, slot.axes)}[n] * {entry};")
                yield f"FOR(n, {self._size(name)}) {{ {' '.join(sums)} }}"
        yield from tape.c_statements()
        yield "}"

    def _is_linear(self, slot: Slot) -> bool:
        """Whether it is a slope on a quadratic tetrahedron, which four values give in place of ten."""
        shape = self._fields.get(slot.field)
        is_slope = shape is not None and shape.degree == 2 and len(slot.axes) == 1
        return is_slope and self._points.cell_type == _VERTICES.cell_type

    def _size(self, name: str) -> int:
        return self._points.shapes(self._fields[name].degree, ()).shape[2]

    def _row(self, tests: Sequence[str], name: str, component: int) -> str:
        node = f"NODE({self._number[name]}, {self._size(name)})"
        return f"work->starts[{tests.index(name)}] + {node} * {self._fields[name].width} + {component}"

    def _table(self, name: str, axes: tuple[int, ...]) -> str:
        return self._tabulated((self._fields[name].degree, axes))

    def _linear(self) -> str:
        return self._tabulated((1, ()))

    def _tabulated(self, key: tuple[int, tuple[int, ...]]) -> str:
        if key not in self._tables:
            self._tables[key] = self._points.shapes(*key)
        return f"table{list(self._tables).index(key)}[set][q]"

    def _source(self, body: Sequence[str]) -> str:
        arrays = {f"table{number}": table for number, table in enumerate(self._tables.values())}
        arrays["weights"] = self._points.weights
        if self._points.normals is not None:
            arrays["normals"] = self._points.normals
        lines = [files("fsi_opt.kernels").joinpath("cell_loops.h").read_text(encoding="utf-8")]
        lines += [f"enum {{ POINTS = {self._points.points.shape[1]} }};", *map(_array, arrays.items())]
        return "\n".join([*lines, "void run(const Work *work, double *out) { BATCHES {", *body, "} }"])


def _components(pair: tuple[Slot, Slot]) -> tuple[str | int, ...]:
    return *pair[0][:2], *pair[1][:2]


def _combination(weights: np.ndarray, terms: Sequence[str]) -> str:
    pairs = zip(weights.round(12).tolist(), terms, strict=True)
    return " + ".join(f"{weight} * {term}" for weight, term in pairs if weight) or "ALL(0)"


def _array(item: tuple[str, np.ndarray]) -> str:
    name, values = item
    entries = repr(values.tolist()).replace("[", "{").replace("]", "}")
    return f"static const double {name}{''.join(f'[{size}]' for size in values.shape)} = {entries};"
