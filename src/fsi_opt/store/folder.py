"""Output folders: choosing one, keeping other runs out of it, and emptying it.

We remove or replace only what we can show that we wrote. In a run's folder, a summary or a checkpoint of
ours vouches for the files that every run writes. Files that a run may lack must show it themselves.
"""

import fcntl
import io
import os
import re
import time
from contextlib import suppress
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Literal

from fsi_opt.case.carried import INPUTS
from fsi_opt.errors import InputError
from fsi_opt.store.checkpoint import CHECKPOINT, read_record
from fsi_opt.store.cycle_maps import MAP_INDEXES, MAPS, is_map_index
from fsi_opt.store.files import first_bytes, numbered_files, remove_drafts, writing
from fsi_opt.store.history import HISTORY
from fsi_opt.store.inputs import CASE, remove_copies
from fsi_opt.store.reports import COMPARISON, REPORT, remove_report
from fsi_opt.store.series import FIELDS, INDEXES, MESH, drop_frames, is_index
from fsi_opt.store.snapshots import SNAPSHOTS, drop_snapshots
from fsi_opt.store.summary import SUMMARY, read_summary

VIEW_SCRIPT = "view.py"
LOCK = ".lock"
#: In this order, a kill during their removal leaves no checkpoint without its history and no index without
#: its data.
_RESULTS = (
    CHECKPOINT,
    *INDEXES.values(),
    *MAP_INDEXES,
    HISTORY,
    VIEW_SCRIPT,
    f"{FIELDS}/{MESH}",
    f"{FIELDS}/{MAPS}",
)
_NAMES = (SUMMARY, CASE, *_RESULTS)
#: The ranks of a killed job may take a moment to die.
_LOCK_PATIENCE_SECONDS = 1.0

#: `new` wants an empty folder; `numbered` takes the first free one of NAME, NAME-2, NAME-3 and so on.
type Start = Literal["new", "numbered", "overwrite", "resume"]


def start_mode(resume: bool, overwrite: bool, named: bool = True) -> Start:
    """From a command's options. `named` says whether the user chose the folder."""
    if resume and overwrite:
        raise InputError("--resume continues a run and --overwrite replaces it. Give only one of them.")
    return "resume" if resume else "overwrite" if overwrite else "new" if named else "numbered"


