"""Giving a term its UFL symbols."""

from collections.abc import Callable, Mapping

import basix.ufl
import ufl
from ufl.core.expr import Expr

from fsi_opt.case import nearest
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.terms import Element, Pointwise, Term, UnknownSymbol


def ufl_element(region: Region, element: Element) -> basix.ufl._ElementBase:
    """To UFL a lumped field is one that is constant in each cell."""
    family, degree = {"quadratic": ("Lagrange", 2), "linear": ("Lagrange", 1)}.get(element.kind, ("DG", 0))
    shape = (region.dimension,) if element.is_vector else None
    return basix.ufl.element(family, region.cell_type, degree, shape=shape)


class Written:
    """A term written out in UFL, with a record of what it reads.

    Test functions are coefficients here, like the fields, so one form can hold those of several spaces.
    """

    def __init__(
        self,
        term: Term | Pointwise,
        region: Region,
        known: Mapping[str, Element | None],
        make: Callable[[Element | None], Expr] | None = None,
        measure: ufl.Measure | None = None,
    ) -> None:
        """`make` creates a field or, given None, a constant.

        By default they are UFL's own, without values.
        """
        self._region, self._make = region, make or self._abstract
        #: Of every name that the term could use.
        self.elements = {**known, **term.own}
        self.dimension = region.dimension
        kind = "ds" if isinstance(term.where, Surface) else "dx"
        self.measure = measure or ufl.Measure(kind, domain=region.mesh.ufl_domain())
        self._symbols: dict[str, Expr] = {}
        #: The test functions that it has, by name.
        self.tests: dict[str, Expr] = {}
        self.form = term.form(self)

        used = {*ufl.algorithms.extract_coefficients(self.form)}
        used |= {*ufl.algorithms.analysis.extract_constants(self.form)}
        symbols = {name: symbol for name, symbol in self._symbols.items() if symbol in used}
        #: Those that it reads, by name.
        self.fields = {name: symbol for name, symbol in symbols.items() if self.elements[name]}
        self.constants = {name: symbol for name, symbol in symbols.items() if not self.elements[name]}

    def __getitem__(self, name: str) -> Expr:
        if name not in self._symbols:
            self._symbols[name] = self._make(self._element_of(name))
        return self._symbols[name]

    def test(self, name: str) -> Expr:
        if name not in self.tests:
            self.tests[name] = self._make(self.element(name))
        return self.tests[name]

    def element(self, name: str) -> Element:
        """That of a field."""
        if (element := self._element_of(name)) is None:
            raise UnknownSymbol(f"'{name}' is a constant, and no field.")
        return element

    def _element_of(self, name: str) -> Element | None:
        if name not in self.elements:
            raise UnknownSymbol(f"The model has no '{name}'.{nearest(name, self.elements)}")
        return self.elements[name]

    def _abstract(self, element: Element | None) -> Expr:
        domain = self._region.mesh.ufl_domain()
        if element is None:
            return ufl.Constant(domain)
        return ufl.Coefficient(ufl.FunctionSpace(domain, ufl_element(self._region, element)))
