"""Line charts in one style, drawn with no display and none of pyplot's global state."""

import io
import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fsi_opt.report.page import Picture

COLOURS = ["#1f5fa8", "#d9601a", "#2b8a5a", "#8e4ba8", "#c9a400", "#1aa3b8", "#d6488b", "#7a5230", "#86b82e"]
DOTS_PER_INCH = 150
PAGE_INCHES = 11.0


def literal(text: str) -> str:
    """A user's text, kept from being read as a formula or, in a legend, as a hidden label."""
    return text.replace("$", r"\$") if not text.startswith("_") else literal(f" {text}")


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), DOTS_PER_INCH, facecolor="white", layout="constrained")


def new_chart(*widths: float, height: float = 2.5, wide: bool = True) -> tuple[Figure, list[Axes]]:
    """A row of panels with these relative widths."""
    figure = new_figure(PAGE_INCHES if wide else PAGE_INCHES / 2, height)
    panels = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    return figure, [styled(panel) for panel in panels]


def styled(panel: Axes) -> Axes:
    panel.set_prop_cycle(color=COLOURS)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(color="#e6e9ee", linewidth=0.7)
    panel.set_axisbelow(True)
    panel.tick_params(labelsize=9)
    panel.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    return panel


def draw(panel: Axes, x: np.ndarray, y: np.ndarray, label: str = "", dashed: bool = False) -> None:
    """A curve. Where its points are few or far apart, they are marked."""
    known = np.isfinite(y)
    sparse = known.sum() <= 40 or not (known[1:] & known[:-1]).any()
    x, y = (x[known], y[known]) if sparse else (x, y)
    marker = "o" if len(x) <= 40 else ""
    panel.plot(x, y, linestyle="--" if dashed else "-", marker=marker, ms=3, lw=1.1, label=literal(label))


def hide_round_off(panel: Axes) -> None:
    """Draw curves that are constant to five digits as flat, and not as their noise blown up."""
    low, high = panel.get_ylim()
    if high - low < 1e-5 * abs(high):
        panel.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))


def lines(
    name: str,
    caption: str,
    x: tuple[str, np.ndarray],
    curves: Mapping[str, np.ndarray],
    logarithmic: bool = False,
) -> Picture:
    """A narrow chart of curves over one labelled abscissa."""
    figure, (panel,) = new_chart(1, wide=False)
    for label, values in curves.items():
        draw(panel, x[1][: len(values)], values, label)
    panel.set_xlabel(literal(x[0]))
    if len(curves) == 1:
        panel.set_ylabel(literal(*curves))
    else:
        panel.legend(frameon=False, fontsize=9)
    if logarithmic and any((values > 0).any() for values in curves.values()):
        panel.set_yscale("log", nonpositive="mask")
    return Picture(f"{name}.png", png(figure), caption, wide=False)


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # The caption shows a name in any script, even if the chart's font does not.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="png")
    return stream.getvalue()
