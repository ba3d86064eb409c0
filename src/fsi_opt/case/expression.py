"""Expressions in position, time and parameters, compiled once to NumPy closures. Nothing is executed."""

import math
from collections.abc import Callable, Collection, Container, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fsi_opt.case.functions import ARITHMETIC, FUNCTIONS, Operation, comparison, times
from fsi_opt.case.scope import Scope
from fsi_opt.case.syntax import COMPARISONS, Node, parse
from fsi_opt.case.table import Table
from fsi_opt.case.text import nearest, shown

VARIABLES = ("x", "y", "z", "t")

Rates = Mapping[str, float]  # how fast each parameter changes; 0 for those left out
_Dual = tuple[Any, Any]  # a value and its rate of change
#: Given weights for a value, adds the derivatives of the weighted sum to those by each parameter.
_Reverse = Callable[[Any, dict[str, float]], None]
_Recorded = tuple[Any, _Reverse | None]  # a value, and None unless it depends on a wanted parameter


class _Term(NamedTuple):
    """A part of an expression: its value at (x, t), and its derivatives in forward and in reverse mode."""

    evaluate: Callable[[np.ndarray, np.ndarray], Any]
    forward: Callable[[np.ndarray, np.ndarray, Rates], _Dual]
    record: Callable[[np.ndarray, np.ndarray, Container[str]], _Recorded]
    canonical: str
    constant: float | None = None


def _leaf(evaluate: Callable[[np.ndarray, np.ndarray], Any], name: str) -> _Term:
    def reverse(weights: Any, sums: dict[str, float]) -> None:
        sums[name] += float(weights)

    return _Term(
        evaluate,
        lambda x, t, rates: (np.asarray(evaluate(x, t)), rates.get(name, 0.0)),
        lambda x, t, wanted: (np.asarray(evaluate(x, t)), reverse if name in wanted else None),
        name,
    )


def _folded(term: _Term) -> _Term:
    """A term that depends on neither position nor time, with its value worked out once."""
    value = float(term.evaluate(np.empty((0, 3)), np.empty(0))) + 0.0  # -0 becomes 0
    if not np.isfinite(value):
        raise ValueError("it has no finite value. Look for a division by zero or a negative root.")
    return _Term(lambda x, t: value, term.forward, term.record, repr(value), value)


def _constant(value: float, parameter: str = "") -> _Term:
    return _folded(_leaf(lambda x, t: value, parameter))


def _chain_rule(operation: Operation, *arguments: _Dual) -> _Dual:
    values, rates = zip(*arguments, strict=True)
    return np.asarray(operation.function(*values)), sum(map(times, operation.partials(*values), rates))


def _recorded(operation: Operation, *arguments: _Recorded) -> _Recorded:
    values, reverses = zip(*arguments, strict=True)

    def reverse(weights: Any, sums: dict[str, float]) -> None:
        for value, each, partial in zip(values, reverses, operation.partials(*values), strict=True):
            if each:
                share = weights * partial
                if not math.isfinite(summed := share.sum()):
                    summed = (share := times(weights, partial)).sum()
                each(share if value.ndim else summed, sums)

    return np.asarray(operation.function(*values)), reverse if any(reverses) else None


def _apply(operations: list[Operation], terms: list[_Term], canonical: str) -> _Term:
    """The first operation takes the leading terms; each further one takes the result and one more term."""
    first, *further = operations
    leading, trailing = terms[: len(terms) - len(further)], terms[len(terms) - len(further) :]

    def evaluate(x: np.ndarray, t: np.ndarray) -> Any:
        result = first.function(*[term.evaluate(x, t) for term in leading])
        for operation, term in zip(further, trailing, strict=True):
            result = operation.function(result, term.evaluate(x, t))
        return result

    def forward(x: np.ndarray, t: np.ndarray, rates: Rates) -> _Dual:
        result = _chain_rule(first, *[term.forward(x, t, rates) for term in leading])
        for operation, term in zip(further, trailing, strict=True):
            result = _chain_rule(operation, result, term.forward(x, t, rates))
        return result

    def record(x: np.ndarray, t: np.ndarray, wanted: Container[str]) -> _Recorded:
        parts = [term.record(x, t, wanted) for term in terms]
        result = _recorded(first, *parts[: len(leading)])
        for operation, part in zip(further, parts[len(leading) :], strict=True):
            result = _recorded(operation, result, part)
        return result

    applied = _Term(evaluate, forward, record, canonical)
    return applied if any(term.constant is None for term in terms) else _folded(applied)


