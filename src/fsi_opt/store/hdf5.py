"""Versioned HDF5 files whose arrays are spread over the ranks while in memory.

Rank 0 alone writes, and the others send it their slabs one at a time. So no rank holds a whole
field, and only one can meet a write error. Every rank reads its own slab.
"""

import hashlib
import io
import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from mpi4py import MPI

from fsi_opt import __version__
from fsi_opt.errors import InputError
from fsi_opt.parallel import Distributed, Layout, on_root
from fsi_opt.stepper import State
from fsi_opt.store.files import draft_of, replacing

FORMAT_VERSION = 1
#: That of a checkpoint or a frame on a regenerated mesh, which an earlier release would misread.
REMESHED_VERSION = 2
_MAY_BE_REMESHED = ("checkpoint", "frame")
#: An attribute of each dataset. HDF5's own Fletcher checksum would pass a block that is all zeros.
_CHECKSUM = "crc32"
#: From this version of the format on, HDF5 keeps checksums of its groups and attributes.
_HDF5_VERSIONS = ("v108", "v108")
#: The header of an entry in HDF5's heap of strings: its index and size. The heap's is laid out alike.
_HEAP_ENTRY = struct.Struct("<H6xQ")


class _UnfitError(Exception):
    """A dataset cannot be used. `open_versioned` adds the name of its file."""


class _Draft(io.RawIOBase):
    """A file that remembers its first error instead of raising it.

    The HDF5 library cannot close a file after a failed write, and then crashes at exit.
    """

    def __init__(self, path: Path) -> None:
        self.error: OSError | None = None
        self._file: io.RawIOBase | io.BytesIO = io.BytesIO()
        try:
            self._file = io.FileIO(path, "w+")
        except OSError as error:
            self.error = error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int | None:
        return self._file.readinto(buffer)

    def write(self, buffer: Any) -> int:
        rest = memoryview(buffer).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class _HeapCheckingReader(io.BufferedReader):
    """A file that refuses to hand HDF5 a heap of strings that it would walk for ever.

    Such a "global heap collection" has no checksum, and HDF5 makes no headway at an entry of zeros.
    Strings of fixed length need no heap, but h5py would give them to users' scripts as bytes.
    """

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer)
        if memoryview(buffer)[:5].tobytes() == b"GCOL\x01" and count >= _HEAP_ENTRY.size:
            end, at = start + _HEAP_ENTRY.unpack_from(buffer)[1], start + _HEAP_ENTRY.size
            while at + _HEAP_ENTRY.size <= min(end, os.fstat(self.fileno()).st_size):
                index, size = _HEAP_ENTRY.unpack(os.pread(self.fileno(), _HEAP_ENTRY.size, at))
                if index == size == 0:
                    raise OSError("its texts have been overwritten")
                # Entry 0 is the free space, whose size includes its header. The others are padded to 8 bytes.
                at += _HEAP_ENTRY.size + size + -size % 8 if index else size
        return count


