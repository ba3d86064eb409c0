"""fsi-opt modes"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.cli.signals import StopSignals
from fsi_opt.errors import InputError


def modes(
    case_file: CaseFile,
    count: Annotated[
        int | None,
        typer.Option(metavar="N", help="How many modes. Default: 6, or as many as the rigid bodies have."),
    ] = None,
    onset: Annotated[
        str | None,
        typer.Option(metavar="NAME=A:B", help="Find where, from A to B, the steady state turns unstable."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="The modes' folder. Default: results/NAME-modes."),
    ] = None,
    overrides: Overrides = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the modes in DIR.")] = False,
) -> None:
    """Find the frequencies, growth rates and shapes of small motions about the steady state."""
    signals, comm = StopSignals(), ranks.world()
    span = None if onset is None else _parse_range(onset)
    case = read_case(comm, case_file, overrides)

    from fsi_opt.analysis.modes.onset import Range
    from fsi_opt.analysis.modes.results import find_modes, require_onset
    from fsi_opt.store.folder import default_folder, start_mode

    with signals.listening():
        result = find_modes(
            comm,
            case,
            output or default_folder(f"{case.name}-modes", resume=False),
            count=count,
            onset=span and Range(*span),
            start=start_mode(False, overwrite, named=output is not None),
        )
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        _print(result)
    require_onset(result)


def _parse_range(text: str) -> tuple[str, float, float]:
    name, _, given = text.partition("=")
    try:
        first, last = map(float, given.split(":"))
    except ValueError:
        raise InputError(
            f"--onset {text}: write NAME=A:B, for a parameter and its range, as in U=0.5:2."
        ) from None
    return name.strip(), first, last


def _print(result: Mapping[str, Any]) -> None:
    from fsi_opt.analysis.modes.page import table, verdict

    terminal.print_table(*table(result["modes"]))
    if dry := result.get("dry_modes"):
        print(f"Dry frequencies (Hz): {', '.join(format(mode['frequency'], '.6g') for mode in dry)}")
    print(verdict(result))
    print(f"The shapes and report.html are in {result['folder']}")
