"""An elastic beam that stands on the floor of a channel, after the method paper's section 5.2."""

from math import hypot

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

# The fluid's cells on `coarse`: at the beam, far from it, and their growth per unit distance.
NEAR_SIZE, FAR_SIZE, GROWTH = 0.1, 0.23, 0.07


class Geometry(Builder):
    dimensions = ("height", "thickness", "position", "channel_length", "channel_height")

    height: Size = 1.0
    thickness: Size = 0.2
    position: Size = 2.0  #: from the inlet to the beam's front
    channel_length: Size = 10.0
    channel_height: Size = 2.5
    size_factor: Size = 1.0  #: multiplies the size of the fluid's cells

    @property
    def _refinement(self) -> int:
        return self.by_resolution(1, 2, 4)

    def cell_estimate(self) -> float:
        return 64 * self.channel_length * self.channel_height * (self._refinement / self.size_factor) ** 2

    def _size(self, x: float, y: float) -> float:
        front, back = self.position, self.position + self.thickness
        distance = hypot(max(front - x, x - back, 0), max(y - self.height, 0))
        return self.size_factor / self._refinement * min(NEAR_SIZE + GROWTH * distance, FAR_SIZE)

    def draw(self) -> None:
        line = gmsh.model.geo.addLine
        near, far, top, length = (
            self.position,
            self.position + self.thickness,
            self.height,
            self.channel_length,
        )
        require_below("height", top, self.channel_height, "the channel_height")
        require_below("position plus thickness", far, length, "the channel_length")
        floor = [(0.0, 0.0), (near, 0.0), (near, top), (far, top), (far, 0.0), (length, 0.0)]
        corners = [point(x, y) for x, y in [*floor, (length, self.channel_height), (0, self.channel_height)]]
        outline = [line(start, end) for start, end in zip(corners, corners[1:] + corners[:1], strict=True)]
        before, front, tip, back, after, outlet, ceiling, inlet = outline
        clamp = line(corners[1], corners[4])
        solid = structured_surface([clamp, -back, -tip, -front], 2 * self._refinement, 10 * self._refinement)
        name_groups(2, {"fluid": [surface(outline)], "solid": [solid]})
        name_groups(1, {"inlet": [inlet], "outlet": [outlet], "walls": [before, after, ceiling]})
        name_groups(1, {"clamp": [clamp], "interface": [front, tip, back]})
        set_cell_size(self._size)
