"""Pictures of eigenmodes, from a series in which each frame holds one. Call this through `isolation`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyvista as pv

from fsi_opt.report import camera, charts
from fsi_opt.report.camera import Layer, Scale, Window
from fsi_opt.report.page import Picture
from fsi_opt.report.section import Section, coloured, skin
from fsi_opt.store.frames import Frames

_AT_REST = "#6b7380"
#: A picture of the fluid shows where the speed is above this share of its peak.
_ALIVE = 0.15


def pictures(folder: Path, labels: Sequence[str]) -> list[Picture]:
    """The real part of the first frames, one for each label."""
    frames, found = Frames(folder), []
    for frame, label in enumerate(labels):
        grids = {region: _steady(frames, region, frame) for region in frames.regions}
        section = Section(frames, frame)
        if "solid" in grids and section.offset is not None:
            image = camera.from_corner(_solid_layers(grids["solid"]), *camera.oblique_view(section.axes))
            window, words = None, "the solid’s displacement"
        else:
            layers, window, words = _flat(grids, section)
            image = camera.from_above(layers, window, pixels=1000 if window.wide else 1400)
        width = charts.PAGE_INCHES / 2
        figure = charts.new_figure(width, min(width * image.shape[0] / image.shape[1], 3.0) + 0.5)
        camera.show(figure.subplots(), image, window)
        found.append(Picture(f"mode-{frame + 1}.png", charts.png(figure), f"{label}: {words}.", wide=False))
    return found


def _steady(frames: Frames, region: str, frame: int) -> pv.UnstructuredGrid:
    return frames.mesh(region, frame, deformed=False).warp_by_vector("steady_displacement")


def _solid_layers(grid: pv.UnstructuredGrid) -> list[Layer]:
    outline = skin(grid).extract_feature_edges(feature_angle=50, manifold_edges=False)
    return [
        Layer(outline, _AT_REST, line_width=2),
        coloured(skin(grid.warp_by_vector("displacement")), "displacement"),
    ]


def _flat(grids: dict[str, pv.UnstructuredGrid], section: Section) -> tuple[list[Layer], Window, str]:
    layers = _solid_layers(grids["solid"]) if "solid" in grids else []
    seen, words = [layer.mesh.points for layer in layers], ["the solid’s displacement"] * len(layers[:1])
    if "fluid" not in grids:
        return layers, Window.around(np.vstack(seen), 0.05), words[0]
    grid = grids["fluid"]
    curl = grid.compute_derivative("velocity", gradient=False, vorticity=True)["vorticity"]
    grid["vorticity"] = curl @ np.cross(*np.eye(3)[section.axes[:2]])
    fluid = skin(grid) if section.offset is None else section.cut(grid, section.offset)
    fluid.points = fluid.points[:, section.axes] * [1, 1, 0]
    speed = np.linalg.norm(fluid["velocity"] + 1j * fluid["velocity_imag"], axis=1)
    alive = speed >= _ALIVE * speed.max()
    # The walls' and the corners' vorticity would take all the colours.
    limit = float(np.percentile(np.abs(fluid["vorticity"][alive]), 90)) or 1.0
    layers.insert(0, Layer(fluid, Scale("vorticity", "RdBu_r", (-limit, limit)), fluid["vorticity"]))
    around = Window.around(np.vstack([fluid.points[alive], *seen]), 0.12)
    whole = Window.around(np.vstack([fluid.points, *seen]), 0.01)
    window = Window(np.maximum(around.low, whole.low), np.minimum(around.high, whole.high), section.labels)
    return layers, window, " and ".join([f"the fluid’s vorticity{section.words}", *words])
