"""Wall and Ramm's thin flag behind a square of side 1, in cm. The flag begins at the origin."""

from math import ceil, hypot

import gmsh

from fsi_opt.geometries.builder import (
    Size,
    name_groups,
    point,
    require_below,
    set_cell_size,
    structured_surface,
)
from fsi_opt.geometries.stream import InStream, draw_fluid, to_strip

INLET, OUTLET, HALF_WIDTH = -5.5, 14.0, 6.0
# The cells on `coarse`, and their growth per unit distance.
CORNER_SIZE, BODY_SIZE, WAKE_SIZE, FAR_SIZE, GROWTH = 0.08, 0.14, 0.45, 1.6, 0.3
#: The wake's cells reach so far behind the tip, and to either side.
WAKE_LENGTH, WAKE_HALF_WIDTH = 3.0, 1.5
#: Cells along the flag, on `coarse`.
ALONG = 28


class Geometry(InStream):
    dimensions = ("flag_length", "flag_thickness")

    flag_length: Size = 4.0
    flag_thickness: Size = 0.06

    def cell_estimate(self) -> float:
        return 1400 / self.factor**2

    def _size(self, x: float, y: float) -> float:
        tip = self.flag_length
        sizes = (
            CORNER_SIZE + GROWTH * min(hypot(x + 1, abs(y) - 0.5), hypot(x - tip, y)),
            BODY_SIZE + GROWTH * min(to_strip(x, y, -1, 0, 0.5), to_strip(x, y, 0, tip, 0)),
            WAKE_SIZE + GROWTH * to_strip(x, y, -1, tip + WAKE_LENGTH, WAKE_HALF_WIDTH),
        )
        return self.factor * min(*sizes, FAR_SIZE)

    def draw(self) -> None:
        require_below("flag_length", self.flag_length, OUTLET, "or the flag reaches the outlet")
        require_below("flag_thickness", self.flag_thickness, 1, "the side of the square")
        line, half = gmsh.model.geo.addLine, self.flag_thickness / 2
        upper = [(self.flag_length, half), (0, half), (0, 0.5), (-1, 0.5)]
        corners = [point(x, y) for x, y in [*upper, *((x, -y) for x, y in reversed(upper))]]
        outline = [line(start, end) for start, end in zip(corners, corners[1:] + corners[:1], strict=True)]
        top, *square, bottom, tip = outline
        clamp = line(corners[1], corners[-2])
        solid = structured_surface(
            [top, clamp, bottom, tip], ceil(ALONG / self.factor), ceil(1 / self.factor)
        )
        draw_fluid(INLET, OUTLET, HALF_WIDTH, outline)
        name_groups(2, {"solid": [solid]})
        name_groups(1, {"square": square, "clamp": [clamp], "interface": [top, bottom, tip]})
        set_cell_size(self._size)
