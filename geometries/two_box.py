"""The method paper's section 5.1: a unit square of fluid under a solid layer 0.25 thick."""

from math import ceil
from typing import Literal

import gmsh

from fsi_opt.geometries.builder import Builder, Count, Extrusion, Size, name_groups, point, structured_surface


class Geometry(Builder):
    dimensions = ("depth",)

    cells: Count | None = None  #: per unit length
    cell_type: Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] = "triangle"
    depth: Size = 0.25  #: in z, for the 3D cell types

    @property
    def _cells(self) -> int:
        return self.cells or self.by_resolution(15, 30, 60)

    @property
    def _layers(self) -> int:
        return ceil(self._cells * self.depth * (1 - 1e-12))

    def cell_estimate(self) -> float:
        split = {
            "triangle": 2,
            "quadrilateral": 1,
            "tetrahedron": 6 * self._layers,
            "hexahedron": self._layers,
        }
        return 1.25 * self._cells**2 * split[self.cell_type]

    def draw(self) -> None:
        line = gmsh.model.geo.addLine
        left, right = ([point(x, y) for y in (0, 1, 1.25)] for x in (0, 1))
        bottom, interface, top = (line(start, end) for start, end in zip(left, right, strict=True))
        curves = {"bottom": [bottom], "interface": [interface], "top": [top]}
        regions = {}
        quadrilaterals = self.cell_type in ("quadrilateral", "hexahedron")
        storeys = (
            ("fluid", bottom, interface, self._cells),
            ("solid", interface, top, ceil(self._cells / 4)),
        )
        for level, (name, below, above, rows) in enumerate(storeys):
            west, east = line(left[level], left[level + 1]), line(right[level], right[level + 1])
            regions[name] = [
                structured_surface([below, east, -above, -west], self._cells, rows, quadrilaterals)
            ]
            curves |= {f"{name}_left": [west], f"{name}_right": [east]}
        if self.cell_type in ("triangle", "quadrilateral"):
            name_groups(2, regions)
            name_groups(1, curves)
            return
        body = Extrusion(regions["fluid"] + regions["solid"], self.depth, self._layers, quadrilaterals)
        name_groups(3, {name: body.volumes(base) for name, base in regions.items()})
        name_groups(2, {name: body.sides(base) for name, base in curves.items()})
        for name, base in regions.items():
            name_groups(2, {f"{name}_front": base, f"{name}_back": body.tops(base)})
