"""The time schemes in reverse: from the weights of a step's rates to those of the state before it."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from fsi_opt.analysis.adjoint.step import BODIES, CAPACITORS, MESH_VELOCITY, Inputs
from fsi_opt.discrete.point import CHARGING
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY
from fsi_opt.model.schemes import BackwardDifferences, Derivative, History, schemes_of
from fsi_opt.stepping.integrator import TimeStep
from fsi_opt.stepping.past import Past

#: The arrays of a history that are a step's rates and that a scheme reads later.
_RATES = {
    "solid": {"rate": "solid_velocity", "acceleration": "solid_acceleration"},
    BODIES: {"rate": BODY_VELOCITY},
}
#: Those that it takes over from the last history.
_KEPT = {"previous": "value", "previous_rate": "rate"}


class EarlierShift(NamedTuple):
    """A part of the mesh's velocity: the shift that goes with one array of the past's histories."""

    array: str
    weights: np.ndarray


def histories(past: Past) -> dict[str, History]:
    """By side, CAPACITORS and BODIES."""
    found = {**past.sides, CAPACITORS: past.outlets}
    return found | ({BODIES: past.bodies} if past.bodies else {})


def _arrays(history: History) -> list[str]:
    return [each.name for each in fields(history) if each.name != "step"]


def _coefficients(
    formula: Callable[[Any, float], Derivative], history: History, size: float
) -> Iterator[tuple[str, float]]:
    """Of each array in the b of a scheme. That is linear, so a history of unit vectors gives them."""
    names = _arrays(history)
    units = type(history)(step=history.step, **dict(zip(names, np.eye(len(names)), strict=True)))
    return ((name, b) for name, b in zip(names, formula(units, size).b.tolist(), strict=True) if b)


def earlier_shifts(step: TimeStep, inputs: Inputs) -> list[EarlierShift]:
    """The weights of the shifts that a step's mesh velocity is made of, besides its own."""
    if (weights := inputs.rates.get(MESH_VELOCITY)) is None:
        return []
    schemes, past = schemes_of(step.coefficients.case), step.past
    scheme, history = (schemes.fluid, past.sides["fluid"]) if past.bodies else (schemes.mesh, past.motion)
    return [EarlierShift(name, b * weights) for name, b in _coefficients(scheme.rate, history, step.size)]


class PastWeights:
    """The weights of a Past: `of[name of one of its histories][name of an array]`."""

    def __init__(self, problem: Problem, past: Past) -> None:
        """All are zero at first."""
        self._problem = problem
        self.of = {
            owner: {name: np.zeros(len(history.value)) for name in _arrays(history)}
            for owner, history in histories(past).items()
        }

    def results(self) -> dict[str, np.ndarray]:
        """As the weights of the unknowns and the rates of the step that led to it."""
        found = {owner: weights["value"] for owner, weights in self.of.items()}
        for owner in self.of.keys() & _RATES.keys():
            found |= {rate: self.of[owner][name] for name, rate in _RATES[owner].items()}
        return found

    def before(self, step: TimeStep, inputs: Inputs) -> "PastWeights":
        """Those of the step's own past: `Integrator.advance` and `Integrator.begin` in reverse."""
        problem, past, schemes = self._problem, histories(step.past), schemes_of(step.coefficients.case)
        earlier = PastWeights(problem, step.past)
        for owner, weights in self.of.items():
            for name in weights.keys() & _KEPT.keys():
                earlier.of[owner][_KEPT[name]] += weights[name]
        formulas: dict[str, tuple[str, Callable[[Any, float], Derivative]]] = {
            "acceleration": ("fluid", schemes.fluid.rate),
            CHARGING: (CAPACITORS, schemes.fluid.rate),
            BODY_VELOCITY: (BODIES, BackwardDifferences(2).rate),
            BODY_ACCELERATION: (BODIES, BackwardDifferences(2).acceleration),
        }
        if step.held:
            earlier.of["solid"]["value"] += inputs.unknowns["solid"]
        else:
            formulas["solid_velocity"] = "solid", schemes.solid.rate
            formulas["solid_acceleration"] = "solid", schemes.solid.acceleration
        for rate, (owner, formula) in formulas.items():
            for name, b in _coefficients(formula, past[owner], step.size) if rate in inputs.rates else ():
                earlier.of[owner][name] += b * inputs.rates[rate]
        for name, shift in earlier_shifts(step, inputs):
            if problem.interface:
                trace = problem.parts["solid"].trace
                earlier.of["solid"][name][trace.dofs] += trace.transposed(shift[: trace.size])
            if problem.bodies:
                modes = problem.bodies.modes(getattr(past[BODIES], name))
                earlier.of[BODIES][name] += shift[-len(modes) :] @ modes
        return earlier
