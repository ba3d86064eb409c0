"""The accepted states of a run, kept in a temporary file so that memory does not grow with the steps."""

import io
import pickle
import tempfile
from dataclasses import replace
from typing import Any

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
        before, self._written, file = self._written, {}, self._file
        file.seek(self._size)

        class Writer(pickle.Pickler):
            def persistent_id(_, item: Any) -> _Place | None:
                if not isinstance(item, np.ndarray):
                    return None
                if not (known := self._written.get(id(item)) or before.get(id(item))):
                    known = item, (file.tell(), item.shape, item.dtype.str)
                    file.write(np.ascontiguousarray(item).data)
                self._written[id(item)] = known
                return known[1]

        Writer(rest := io.BytesIO()).dump(past)
        start = file.tell()
        file.write(rest.getvalue())
        file.flush()
        self._starts.append(start)
        self.times.append(past.time)
        self._size = file.tell()

    def __getitem__(self, number: int) -> Past:
        before, self._read, file = self._read, {}, self._file
        file.seek(self._starts[number])

        class Reader(pickle.Unpickler):
            def persistent_load(_, place: _Place) -> np.ndarray:
                if place not in self._read:
                    self._read[place] = before[place] if place in before else np.empty(*place[1:])
                return self._read[place]

        past: Past = Reader(file).load()
        for place, array in self._read.items():
            if place not in before and array.size:
                file.seek(place[0])
                file.readinto(array.data)
        return past

    def close(self) -> None:
        self._file.close()
