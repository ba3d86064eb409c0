"""Terms compiled and assembled by dolfinx, which knows all of UFL."""

from collections.abc import Callable, Mapping

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from fsi_opt.algebra.sparse import Csr, entries_at
from fsi_opt.discrete.compiler import compile_expression, compile_form
from fsi_opt.discrete.integral import Dependence, Values
from fsi_opt.discrete.spaces import Numbering, Space
from fsi_opt.forms import QUADRATURE_DEGREE
from fsi_opt.kernels.reference import ReferencePoints
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.symbols import Written, ufl_element
from fsi_opt.model.terms import Element, Pointwise, Term


class Compiled:
    """An Integral, or the values of a Pointwise. Making one, and each of its functions, is collective."""

    def __init__(
        self,
        term: Term | Pointwise,
        known: Mapping[str, Element | None],
        region: Region,
        points: ReferencePoints | None = None,
    ) -> None:
        self._region, self._points = region, points
        #: dolfinx's space of each element, and for each of its local unknowns the number in ours.
        self._spaces: dict[Element, tuple[dolfinx.fem.FunctionSpace, np.ndarray]] = {}
        kind, self._entities = "ds", region.entities(term.where)
        if not isinstance(term.where, Surface):
            kind, self._entities = "dx", self._entities[:, 0].copy()
        rule: dict[str, object] = {"quadrature_degree": QUADRATURE_DEGREE}
        if isinstance(term, Term) and points is not None:
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": points.points[0],
                "quadrature_weights": points.weights[0],
            }
        measure = ufl.Measure(
            kind,
            domain=region.mesh,
            subdomain_id=0,
            subdomain_data=[(0, self._entities.ravel())],
            metadata=rule,
        )
        self._written = Written(term, region, known, self._make, measure)

    def _make(self, element: Element | None) -> Expr:
        region = self._region
        if element is None:
            return dolfinx.fem.Constant(region.mesh, 0.0)
        if element not in self._spaces:
            theirs, ours = (
                dolfinx.fem.functionspace(region.mesh, ufl_element(region, element)),
                Space(region, element),
            )
            index_map = theirs.dofmap.index_map
            nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
            nodes[theirs.dofmap.list.reshape(ours.cell_nodes.shape)] = ours.cell_nodes
            self._spaces[element] = theirs, (nodes[:, None] * ours.width + np.arange(ours.width)).ravel()
        return dolfinx.fem.Function(self._spaces[element][0])

    def _numbers(self, name: str) -> np.ndarray:
        return self._spaces[self._written.element(name)][1]

    def _take(self, values: Values) -> None:
        for name, function in self._written.fields.items():
            function.x.array[:] = np.ravel(values[name])[self._numbers(name)]
        for name, constant in self._written.constants.items():
            constant.value = values[name]

    def _linear_forms(self, rows: Numbering) -> dict[str, ufl.Form]:
        forms = {
            name: ufl.derivative(self._written.form, test, ufl.TestFunction(test.function_space))
            for name, test in self._written.tests.items()
            if name in rows.spaces
        }
        return _nonzero(forms)

    def vector(self, rows: Numbering) -> Callable[[Values, np.ndarray], None]:
        forms = {name: compile_form(form) for name, form in self._linear_forms(rows).items()}

        def add(values: Values, out: np.ndarray) -> None:
            self._take(values)
            for name, form in forms.items():
                theirs = np.zeros(len(self._numbers(name)))
                dolfinx.fem.assemble_vector(theirs, form)
                np.add.at(out[rows.local[name]], self._numbers(name), theirs)

        return add

    def matrix(
        self, rows: Numbering, columns: Numbering, dependence: Dependence, pattern: Csr
    ) -> Callable[[Values, Mapping[str, float], Csr], None]:
        fields = {name: field for name, field in self._written.fields.items() if name in dependence}
        slope = {name: dolfinx.fem.Constant(self._region.mesh, 0.0) for name in fields}
        blocks: dict[tuple[str, str], ufl.Form] = {}
        for row, form in self._linear_forms(rows).items():
            for column in dict.fromkeys(dependence[name] for name in fields):
                names = [name for name in fields if dependence[name] == column]
                trial = ufl.TrialFunction(fields[names[0]].function_space)
                blocks[row, names[0]] = sum(slope[n] * ufl.derivative(form, fields[n], trial) for n in names)
        forms = {names: compile_form(form) for names, form in _nonzero(blocks).items()}

        def add(values: Values, slopes: Mapping[str, float], out: Csr) -> None:
            self._take(values)
            for name, constant in slope.items():
                constant.value = slopes[name]
            for (row, field), form in forms.items():
                theirs = _local_matrix(form)
                theirs.eliminate_zeros()
                i = rows.local[row].start + self._numbers(row)[theirs.row]
                j = columns.local[dependence[field]].start + self._numbers(field)[theirs.col]
                np.add.at(out.data, entries_at(out, i, j), theirs.data)

        return add

    def at_points(self) -> Callable[[Values], np.ndarray]:
        """A function that gives (quantities, points, cells)."""
        assert self._points is not None
        region, points, cells = self._region, self._points.points[0], self._entities
        expression = compile_expression(region.comm, self._written.form, points)

        def evaluate(values: Values) -> np.ndarray:
            self._take(values)
            out = np.zeros((len(cells), len(points), len(self._written.form)))
            if len(cells):
                expression.eval(region.mesh, cells, out)
            return out.T

        return evaluate


def _local_matrix(form: dolfinx.fem.Form) -> scipy.sparse.coo_array:
    """This rank's share. Through PETSc, as dolfinx's own matrices cannot pair a vector with a scalar."""
    whole = dolfinx.fem.petsc.assemble_matrix(form, kind="is")
    whole.assemble()
    local = whole.getISLocalMat()
    entries = scipy.sparse.csr_array(local.getValuesCSR()[::-1], shape=local.getSize())
    whole.destroy()
    return entries.tocoo()


def _nonzero[Key](forms: Mapping[Key, ufl.Form]) -> dict[Key, ufl.Form]:
    expanded = {key: ufl.algorithms.expand_derivatives(form) for key, form in forms.items()}
    return {key: form for key, form in expanded.items() if not form.empty()}
