"""The `bodies` and `contact` sections."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from fsi_opt.case.values import (
    NonNegative,
    Number,
    OfTime,
    Point,
    Positive,
    Problem,
    Section,
    Tags,
    choose,
    described,
)

#: A body's coordinates. In 2D it has no z.
COORDINATES = ("x", "y", "z", "angle")


def _coordinates(value: Any) -> tuple[str, ...]:
    typed = value if isinstance(value, list | tuple) else [value]
    chosen = {choose(each, COORDINATES) for each in typed}
    return tuple(name for name in COORDINATES if name in chosen)


Coordinates = Annotated[
    tuple[str, ...],
    BeforeValidator(_coordinates),
    described("list of x, y, z, angle", {"type": ["string", "array"], "items": {"type": "string"}}),
]


class Amounts(Section):
    x: Number = 0.0
    """Along x."""
    y: Number = 0.0
    """Along y."""
    z: Number = 0.0
    """Along z."""
    angle: Number = 0.0
    """About the axis, in radians."""


class Histories(Section):
    x: OfTime | None = None
    """Along x."""
    y: OfTime | None = None
    """Along y."""
    z: OfTime | None = None
    """Along z."""
    angle: OfTime | None = None
    """About the axis, in radians."""


class Body(Section):
    boundary: Tags
    """The facets of the fluid's mesh that bound it. They need no condition."""
    mass: NonNegative = 0.0
    """In 2D, per unit depth."""
    inertia: NonNegative = 0.0
    """The moment of inertia about the axis through `centre`."""
    centre: Point | None = None
    """The centre of mass, or a fixed pivot. A body that turns needs it."""
    axis: Point | None = None
    """In 3D, the direction about which it turns; z unless given."""
    free: Coordinates = ()
    """The coordinates that the flow moves. The others follow `motion`, or stay at 0."""
    motion: Histories = Field(default_factory=Histories)
    """The displacement of coordinates that are not free."""
    stiffness: Amounts = Field(default_factory=Amounts)
    """Of springs that are slack in the mesh's position."""
    damping: Amounts = Field(default_factory=Amounts)
    """The force per velocity."""
    force: Histories = Field(default_factory=Histories)
    """Forces besides the fluid's, such as the weight. For `angle`, a moment."""
    initial_displacement: Amounts = Field(default_factory=Amounts)
    """Of the free coordinates."""
    initial_velocity: Amounts = Field(default_factory=Amounts)
    """Of the free coordinates."""

    def moves(self, coordinate: str) -> bool:
        return coordinate in self.free or getattr(self.motion, coordinate) is not None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for name in COORDINATES:
            if name in self.free and getattr(self.motion, name) is not None:
                raise Problem(("motion", name), f"{name} is also in `free`. Remove one of the two.")
            for key in ("initial_displacement", "initial_velocity", "stiffness", "damping"):
                if getattr(getattr(self, key), name) and not self.moves(name):
                    raise Problem((key, name), f"this has no effect, as {name} is held. Add it to `free`.")
            for key in ("initial_displacement", "initial_velocity"):
                if getattr(getattr(self, key), name) and name not in self.free:
                    raise Problem((key, name), f"`motion` already gives {name} at all times. Remove this.")
        if self.moves("angle") and self.centre is None:
            raise Problem(("centre",), "this key is required, as the body turns.")
        if self.axis is not None and (len(self.axis) < 3 or not any(self.axis)):
            raise Problem(("axis",), "expected a direction with 3 components, such as [0, 0, 1].")
        return self


class Contact(Section):
    gap: Positive
    """The film of fluid that is left between surfaces that touch. A tenth of a cell is a good choice."""
