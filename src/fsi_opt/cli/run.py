"""fsi-opt run"""

import re
import shlex
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Annotated

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.cli.report import print_report
from fsi_opt.cli.signals import StopSignals
from fsi_opt.errors import FsiError, InputError, SolverError, Stopped


def run(
    case_file: CaseFile,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="The run's folder. Default: results/NAME."),
    ] = None,
    overrides: Overrides = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run in DIR.")] = False,
    start_from: Annotated[
        Path | None,
        typer.Option("--from", metavar="RUN", help="Start from the last state and time of another run."),
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Run with a reduced model, from the start of its training window."),
    ] = None,
    max_wall_time: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Stop, resumably, after this long: 600, 90m, 2h or 1:30:00."),
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Print where the time went.")] = False,
    report: Annotated[bool, typer.Option("--report", help="Write DIR/report.html at the end.")] = False,
) -> None:
    """Run a case, alone or under mpirun."""
    began, signals = perf_counter(), StopSignals()
    allowed = None if max_wall_time is None else parse_wall_time(max_wall_time)
    comm = ranks.world()
    case = read_case(comm, case_file, overrides)

    from fsi_opt.cli.progress import RunProgress
    from fsi_opt.parallel import from_root, on_root
    from fsi_opt.rom.methods import model_domain, reduced_solver
    from fsi_opt.simulation.loop import Simulation, full_solver
    from fsi_opt.store.folder import start_mode

    simulation = Simulation(
        case,
        output or from_root(comm, lambda: _default_folder(case_file, case.name, resume)),
        comm,
        make_stepper=full_solver if model is None else partial(reduced_solver, model),
        domain=on_root(comm, lambda: model_domain(model, case)),
        start=start_mode(resume, overwrite, named=output is not None),
        start_from=start_from,
        max_wall_time=None if allowed is None else allowed - (perf_counter() - began),
        should_stop=signals.received,
    )
    terminal.print_message(
        f"{f'Resuming at t = {simulation.time:g}' if simulation.steps else 'Running'} in "
        f"{simulation.folder}: {sum(simulation.stepper.unknowns.values()):,} unknowns on {comm.size} "
        f"rank{'s' * (comm.size > 1)}."
    )
    try:
        with RunProgress(simulation) as progress:
            simulation.run(progress)
    except SolverError:
        if report:
            with suppress(FsiError):  # The run's own failure is the one to tell.
                print_report(comm, simulation.folder)
        raise
    on_root(comm, lambda: _print_result(simulation.folder, profile))
    if simulation.status == "stopped":
        why = "on request" if signals.received() else "by --max-wall-time"
        raise Stopped(f"Stopped {why}. Continue with: {_resume_command(simulation.folder, model)}")
    if report:
        print_report(comm, simulation.folder)
    else:
        print(
            f"For a page of charts and pictures: {shlex.join(['fsi-opt', 'report', str(simulation.folder)])}"
        )


def parse_wall_time(text: str) -> float:
    """Seconds, from a number with an optional s, m, h or d, or from H:MM:SS."""
    if match := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text.strip()):
        return 3600 * int(match[1]) + 60 * int(match[2]) + int(match[3])
    if match := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *(|s|m|min|h|d)", text.strip().lower()):
        return float(match[1]) * {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}[match[2]]
    raise InputError(f"--max-wall-time {text}: not a duration. Write seconds (600), 90m, 2h or 1:30:00.")


def _default_folder(case_file: Path, name: str, resume: bool) -> Path:
    from fsi_opt.store.folder import default_folder
    from fsi_opt.store.inputs import CASE
    from fsi_opt.store.summary import SUMMARY

    if resume and case_file.name == CASE and (case_file.parent / SUMMARY).exists():
        return case_file.parent
    return default_folder(name, resume)


def _resume_command(folder: Path, model: Path | None) -> str:
    from fsi_opt.store.inputs import CASE

    reduced = [] if model is None else ["--model", str(model)]
    return shlex.join(["fsi-opt", "run", str(folder / CASE), *reduced, "-o", str(folder), "--resume"])


def _print_result(folder: Path, profile: bool) -> None:
    from fsi_opt.store.cycle_maps import MAP_INDEXES
    from fsi_opt.store.series import INDEXES
    from fsi_opt.store.summary import read_summary

    summary = read_summary(folder)
    terminal.print_table(
        ["Quantity", "Final", "Average", "Mean ± amplitude", "Frequency"],
        (
            [name, f"{found['final']:.6g}", f"{found['average']:.5g}" if "average" in found else ""]
            + (
                [f"{found['mean']:.5g} ± {found['amplitude']:.5g}", f"{found['frequency']:.4g}"]
                if "mean" in found
                else ["", ""]
            )
            for name, found in summary["quantities"].items()
            if name != "iterations" and found["final"] is not None
        ),
    )
    if profile:
        sections = sorted(summary["profile"].items(), key=lambda item: -item[1])
        loop = max(summary["profile"]["total"], 1e-9)
        terminal.print_table(
            ["Time loop", "Seconds", "Share"],
            ([name, f"{seconds:.3f}", f"{100 * seconds / loop:.1f} %"] for name, seconds in sections),
        )
        terminal.print_table(
            ["Linear algebra", "Count"], ([k, f"{n:,}"] for k, n in summary["counts"].items())
        )
    print(
        f"{summary['status'].capitalize()} at t = {summary['time']:g} after {summary['steps']} "
        f"step{'s' * (summary['steps'] != 1)}, of {summary['mean_iterations']:.1f} iterations and "
        f"{summary['seconds_per_step']:.3g} s on average."
    )
    if remeshings := summary.get("remeshings"):
        print(f"The fluid was remeshed {'once' if remeshings == 1 else f'{remeshings} times'}.")
    if (changes := summary.get("cycle_changes")) and changes[-1] is not None:
        verdict = "Periodic after" if summary.get("periodic") else "It has"
        print(f"{verdict} {summary['cycles']} cycles: the last two differ by {100 * changes[-1]:.2g} %.")
    if (estimate := summary.get("error_indicator")) is not None:
        text = f"The reduced model's estimated error is {100 * estimate:.2g} %"
        known = {name: each for name, each in summary.get("quantity_errors", {}).items() if each is not None}
        if known:
            worst = max(known, key=known.__getitem__)
            text += f" in the fields, and at most {100 * known[worst]:.2g} % of a column's range ({worst})"
        print(f"{text}.")
    maps = [name for name in MAP_INDEXES if (folder / name).exists()]
    print(f"Results are in {folder}: {', '.join(['history.csv', 'summary.json', *maps])}")
    if series := [name for name in INDEXES.values() if (folder / name).exists()]:
        script = shlex.quote(str(folder / "view.py"))
        print(f"To see {' and '.join(series)}: paraview --script={script}")
