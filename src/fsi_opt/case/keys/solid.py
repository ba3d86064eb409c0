"""The `solid` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fsi_opt.case.conditions import SolidBoundary
from fsi_opt.case.fibres import Fibres
from fsi_opt.case.materials import (
    Law,
    Material,
    MaterialKeys,
    inherit,
    is_complete,
    require_used,
    resolve,
)
from fsi_opt.case.values import (
    Flag,
    Name,
    NonNegative,
    Positive,
    Problem,
    Section,
    Tags,
    Vector,
)


class Newmark(Section):
    beta: Positive = 0.25
    """Newmark's β."""
    gamma: Positive = 0.5
    """Newmark's γ, at least 0.5. More damps high frequencies, at first order."""

    @model_validator(mode="after")
    def _stable(self) -> Self:
        if self.gamma < 0.5:
            raise Problem(
                ("gamma",), f"must be at least 0.5, got {self.gamma:g}: less makes any motion grow."
            )
        return self


class Damping(Section):
    mass: NonNegative = 0.0
    """Rayleigh's α, per time. A mode of angular frequency ω gets the damping ratio α/(2ω) + βω/2."""
    stiffness: NonNegative = 0.0
    """Rayleigh's β, a time."""


class Solid(MaterialKeys):
    material: Law = "saint_venant_kirchhoff"
    """The law of elasticity."""
    region: Tags = ("solid",)
    """The cells that hold the solid."""
    materials: dict[Name, MaterialKeys] = Field(default_factory=dict)
    """Per region, any of the keys from `material` to `constants`, in place of the common ones."""
    prestress: Flag = False
    """The mesh is the shape under the loads at t = 0, so the run starts in equilibrium, undisplaced."""
    plane: Literal["strain", "stress"] = "strain"
    """In 2D, which of the two is zero across the plane."""
    damping: Damping = Field(default_factory=Damping)
    boundaries: dict[Name, SolidBoundary] = Field(default_factory=dict)
    """The condition on each tag; `free` elsewhere."""
    body_force: Vector | None = None
    """Per unit mass."""
    initial_displacement: Vector | None = None
    """Undeformed unless given."""
    initial_velocity: Vector | None = None
    """At rest unless given."""
    scheme: Literal["newmark", "bdf2"] = "bdf2"
    """The time scheme."""
    newmark: Newmark = Field(default_factory=Newmark)
    release_time: NonNegative = 0.0
    """The solid is held rigid until then."""

    @property
    def common(self) -> Material | None:
        """The material outside `by_region`; None if the common keys only complete those of the regions."""
        return resolve(self.given()) if is_complete(self.given()) or not self.materials else None

    @property
    def by_region(self) -> dict[str, Material]:
        return {
            region: resolve(inherit(self.given(), own.given()), ("materials", region))
            for region, own in self.materials.items()
        }

    @property
    def places(self) -> dict[tuple[str, ...], MaterialKeys]:
        """The common keys and each region's own, by where they stand in this section."""
        return {(): self, **{("materials", name): own for name, own in self.materials.items()}}

    @property
    def fibre_keys(self) -> dict[tuple[str, ...], Fibres]:
        """Each `fibres` that is given, by its key in the case."""
        return {
            ("solid", *place, "fibres"): keys.fibres for place, keys in self.places.items() if keys.fibres
        }

    @model_validator(mode="after")
    def _materials_resolve(self) -> Self:
        _, regions = self.common, self.by_region
        require_used(self.given(), {self.material, *(material.law for material in regions.values())})
        for name, own in self.materials.items():
            require_used(own.given(), {regions[name].law}, ("materials", name))
        return self
