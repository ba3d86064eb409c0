"""From the weights of constants and loads to the derivatives by the parameters."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from fsi_opt.case import Case, Expression
from fsi_opt.case.derivative import derivative, parameter_rates
from fsi_opt.model.bodies import Mechanics, by_coordinate
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.womersley import Amplitudes, mode_amplitude_changes, modes_load
from fsi_opt.parallel import total

_ANYWHERE = np.zeros((1, 3))


class Shares:
    """Sums each rank's contributions. Their cost does not grow with the number of parameters."""

    def __init__(
        self, coefficients: Coefficients, parameters: Sequence[str], comm: MPI.Comm, dimension: int
    ) -> None:
        self._case, self._loads, self._comm, self._dimension = (
            coefficients.case,
            coefficients.loads,
            comm,
            dimension,
        )
        #: For each parameter, how fast all of them change with it.
        self._rates = {name: parameter_rates(self._case, name) for name in parameters}
        self._varying = {name for rates in self._rates.values() for name, rate in rates.items() if rate}
        #: The weights of the constants, and the partial derivatives by the parameters.
        self.constants: dict[str, float] = defaultdict(float)
        self.partials: dict[str, float] = defaultdict(float)
        self._of_bodies: dict[str, Any] = defaultdict(float)
        #: Expressions with few values are differentiated at all times at once: their points, times, weights.
        self._samples: dict[int, tuple[Expression, list[tuple[np.ndarray, ...]]]] = {}

    def add_load(self, name: str, axis: int, points: np.ndarray, time: float, weights: np.ndarray) -> None:
        """Given the weights of a load's component at some points."""
        if name in self._loads:
            self._add_values(self._loads[name][axis], points, time, weights)

    def add_amount(self, amount: Expression | None, time: float, weight: float) -> None:
        """Given the weight of an expression in time alone, which is equal on all ranks."""
        self._add_values(amount, _ANYWHERE, time, np.array([weight / self._comm.size]))

    def add_constant(self, name: str, weight: float) -> None:
        """Given the weight of a constant, which is equal on all ranks."""
        self.constants[name] += weight / self._comm.size

    def add_to_bodies(self, key: str, weights: np.ndarray) -> None:
        """The same for the numbers under one key of all rigid bodies, coordinate by coordinate."""
        self._of_bodies[key] += weights / self._comm.size

    def add_partials(self, partials: Mapping[str, float]) -> None:
        for name, partial in partials.items():
            self.partials[name] += partial

    def _add_values(
        self, part: Expression | None, points: np.ndarray, time: float, weights: np.ndarray
    ) -> None:
        if isinstance(part, Amplitudes):
            sample = points, np.full(len(points), time), weights
        elif part is None or not (names := part.names & self._varying):
            return
        elif part.depends_on_space:
            self.add_partials(part.gradient(points, time, weights, names))
            return
        else:
            sample = _ANYWHERE, np.array([time]), weights.sum()[None]
        self._samples.setdefault(id(part), (part, []))[1].append(sample)

    def gradient(self, further: Mapping[str, float]) -> dict[str, float]:
        """The total derivatives, with this rank's share of some `further` ones. Collective, and only once."""
        lagging = {}
        for part, samples in self._samples.values():
            points, times, weights = map(np.concatenate, zip(*samples, strict=True))
            if isinstance(part, Amplitudes):
                name = next(name for name, load in self._loads.items() if load[0] is part)
                lagging[name] = points, times, weights
            else:
                self.add_partials(part.gradient(points, times, weights, part.names & self._varying))
        inlets = (name.removesuffix(modes_load("")) for name in lagging)
        sums, lags_by = [], ("fluid.viscosity", "fluid.density", "time.period", *inlets)
        for parameter, rates in self._rates.items():
            changes = derivative(self._case, parameter)
            constants = Coefficients(changes).constants
            shares = [rate * self.constants[name] for name, rate in constants.items() if rate]
            shares += [rate * self.partials[name] for name, rate in rates.items() if rate]
            shares += [weights @ self._body_numbers(changes, key) for key, weights in self._of_bodies.items()]
            if lagging and any(key.startswith(lags_by) for key in self._case.parameter_uses(parameter)):
                for name, (change,) in mode_amplitude_changes(self._case, parameter).items():
                    points, times, weights = lagging[name]
                    shares.append(float(weights @ change(points, times)))
            sums.append(sum(shares) + further.get(parameter, 0.0))
        return dict(zip(self._rates, total(self._comm, np.array(sums, dtype=float)).tolist(), strict=True))

    def _body_numbers(self, case: Case, key: str) -> np.ndarray:
        if key == "mass":  # with the moments of inertia
            return Mechanics.of(case, self._dimension).mass
        return np.array(by_coordinate(case, key, self._dimension))
