"""This package's C files, called with NumPy arrays and SciPy's CSR matrices."""

from importlib.resources import files
from typing import Any

import cffi
import numpy as np
import scipy.sparse

from fsi_opt import native

_C_TYPES = {
    "d": "double[]",
    "f": "float[]",
    "l": "int64_t[]",
    "q": "int64_t[]",
    "i": "int32_t[]",
    "b": "int8_t[]",
    "H": "uint16_t[]",
    "L": "uint64_t[]",
}
_SPARSE = "typedef struct { int64_t height; int32_t *starts, *columns; double *values; } Sparse;"


def pointer(ffi: cffi.FFI, array: np.ndarray) -> Any:
    """C's view of a contiguous array. C refuses it if it is of another type than it expects."""
    return ffi.from_buffer(_C_TYPES[array.dtype.char], array)


class CLibrary:
    """A compiled file. Besides its `declarations` it knows the type Sparse."""

    def __init__(self, name: str, declarations: str) -> None:
        source = files("fsi_opt.algebra").joinpath(name).read_text(encoding="utf-8")
        self.ffi, self.functions = native.load(_SPARSE + declarations, source)

    def call(self, name: str, *arguments: object) -> Any:
        return getattr(self.functions, name)(*map(self.converted, arguments))

    def converted(self, value: object) -> Any:
        """An argument as C takes it. It is valid while `value` lives."""
        if isinstance(value, scipy.sparse.csr_array):
            values = pointer(self.ffi, value.data) if value.dtype == float else self.ffi.NULL
            pattern = (pointer(self.ffi, array) for array in (value.indptr, value.indices))
            return self.ffi.new("Sparse *", [value.shape[0], *pattern, values])
        return pointer(self.ffi, value) if isinstance(value, np.ndarray) else value
