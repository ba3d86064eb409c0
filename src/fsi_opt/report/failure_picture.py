"""A close-up of the place at which a run failed. Call it through `isolation`."""

import re
from pathlib import Path

import numpy as np
import pyvista as pv

from fsi_opt.mesh.shapes import position
from fsi_opt.report import camera, charts
from fsi_opt.report.camera import Layer, Scale, Window
from fsi_opt.report.page import Picture
from fsi_opt.report.section import Section, cell_edges, coloured
from fsi_opt.store.frames import Frames

_PLACE = re.compile(r"(?:near|at) \(([-+.\de]+(?:, [-+.\de]+){1,2})\)( in the undeformed mesh)?")
_SOLID, _EDGES, _MARK = "#858b94", "#e8eaee", "#e5281e"
#: The close-up reaches so many cells from the place.
_CELLS = 4


def close_up(folder: Path, message: str) -> list[Picture]:
    """The last good state, from afar and from near, around the place that the run's message names."""
    frames = Frames(folder)
    frame = frames.nearest(None)
    region = "solid" if "cell of the solid" in message and "solid" in frames.regions else frames.regions[0]
    grid, section = frames.mesh(region, frame), Section(frames, frame)
    place, what = _place(grid, region, message)
    if section.offset is not None:
        # A plane through nodes or along the boundary would cut nothing.
        section.move_to(grid.get_cell(grid.find_closest_cell(place)).center[section.axes[2]])
    quantity = "speed" if region == "fluid" else "von Mises stress"
    flat = {name: section.flat(name, frame) for name in frames.regions}
    layers = [coloured(flat[region], quantity), *(Layer(flat[n], _SOLID) for n in flat if n != region)]
    edges = [Layer(_edges(frames.mesh(name, frame), section), _EDGES) for name in frames.regions]

    centre, cell = place[section.axes[:2]], grid.get_cell(grid.find_closest_cell(place))
    whole = Window.around(np.vstack([each.points for each in flat.values()]), 0.003, section.labels)
    reach = min(_CELLS * np.ptp(cell.points, axis=0).max(), (whole.high - whole.low).max() / 8)
    half = reach * np.array([2, 1])
    low, high = (
        np.maximum(centre - half, whole.low - reach / 4),
        np.minimum(centre + half, whole.high + reach / 4),
    )
    near = Window(low, high, section.labels)
    scale = layers[0].colour
    assert isinstance(scale, Scale)
    figures = []
    for window, shown in ((near, layers + edges), (whole, layers)):
        figures.append(camera.framed(camera.from_above(shown, window), window, scale, wide=True))
        panel = figures[-1].axes[0]
        panel.set_autoscale_on(False)
        if window is near:
            panel.plot(*centre, "o", markersize=26, markerfacecolor="none", color=_MARK, markeredgewidth=2)
        else:
            corners = np.array([near.low, near.high])
            panel.plot(corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1], color=_MARK)
    dimension = 2 if section.offset is None else 3
    caption = (
        f"The last good state around {position(place[:dimension])}{section.words}. The ring marks {what}."
    )
    return [
        Picture("failure.png", charts.png(figures[0]), caption),
        Picture(
            "failure-overview.png", charts.png(figures[1]), "The frame marks the part that is shown above."
        ),
    ]


def _place(grid: pv.UnstructuredGrid, region: str, message: str) -> tuple[np.ndarray, str]:
    """A point of the deformed mesh, and what is there."""
    points, shifts = np.asarray(grid.points), np.asarray(grid["displacement"])
    if found := _PLACE.search(message):
        place = np.array([*map(float, found[1].split(",")), 0][:3])
        if found[2]:
            place += shifts[np.linalg.norm(points - shifts - place, axis=1).argmin()]
        return place, "the place that the message names"
    cells = np.asarray(grid.cell_connectivity).reshape(grid.n_cells, -1)
    strains = np.ptp(shifts[cells], axis=1).max(axis=1) / np.ptp((points - shifts)[cells], axis=1).max(axis=1)
    if region == "fluid" and strains.max() < 0.5:
        fastest = np.linalg.norm(grid["velocity"], axis=1).argmax()
        return points[fastest], "the fastest flow, as the message names no place"
    return points[cells[strains.argmax()]].mean(
        axis=0
    ), "the most distorted cell, as the message names no place"


def _edges(grid: pv.UnstructuredGrid, section: Section) -> pv.PolyData:
    if section.offset is None:
        return cell_edges(grid)
    edges = section.cut(grid.linear_copy(), section.offset).extract_all_edges()
    edges.points = edges.points[:, section.axes] * [1, 1, 0]
    return edges
