"""What the geometries have in common: options, and a few steps in gmsh's built-in kernel."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal

import gmsh
from pydantic import BaseModel, ConfigDict, Field, field_validator

from fsi_opt.errors import InputError

Size = Annotated[float, Field(ge=1e-9, le=1e9)]
Count = Annotated[int, Field(gt=0, le=10**9)]


class Builder(BaseModel):
    """A geometry with its options."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    #: The options that are lengths or angles of the shape. The others say how it is meshed.
    dimensions: ClassVar[tuple[str, ...]] = ()

    resolution: Literal["coarse", "medium", "fine"] = "coarse"

    @field_validator("*", mode="before")
    @classmethod
    def _ignore_letter_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    def by_resolution[T](self, coarse: T, medium: T, fine: T) -> T:
        return {"coarse": coarse, "medium": medium, "fine": fine}[self.resolution]

    @abstractmethod
    def draw(self) -> None:
        """Draw the geometry in gmsh's current model, with its groups and cell sizes."""

    @property
    def unit(self) -> float:
        """The length that is drawn as 1."""
        return 1.0

    def generate(self) -> None:
        """Mesh what was drawn."""
        gmsh.model.mesh.generate(gmsh.model.getDimension())

    def build(self) -> None:
        """Draw it and mesh it."""
        self.draw()
        self.generate()

    @abstractmethod
    def cell_estimate(self) -> float:
        """Roughly how many cells the mesh will have."""


def require_below(name: str, value: float, limit: float, reason: str) -> None:
    """Refuse dimensions that do not make the shape."""
    if value >= limit:
        raise InputError(f"{name} must be less than {limit:g}, {reason}. It is {value:g}.")


def point(x: float, y: float) -> int:
    return int(gmsh.model.geo.addPoint(x, y, 0))


def surface(curves: Sequence[int]) -> int:
    """The plane surface inside a loop of signed curves."""
    return int(gmsh.model.geo.addPlaneSurface([gmsh.model.geo.addCurveLoop(curves)]))


def structured_surface(curves: Sequence[int], first: int, second: int, quadrilaterals: bool = False) -> int:
    """A four-sided surface with `first` cells along its first and third curves, `second` along the others."""
    for curve, count in zip(curves, (first, second, first, second), strict=True):
        gmsh.model.geo.mesh.setTransfiniteCurve(abs(curve), count + 1)
    tag = surface(curves)
    gmsh.model.geo.mesh.setTransfiniteSurface(tag)
    if quadrilaterals:
        gmsh.model.geo.mesh.setRecombine(2, tag)
    return tag


def name_groups(dimension: int, groups: dict[str, list[int]]) -> None:
    gmsh.model.geo.synchronize()
    for name, entities in groups.items():
        gmsh.model.addPhysicalGroup(dimension, entities, name=name)


def set_cell_size(size: Callable[[float, float], float]) -> None:
    """Make `size(x, y)` the only thing that decides the size of unstructured cells."""
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-4)
    gmsh.option.setNumber("Mesh.Smoothing", 5)
    gmsh.model.mesh.setSizeCallback(lambda _dimension, _tag, x, y, _z, _size: size(x, y))


class Extrusion:
    """Structured layers over surfaces in the plane z = 0."""

    def __init__(self, surfaces: list[int], length: float, layers: int, hexahedra: bool) -> None:
        self._base = surfaces
        entities = [(2, tag) for tag in surfaces]
        gmsh.model.geo.extrude(entities, 0, 0, length, numElements=[layers], recombine=hexahedra)
        gmsh.model.geo.synchronize()

    def volumes(self, surfaces: list[int]) -> list[int]:
        return [int(gmsh.model.getAdjacencies(2, tag)[0][0]) for tag in surfaces]

    def sides(self, curves: list[int]) -> list[int]:
        """The surfaces that these curves sweep."""
        touching = (gmsh.model.getAdjacencies(1, curve)[0] for curve in curves)
        return [int(tag) for tags in touching for tag in tags if tag not in self._base]

    def tops(self, surfaces: list[int]) -> list[int]:
        """The copies of these surfaces at the far end."""
        faces = (tag for volume in self.volumes(surfaces) for tag in gmsh.model.getAdjacencies(3, volume)[1])
        curves = [curve for tag in surfaces for curve in gmsh.model.getAdjacencies(2, tag)[1]]
        others = surfaces + self.sides(curves)
        return [int(tag) for tag in faces if tag not in others]
