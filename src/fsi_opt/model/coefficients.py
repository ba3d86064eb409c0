"""The numbers and expressions that a case gives its equations, by name.

Every key under `fluid` and `solid` that holds a number is a constant, and every one that holds
expressions is a load. So a new key needs no entry here. Stored models refer to these names.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

from fsi_opt.case import Case, Expression, FluidCondition, Material, SolidCondition
from fsi_opt.case.conditions import Condition
from fsi_opt.case.fibres import Fibres
from fsi_opt.case.values import Section
from fsi_opt.model.womersley import mode_amplitudes

#: The constant that holds the slope a of the fluid's time derivative, ∂u/∂t = a u + b. It is about 1 / Δt.
RATE = "rate"

#: A scalar's one expression, or a vector's components; None where a component is left free.
type Load = tuple[Expression | None, ...]


class Coefficients:
    """A case's constants and loads. Their names do not depend on the values of its parameters.

    A name is the dotted key, such as `fluid.viscosity`. Below a condition it leaves the keyword out, as
    in `solid.boundaries.outer.stiffness`, and a condition's load has the name of the condition itself.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.constants: dict[str, float] = {}
        self.loads: dict[str, Load] = {}
        for side in ("fluid", "solid"):
            if section := getattr(case, side):
                self._gather(side, section)
        for key, condition in conditions(case).items():
            self._gather(key, condition, own_load=True)
        self.loads |= mode_amplitudes(case)
        for key, material in materials(case).items():
            self.constants |= {f"{key}.{name}": value for name, value in material.numbers.items()}

    def _gather(self, key: str, section: Section, own_load: bool = False) -> None:
        for name, value in _values(section):
            parts = value if isinstance(value, tuple) else (value,)
            if isinstance(value, float):
                self.constants[f"{key}.{name}"] = value
            elif isinstance(value, Section) and not isinstance(value, Condition | Fibres):
                self._gather(f"{key}.{name}", value)
            elif any(isinstance(part, Expression) for part in parts):
                self.loads[key if own_load and key not in self.loads else f"{key}.{name}"] = parts

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """Each load's components, as `NAME.AXIS`."""
        return {
            f"{name}.{axis}": part
            for name, load in self.loads.items()
            for axis, part in enumerate(load)
            if part is not None
        }

    def acts(self, name: str) -> bool:
        """Whether a constant or load is given, and is other than zero for some value of the parameters."""
        if name in self.loads:
            return any(
                part is not None and (bool(part.names) or not part.is_zero) for part in self.loads[name]
            )
        if name not in self.constants:
            return False
        return self.constants[name] != 0 or any(
            name in self.case.parameter_uses(p) for p in self.case.parameters
        )


def conditions(case: Case) -> Mapping[str, FluidCondition | SolidCondition]:
    """Both sides' conditions by their dotted keys. Where prescribed values meet, the later ones hold."""
    found: dict[str, FluidCondition | SolidCondition] = {}
    if case.fluid:
        found |= case.fluid.conditions
    if case.solid:
        found |= {f"solid.boundaries.{tag}": each for tag, each in case.solid.boundaries.items()}
    return found


def materials(case: Case) -> dict[str, Material]:
    """The solid's materials by their dotted keys.

    `solid` is the one outside the regions that have their own.
    """
    if case.solid is None:
        return {}
    own = {f"solid.materials.{name}": material for name, material in case.solid.by_region.items()}
    return own | ({"solid": common} if (common := case.solid.common) else {})


def _values(section: Section) -> Iterator[tuple[str, object]]:
    return ((name, getattr(section, name)) for name in type(section).model_fields)
