"""The one HDF5 file of a reduced model, whatever its method. Imports no finite element library."""

import hashlib
import json
import logging
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import h5py
import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case, case_from_yaml
from fsi_opt.case.carried import INPUTS
from fsi_opt.case.scope import Moved, Scope
from fsi_opt.errors import InputError
from fsi_opt.mesh.capacity import count_unknowns
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.fingerprint import same_mesh
from fsi_opt.parallel import Distributed, Layout, from_root
from fsi_opt.rom import tuning
from fsi_opt.rom.figures import Figures, SolverOptions
from fsi_opt.rom.regression import Ranges, parameter_ranges, unit_points
from fsi_opt.stepper import State
from fsi_opt.store.files import remove_drafts, replacing
from fsi_opt.store.hdf5 import FileWriter, open_versioned, read_array, read_distributed, read_state
from fsi_opt.store.inputs import Inputs
from fsi_opt.store.provenance import Change, Provenance, changes, listed

log = logging.getLogger("fsi_opt")

_KIND = "model"
#: A model holds for any time step. The reference velocity weighs the inner product, and enters no equation.
_FREE_KEYS = ("time.step", "fluid.reference_velocity")


@dataclass(frozen=True)
class TrainedRun:
    """One of the runs that a model was built from."""

    parameters: dict[str, float]
    window: Sequence[float]  #: the times of its first and last snapshot in use
    snapshots: int


@dataclass(frozen=True)
class Origin:
    """What a model was built from. The case is the first run's."""

    case: Case
    domain: Domain | None  #: on rank 0
    unknowns: Mapping[str, int]
    runs: Sequence[TrainedRun]
    starts: Sequence[State]  #: each run's state at the start of its window


@dataclass(frozen=True)
class Reduction:
    """What a method adds to the file."""

    #: Sizes to show, such as {"fluid": 40}.
    modes: Mapping[str, int]
    #: By names such as "fluid/basis", whose slashes make groups. A plain array is stored as rank 0 has it.
    arrays: Mapping[str, np.ndarray | Distributed]
    figures: Figures


def require_writable(path: Path) -> bool:
    """Refuse a place that cannot take a model or that holds something else. True if it holds a model."""
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if path.is_dir():
        raise InputError(f"-o {path} is a folder. Name a file, such as {path / 'model.h5'}.")
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {nearest} is not a writable folder. Choose another place.")
    if taken := path.exists() and path.stat().st_size > 0:
        try:
            with open_versioned(path, _KIND):
                pass
        except InputError as error:
            raise InputError(
                f"-o {path} exists and is not a readable model, so it is left alone. "
                "Remove it, or choose another name."
            ) from error
    return taken


def prepare_place(path: Path) -> None:
    """Before any work: refuse the place, or say what it will cost, and remove what kills have left there."""
    if require_writable(path):
        log.info("%s holds an earlier model, which the new one will replace once it is complete.", path)
    remove_drafts(path.parent, re.escape(path.name))


def write_model(comm: MPI.Comm, path: Path, origin: Origin, reduction: Reduction) -> None:
    """Write a model in one atomic step. Collective."""
    case, shape_ranges = origin.case, reduction.figures.get("shape_ranges", {})
    meshed = at_middle(case, shape_ranges)
    header = {
        "mesh": _describe_mesh(meshed),
        "unknowns": dict(origin.unknowns),
        "runs": [asdict(run) for run in origin.runs],
        "modes": {name: int(count) for name, count in reduction.modes.items()},
        "figures": reduction.figures,
        "tuning": tuning.recorded(),
    }
    texts = {name: json.dumps(value) for name, value in header.items()}
    provenance = from_root(comm, lambda: model_provenance(case, origin.domain))
    inputs = Inputs.of(case, origin.domain) if origin.domain else Inputs("", {})
    if origin.domain and shape_ranges:
        inputs = replace(inputs, files=Inputs.of(meshed, origin.domain).files)
    texts |= {"method": case.rom.method, "case": inputs.case_yaml, **provenance.attributes()}
    digest = hashlib.sha256(json.dumps(texts).encode())
    with FileWriter(comm, path, _KIND) as file:
        for name, content in inputs.files.items() if comm.rank == 0 else ():
            file.write(name, np.frombuffer(content, dtype=np.uint8))
        for index, state in enumerate(origin.starts):
            file.write_state(f"starts/{index}", state)
        for name, array in sorted(reduction.arrays.items()):
            file.write(f"arrays/{name}", array)
            digest.update(np.ascontiguousarray(array.values if isinstance(array, Distributed) else array))
        file.set_attributes("/", texts | {"identity": digest.hexdigest()[:32]})


