"""Objectives: expressions in a case's parameters and in averages, peaks and last values of its history."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fsi_opt.analysis.reductions import REDUCTIONS
from fsi_opt.case import Case
from fsi_opt.case.expression import Formula
from fsi_opt.case.functions import FUNCTIONS
from fsi_opt.case.syntax import Node, parse
from fsi_opt.case.text import nearest, shown, tidy
from fsi_opt.errors import InputError, SolverError
from fsi_opt.store.columns import FULL_ORDER_ONLY, History

#: A window may overrun the history by this share of a step, which rounding can cause.
_OVERRUN = 1e-6
_MAPS = ("wss", "tawss", "osi", "rrt")


class Linearised(NamedTuple):
    """A function of a history and of the parameters: its value, and its partial derivatives."""

    value: float
    #: By each entry of the columns that it reads.
    by_history: Mapping[str, np.ndarray]
    #: By each parameter that it names itself, with the history and the other parameters as they are.
    by_parameter: Mapping[str, float] = {}


#: Any such function. An Objective's `linearise` is one.
type Functional = Callable[[History, Case], Linearised]


class Gradient(NamedTuple):
    """An objective's value, and its derivative by each parameter."""

    value: float
    gradient: dict[str, float]

    def checked(self) -> "Gradient":
        """Raises SolverError unless it is finite."""
        if names := [name for name, slope in self.gradient.items() if not np.isfinite(slope)]:
            raise SolverError(
                f"The derivative by '{names[0]}' is not finite. Look for a root or a power of zero in the "
                "objective, and in the expressions that use this parameter."
            )
        return self


class _Reduction(NamedTuple):
    """A call such as average(SIGNAL, T0, T1)."""

    kind: str
    signal: Node
    window: tuple[Node, ...]


