"""The two directions of a wall from which its fibres' angle is measured."""

from dataclasses import dataclass
from typing import Self

import ufl
from ufl.core.expr import Expr

from fsi_opt.case import Case
from fsi_opt.case.fibres import Fibres
from fsi_opt.model.terms import Symbols


@dataclass(frozen=True, eq=False)
class FibreFrame:
    """The names of the fields that point along and around a vessel.

    In 2D one of the two directions is across the plane. It has no field, and None for a name.
    """

    key: tuple[str, ...]
    settings: Fibres
    axis: str | None
    hoop: str | None

    @classmethod
    def of(cls, case: Case, key: tuple[str, ...], dimension: int) -> Self:
        """That of one of the case's `fibres` keys."""
        assert case.solid is not None
        settings, name = case.solid.fibre_keys[key], ".".join(key)
        axis, hoop, vector = f"{name}.axis", f"{name}.hoop", settings.vector
        for part, given in (("axis", vector), ("normal", settings.normal)):
            if given and len(given) < dimension:
                raise case.error((*key, part), "has 2 components, but the mesh is 3D. Give 3.")
        if dimension == 3:
            return cls(key, settings, axis, hoop)
        if all(part.is_zero for part in vector[2:]):
            if settings.normal:
                raise case.error(
                    (*key, "normal"), "in 2D, the axis in the plane leaves no choice of it. Remove this key."
                )
            return cls(key, settings, axis, None)
        if not all(part.is_zero for part in vector[:2]):
            raise case.error(
                (*key, "axis"), "in 2D it must lie in the plane, or be [0, 0, 1] for a cut across a vessel."
            )
        return cls(key, settings, None, hoop)

    @property
    def fields(self) -> list[str]:
        return [name for name in (self.axis, self.hoop) if name]

    def directions(self, s: Symbols) -> tuple[Expr, Expr]:
        """Along and around, with three components each."""

        def direction(name: str | None) -> Expr:
            return ufl.as_vector([*s[name], 0][:3] if name else [0, 0, 1])

        return direction(self.axis), direction(self.hoop)
