"""The weights of all that a side's terms read, in one vector, and the kernels that add to them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.shares import Shares
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.reverse import ReverseSum
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.kernels.reference import POSITION
from fsi_opt.kernels.tracing import Untraceable
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.mesh_motion import STIFFNESS
from fsi_opt.model.terms import LUMPED, PER_CELL, VECTOR, Term

#: For each side, a local vector in its `Symbols.numbering`.
type Weights = Mapping[str, np.ndarray]


@dataclass
class Places:
    """Sums over all steps, by name, for what the columns are taken at or about."""

    #: In the fluid, the weights of a probe's position. In the solid, the local nodes' displacement times the
    #: probe's weights.
    probes: dict[str, Any] = field(default_factory=lambda: defaultdict(float))
    #: The weights of a rigid body's centre, which its moment is about.
    centres: dict[str, Any] = field(default_factory=lambda: defaultdict(float))


@dataclass
class Seeds:
    """Where the objective adds the weights that it gives to one step's solution."""

    symbols: Weights
    #: See `ReverseStep`.
    results: dict[str, np.ndarray]
    shares: Shares
    places: Places


class Symbols:
    """The layout of a side's weights: its unknowns, their rates, the mesh, the constants, and given fields.

    Finding the multipliers needs no given field, so it works on a shorter vector with quicker kernels.
    """

    def __init__(self, problem: Problem, part: Part, given: Collection[str]) -> None:
        """`given`: the loads and other fields whose weights are wanted; POSITION for the nodes'."""
        self.part, known = part, {**problem.model.symbols, POSITION: VECTOR, STIFFNESS: PER_CELL}
        names = [*part.rows.spaces, *part.vector.rates]
        if part.name == "fluid" and problem.mesh_motion:
            names += [MESH_DISPLACEMENT.name, *MESH_DISPLACEMENT.rates]
        self.constants = [name for name, element in known.items() if element is None]
        elements = {name: known[name] or LUMPED for name in names + self.constants}
        self._short = Numbering(part.region, elements)
        self.numbering = Numbering(part.region, elements | {name: known[name] or LUMPED for name in given})
        self.short_size, self.size = self._short.local_size, self.numbering.local_size
        #: Where each symbol lies.
        self.at = self.numbering.local

    def reverse(self, terms: Iterable[Term], tests: Iterable[str], complete: bool = True) -> ReverseSum:
        """The kernels of those terms that have one of `tests`."""
        try:
            return ReverseSum(terms, self.part.assembly, self.numbering if complete else self._short, tests)
        except Untraceable as error:
            raise Unsupported(
                f"The {self.part.name}'s equations use UFL's {error}, which the adjoint cannot differentiate."
            ) from None

    @cached_property
    def residual(self) -> Mapping[bool, ReverseSum]:
        """Of the terms that are tested with fields: for the short vector, and for the complete one."""
        terms, tests = self.part.model.terms, self.part.unknowns.spaces
        short = self.reverse(terms, tests, complete=False)
        return {False: short, True: self.reverse(terms, tests) if self.size > self.short_size else short}

    @cached_property
    def totals(self) -> Mapping[bool, ReverseSum]:
        """The same of those in lumped rows."""
        terms, tests = self.part.model.terms, self.part.lumped.spaces
        return {complete: self.reverse(terms, tests, complete) for complete in (False, True)}

    def owned(self, weights: np.ndarray, name: str) -> np.ndarray:
        """The weights of a vector field, summed over the ranks and laid out as the owned unknowns."""
        unknowns = self.part.unknowns
        local = np.zeros(unknowns.local_size)
        local[unknowns.local[self.part.vector.name]] = weights[self.at[name]]
        return unknowns.halo.sum_to_owned(local)
