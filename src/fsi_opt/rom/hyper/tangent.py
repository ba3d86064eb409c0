"""The derivative of a hyper-reduced run by a parameter. It needs no mesh.

The derivative of each step's equations is a linear system for the derivative of its unknowns. That has the
form of a model of its own, whose state is the run's state followed by its derivative. So the same kernel
marches it, with the derivatives of the tapes as integrands.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fsi_opt.errors import StepFailure
from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tape import Tape
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.dynamics import Dynamics, TimeLevel
from fsi_opt.rom.hyper.kernel import CompiledEquations, Kernel, Products, SampledIntegral
from fsi_opt.rom.hyper.operators import Operators


def tangent_kernel(operators: Operators) -> Kernel:
    """It reads the state and then its derivative, and the constants and then theirs."""
    shift, constants = operators.coordinates.read_size, len(operators.expansion.names)
    integrals = []
    for each in operators.integrals:
        # The state's first entry is always 1, so the inputs that read nothing else have no derivative.
        varies = (each.windows != (0, 1)).any(axis=1)
        tape, read = _tangent_tape(each.tape, varies, constants)
        tables = np.split(each.inputs, np.cumsum(each.windows[:-1, 1]), axis=1)
        windows = [each.windows[index] + (shift * order, 0) for order, index in read]
        inputs = np.hstack([tables[index] for _, index in read])
        integrals.append(SampledIntegral(tape, np.array(windows), inputs, each.tests))
    return Kernel(integrals, operators.products and _tangent_products(operators.products, shift))


def _tangent_products(products: Products, shift: int) -> Products:
    """By the product rule: each factor times the other's derivative."""
    return Products(
        np.pad(products.centre, (0, shift)),
        np.tile(products.spans, 2),
        np.vstack([products.pairs + rates for rates in ((shift, 0), (0, shift))]),
        np.tile(products.tests, (2, 1)),
    )


def _tangent_tape(tape: Tape, varies: np.ndarray, constants: int) -> tuple[Tape, list[tuple[int, int]]]:
    """Its inputs are (0, i) for the input i, and (1, i) for that input's derivative."""
    record = Recorder()
    places = record.replay(tape.steps, lambda index: record.leaf("input", (0, index)))
    pairs = [("input", (0, i), (1, i)) for i in np.flatnonzero(varies).tolist()]
    pairs += [("constant", i, constants + i) for i in tape.reads("constant")]  # type: ignore[misc]
    values, rates = ([record.leaf(pair[0], pair[which]) for pair in pairs] for which in (1, 2))
    # Forward differentiation as two reverse sweeps: w·J is linear in w, and so is w·J·rates.
    weights = [record.leaf("input", (2, index)) for index in range(len(tape.outputs))]
    weighted = record.sum(map(record.product, weights, (places[output] for output in tape.outputs)))
    change = record.sum(map(record.product, record.gradient(weighted, values), rates))
    found, read = record.tape(record.gradient(change, weights))
    return found, read or [(0, 0)]


class Neighbour(NamedTuple):
    """The equations, and the start, a little to one side of a run's parameters."""

    dynamics: Dynamics
    start: TimeLevel


