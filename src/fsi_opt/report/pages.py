"""Which page a path gets, and where it goes. Each kind is imported only if needed: some load the solver."""

from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from fsi_opt.errors import InputError
from fsi_opt.parallel import from_root, on_root
from fsi_opt.report.page import require_replaceable
from fsi_opt.store.reports import COMPARISON, REPORT
from fsi_opt.store.search_files import JOURNAL
from fsi_opt.store.summary import SUMMARY, read_summary

if TYPE_CHECKING:
    from fsi_opt.rom.compare import Comparison


def write_report(
    comm: MPI.Comm,
    source: Path,
    reference: Path | None = None,
    output: Path | None = None,
    time: float | None = None,
    animate: bool = False,
    comparison: "Comparison | None" = None,
) -> Path:
    """Write the page of a run, of a run against a reference, of a model or of a search. Collective.

    `comparison` saves comparing the two runs' fields again.
    """
    kind = from_root(comm, lambda: _kind(source, reference))
    if kind != "run" and (animate or time is not None):
        raise InputError(
            f"--animate and --time are for the report of one run, not of a {kind}. Leave them out."
        )
    name = COMPARISON if kind == "comparison" else REPORT
    path = output or (source.with_suffix(".html") if kind == "model" else source / name)
    on_root(comm, lambda: require_replaceable(path))

    if reference is not None:
        from fsi_opt.report.compare_page import compare_page

        fields = comparison or _compare_fields(comm, source, reference)
        on_root(comm, lambda: compare_page(source, reference, fields).write(path))
    elif kind == "model":
        from fsi_opt.report.model_page import model_page

        on_root(comm, lambda: model_page(source).write(path))
    elif kind == "search":
        from fsi_opt.report.optimum_page import optimum_page

        on_root(comm, lambda: optimum_page(source).write(path))
    else:
        from fsi_opt.report.run_page import run_page

        on_root(comm, lambda: run_page(source, time, animate).write(path))
    return path


def _kind(source: Path, reference: Path | None) -> str:
    if not source.exists():
        raise InputError(f"{source}: there is no such run or model.")
    if source.is_file() and source.suffix.lower() in (".yaml", ".yml"):
        raise InputError(f"{source} is a case. Run it first, and then name the run's folder.")
    if reference is not None:
        read_summary(source)
        read_summary(reference)
        return "comparison"
    if source.is_file():
        return "model"
    if (source / JOURNAL).exists():
        return "search"
    if not (source / SUMMARY).exists() and (inner := min(source.glob(f"*/*/{SUMMARY}"), default=None)):
        raise InputError(f"{source} holds runs, but is none itself. Name one, such as {inner.parent}.")
    return "run"


def _compare_fields(comm: MPI.Comm, run: Path, reference: Path) -> "Comparison | str":
    from fsi_opt.rom.compare import compare_runs

    try:
        return compare_runs(comm, run, reference)
    except InputError as error:
        # Histories can be overlaid without snapshots, and across meshes.
        return str(error)
