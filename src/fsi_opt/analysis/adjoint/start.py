"""A run's start in reverse: its initial conditions, and the finding of its prestress."""

from dataclasses import replace

import numpy as np

from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.forward import ForwardRun
from fsi_opt.analysis.adjoint.history import PastWeights
from fsi_opt.analysis.adjoint.ledger import Ledger
from fsi_opt.analysis.adjoint.step import BODIES, CAPACITORS
from fsi_opt.discrete.point import CHARGING
from fsi_opt.model.bodies import by_coordinate
from fsi_opt.model.schemes import Instant
from fsi_opt.model.solid import PRESTRESS
from fsi_opt.model.windkessel import outlet_keys
from fsi_opt.stepping.past import Prestress
from fsi_opt.stepping.prestress import InverseElastostatics


def reverse_start(ledger: Ledger, run: ForwardRun, weights: PastWeights) -> None:
    """Enter the weights of a run's first state into the ledger. Collective."""
    problem, case = ledger.problem, ledger.coefficients.case
    values = {owner: each["value"] + each["previous"] for owner, each in weights.of.items()}
    rates = {
        owner: each["rate"] + each["previous_rate"]
        for owner, each in weights.of.items()
        if "previous_rate" in each
    }
    if prestress := run.start.prestress:
        multipliers = _ReverseElastostatics(problem, ledger.coefficients).reverse(
            ledger, prestress, bool(run.restored)
        )
        if not run.restored:
            values[CAPACITORS] += _reverse_loads(ledger, run, multipliers, values.pop("fluid", None))
    values, rates = (
        {name: given[name] for name in given if name not in run.restored} for given in (values, rates)
    )

    for side, key, given in (
        ("fluid", "velocity", values),
        ("solid", "displacement", values),
        ("solid", "velocity", rates),
    ):
        if side in given:
            part = problem.parts[side]
            nodal = given[side][part.unknowns.owned[part.vector.name]].reshape(-1, part.region.dimension)
            ledger.add_field(side, f"{side}.initial_{key}", slice(len(nodal)), nodal, 0.0)
    for key, weight in zip(outlet_keys(case), values.get(CAPACITORS, ()), strict=False):
        ledger.shares.add_constant(f"{key}.initial_pressure", weight)
    if problem.bodies and BODIES in values:
        ledger.shares.add_to_bodies("initial_displacement", values[BODIES])
        ledger.shares.add_to_bodies("initial_velocity", rates[BODIES])
        for motion, weight in zip(
            by_coordinate(case, "motion", problem.bodies.dimension), values[BODIES], strict=True
        ):
            ledger.shares.add_amount(motion, Instant.of(case, run.start.time).time, weight)


class _ReverseElastostatics(InverseElastostatics):
    def reverse(self, ledger: Ledger, prestress: Prestress, is_refitted: bool) -> np.ndarray:
        """Enter its equations, but for their loads. Returns their multipliers."""
        symbols, solid = ledger.adjoint.symbols["solid"], self._solid
        given = symbols.owned(ledger.totals["solid"], PRESTRESS)
        if solid.boundary_values.loads:  # The steps' prescribed displacement counts from the prestress's.
            given -= ledger.prescribed_motion
        values = self._values(prestress.unknowns)
        self._system.factorise([self._jacobian(values, dict.fromkeys(self._sought, 1.0))])
        multipliers = -self._system.solve_transposed(given)

        symbols.residual[True](values, solid.fields(multipliers), weights := np.zeros(symbols.size))
        if not is_refitted:
            ledger.add_prescribed(
                "solid", self._constraints.held @ (given + symbols.owned(weights, PRESTRESS)), 0.0
            )
            symbols.residual[True](self._values(0 * multipliers), solid.fields(-multipliers), weights)
        ledger.add_symbols("solid", weights, None)
        return multipliers


def _reverse_loads(
    ledger: Ledger, run: ForwardRun, multipliers: np.ndarray, flow: np.ndarray | None
) -> np.ndarray | float:
    """Enter the loads that the prestress bears, with the steady flow at the start, given that one's weights.

    Returns what the weights of the capacitors' pressures gain.
    """
    problem, start, zero = ledger.problem, run.start, 0 * multipliers
    if any(warning.startswith("solid.prestress") for warning in run.warnings):
        raise Unsupported(
            "solid.prestress: the adjoint needs a steady flow at the start. Ramp the inflow up from 0."
        )
    at_rest = replace(start.motion, value=zero, previous=zero, rate=zero, previous_rate=zero)
    past = replace(start, sides={**start.sides, "solid": at_rest}, prestress=Prestress(zero, zero, zero[:0]))
    point = run.integrator.at_start(past, np.inf).at(past.iterate())
    seeds, tests = ledger.seeds(PastWeights(problem, past).results()), {"solid": multipliers}
    if flow is not None:
        seeds.results["fluid"] += flow
        tests["fluid"] = problem.parts["fluid"].trace.matrix.T @ problem.parts["solid"].trace(multipliers)
    for side, each in tests.items():
        symbols = ledger.adjoint.symbols[side]
        symbols.residual[True](point.values(side), symbols.part.fields(each), seeds.symbols[side])
    return -point.step.slope(CHARGING) * ledger.step(point, seeds).rates.get(CHARGING, 0.0)