class ModelFile:
    """A model file's description. Opening it is not collective, and reads no array."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        #: Begins the names of the arrays that are read. See `local`.
        self.prefix = ""
        with open_versioned(self.path, _KIND) as file:
            stored = file.attrs
            self.method: str = stored["method"]
            #: Tells this model from others, so that a run is not resumed with another.
            self.identity: str = stored["identity"]
            #: The first run's case, with the `rom` keys of the build.
            self.case_yaml: str = stored["case"]
            try:
                self.mesh: str = json.loads(stored["mesh"])
                self.unknowns: dict[str, int] = json.loads(stored["unknowns"])
                self.provenance = Provenance.from_attributes(stored).without("identity")
                self.runs = [TrainedRun(**run) for run in json.loads(stored["runs"])]
                self.modes: dict[str, int] = json.loads(stored["modes"])
                self.figures: Figures = json.loads(stored["figures"])
                self.options = SolverOptions.model_validate(self.figures)
                #: The tuned constants of its build. Version 0.1.0 recorded none.
                self.tuning: dict[str, object] = json.loads(stored.get("tuning", "{}"))
            except (ValueError, TypeError) as error:
                raise InputError(f"{self.path} is damaged ({error}). Build the model again.") from error
        #: The lowest and highest value of each parameter that differs between the runs.
        self.ranges = parameter_ranges([run.parameters for run in self.runs])
        #: Those of `ranges` that enter the mesh.
        self.shape_ranges = self.figures.get("shape_ranges", {})

    def description(self) -> dict[str, object]:
        """What `rom info --json` prints."""
        names = ("method", "mesh", "unknowns", "modes", "ranges", "figures", "tuning")
        return {name: getattr(self, name) for name in names} | {"runs": [asdict(run) for run in self.runs]}

    @cached_property
    def case(self) -> Case:
        """The first training run's, with the tables and the mesh that the file carries."""
        home = self.path.resolve()
        with open_versioned(self.path, _KIND) as file:
            copies = {
                home / INPUTS / name: read_array(item).tobytes()
                for name, item in file.get(INPUTS, {}).items()
            }
        scope = Scope(files=copies, moved=Moved(home.parent, self.provenance.text))
        return case_from_yaml(self.case_yaml, home, str(self.path), scope)

    def require_fit(self, case: Case, domain: Domain | None = None) -> None:
        """Refuse a case that differs from the model's, other than through the parameters in `ranges`.

        With the case's `domain`, that includes its mesh and tags. Over shapes, give the case `at_middle`.
        """
        if domain is not None:
            self.require_mesh(case, domain.fingerprint, count_unknowns(domain))
        trained = {name: self.runs[0].parameters[name] for name in self.ranges}
        if found := model_changes(self.provenance, case, trained, domain):
            free = f" Only the parameters {', '.join(trained)} may differ." if trained else ""
            raise InputError(
                f"{self.path} was built for other physics than this case has.\n{listed(found)}"
                f"Undo the change, or build a model for it.{free}"
            )

    def require_mesh(self, case: Case, fingerprint: str, unknowns: Mapping[str, int]) -> None:
        """Refuse another mesh."""
        if not same_mesh(fingerprint, self.provenance.fingerprint or ""):
            raise InputError(
                f"{self.path} was built on another mesh than this case has: the nodes or cells differ.\n"
                f"  the model's: {self.mesh}, {_describe_counts(self.unknowns)}\n"
                f"  this case's: {_describe_mesh(case)}, {_describe_counts(unknowns)}\n"
                "Use the model's mesh, or build a model on this one."
            )

    def range_warnings(self, parameters: Mapping[str, float]) -> list[str]:
        """One for each parameter that lies outside the trained range."""
        return [
            f"{name} = {parameters[name]:g} is outside the range that the model was trained on, "
            f"[{low:g}, {high:g}]. The results may be far off."
            for name, (low, high) in self.ranges.items()
            if name in parameters and abs(parameters[name] - (low + high) / 2) > (0.5 + 1e-9) * (high - low)
        ]

    def nearest_run(self, parameters: Mapping[str, float]) -> int:
        """The training run that is nearest in parameters, each measured against its range."""
        widths = {name: high - low for name, (low, high) in self.ranges.items() if name in parameters}
        distances = [
            sum(((run.parameters[name] - parameters[name]) / width) ** 2 for name, width in widths.items())
            for run in self.runs
        ]
        return int(np.argmin(distances))

    def was_trained_at(self, parameters: Mapping[str, float]) -> bool:
        nearest = self.runs[self.nearest_run(parameters)]
        return all(nearest.parameters[name] == parameters[name] for name in self.ranges)

    def local(self, parameters: Mapping[str, float]) -> Self:
        """The model with the arrays of the region of its ranges that holds a point, or is nearest to it."""
        if "regions" not in self.figures:
            return self
        (at,), local = unit_points(self.ranges, [parameters]), copy(self)
        distances = [np.linalg.norm(at - at.clip(*box)) for box in self._regions]
        local.prefix = local_prefix(int(np.argmin(distances)))
        return local

    @cached_property
    def _regions(self) -> np.ndarray:
        return self.read("regions")

    def holds(self, name: str) -> bool:
        """Whether there is such an array or group."""
        with open_versioned(self.path, _KIND) as file:
            return f"arrays/{self.prefix}{name}" in file

    def start_state(self, run: int, layouts: Mapping[str, Layout]) -> State:
        """A training run's state at the start of its window. Collective if there are `layouts`."""
        with open_versioned(self.path, _KIND) as file:
            return read_state(file[f"starts/{run}"], layouts)

    def read(self, name: str, layout: Layout | None = None) -> np.ndarray:
        """A whole array or, collectively, the rows that this rank owns in `layout`."""
        with open_versioned(self.path, _KIND) as file:
            dataset = file[f"arrays/{self.prefix}{name}"]
            return read_array(dataset) if layout is None else read_distributed(dataset, layout).values

    def read_group(self, name: str) -> dict[str, np.ndarray]:
        """The whole arrays directly within a group."""
        with open_versioned(self.path, _KIND) as file:
            members = file[f"arrays/{self.prefix}{name}"].items()
            return {key: read_array(item) for key, item in members if isinstance(item, h5py.Dataset)}

    def add_figures(self, figures: Figures) -> None:
        """Store more figures, such as those of a validation, in one atomic step. For one rank only."""
        self.figures = self.figures | figures
        with replacing(self.path) as draft:
            shutil.copyfile(self.path, draft)
            with draft.open("r+b") as stream, h5py.File(stream, "r+") as file:
                file.attrs["figures"] = json.dumps(self.figures)


