"""The velocity and acceleration of a prescribed displacement, when the step changes.

A time scheme's velocity has an error that goes with the square of the step. An elastic body absorbs a
change of that error, but a prescribed one cannot: after a much shorter step its velocity would jump, and
the force on it with the inverse of that step. So here the rates keep the error of the regular step.
"""

from collections.abc import Callable

import numpy as np

from fsi_opt.model.schemes import Motion, Newmark, Scheme

#: An error left by another run's step fades, but adds at most this fraction to the acceleration.
FADING = 0.02
#: BDF2, and BDF2 applied twice.
STENCILS = (1.5, -2, 0.5, 0, 0), (2.25, -6, 5.5, -2, 0.25)


def smooth_rates(
    displacement: Callable[[float], np.ndarray],
    norm: Callable[[np.ndarray], float],
    scheme: Scheme,
    last: Motion,
    time: float,
    step: float,
    regular: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The velocity and acceleration after a step from `time`; None where the scheme's own will do.

    `displacement` gives the prescribed values at a time, `last` is their history, and `regular` the case's
    step.
    """
    if last.step == 0:
        return None
    is_regular = np.allclose([step, last.step], regular, rtol=1e-6, atol=0)
    if is_regular and time < 3.5 * regular:
        return None
    # Newmark's scheme would ring on an error that is still fading, so it goes on only from its own steps.
    if is_regular and isinstance(scheme, Newmark) and _is_own_step(scheme, last, norm):
        return None

    def rates(at: float, *weights: tuple[float, ...]) -> list[np.ndarray]:
        values = [displacement(max(at - back * regular, 0.0)) for back in range(max(map(len, weights)))]
        return [np.dot(each, values[: len(each)]) / regular**order for order, each in enumerate(weights, 1)]

    first, second = STENCILS[0][:3], STENCILS[1]
    error = norm(last.rate - rates(time, first)[0])
    if is_regular and (error <= 1e-9 * norm(last.value) / regular or norm(last.value - displacement(time))):
        return None
    (velocity, acceleration), before = rates(time + step, first, second), rates(time, first, second)
    kept = max(0.0, 1 - FADING * step * norm(acceleration) / error) if error else 0.0
    return velocity + kept * (last.rate - before[0]), acceleration + kept * (last.acceleration - before[1])


def _is_own_step(scheme: Newmark, last: Motion, norm: Callable[[np.ndarray], float]) -> bool:
    """Whether the last step was a first one, or meets both of the scheme's formulas for some acceleration."""
    beta, gamma, bend = scheme.beta, scheme.gamma, last.step**2 * last.acceleration
    shift = last.value - last.previous - last.step * last.previous_rate
    gain = last.step * (last.rate - last.previous_rate)
    defects = shift - bend / 2, (1 - gamma) * (shift - beta * bend) - (0.5 - beta) * (gain - gamma * bend)
    return min(map(norm, defects)) <= 1e-10 * norm(last.value)