@dataclass(frozen=True)
class Tangent:
    """Differentiates one run.

    What it is given (constants, loads, the start) is a plain function of the parameters, in double precision.
    Central differences between two neighbours give the derivatives of those to about 1e-10.
    """

    kernel: Kernel
    dynamics: Dynamics
    #: The start, and every accepted step, with the parts of those that were halved.
    levels: Sequence[TimeLevel]

    def columns(self, below: Neighbour, above: Neighbour, distance: float) -> dict[str, np.ndarray]:
        """At each level but the first. Each neighbour is `distance` away. Raises StepFailure."""
        sides = {-distance: below.dynamics, distance: above.dynamics}
        rate = (above.start.state - below.start.state) / (2 * distance)
        rates, integrals, values = [], [], []

        def kind(index: int) -> tuple[object, ...]:
            before, after = self.levels[index - 1 : index + 1]
            return before.steps, after.steps

        for _, group in groupby(range(1, len(self.levels)), kind):
            indices = list(group)
            while indices:
                found = self._march(sides, self.levels[indices[0] - 1 : indices[-1] + 1], rate)
                rates.append(found[0])
                integrals.append(found[1])
                # A pressure is the ratio of two integrals, so their values matter too.
                values += [self.dynamics.residual(self.levels[i].state) for i in indices[: len(found[0])]]
                rate, indices = found[0][-1], indices[len(found[0]) :]
        states = np.array([level.state for level in self.levels[1:]])
        low, high = (
            each.monitors.columns(
                each.operators.coordinates,
                states + by * np.vstack(rates),
                np.array(values) + by * np.vstack(integrals),
            )
            for by, each in sides.items()
        )
        return {name: (high[name] - low[name]) / (2 * distance) for name in high}

    def _march(
        self, sides: dict[float, Dynamics], levels: Sequence[TimeLevel], rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states' and residuals' derivatives in the equal steps after `levels[0]`, or the first few."""
        dynamics, operators, (before, first, *_) = self.dynamics, self.dynamics.operators, levels
        coordinates, step = operators.coordinates, first.steps.fluid
        read, size = coordinates.read_size, coordinates.size
        states, times = (
            np.array([each.state for each in levels]),
            np.array([each.time for each in levels[1:]]),
        )

        def slope(below: np.ndarray, above: np.ndarray) -> np.ndarray:
            return np.asarray((above - below) / (2 * max(sides)))

        def stepped(by: float, each: Dynamics) -> np.ndarray:
            """The states that the run's unknowns would give. Only the first step sees the earlier rate."""
            mapping, loads, earlier = (
                each.set_up(before.steps, step)[0],
                each.loads(times),
                states[:-1].copy(),
            )
            earlier[0] += by * rate
            if before.steps != first.steps:
                earlier[0] = each.smoothed(before._replace(state=earlier[0]), step, loads[0])
            unknowns = states[1:, coordinates.unknowns]
            return np.asarray(np.hstack([earlier, loads]) @ mapping.known.T + unknowns @ mapping.unknown.T)

        forcing = slope(*(stepped(*side) for side in sides.items()))
        mapping, inverse = dynamics.set_up(before.steps, step)
        unit, nothing = scipy.sparse.eye_array, scipy.sparse.csr_array
        equations = CompiledEquations(
            self.kernel,
            cheap_count=operators.cheap_count,
            size=read + size,
            read_size=2 * read,
            loads=read + size,
            unknowns=len(operators.weights),
            rows=operators.linear.shape[1],
            most_iterations=tuning.TANGENT_ITERATIONS,
            tolerance=dynamics.tolerance,
        )
        carried = scipy.sparse.block_diag([nothing((read, read)), mapping.known[:, :size]])
        equations.set(
            known=scipy.sparse.hstack([carried, unit(read + size)], format="csr"),
            unknown=scipy.sparse.vstack(
                [nothing((read, len(operators.weights))), mapping.unknown], format="csr"
            ),
            linear=np.hstack([slope(*(each.unsampled for each in sides.values())), dynamics.unsampled]),
            inner=np.hstack([slope(*(each.inner for each in sides.values())), dynamics.inner]),
            constants=np.append(dynamics.constants, slope(*(each.constants for each in sides.values()))),
            weights=operators.weights,
        )
        if operators.restraint is not None:
            equations.restrain(operators.restraint, read)
        loads, guess = np.hstack([states[1:, :read], forcing]), rate[None, coordinates.unknowns]
        for attempt in range(tuning.TANGENT_ATTEMPTS):
            # A hard step needs its own Jacobian, and a large derivative a tolerance in proportion.
            equations.set(inverse=dynamics.inverse_at(first.state, mapping) if attempt else inverse)
            scale = max(1.0, float(np.linalg.norm(guess * operators.weights)))
            equations.set_tolerance(dynamics.tolerance * scale * 4**attempt)
            found, _, residuals, _ = equations.march(np.zeros(read + size), guess, loads)
            if len(found):
                return found[:, read:], residuals
        raise StepFailure(
            f"the derivative of the reduced step to t = {first.time:g} did not converge",
            "Train the model on these parameters and times, or with a smaller rom.target_error.",
        )
