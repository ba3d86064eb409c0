"""A fluid's viscosity: a number, or a law of the shear rate."""

from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter, ValidationInfo

from fsi_opt.case.values import NonNegative, Positive, Section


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
