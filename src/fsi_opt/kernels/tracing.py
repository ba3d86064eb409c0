"""From UFL to scalar operations, so that every kernel has the forms as its one source."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tape import OPERATIONS

#: The geometry's own fields. The components of the last are ∂ξₐ/∂xᵢ, row by row.
NORMAL, CELL_VOLUME, INVERSE_MAP = "normal", "jacobian", "inverse jacobian"
_SIMPLE = {classes.Sum: "add", classes.Product: "multiply", classes.Division: "divide"}
_SIMPLE |= {classes.Power: "pow", classes.Abs: "abs", classes.LT: "less", classes.AndCondition: "multiply"}


class Slot(NamedTuple):
    """One scalar at a point: a field's component, differentiated along some axes."""

    field: str
    component: int
    axes: tuple[int, ...]


class Untraceable(Exception):
    """A form uses a part of UFL that tapes lack. The message names it."""


def trace(
    expression: Expr, fields: Mapping[Expr, str], constants: Mapping[Expr, int]
) -> tuple[Recorder, list[int]]:
    """A recording of a scalar or a vector, whose inputs are Slots, and the step that holds each component.

    Every coefficient must be among `fields`, and every constant among `constants`.
    """
    walker, expanded = _Walker(fields, constants), expand_derivatives(expression)
    components = [(index,) for index in range(len(expanded))] if expanded.ufl_shape else [()]
    return walker.recorder, [walker.value(expanded, component, {}) for component in components]


class _Walker:
    """Expands index notation into scalar operations."""

    def __init__(self, fields: Mapping[Expr, str], constants: Mapping[Expr, int]) -> None:
        self.recorder = Recorder()
        self._fields, self._constants = fields, constants
        self._seen: dict[tuple[Any, ...], int] = {}

    def value(self, node: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        """The step that holds one component of `node`, with its free indices at these values."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *(indices[index] for index in free))
        if key not in self._seen:
            self._seen[key] = self._expand(node, component, indices)
        return self._seen[key]

    def _expand(self, node: Expr, component: tuple[int, ...], indices: Mapping[int, int]) -> int:
        record, operands = self.recorder, node.ufl_operands
        match node:
            case classes.Indexed():
                chosen = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
                )
                return self.value(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {index.count(): at for index, at in zip(operands[1], component, strict=True)}
                return self.value(operands[0], (), {**indices, **bound})
            case classes.IndexSum():
                index = node.index().count()
                return record.sum(
                    self.value(operands[0], component, {**indices, index: i}) for i in range(node.dimension())
                )
            case classes.ListTensor():
                return self.value(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.value(operands[0], component, indices)
            case classes.Conditional():
                branches = (self.value(branch, component, indices) for branch in operands[1:])
                return record.apply("choose", self.value(operands[0], (), indices), *branches)
            case classes.Grad() | classes.Terminal():
                return self._terminal(node, component)
        return self._operate(node, [self.value(operand, component, indices) for operand in operands])

    def _operate(self, node: Expr, values: list[int]) -> int:
        record = self.recorder

        def negated(condition: int) -> int:
            return record.apply("choose", condition, record.zero, record.one)

        match node:
            case classes.MinValue():
                return record.apply("choose", record.apply("less", *values), *values)
            case classes.MaxValue():
                return record.apply("choose", record.apply("less", *values), *values[::-1])
            case classes.GT():
                return record.apply("less", *values[::-1])
            case classes.GE():
                return negated(record.apply("less", *values))
            case classes.LE():
                return negated(record.apply("less", *values[::-1]))
            case classes.EQ() | classes.NE():
                differ = record.apply(
                    "add", record.apply("less", *values), record.apply("less", *values[::-1])
                )
                return differ if isinstance(node, classes.NE) else negated(differ)
            case classes.NotCondition():
                return negated(values[0])
            case classes.OrCondition():
                return record.apply("add", *values)
        name = _SIMPLE.get(type(node), type(node).__name__.lower())
        if name not in OPERATIONS:
            raise Untraceable(type(node).__name__)
        return record.apply(name, *values)

    def _terminal(self, node: Expr, component: tuple[int, ...]) -> int:
        record = self.recorder
        while isinstance(node, classes.Grad):
            node = node.ufl_operands[0]
        rank = len(node.ufl_shape)
        match node:
            case classes.Zero():
                return record.zero
            case classes.ScalarValue():
                return record.number(node.value())
            case classes.Identity():
                return record.number(component[0] == component[1])
            case classes.Constant():
                return record.leaf("constant", self._constants[node])
            case classes.Coefficient():
                name = self._fields[node]
            case classes.FacetNormal():
                name = NORMAL
            case classes.JacobianDeterminant():
                name = CELL_VOLUME
            case classes.JacobianInverse() if len(component) == 2:
                entry = component[0] * node.ufl_shape[1] + component[1]
                return record.leaf("input", Slot(INVERSE_MAP, entry, ()))
            case _:
                raise Untraceable(type(node).__name__)
        return record.leaf("input", Slot(name, component[0] if rank else 0, tuple(sorted(component[rank:]))))