class Objective:
    """An expression in the parameters and in final(COLUMN), average(COLUMN, T0, T1), rms(...) and peak(...).

    A window that is left out is the whole history. In place of a column there may be an expression in
    columns, parameters and t. Text that is no objective of the case raises InputError.
    """

    def __init__(self, text: str, case: Case) -> None:
        self.text, self.case = tidy(text).strip(), case
        self._reductions: dict[str, _Reduction] = {}
        #: The history's columns that it reads.
        self.columns: list[str] = []
        with self._explained():
            self._tree = self._outer(parse(self.text))
            # Whatever else is wrong shows now, and not after a run.
            Formula(self._tree, case._scope, self._reductions)
            for each in self._reductions.values():
                Formula(each.signal, case._scope, self.columns)
                self._window(each, case, np.array([0.0 if case.time.steady else -np.inf, case.time.end]))

    def require(self, columns: Collection[str]) -> None:
        """Refuse it unless a history with these columns has all that it reads."""
        for name in self.columns:
            if name not in columns:
                known = [each for each in columns if each not in ("time", "iterations")]
                raise InputError(
                    f"The objective {shown(self.text)}: the history has no column {shown(name)}."
                    f"{nearest(name, [*known, *self.case.parameters])} Its columns are: {', '.join(known)}. "
                    + _how_to_get(name)
                )

    def __call__(self, history: History, case: Case | None = None) -> float:
        """The value. `case` is the history's, if that has other parameters than the objective's own."""
        return self.linearise(history, case).value

    def linearise(self, history: History, case: Case | None = None) -> Linearised:
        """The value with its derivatives. Raises SolverError if this history gives it none."""
        case, times = case or self.case, np.asarray(history["time"], dtype=float)
        self.require(history)
        signals, reduced, windows = {}, {}, {}
        with self._explained():
            for key, each in self._reductions.items():
                signal = Formula(each.signal, case._scope, self.columns)
                signals[key] = signal.linearise(history, times)
                bounds, windows[key] = self._window(each, case, times)
                reduced[key] = REDUCTIONS[each.kind](times, signals[key][0], *bounds)
            formula = Formula(self._tree, case._scope, self._reductions)
        value, partials = formula.linearise({key: np.array(each.value) for key, each in reduced.items()})
        if not np.isfinite(value):
            empty = [name for name in self.columns if np.isnan(history[name]).any()]
            cause = f"{empty[0]} is empty while the solid covers its probe" if empty else ""
            raise SolverError(
                f"The objective {shown(self.text)} has no finite value: "
                f"{cause or 'look for a division by zero or a negative root'}."
            )

        by_history = {name: np.zeros(len(times)) for name in self.columns}
        by_parameter = {name: float(partials.get(name, 0.0)) for name in case.parameters}
        for key, found in reduced.items():
            weights = partials[key] * found.by_signal
            for name, slopes in signals[key][1].items():
                shares = np.where(weights == 0, 0.0, weights * slopes)  # Entries outside may be empty.
                if name in by_history:
                    by_history[name] += shares
                else:
                    by_parameter[name] += float(shares.sum())
            for bound, slope in zip(windows[key], (found.by_start, found.by_end), strict=False):
                for name, rate in bound.items():
                    by_parameter[name] += float(partials[key] * slope * rate)
        return Linearised(float(value), by_history, {name: by for name, by in by_parameter.items() if by})

    def _window(
        self, reduction: _Reduction, case: Case, times: np.ndarray
    ) -> tuple[list[float], list[dict[str, np.ndarray]]]:
        """Its two ends, and the derivatives of those that are given. A steady case has one time."""
        given = [Formula(node, case._scope, ()).linearise({}) for node in reduction.window]
        if case.time.steady:
            return [times[0], times[0]], []
        start, end = [float(value) for value, _ in given] + [times[0], times[-1]][len(given) :]
        slack, where = _OVERRUN * case.time.step, f"the window of {reduction.kind}(...)"
        if max(start, end) > times[-1] + slack:
            raise ValueError(
                f"{where} reaches to t = {max(start, end):.9g}, but the run ends at {times[-1]:.9g}. "
                "Shorten it, or set a later time.end."
            )
        if given and start < (began := max(times[0] - case.time.step, 0.0)) - slack:
            raise ValueError(f"{where} starts at t = {start:.9g}, but the run starts at {began:.9g}.")
        if given and start >= end:
            raise ValueError(f"{where} is empty: it goes from t = {start:.9g} to {end:.9g}.")
        return [start, end], [rates for _, rates in given]

    def _outer(self, node: Node) -> Node:
        """The tree with a name in place of each reduction."""
        kind = node.text.lower()
        if node.kind == "name" and node.text not in self.case.parameters and kind not in ("pi", "π"):
            raise ValueError(
                f"{shown(node.text)} is not a parameter.{nearest(node.text, self.case.parameters)} "
                f"A column of the history goes inside a function, as in final({node.text})."
            )
        if node.kind != "call" or kind in (*FUNCTIONS, "table"):
            return node._replace(operands=tuple(map(self._outer, node.operands)))
        if kind not in REDUCTIONS:
            hint = " Did you mean 'average'?" if kind in ("mean", "avg") else nearest(kind, REDUCTIONS)
            raise ValueError(
                f"unknown function {shown(node.text)}.{hint} "
                f"There are: {', '.join([*REDUCTIONS, *FUNCTIONS, 'table'])}."
            )
        signal, *window = node.operands
        if len(window) > (0 if kind == "final" else 2):
            usage = "final(COLUMN)" if kind == "final" else f"{kind}(COLUMN) or {kind}(COLUMN, T0, T1)"
            raise ValueError(f"{kind} has {len(node.operands)} arguments. Write {usage}.")
        if any(map(_reduces, node.operands)):
            raise ValueError(f"the arguments of {kind}(...) cannot hold {', '.join(REDUCTIONS)}.")
        key = f"{kind} {len(self._reductions)}"
        self._reductions[key] = _Reduction(kind, self._inner(signal), tuple(map(self._outer, window)))
        return Node("name", key)

    def _inner(self, node: Node) -> Node:
        """The tree of a signal, whose columns are noted. One with an unusual name is in quotes."""
        is_known = node.text in ("t", *self.case.parameters) or node.text.lower() in ("pi", "π")
        if node.kind == "string" or (node.kind == "name" and not is_known):
            self.columns += [node.text] * (node.text not in self.columns)
            return node._replace(kind="name")
        is_table = node.kind == "call" and node.text.lower() == "table"
        operands = (
            each if is_table and each.kind == "string" else self._inner(each) for each in node.operands
        )
        return node._replace(operands=tuple(operands))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise InputError(f"The objective {shown(self.text)}: {error}") from None

    def __repr__(self) -> str:
        return f"Objective({self.text!r})"


def _how_to_get(column: str) -> str:
    if column in FULL_ORDER_ONLY:
        return (
            "A `hyper` model computes no stress and no energies, so leave out --model if it is given. "
            "A full run has those of the sides that its case has."
        )
    if column in _MAPS or "shear" in column.lower():
        return (
            "Wall shear is a map in cycle.xdmf, which an objective cannot read. The nearest column is the "
            "force along a wall, from output.forces."
        )
    return "The keys output.probes, output.forces and output.flows add others."


def _reduces(node: Node) -> bool:
    return (node.kind == "call" and node.text.lower() in REDUCTIONS) or any(map(_reduces, node.operands))
