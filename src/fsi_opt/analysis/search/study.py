"""A search from start to end: refusing what can be refused, searching, and writing the results."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.analysis.search import models
from fsi_opt.analysis.search.goal import Goal, Options
from fsi_opt.analysis.search.journal import Journal
from fsi_opt.analysis.search.predictors import Bench
from fsi_opt.analysis.search.results import write_evaluations, write_results
from fsi_opt.analysis.search.rounds import Answer, Rounds
from fsi_opt.analysis.search.runs import history_layout, shape_names
from fsi_opt.analysis.search.space import Bounds, Space
from fsi_opt.case import Case
from fsi_opt.errors import FsiError, SolverError, Stopped
from fsi_opt.logs import without_repeats
from fsi_opt.mesh.load import load_domain
from fsi_opt.parallel import from_root, on_root
from fsi_opt.parametric.batch import Control
from fsi_opt.simulation.starting import start_digest
from fsi_opt.store.columns import FULL_ORDER_ONLY
from fsi_opt.store.files import WriteError
from fsi_opt.store.folder import Start
from fsi_opt.store.provenance import Provenance
from fsi_opt.store.search_files import EVALUATIONS

log = logging.getLogger("fsi_opt")


def run_study(
    comm: MPI.Comm,
    case: Case,
    goal: Goal,
    bounds: Bounds,
    folder: Path,
    options: Options,
    start: Start = "new",
    control: Control | None = None,
) -> dict[str, Any]:
    """Search, write the results, and return optimum.json's contents and the `folder`. Collective.

    A search that ends without a confirmed optimum writes its results too, and then raises.
    """
    control, space = control or Control(), Space(case, bounds)
    options.require_valid()
    inputs = {"--model": options.model, "--from": options.start_from, **goal.files}
    journal = Journal(comm, folder, start, inputs)
    try:
        with interrupts.listening(control.should_stop), without_repeats():
            result = _study(Bench(comm, journal, goal, control), case, goal, space, options)
    except FsiError as error:
        if not journal.used:
            raise
        with suppress(WriteError):
            on_root(comm, lambda: write_evaluations(journal, goal))
        if isinstance(error, Stopped):
            raise Stopped(
                f"Stopped on request. Repeat the command with -o {journal.folder} --resume."
            ) from None
        raise
    finally:
        journal.release()
    if result["status"] == "failed":
        raise SolverError(f"{result['message']} The best point that was found is in {journal.folder}.")
    if result["status"] == "stopped":
        raise Stopped(
            f"{result['message']} The best point so far is in {journal.folder}. "
            "To go on, repeat the command with --resume and a higher --max-runs."
        )
    return result | {"folder": str(journal.folder)}


def _study(bench: Bench, case: Case, goal: Goal, space: Space, options: Options) -> dict[str, Any]:
    comm, journal, source = bench.comm, bench.journal, options.start_from
    shapes = from_root(comm, lambda: shape_names(case, space.names))
    state = from_root(comm, lambda: start_digest(source))
    domain = on_root(comm, lambda: load_domain(case))
    path = options.model
    model = from_root(comm, lambda: models.fitting_model(path, case, space, domain) if path else None)
    layout = from_root(comm, lambda: models.history_layout(model, case, space, source))
    columns, times = layout or history_layout(comm, case, domain, source)
    if model and model.method == "hyper":
        columns = [name for name in columns if name not in FULL_ORDER_ONLY]
    prepared = goal.prepare(case, columns, times)
    rounds = Rounds(bench, prepared, goal, space, options, model, shapes)

    plan = {"command": goal.command, **goal.plan(), "--vary": space.bounds, "parameters": case.parameters}
    plan |= {"--tolerance": options.tolerance, "--agreement": options.agreement}
    identity = model.identity if model else ""
    journal.open(case, from_root(comm, lambda: Provenance.of(case, domain, identity, state)), plan)
    log.info("Searching over %s, in %s", ", ".join(space.names), journal.folder)
    on_root(comm, lambda: _warn(goal.warnings))
    result = _result(rounds, rounds.run(), goal, journal, options)
    on_root(comm, lambda: _warn(result["warnings"]))
    return from_root(comm, lambda: write_results(journal, goal, case, result))


def _result(rounds: Rounds, answer: Answer, goal: Goal, journal: Journal, options: Options) -> dict[str, Any]:
    """The contents of optimum.json."""
    response, (unit, converged), space = answer.response, answer.found, answer.response.space
    own = goal.result(response, unit)
    message = own.pop("failure", None) or answer.failure
    status = "failed" if message else "finished"
    if not converged:
        status, message = "stopped", f"The search has not converged in {journal.runs} runs."
    warnings = [*goal.warnings, *rounds.warnings, *own.pop("warnings")]
    warnings += [
        f"{name} is at the end of the model's range, and may be better beyond it."
        for name in rounds.confined(response, unit)
    ]
    if rounds.model and not rounds.checks:
        warnings.append("No full run has checked this optimum of a model.")
    if failed := sum(each.failure is not None for each in journal.used):
        warnings.append(f"{failed} of {len(journal.used)} points failed. {EVALUATIONS} says why.")
    at_bounds = np.minimum(unit, 1 - unit) < min(options.tolerance, 1e-3)
    return {
        "status": status,
        **({"message": message} if message else {}),
        "command": goal.command,
        "parameters": space.point(unit),
        **own,
        "bounds": space.bounds,
        "at_bounds": list(compress(space.names, at_bounds)),
        "evaluations": len(journal.used),
        "model": str(rounds.model.path) if rounds.model else None,
        "checks": rounds.checks,
        "run": answer.run,
        "warnings": warnings,
    }


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)
