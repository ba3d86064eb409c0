"""The one file from which a run continues."""

from dataclasses import dataclass, fields
from pathlib import Path

import h5py
from mpi4py import MPI

from fsi_opt.errors import InputError
from fsi_opt.mesh.fingerprint import same_mesh, same_origin
from fsi_opt.parallel import on_root
from fsi_opt.remeshing.state import MeshArrays, Remeshable, RemeshedState
from fsi_opt.stepper import State, Stepper
from fsi_opt.store.hdf5 import (
    REMESHED_VERSION,
    FileWriter,
    open_versioned,
    read_array,
    read_state,
    state_digest,
)
from fsi_opt.store.provenance import Provenance

CHECKPOINT = "checkpoint.h5"
_FLUID_MESH = "fluid_mesh"


@dataclass
class RunRecord:
    """What a run is and how far it has come: all that a checkpoint holds besides the state."""

    provenance: Provenance
    steady: bool
    start_time: float
    steps: int = 0
    iterations: int = 0
    retried_steps: int = 0
    loop_seconds: float = 0.0


_NUMBERS = [field.name for field in fields(RunRecord) if field.name != "provenance"]


def write_checkpoint(folder: Path, comm: MPI.Comm, record: RunRecord, state: State) -> None:
    """Replace the folder's checkpoint with a state. Collective."""
    with FileWriter(comm, folder / CHECKPOINT, "checkpoint") as file:
        file.set_attributes("run", {name: getattr(record, name) for name in _NUMBERS})
        file.set_attributes("run", record.provenance.attributes())
        file.write_state("state", state)
        if isinstance(state, RemeshedState):
            file.set_attributes("/", {"format_version": REMESHED_VERSION})
            for name, array in state.mesh.items():
                file.write(f"{_FLUID_MESH}/{name}", array)


def read_record(path: Path) -> tuple[RunRecord, float]:
    """A checkpoint's record and the time of its state, without the fields."""
    with open_versioned(path, "checkpoint") as file:
        return _record(file), float(file["state"].attrs["time"])


def read_checkpoint(path: Path, stepper: Stepper) -> tuple[RunRecord, State]:
    """A checkpoint's record and state, for a stepper on the same first mesh, perhaps moved. Collective.

    If the run was remeshed, the stepper changes to the state's mesh.
    """
    with open_versioned(path, "checkpoint") as file:
        record = _record(file)
        if len(set(stepper.comm.allgather(record.steps))) > 1:
            raise InputError(f"{path} was replaced by its run while being read. Try again.")
        if not same_origin(record.provenance.fingerprint or "", stepper.fingerprint):
            raise InputError(
                f"The mesh has changed: {path} was written on other nodes or cells than this case has. "
                "Use that run's mesh, or start a new run."
            )
        if _FLUID_MESH not in file:
            return record, read_state(file["state"], stepper.layouts)
        if not isinstance(stepper, Remeshable):
            raise InputError(
                f"{path}: that run's fluid was remeshed, so only a full run can go on from it. "
                "Use a state from before its first remeshing, or a run with `fluid.remesh: false`."
            )
        if not same_mesh(record.provenance.fingerprint or "", stepper.fingerprint):
            raise InputError(
                f"{path}: that run's fluid was remeshed, so its state cannot be moved to another shape. "
                "Keep that run's shape parameters, or start without --from."
            )
        mesh = on_root(stepper.comm, lambda: _fluid_mesh(path)) or {}
        stepper.use_mesh(mesh)
        state = read_state(file["state"], stepper.layouts)
        return record, RemeshedState(state.time, state.fields, state.shared, mesh)


def _fluid_mesh(path: Path) -> MeshArrays:
    with open_versioned(path, "checkpoint") as file:
        return {name: read_array(dataset) for name, dataset in file[_FLUID_MESH].items()}


def checkpoint_digest(path: Path) -> str:
    """Tells a checkpoint's state from any other."""
    with open_versioned(path, "checkpoint") as file:
        return state_digest(file["state"])


def _record(file: h5py.File) -> RunRecord:
    stored = file["run"].attrs
    return RunRecord(Provenance.from_attributes(stored), **{name: stored[name].item() for name in _NUMBERS})
