"""A side's terms against its test functions, as a function of a reduced state."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fsi_opt.discrete.assembly import Assembly, Kernels, MatrixAssembly
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.model.terms import LUMPED, Element, Term
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import DetachedCells, per_cell
from fsi_opt.rom.projection.coordinates import Field


class Tangent(NamedTuple):
    """An affine function of a state's departure from another."""

    value: np.ndarray
    slopes: np.ndarray


class TestedTerms:
    """This rank's share of a side's reduced residual: a row for each test mode, each outlet and each inlet.

    `fixed` arguments are the values of the symbols that no state holds. No method is collective.
    """

    __test__ = False  # which pytest would otherwise collect

    def __init__(
        self,
        assembly: Assembly,
        terms: Sequence[Term],
        rows: Mapping[str, Element],
        fields: Mapping[str, Field],
        tests: np.ndarray,
    ) -> None:
        """`tests`: columns, over the local entries of the fields `rows`."""
        self.terms, self.rows, self.fields, self.tests = terms, rows, fields, tests
        self._assembly, self._numbering = assembly, Numbering(assembly.region, rows)
        self._vector = assembly.vector(terms, self._numbering)

    def values(self, state: np.ndarray, fixed: Values) -> Values:
        """Of every symbol."""
        return {**fixed, **{name: field(state) for name, field in self.fields.items()}}

    def __call__(self, state: np.ndarray, fixed: Values) -> np.ndarray:
        return self._vector(self.values(state, fixed)) @ self.tests

    def tangent(self, state: np.ndarray, fixed: Values, steps: np.ndarray) -> Tangent:
        """By finite differences, of these `steps` in each coordinate."""
        values = self.values(state, fixed)
        vector, slopes = self._vector(values), np.zeros((self.tests.shape[1], len(state)))
        for start, stop in {(field.block.start, field.block.stop) for field in self.fields.values()}:
            moved = {
                name: each.columns for name, each in self.fields.items() if each.block == slice(start, stop)
            }
            changes = np.empty((stop - start, len(vector)))
            for k, step in enumerate(steps[start:stop]):
                shifted = {name: values[name] + step * columns[:, k] for name, columns in moved.items()}
                changes[k] = (self._vector({**values, **shifted}) - vector) / step
            slopes[:, start:stop] = (changes @ self.tests).T
        return Tangent(vector @ self.tests, slopes)


def whole_terms(problem: Problem, part: Part, fields: Mapping[str, Field], modes: np.ndarray) -> TestedTerms:
    """On all of this rank's cells, against some test modes. Collective."""
    inflows = problem.inlets.inflows if problem.inlets and part.name == "fluid" else []
    rows = {name: space.element for name, space in part.rows.spaces.items()}
    rows |= {inflow.load: LUMPED for inflow in inflows}
    tests = scipy.linalg.block_diag(
        part.unknowns.halo.to_local(modes), np.eye(len(rows) - len(part.unknowns.spaces))
    )
    return TestedTerms(
        part.assembly, [*part.model.terms, *(each.flux for each in inflows)], rows, fields, tests
    )


class SampledTerms(TestedTerms):
    """The same on some of this rank's cells and facets, each with a weight."""

    def __init__(
        self,
        problem: Problem,
        part: Part,
        whole: TestedTerms,
        entities: np.ndarray,
        weights: np.ndarray,
        kernels: Kernels,
    ) -> None:
        self._cells = cells = DetachedCells(part.region, entities)
        self._part, self._symbols = part, problem.model.symbols
        starts = Numbering(part.region, whole.rows).local
        originals = np.concatenate(
            [starts[name].start + cells.originals(el) for name, el in whole.rows.items()]
        )
        self._owners = np.concatenate([cells.owners(element) for element in whole.rows.values()])
        super().__init__(
            Assembly(cells.region, per_cell(self._symbols), kernels),
            cells.restricted(whole.terms),
            per_cell(whole.rows),
            {name: field.at(self._originals(name)) for name, field in whole.fields.items()},
            whole.tests[originals] * weights[self._owners, None],
        )

    def _originals(self, name: str) -> np.ndarray:
        element = self._symbols[name]
        assert element is not None
        return self._cells.originals(element)

    def restricted(self, fixed: Values) -> Values:
        """The whole mesh's `fixed` values, on these cells."""
        return {
            name: np.ravel(value)[self._originals(name)] if self._symbols.get(name) else value
            for name, value in fixed.items()
        }

    @cached_property
    def derivative(self) -> MatrixAssembly:
        """By the side's own unknowns, which are the first of the fields `rows`."""
        columns = Numbering(self._cells.region, {name: self.rows[name] for name in self._part.rows.spaces})
        return self._assembly.matrix(self.terms, self._numbering, columns, self._part.dependence)

    def trials(self, changes: np.ndarray) -> np.ndarray:
        """What `derivative` multiplies, for some changes of the state as columns."""
        return np.vstack(
            [self.fields[name]._replace(origin=None)(changes) for name in self._part.rows.spaces]
        )

    def remainders(self, state: np.ndarray, about: np.ndarray, fixed: Values) -> np.ndarray:
        """(entities, rows): what each adds to the rows at a state, beyond its tangent at another."""
        step = tuning.FINITE_DIFFERENCE
        there, here, near = (
            self._vector(self.values(each, fixed)) for each in (state, about, about + step * (state - about))
        )
        remainder = there - here - (near - here) / step
        by_entity = scipy.sparse.csc_array((remainder, self._owners, np.arange(len(remainder) + 1)))
        return np.asarray(by_entity @ self.tests)
