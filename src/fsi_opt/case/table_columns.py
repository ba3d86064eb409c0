"""Which column of a table is time, and which holds the values. Where time is in doubt, it is refused."""

import re
from pathlib import Path
from typing import NamedTuple

from fsi_opt.case.text import fold, nearest, shown
from fsi_opt.errors import InputError

NUMERIC = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|[ '’]\d{3})*\.?|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_TIME = r"(t|(?i:time|zeit|temps|tiempo|tempo))"
# From the surest down. The last kind could also head values, so it counts only beside row numbers.
TIME_HEADINGS = (
    re.compile(rf"{_TIME}\s*([(\[/].*)?"),
    re.compile(rf"{_TIME}\s*_.*"),
    re.compile(r"(?i)(times|timestamp|elapsed([ ._]time)?|(milli)?seconds?|m?secs?|minutes)\s*([(\[].*)?"),
    re.compile(rf"(?i)(.*[\W_])?{_TIME}([\W_].*)?|[(\[]?m?s[)\]]?"),
)
INDEX_HEADING = re.compile(r"(?i)index|idx|row|id|n[or]\.?|sample|unnamed: \d+|\.\.\.\d+")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    written: int  # the number of cells with those
    starts_quoted: bool

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def count_numbers(self) -> int:
        return sum(NUMERIC.fullmatch(cell) is not None for cell in self.cells)


class Columns:
    """The columns of the rows of data, under the rows of text above them."""

    def __init__(self, path: Path, above: list[Row], rows: list[Row], delimiter: str) -> None:
        self.path, self.rows = path, rows
        self.width = max(row.written for row in rows)
        self.numeric = sorted({i for row in rows for i, x in enumerate(row.cells) if NUMERIC.fullmatch(x)})
        # The last two rows above the data may be names and units.
        self.headings = [row for row in above[-2:] if len(row.cells) > self.numeric[1]]
        if self._lacks_first_heading(delimiter):
            self.headings = [row._replace(cells=["", *row.cells]) for row in self.headings]

    def choose(self, name: str | None) -> tuple[int, int]:
        """The column of time, and that of the values, which is headed `name` if that is given."""
        named = [i for i in self.numeric if name is not None and fold(name) in map(fold, self._labels(i))]
        row_numbers = [index for index in self.numeric if self._numbers_the_rows(index)]
        time = self._time(row_numbers, named)
        others = [index for index in self.numeric if index != time]
        if name is not None:
            names = [label for index in others for label in self._labels(index)]
            others = [index for index in named if index != time]
            if len(others) != 1:
                raise InputError(
                    f"{self.path}: expected one column of values headed {shown(name)}, found {len(others)}."
                    f"{nearest(name, names)} The headings are: {', '.join(names) or 'none'}."
                )
        elif len(others) > 1 and time != self.numeric[0]:
            skipped = [*row_numbers, self.numeric[0]] if self._first_is_unnamed() else row_numbers
            others = [index for index in others if index not in skipped] or others
        if name is None and others[0] in row_numbers and self._counts_up(others[0]):
            raise InputError(f"{self.path}: it has row numbers and times, but no column of values.")
        if len(others) > 1:
            line = max(self.rows, key=Row.count_numbers).line
            raise InputError(
                f"{self.path}, line {line}: {len(others) + 1} columns of numbers, not a time and one value. "
                f'Choose by heading, as in table("{self.path.name}", t, "HEADING"); or, if the numbers have '
                "decimal commas, separate the columns with semicolons."
            )
        for row in self.rows if self.headings else ():
            if len(row.cells) > (width := len(self.headings[-1].cells)) and row.count_numbers() > width:
                raise InputError(
                    f"{self.path}, line {row.line}: more numbers than headings. "
                    "With decimal commas, separate the columns with semicolons."
                )
        return time, others[0]

    def _time(self, row_numbers: list[int], named: list[int]) -> int:
        """The column with the surest heading of a time; failing that the first, if nothing speaks against."""
        first = self.numeric[0]
        for rank, pattern in enumerate(TIME_HEADINGS[: None if first in row_numbers else -1]):
            found = [i for i in self.numeric if self._is_headed(i, pattern) and (rank < 2 or i not in named)]
            for rival in found[1:]:
                if self._cells(rival) != self._cells(found[0]) and rival not in named:
                    raise self._doubt(rival, f"is headed as time, and so is column {found[0] + 1}")
            if found:
                return found[0]
        for index in sorted({*range(self.width)} - {*self.numeric}):
            cells = self._cells(index)
            like_a_clock = len({*cells}) > 1 and all(re.match(r"[+-]?\.?\d", cell) for cell in cells)
            headed = any(self._is_headed(index, pattern) for pattern in TIME_HEADINGS[:-1])
            if headed or (index < first and like_a_clock):
                raise self._doubt(index, f"seems to be time, but {shown(cells[0])} is not a plain number")
        if first in row_numbers and (len(self.numeric) > 2 or self._counts_up(first)):
            raise self._doubt(first, "may hold row numbers or times, and no other is headed as time")
        return first

    def _doubt(self, column: int, cause: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.rows[0].line}: column {column + 1} {cause}. "
            "Give the times as plain numbers, in one column headed 'time'."
        )

    def _cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def _labels(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.headings if row.cell(column)]

    def _is_headed(self, column: int, pattern: re.Pattern[str]) -> bool:
        # A row wider than the data may be a title, in which the word "time" heads nothing.
        return any(
            len(row.cells) <= self.width and pattern.fullmatch(row.cell(column)) for row in self.headings
        )

    def _numbers_the_rows(self, column: int) -> bool:
        """Whether it could be the index that pandas and R write. That has gaps if rows were dropped."""
        if not self.headings or not all(map(str.isdecimal, self._cells(column))):
            return False
        if len(self.numeric) > 2 and self._is_headed(column, INDEX_HEADING):
            return True
        return column == self.numeric[0] and self._first_is_unnamed()

    def _first_is_unnamed(self) -> bool:
        blank = [not row.cell(self.numeric[0]) for row in self.headings]
        # Of two rows of headings, one may be a title or hold units.
        return any(blank) if len(self.numeric) > 2 else all(blank)

    def _counts_up(self, column: int) -> bool:
        cells = self._cells(column)
        return any(cells == [str(start + row) for row in range(len(cells))] for start in (0, 1))

    def _lacks_first_heading(self, delimiter: str) -> bool:
        """R's write.table and a printed pandas frame leave no cell above their row numbers."""
        if not self.headings or any(len(row.cells) != len(self.headings[-1].cells) + 1 for row in self.rows):
            return False
        if self.numeric[-1] != len(self.headings[-1].cells):  # the surplus cell is a remark
            return False
        if all(row.starts_quoted for row in self.rows):
            return all(map(str.isdecimal, self._cells(0)))
        # Between commas, the surplus number may come from a decimal comma.
        return delimiter.isspace() and self._counts_up(0)
