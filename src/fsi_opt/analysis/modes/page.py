"""The report of a case's modes."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.report import charts
from fsi_opt.report.isolation import RenderError, call_isolated
from fsi_opt.report.page import Block, Note, Page, Picture, Table, number

log = logging.getLogger("fsi_opt")

type Entries = Sequence[Mapping[str, float]]

_MOST_PICTURES = 12
_COLUMNS = {
    "frequency": "Frequency (Hz)",
    "growth_rate": "Growth rate (1/s)",
    "damping_ratio": "Damping ratio",
    "share": "Share",
}


def table(modes: Entries) -> tuple[list[str], list[list[str]]]:
    """The headers and the rows."""
    keys = [key for key in _COLUMNS if key in modes[0]]
    rows = [
        [str(index), *(f"{mode[key]:.{6 if key in ('frequency', 'growth_rate') else 3}g}" for key in keys)]
        for index, mode in enumerate(modes, 1)
    ]
    return ["Mode", *(_COLUMNS[key] for key in keys)], rows


def verdict(result: Mapping[str, Any]) -> str:
    """On the onset, if one was found, or else on the steady state."""
    if result.get("onset") is not None:
        name, frequency = result["onset_search"]["parameter"], result["onset_frequency"]
        motion = f"at {frequency:.5g} Hz" if frequency else "without oscillating"
        return f"The steady state turns unstable at {name} = {result['onset']:.6g}, {motion}."
    if result["stable"]:
        return "No mode grows."
    fastest = result["growing"][0]
    return (
        f"The steady state is unstable: a mode of {fastest['frequency']:.5g} Hz grows at the rate "
        f"{fastest['growth_rate']:.4g} per second."
    )


def modes_page(folder: Path, result: Mapping[str, Any]) -> Page:
    """From the result, and the series in its folder."""
    modes, dry = result["modes"], result.get("dry_modes")
    values = ", ".join(f"{name} = {value:.6g}" for name, value in result["parameters"].items())
    page = Page(f"Modes of {result['name']}", f"About the steady state{f' at {values}' if values else ''}.")
    page.notes.append(
        Note(verdict(result), "plain" if result["stable"] or result.get("onset") else "warning")
    )
    caption = "A mode varies as exp(growth rate × t) cos(2π × frequency × t)."
    if "share" in modes[0]:
        caption += " Its share is its part of the motion when the solid is let go from a slow shape."
    blocks: list[Block] = [Table(*table(modes), caption)]
    if dry:
        headers, rows = table(dry)
        blocks.append(Table(headers[:3], [row[:3] for row in rows], "Dry: without the fluid and damping."))
    if any(mode["growth_rate"] for mode in modes):
        blocks.append(_spectrum_chart(modes, dry or []))
    if len(path := result.get("onset_search", {}).get("path", ())) > 1:
        blocks.append(_onset_chart(result["onset_search"]["parameter"], path, result["onset"]))
    page.sections["Frequencies and growth rates"] = blocks
    labels = [f"Mode {index}, {number(mode['frequency'], 4)} Hz" for index, mode in enumerate(modes, 1)]
    try:
        page.sections["Shapes"] = call_isolated("eigenmodes.pictures", folder, labels[:_MOST_PICTURES])
    except RenderError as error:
        log.warning("The report has no pictures of the shapes. %s", error)
    return page


def _spectrum_chart(modes: Entries, dry: Entries) -> Picture:
    figure, (panel,) = charts.new_chart(1, height=3, wide=False)
    panel.axhline(0, color="#858b94", linewidth=0.8)
    for entries, label, style in ((modes, "in the fluid", "o"), (dry, "dry", "x")):
        points = np.reshape([(mode["frequency"], mode["growth_rate"]) for mode in entries], (-1, 2))
        panel.plot(*points.T, style, label=label)
    for index, mode in enumerate(modes, 1):
        place = mode["frequency"], mode["growth_rate"]
        panel.annotate(str(index), place, (5, 3), textcoords="offset points", fontsize=8)
    panel.set(xlabel=_COLUMNS["frequency"], ylabel=_COLUMNS["growth_rate"])
    panel.margins(0.1)
    if dry:
        panel.legend(frameon=False, fontsize=9)
    return Picture("spectrum.png", charts.png(figure), "Modes above the line grow.", wide=False)


def _onset_chart(name: str, path: Entries, onset: float | None) -> Picture:
    figure, (panel,) = charts.new_chart(1, height=3, wide=False)
    panel.axhline(0, color="#858b94", linewidth=0.8)
    if onset is not None:
        panel.axvline(onset, color=charts.COLOURS[1], linewidth=0.8)
    charts.draw(panel, *np.transpose([(each["value"], each["growth_rate"]) for each in path]))
    panel.set(xlabel=charts.literal(name), ylabel=_COLUMNS["growth_rate"])
    return Picture("onset.png", charts.png(figure), "The mode that turns unstable.", wide=False)
