"""The report of one run, finished or not."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import FsiError, InputError
from fsi_opt.report import histories
from fsi_opt.report.isolation import RenderError, call_isolated
from fsi_opt.report.page import Block, Listing, Note, Page, Table, number
from fsi_opt.store.cycle_maps import MAPS
from fsi_opt.store.files import numbered_files
from fsi_opt.store.inputs import CASE, stored_case
from fsi_opt.store.result import read_results
from fsi_opt.store.series import FIELDS
from fsi_opt.store.summary import Summary
from fsi_opt.verify.published import SOURCE, Values, published_for

log = logging.getLogger("fsi_opt")
_ABOUT_THE_SOLVER = ("iterations", "velocity_mismatch")
_STATISTICS = ("final", "least", "greatest", "mean", "amplitude", "frequency")
_IN_TIME = ("average", "rms", "dominant_frequency", "growth_rate", "cycle_change")


def run_page(folder: Path, time: float | None = None, animate: bool = False) -> Page:
    summary, history = read_results(folder)
    case = None
    # The case may name a table that is gone, or a material that only a script knows.
    with suppress(InputError):
        case = stored_case(folder)
    benchmark, published = (case and published_for(case)) or ("", {})
    quantities = summary.get("quantities", {})
    stepped = len(history.get("time", ())) > 1

    page = Page(summary.get("name", folder.absolute().name), _describe(case), summary["status"])
    page.facts = _facts(summary, steady=bool(case and case.time.steady))
    page.notes = list(_notes(summary))
    page.sections["Where it failed"] = list(_failure(folder, summary))
    page.sections["Key numbers"] = [
        *_beside_published(benchmark, published, quantities),
        *_key_numbers(quantities, history if stepped else {}),
        *_statistics(summary, history),
    ]
    page.sections["Last cycle"] = list(_maps(folder, summary))
    page.sections |= _field_sections(folder, time, animate)
    page.sections["Histories"] = list(_histories(summary, history, case, published)) if stepped else []
    page.sections["Solver"] = [*(histories.solver_charts(history) if stepped else ()), *_costs(summary)]
    page.sections["Set-up"] = list(_set_up(folder, summary))
    return page


def _describe(case: Case | None) -> str:
    if case is None:
        return "A run of fsi-opt."
    parts = []
    if case.fluid:
        viscosity = case.fluid.viscosity
        words = f"viscosity {viscosity:g}" if isinstance(viscosity, float) else "Carreau–Yasuda viscosity"
        parts.append(f"a fluid of density {case.fluid.density:g} and {words}")
    if case.solid:
        materials = filter(None, [case.solid.common, *case.solid.by_region.values()])
        parts.append(f"a solid ({', '.join(dict.fromkeys(material.law for material in materials))})")
    if case.bodies:
        parts.append(
            f"{'rigid bodies' if len(case.bodies) > 1 else 'a rigid body'} ({', '.join(case.bodies)})"
        )
    mesh = case.mesh.label
    steps = "steady" if case.time.steady else f"in steps of {case.time.step:g} to t = {case.time.end:g}"
    whole = " with ".join(filter(None, [parts[0], " and ".join(parts[1:])]))
    text = f"{whole} on the mesh {mesh}, {steps}."
    values = ", ".join(
        f"{name}\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{value:g}" for name, value in case.parameters.items()
    )
    return text[0].upper() + text[1:] + (f" Parameters: {values}." if values else "")


def _facts(summary: Summary, steady: bool) -> dict[str, str]:
    facts = {} if steady else {"Time reached": number(summary["time"], 6), "Steps": f"{summary['steps']:,}"}
    if "cycles" in summary:
        facts["Cycles"] = str(summary["cycles"]) + ", periodic" * summary.get("periodic", False)
    if summary.get("remeshings"):
        facts["Remeshings"] = f"{summary['remeshings']:,}"
    if "unknowns" in summary:
        facts |= {"Unknowns": f"{sum(summary['unknowns'].values()):,}", "Ranks": str(summary["ranks"])}
    costs = {"Iterations": summary.get("mean_iterations"), "Seconds": summary.get("seconds_per_step")}
    for label, cost in costs.items():
        if cost and summary["steps"]:
            facts[label if steady else f"{label} a step"] = number(cost, 3)
    return facts


def _notes(summary: Summary) -> Iterator[Note]:
    if summary["status"] == "failed":
        yield Note(summary.get("message", "The run failed."), "error")
    elif summary["status"] == "running":
        yield Note(
            "This run is still going, or was killed. The page shows what it has written so far.", "warning"
        )
    elif summary["status"] == "stopped":
        yield Note("This run was stopped before its end. --resume continues it.", "warning")
    if warnings := summary.get("warnings"):
        yield Note("\n".join(warnings), "warning")


def _failure(folder: Path, summary: Summary) -> Iterator[Block]:
    """A full disk, say, has no place."""
    message = summary.get("message", "")
    if summary["status"] == "failed" and message.startswith(("The step", "The steady solve")):
        if not numbered_files(folder / FIELDS):
            yield Note("With output.fields_every above 0, the place would be shown here.")
            return
        try:
            yield from call_isolated("failure_picture.close_up", folder, message)
        except (RenderError, InputError) as error:
            yield _missing_pictures(error)


def _key_numbers(
    quantities: Mapping[str, Mapping[str, float]], history: histories.History
) -> Iterator[Table]:
    rows = {name: dict(found) for name, found in quantities.items() if name not in _ABOUT_THE_SOLVER}
    for name, row in rows.items():
        if name in history and np.isfinite(history[name]).any():
            row |= {"least": np.nanmin(history[name]), "greatest": np.nanmax(history[name])}
    keys = [key for key in _STATISTICS if any(key in row for row in rows.values())]
    caption = "Least and greatest are over the whole run. " * ("least" in keys)
    caption += "Mean and amplitude are (max ± min)/2 over the last period, once two are alike." * (
        "mean" in keys
    )
    if rows:
        cells = [[name, *(number(row.get(key)) for key in keys)] for name, row in rows.items()]
        yield Table(["Quantity", *map(str.capitalize, keys)], cells, caption)


def _statistics(summary: Summary, history: histories.History) -> Iterator[Table]:
    found = summary.get("quantities", {})
    rows = {name: found[name] for name in histories.worth_drawing(history)[0] if name in found}
    if keys := [key for key in _IN_TIME if any(key in row for row in rows.values())]:
        headers = ["RMS" if key == "rms" else key.replace("_", " ").capitalize() for key in keys]
        cells = [[name, *(number(row.get(key), 4) for key in keys)] for name, row in rows.items()]
        caption = "Over the second half of the run. Averages are over the last period, once two are alike."
        yield Table(
            ["Quantity", *headers], cells, "Over the last cycle." if summary.get("cycles") else caption
        )


def _maps(folder: Path, summary: Summary) -> Iterator[Block]:
    if (folder / FIELDS / MAPS).exists():
        try:
            yield from call_isolated("map_pictures.maps", folder)
        except (RenderError, InputError) as error:
            yield _missing_pictures(error)
    elif summary.get("cycles") == 0:
        yield Note(f"This run has no whole cycle of {summary['period']:g} yet, and so no maps.")


def _histories(
    summary: Summary, history: histories.History, case: Case | None, published: Values
) -> Iterator[Block]:
    varying, noise = histories.worth_drawing(history)
    if changes := summary.get("cycle_changes"):
        yield histories.changes_chart(changes, case.time.until_periodic if case else None)
    for name in varying:
        if summary.get("cycles", 0) >= 2:
            yield histories.cycles_chart(name, history, summary["period"])
        else:
            frequency = summary.get("quantities", {}).get(name, {}).get("frequency")
            yield histories.column_chart(name, {"": history}, frequency, published.get(name, {}))
    if noise:
        yield Note(f"Not drawn, as they are zero or constant but for round-off: {', '.join(noise)}.")


def _missing_pictures(error: FsiError) -> Note:
    log.warning("The report lacks some pictures. %s", error)
    return Note(f"Some pictures could not be drawn. {error}", "warning")


def _beside_published(
    benchmark: str, published: Values, quantities: Mapping[str, Mapping[str, float]]
) -> Iterator[Table]:
    rows = []
    for column, values in published.items():
        for key, value in values.items():
            computed = quantities.get(column, {}).get(key)
            # A mean near zero has no meaningful relative error.
            small = key == "mean" and abs(value) < 0.5 * values["amplitude"]
            difference = "not periodic yet" if key != "final" else "–"
            if computed is not None:
                share = (computed - value) / (values["amplitude"] if small else value)
                difference = f"{100 * share:+.2f} %".replace("-", "−") + " of the amplitude" * small
            rows.append([f"{column}, {key}", number(computed), number(value, 6), difference])
    if rows:
        headers = [f"Benchmark {benchmark.upper()}", "This run", "Published", "Difference"]
        yield Table(headers, rows, f"Published values: {SOURCE}. SI units, per metre of depth.")


def _field_sections(folder: Path, time: float | None, animate: bool) -> dict[str, list[Block]]:
    if not numbered_files(folder / FIELDS):
        if animate:
            log.warning("%s has no fields, so there is no film. Set output.fields_every above 0.", folder)
        return {
            "Fields": [Note("This run has written no fields. output.fields_every sets how often it does.")]
        }
    sections: dict[str, list[Block]] = {}
    try:
        stills = call_isolated("field_pictures.stills", folder, time)
        sections = {"Flow": stills.get("fluid", []), "Solid": stills.get("solid", [])}
        if animate:
            sections["Film"] = [call_isolated("field_pictures.film", folder)]
    except (RenderError, InputError) as error:
        sections["Fields"] = [_missing_pictures(error)]
    return sections


def _costs(summary: Summary) -> Iterator[Table]:
    profile = summary.get("profile", {})
    if profile.get("total"):
        yield Table(
            ["Time loop", "Seconds", "Share"],
            [
                [name, number(seconds, 3), f"{100 * seconds / profile['total']:.1f} %"]
                for name, seconds in sorted(profile.items(), key=lambda item: -item[1])
            ],
            f"Wall time since the latest start, after {summary['setup_seconds']:.3g} s of set-up. "
            f"Steps that had to be retried: {summary['retried_steps']}.",
        )


def _set_up(folder: Path, summary: Summary) -> Iterator[Block]:
    if unknowns := summary.get("unknowns"):
        yield Table(["Unknowns", "Count"], [[name, f"{count:,}"] for name, count in unknowns.items()])
    with suppress(OSError):
        yield Listing("The case as it was run", (folder / CASE).read_text("utf-8", "replace"))
    if versions := summary.get("versions"):
        yield Listing("Versions", "\n".join(f"{name} {version}" for name, version in versions.items()))
