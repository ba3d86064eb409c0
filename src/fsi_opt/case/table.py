"""Tables of values against time, from CSV files as people and spreadsheets save them."""

import csv
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fsi_opt.case import limits
from fsi_opt.case.table_columns import NUMERIC, Columns, Row
from fsi_opt.case.text import read_text, shown, tidy
from fsi_opt.errors import InputError

DELIMITERS = (";", "\t", "|", ",", " ")


@dataclass(frozen=True, eq=False)
class Table:
    """Linear between its rows, and constant before the first and after the last."""

    path: Path
    times: np.ndarray
    values: np.ndarray

    def __call__(self, t: float | np.ndarray) -> np.ndarray:
        return np.interp(t, self.times, self.values)

    def slope(self, t: float | np.ndarray) -> np.ndarray:
        """The derivative by `t`; at a row, the mean of the slopes on both sides."""
        slopes = np.concatenate([[0.0], np.diff(self.values) / np.diff(self.times), [0.0]])
        before, after = np.searchsorted(self.times, t, "left"), np.searchsorted(self.times, t, "right")
        return np.where(np.isnan(t), np.nan, (slopes[before] + slopes[after]) / 2)

    @property
    def digest(self) -> str:
        """Identifies the numbers, however the file spells them."""
        numbers = np.concatenate([self.times, self.values]) + 0.0  # -0 becomes 0
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]


def read_table(path: Path, column: str | None = None) -> Table:
    """Read time and one column of values; `column` is its heading, needed if there are several."""
    lines = content_lines(path)
    sample = lines[:200] + lines[200:][-200:]
    delimiter = max(DELIMITERS, key=lambda delimiter: _fit(split_rows(path, sample, delimiter)))
    headings, rows = _separate_headings(path, split_rows(path, lines, delimiter))
    columns = Columns(path, headings, rows, delimiter).choose(column)
    mark = decimal_mark(path, rows, columns, delimiter)
    times, values = (np.array([read_number(path, row, index, mark) for row in rows]) for index in columns)
    if delimiter.isspace() and columns == (0, 1) and _starts_with_counts(path, rows, times):
        rows, times, values = rows[1:], times[1:], values[1:]

    steps = np.diff(times) * (1 if times[-1] >= times[0] else -1)
    disordered = np.flatnonzero((steps < 0) | ((steps == 0) & (np.diff(values) != 0)))
    if disordered.size:
        before, row = rows[disordered[0] : disordered[0] + 2]
        raise InputError(
            f"{path}, line {row.line}: time {row.cell(columns[0])} follows {before.cell(columns[0])}. "
            "Put time in the first column and sort by it, with one value for each time."
        )
    times, first = np.unique(times, return_index=True)
    return Table(path, times, values[first])


def content_lines(path: Path, comments: bool = False) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    text = tidy(read_text(path, limits.TABLE_BYTES))
    lines = re.sub("[\xa0\u2009\u202f]", " ", text).replace("−", "-").split("\n")
    if len(lines) > limits.TABLE_LINES + 1:
        raise InputError(f"{path}: more than the limit of {limits.TABLE_LINES:,} lines. Thin the table out.")
    if max(map(len, lines)) > limits.TABLE_LINE_CHARACTERS:
        raise InputError(
            f"{path}: a line is longer than the limit of {limits.TABLE_LINE_CHARACTERS:,} characters. "
            "Give each time its own row."
        )
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    return [(number, line) for number, line in numbered if comments or not is_comment(line)]


def is_comment(line: str) -> bool:
    """A '#' starts one, unless it starts a spreadsheet's error value such as #N/A."""
    return bool(re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)|```", line))


def split_rows(path: Path, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        cells = [cell.strip().strip("'") for cell in cells]
        written = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, written, line.startswith('"')))
    return rows


def _fit(rows: list[Row]) -> tuple[int, int]:
    """How well a delimiter works: the rows with two numbers, and those of them with nothing else."""
    data = [row for row in rows if row.count_numbers() >= 2]
    return len(data), sum(row.count_numbers() == sum(map(bool, row.cells)) for row in data)


def _separate_headings(path: Path, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    start = next((index for index, row in enumerate(rows) if row.count_numbers() >= 2), len(rows))
    # A row with one number just above the data is damaged data, which must not pass for a title.
    while 0 < start < len(rows) and rows[start - 1].count_numbers():
        start -= 1
    if len(rows) - start < 2:
        raise InputError(
            f"{path}: a table needs at least two rows with a time and a value, as plain numbers "
            "separated by commas, semicolons, tabs or spaces. Dates and times such as 00:01 are not read."
        )
    headings = rows[:start]
    return headings, [row for row in rows[start:] if not headings or row.cells != headings[-1].cells]


def _starts_with_counts(path: Path, rows: list[Row], times: np.ndarray) -> bool:
    """Whether the first row is SimVascular's, with the numbers of rows and of Fourier modes.

    A row that is in order with the others is data, whatever it holds.
    """
    first = rows[0]
    whole = len(first.cells) == 2 and all(map(str.isdecimal, first.cells))
    if not whole or times[0] <= times[1] or times[-1] <= times[1]:
        return False
    if times[0] != len(rows) - 1:
        raise InputError(
            f"{path}, line {first.line}: {first.cells[0]} is neither the first time nor the number of rows "
            f"that follow, {len(rows) - 1}. Correct or remove the line, and check that the file is whole."
        )
    return True


def decimal_mark(path: Path, rows: list[Row], columns: Sequence[int], delimiter: str) -> str:
    """The mark that some number proves to be decimal; in 1,234 it could also group thousands."""
    doubtful = None
    for row in rows:
        for cell in map(row.cell, columns):
            marks = re.findall("[.,]", cell)
            if not marks or not NUMERIC.fullmatch(cell):
                continue
            if len(marks) > 1:
                return marks[-1] if marks[0] != marks[-1] else {".": ",", ",": "."}[marks[0]]
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return marks[0]
            if doubtful is None and (marks[0] == "," or delimiter == ";"):
                doubtful = row.line, cell
    if doubtful:
        line, cell = doubtful
        raise InputError(
            f"{path}, line {line}: {shown(cell)} may have a decimal mark or a thousands separator. "
            "Save the table with decimal points, commas between columns and no thousands separators."
        )
    return "."


_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(f"{mark}dD", ".ee", f"{group} '’") for mark, group in (".,", ",.")}


def read_number(path: Path, row: Row, column: int, mark: str) -> float:
    cell = row.cell(column)
    if not NUMERIC.fullmatch(cell):
        cause = f"expected a number, got {shown(cell or None)}. Correct or remove the row"
    elif not _SPELLINGS[mark].fullmatch(cell):
        cause = f"{shown(cell)} does not have the decimal mark '{mark}' of the other numbers. Use one mark"
    elif abs(value := float(cell.translate(_TO_PLAIN[mark]))) > 1e300:
        cause = f"{shown(cell)} is too large"
    else:
        return value
    raise InputError(f"{path}, line {row.line}, column {column + 1}: {cause}.")
