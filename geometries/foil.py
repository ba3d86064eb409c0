"""A symmetric NACA foil in a free stream, with its pivot at the origin. It is a hole in the mesh."""

from math import cos, hypot, pi, sqrt
from typing import Annotated

import gmsh
from pydantic import Field

from fsi_opt.geometries.builder import Size, name_groups, point, require_below, set_cell_size
from fsi_opt.geometries.stream import InStream, draw_fluid, to_strip

# The cells on `coarse`, in chords, and their growth per unit distance.
EDGE_SIZE, SKIN_SIZE, WAKE_SIZE, FAR_SIZE, GROWTH = 0.02, 0.06, 0.3, 2.0, 0.35
#: The wake's cells reach so many chords behind the leading edge, and to either side.
WAKE_LENGTH, WAKE_HALF_WIDTH = 3.5, 0.8
#: Each side is a spline through so many stations.
STATIONS = 40


class Geometry(InStream):
    dimensions = ("chord", "thickness", "pivot", "upstream", "downstream", "half_width")

    chord: Size = 1.0
    thickness: Annotated[float, Field(ge=0.02, le=0.5)] = 0.12  #: over the chord
    pivot: Annotated[float, Field(ge=-1, le=2)] = 1 / 3  #: in chords behind the leading edge
    upstream: Size = 5.0  #: from the pivot to the inlet
    downstream: Size = 10.0
    half_width: Size = 6.0

    def cell_estimate(self) -> float:
        area = (self.upstream + self.downstream) * 2 * self.half_width / self.chord**2
        return (1000 + 2.3 * area / FAR_SIZE**2) / self.factor**2

    def _half_thickness(self, x: float) -> float:
        """The four-digit series, with the last coefficient that closes the trailing edge. In chords."""
        return (
            5 * self.thickness * (0.2969 * sqrt(x) - x * (0.126 + x * (0.3516 - x * (0.2843 - 0.1036 * x))))
        )

    def _size(self, x: float, y: float) -> float:
        x, y = x / self.chord + self.pivot, y / self.chord
        sizes = (
            EDGE_SIZE + GROWTH * min(hypot(x, y), hypot(x - 1, y)),
            SKIN_SIZE + GROWTH * to_strip(x, y, 0, 1, self._half_thickness(min(max(x, 0), 1))),
            WAKE_SIZE + GROWTH * to_strip(x, y, 0, WAKE_LENGTH, WAKE_HALF_WIDTH),
        )
        return self.factor * self.chord * min(*sizes, FAR_SIZE)

    def draw(self) -> None:
        reaches = self.pivot / self.upstream, (1 - self.pivot) / self.downstream
        room = 1 / max(*reaches, self.thickness / 2 / self.half_width)
        require_below("chord", self.chord, room, "or the foil touches the box")

        def at(x: float, side: int) -> int:
            return point(self.chord * (x - self.pivot), side * self.chord * self._half_thickness(x))

        nose, tail = at(0, 0), at(1, 0)
        stations = [(1 - cos(pi * i / STATIONS)) / 2 for i in range(1, STATIONS)]
        upper, lower = (
            gmsh.model.geo.addSpline([nose, *(at(x, side) for x in stations), tail]) for side in (1, -1)
        )
        draw_fluid(-self.upstream, self.downstream, self.half_width, [lower, -upper])
        name_groups(1, {"skin": [upper, lower]})
        set_cell_size(self._size)
