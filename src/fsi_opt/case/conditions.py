"""Boundary conditions. Each is written as a word, or as one key with its value."""

from typing import Annotated, Any, ClassVar, Literal, get_args

from pydantic import Field, PlainValidator, ValidationInfo, create_model

from fsi_opt.case.expression import Expression
from fsi_opt.case.text import fold, shown
from fsi_opt.case.values import (
    NonNegative,
    Number,
    OfTime,
    PartialVector,
    Positive,
    Scalar,
    Section,
    Vector,
    choose,
)


class Condition(Section):
    keyword: ClassVar[str]

    @classmethod
    def has_own_keys(cls) -> bool:
        """Whether its value is a mapping, as in {robin: {stiffness: 1}}."""
        return bool(cls.model_fields) and cls.keyword not in cls.model_fields


class NoSlip(Condition):
    """The fluid is at rest on the boundary. It wins where two conditions meet."""

    keyword = "no_slip"


class Slip(Condition):
    """No normal motion and no tangential traction. Also written `symmetry`."""

    keyword = "slip"


class DoNothing(Condition):
    """An outflow: μ ∂u/∂n − p n = 0."""

    keyword = "do_nothing"


class Fixed(Condition):
    """No displacement."""

    keyword = "fixed"


class Free(Condition):
    """No traction; the default."""

    keyword = "free"


class Velocity(Condition):
    """Sets the velocity."""

    keyword = "velocity"
    __match_args__ = ("velocity",)
    velocity: PartialVector


class Displacement(Condition):
    """Sets the displacement."""

    keyword = "displacement"
    __match_args__ = ("displacement",)
    displacement: PartialVector


class Traction(Condition):
    """Sets σ n; on a solid, as force per undeformed area."""

    keyword = "traction"
    __match_args__ = ("traction",)
    traction: Vector


class Pressure(Condition):
    """On a fluid, μ ∂u/∂n − p n = −p₀ n. On a solid, a pressure that follows the surface."""

    keyword = "pressure"
    __match_args__ = ("pressure",)
    pressure: Scalar


class FlowRate(Condition):
    """Volume per time into the domain (per unit depth in 2D)."""

    keyword = "flow_rate"
    __match_args__ = ("flow_rate",)
    flow_rate: OfTime
    profile: Literal["developed", "womersley", "plug"] = "developed"
    """Beside `flow_rate`: the velocity's [shape across the inlet](blood.md#inflow)."""


class Windkessel(Condition):
    """Three elements: p = Rp Q + Pc and C dPc/dt = Q − (Pc − Pd)/Rd, with Q the outflow."""

    keyword = "windkessel"
    proximal_resistance: NonNegative
    """Rp."""
    distal_resistance: Positive
    """Rd."""
    compliance: NonNegative
    """C."""
    distal_pressure: OfTime = Field(default_factory=lambda: Expression("0"), json_schema_extra={"default": 0})
    """Pd."""
    initial_pressure: Number = 0.0
    """Pc at the start."""


class Robin(Condition):
    """Support by springs and dashpots: traction = −k d − c v."""

    keyword = "robin"
    stiffness: NonNegative
    """k, per area."""
    damping: NonNegative = 0.0
    """c, per area."""


FluidCondition = NoSlip | Slip | DoNothing | Velocity | Traction | Pressure | FlowRate | Windkessel
SolidCondition = Fixed | Free | Slip | Displacement | Traction | Pressure | Robin


def _reader(union: Any) -> PlainValidator:
    kinds: dict[str, type[Condition]] = {kind.keyword: kind for kind in get_args(union)} | {"symmetry": Slip}
    # The forms with a value, as they are typed.
    forms: dict[str, Any] = {
        word: create_model(f"{kind.__name__}Condition", __base__=Section, **{word: (kind, ...)})  # type: ignore[call-overload]
        if kind.has_own_keys()
        else kind
        for word, kind in kinds.items()
        if kind.model_fields
    }

    def read(value: Any, info: ValidationInfo) -> Condition:
        typed, setting = value, None
        if isinstance(value, dict):
            # Some conditions take further keys beside their own, as `flow_rate` takes `profile`.
            named = [key for key in value if fold(key) in map(fold, kinds)] or list(value)
            if len(named) != 1:
                raise ValueError(f"expected one condition, got {shown(list(value))}.")
            typed, setting = named[0], value[named[0]]
        word = choose(typed, kinds, "condition")
        if word not in forms:
            if isinstance(value, dict) and len(value) > 1:
                raise ValueError(f"expected one condition, got {shown(list(value))}.")
            if setting not in (None, {}, "true"):
                raise ValueError(f"{word} takes no value, got {shown(setting)}.")
            return kinds[word]()
        if setting is None:
            raise ValueError(f"{word} needs a value, as in {{{word}: ...}}.")
        form = forms[word].model_validate(value, context=info.context)
        return form if isinstance(form, Condition) else getattr(form, word)

    written: Any = Literal[tuple(word for word in kinds if word not in forms)]
    for form in forms.values():
        written |= form
    return PlainValidator(read, json_schema_input_type=written)


FluidBoundary = Annotated[FluidCondition, _reader(FluidCondition)]
SolidBoundary = Annotated[SolidCondition, _reader(SolidCondition)]
