"""Choosing the quadrature points of a projection. Serial."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from fsi_opt.rom import tuning
from fsi_opt.rom.accuracy import monitored, strictest_scales, variations
from fsi_opt.rom.hyper import quadrature
from fsi_opt.rom.hyper.candidates import find_candidates, tabulated
from fsi_opt.rom.hyper.coordinates import Steps, step_map
from fsi_opt.rom.hyper.kernel import SampledIntegral, halved
from fsi_opt.rom.hyper.operators import Operators
from fsi_opt.rom.hyper.projection import Projection
from fsi_opt.rom.hyper.quadratic import as_products, quadratic_part
from fsi_opt.rom.hyper.quadrature import Choice
from fsi_opt.rom.hyper.remainder import Training, bends, linear_part
from fsi_opt.rom.hyper.terms import ReducedTerm
from fsi_opt.rom.team import Team


def amplification(jacobian: np.ndarray) -> np.ndarray:
    """A matrix with the norms of the inverse, but none above what a steady push on a free mass builds up.

    An unstable mode can leave a long step's Jacobian all but singular. Its one direction would then
    take all the points.
    """
    left, values, _ = np.linalg.svd(jacobian)
    return np.asarray((left / values.clip(tuning.LONG_STEP**-2)).T)


def _halved(integral: SampledIntegral) -> SampledIntegral:
    return replace(integral, inputs=halved(integral.inputs), tests=halved(integral.tests))


class Sampling:
    """Projects the terms' expansions exactly, and offers sample points for their remainders."""

    def __init__(self, projection: Projection, tolerance: float, team: Team) -> None:
        """`tolerance` is that of a step's iteration."""
        self._projection, self._team = projection, team
        self._halved = tolerance >= tuning.HALF_PRECISION_TOLERANCE
        training, terms = projection.training, projection.terms
        parts = team.map(lambda t: (t.linear_part(training), t.residuals(training)), terms, "Projecting term")
        linear = np.sum([matrices for matrices, _ in parts], axis=0)
        shares = training.expansion.shares(training.constants)
        self._residuals = np.sum([residuals for _, residuals in parts], axis=0)
        self._target = self._residuals - (linear @ training.states.T * shares.T[:, None]).sum(axis=0)
        linear += projection.own_rows()
        coordinates, shape = projection.coordinates, projection.snapshots.shape
        self._unsampled = Operators(
            coordinates, training.expansion, projection.load_samples, projection.outlets, projection.monitors,
            projection.weights, linear, np.zeros_like(linear), [], 0, np.zeros_like(linear), tolerance,
            projection.prestress, shape, training.mean.tolist() if shape else (),
        )  # fmt: skip
        self._weights = scipy.linalg.block_diag(self._equation_weights(), np.diag(self._monitor_weights()))
        integrands = [(term, each) for term in terms for each in term.integrands(training.expansion.names)]
        found = team.map(
            lambda pair: find_candidates(*pair, self._training(pair[0]), self._weights),
            integrands,
            "Finding points for integral",
        )
        self._integrands = [pair for pair, each in zip(integrands, found, strict=True) if each]
        self._candidates = [each for each in found if each]
        self._bends = np.zeros((len(training.leading), *linear.shape[1:]))
        for term in terms:
            if len(self._training(term).leading) and any(term is other for other, _ in self._integrands):
                self._bends += term.bends(training, team)
        self._target -= quadratic_part(self._bends, training)

    def _training(self, term: ReducedTerm) -> Training:
        training = replace(self._projection.training, product_rounding=tuning.PRODUCT_ROUNDING * self._halved)
        return training if term.is_bulk_flow else replace(training, leading=training.leading[:0])

    def _equation_weights(self) -> np.ndarray:
        """A matrix that turns errors of the equations into those that they cause over time.

        An error that lasts builds up in the slow modes. The answer of the linear part to it in one
        long step stands for that, beside its answer in an ordinary one.
        """
        projection, case = self._projection, self._projection.snapshots.case
        coordinates, weights = projection.coordinates, projection.weights
        immediate = np.vstack([np.diag(weights), self._pressure_weights()])
        if case.time.steady:
            return np.linalg.qr(immediate, mode="r")
        step = tuning.LONG_STEP * case.time.step
        unknown = step_map(
            coordinates,
            projection.snapshots.runs[0].coefficients,
            projection.outlets,
            Steps(step, step),
            step,
        ).unknown
        jacobian = self._unsampled.linear[0, : len(weights)] @ unknown[: coordinates.read_size]
        lasting = amplification(weights[:, None] * jacobian / weights)
        return np.linalg.qr(np.vstack([immediate, lasting * weights]), mode="r")

    def _pressure_weights(self) -> np.ndarray:
        """Rows that turn errors of the unknowns into those of the boundaries' pressures and of their drops.

        Each counts against its own variation, which may be far below that of the pressure inside.
        """
        projection, count = self._projection, len(self._projection.weights)
        coordinates, modes = projection.coordinates, projection.coordinates.unknown_parts["pressure"]
        integrals = self._residuals[count:].mean(axis=1)
        # A mean pressure is linear in the modes, so unit changes give its slopes.
        changed = integrals + self._unsampled.linear[0, count:][:, modes].T
        at_mean, at_changed = (
            monitored(projection.monitors.integral_columns(each)) for each in (integrals[None], changed)
        )
        steady = projection.snapshots.case.time.steady
        scales = [strictest_scales(each.history, steady) for each in projection.trajectories]
        names = [name for name in at_mean if name.endswith("_pressure") and name in scales[0]]
        rows = np.zeros((len(names), coordinates.size))
        for row, name in zip(rows, names, strict=True):
            scale = np.median([each[name] for each in scales]) or np.inf
            row[modes] = tuning.MONITOR_WEIGHT * (at_changed[name] - at_mean[name]) / scale
        return np.asarray(rows[:, coordinates.unknowns])

    def _monitor_weights(self) -> np.ndarray:
        """A monitored integral counts against its variation."""
        monitors, integrals = self._projection.monitors, self._residuals[len(self._projection.weights) :]
        columns = monitors.integral_columns(integrals.T)
        steady = self._projection.snapshots.case.time.steady
        scales = variations({name: (values.min(), values.max()) for name, values in columns.items()}, steady)
        sizes = [scales[name] for name in columns if not name.endswith(("_flow_rate", "_pressure"))]
        for name, area in zip(
            monitors.description["flows"], integrals[len(sizes) + 2 :: 3].mean(axis=1), strict=True
        ):
            # A pressure is an integral over an area, and the drop between two is far smaller than either.
            pressure, share = scales[f"{name}_pressure"], tuning.PRESSURE_DROP_SHARE
            level = np.abs(columns[f"{name}_pressure"]).max() or np.inf
            sizes += [scales[f"{name}_flow_rate"], share * pressure * area, share * pressure / level * area]
        return np.array([tuning.MONITOR_WEIGHT / size if size else 0.0 for size in sizes])

    def choices(self) -> Iterator[tuple[float, Choice]]:
        """Ever larger choices, each with what it misses of the equations."""
        return quadrature.fit(self._candidates, self._weights @ self._target, self._team)

    def operators(self, choice: Choice, miss: float) -> Operators:
        """The model with one of the `choices`. The solid's stress comes first if it is cheap."""
        training, bases = self._projection.training, self._projection.bases
        sampled = [
            (term, tabulated(term, integrand, *chosen))
            for (term, integrand), chosen in zip(self._integrands, choice, strict=True)
            if len(chosen[0])
        ]
        displacement = bases.coordinates.blocks["displacement"].start
        cheap = [
            integral
            for term, integral in sampled
            if not term.is_bulk_flow and set(integral.windows[:, 0]) <= {0, displacement}
        ]
        whole = sum(integral.cost for _, integral in sampled) + np.count_nonzero(self._bends)
        if sum(integral.cost for integral in cheap) > tuning.CHEAP_SHARE * whole:
            cheap = []
        # A slender solid's strain is the small difference of large rotations, and needs single precision.
        costly = [
            (term, _halved(integral) if self._halved and term.term.side == "fluid" else integral)
            for term, integral in sampled
            if not any(integral is other for other in cheap)
        ]
        # The points bring a quadratic part of their own, for which the exact one must stand in.
        theirs = self._team.map(
            lambda pair: bends(pair[1], training), [pair for pair in costly if pair[0].is_bulk_flow]
        )
        loss = tuning.PRODUCT_LOSS * miss
        products = as_products(self._bends - sum(theirs), training, self._weights, loss)
        if products and self._halved:
            products = replace(products, tests=halved(products.tests))
        integrals = [*cheap, *(integral for _, integral in costly)]
        nothing, parts = (
            self._unsampled.sampled_linear,
            [linear_part(integral, training) for integral in integrals],
        )
        return replace(
            self._unsampled,
            integrals=integrals,
            products=products,
            sampled_linear=sum(parts, nothing),
            cheap_count=len(cheap),
            cheap_linear=sum(parts[: len(cheap)], nothing),
        )