class TableUse(NamedTuple):
    """How an expression looks a table up, at each of some times."""

    table: Table
    arguments: np.ndarray  # at the origin, if they depend on position
    matters: np.ndarray  # False where the table has no effect, as in (t < 1) * table(...)


class Expression:
    """A scalar function of position and time. Text that is not one raises ValueError."""

    def __init__(self, text: str, scope: Scope | None = None) -> None:
        self.text = text
        self.names: set[str] = set()  # the variables and parameters that it mentions
        self._scope = scope or Scope()
        self._files: list[tuple[tuple[int, int], Path]] = []
        self._lookups: dict[str, tuple[Table, _Term]] = {}  # each table with its argument
        with np.errstate(all="ignore"):
            self._term = self._compile(parse(text))

    def __call__(self, x: np.ndarray, t: float | np.ndarray) -> np.ndarray:
        """At points of shape (n, dim), all at one time or each at its own; NaN where no value is finite."""
        values = np.empty(len(x))
        with np.errstate(all="ignore"):
            values[:] = self._term.evaluate(np.asarray(x, dtype=float), np.asarray(t, dtype=float))
        values[np.isinf(values)] = np.nan
        return values

    @property
    def depends_on_time(self) -> bool:
        return "t" in self.names

    @property
    def depends_on_space(self) -> bool:
        return not self.names.isdisjoint("xyz")

    @property
    def constant(self) -> float | None:
        """The value, if it depends on neither position nor time."""
        return self._term.constant

    @property
    def is_zero(self) -> bool:
        return self.constant == 0

    @property
    def canonical(self) -> str:
        """A spelling for comparisons, with parameters as values and tables as digests."""
        return self._term.canonical

    def derivative(self, rates: Rates) -> "Expression":
        """Its exact rate of change when the parameters change at `rates`; {"a": 1} gives ∂/∂a.

        The jump of a comparison, `floor` or `%` adds nothing. A constant with no finite rate raises
        ValueError.
        """
        return _Derivative(self, rates)

    def gradient(
        self, x: np.ndarray, t: float | np.ndarray, weights: np.ndarray, parameters: Collection[str]
    ) -> dict[str, float]:
        """The partial derivatives of the weighted sum of its values, all in one pass."""
        sums = dict.fromkeys(parameters, 0.0)
        with np.errstate(all="ignore"):
            value, reverse = self._term.record(x, np.asarray(t, dtype=float), sums)
            if reverse:
                reverse(weights if value.ndim else weights.sum(), sums)
        return sums

    def table_uses(self, times: np.ndarray) -> Iterator[TableUse]:
        origin = np.zeros((len(times), 3))
        for name, (table, argument) in self._lookups.items():
            with np.errstate(all="ignore"):
                arguments = argument.evaluate(origin, times)
                effect = self._term.forward(origin + np.nan, times, {name: 1.0})[1]  # NaN: anywhere
            yield TableUse(table, *np.broadcast_arrays(arguments, effect != 0, times)[:2])

    def with_paths(self, spell: Callable[[Path], str]) -> str:
        """The text, with the file of each table spelt anew."""
        text = self.text
        for (start, end), path in sorted(self._files, reverse=True):
            name = spell(path)
            quotes = next((pair for pair in ('""', "''") if pair[0] not in name), "“”")
            text = f"{text[:start]}{quotes[0]}{name}{quotes[1]}{text[end:]}"
        return text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.canonical == other.canonical

    def __hash__(self) -> int:
        return hash(self.canonical)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self._scope)

    def _compile(self, node: Node) -> _Term:
        match node.kind:
            case "number":
                return _constant(float(node.text.lower().replace("d", "e").replace("−", "-")))
            case "name":
                return self._name(node.text)
            case "call":
                return self._table(node) if node.text.lower() == "table" else self._call(node)
            case "chain":
                return self._chain(node)
        raise ValueError(f"{shown(node.text)} is in quotes, which only a table's file and column take.")

    def _name(self, name: str) -> _Term:
        parameters = self._scope.parameters
        if name not in parameters and name.lower() in ("pi", "π"):
            return _constant(np.pi)
        self.names.add(name)
        if name in parameters:
            return _constant(parameters[name], name)
        if name == "t":
            return _leaf(lambda x, t: t, name)
        if name in VARIABLES:
            axis = VARIABLES.index(name)
            return _leaf(lambda x, t: x[:, axis] if axis < x.shape[1] else 0.0, name)
        raise ValueError(
            f"unknown name {shown(name)}.{nearest(name, [*VARIABLES, 'pi', *parameters])} "
            f"The parameters defined by then are: {', '.join(parameters) or 'none'}."
        )

    def _call(self, node: Node) -> _Term:
        name = node.text.lower()
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, "table"]
            raise ValueError(
                f"unknown function {shown(node.text)}.{nearest(name, known)} There are: {', '.join(known)}."
            )
        operation, count = FUNCTIONS[name]
        given = len(node.operands)
        if given != (count or max(given, 2)):
            raise ValueError(f"{name} takes {count or 'two or more'} argument(s), not {given}.")
        terms = [self._compile(operand) for operand in node.operands]
        operations = [operation] * (1 if count else given - 1)
        return _apply(operations, terms, f"{name}({', '.join(term.canonical for term in terms)})")

    def _table(self, node: Node) -> _Term:
        if [operand.kind == "string" for operand in node.operands] not in ([1, 0], [1, 0, 1]):
            raise ValueError('write a table as table("file.csv", t) or table("file.csv", t, "heading").')
        file, argument, *column = node.operands
        table = self._scope.table(file.text, column[0].text if column else None)
        self._files.append((file.span, table.path))
        term = self._compile(argument)
        name = f"table({table.digest}, {term.canonical})"
        self._lookups[name] = table, term
        # The looked-up value can be given a rate of its own, by which `table_uses` finds its effect.
        operation = Operation(lambda t, _: table(t), lambda t, _: (table.slope(t), 1.0))
        return _apply([operation], [term, _constant(0.0, name)], name)

    def _chain(self, node: Node) -> _Term:
        terms = [self._compile(operand) for operand in node.operands]
        if node.operators[0] in COMPARISONS:
            operations = [comparison(node.operators)]
        else:
            operations = [ARITHMETIC[symbol] for symbol in node.operators]
        rest = "".join(f" {op} {term.canonical}" for op, term in zip(node.operators, terms[1:], strict=True))
        return _apply(operations, terms, f"({terms[0].canonical}{rest})")


