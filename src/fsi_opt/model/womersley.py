"""How the profile of a pulsing flow in a long duct lags behind its flow rate.

Across a duct of any shape, ρ ∂w/∂t − μ Δw is uniform. So the velocity w is the flow rate Q times the
developed profile, plus modes that carry no flow. The mode with the eigenvalue κ of −Δ has an amplitude
a with da/dt + ν κ a = dQ/dt. For a periodic flow in a round pipe, their sum is Womersley's solution.
"""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from scipy.special import exprel

from fsi_opt.case import Case, Expression

#: The flow rate is taken as linear between samples: so many in a time step, and at most so many in a run.
_SAMPLES_PER_STEP, _MOST_SAMPLES = 4, 1_000_000
_LEAST_SAMPLES = 256
#: A flow rate is periodic from the start if its first two cycles differ by less than this share of its peak.
_SAME_CYCLE = 1e-3
#: The relative step of a central difference by a parameter.
_NUDGE = 1e-5


def modes_load(key: str) -> str:
    """The name of the load that holds the amplitudes of an inlet's modes."""
    return f"{key}.profile"


class Amplitudes(Expression):
    """A load whose "points" are modes: rows of κ, and of the shear rate that a unit flow rate causes.

    As it is a load, reduced models treat it as any other. It is for evaluating: its text cannot be read back.
    """

    def __init__(self, text: str, of_mode: Callable[[float, float, np.ndarray], np.ndarray]) -> None:
        super().__init__("x * y * t")
        self.text, self._of_mode = text, of_mode

    def __call__(self, x: np.ndarray, t: float | np.ndarray) -> np.ndarray:
        times, values = np.broadcast_to(t, len(x)), np.zeros(len(x))
        for eigenvalue in np.unique(x[x[:, 0] > 0, 0]):  # No other point is a mode.
            rows = np.flatnonzero(x[:, 0] == eigenvalue)
            values[rows] = self._of_mode(eigenvalue, x[rows[0], 1], times[rows])
        return values


class _Response:
    """The modes' amplitudes under one flow rate. They depend on the time alone, so a run stores none of them.

    Before t = 0 the flow rate counts as constant or, if it repeats with `time.period`, as periodic.
    """

    def __init__(self, case: Case, flow_rate: Expression) -> None:
        assert case.fluid is not None
        self._fluid, self._flow_rate, self._period = case.fluid, flow_rate, case.time.period
        self._spacing = max(case.time.step / _SAMPLES_PER_STEP, case.time.end / _MOST_SAMPLES)
        self._samples: dict[tuple[float, float], np.ndarray] = {}

    def __call__(self, eigenvalue: float, shear: float, times: np.ndarray) -> np.ndarray:
        earlier, share = np.divmod(times / self._spacing, 1)
        index, mode = earlier.astype(int), (eigenvalue, shear)
        if index.max() + 2 > len(self._samples.get(mode, ())):
            samples = self._spacing * np.arange(max(2 * (index.max() + 1), _LEAST_SAMPLES))
            self._samples[mode] = self._integrate(*mode, samples, self._start(*mode))[0]
        before, after = self._samples[mode][index], self._samples[mode][index + 1]
        return np.asarray(before + share * (after - before))

    def _flow(self, times: np.ndarray) -> np.ndarray:
        return self._flow_rate(np.zeros((len(times), 3)), times)

    def _integrate(
        self, eigenvalue: float, shear: float, times: np.ndarray, start: float
    ) -> tuple[np.ndarray, float]:
        """The amplitude at `times`, and the exponent by which `start` has decayed at the last of them."""
        flow = self._flow(times)
        viscosity = self._fluid.viscosity_at(shear * (flow[1:] + flow[:-1]) / 2)
        decays = eigenvalue * viscosity / self._fluid.density * np.diff(times)
        steps = zip(np.exp(-decays).tolist(), (np.diff(flow) * exprel(-decays)).tolist(), strict=True)
        amplitudes = accumulate(steps, lambda last, step: last * step[0] + step[1], initial=start)
        return np.fromiter(amplitudes, float), float(decays.sum())

    def _start(self, eigenvalue: float, shear: float) -> float:
        if self._period is None:
            return 0.0
        times = np.linspace(0, self._period, min(math.ceil(self._period / self._spacing), _MOST_SAMPLES) + 1)
        middles = (times[1:] + times[:-1]) / 2
        first, second = self._flow(middles), self._flow(middles + self._period)
        if not np.abs(second - first).max() <= _SAME_CYCLE * np.abs(first).max():
            return 0.0
        from_rest, decay = self._integrate(eigenvalue, shear, times, 0.0)
        return float(from_rest[-1] / -np.expm1(-decay))


def mode_amplitudes(case: Case) -> dict[str, tuple[Expression]]:
    """The loads of a case's inlets that have `profile: womersley`. A steady flow has no lag, and so none."""
    if case.fluid is None or case.time.steady:
        return {}
    return {
        modes_load(key): (Amplitudes(inlet.flow_rate.text, _Response(case, inlet.flow_rate)),)
        for key, inlet in case.fluid.womersley_inlets.items()
    }


def mode_amplitude_changes(case: Case, parameter: str) -> dict[str, tuple[Expression]]:
    """Their derivatives by a parameter, which may also act through the viscosity, by central differences."""
    if not mode_amplitudes(case):
        return {}
    value = case.parameters[parameter]
    nudge = _NUDGE * (abs(value) or 1.0)
    below, above = (
        mode_amplitudes(case.with_overrides({f"parameters.{parameter}": value + shift}))
        for shift in (-nudge, nudge)
    )

    def slope(low: Expression, high: Expression) -> Expression:
        def of_mode(eigenvalue: float, shear: float, times: np.ndarray) -> np.ndarray:
            modes = np.tile([eigenvalue, shear], (len(times), 1))
            return (high(modes, times) - low(modes, times)) / (2 * nudge)

        return Amplitudes(f"derivative({low.text}, {parameter})", of_mode)

    return {name: (slope(*below[name], *above[name]),) for name in below}
