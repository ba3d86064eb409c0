"""history.csv: one row a step."""

import csv
import io
import os
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from fsi_opt.errors import InputError
from fsi_opt.store.files import writing

HISTORY = "history.csv"
_FORMULA = re.compile(r"'*[=+\-@]")


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def _names(header: list[str]) -> list[str]:
    return list(map(from_text, header))


class HistoryWriter:
    """Appends rows, unbuffered. For one rank only.

    A write error waits in `error` until `sync`, so that the ranks need not agree after every row.
    """

    def __init__(self, folder: Path, columns: list[str], kept_bytes: int = 0) -> None:
        self._path = folder / HISTORY
        self.error: OSError | None = None
        with writing(self._path):
            self._file = io.FileIO(self._path, "a")
            self._file.truncate(kept_bytes)
        if not kept_bytes:
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(map(as_text, columns))
            self._write(header.getvalue())

    def append(self, time: float, iterations: int, monitors: Iterable[float | None]) -> None:
        cells = ["" if value is None else repr(float(value)) for value in monitors]
        self._write(",".join([repr(float(time)), str(iterations), *cells]) + "\n")

    def sync(self) -> None:
        """Put every row safely on disk, or raise WriteError."""
        with writing(self._path):
            if self.error is not None:
                raise self.error
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _write(self, line: str) -> None:
        rest = line.encode()
        try:
            while rest and self.error is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self.error = error


def place_to_resume(folder: Path, columns: list[str], steps: int) -> tuple[list[str], int]:
    """The columns that the run began with, and the length of the header and the first `steps` rows.

    Refuses a file that cannot be continued with some of `columns`.
    """
    path = folder / HISTORY
    advice = f"To go on from the saved state in a new folder, use --from {folder}."
    if steps == 0:
        return columns, 0
    try:
        with path.open("rb") as file:
            found = _names(next(csv.reader([file.readline().decode("utf-8-sig", "replace")])))
            rows = sum(line.endswith(b"\n") for line in islice(file, steps))
            length = file.tell()
    except (OSError, csv.Error) as error:
        raise InputError(f"Cannot resume: {path} is unreadable ({error}). {advice}") from error
    if found[:2] != columns[:2] or not set(found) <= set(columns):
        changed = ", ".join(sorted(set(found) - set(columns))) or "their order"
        raise InputError(
            f"Cannot resume: this case's columns differ from those of {path} in {changed}. "
            f"Keep the run's output keys as they were. {advice}"
        )
    if rows < steps:
        raise InputError(f"Cannot resume: {path} has {rows} rows, but the run took {steps} steps. {advice}")
    return found, length


def read_history(folder: Path) -> dict[str, np.ndarray]:
    """The columns by name, with NaN for empty cells. A row that is still being written is left out."""
    path = folder / HISTORY
    if not path.is_file():
        return {}
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(line for line in file if line.endswith("\n"))
            columns = _names(next(rows, []))
            if not columns:
                return {}
            numbers = ([float(cell or "nan") for cell in row] for row in rows if row)
            table = np.fromiter(numbers, dtype=np.dtype((float, (len(columns),))))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"Cannot read {path}: it is not as a run wrote it ({error}).") from error
    return dict(zip(columns, np.ascontiguousarray(table.T), strict=True))
