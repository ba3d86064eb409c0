"""An integrand as a list of scalar operations, which NumPy can evaluate and which translates to C.

Model files hold these lists and never source code, so opening one runs nothing foreign.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special

#: ("number", value), ("input", index), ("constant", index), or an operation and its earlier steps.
type Step = tuple[Any, ...]

_INFIX = {"add": "+", "multiply": "*", "divide": "/"}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "pow": (np.power, "pow({}, {})"),
    "abs": (np.abs, "fabs({})"),
    "less": (lambda a, b: 1.0 * (a < b), "{} < {}"),
    "choose": (lambda condition, a, b: np.where(condition != 0, a, b), "{} != 0 ? {} : {}"),
    "ln": (np.log, "log({})"),
    "erf": (scipy.special.erf, "erf({})"),
    **{
        name: (getattr(np, name), name + "({})")
        for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
    },
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "divide": operator.truediv,
} | {name: function for name, (function, _) in _FUNCTIONS.items()}
LEAVES = ("number", "input", "constant")


@dataclass(frozen=True)
class Tape:
    """Some outputs as functions of inputs, which vary from point to point, and of constants."""

    steps: Sequence[Step]
    outputs: Sequence[int]

    def __call__(self, inputs: Sequence[np.ndarray], constants: Sequence[Any]) -> np.ndarray:
        """The outputs, stacked. Inputs and constants broadcast against each other."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for (name, *operands), spent in zip(self.steps, self._spent, strict=True):
                if name == "number":
                    values.append(np.float64(operands[0]))
                elif name in LEAVES:
                    values.append((inputs if name == "input" else constants)[operands[0]])
                else:
                    values.append(OPERATIONS[name](*(values[operand] for operand in operands)))
                for index in spent:
                    values[index] = None
        shape = np.broadcast_shapes(*(np.shape(values[output]) for output in self.outputs), inputs[0].shape)
        return np.array([np.broadcast_to(values[output], shape) for output in self.outputs])

    @cached_property
    def _spent(self) -> list[list[int]]:
        """For each step, those that it reads last. Freeing them keeps a long tape's values in the cache."""
        last = {
            operand: index
            for index, (name, *operands) in enumerate(self.steps)
            if name not in LEAVES
            for operand in operands
        }
        spent: list[list[int]] = [[] for _ in self.steps]
        for operand in last.keys() - set(self.outputs):
            spent[last[operand]].append(operand)
        return spent

    def reads(self, leaf: str) -> list[int]:
        """The indices of the inputs or of the constants in use."""
        return sorted({step[1] for step in self.steps if step[0] == leaf})

    def c_statements(self) -> Iterator[str]:
        """C for several points side by side, given the type Pack, ALL, EACH, LOAD, STORE and `constants`."""
        for index, (name, *operands) in enumerate(self.steps):
            if name == "number":
                yield f"const Pack t{index} = ALL({float(operands[0])!r});"
            elif name == "constant":
                yield f"const Pack t{index} = ALL(constants[{int(operands[0])}]);"
            elif name == "input":
                yield f"const Pack t{index} = LOAD({int(operands[0])});"
            elif name in _INFIX:
                yield f"const Pack t{index} = t{int(operands[0])} {_INFIX[name]} t{int(operands[1])};"
            else:
                call = _FUNCTIONS[name][1].format(*(f"t{int(operand)}[i]" for operand in operands))
                yield f"Pack t{index}; EACH t{index}[i] = {call};"
        for index, output in enumerate(self.outputs):
            yield f"STORE({index}, t{int(output)});"
