"""All that a model's file says about it, as tables of text."""

from collections.abc import Iterator, Mapping
from itertools import batched
from typing import Any

from fsi_opt.rom.model_file import ModelFile

_MOST_COLUMNS = 4


def model_tables(model: ModelFile) -> Iterator[tuple[list[str], list[list[str]]]]:
    """The headers and the rows of each table."""
    yield ["Modes", "Count"], [[_label(name), str(count)] for name, count in model.modes.items()]
    if model.ranges:
        yield ["Parameter", "From", "To"], [[name, *map(_text, ends)] for name, ends in model.ranges.items()]
    runs = [
        [*(run.parameters[name] for name in model.ranges), "{:g} to {:g}".format(*run.window), run.snapshots]
        for run in model.runs
    ]
    yield ["Training run", *model.ranges, "Times", "Snapshots"], _numbered(runs)

    figures = dict(_flattened({name: v for name, v in model.figures.items() if name != "calibration"}))
    tables = {name: rows for name, rows in figures.items() if _is_table(rows)}
    yield ["Figure", "Value"], [[name, _text(value)] for name, value in figures.items() if name not in tables]
    for name, rows in tables.items():
        cells = [dict(_flattened(row)) for row in rows]
        keys = list(dict.fromkeys(key for row in cells for key in row))
        # Turned on its side, since a run may have any number of columns and a line has room for few.
        for part in batched(enumerate(cells, 1), _MOST_COLUMNS):
            yield (
                [name, *(str(number) for number, _ in part)],
                [[key, *(_text(row.get(key)) for _, row in part)] for key in keys],
            )


def _numbered(rows: list[list[Any]]) -> list[list[str]]:
    return [[str(number), *map(_text, row)] for number, row in enumerate(rows, 1)]


def _flattened(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in figures.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{_label(name)}: ")
        elif name.endswith("_bytes"):
            yield prefix + _label(name.removesuffix("_bytes")), f"{value / 1e6:,.0f} MB"
        else:
            yield prefix + _label(name), value


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, Mapping) for row in value)


def _label(name: str) -> str:
    return name.replace("_", " ")


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
