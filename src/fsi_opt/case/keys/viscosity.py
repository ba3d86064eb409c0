"""A fluid's viscosity: a number, or a law of the shear rate."""

from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter, ValidationInfo

from fsi_opt.case.values import NonNegative, Positive, Section

#: Added to (λ γ̇)², since the law's slope is infinite at rest if a < 1.
_AT_REST = 1e-20


class CarreauYasuda(Section):
    zero_shear: Positive
    """μ₀, the viscosity at rest."""
    infinite_shear: NonNegative
    """μ∞, the viscosity at high shear rates."""
    relaxation_time: NonNegative
    """λ."""
    transition: Positive = 2.0
    """a. At 2 this is Carreau's law."""
    power: Positive
    """n. Below 1, the fluid thins with shear."""


def carreau_yasuda(
    rate_squared: Any, zero_shear: Any, infinite_shear: Any, relaxation_time: Any, transition: Any, power: Any
) -> Any:
    """The viscosity, given γ̇². It is plain arithmetic, on arrays and on UFL's symbols alike."""
    thinning = (relaxation_time**2 * rate_squared + _AT_REST) ** (transition / 2)
    return infinite_shear + (zero_shear - infinite_shear) * (1 + thinning) ** ((power - 1) / transition)


class ViscosityLaw(Section):
    carreau_yasuda: CarreauYasuda
    """μ = μ∞ + (μ₀ − μ∞) (1 + (λ γ̇)^a)^((n − 1)/a), at the shear rate γ̇."""


_CONSTANT: TypeAdapter[float] = TypeAdapter(Positive)


def _number_or_law(value: Any, info: ValidationInfo) -> float | ViscosityLaw:
    if isinstance(value, dict):
        return ViscosityLaw.model_validate(value, context=info.context)
    return _CONSTANT.validate_python(value, context=info.context)


Viscosity = Annotated[
    float | ViscosityLaw, PlainValidator(_number_or_law, json_schema_input_type=Positive | ViscosityLaw)
]
