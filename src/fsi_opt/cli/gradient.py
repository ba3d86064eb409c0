"""fsi-opt gradient"""

import json
from pathlib import Path
from time import perf_counter
from typing import Annotated

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.cli.signals import StopSignals

_LINE_SECONDS = 5.0


class _Lines:
    """Tells now and then how far the run or the sweep is."""

    def __init__(self) -> None:
        #: What is under way, when it was first heard of, and how far it was then.
        self._what, self._began, self._done = "", 0.0, 0.0
        self._due = perf_counter() + _LINE_SECONDS

    def __call__(self, what: str, done: float) -> None:
        now = perf_counter()
        if what != self._what:
            self._what, self._began, self._done = what, now, done
        elif now >= self._due:
            left = (now - self._began) * (1 - done) / (done - self._done)
            terminal.print_message(f"{what.capitalize()}: {done:.0%}, {terminal.duration(left)} left")
            self._due = now + max(_LINE_SECONDS, min((now - self._began) / 50, 300))


def gradient(
    case_file: CaseFile,
    objective: Annotated[
        str,
        typer.Option(
            "--of",
            metavar="OBJECTIVE",
            help='Such as "average(body_fx, 2, 4)" or "final(A_dy)".',
            show_default=False,
        ),
    ],
    wrt: Annotated[
        list[str] | None,
        typer.Option(
            "--wrt", metavar="NAME", help="A parameter; all that can vary unless given. Repeatable."
        ),
    ] = None,
    model: Annotated[
        Path | None, typer.Option("--model", metavar="FILE", help="Differentiate this reduced model instead.")
    ] = None,
    start_from: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="RUN", help="Start from another run's last state, which is held fixed."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    overrides: Overrides = None,
) -> None:
    """Print an objective's value, and its exact derivative by each parameter."""
    signals, comm = StopSignals(), ranks.world()
    case = read_case(comm, case_file, overrides)

    from fsi_opt.analysis.differentiation import differentiate

    names = [name.strip() for each in wrt or () for name in each.split(",")]
    with signals.listening():
        found = differentiate(case, comm, objective, names, model, start_from, _Lines())
    if as_json:
        print(json.dumps(found._asdict(), indent=2))
        return
    print(f"{objective.strip()} = {found.value:.9g}\n")
    rows = []
    for name, slope in found.gradient.items():
        value = case.parameters[name]
        relative = f"{slope * value / found.value + 0.0:.4g}" if found.value else "-"
        rows.append([name, f"{value:.9g}", f"{slope:.7g}", relative])
    terminal.print_table(["Parameter", "Value", "Derivative", "% per % of the parameter"], rows)
