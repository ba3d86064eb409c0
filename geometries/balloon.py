"""A disc of fluid inside an elastic wall, filled from below through a short neck."""

from math import sqrt

import gmsh

from fsi_opt.geometries.builder import (
    Builder,
    Size,
    name_groups,
    point,
    require_below,
    set_cell_size,
    surface,
)


class Geometry(Builder):
    dimensions = ("radius", "thickness", "neck_width", "neck_length")

    radius: Size = 1.0  #: of the fluid
    thickness: Size = 0.1
    neck_width: Size = 0.5
    neck_length: Size = 0.3  #: how far the inlet lies below the disc
    size_factor: Size = 1.0

    @property
    def _size(self) -> float:
        return self.size_factor * self.by_resolution(0.11, 0.055, 0.0275)

    def cell_estimate(self) -> float:
        return 7.9 * ((self.radius + self.thickness) / self._size) ** 2

    def draw(self) -> None:
        line = gmsh.model.geo.addLine
        radius, wall, half_width = self.radius, self.thickness, self.neck_width / 2
        require_below("neck_width", self.neck_width, 2 * radius, "twice the radius")
        inlet_y = -(radius + self.neck_length)
        shoulder = sqrt((radius + wall) ** 2 - (half_width + wall) ** 2)
        require_below("the depth of the wall's shoulder", shoulder, -inlet_y, "radius plus neck_length")
        centre = point(0, 0)
        inner_right, interface, inner_left = _flask(centre, radius, half_width, inlet_y)
        outer_right, outer, outer_left = _flask(centre, radius + wall, half_width + wall, inlet_y)
        inlet = line(inner_left, inner_right)
        right, left = line(inner_right, outer_right), line(outer_left, inner_left)
        wall = surface([right, *outer, left, *(-curve for curve in reversed(interface))])
        name_groups(2, {"fluid": [surface([inlet, *interface])], "solid": [wall]})
        name_groups(1, {"inlet": [inlet], "clamp": [left, right], "outer": outer, "interface": interface})
        # Larger cells than this would be tangled by the curvature of the thin wall.
        for arc in interface[1:3] + outer[1:3]:
            gmsh.model.mesh.setTransfiniteCurve(arc, max(round(3 * radius / self._size), 10) + 1)
        set_cell_size(lambda _x, _y: self._size)


def _flask(centre: int, radius: float, half_width: float, inlet_y: float) -> tuple[int, list[int], int]:
    """An anticlockwise outline that is open at the neck: its first point, its curves, its last point."""
    geo = gmsh.model.geo
    shoulder_y = -sqrt(radius**2 - half_width**2)
    start, right = point(half_width, inlet_y), point(half_width, shoulder_y)
    top = point(0, radius)
    left, end = point(-half_width, shoulder_y), point(-half_width, inlet_y)
    arcs = [geo.addCircleArc(right, centre, top), geo.addCircleArc(top, centre, left)]
    return start, [geo.addLine(start, right), *arcs, geo.addLine(left, end)], end