class Formula(Expression):
    """An expression that may also read some named arrays, as an objective reads a history's columns."""

    def __init__(self, tree: Node, scope: Scope, variables: Collection[str]) -> None:
        self.text, self.names, self._scope, self._files, self._lookups = "", set(), scope, [], {}
        self._variables = variables
        self._values: Mapping[str, np.ndarray] = {}
        with np.errstate(all="ignore"):
            self._term = self._compile(tree)

    def linearise(
        self, values: Mapping[str, np.ndarray], t: float | np.ndarray = 0.0
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Its value at each time, and its derivative by each variable and parameter that it mentions."""
        self._values, at = values, (np.zeros((1, 0)), np.asarray(t, dtype=float))
        names, zero = sorted(self.names.difference("t")), np.zeros(np.shape(t))
        with np.errstate(all="ignore"):
            partials = {name: self._term.forward(*at, {name: 1.0})[1] + zero for name in names}
            return self._term.evaluate(*at) + zero, partials

    def _name(self, name: str) -> _Term:
        if name not in self._variables:
            return super()._name(name)
        self.names.add(name)
        return _leaf(lambda x, t: self._values[name], name)


class _Derivative(Expression):
    """The rate of change of an expression. It is for evaluating: its text cannot be read back."""

    def __init__(self, original: Expression, rates: Rates) -> None:
        self._original = original
        self._rates = {name: rates[name] for name in sorted(original.names) if rates.get(name)}
        self.text = f"derivative({original.text}, {self._rates})"
        self.names = set(original.names)
        self._files, self._lookups = [], {}

        def evaluate(x: np.ndarray, t: np.ndarray) -> Any:
            return original._term.forward(x, t, self._rates)[1]

        def forward(x: np.ndarray, t: np.ndarray, parameters: Any) -> Any:
            raise TypeError("A derivative cannot be differentiated again.")

        # NaN stands for any position and time, so a rate that still comes out is the same for all.
        with np.errstate(all="ignore"):
            rate = np.asarray(evaluate(np.full((1, 3), np.nan), np.asarray(np.nan))).item() + 0.0
        if np.isfinite(rate):
            self._term = _Term(lambda x, t: rate, forward, forward, repr(rate), rate)
            self.names -= set(VARIABLES)
        elif original.constant is None:
            self._term = _Term(evaluate, forward, forward, f"{self.text} of {original.canonical}")
        else:
            raise ValueError(f"{shown(original.text)} has no finite derivative here.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Derivative, (self._original, self._rates)
