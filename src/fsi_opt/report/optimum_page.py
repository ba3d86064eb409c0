"""The report of an optimisation or a calibration."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fsi_opt.case import Case, load_case
from fsi_opt.errors import InputError
from fsi_opt.mesh.shape_parameters import mesh_parameters
from fsi_opt.report import optimum_charts
from fsi_opt.report.page import Block, Listing, Note, Page, Table, number
from fsi_opt.store.history import read_history
from fsi_opt.store.search_files import OPTIMAL_CASE, read_search

type Result = Mapping[str, Any]


def optimum_page(folder: Path) -> Page:
    (result, trials, fit), case = read_search(folder), None
    # The case may name a file that is gone, or a material that only a script knows.
    with suppress(InputError):
        case = load_case(folder / OPTIMAL_CASE)
    if fit:
        title, purpose = "Calibration", f"Fit {', '.join(fit)} to {result['data']}"
        facts = {
            "Misfit": f"{100 * result['value']:.3g} %",
            "At the start": f"{100 * result['start']['value']:.3g} %",
        }
    else:
        title, purpose = "Optimum", f"{result['sense'].capitalize()} {result['objective']}"
        first, value = result["start"]["value"], result["value"]
        facts = {"Value": number(value), "At the start": number(first)}
        facts |= {"Change": f"{100 * (value - first) / abs(first):+.3g} %".replace("-", "−")} if first else {}
    runs = sum(trial.run is not None for trial in trials)
    facts |= {"Runs": str(runs)} | (
        {"Model runs in memory": str(len(trials) - runs)} if runs < len(trials) else {}
    )
    page = Page(
        f"{title} of {case.name if case else folder.absolute().name}",
        f"{purpose}, over {', '.join(result['parameters'])}.",
        result["status"],
    )
    page.facts = facts
    page.notes = [Note(result["message"], "error")] if "message" in result else []
    page.notes += [Note(warning, "warning") for warning in result["warnings"]]
    page.sections["Result"] = [*optimum_tables(result), *_correlations(result)]
    page.sections["Shape"] = list(_outlines(case, result)) if case else []
    page.sections["Fit"] = [
        optimum_charts.fit(name, curve, result["noise"][name]) for name, curve in fit.items()
    ]
    page.sections["Histories"] = list(_histories(folder, result))
    page.sections["Checks"] = list(_checks(folder, result))
    page.sections["Search"] = list(optimum_charts.search(trials, result))
    with suppress(OSError):
        text = (folder / OPTIMAL_CASE).read_text("utf-8", "replace")
        page.sections["Case"] = [Listing("The case at these parameters", text)]
    return page


def _outlines(case: Case, result: Result) -> Iterator[Block]:
    if result["parameters"].keys() & set(mesh_parameters(case)):
        start = {f"parameters.{name}": value for name, value in result["start"]["parameters"].items()}
        yield from optimum_charts.outlines(case.with_overrides(start), case)


def optimum_tables(result: Result) -> Iterator[Table]:
    """The parameters, and any constraints."""
    errors, rows = result.get("standard_errors"), []
    for name, value in result["parameters"].items():
        partners = [other for group in result.get("inseparable", ()) if name in group for other in group]
        remarks = [f"not separable from {', '.join(other for other in partners if other != name)}"] * bool(
            partners
        )
        remarks += ["not determined"] * (name in result.get("undetermined", ()) and not partners)
        remarks += ["at a bound"] * (name in result["at_bounds"])
        error = [number(errors[name], 2)] if errors else []
        start, bounds = result["start"]["parameters"][name], " to ".join(map(number, result["bounds"][name]))
        rows.append([name, number(value, 6), *error, number(start, 6), bounds, "; ".join(remarks)])
    yield Table(["Parameter", "Value", *["Standard error"] * bool(errors), "Start", "Bounds", ""], rows)
    rows = [
        [
            each["constraint"],
            *map(number, (each["left"], each["right"])),
            "broken" if not each["met"] else "at its limit" if each["active"] else "met",
        ]
        for each in result.get("constraints", ())
    ]
    if rows:
        yield Table(["Constraint", "Left side", "Right side", ""], rows)


def _correlations(result: Result) -> Iterator[Table]:
    if len(table := result.get("correlations", {})) > 1:
        rows = [
            [name, *(f"{each:.3f}".replace("-", "−") for each in row.values())] for name, row in table.items()
        ]
        yield Table(
            ["Correlation", *table],
            rows,
            "Near 1 or −1, an error in one parameter goes with one in the other.",
        )


def _histories(folder: Path, result: Result) -> Iterator[Block]:
    runs = {"start": result["start"]["run"], "optimum": result["run"]}
    histories = {
        label: read_history(folder / run) for label, run in runs.items() if run and (folder / run).exists()
    }
    histories = {label: history for label, history in histories.items() if len(history.get("time", ())) > 1}
    for name in result.get("columns", ()) if histories else ():
        yield optimum_charts.history(name, histories)


def is_corrected(result: Result, check: Mapping[str, Any]) -> bool:
    """Whether a check is compared with a prediction that an earlier one has shifted."""
    return any("differences" in each for each in result["checks"][: result["checks"].index(check)])


def _checks(folder: Path, result: Result) -> Iterator[Block]:
    rows = []
    for check in result["checks"]:
        differences = check.get("differences", {})
        worst = max(differences, key=differences.get, default=None)
        outcome = "failed" if worst is None else "agrees" if check["agrees"] else "disagrees"
        rows.append(
            [
                check["run"],
                ", ".join(f"{name} = {number(value)}" for name, value in check["parameters"].items()),
                check["of"] + ", corrected" * is_corrected(result, check),
                "" if worst is None else f"{100 * differences[worst]:.3g} % in {worst}",
                outcome + f"; trained {check.get('retrained')}" * ("retrained" in check),
            ]
        )
    if rows:
        caption = "Each optimum that was found is run with the full solver, on a mesh made for its own shape."
        yield Table(["Full run", "At", "Against", "Largest difference", ""], rows, caption)
    if result["run"]:
        yield Note(f"For that run's own report: fsi-opt report {folder / result['run']}")
