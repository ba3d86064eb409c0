"""The states that reduced models are built from and compared on, in batches of one file each."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import h5py
import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.parallel import Layout, on_root
from fsi_opt.remeshing.state import REMESHINGS
from fsi_opt.stepper import State, Stepper
from fsi_opt.store.files import make_folder, numbered_files, numbered_path
from fsi_opt.store.hdf5 import FileWriter, open_versioned, read_array, read_distributed, read_state
from fsi_opt.store.summary import SUMMARY, read_summary

SNAPSHOTS = "snapshots"
_BATCH_SIZE = 50
_REMESHED = "its fluid was remeshed"


class SnapshotWriter:
    """Adds snapshots to a run's folder. Every method but `discard` is collective."""

    def __init__(self, folder: Path, stepper: Stepper) -> None:
        self._folder, self._stepper = folder / SNAPSHOTS, stepper
        self._batch: FileWriter | None = None
        self._count = 0
        on_root(stepper.comm, lambda: make_folder(self._folder))

    def write(self, step: int, state: State) -> None:
        if self._batch is None:
            self._batch = FileWriter(self._stepper.comm, numbered_path(self._folder, step), "snapshots")
            self._batch.set_attributes("/", {"fingerprint": self._stepper.fingerprint})
            self._count = 0
        # Fields on another mesh are of no use to a reduced model. The rest says why there are none.
        self._batch.write_state(str(step), replace(state, fields={}) if REMESHINGS in state.shared else state)
        self._count += 1
        if self._count == _BATCH_SIZE:
            self.commit()

    def commit(self) -> None:
        """End the batch. Done before each checkpoint, so that no batch spans one."""
        batch, self._batch = self._batch, None
        if batch is not None:
            batch.commit()

    def discard(self) -> None:
        """Give up the snapshots since the last commit."""
        batch, self._batch = self._batch, None
        if batch is not None:
            batch.discard()


def drop_snapshots(folder: Path, first_step: int) -> None:
    """Remove the batches that begin at a step or later."""
    for step, path in numbered_files(folder / SNAPSHOTS).items():
        if step >= first_step:
            path.unlink()


def _require_first_mesh(run_folder: Path, state: h5py.Group) -> None:
    if f"shared/{REMESHINGS}" in state:
        raise _refusal(run_folder, _REMESHED)
    if "fields/mesh" in state:
        raise _refusal(
            run_folder, "its fluid's mesh needed the nonlinear mesh motion, which precedes remeshing"
        )


def _refusal(run_folder: Path, cause: str) -> InputError:
    return InputError(
        f"{run_folder} cannot serve a reduced model or a comparison of fields: {cause}. Those need one mesh "
        "that follows the solid linearly. Keep to a time or to parameters at which the solid moves less."
    )


class SnapshotReader:
    """A run's snapshots in order of time, for any number of ranks."""

    def __init__(self, run_folder: Path) -> None:
        self._places: list[tuple[Path, str]] = []
        times = []
        if (Path(run_folder) / SUMMARY).exists() and read_summary(Path(run_folder)).get("remeshings"):
            raise _refusal(run_folder, _REMESHED)
        for path in numbered_files(Path(run_folder) / SNAPSHOTS).values():
            with open_versioned(path, "snapshots") as file:
                #: Identifies the mesh, like `Stepper.fingerprint`.
                self.fingerprint: str = file.attrs["fingerprint"]
                for step in sorted(file, key=int):
                    self._places.append((path, step))
                    times.append(file[step].attrs["time"])
                _require_first_mesh(run_folder, file[step])
        if not times:
            raise InputError(
                f"{run_folder} holds no snapshots. Run its case with --set output.snapshots.every=1."
            )
        self.times: np.ndarray = np.array(times, dtype=float)

    def read(self, index: int, layouts: Mapping[str, Layout]) -> State:
        """The snapshot at `times[index]`, with the fields that belong to one of `layouts`. Collective."""
        path, step = self._places[index]
        with open_versioned(path, "snapshots") as file:
            return read_state(file[step], layouts)

    def arrays(self, name: str, indices: Iterable[int], layout: Layout | None = None) -> Iterator[np.ndarray]:
        """Of several snapshots, a field's owned rows (collectively) or, without `layout`, a shared array."""
        for path, places in groupby((self._places[index] for index in indices), key=itemgetter(0)):
            with open_versioned(path, "snapshots") as file:
                for _, step in places:
                    if layout is None:
                        yield read_array(file[f"{step}/shared/{name}"])
                    else:
                        yield read_distributed(file[f"{step}/fields/{name}"], layout).values
