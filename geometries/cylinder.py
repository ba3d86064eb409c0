"""A circular cylinder about the origin, in a free stream. It is a hole in the mesh."""

from math import hypot, pi

import gmsh

from fsi_opt.geometries.builder import Size, name_groups, point, require_below, set_cell_size
from fsi_opt.geometries.stream import InStream, draw_fluid, to_strip

#: The largest cells on `coarse`, in diameters.
FAR_SIZE = 5.0
# The wake's cells reach so many diameters downstream and to either side, and then grow more slowly.
WAKE_LENGTH, WAKE_HALF_WIDTH, WAKE_GROWTH = 3.0, 1.2, 0.08


class Geometry(InStream):
    dimensions = ("diameter", "upstream", "downstream", "half_width")

    diameter: Size = 1.0
    upstream: Size = 15.0  #: from the centre to the inlet
    downstream: Size = 15.0
    half_width: Size = 15.0
    wall_size: Size = 0.11  #: in diameters, on `coarse`
    wake_size: Size = 0.45
    growth: Size = 0.35  #: of the cell size, per unit distance from the wall or the wake

    def cell_estimate(self) -> float:
        area = (self.upstream + self.downstream) * 2 * self.half_width / self.diameter**2
        near, wake = pi / (self.wall_size * self.growth) + 10 / self.growth**2, 30 / self.wake_size**2
        return 2.3 * (near + wake + area / FAR_SIZE**2) / self.factor**2

    def _size(self, x: float, y: float) -> float:
        x, y = x / self.diameter, y / self.diameter
        behind = max(x - WAKE_LENGTH, 0)
        aside = to_strip(x, y, 0, float("inf"), WAKE_HALF_WIDTH + WAKE_GROWTH * behind)
        near = self.wall_size + self.growth * (hypot(x, y) - 0.5)
        wake = self.wake_size + WAKE_GROWTH * behind + self.growth * aside
        return self.factor * self.diameter * min(near, wake, FAR_SIZE)

    def draw(self) -> None:
        room = 2 * min(self.upstream, self.downstream, self.half_width)
        require_below("diameter", self.diameter, room, "or the cylinder touches the box")
        radius, centre = self.diameter / 2, point(0, 0)
        ends = [point(radius * x, radius * y) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
        arcs = [gmsh.model.geo.addCircleArc(ends[i], centre, ends[(i + 1) % 4]) for i in range(4)]
        draw_fluid(-self.upstream, self.downstream, self.half_width, arcs)
        name_groups(1, {"wall": arcs})
        set_cell_size(self._size)
