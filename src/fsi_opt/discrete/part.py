"""One side of the problem: its unknowns, its terms and its constraints."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fsi_opt.algebra.sparse import Csr
from fsi_opt.case import Case
from fsi_opt.discrete.assembly import Assembly, MatrixAssembly
from fsi_opt.discrete.boundary_values import BoundaryValues
from fsi_opt.discrete.fibres import fibre_fields
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.interface import Trace
from fsi_opt.discrete.loads import LoadField
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.model import Model
from fsi_opt.model.schemes import Instant
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import LUMPED
from fsi_opt.parallel import total

#: Values may hold, under this name, forces on the owned unknowns that are to be added to the residual.
#: They are no part of the model: they only ease the way to its solution.
CONTINUATION = "continuation"


class Part:
    """The fluid or the solid. It keeps nothing that depends on a solution or on a parameter.

    A side's vectors hold the owned unknowns of its fields. Its matrices also have a row and a column for
    each lumped unknown, which the residual eliminates.
    """

    def __init__(
        self, case: Case, model: Model, name: str, interface_nodes: np.ndarray, weights: Csr | None = None
    ) -> None:
        """`interface_nodes` and `weights` make the Trace."""
        self.name, self.model = name, model.sides[name]
        self.region = region = self.model.region
        #: The sign of ∫ g·v in the residual.
        self.control_sign = -1.0 if name == "fluid" else 1.0
        elements = {unknown.name: unknown.element for unknown in self.model.unknowns}
        #: The velocity or the displacement: what the conditions constrain and the interface sees.
        self.vector = self.model.unknowns[0]
        self.lumped = Numbering(
            region, {key: element for key, element in elements.items() if element == LUMPED}
        )
        cells = {each.name: each.cells for each in self.model.unknowns if each.cells is not None}
        self.unknowns = Numbering(
            region, {key: element for key, element in elements.items() if element != LUMPED}, cells
        )
        #: Both, as in a matrix.
        self.rows = Numbering(region, elements, cells) if self.lumped.spaces else self.unknowns
        self.size, self.layout = self.unknowns.size, self.unknowns.layout
        self.trace = Trace(self.rows, self.vector.name, interface_nodes, weights)
        self.boundary_values = BoundaryValues(case, self.model.conditions, self.unknowns, self.vector.name)

        self.assembly = Assembly(region, model.symbols, case.solvers.kernels)
        self._residual = self.assembly.vector(self.model.terms, self.unknowns)
        self._totals = self.assembly.vector(self.model.terms, self.lumped)
        read = {field for term in self.model.terms for field in self.assembly.written(term).fields}
        #: The loads that the terms read, by name.
        self.load_fields = {
            key: LoadField(region, model.surfaces.get(key)) for key in Coefficients(case).loads if key in read
        }
        #: The fields that follow from the mesh and never change, at the local nodes.
        self.fixed_fields: dict[str, np.ndarray] = {}
        if isinstance(self.model, SolidModel):
            self.fixed_fields = fibre_fields(case, self.model, self.assembly)
        #: For each unknown and each of their rates, the unknown.
        self.dependence = {
            field: each.name for each in self.model.unknowns for field in (each.name, *each.rates)
        }

    def unheld(self, surface: Surface) -> Surface:
        """The facets of a surface whose conditions leave them free to move along their normals."""
        held = self.boundary_values.restraints.at(surface.facets.ravel()).reshape(
            *surface.normals.shape, surface.normals.shape[2]
        )
        free = np.linalg.norm(surface.normals - np.matvec(held, surface.normals), axis=2).max(axis=1) > 1e-3
        return surface.select(free) - self.model.conditions.sliding

    def loads(self, coefficients: Coefficients, instant: Instant) -> dict[str, np.ndarray]:
        """The loads that the terms read, as fields."""
        return {name: field(coefficients.loads[name], instant) for name, field in self.load_fields.items()}

    def fields(self, unknowns: np.ndarray) -> dict[str, np.ndarray]:
        """Each field at the local nodes."""
        local = self.unknowns.halo.to_local(unknowns)
        return {name: local[where] for name, where in self.unknowns.local.items()}

    def residual(self, values: Values) -> np.ndarray:
        """Without the control's term, and with the reactions at constrained unknowns."""
        residual = self.unknowns.halo.sum_to_owned(self._residual(values))
        return residual + values[CONTINUATION] if CONTINUATION in values else residual

    def totals(self, values: Values) -> np.ndarray:
        """The terms' lumped rows, such as the flow through each outlet. Equal on all ranks."""
        return total(self.region.comm, self._totals(values))

    @cached_property
    def _derivative(self) -> MatrixAssembly:
        return self.assembly.matrix(self.model.terms, self.rows, self.rows, self.dependence)

    @cached_property
    def correction(self) -> MatrixAssembly:
        """Of what Newton's method adds to `derivative` far from the solution."""
        return self.assembly.matrix(
            self.model.corrections, self.rows, self.rows, self.dependence, self.pattern
        )

    @property
    def pattern(self) -> Csr:
        """That of `derivative`."""
        return self._derivative.pattern

    def derivative(self, values: Values, slopes: Mapping[str, float], reuse: Csr | None = None) -> Csr:
        """This rank's share of the terms' derivative, when each field varies at its slope; 0 unless given."""
        return self._derivative(values, dict.fromkeys(self.dependence, 0.0) | dict(slopes), reuse)
