"""fsi-opt converge"""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from fsi_opt.cli import ranks, terminal
from fsi_opt.cli.options import CaseFile, Overrides, read_case
from fsi_opt.cli.signals import StopSignals


def converge(
    case_file: CaseFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="DIR", help="The runs' folder. Default: results/NAME-converge."
        ),
    ] = None,
    overrides: Overrides = None,
    only: Annotated[str | None, typer.Option(metavar="step|mesh", help="Refine only one of the two.")] = None,
    levels: Annotated[
        int | None,
        typer.Option(
            metavar="2|3", help="How many steps and meshes to compare. Default: 3, unless a mesh is large."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the study in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the study in DIR.")] = False,
) -> None:
    """Estimate each monitored quantity's error from the time step and from the mesh."""
    signals, comm = StopSignals(), ranks.world()
    case = read_case(comm, case_file, overrides)

    from fsi_opt.analysis import convergence
    from fsi_opt.cli.progress import RunProgress
    from fsi_opt.parallel import from_root
    from fsi_opt.parametric.batch import Control
    from fsi_opt.store.folder import default_folder, start_mode

    study = convergence.converge(
        comm,
        case,
        output or from_root(comm, lambda: default_folder(f"{case.name}-converge", resume)),
        only=only,
        levels=levels,
        start=start_mode(resume, overwrite, named=output is not None),
        control=Control(signals.received, RunProgress),
    )
    if as_json:
        print(json.dumps(study, indent=2))
    else:
        _print(study, convergence.RESULT)
    convergence.require_finished(study)


def _print(study: Mapping[str, Any], file: str) -> None:
    entries = dict(_entries(study["quantities"]))
    sources = [source for source in ("step", "mesh") if any(source in entry for entry in entries.values())]
    rows, remarks = [], dict[tuple[str, str], list[str]]()
    for label, entry in entries.items():
        row = [label, f"{entry['value']:.6g}"]
        for source in sources:
            error, found = entry[f"{source}_error"], entry[source]
            share = (
                f" ({100 * error / abs(entry['value']):.2g} %)" if error < 0.9 * abs(entry["value"]) else ""
            )
            order = "" if found["order"] is None else f"{found['order']:.1f} "
            row += [f"{error:.2g}{share}", order + "?" * (found["asymptotic"] is False)]
            if found["remark"]:
                remarks.setdefault((source, found["remark"]), []).append(label)
        rows.append([*row, f"{entry['extrapolated']:.6g}" if "extrapolated" in entry else ""])
    headers = [text for source in sources for text in (f"{source}'s error", "order")]
    terminal.print_table(["quantity", "value", *headers, "extrapolated"], rows)
    for (source, remark), labels in sorted(remarks.items()):
        print(f"By the {source}, {', '.join(labels)}: {remark}.")
    if any(entry[source]["asymptotic"] is False for entry in entries.values() for source in sources):
        print("An error marked ? is rough, and may be larger. Repeat from a smaller step or a finer mesh.")
    for note in study["notes"]:
        print(note)
    print(f"The result is in {Path(study['folder'], file)}")


def _entries(quantities: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Of a column that oscillates steadily, its wave; of any other, its final value, peak and average."""
    for name, entry in quantities.items():
        if "amplitude" not in entry and "value" in entry:
            yield name, entry
        for key in ("average", "amplitude", "frequency") if "amplitude" in entry else ("peak", "average"):
            if key in entry and (key != "peak" or entry[key]["value"] != abs(entry.get("value", 0))):
                yield f"{name} {key}", entry[key]
