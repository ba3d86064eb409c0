"""Pictures of the last cycle's maps. Call these through `isolation`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyvista as pv

from fsi_opt.report import camera, charts
from fsi_opt.report.camera import Layer, Scale, Window
from fsi_opt.report.page import Picture, number
from fsi_opt.report.section import skin
from fsi_opt.store.cycle_maps import read_maps

#: Each map's label, its colours, and its name in full.
_MAPS = {
    "tawss": ("TAWSS", "viridis", "Time-averaged wall shear stress"),
    "osi": ("OSI", "magma_r", "Oscillatory shear index"),
    "rrt": ("RRT", "cividis", "Relative residence time"),
    "peak_principal_stress": ("peak principal stress", "plasma", "The peak of the largest principal stress"),
    "peak_von_mises": ("peak von Mises stress", "plasma", "The peak of von Mises stress"),
}
#: The colours end at these percentiles. RRT has no bound where the flow separates.
_PERCENTILES, _RRT_PERCENTILES = (0.5, 99.5), (0.5, 97)
#: An OSI below this is a shear stress that never turns.
_NEGLIGIBLE_OSI = 0.01
_WALL_PIXELS = 9
_GAP_PIXELS = 40


def maps(folder: Path) -> list[Picture]:
    start, end, grids = read_maps(folder)
    return list(_pictures(grids, f"from t = {start:.6g} to {end:.6g}"))


def _pictures(grids: dict[str, pv.UnstructuredGrid], when: str) -> Iterator[Picture]:
    plane = all(np.ptp(grid.points[:, 2]) == 0 for grid in grids.values())
    # A plane solid shows whole. In space, only a surface does.
    parts = ["solid", "wall"] if plane else ["wall", "solid"]
    for name, (label, colours, title) in _MAPS.items():
        if part := next((part for part in parts if part in grids and name in grids[part].point_data), None):
            surface = skin(grids[part])
            values = np.asarray(surface[name])
            scale = Scale(label, colours, _limits(name, values))
            image, window = _photograph(Layer(surface, scale, values, _WALL_PIXELS), plane)
            wide = window.wide if window else True
            caption = (
                f"{title} {when}, on the undeformed {part}{'' if plane else ', from both sides'}. "
                f"Values range from {number(values.min(), 4)} to {number(values.max(), 4)}."
            )
            data = charts.png(camera.framed(image, window, scale, wide))
            yield Picture(f"cycle-{name}.png", data, caption, wide)


def _limits(name: str, values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, _RRT_PERCENTILES if name == "rrt" else _PERCENTILES).tolist()
    low, high = min(low, 0.0), max(high, _NEGLIGIBLE_OSI if name == "osi" else 0.0)
    return low, high if high > low else 1.0


def _photograph(layer: Layer, plane: bool) -> tuple[np.ndarray, Window | None]:
    if plane:
        window = Window.around(layer.mesh.points, 0.02)
        return camera.from_above([layer], window), window
    across, up = np.eye(3)[camera.axes_by_extent(layer.mesh.points)[:2]]
    towards_eye = np.cross(across, up) + 0.25 * up
    views = [camera.from_corner([layer], side * towards_eye, up) for side in (1, -1)]
    height = max(len(view) for view in views)
    padded = [
        np.pad(view, ((0, height - len(view)), (0, _GAP_PIXELS), (0, 0)), constant_values=255)
        for view in views
    ]
    return np.hstack(padded), None
