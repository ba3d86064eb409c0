"""Compiling kernel.c with a model's integrands, and calling it."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import scipy.sparse

from fsi_opt import native
from fsi_opt.kernels.tape import Tape

#: As in kernel.c.
_POINTS, _PACK = 16, 4
_DTYPES = {"double": np.float64, "float": np.float32, "int32_t": np.int32, "int64_t": np.int64}
#: The past steps that the kernel's predictor reads.
PAST_STEPS = 11


@dataclass(frozen=True)
class SampledIntegral:
    """An integrand with all that it needs at its sample points."""

    tape: Tape
    windows: np.ndarray  #: (inputs, 2): the first coordinate that each input depends on, and how many
    inputs: np.ndarray  #: (points, all windows side by side)
    tests: np.ndarray  #: (points, outputs, rows), times the points' weights

    @property
    def cost(self) -> int:
        """The numbers that the kernel reads."""
        return self.inputs.size + self.tests.size


@dataclass(frozen=True)
class Products:
    """A quadratic part of the residual. Its factors are the coordinates, less `centre` and over `spans`."""

    centre: np.ndarray
    spans: np.ndarray
    pairs: np.ndarray  #: (products, 2): the numbers of their factors
    tests: np.ndarray  #: (products, rows)


def halved(table: np.ndarray) -> np.ndarray:
    """The table rounded to half precision, which the kernel then reads twice as fast."""
    return np.asarray((table / _scales(table)).astype(np.float16) * _scales(table))


def _scales(table: np.ndarray) -> np.ndarray:
    """For each entry of the last axis, a power of two that brings it into the range of half precision."""
    largest = np.abs(table).reshape(-1, table.shape[-1]).max(axis=0, initial=0)
    return np.ldexp(np.float32(1), np.frexp(largest)[1].clip(-100) - 15)


class Kernel:
    """The compiled integrands and their tables, in the order in which the kernel reads them."""

    def __init__(self, integrals: Sequence[SampledIntegral], products: Products | None) -> None:
        self.ffi, self.library = native.load(
            _read("kernel.h"), _source([integral.tape for integral in integrals])
        )
        self._buffers: list[object] = []  # C's pointers do not keep their arrays alive.
        self.terms = self.ffi.new("Term[]", [self._term(integral) for integral in integrals])
        self.products = self.ffi.new("Products *", self._products(products)) if products else self.ffi.NULL

    def _term(self, integral: SampledIntegral) -> dict[str, object]:
        count, outputs, _ = integral.tests.shape
        # The points that fill the last block have no weight.
        values = np.pad(integral.inputs, ((0, -count % _POINTS), (0, 0)), "edge" if count else "constant")
        scales = _scales(values)
        blocks = (values / scales).reshape(-1, _POINTS, len(scales)).transpose(0, 2, 1)
        return {
            "points": count + -count % _PACK,
            "inputs": len(integral.windows),
            "outputs": outputs,
            "columns": len(scales),
            "windows": self._kept(self.buffer(integral.windows, "int64_t")),
            "values": self._table(blocks, scales),
            "tests": self._tests(integral.tests.swapaxes(0, 1)),
        }

    def _products(self, products: Products) -> dict[str, object]:
        pairs = np.pad(products.pairs, ((0, -len(products.pairs) % _PACK), (0, 0)))
        return {
            "count": len(pairs),
            "pairs": self._kept(self.buffer(pairs, "int32_t")),
            "centre": self._kept(self.buffer(products.centre)),
            "spans": self._kept(self.buffer(products.spans)),
            "tests": self._tests(products.tests[None]),
        }

    def _tests(self, tests: np.ndarray) -> dict[str, object]:
        """From (outputs, points, rows)."""
        scales, spare = _scales(tests), (0, -tests.shape[1] % _PACK, -tests.shape[2] % _POINTS)
        return self._table(np.pad(tests / scales, [(0, count) for count in spare]), scales)

    def _table(self, numbers: np.ndarray, scales: np.ndarray) -> dict[str, object]:
        """Aligned to cache lines, and in half precision if the numbers have been `halved`."""
        # A halved table may lose only what is far below its smallest normal number.
        is_half = (
            self.library.reads_half and np.abs(numbers.astype(np.float16) - numbers).max(initial=0) < 1e-7
        )
        memory = np.empty(numbers.size + 32, dtype=np.float16 if is_half else np.float32)
        aligned = memory[-memory.ctypes.data % 64 // memory.itemsize :][: numbers.size]
        aligned[:] = numbers.ravel()
        return {
            "is_half": int(is_half),
            "numbers": self._kept(self.ffi.from_buffer(aligned)),
            "scales": self._kept(self.buffer(scales, "float")),
        }

    def _kept(self, buffer: object) -> object:
        self._buffers.append(buffer)
        return buffer

    def buffer(self, array: np.ndarray, c_type: str = "double") -> Any:
        """An array as C sees it. It is copied only if its type or order differs."""
        return self.ffi.from_buffer(f"{c_type}[]", np.ascontiguousarray(array, dtype=_DTYPES[c_type]))


class CompiledEquations:
    """A kernel with the matrices and constants of one case. It keeps alive the arrays that C points to."""

    def __init__(self, kernel: Kernel, **numbers: float) -> None:
        self._kernel, self._buffers = kernel, dict[str, object]()
        tables = {"term_count": len(kernel.terms), "terms": kernel.terms, "products": kernel.products}
        self._equations = kernel.ffi.new("Equations *", tables | numbers)
        self._rows = int(numbers["rows"])

    def set(self, **arrays: np.ndarray | scipy.sparse.csr_array) -> None:
        """Point the kernel at other arrays."""
        buffer = self._kernel.buffer
        for name, array in arrays.items():
            if isinstance(array, np.ndarray):
                self._buffers[name] = buffer(array)
            else:
                indices = buffer(array.indptr, "int32_t"), buffer(array.indices, "int32_t")
                self._buffers[name] = (*indices, buffer(array.data))
            setattr(self._equations, name, self._buffers[name])

    def restrain(self, bounds: np.ndarray, rates: int = 0) -> None:
        """As `Restraint` in kernel.h."""
        self._buffers["bounds"] = self._kernel.buffer(bounds)
        self._equations.restraint = bounds.shape[1], rates, self._buffers["bounds"]

    def set_tolerance(self, tolerance: float) -> None:
        self._equations.tolerance = tolerance

    def residual(self, state: np.ndarray) -> np.ndarray:
        """The equations' residuals at a state, followed by the monitored integrals."""
        result, buffer = np.empty(self._rows), self._kernel.buffer
        self._kernel.library.residual(self._equations, buffer(state), buffer(result))
        return result

    def march(self, state: np.ndarray, past: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, ...]:
        """A step for each row of `loads`, as far as they converge.

        Returns their states, the unknowns of `past` and of theirs, their last residuals and their iterations.
        """
        count, buffer = len(loads), self._kernel.buffer
        states, unknowns = np.empty((count + 1, len(state))), np.empty((count + len(past), past.shape[1]))
        states[0], unknowns[: len(past)] = state, past
        results, iterations = np.empty((count, self._rows)), np.zeros(count, dtype=np.int64)
        arrays = *map(buffer, (loads, states, unknowns, results)), buffer(iterations, "int64_t")
        done = self._kernel.library.march(self._equations, count, len(past), *arrays)
        return states[1 : done + 1], unknowns[: len(past) + done], results[:done], iterations[:done]


def _source(tapes: Sequence[Tape]) -> str:
    lines = [_read("kernel.c")]
    for index, tape in enumerate(tapes):
        lines += [f"static void integrand{index}(const float *x, const double *constants, float *f) {{"]
        lines += [*tape.c_statements(), "}"]
    names = "".join(f"integrand{index}, " for index in range(len(tapes)))
    return "\n".join([*lines, f"Integrand *const integrands[] = {{{names}0}};\n"])


def _read(name: str) -> str:
    return files("fsi_opt.rom.hyper").joinpath(name).read_text(encoding="utf-8")
