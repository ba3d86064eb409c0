"""A check valve in a channel: two curved leaflets whose lips lie side by side."""

from math import atan2, hypot, sin, tan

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

# On `coarse`: the cells along a leaflet; the fluid's largest, in channel heights; their growth with distance.
ALONG, FAR_SIZE, GROWTH = 28, 0.125, 0.25
#: The share of a leaflet's reach after which its tangents at the root and at the lip meet.
BEND = 0.5


class Geometry(Builder):
    dimensions = ("reach", "thickness", "opening", "position", "channel_length", "channel_height")

    reach: Size = 0.014  #: from a leaflet's root to its lip, along the channel
    thickness: Size = 0.0004
    opening: Size = 0.0008  #: between the lips, at rest
    position: Size = 0.015  #: from the inlet to the roots
    channel_length: Size = 0.06
    channel_height: Size = 0.02

    @property
    def _refinement(self) -> int:
        return self.by_resolution(1, 2, 4)

    def cell_estimate(self) -> float:
        return (900 + 150 * self.channel_length / self.channel_height) * self._refinement**2

    def _size(self, x: float, y: float) -> float:
        """Small in all of the room that the leaflets sweep."""
        near = hypot(self.reach, self.channel_height / 2) / ALONG
        along, across = x - self.position - self.reach, abs(y - self.channel_height / 2)
        distance = hypot(max(-along - 0.7 * self.reach, along, 0), max(across - self.channel_height / 4, 0))
        return min(1.2 * near + GROWTH * distance, FAR_SIZE * self.channel_height) / self._refinement

    def _leaflet(self, wall: float, inwards: int) -> tuple[int, int, list[int], int, int]:
        """The ends of its root, its wetted curves from upstream on, its root, and its surface."""
        geo, height = gmsh.model.geo, (self.channel_height - self.opening) / 2
        slope, start = atan2(height, BEND * self.reach), self.position
        faces, ends = [], []
        for depth in (0, self.thickness):
            corner = start + BEND * self.reach + depth * tan(slope / 2)
            controls = (
                (start + depth / sin(slope), 0),
                (corner, height - depth),
                (start + self.reach, height - depth),
            )
            ends.append([point(x, wall + inwards * y) for x, y in controls])
            faces.append(geo.addBezier(ends[-1]))
        (front, _, lip), (back, _, under) = ends
        root, tip = geo.addLine(back, front), geo.addLine(lip, under)
        wetted = [faces[0], tip, -faces[1]]
        return (
            front,
            back,
            wetted,
            root,
            structured_surface([*wetted, root], ALONG * self._refinement, self._refinement),
        )

    def draw(self) -> None:
        line, length, height = gmsh.model.geo.addLine, self.channel_length, self.channel_height
        require_below(
            "opening plus four thicknesses", self.opening + 4 * self.thickness, height, "the channel_height"
        )
        require_below("thickness", self.thickness, self.reach / 8, "an eighth of the reach")
        require_below("position plus reach", self.position + self.reach, length, "the channel_length")
        sides, walls, roots, leaflets, corners = [], [], [], [], []
        for wall, inwards in ((0.0, 1), (height, -1)):
            front, back, wetted, root, leaflet = self._leaflet(wall, inwards)
            corners.append((point(0, wall), point(length, wall)))
            walls += [line(corners[-1][0], front), line(back, corners[-1][1])]
            sides.append([walls[-2], *wetted, walls[-1]])
            roots.append(root)
            leaflets.append(leaflet)
        inlet, outlet = line(corners[1][0], corners[0][0]), line(corners[0][1], corners[1][1])
        fluid = surface([*sides[0], outlet, *(-curve for curve in reversed(sides[1])), inlet])
        name_groups(2, {"fluid": [fluid], "solid": leaflets})
        name_groups(1, {"inlet": [inlet], "outlet": [outlet], "walls": walls, "roots": roots})
        name_groups(1, {"interface": [abs(curve) for side in sides for curve in side[1:-1]]})
        set_cell_size(self._size)
