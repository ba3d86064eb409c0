"""The `fluid` section."""

from typing import Literal

import numpy as np
from pydantic import Field

from fsi_opt.case.conditions import FlowRate, FluidBoundary, FluidCondition
from fsi_opt.case.keys.viscosity import Viscosity, ViscosityLaw, carreau_yasuda
from fsi_opt.case.values import (
    Flag,
    Name,
    NonNegative,
    Positive,
    Section,
    Tags,
    Vector,
)


class Fluid(Section):
    region: Tags = ("fluid",)
    """The cells that hold the fluid."""
    density: Positive
    """Mass per volume."""
    viscosity: Viscosity
    """Dynamic viscosity, or a [law](blood.md#viscosity) of the shear rate."""
    boundaries: dict[Name, FluidBoundary] = Field(default_factory=dict)
    """The condition on each tag."""
    default_boundary: FluidBoundary | None = None
    """The condition wherever `boundaries` gives none. Without it, such a boundary is an error."""
    body_force: Vector | None = None
    """Per unit mass."""
    initial_velocity: Vector | None = None
    """At rest unless given."""
    scheme: Literal["bdf1", "bdf2"] = "bdf2"
    """The time scheme."""
    backflow: NonNegative = 0.0
    """The coefficient of backflow stabilisation at open boundaries."""
    stabilization: Literal["none", "supg", "vms"] = "none"
    """[Stabilisation](blood.md#stabilisation), for under-resolved flow."""
    reference_velocity: Positive | None = None
    """Scales the inner product of reduced models; the largest speed in the snapshots unless given."""
    moving_mesh: Flag = True
    """False keeps the fluid's domain fixed."""
    mesh_velocity: Literal["fluid", "solid"] = "fluid"
    """Whose time scheme differentiates the mesh's position."""
    mesh_stiffening: NonNegative = 1.5
    """The mesh's stiffness is the inverse distance to the interface to this power."""
    remesh: Flag = True
    """False keeps the first mesh, however its cells [degrade](remeshing.md)."""

    @property
    def conditions(self) -> dict[str, FluidCondition]:
        """By their dotted keys. Where prescribed values meet, the later ones hold."""
        default = {"fluid.default_boundary": self.default_boundary} if self.default_boundary else {}
        return default | {f"fluid.boundaries.{tag}": each for tag, each in self.boundaries.items()}

    @property
    def womersley_inlets(self) -> dict[str, FlowRate]:
        """Those of `conditions` that have this profile."""
        inlets = {key: each for key, each in self.conditions.items() if isinstance(each, FlowRate)}
        return {key: inlet for key, inlet in inlets.items() if inlet.profile == "womersley"}

    @property
    def typical_viscosity(self) -> float:
        """One number, for orders of magnitude. Of a law, its limit at high shear rates unless that is 0."""
        if not isinstance(self.viscosity, ViscosityLaw):
            return self.viscosity
        law = self.viscosity.carreau_yasuda
        return law.infinite_shear or law.zero_shear

    def viscosity_at(self, shear_rates: np.ndarray) -> np.ndarray:
        if not isinstance(self.viscosity, ViscosityLaw):
            return np.full(shear_rates.shape, self.viscosity)
        return np.asarray(carreau_yasuda(shear_rates**2, **dict(self.viscosity.carreau_yasuda)))
