"""What a Model is made of: unknowns, terms and constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np
import ufl
from ufl.core.expr import Expr

from fsi_opt.mesh.surface import Surface


class Element(NamedTuple):
    """How a field is represented.

    `quadratic` and `linear` fields are continuous, with values at all nodes or at the vertices. A `cell`
    field has a value in each cell, and a `lumped` one a single value, such as an outlet's pressure.
    """

    kind: Literal["quadratic", "linear", "cell", "lumped"]
    is_vector: bool = False


VECTOR = Element("quadratic", is_vector=True)
SCALAR = Element("quadratic")
LINEAR = Element("linear")
PER_CELL = Element("cell")
LUMPED = Element("lumped")


#: Two more values of a side's vector unknown, which its `corrections` read: the present iterate's, as a
#: given field, and the last iterate's.
PRESENT, EARLIER = "present iterate", "earlier iterate"


@dataclass(frozen=True)
class Unknown:
    """A field that the equations determine. Its test function goes by the same name."""

    name: str
    side: str  #: fluid or solid
    element: Element
    #: The names of its first and second derivatives in time, as far as the terms need them.
    rates: tuple[str, ...] = ()
    #: Whether it enforces a constraint, so that its own equation does not contain it, as the pressure's.
    is_multiplier: bool = False
    #: This rank's cells in which it has an equation; None for all. At the other nodes it is held at zero.
    cells: np.ndarray | None = field(default=None, compare=False)


class Symbols(Protocol):
    """What a term is written in. Each solver has its own way to give them values."""

    dimension: int
    #: `dx` or `ds`, whichever the term's place calls for.
    measure: ufl.Measure

    def __getitem__(self, name: str) -> Expr:
        """An unknown, one of its rates, a constant or a load. Raises UnknownSymbol."""

    def test(self, name: str) -> Expr:
        """The test function of an equation. Raises UnknownSymbol."""


class UnknownSymbol(LookupError):
    """A term names a field or coefficient that the model, or the solver at hand, does not have."""


@dataclass(frozen=True, eq=False)
class Term:
    """An integral that is linear in the test functions. The equations are the sum of all terms = 0."""

    name: str
    side: str
    form: Callable[[Symbols], ufl.Form]
    #: Some of this rank's cells, or a part of the outline; None for all cells.
    where: np.ndarray | Surface | None = None
    #: Fields and test functions that the model does not list, such as the rows of a monitored integral.
    own: Mapping[str, Element | None] = field(default_factory=dict)
    #: Whether its quadrature also takes in the cells' corners, where a curved cell inverts first.
    with_corners: bool = False

    @property
    def in_volume(self) -> bool:
        return not isinstance(self.where, Surface)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A vector of quantities to evaluate at points of the cells, such as energy densities."""

    side: str
    form: Callable[[Symbols], Expr]
    where: np.ndarray | None = None
    own: Mapping[str, Element | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Prescribed:
    """Some components of a side's vector unknown are given on a surface. Where two meet, the later holds."""

    surface: Surface
    axes: tuple[int, ...]
    #: The name of the load that gives them; None for zero.
    load: str | None = None


@dataclass(frozen=True, eq=False)
class Inflow:
    """The velocity on a surface is a developed profile, which carries the flow rate that a load gives."""

    surface: Surface
    load: str
    #: The facets along whose edges the profile vanishes.
    walls: Surface
    #: The flow out through the surface, in the lumped row of the load's name.
    flux: Term


@dataclass(frozen=True, eq=False)
class Conditions:
    """How a side's boundary constrains its vector unknown."""

    prescribed: tuple[Prescribed | Inflow, ...]
    #: Where the normal component is zero.
    sliding: Surface
    #: Where forces are given that depend on nothing or on the motion: the fluid's open ends, the solid's
    #: springs.
    yielding: Surface
    #: Where the whole vector is zero: the fluid's walls, the solid's clamps.
    still: Surface
