"""A quarter of a straight elastic tube along z, in x > 0 and y > 0."""

from itertools import pairwise
from math import cos, pi, sin
from typing import Annotated, Literal

import gmsh
import numpy as np
from pydantic import Field

from fsi_opt.geometries.builder import Builder, Count, Extrusion, Size, name_groups, point, structured_surface

LENGTH, RADIUS, THICKNESS = 0.05, 0.005, 0.001
# The fluid is a core block inside a ring, across which the cells thin by this factor.
# The core's radii are shares of the tube's.
CORE_RADIUS, CORE_CORNER_RADIUS, GRADING = 0.5, 0.6, 4.0


class Geometry(Builder):
    dimensions = ("length", "radius", "thickness")

    length: Size = LENGTH
    radius: Size = RADIUS  #: of the fluid
    thickness: Size = THICKNESS
    axial: Count | None = None
    around: Annotated[Count, Field(ge=2)] | None = None  #: along the quarter circle
    radial: Count | None = None  #: across the fluid's ring
    wall: Count | None = None
    cell_type: Literal["tetrahedron", "hexahedron"] = "tetrahedron"

    @property
    def _counts(self) -> tuple[int, int, int, int]:
        axial, around, radial, wall = self.by_resolution((26, 4, 2, 1), (34, 6, 3, 2), (56, 8, 4, 2))
        return self.axial or axial, self.around or around, self.radial or radial, self.wall or wall

    def cell_estimate(self) -> float:
        axial, around, radial, wall = self._counts
        return axial * around * (around / 4 + radial + wall) * (6 if self.cell_type == "tetrahedron" else 1)

    def draw(self) -> None:
        geo = gmsh.model.geo
        axial, around, radial, wall = self._counts
        hexahedra = self.cell_type == "hexahedron"
        sectors = (around // 2, around - around // 2)
        split = pi / 2 * sectors[0] / around

        def ring(on_axes: float, between: float) -> list[int]:
            return [point(on_axes, 0), point(between * cos(split), between * sin(split)), point(0, on_axes)]

        centre, inside = point(0, 0), ring(CORE_RADIUS * self.radius, CORE_CORNER_RADIUS * self.radius)
        inner_curves = [geo.addLine(start, end) for start, end in pairwise(inside)]
        symmetry = [geo.addLine(centre, inside[0]), geo.addLine(centre, inside[2])]
        fluid = [structured_surface([*inner_curves, -symmetry[1], symmetry[0]], *sectors, hexahedra)]
        solid: list[int] = []
        # Each layer of the wall has arcs of its own, so that its cells are curved on both sides.
        for layer in range(wall + 1):
            radius = self.radius + self.thickness * layer / wall
            outside = ring(radius, radius)
            arcs = [geo.addCircleArc(start, centre, end) for start, end in pairwise(outside)]
            spokes = [geo.addLine(start, end) for start, end in zip(inside, outside, strict=True)]
            for i, count in enumerate(sectors):
                loop = [spokes[i], arcs[i], -spokes[i + 1], -inner_curves[i]]
                block = structured_surface(loop, 1 if layer else radial, count, hexahedra)
                (solid if layer else fluid).append(block)
            if layer == 0:
                interface = arcs
                for spoke in spokes:
                    geo.mesh.setTransfiniteCurve(spoke, radial + 1, coef=GRADING ** (-1 / radial))
            symmetry += [spokes[0], spokes[2]]
            inside, inner_curves = outside, arcs
        body = Extrusion(fluid + solid, self.length, axial, hexahedra)
        name_groups(3, {"fluid": body.volumes(fluid), "solid": body.volumes(solid)})
        name_groups(2, {"inlet": fluid, "outlet": body.tops(fluid), "ends": solid + body.tops(solid)})
        swept = {"outer": arcs, "symmetry": symmetry, "interface": interface}
        name_groups(2, {name: body.sides(curves) for name, curves in swept.items()})

    def generate(self) -> None:
        super().generate()
        if self.cell_type == "tetrahedron":
            for _, volume in gmsh.model.getEntitiesForPhysicalName("solid"):
                _bend_edges(volume)


def _bend_edges(volume: int) -> None:
    """Make a volume's edges follow the wall. gmsh leaves diagonals straight, which tangles thin cells."""
    mesh = gmsh.model.mesh
    kind = mesh.getElementTypes(3, volume)[0]
    edges = mesh.getElementEdgeNodes(kind, volume).reshape(-1, 3)
    for *ends, middle in edges[np.unique(edges[:, 2], return_index=True)[1]]:
        x, y, z = np.transpose([mesh.getNode(end)[0] for end in ends])
        radius, angle = np.hypot(x, y).mean(), np.arctan2(y, x).mean()
        mesh.setNode(middle, [radius * cos(angle), radius * sin(angle), z.mean()], [])
