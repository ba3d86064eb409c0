"""`smooth_rates` in reverse: the rates of a prescribed displacement where the step changes."""

from typing import Any

import numpy as np

from fsi_opt.analysis.adjoint.ledger import Ledger
from fsi_opt.analysis.adjoint.step import Inputs
from fsi_opt.model.prescribed_motion import FADING, STENCILS
from fsi_opt.model.schemes import Instant
from fsi_opt.stepping.integrator import TimeStep

_RATES = {"rate": "solid_velocity", "acceleration": "solid_acceleration"}


def reverse_smoothing(ledger: Ledger, step: TimeStep, inputs: Inputs) -> dict[str, np.ndarray]:
    """If the step's rates were smoothed, take their held part out of `inputs`, and pass it on. Collective.

    Returns what the arrays of the solid's last history gain.
    """
    if not step.is_smoothed:
        return {}
    problem, last, regular = step.problem, step.past.motion, step.coefficients.case.time.step
    solver = ledger.adjoint.solver(held=False)
    assert solver is not None
    solid, held = problem.parts["solid"], solver.constraints["solid"].held
    offset: Any = step.past.prestress.unknowns if step.past.prestress else 0.0

    def dot(first: np.ndarray, second: np.ndarray) -> float:
        return float(problem.comm.allreduce(first @ second))

    def stencil(at: float) -> list[tuple[float, np.ndarray]]:
        """Each time, with its coefficients in the velocity and in the acceleration."""
        coefficients = np.array(STENCILS).T / [regular, regular**2]
        return [(max(at - back * regular, 0.0), each) for back, each in enumerate(coefficients)]

    def rates(at: float) -> np.ndarray:
        values = (
            solid.boundary_values(step.coefficients.loads, Instant(time)) - offset for time, _ in stencil(at)
        )
        return np.asarray(np.array([each for _, each in stencil(at)]).T @ [held @ each for each in values])

    weights = np.array([held @ inputs.rates[name] for name in _RATES.values()])
    for name, each in zip(_RATES.values(), weights, strict=True):
        inputs.rates[name] -= each
        ledger.add_prescribed("solid", -step.slope(name) * each, step.time)
        ledger.prescribed_motion -= step.slope(name) * each

    errors = np.array([held @ last.rate, held @ last.acceleration]) - rates(step.past.time)
    acceleration = rates(step.time)[1]
    error, size = dot(errors[0], errors[0]) ** 0.5, dot(acceleration, acceleration) ** 0.5
    kept = max(0.0, 1 - FADING * step.size * size / error) if error else 0.0
    of_errors = kept * weights
    if kept and size:
        of_kept = dot(weights.ravel(), errors.ravel()) * (1 - kept)
        of_errors[0] += of_kept * errors[0] / error**2
        weights[1] -= of_kept * acceleration / size**2
    for at, of_rates in ((step.time, weights), (step.past.time, -of_errors)):
        for time, coefficients in stencil(at):
            ledger.add_prescribed("solid", coefficients @ of_rates, time)
    return dict(zip(_RATES, of_errors, strict=True))
