"""A search's folder, and its record of every run.

The optimisers are deterministic. So a search resumes by starting over, and finds its earlier runs here.
"""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric.batch import Point
from fsi_opt.rom.model_file import require_writable
from fsi_opt.store.files import remove_drafts, replace_text, writing
from fsi_opt.store.folder import LOCK, OutputFolder, RunFolder, Start, holds_run
from fsi_opt.store.hdf5 import FORMAT_VERSION
from fsi_opt.store.provenance import Change, Provenance, changes, listed
from fsi_opt.store.reports import REPORT, is_report, remove_report
from fsi_opt.store.search_files import EVALUATIONS, FIT, JOURNAL, OPTIMAL_CASE, OPTIMUM

#: The stage of the full runs that check an optimum.
CHECK = "check"
_RESULTS = (OPTIMUM, OPTIMAL_CASE, EVALUATIONS, FIT)
_RUNS, _CHECKS, _MODELS = "runs", "checks", "models"

#: The measures at a point, with None for one that is not finite; or why there are none.
type Outcome = list[float | None] | str


@dataclass
class Evaluation:
    """The measures at one point. One with neither values nor a failure has not ended yet."""

    #: Names what was run, such as the full solver on one deformed mesh.
    stage: str
    parameters: dict[str, float]
    #: Its folder within the search's. A model that runs in memory has none, and is not recorded.
    run: str | None = None
    values: list[float | None] | None = None
    failure: str | None = None
    #: From the adjoint: the derivative of each measure by each parameter. Empty if that has failed.
    derivatives: list[list[float]] | None = field(default=None, repr=False)

    @property
    def has_ended(self) -> bool:
        return self.values is not None or self.failure is not None

    def end_with(self, outcome: Outcome) -> None:
        if isinstance(outcome, str):
            self.failure = outcome
        else:
            self.values = outcome


class _SearchFolder(OutputFolder):
    def foreign_files(self) -> list[Path]:
        ours = self.stored() is not None
        paths = [] if ours else [self.path / name for name in (JOURNAL, *_RESULTS, _RUNS, _CHECKS, _MODELS)]
        paths += [] if ours and is_report(self.path / REPORT) else [self.path / REPORT]
        return [path for path in paths if os.path.lexists(path)]

    def stored(self) -> dict[str, Any] | None:
        """The journal of the search in this folder, if there is one."""
        with suppress(OSError, ValueError):
            stored = json.loads((self.path / JOURNAL).read_bytes())
            if isinstance(stored, dict) and stored.keys() >= {"format_version", "plan", "evaluations"}:
                return stored
        return None

    def clear_results(self) -> None:
        with writing(self.path):
            for name in _RESULTS:
                (self.path / name).unlink(missing_ok=True)
            remove_report(self.path / REPORT)
        remove_drafts(self.path, *map(re.escape, (JOURNAL, *_RESULTS)))

    def clear_runs(self, stored: Mapping[str, Any]) -> None:
        """Remove the runs and the models that a journal lists, unless one of them refuses."""
        models = [model_path(self.path, number) for number in range(1, stored.get("models", 0) + 1)]
        trainings = [model.with_name(f"{model.stem}-runs") for model in models]
        names = [str(each.get("run")) for each in stored["evaluations"]]
        runs = [self.path / name for name in names if re.fullmatch(rf"({_RUNS}|{_CHECKS})/[\w-]+", name)]
        runs += [run.with_name(f"{run.name}-start") for run in runs]
        runs = [
            run for run in (*runs, *(each for at in trainings for each in at.glob("*"))) if holds_run(run)
        ]
        for run in runs:
            RunFolder(run, "overwrite").release()
        models = [model for model in models if model.exists() and require_writable(model)]
        for run in runs:
            RunFolder(run, "overwrite").remove()
        with writing(self.path):
            for path in (*models, *(folder / LOCK for folder in trainings)):
                path.unlink(missing_ok=True)
        for folder in (*trainings, *(self.path / name for name in (_RUNS, _CHECKS, _MODELS))):
            with suppress(OSError):
                folder.rmdir()


def model_path(folder: Path, number: int) -> Path:
    """Where a search keeps a model that it has trained."""
    return folder / _MODELS / f"{number}.h5"


