"""A whole case file, from the sections in `keys/`. The reference is generated from here."""

from typing import Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from fsi_opt.case.conditions import NoSlip
from fsi_opt.case.keys.bodies import Body, Contact
from fsi_opt.case.keys.fluid import Fluid
from fsi_opt.case.keys.mesh import ALL_CELLS, Mesh
from fsi_opt.case.keys.output import Output
from fsi_opt.case.keys.rom import Rom
from fsi_opt.case.keys.solid import Solid
from fsi_opt.case.keys.solving import Coupling, Solvers
from fsi_opt.case.keys.time import Time
from fsi_opt.case.materials import (
    register_law_name,
)
from fsi_opt.case.text import nearest
from fsi_opt.case.values import (
    Name,
    Parameters,
    Problem,
    Section,
)

__all__ = [
    "CaseKeys",
    "Coupling",
    "Fluid",
    "Mesh",
    "Output",
    "Rom",
    "Solid",
    "Solvers",
    "Time",
    "register_law_name",
]


class CaseKeys(Section):
    """A case of fsi-opt."""

    name: Name = "case"
    """Names the results; the file's name without its extension unless given."""
    # Keys are checked in this order, so parameters must stay above all that use them.
    parameters: Parameters = Field(default_factory=dict)
    """Named numbers for use in any value, including later parameters."""
    mesh: Mesh
    fluid: Fluid | None = None
    """Leave out for a solid alone."""
    solid: Solid | None = None
    """Leave out for a fluid alone."""
    bodies: dict[Name, Body] = Field(default_factory=dict)
    """[Rigid bodies](motion.md#rigid-bodies) in the fluid. Each has these keys under its name."""
    contact: Contact | None = None
    """Keeps wetted surfaces [apart](motion.md#contact), from each other and from the fluid's boundaries."""
    time: Time
    coupling: Coupling = Field(default_factory=Coupling)
    solvers: Solvers = Field(default_factory=Solvers)
    output: Output = Field(default_factory=Output)
    rom: Rom = Field(default_factory=Rom)

    @field_validator("fluid", "solid")
    @classmethod
    def _own_mesh_is_the_region(
        cls, side: Fluid | Solid | None, info: ValidationInfo
    ) -> Fluid | Solid | None:
        if (
            side
            and "region" not in side.model_fields_set
            and "mesh" in info.data
            and info.data["mesh"].is_separate
        ):
            return side.model_copy(update={"region": (ALL_CELLS,)})
        return side

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.fluid is None and self.solid is None:
            raise ValueError("a case needs a fluid section, a solid section or both.")
        for key in ("forces", "flows"):
            if self.fluid is None and getattr(self.output, key):
                raise Problem(("output", key), f"{key} are the fluid's, and this case has none. Remove them.")
        if self.mesh.is_separate:
            for side in ("fluid", "solid"):
                if getattr(self, side) and side not in self.mesh.files:
                    raise Problem(("mesh", "file"), f"the {side} has no mesh. Add `{side}: FILE`.")
        elif self.fluid and self.solid and (shared := set(self.fluid.region) & set(self.solid.region)):
            raise Problem(("solid", "region"), f"'{min(shared)}' is also in fluid.region.")
        for name in self.rom.ranges:
            if name not in self.parameters:
                raise Problem(
                    ("rom", "ranges", name),
                    f"'{name}' is not a parameter.{nearest(name, self.parameters)} "
                    f"The parameters are: {', '.join(self.parameters) or 'none'}.",
                )
        self._motion_fits()
        return self

    def _motion_fits(self) -> None:
        fluid, solid = self.fluid, self.solid
        for key in (key for key in ("bodies", "contact") if getattr(self, key)):
            if fluid is None:
                raise Problem((key,), "this acts in a fluid, and the case has none. Remove it.")
            if not fluid.moving_mesh:
                raise Problem((key,), "this needs a mesh that moves. Remove fluid.moving_mesh.")
            if solid and self.coupling.method == "dirichlet_neumann":
                raise Problem(("coupling", "method"), f"dirichlet_neumann cannot take `{key}`. Use `sqp`.")
        if self.contact and not (solid or self.bodies):
            raise Problem(("contact",), "nothing moves, as the case has no solid and no bodies. Remove it.")
        if self.bodies and solid and solid.prestress:
            raise Problem(
                ("solid", "prestress"), "a prestress cannot be found beside `bodies`. Remove either."
            )
        for name, body in self.bodies.items():
            assert fluid is not None
            if name in self.output.probes:
                raise Problem(
                    ("output", "probes", name), "a body has this name, and so its columns. Rename one."
                )
            for tag in body.boundary:
                if not isinstance(fluid.boundaries.get(tag, NoSlip()), NoSlip):
                    raise Problem(
                        ("fluid", "boundaries", tag),
                        f"the fluid sticks to the body '{name}' here. Remove this.",
                    )