class OutputFolder:
    """The right to write a folder. For one rank only.

    Construction refuses an unfit folder and changes nothing. The lock is the system's, so it ends
    with the process however that ends.
    """

    def __init__(self, path: Path, start: Start) -> None:
        self.path, self._start = path, start
        self._lock: io.FileIO | None = None
        try:
            self._refuse_if_unfit()
        except OSError as error:
            raise InputError(f"Cannot use {path} for output: {error.strerror}. Choose another.") from error
        except InputError:
            self.release()
            raise

    def claim(self) -> Path:
        """Create and lock the folder, and return its path."""
        try:
            if self._start == "numbered":
                self.path = _create_numbered(self.path)
            self.path.mkdir(parents=True, exist_ok=True)
            if self._lock is None:
                self._take_lock()
                # Another run may have come and gone since the first look.
                if self._start == "new":
                    self._refuse_if_occupied()
        except OSError as error:
            raise InputError(f"Cannot use {self.path} for output: {error.strerror}.") from error
        return self.path

    def release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def foreign_files(self) -> list[Path]:
        """The files that writing here would replace or remove, and that we cannot show to be ours."""
        return []

    def _refuse_if_unfit(self) -> None:
        target = (self.path.parent if self._start == "numbered" else self.path).absolute()
        nearest = next(path for path in (target, *target.parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot use {self.path} for output: {nearest} is a file. Choose another.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot use {self.path} for output: {nearest} is read-only. Choose another.")
        if self._start == "numbered" or not self.path.exists():
            return
        if (self.path / LOCK).exists():
            self._take_lock()
        if self._start == "new":
            self._refuse_if_occupied()
        elif foreign := self.foreign_files():
            names = ", ".join(str(path.relative_to(self.path)) for path in foreign[:5])
            raise InputError(
                f"Writing to {self.path} would replace your {names} there: nothing shows that fsi-opt wrote "
                f"{'it' if len(foreign) == 1 else 'them'}. Choose another folder with -o."
            )

    def _refuse_if_occupied(self) -> None:
        if any(path.name != LOCK for path in self.path.iterdir()):
            raise InputError(
                f"{self.path} is not empty. Add --resume to continue its run or --overwrite to "
                "replace it, or choose another folder with -o."
            )

    def _take_lock(self) -> None:
        self._lock = io.FileIO(self.path / LOCK, "a")
        deadline = time.monotonic() + _LOCK_PATIENCE_SECONDS
        while not _try_lock(self._lock):
            if time.monotonic() > deadline:
                raise InputError(
                    f"Another run is writing to {self.path}. Wait for it to end, or choose another "
                    "folder with -o."
                )
            time.sleep(0.05)


class RunFolder(OutputFolder):
    """The right to write a run's folder."""

    def foreign_files(self) -> list[Path]:
        present = [self.path / name for name in _NAMES if os.path.lexists(self.path / name)]
        if not holds_run(self.path):
            series = (numbered_files(self.path / name).values() for name in (FIELDS, SNAPSHOTS))
            return [*present, *(path for paths in series for path in paths)]
        title = view_script().partition("\n")[0].encode()
        return [
            path
            for path in present
            # A power cut may leave one of ours empty.
            if (start := first_bytes(path))
            and (
                (path.name in INDEXES.values() and not is_index(path))
                or (path.name in MAP_INDEXES and not is_map_index(path))
                or (path.name == VIEW_SCRIPT and not start.startswith(title))
            )
        ]

    def clear(self) -> None:
        """Remove an earlier run's results. Its summary and its case stay, for the next run to replace."""
        with writing(self.path):
            for name in _RESULTS:
                (self.path / name).unlink(missing_ok=True)
            self.rewind(first_frame=0, first_snapshot=0)
            for name in (REPORT, COMPARISON):
                remove_report(self.path / name)
        for name in (FIELDS, SNAPSHOTS):
            with suppress(OSError):
                (self.path / name).rmdir()

    def remove(self) -> None:
        """Remove the whole run, and its folder unless that holds something else."""
        self.clear()
        remove_copies(self.path)
        self.release()
        with writing(self.path):
            for name in (CASE, SUMMARY, LOCK):
                (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def rewind(self, first_frame: int, first_snapshot: int) -> None:
        """Remove unfinished files, and the frames and snapshots from the given steps on."""
        with writing(self.path):
            drop_frames(self.path, first_frame)
            drop_snapshots(self.path, first_snapshot)
        remove_drafts(self.path, *_NAMES)
        remove_drafts(self.path / INPUTS, r".*-[0-9a-f]{12}.*")
        for name in (FIELDS, SNAPSHOTS):
            remove_drafts(self.path / name, MESH, MAPS, r"step-\d+\.h5")


def holds_run(folder: Path) -> bool:
    """Whether a folder has a summary or a checkpoint of ours. A run writes its summary before all else."""
    for read in (lambda: read_summary(folder), lambda: read_record(folder / CHECKPOINT)):
        with suppress(InputError):
            return bool(read())
    return False


def view_script() -> str:
    return files("fsi_opt.store").joinpath("view.py.txt").read_text(encoding="utf-8")


def default_folder(name: str, resume: bool) -> Path:
    """Where results go without -o: the base of the numbered folders or, to resume, the latest of them."""
    base = Path("results", re.sub(r"[/\\\x00-\x1f]", "_", name).strip(". ")[:60] or "run")
    return latest_numbered(base) if resume else base


def latest_numbered(base: Path) -> Path:
    """The existing one of NAME, NAME-2 and so on with the highest number, or NAME if there is none."""
    names = [path.name for path in base.parent.iterdir()] if base.parent.is_dir() else []
    endings = [name.removeprefix(f"{base.name}-") for name in names if name.startswith(f"{base.name}-")]
    return _numbered(base, max((int(ending) for ending in endings if ending.isdecimal()), default=1))


def _numbered(base: Path, number: int) -> Path:
    return base if number == 1 else base.with_name(f"{base.name}-{number}")


def _create_numbered(base: Path) -> Path:
    base.parent.mkdir(parents=True, exist_ok=True)
    for number in count(1):
        with suppress(FileExistsError):
            _numbered(base, number).mkdir()
            break
    return _numbered(base, number)


def _try_lock(file: io.FileIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # Some cluster file systems have no locks. That is no reason not to run.
    return True
