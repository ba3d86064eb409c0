"""A run's fields in the plane in which they are drawn, and their colours."""

import numpy as np
import pyvista as pv

from fsi_opt.report import camera
from fsi_opt.report.camera import Layer, Scale
from fsi_opt.store.frames import Frames

#: The field that each quantity is taken from, and its colours.
_QUANTITIES = {
    "speed": ("velocity", "viridis"),
    "pressure": ("pressure", "coolwarm"),
    "vorticity": ("vorticity", "RdBu_r"),
    "displacement": ("displacement", "viridis"),
    "von Mises stress": ("von_mises", "plasma"),
}


class Section:
    """The plane in which a run is drawn: its own in 2D, and in 3D a cut along the domain's longest extent."""

    def __init__(self, frames: Frames, frame: int) -> None:
        self._frames = frames
        grids = {region: frames.mesh(region, frame, deformed=False) for region in frames.regions}
        main = grids.get("fluid") or grids["solid"]
        self.axes, self.words = [0, 1, 2], ""
        self.offset: float | None = None
        if np.ptp(main.points[:, 2]) > 0:
            self.axes = camera.axes_by_extent(main.points)
            # Of the two planes along that extent, the one in which the solid moves more.
            motion = np.abs(grids.get("solid", main)["displacement"]).mean(axis=0)
            if motion[self.axes[2]] > 1.5 * motion[self.axes[1]]:
                self.axes[1:] = self.axes[:0:-1]
            self.move_to(self._widest_cut(main, grids.get("solid", main)))
        self.labels = ["xyz"[axis] for axis in self.axes[:2]]

    def move_to(self, offset: float) -> None:
        """In 3D, cut in a parallel plane."""
        self.offset, self.words = offset, f", in the plane {'xyz'[self.axes[2]]} = {offset:.3g}"

    def _widest_cut(self, main: pv.DataSet, solid: pv.DataSet) -> float:
        """Through the solid, and as near its middle as gives about the widest section."""
        across = solid.points[:, self.axes[2]]
        shares = np.array([0.5, 0.375, 0.625, 0.25, 0.75, 0.125, 0.875, 0.002, 0.998])
        offsets = across.min() + shares * np.ptp(across)
        outside = main.linear_copy().extract_surface(algorithm=None)
        cuts = [self.cut(outside, offset).points[:, self.axes[:2]] for offset in offsets]
        areas = np.array([np.ptp(points, axis=0).prod() if len(points) else 0.0 for points in cuts])
        return float(offsets[np.argmax(areas >= 0.995 * areas.max())])

    def cut(self, mesh: pv.DataSet, offset: float) -> pv.PolyData:
        normal = np.eye(3)[self.axes[2]]
        return mesh.slice(normal=normal, origin=offset * normal)

    def flat(self, region: str, frame: int, vorticity: bool = False) -> pv.PolyData:
        """A deformed region's section, laid into z = 0."""
        grid = self._frames.mesh(region, frame)
        if vorticity:
            curl = grid.compute_derivative("velocity", gradient=False, vorticity=True)["vorticity"]
            grid["vorticity"] = curl @ np.cross(*np.eye(3)[self.axes[:2]])
        if self.offset is None:
            return skin(grid)
        section = self.cut(grid, self.offset)
        section.points = section.points[:, self.axes] * [1, 1, 0]
        return section


def values_of(mesh: pv.DataSet, quantity: str) -> np.ndarray:
    values = np.asarray(mesh[_QUANTITIES[quantity][0]]) if mesh.n_points else np.zeros(0)
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def scale_of(quantity: str, values: np.ndarray) -> Scale:
    # Singular values at corners would otherwise take most of the colours.
    low, high = np.percentile(values, [0.5, 99.5]) if len(values) else (0.0, 0.0)
    if quantity == "vorticity":
        high = np.percentile(np.abs(values), 85) if len(values) else 0.0
        low = -high
    elif quantity != "pressure":
        low = 0.0
    if high - low <= 1e-9 * abs(high):
        high = low + (abs(low) or 1.0)
    return Scale(quantity, _QUANTITIES[quantity][1], (float(low), float(high)))


def coloured(mesh: pv.DataSet, quantity: str, scale: Scale | None = None) -> Layer:
    values = values_of(mesh, quantity)
    return Layer(mesh, scale or scale_of(quantity, values), values)


def skin(grid: pv.UnstructuredGrid) -> pv.PolyData:
    """The surface as flat triangles, through all its second-order nodes."""
    return grid.extract_surface(nonlinear_subdivision=1, algorithm=None)


def cell_edges(grid: pv.UnstructuredGrid) -> pv.PolyData:
    """The curved edges of a plane mesh's cells."""
    cells = skin(grid.separate_cells())
    return cells.extract_feature_edges(feature_edges=False, manifold_edges=False, non_manifold_edges=False)
