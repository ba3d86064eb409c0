"""fsi-opt optimize and fsi-opt calibrate"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.cli.signals import StopSignals
from fsi_opt.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from fsi_opt.analysis.search.goal import Goal, Options
    from fsi_opt.case import Case
    from fsi_opt.simulation.loop import Simulation

_SHORT_RUN_SECONDS = 5.0

Vary = Annotated[list[str], typer.Option(metavar="NAME=A:B", help="A parameter and its bounds. Repeatable.")]
Model = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Search on a reduced model. It is never changed.")
]
Output = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="DIR", help="The results' folder. Default: results/NAME-COMMAND."),
]
StartFrom = Annotated[
    Path | None,
    typer.Option("--from", metavar="RUN", help="Start every run from the last state of this one."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue the search in DIR.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the search in DIR.")]
Tolerance = Annotated[float, typer.Option(metavar="X", help="End at steps of this share of each range.")]
Agreement = Annotated[
    float, typer.Option(metavar="X", help="How far a model or a deformed mesh may be from a full run.")
]
MaxRuns = Annotated[int, typer.Option(metavar="N", help="Stop after about this many runs, resumably.")]
NoCheck = Annotated[bool, typer.Option("--no-check", help="Leave out the full run at the optimum.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print optimum.json instead of tables.")]
#: One --vary may be followed by several ranges.
More = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")]


def optimize(
    case_file: CaseFile,
    vary: Vary,
    minimize: Annotated[
        str | None, typer.Option(metavar="OBJECTIVE", help='Such as "average(body_fx, 2, 3)".')
    ] = None,
    maximize: Annotated[str | None, typer.Option(metavar="OBJECTIVE", help="In place of --minimize.")] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CONSTRAINT", help='Such as "peak(tip_dy) <= 0.01", or with >= or ==. Repeatable.'
        ),
    ] = None,
    model: Model = None,
    output: Output = None,
    overrides: Overrides = None,
    start_from: StartFrom = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, adjoint, differences or derivative-free.")
    ] = "auto",
    tolerance: Tolerance = 1e-3,
    agreement: Agreement = 0.02,
    max_runs: MaxRuns = 300,
    no_check: NoCheck = False,
    as_json: AsJson = False,
    more: More = None,
) -> None:
    """Find the parameters that make an objective least, within bounds and constraints."""
    signals, comm = StopSignals(), ranks.world()
    case, bounds = read_case(comm, case_file, overrides), _bounds([*vary, *(more or [])])

    from fsi_opt.analysis.optimization import Optimization
    from fsi_opt.analysis.search.goal import Options

    options = Options(model, start_from, tolerance, agreement, max_runs, not no_check)
    goal = Optimization(case, minimize, maximize, subject_to or [], method, options)
    _print(_search(comm, signals, case, goal, bounds, options, output, resume, overwrite), as_json)


def calibrate(
    case_file: CaseFile,
    data: Annotated[
        Path,
        typer.Option(metavar="FILE.csv", help="Measurements: `time`, and columns named as the history's."),
    ],
    vary: Vary,
    model: Model = None,
    output: Output = None,
    overrides: Overrides = None,
    start_from: StartFrom = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    noise: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=X", help="A column's standard deviation, if it is known. Repeatable."),
    ] = None,
    tolerance: Tolerance = 1e-3,
    agreement: Agreement = 0.02,
    max_runs: MaxRuns = 300,
    no_check: NoCheck = False,
    as_json: AsJson = False,
    more: More = None,
) -> None:
    """Fit parameters to measurements, with their standard errors."""
    signals, comm = StopSignals(), ranks.world()
    case, bounds = read_case(comm, case_file, overrides), _bounds([*vary, *(more or [])])
    levels = _named(
        "--noise", noise or [], float, "COLUMN=X with a standard deviation, as in inlet_pressure=50"
    )

    from fsi_opt.analysis.calibration import Calibration
    from fsi_opt.analysis.measurements import Measurements
    from fsi_opt.analysis.search.goal import Options
    from fsi_opt.parallel import from_root

    options = Options(model, start_from, tolerance, agreement, max_runs, not no_check)
    goal = Calibration(from_root(comm, lambda: Measurements(data)), levels, options)
    _print(_search(comm, signals, case, goal, bounds, options, output, resume, overwrite), as_json)


def _bounds(texts: list[str]) -> dict[str, tuple[float, float]]:
    def ends(text: str) -> tuple[float, float]:
        low, high = map(float, text.split(":"))
        return low, high

    return _named("--vary", texts, ends, "NAME=A:B for a parameter between A and B, as in E=500:2000")


def _named[T](option: str, texts: list[str], read: Callable[[str], T], usage: str) -> dict[str, T]:
    values: dict[str, T] = {}
    for text in texts:
        name, _, given = (part.strip() for part in text.rpartition("="))
        if name in values:
            raise InputError(f"{option} names {name} twice. Keep one.")
        try:
            values[name] = read(given.replace("−", "-") if name else "")
        except ValueError:
            raise InputError(
                f"{option} {text}: write {usage}. An objective with spaces needs quotes."
            ) from None
    return values


def _search(
    comm: "MPI.Comm",
    signals: StopSignals,
    case: "Case",
    goal: "Goal",
    bounds: dict[str, tuple[float, float]],
    options: "Options",
    output: Path | None,
    resume: bool,
    overwrite: bool,
) -> dict[str, Any]:
    from fsi_opt.analysis.search.study import run_study
    from fsi_opt.parallel import from_root
    from fsi_opt.parametric.batch import Control
    from fsi_opt.store.folder import default_folder, start_mode

    folder = output or from_root(comm, lambda: default_folder(f"{case.name}-{goal.command}", resume))
    start = start_mode(resume, overwrite, named=output is not None)
    return run_study(comm, case, goal, bounds, folder, options, start, Control(signals.received, _progress))


@contextmanager
def _progress(simulation: "Simulation") -> Iterator[Callable[["Simulation"], None]]:
    """A short run gets only its closing line."""
    from fsi_opt.cli.progress import RunProgress

    due = perf_counter() + _SHORT_RUN_SECONDS
    with RunProgress(simulation) as show:
        yield lambda now: show(now) if perf_counter() > due else None


def _print(result: dict[str, Any], as_json: bool) -> None:
    from fsi_opt.report.optimum_page import is_corrected, optimum_tables

    if as_json:
        print(json.dumps(result, indent=2))
        return
    for table in optimum_tables(result):
        terminal.print_table(table.headers, ([cell.replace("−", "-") for cell in row] for row in table.rows))
    value, first = result["value"], result["start"]["value"]
    if "objective" in result:
        print(f"{result['objective']} = {value:.6g}, from {first:.6g} at the start.")
    else:
        print(
            f"The misfit is {100 * value:.3g} % of the data's ranges, from {100 * first:.3g} % at the start."
        )
    for group in result.get("inseparable", ()):
        print(f"The data cannot separate {', '.join(group[:-1])} and {group[-1]}.")
    if check := {each["run"]: each for each in result["checks"] if each["of"] != "full"}.get(result["run"]):
        predictor = "the model" if result["model"] else "the deformed mesh"
        predictor += ", once that was corrected by the check before" * is_corrected(result, check)
        worst = 100 * max(check["differences"].values())
        # No difference is left if the last search has started from that run's own mesh.
        found = f"is within {worst:.2g} % of {predictor}" if worst > 1e-4 else "confirms it"
        print(f"The full run in {check['run']} {found}.")
    print(f"Results are in {result['folder']}: optimum.json, report.html")