def at_middle(case: Case, ranges: Ranges) -> Case:
    """The case in the middle of some ranges."""
    middle = {f"parameters.{name}": (low + high) / 2 for name, (low, high) in ranges.items()}
    return case.with_overrides(middle) if middle else case


def json_array(value: object) -> np.ndarray:
    """JSON as bytes, for `Reduction.arrays`."""
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def local_prefix(region: int) -> str:
    """What begins the names of a region's arrays."""
    return f"region_{region}/" if region else ""


def model_provenance(case: Case, domain: Domain | None = None) -> Provenance:
    """What a model depends on. It may be run with other monitors and settings."""
    return Provenance.of(case, domain).without("monitors", "settings")


def model_changes(
    stored: Provenance, case: Case, parameters: Mapping[str, float], domain: Domain | None = None
) -> list[Change]:
    """What keeps `case` from sharing a model with `stored`, even once it is put at `parameters`."""
    overrides = {f"parameters.{name}": value for name, value in parameters.items() if name in case.parameters}
    aligned = case.with_overrides(overrides) if overrides else case
    return changes(stored, model_provenance(aligned, domain), aligned, _FREE_KEYS)


def _describe_mesh(case: Case) -> str:
    mesh = case.mesh
    words = [mesh.label]
    words += [f"{name} {value}" for name, value in mesh.options.items()]
    return ", ".join(words + [f"scale {mesh.scale:g}"] * (mesh.scale != 1))


def _describe_counts(unknowns: Mapping[str, int]) -> str:
    return f"{unknowns.get('velocity', 0):,} velocity and {unknowns.get('solid', 0):,} solid unknowns"
