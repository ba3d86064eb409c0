"""The derivative of a case's physics by one parameter, in the shape of a case."""

from dataclasses import replace
from typing import Any

from pydantic import PrivateAttr

from fsi_opt.case.conditions import Condition
from fsi_opt.case.expression import Expression
from fsi_opt.case.loader import Case
from fsi_opt.case.materials import Material, inherit, resolve_derivative
from fsi_opt.case.schema import Solid
from fsi_opt.case.text import nearest, shown
from fsi_opt.case.values import Section
from fsi_opt.case.yaml_reader import Key


def derivative(case: Case, parameter: str) -> Case:
    """The case with each number and expression of its sides and bodies replaced by its derivative.

    Parameters that are defined from `parameter` follow it, as they do under an override. Words, flags,
    tags and None stay, and the solid's Materials hold the derivatives of their constants. So a plain
    lookup `f(case)` has the derivative `f(derivative(case, parameter))`.

    The result is not validated, and is only for such lookups.
    """
    if parameter not in case.parameters:
        raise case.error(
            ("parameters",),
            f"{shown(parameter)} is not a parameter.{nearest(parameter, case.parameters)} "
            f"The parameters are: {', '.join(case.parameters) or 'none'}.",
        )
    differentiate = _Differentiator(case, parameter)
    return case.model_copy(
        update={side: differentiate(getattr(case, side), (side,)) for side in ("fluid", "solid", "bodies")}
    )


def parameter_rates(case: Case, parameter: str) -> dict[str, float]:
    """How fast each parameter changes with one of them, from which it may be defined."""
    return _Differentiator(case, parameter).rates


class _SolidDerivative(Solid):
    """The materials are not linear in the keys, so their derivatives need the original keys too."""

    _original: Solid = PrivateAttr()

    @property
    def common(self) -> Material | None:
        return self._original.common and resolve_derivative(self._original.given(), self.given())

    @property
    def by_region(self) -> dict[str, Material]:
        return {
            region: resolve_derivative(
                inherit(self._original.given(), self._original.materials[region].given()),
                inherit(self.given(), own.given()),
            )
            for region, own in self.materials.items()
        }


class _Differentiator:
    def __init__(self, case: Case, parameter: str) -> None:
        self.case = case
        self.rates: dict[str, float] = {}
        # Each parameter is read as it was at loading: in the scope of those above it.
        self.scope = replace(case._scope, parameters={})
        for name, value in case.parameters.items():
            self.rates[name] = 1.0 if name == parameter else self(value, ("parameters", name))
            self.scope.parameters[name] = value

    def __call__(self, value: Any, key: Key) -> Any:
        """The derivative of `value`, which the case file has at `key`."""
        match value:
            case Section():
                return self._section(value, key)
            case dict():
                return {name: self(item, (*key, name)) for name, item in value.items()}
            case tuple():
                return tuple(self(item, (*key, index)) for index, item in enumerate(value))
            case float():
                typed = self.case._document.find(key)[1]
                return 0.0 if typed is None else self(Expression(typed, self.scope), key).constant
            case Expression():
                try:
                    return value.derivative(self.rates)
                except ValueError as error:
                    raise self.case.error(key, str(error)) from None
        return value

    def _section(self, section: Section, key: Key) -> Section:
        if isinstance(section, Condition) and section.has_own_keys():
            key = (*key, section.keyword)
        fields = {name: self(item, (*key, name)) for name, item in section}
        if not isinstance(section, Solid):
            return section.model_copy(update=fields)
        solid = _SolidDerivative.model_construct(section.model_fields_set, **fields)
        solid._original = section
        for place, keys in section.places.items():
            if keys.poisson_ratio == 0.5 and solid.places[place].poisson_ratio:
                raise self.case.error(
                    (*key, *place, "poisson_ratio"),
                    "there is no derivative by it at 0.5, where the solid has other unknowns. Use 0.499.",
                )
        return solid
