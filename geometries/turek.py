"""Turek and Hron's channel, with an elastic flag behind a cylinder."""

from math import hypot, sqrt

import gmsh

from fsi_opt.errors import InputError
from fsi_opt.geometries.builder import (
    Builder,
    Size,
    name_groups,
    point,
    require_below,
    set_cell_size,
    surface,
)

LENGTH, HEIGHT = 2.5, 0.41
CENTRE = 0.2
# Cells are no larger than `wake_size` from this far before the body to this far behind it, and grow outside.
WAKE_BEFORE, WAKE_BEHIND = 0.03, 0.15
UPSTREAM_GROWTH, DOWNSTREAM_GROWTH = 0.2, 0.07


class Geometry(Builder):
    """The sizes are those of `coarse`. The resolution and `size_factor` multiply them all."""

    dimensions = ("flag_length", "flag_thickness", "middle_thickness", "tip_thickness", "cylinder_radius")

    flag_length: Size = 0.35  #: along its midline
    flag_thickness: Size = 0.02  #: at the cylinder
    middle_thickness: Size | None = None  #: half way along. If given, the flag's sides are parabolas
    tip_thickness: Size | None = None  #: as `flag_thickness` unless given
    cylinder_radius: Size = 0.05
    size_factor: Size = 1.0
    cylinder_size: Size = 0.006
    flag_size: Size = 0.011
    corner_size: Size = 0.004
    wake_size: Size = 0.024
    far_size: Size = 0.09
    growth: Size = 0.27  #: of the cell size, per unit distance from the cylinder and the flag

    @property
    def _factor(self) -> float:
        return self.size_factor * self.by_resolution(1.0, 0.6, 0.49)

    @property
    def _tip(self) -> float:
        return CENTRE + self.cylinder_radius + self.flag_length

    @property
    def _half_thicknesses(self) -> tuple[float, float, float]:
        """At the root, in the middle and at the tip."""
        root, tip = self.flag_thickness / 2, (self.tip_thickness or self.flag_thickness) / 2
        return root, self.middle_thickness / 2 if self.middle_thickness else (root + tip) / 2, tip

    def _half_thickness(self, share: float) -> float:
        """At a share of the flag's length."""
        root, middle, tip = self._half_thicknesses
        return root + share * (tip - root) + share * (1 - share) * (4 * middle - 2 * (root + tip))

    def cell_estimate(self) -> float:
        def graded(size: float, length: float) -> float:
            """Squares in the layers that grow away from a curve."""
            return min(length / (size * self.growth) + 1 / self.growth**2, 1 / size**2)

        near_body = (
            graded(self.cylinder_size, 0.3) + graded(self.flag_size, 0.7) + graded(self.corner_size, 0)
        )
        bulk = 0.3 / self.wake_size**2 + 1 / self.far_size**2 + 0.007 / self.flag_size**2
        return 2.3 * (near_body + bulk) / self._factor**2

    def _size(self, x: float, y: float) -> float:
        radius, tip = self.cylinder_radius, self._tip
        to_cylinder = abs(hypot(x - CENTRE, y - CENTRE) - radius)
        above_flag = abs(y - CENTRE) - self._half_thickness(min(max(1 - (tip - x) / self.flag_length, 0), 1))
        to_flag = hypot(max(CENTRE + radius - x, x - tip, 0), max(above_flag, 0))
        to_corner = hypot(x - tip, abs(y - CENTRE) - self._half_thicknesses[2])
        # Rounded, so that the published shape has its wake at 0.12 and 0.75 to the last bit.
        start, end = round(CENTRE - radius - WAKE_BEFORE, 15), round(tip + WAKE_BEHIND, 15)
        beyond_wake = max(UPSTREAM_GROWTH * (start - x), DOWNSTREAM_GROWTH * (x - end), 0)
        return self._factor * min(
            self.cylinder_size + self.growth * to_cylinder,
            self.flag_size + self.growth * to_flag,
            self.corner_size + self.growth * to_corner,
            self.wake_size + beyond_wake,
            self.far_size,
        )

    def draw(self) -> None:
        self._check_dimensions()
        geo, radius = gmsh.model.geo, self.cylinder_radius
        at_root, in_middle, at_tip = self._half_thicknesses
        shoulder_x = CENTRE + sqrt(radius**2 - at_root**2)
        box = [point(0, 0), point(LENGTH, 0), point(LENGTH, HEIGHT), point(0, HEIGHT)]
        floor, outlet, ceiling, inlet = (geo.addLine(box[i], box[(i + 1) % 4]) for i in range(4))
        centre, nose = point(CENTRE, CENTRE), point(CENTRE - radius, CENTRE)
        root, tip = point(CENTRE + radius, CENTRE), point(self._tip, CENTRE)
        # The flag is meshed in two halves: at any size it is two cells thick and has a node at A.
        midline = geo.addLine(root, tip)
        halves, cylinder, clamp, interface, body = [], [], [], [], []
        for sign in (1, -1):
            shoulder, corner = (
                point(shoulder_x, CENTRE + sign * at_root),
                point(self._tip, CENTRE + sign * at_tip),
            )
            arc, held = geo.addCircleArc(nose, centre, shoulder), geo.addCircleArc(root, centre, shoulder)
            if self.middle_thickness:
                control_y = CENTRE + sign * (2 * in_middle - (at_root + at_tip) / 2)
                side = geo.addBezier([shoulder, point((shoulder_x + self._tip) / 2, control_y), corner])
            else:
                side = geo.addLine(shoulder, corner)
            end = geo.addLine(corner, tip)
            halves.append(surface([held, side, end, -midline]))
            cylinder.append(arc)
            clamp.append(held)
            interface += [side, end]
            body += [sign * arc, sign * side, sign * end]
        fluid = geo.addPlaneSurface(
            [geo.addCurveLoop([floor, outlet, ceiling, inlet]), geo.addCurveLoop(body)]
        )
        name_groups(2, {"fluid": [fluid], "solid": halves})
        outer = {"inlet": [inlet], "outlet": [outlet], "walls": [floor, ceiling]}
        name_groups(1, outer | {"cylinder": cylinder, "clamp": clamp, "interface": interface})
        set_cell_size(self._size)

    def _check_dimensions(self) -> None:
        require_below("cylinder_radius", self.cylinder_radius, CENTRE, "or the cylinder touches the walls")
        require_below(
            "flag_thickness", self.flag_thickness, 2 * self.cylinder_radius, "the cylinder's diameter"
        )
        room = LENGTH - CENTRE - self.cylinder_radius
        require_below("flag_length", self.flag_length, room, "or the flag reaches the outlet")
        halves = [self._half_thickness(station / 100) for station in range(101)]
        require_below("the flag's greatest thickness", 2 * max(halves), 2 * CENTRE, "or it touches the floor")
        if min(halves) <= 0:
            raise InputError("the flag's sides cross. Make middle_thickness larger.")
