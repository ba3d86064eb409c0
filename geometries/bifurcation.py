"""Half (z > 0) of an idealised carotid bifurcation, in metres: three straight vessels that meet in a bulb.

The bulb is a sphere about the origin. The common vessel reaches it along +x, and the internal and
external branches leave it towards +y and −y.
"""

from math import cos, hypot, pi, radians, sin
from typing import Annotated, NamedTuple

import gmsh
import numpy as np
from pydantic import Field

from fsi_opt.errors import InputError
from fsi_opt.geometries.builder import Builder, Size, name_groups

Angle = Annotated[float, Field(gt=0, le=90)]
#: Of a curved cell, over that of the same cell with straight edges.
_LEAST_JACOBIAN = 0.2
_MOST_STRAIGHTENINGS = 50


class Vessel(NamedTuple):
    """A cylinder that starts at the origin."""

    name: str
    radius: float
    length: float
    angle: float  #: from +x, in radians

    @property
    def axis(self) -> np.ndarray:
        return np.array([cos(self.angle), sin(self.angle), 0])


class Geometry(Builder):
    dimensions = (
        "wall_thickness",
        "bulb_radius",
        *(
            f"{vessel}_{size}"
            for vessel in ("common", "internal", "external")
            for size in ("radius", "length")
        ),
        "internal_angle",
        "external_angle",
    )

    size_factor: Size = 1.0
    wall_thickness: Size = 0.6e-3
    bulb_radius: Size = 3.7e-3
    common_radius: Size = 3e-3
    common_length: Size = 18e-3
    internal_radius: Size = 2.5e-3
    internal_length: Size = 17e-3
    internal_angle: Angle = 28.0  #: in degrees
    external_radius: Size = 1.9e-3
    external_length: Size = 17e-3
    external_angle: Angle = 32.0

    @property
    def _vessels(self) -> dict[str, Vessel]:
        """By the tag of their open end."""
        up, down = radians(self.internal_angle), -radians(self.external_angle)
        return {
            "inlet": Vessel("common", self.common_radius, self.common_length, pi),
            "internal": Vessel("internal", self.internal_radius, self.internal_length, up),
            "external": Vessel("external", self.external_radius, self.external_length, down),
        }

    @property
    def _size(self) -> float:
        return self.size_factor * self.common_radius * self.by_resolution(1.3, 0.6, 0.278) / 3

    def cell_estimate(self) -> float:
        wall, vessels = self.wall_thickness, self._vessels.values()
        volume = sum(pi / 2 * (one.radius + wall) ** 2 * one.length for one in vessels)
        return 4 * (volume + 2 * pi / 3 * (self.bulb_radius + wall) ** 3) / self._size**3

    @property
    def unit(self) -> float:
        """OpenCASCADE's tolerances are absolute, so the shape is drawn at a size that suits them."""
        return self.common_radius / 3

    def draw(self) -> None:
        self._check_dimensions()
        occ, unit = gmsh.model.occ, self.unit
        lumen, whole = self._half_body(0, unit), self._half_body(self.wall_thickness, unit)
        wall, _ = occ.cut(whole, lumen, removeTool=False)
        volumes, (lumen, wall) = occ.fragment(lumen, wall)
        occ.synchronize()
        name_groups(3, {"fluid": [tag for _, tag in lumen], "solid": [tag for _, tag in wall]})
        groups: dict[str, list[int]] = {}
        for _, face in gmsh.model.getBoundary(volumes, oriented=False):
            groups.setdefault(self._boundary_name(face, unit), []).append(face)
        name_groups(2, groups)

        gmsh.option.setNumber("Mesh.MeshSizeMax", self._size / unit)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7 * self._size / unit)

    def generate(self) -> None:
        super().generate()
        _untangle()
        gmsh.model.mesh.affineTransform((self.unit * np.eye(3, 4)).ravel())

    def _check_dimensions(self) -> None:
        """Refuse a shape in which a vessel does not start inside the bulb, or has no free end."""
        wall = self.wall_thickness
        for vessel in self._vessels.values():
            if vessel.radius >= self.bulb_radius:
                raise InputError(f"{vessel.name}_radius must be less than bulb_radius, {self.bulb_radius:g}.")
            if vessel.length <= self.bulb_radius + wall:
                raise InputError(
                    f"{vessel.name}_length is measured from the bulb's centre, so it must be more than "
                    f"bulb_radius plus wall_thickness, {self.bulb_radius + wall:g}."
                )
        _, internal, external = self._vessels.values()
        between = internal.angle - external.angle
        for one, other in ((internal, external), (external, internal)):
            # The distance along `one` at which the two outer walls part.
            crotch = (other.radius + wall + (one.radius + wall) * cos(between)) / sin(between)
            if between < pi / 2 and one.length <= crotch:
                raise InputError(
                    f"the {one.name} branch ends before it parts from the {other.name} one. "
                    f"Make {one.name}_length more than {crotch:.3g}, or widen the angles."
                )

    def _half_body(self, margin: float, unit: float) -> list[tuple[int, int]]:
        """The lumen, grown sideways by `margin`. Each part is turned so that its seam is cut away."""
        occ = gmsh.model.occ
        bulb = [(3, occ.addSphere(0, 0, 0, (self.bulb_radius + margin) / unit))]
        occ.rotate(bulb, 0, 0, 0, 0, 1, 0, pi / 2)
        cylinders, reach = [], 0.0
        for vessel in self._vessels.values():
            radius, length = (vessel.radius + margin) / unit, vessel.length / unit
            cylinder = [(3, occ.addCylinder(0, 0, 0, 0, 0, length, radius))]
            occ.rotate(cylinder, 0, 0, 0, 0, 1, 0, pi / 2)
            occ.rotate(cylinder, 0, 0, 0, 0, 0, 1, vessel.angle)
            cylinders += cylinder
            reach = max(reach, 2 * hypot(radius, length))
        body, _ = occ.fuse(bulb, cylinders)
        half, _ = occ.intersect(body, [(3, occ.addBox(-reach, -reach, 0, 2 * reach, 2 * reach, reach))])
        return list(half)

    def _boundary_name(self, face: int, unit: float) -> str:
        if gmsh.model.getType(2, face) != "Plane":
            return "outer"
        centre = unit * np.array(gmsh.model.occ.getCenterOfMass(2, face))
        if abs(centre[2]) < 1e-6 * unit:
            return "symmetry"
        ends = {tag: vessel.length * vessel.axis for tag, vessel in self._vessels.items()}
        return min(ends, key=lambda tag: float(np.linalg.norm((centre - ends[tag])[:2])))


def _untangle() -> None:
    """Straighten the edges of the thin cells that curving has tangled, a little at a time.

    gmsh's own optimiser does not repeat to the last digit, and a run resumes only on the very same mesh.
    """
    mesh = gmsh.model.mesh
    (kind,), (cells,), _ = mesh.getElements(3)
    edges = mesh.getElementEdgeNodes(kind).reshape(len(cells), -1, 3)
    suspects = np.arange(len(cells))
    for _ in range(_MOST_STRAIGHTENINGS):
        tangled = suspects[mesh.getElementQualities(cells[suspects], "minSJ") < _LEAST_JACOBIAN]
        if not len(tangled):
            return
        bent = edges[tangled].reshape(-1, 3)
        for nodes in bent[np.unique(bent[:, 2], return_index=True)[1]]:
            start, end, middle = (mesh.getNode(node)[0] for node in nodes)
            mesh.setNode(nodes[2], 0.8 * middle + 0.1 * (start + end), [])
        suspects = np.flatnonzero(np.isin(edges[:, :, 2], bent[:, 2]).any(axis=1))