class Journal:
    """Collective, and the same on all ranks. Construction refuses an unfit folder, and changes nothing."""

    def __init__(self, comm: MPI.Comm, folder: Path, start: Start, inputs: Mapping[str, Path | None]) -> None:
        """`inputs` are the files that the search reads, by their options."""
        self.comm, self.folder, self._start = comm, folder, start
        on_root(comm, lambda: self._require_outside(inputs))
        self._claim = on_root(comm, lambda: _SearchFolder(folder, start))
        self._known: dict[tuple[object, ...], Evaluation] = {}
        #: Those that this search has asked for so far, in order. On resuming, the list grows anew.
        self.used: list[Evaluation] = []
        self._used: set[tuple[object, ...]] = set()
        self._header: dict[str, Any] = {}

    def open(self, case: Case, provenance: Provenance, plan: Mapping[str, object]) -> None:
        """Claim the folder. To resume, the case's `provenance` and the `plan` must be as they were."""

        def claim() -> tuple[Path, dict[str, Any] | None]:
            assert self._claim is not None
            stored = None if self._start == "numbered" else self._claim.stored()
            if stored and self._start == "resume":
                self._require_unchanged(stored, case, provenance)
            path = self._claim.claim()
            if stored and self._start != "resume":
                self._claim.clear_runs(stored)
            self._claim.clear_results()
            return path, stored if self._start == "resume" else None

        self._header = {"format_version": FORMAT_VERSION, "plan": json.loads(json.dumps(plan)), "models": 0}
        self._header["provenance"] = provenance.attributes()
        self.folder, stored = from_root(self.comm, claim)
        if stored:
            self._header["models"] = stored.get("models", 0)
            for each in (Evaluation(**entry) for entry in stored["evaluations"]):
                self._known[each.stage, *each.parameters.values()] = each
        self.save()

    def release(self) -> None:
        if self._claim is not None:
            self._claim.release()

    def entry(self, stage: str, point: Point, in_memory: bool = False) -> Evaluation:
        """The evaluation at a point. A new one is given a folder."""
        key = stage, *point.values()
        if key not in self._known:
            run, parent = None, _CHECKS if stage == CHECK else _RUNS
            if not in_memory:
                number = 1 + sum(str(each.run).startswith(parent) for each in self._known.values())
                run = f"{parent}/{number}" if stage == CHECK else f"{parent}/{number:04d}"
            self._known[key] = Evaluation(stage, dict(point), run)
        if key not in self._used:
            self._used.add(key)
            self.used.append(self._known[key])
        return self._known[key]

    @property
    def runs(self) -> int:
        """How many runs the search has needed so far, without its checks and those in memory."""
        return sum(each.run is not None and each.stage != CHECK for each in self.used)

    def model(self, number: int) -> Path:
        """The place for a model that is to be trained."""
        self._header["models"] = max(number, self._header["models"])
        self.save()
        return model_path(self.folder, number)

    def save(self) -> None:
        def write() -> None:
            evaluations = [asdict(each) for each in self._known.values() if each.run]
            replace_text(
                self.folder / JOURNAL, [json.dumps(self._header | {"evaluations": evaluations}), "\n"]
            )

        on_root(self.comm, write)

    def _require_outside(self, inputs: Mapping[str, Path | None]) -> None:
        ours = [self.folder.resolve() / name for name in (*_RESULTS, _RUNS, _CHECKS, _MODELS)]
        for option, path in inputs.items() if self._start != "numbered" else ():
            if path is not None and any(map(path.resolve().is_relative_to, ours)):
                raise InputError(
                    f"{option} {path} is among the files that a search writes in {self.folder}. "
                    "Choose another folder with -o."
                )

    def _require_unchanged(self, stored: Mapping[str, Any], case: Case, now: Provenance) -> None:
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.folder / JOURNAL} was written by a newer fsi-opt. Update fsi-opt.")
        found = [
            Change(key, f"was {stored['plan'].get(key, 'not given')}, is now {value}")
            for key, value in self._header["plan"].items()
            if stored["plan"].get(key) != value
        ]
        if found := found + changes(Provenance.from_attributes(stored["provenance"]), now, case):
            raise InputError(
                f"Cannot resume {self.folder}: its inputs were different.\n{listed(found)}"
                "Repeat the command as it was, or use --overwrite or another folder."
            )
