"""What the geometries with a body in a free stream share: the box around it, and how its cells are sized."""

from math import hypot

import gmsh

from fsi_opt.geometries.builder import Builder, Size, name_groups, point


class InStream(Builder):
    """The stream runs along x, from `inlet` to `outlet`, between two `sides`."""

    size_factor: Size = 1.0  #: multiplies the size of the fluid's cells

    @property
    def factor(self) -> float:
        """On every size of the `coarse` mesh."""
        return self.size_factor * self.by_resolution(1.0, 2 / 3, 4 / 9)


def draw_fluid(left: float, right: float, half_width: float, body: list[int]) -> None:
    """The region `fluid`: a box about the x axis, less the inside of a loop of signed curves."""
    geo = gmsh.model.geo
    corners = [point(x, y * half_width) for x, y in ((left, -1), (right, -1), (right, 1), (left, 1))]
    floor, outlet, ceiling, inlet = box = [geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
    name_groups(2, {"fluid": [geo.addPlaneSurface([geo.addCurveLoop(box), geo.addCurveLoop(body)])]})
    name_groups(1, {"inlet": [inlet], "outlet": [outlet], "sides": [floor, ceiling]})


def to_strip(x: float, y: float, start: float, end: float, half_width: float) -> float:
    """The distance from a rectangle about the x axis; 0 inside."""
    return hypot(max(start - x, x - end, 0), max(abs(y) - half_width, 0))
