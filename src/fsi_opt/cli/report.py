"""fsi-opt report"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fsi_opt.cli import ranks, terminal

if TYPE_CHECKING:
    from mpi4py import MPI


def report(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="RUN", help="A run's or a search's folder, or a model file.", show_default=False
        ),
    ],
    reference: Annotated[
        Path | None, typer.Argument(metavar="[REFERENCE]", help="Another run, to overlay with RUN.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="The page to write. Default: RUN/report.html."),
    ] = None,
    time: Annotated[
        float | None, typer.Option(metavar="T", help="Picture the frame nearest to this time, not the last.")
    ] = None,
    animate: Annotated[bool, typer.Option("--animate", help="Add a film of the flow.")] = False,
) -> None:
    """Write one self-contained web page of key numbers, charts and pictures."""
    print_report(ranks.world(), source, reference, output=output, time=time, animate=animate)


def print_report(comm: "MPI.Comm", source: Path, reference: Path | None = None, **options: Any) -> None:
    """Write a page, with the options of `write_report`, and say where it is. Collective."""
    from fsi_opt.report.pages import write_report

    terminal.print_message(f"The report is in {write_report(comm, source, reference, **options)}")
