"""Measured values: columns that are headed as a history's, at their own times, and perhaps with gaps."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fsi_opt.case.table import DELIMITERS, content_lines, decimal_mark, is_comment, read_number, split_rows
from fsi_opt.case.table_columns import INDEX_HEADING, NUMERIC, TIME_HEADINGS, Row
from fsi_opt.case.text import fold, nearest
from fsi_opt.errors import InputError

#: Columns of a history that tell of the solver, and not of the case.
UNFIT = ("iterations", "velocity_mismatch")
#: What spreadsheets, R and pandas write for a value that is missing.
_GAP = re.compile(r"(?i)|-+|[–—?.]|#?n/?a|<na>|nan|null|none|missing")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)")
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
#: The headings are looked for among this many lines.
_HEAD = 200


class Series(NamedTuple):
    """One column without its gaps, by rising time. A time may come more than once."""

    times: np.ndarray
    values: np.ndarray


class Measurements:
    """A table's text. Which of its columns count depends on the case."""

    def __init__(self, path: Path) -> None:
        self.path, self._lines = path, content_lines(path, comments=True)

    def columns(self, known: Collection[str], steady: bool) -> tuple[dict[str, Series], list[str]]:
        """Those among the `known` that have values, and warnings. A steady case's data need no times."""
        delimiter, heading, places = self._headings(known)
        rows = self._rows(delimiter, heading)
        if all(row.starts_quoted and len(row.cells) == len(heading.cells) + 1 for row in rows):
            # R's write.table leaves no cell above its row numbers.
            rows = [row._replace(cells=row.cells[1:]) for row in rows]
        for row in rows:
            surplus = any(map(NUMERIC.fullmatch, row.cells[heading.written :]))
            if surplus or (delimiter == " " and len(row.cells) < len(heading.cells)):
                raise InputError(
                    f"{self.path}, line {row.line}: {len(row.cells)} values under {len(heading.cells)} "
                    "headings. Separate the columns with commas or, with decimal commas, with semicolons."
                )
        time = None if steady else self._time(heading, places)
        mark = decimal_mark(self.path, rows, [*places.values(), *([] if time is None else [time])], delimiter)
        found = {}
        for name, place in places.items():
            given = [row for row in rows if not _GAP.fullmatch(row.cell(place))]
            times = [0.0 if time is None else read_number(self.path, row, time, mark) for row in given]
            values = [read_number(self.path, row, place, mark) for row in given]
            order = np.lexsort([values, times])
            found[name] = Series(np.array(times)[order], np.array(values)[order])
        warnings = [f"{name} has no values." for name, series in found.items() if not len(series.values)]
        warnings += self._remarks(heading, [time, *places.values()], [*{*known} - {*places}])
        return {name: series for name, series in found.items() if len(series.values)}, warnings

    def _headings(self, known: Collection[str]) -> tuple[str, Row, dict[str, int]]:
        """The delimiter and the row that name the most of the known columns, with their places."""
        lines = [(number, line.lstrip("#% ")) for number, line in self._lines[:_HEAD]]
        options = [(each, row) for each in DELIMITERS for row in split_rows(self.path, lines, each)]
        folded = {fold(name): name for name in known}

        def names(row: Row) -> list[str | None]:
            return [
                cell if cell in known else folded.get(fold(cell)) or folded.get(fold(_without_unit(cell)))
                for cell in row.cells
            ]

        def merit(option: tuple[str, Row]) -> tuple[bool, bool, bool, int]:
            """A title may name columns too, but has no time, or only spaces between its words."""
            delimiter, row = option
            timed = any(pattern.fullmatch(cell) for pattern in TIME_HEADINGS[:-1] for cell in row.cells)
            return (
                any(names(row)),
                timed,
                delimiter != " " and len(row.cells) > 1,
                len({*names(row)} - {None}),
            )

        if not options or not merit(best := max(options, key=merit))[0]:
            cells = [cell for _, row in options for cell in row.cells if not NUMERIC.fullmatch(cell)]
            hint = next(filter(None, (nearest(cell, known) for cell in cells[:50] if len(cell) < 40)), "")
            raise InputError(
                f"{self.path}: no column is headed as one of the history's.{hint} "
                f"These are: {', '.join(known)}. "
                "The keys output.probes, output.forces and output.flows add others."
            )
        delimiter, heading = best
        places: dict[str, int] = {}
        for place, name in enumerate(names(heading)):
            if name in places:
                raise InputError(
                    f"{self.path}, line {heading.line}: two columns are headed {name}. "
                    "Put repeated measurements in further rows."
                )
            places |= {name: place} if name else {}
        return delimiter, heading, places

    def _rows(self, delimiter: str, heading: Row) -> list[Row]:
        """Those below the headings, but for comments, units and the like."""
        lines = [
            (number, line) for number, line in self._lines if number > heading.line and not is_comment(line)
        ]
        rows = [
            row
            for row in split_rows(self.path, lines, delimiter)
            if row.count_numbers() or _STARTS_AS_NUMBER.match(row.cell(0))
        ]
        if not rows:
            raise InputError(f"{self.path}: there are no numbers below the headings in line {heading.line}.")
        return rows

    def _time(self, heading: Row, places: Mapping[str, int]) -> int:
        free = [place for place in range(len(heading.cells)) if place not in places.values()]
        for pattern in TIME_HEADINGS:
            found = [place for place in free if pattern.fullmatch(heading.cell(place))]
            if len(found) == 1:
                return found[0]
            if found:
                break
        raise InputError(
            f"{self.path}, line {heading.line}: give the times in one column headed 'time'. "
            "Where columns were measured at different times, leave the other cells of a row empty."
        )

    def _remarks(self, heading: Row, used: Collection[int | None], others: Collection[str]) -> list[str]:
        remarks = [
            f"The column {cell} is not in the history, and is left out.{nearest(cell, others)}"
            for place, cell in enumerate(heading.cells)
            if cell and place not in used and fold(cell) not in (*map(fold, UNFIT), "time")
            if not INDEX_HEADING.fullmatch(cell)
        ]
        units = [
            cell for place, cell in enumerate(heading.cells) if place in used and cell != _without_unit(cell)
        ]
        return remarks + [f"Units are not converted, so they must be the case's: {', '.join(units)}."] * bool(
            units
        )


def _without_unit(heading: str) -> str:
    return _UNIT.sub("", heading) or heading
