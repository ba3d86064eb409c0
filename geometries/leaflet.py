"""A thin leaflet that stands on the floor of a channel 8 × 1, centred at x = 1."""

from math import ceil, hypot

import gmsh

from fsi_opt.geometries.builder import (
    Builder,
    Size,
    name_groups,
    point,
    require_below,
    set_cell_size,
    structured_surface,
    surface,
)

LENGTH, HEIGHT, POSITION = 8.0, 1.0, 1.0
# The fluid's cells on `coarse`, and their growth per unit distance from the leaflet and along its wake.
TIP_SIZE, NEAR_SIZE, WAKE_SIZE, GROWTH, WAKE_GROWTH = 0.03, 0.05, 0.1, 0.25, 0.025
#: Cells along the leaflet, on `coarse`.
ALONG = 14


class Geometry(Builder):
    dimensions = ("height", "thickness")

    height: Size = 0.5
    thickness: Size = 0.05
    size_factor: Size = 1.0  #: multiplies every cell size

    @property
    def _factor(self) -> float:
        return self.size_factor * self.by_resolution(1.0, 2 / 3, 4 / 9)

    def cell_estimate(self) -> float:
        return 900 / self._factor**2

    def _size(self, x: float, y: float) -> float:
        behind = x - POSITION
        return self._factor * min(
            TIP_SIZE + GROWTH * hypot(behind, y - self.height),
            NEAR_SIZE + GROWTH * hypot(behind, max(y - self.height, 0)),
            WAKE_SIZE + max(WAKE_GROWTH * behind, -GROWTH / 2 * behind),
        )

    def draw(self) -> None:
        require_below("height", self.height, HEIGHT, "or the leaflet touches the ceiling")
        require_below("thickness", self.thickness, 2 * POSITION, "or the leaflet reaches the inlet")
        line, near, far = gmsh.model.geo.addLine, POSITION - self.thickness / 2, POSITION + self.thickness / 2
        floor = [(0.0, 0.0), (near, 0.0), (near, self.height), (far, self.height), (far, 0.0), (LENGTH, 0.0)]
        corners = [point(x, y) for x, y in [*floor, (LENGTH, HEIGHT), (0, HEIGHT)]]
        outline = [line(start, end) for start, end in zip(corners, corners[1:] + corners[:1], strict=True)]
        before, front, tip, back, after, outlet, ceiling, inlet = outline
        clamp = line(corners[1], corners[4])
        solid = structured_surface(
            [clamp, -back, -tip, -front], ceil(2 / self._factor), ceil(ALONG / self._factor)
        )
        name_groups(2, {"fluid": [surface(outline)], "solid": [solid]})
        name_groups(1, {"inlet": [inlet], "outlet": [outlet], "walls": [before, after, ceiling]})
        name_groups(1, {"clamp": [clamp], "interface": [front, tip, back]})
        set_cell_size(self._size)