class FileWriter:
    """An HDF5 file that appears under its name only once complete. Every method is collective.

    As a context manager it commits at the end of the block. A `durable` file also survives a
    power cut. Write errors are raised by `commit`, on every rank.
    """

    def __init__(self, comm: MPI.Comm, path: Path, kind: str, durable: bool = True) -> None:
        self._comm, self._path, self._durable = comm, path, durable
        if comm.rank == 0:
            self._draft = _Draft(draft_of(path))
            self._file = h5py.File(self._draft, "w", libver=_HDF5_VERSIONS)
        self.set_attributes(
            "/", {"format": f"fsi-opt {kind}", "format_version": FORMAT_VERSION, "written_by": __version__}
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        if error is None:
            self.commit()
        else:
            self.discard()

    @property
    def _writes_here(self) -> bool:
        return self._comm.rank == 0 and self._draft.error is None

    def set_attributes(self, group: str, attributes: Mapping[str, str | float]) -> None:
        """Attach numbers and texts to a group, which is created if need be."""
        if self._writes_here:
            self._file.require_group(group).attrs.update(attributes)

    def write(self, name: str, array: Distributed | np.ndarray) -> None:
        """Store a distributed array in canonical order, or a plain array as rank 0 has it."""
        if not isinstance(array, Distributed):
            if self._writes_here:
                dataset = self._file.create_dataset(name, data=array)
                dataset.attrs[_CHECKSUM] = _checksum(array)
            return
        slab = array.layout.to_slab(array.values)
        if self._comm.size == 1:
            self.write(name, slab)
        elif self._comm.rank > 0:
            self._comm.ssend((array.layout.slab, slab), dest=0)
        else:
            if self._writes_here:
                dataset = self._file.create_dataset(name, (array.layout.size, *slab.shape[1:]), slab.dtype)
            checksum = 0
            for rank in range(self._comm.size):
                rows, slab = self._comm.recv(source=rank) if rank else (array.layout.slab, slab)
                if self._writes_here:
                    dataset[rows], checksum = slab, _checksum(slab, checksum)
            if self._writes_here:
                dataset.attrs[_CHECKSUM] = checksum

    def write_state(self, group: str, state: State) -> None:
        """Store a state for `read_state`."""
        self.set_attributes(group, {"time": state.time})
        for name in sorted(state.fields):
            self.write(f"{group}/fields/{name}", state.fields[name])
        for name, values in state.shared.items():
            self.write(f"{group}/shared/{name}", values)

    def commit(self) -> None:
        """Close the file and give it its name, in one atomic step."""
        try:
            on_root(self._comm, self._publish)
        finally:
            self.discard()

    def discard(self) -> None:
        """Give the file up. This needs no other rank."""
        if self._comm.rank == 0:
            self._file.close()
            with suppress(OSError):
                self._draft.close()
                draft_of(self._path).unlink()

    def _publish(self) -> None:
        self._file.close()
        with replacing(self._path):
            if self._draft.error is not None:
                raise self._draft.error
            if self._durable:
                self._draft.sync()
            self._draft.close()


@contextmanager
def open_versioned(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a FileWriter's file on this rank, refusing a missing, damaged, foreign or newer one."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such {kind} file.")
    try:
        # Opened by Python, so that HDF5 takes no lock, which many cluster file systems lack, and does not
        # mind that the caller has the same file open in h5py. Finished files never change.
        with _HeapCheckingReader(io.FileIO(path)) as stream, h5py.File(stream, "r") as file:
            found = str(file.attrs.get("format", ""))
            if found != f"fsi-opt {kind}":
                actual = f"an {found} file" if found.startswith("fsi-opt ") else "another program's file"
                raise InputError(f"{path} is {actual}, not an fsi-opt {kind} file.")
            version = file.attrs["format_version"]
            if version > (newest := REMESHED_VERSION if kind in _MAY_BE_REMESHED else FORMAT_VERSION):
                raise InputError(
                    f"{path} has format version {version}, and this fsi-opt reads up to version "
                    f"{newest}. Update fsi-opt."
                )
            yield file
    except _UnfitError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or not an fsi-opt {kind} file ({error})."
        ) from error


def read_array(dataset: h5py.Dataset) -> np.ndarray:
    """A whole stored array."""
    values = np.asarray(dataset[()])
    _require_intact(dataset, _checksum(values))
    return values


def read_distributed(dataset: h5py.Dataset, layout: Layout) -> Distributed:
    """This rank's owned rows of a stored array. Collective."""
    comm = layout.comm
    if len(dataset) != layout.size:
        raise _UnfitError(f"{dataset.name} has {len(dataset)} rows, but this case needs {layout.size}.")
    try:
        slab = dataset[layout.slab]
    except OSError:
        slab = None
    # The checksum runs through the ranks' slabs in turn, so that all learn of damage in any one.
    checksum = comm.recv(source=comm.rank - 1) if comm.rank else 0
    checksum = None if slab is None or checksum is None else _checksum(slab, checksum)
    if comm.rank < comm.size - 1:
        comm.send(checksum, dest=comm.rank + 1)
    _require_intact(dataset, comm.bcast(checksum, root=comm.size - 1))
    return Distributed(layout.from_slab(slab), layout)


def state_digest(group: h5py.Group) -> str:
    """Tells a stored state from any other."""
    checksums = [
        _checksum(read_array(dataset))
        for part in ("fields", "shared")
        for dataset in _datasets(group, part).values()
    ]
    return hashlib.sha256(repr([float(group.attrs["time"]), checksums]).encode()).hexdigest()[:16]


def _checksum(values: np.ndarray, so_far: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, so_far)


def _require_intact(dataset: h5py.Dataset, checksum: int | None) -> None:
    """Older files have no checksums."""
    if checksum is None or dataset.attrs.get(_CHECKSUM, checksum) != checksum:
        raise _UnfitError(
            f"{dataset.name} is damaged: it is not as it was written. Use a backup, or start again."
        )


def read_state(group: h5py.Group, layouts: Mapping[str, Layout]) -> State:
    """A stored state, with those of its fields that belong to one of `layouts`. Collective."""
    fields = {
        name: read_distributed(dataset, layouts[name.partition("/")[0]])
        for name, dataset in _datasets(group, "fields").items()
        if name.partition("/")[0] in layouts
    }
    shared = {name: read_array(dataset) for name, dataset in _datasets(group, "shared").items()}
    return State(float(group.attrs["time"]), fields, shared)


def _datasets(parent: h5py.Group, name: str) -> dict[str, h5py.Dataset]:
    paths: list[str] = []
    if name in parent:
        parent[name].visit(paths.append)
    members = {path: parent[name][path] for path in paths}
    return {path: member for path, member in members.items() if isinstance(member, h5py.Dataset)}
