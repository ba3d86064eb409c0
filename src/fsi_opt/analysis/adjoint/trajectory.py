"""The accepted states of a run, kept in a temporary file so that memory does not grow with the steps."""

import io
import pickle
import tempfile
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from mpi4py import MPI

from fsi_opt.errors import FsiError
from fsi_opt.stepping.past import Past

#: Where an array lies in the file, with its shape and its type.
type _Place = tuple[int, tuple[int, ...], str]


class Trajectory:
    """A list of this rank's states. The file has no name, so it is gone however the process ends.

    A state shares its history with the one before it, and such an array is written once.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._size = comm, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
        self._starts: list[int] = []
        self.times: list[float] = []
        #: The arrays of the state last written, by their identity, and of the one last read, by their place.
        self._written: dict[int, tuple[np.ndarray, _Place]] = {}
        self._read: dict[_Place, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._starts)

    def append(self, past: Past) -> None:
        """Collective."""
        if flow := past.sides.get("fluid"):  # No scheme reads its rate.
            past = replace(past, sides={**past.sides, "fluid": replace(flow, rate=flow.value)})
        failure = ""
        try:
            self._write(past)
        except OSError as error:
            failure = error.strerror or str(error)
        if failure := max(self._comm.allgather(failure)) if self._comm.size > 1 else failure:
            raise FsiError(
                f"Cannot keep the run's states in {tempfile.gettempdir()} for the gradient, after "
                f"{self._size / 1e6:.0f} MB: {failure}. Set TMPDIR to a folder with more room."
            )

    def _write(self, past: Past) -> None:
        self._file.seek(self._size)
        writer = _Writer(rest := io.BytesIO(), self._file, self._written)
        writer.dump(past)
        self._starts.append(self._file.tell())
        self._file.write(rest.getvalue())
        self._file.flush()
        self.times.append(past.time)
        self._written, self._size = writer.arrays, self._file.tell()

    def __getitem__(self, number: int) -> Past:
        self._file.seek(self._starts[number])
        reader = _Reader(self._file, self._read)
        past: Past = reader.load()
        for place, array in reader.arrays.items():
            if place not in self._read and array.size:
                self._file.seek(place[0])
                self._file.readinto(array.data)
        self._read = reader.arrays
        return past

    def close(self) -> None:
        with suppress(OSError):  # A write that has failed is tried again.
            self._file.close()


class _Writer(pickle.Pickler):
    """Pickles a state with places for its arrays, and writes those that are not `known` to a file."""

    def __init__(self, rest: BinaryIO, file: BinaryIO, known: dict[int, tuple[np.ndarray, _Place]]) -> None:
        super().__init__(rest)
        self._file, self._known, self.arrays = file, known, dict[int, tuple[np.ndarray, _Place]]()

    def persistent_id(self, item: Any) -> _Place | None:
        if not isinstance(item, np.ndarray):
            return None
        if not (entry := self.arrays.get(id(item)) or self._known.get(id(item))):
            entry = item, (self._file.tell(), item.shape, item.dtype.str)
            self._file.write(np.ascontiguousarray(item).data)
        self.arrays[id(item)] = entry
        return entry[1]


class _Reader(pickle.Unpickler):
    """Gives a state whose arrays are still to be filled, but for those that are `known`."""

    def __init__(self, file: BinaryIO, known: dict[_Place, np.ndarray]) -> None:
        super().__init__(file)
        self._known, self.arrays = known, dict[_Place, np.ndarray]()

    def persistent_load(self, place: _Place) -> np.ndarray:
        if place not in self.arrays:
            self.arrays[place] = self._known[place] if place in self._known else np.empty(*place[1:])
        return self.arrays[place]
