"""The `fsi-opt` program: its commands, and how failures become messages and exit statuses."""

import sys
import traceback
from typing import Annotated

import typer

from fsi_opt import __version__
from fsi_opt.cli import (
    check,
    compare,
    converge,
    gradient,
    init,
    modes,
    optimize,
    ranks,
    report,
    rom,
    run,
    schema,
    sweep,
    terminal,
    verify,
)
from fsi_opt.errors import FsiError, SolverError, Stopped

app = typer.Typer(
    help="Fluid-structure interaction, from a case file to a report.",
    epilog="Exit status: 0 done; 2 bad input, nothing run; 3 the solver failed; 4 stopped, resumable.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(run.run)
app.command()(check.check)
app.command()(init.init)
app.command()(report.report)
app.command()(sweep.sweep)
app.command()(gradient.gradient)
app.command()(modes.modes)
app.command()(optimize.optimize)
app.command()(optimize.calibrate)
app.command()(converge.converge)
app.command()(compare.compare)
app.command()(verify.verify)
app.command()(schema.schema)
app.add_typer(rom.app, name="rom")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fsi-opt {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback with any error.")] = False,
) -> None:
    pass


def main() -> None:
    output = terminal.guard_streams()
    try:
        _run_command()
    except SystemExit as end:
        sys.stdout.flush()
        # A reader that has seen enough, such as `head`, is no failure.
        if output.failure is None or isinstance(output.failure, BrokenPipeError):
            raise
        terminal.print_error(
            f"Cannot write to standard output: {output.failure.strerror}. "
            "Free some space, or send it elsewhere. Only the printed text is lost."
        )
        sys.exit(end.code or SolverError.exit_status)


def _run_command() -> None:
    # --debug is taken out here so that it may stand anywhere, with any command.
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    debug = "--debug" in sys.argv[1:]
    terminal.set_up(speaks=ranks.launcher_rank() == 0)
    try:
        app(arguments, prog_name="fsi-opt")
    except FsiError as error:
        if debug:
            traceback.print_exc()
        (terminal.print_message if isinstance(error, Stopped) else terminal.print_error)(str(error))
        sys.exit(error.exit_status)
    except MemoryError:
        advice = "Error: out of memory. Use a coarser mesh, or more machines.\n"
        ranks.abort(traceback.format_exc() + advice if debug else advice, SolverError.exit_status)
    except Exception:
        ranks.abort(traceback.format_exc() + "This is a bug in fsi-opt. Please report it.\n", 1)
