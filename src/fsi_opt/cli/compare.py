"""fsi-opt compare"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.report import print_report
from fsi_opt.cli.signals import StopSignals


def compare(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The run to judge.", show_default=False)],
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="The run taken as the truth.", show_default=False)
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
    fields: Annotated[
        Path | None,
        typer.Option("--fields", metavar="DIR", help="Write the pointwise error as XDMF into a new folder."),
    ] = None,
    report: Annotated[
        bool, typer.Option("--report", help="Overlay the two runs in RUN/compare.html.")
    ] = False,
) -> None:
    """Print the relative errors of a run against another on the same mesh."""
    signals, comm = StopSignals(), ranks.world()

    from fsi_opt.rom.compare import compare_runs

    with signals.listening():
        found = compare_runs(comm, run, reference, fields)
    if report:
        print_report(comm, run, reference, comparison=found)
    if as_json:
        print(json.dumps(asdict(found), indent=2))
        return
    shared = (
        f"{found.snapshots} shared snapshot(s)" if found.snapshots else "Two meshes, so only the histories"
    )
    print(f"{shared}, from t = {found.window[0]:g} to {found.window[1]:g}.\n")
    sides = {"fluid": found.fluid, "solid": found.solid}
    for headers, errors in (
        (["Field", "Relative error"], sides),
        (["Quantity", "Largest error over the peak"], found.quantities),
        (["Field or quantity", "Error over its variation"], found.against_variation),
    ):
        terminal.print_table(
            headers, ([name, "-" if error is None else f"{error:.3e}"] for name, error in errors.items())
        )
    if fields is not None:
        print(f"The pointwise error is in {', '.join(map(str, sorted(fields.glob('*.xdmf'))))}")
