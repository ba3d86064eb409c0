"""What is recorded of each step: the history's columns, and warnings about the mesh."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fsi_opt import tuning
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import InvertedMesh, StepFailure
from fsi_opt.forms.materials import hooke
from fsi_opt.mesh.domain import ProbeSite
from fsi_opt.model import monitors
from fsi_opt.outputs.monitors import Force, Throughput
from fsi_opt.outputs.nodal import NodalMeans
from fsi_opt.outputs.probes import FluidProbe, SolidProbe
from fsi_opt.outputs.survey import Findings, Survey, combine
from fsi_opt.timing import section

#: The cell Reynolds number is checked so often, and whenever the flow's energy has grown by this factor.
_STEPS_BETWEEN_REYNOLDS_CHECKS, _ENERGY_BETWEEN_REYNOLDS_CHECKS = 25, 1.2
_UNCONCERNED = Findings(np.zeros(2), 1.0, ())


class Inspection(NamedTuple):
    """What the surveys found at a point."""

    point: Point
    fluid: Findings
    solid: Findings


class Observer:
    """Measures points. Every method is collective."""

    def __init__(self, problem: Problem, probes: Mapping[str, ProbeSite]) -> None:
        self._problem, model, parts = problem, problem.model, problem.parts
        self.probes = {
            name: (SolidProbe if site.region == "solid" else FluidProbe)(parts[site.region].region, site)
            for name, site in probes.items()
        }
        self._monitors: list[tuple[str, SolidProbe | FluidProbe | Force | Throughput]] = [
            *self.probes.items(),
            *((name, Force(parts["fluid"], force)) for name, force in model.forces.items()),
            *((name, Throughput(parts["fluid"], term)) for name, term in model.flows.items()),
        ]
        self._surveys: dict[str, list[Survey]] = {"fluid": [], "solid": []}
        if model.fluid:
            self._surveys["fluid"] = [Survey(parts["fluid"], monitors.fluid_survey(model.fluid))]
        if solid := model.solid:
            self._surveys["solid"] = [
                Survey(parts["solid"], monitors.solid_survey(solid, p)) for p in solid.pieces
            ]
            # The stress is nearly linear in a cell, so its peak lies at a vertex.
            self.stress = NodalMeans(parts["solid"], monitors.stresses(solid, ["von_mises"]), True)
        self.forget()

    def forget(self) -> None:
        """Begin another run, whose warnings are its own."""
        self._squeeze_limit, self._steps, self._watch_reynolds = tuning.SQUEEZED, 0, True
        self._energy_to_check = 0.0

    def inspect(self, point: Point) -> Inspection:
        """Survey both sides."""
        with section("monitors"):
            found = [
                combine([survey(point) for survey in each] or [_UNCONCERNED])
                for each in self._surveys.values()
            ]
        return Inspection(point, *found)

    def inverted_cell(self, found: Inspection) -> StepFailure | None:
        """The failure for a point that has one."""
        if self._problem.model.solid and found.solid.least_jacobian <= 0:
            soft = any(piece.law.energy is hooke for piece in self._problem.model.solid.pieces)
            remedy = "use `neo_hookean`, which resists compression" if soft else "reduce time.step"
            return StepFailure(
                f"a cell of the solid is inverted, near {found.solid.place} in the undeformed mesh",
                f"The solid is crushed there. Check the loads and the moduli, or {remedy}.",
            )
        if found.fluid.least_jacobian <= 0:
            has_contact = found.point.step.coefficients.case.contact is not None
            return InvertedMesh(
                f"a cell of the fluid's mesh is inverted, near {found.fluid.place} in the undeformed mesh",
                "The mesh cannot follow the motion. Check the loads and the moduli, or reduce time.step. "
                + ("Or refine the mesh there." if has_contact else "If surfaces meet there, add `contact`."),
            )
        return None

    def warnings(self, found: Inspection, stays_linear: bool = True) -> list[str]:
        """Those that an accepted step gives rise to. A squeezed cell matters if the mesh `stays_linear`."""
        warnings = []
        if stays_linear and found.fluid.least_jacobian < self._squeeze_limit:
            self._squeeze_limit = found.fluid.least_jacobian / 2
            warnings.append(
                f"A cell of the fluid's mesh near {found.fluid.place} is squeezed to "
                f"{found.fluid.least_jacobian:.1%} of its volume, and may soon invert."
            )
        due = self._problem.steady or self._steps % _STEPS_BETWEEN_REYNOLDS_CHECKS == 0
        if (energy := float(found.fluid.integrals[0])) > self._energy_to_check:
            due, self._energy_to_check = True, _ENERGY_BETWEEN_REYNOLDS_CHECKS * energy
        if (
            self._watch_reynolds
            and due
            and (reynolds := self.cell_reynolds_number(found.point)) > tuning.CELL_REYNOLDS_LIMIT
        ):
            self._watch_reynolds = False
            warnings.append(
                f"The cell Reynolds number reaches {reynolds:.0f}, so the flow is under-resolved and may "
                "oscillate. Refine the mesh, or set `fluid.stabilization: vms`."
            )
        self._steps += 1
        return warnings

    def cell_reynolds_number(self, point: Point) -> float:
        """The largest ρ |u| h / μ, with h a cell's length along the flow; 0 unless there is an unstabilised
        flow.
        """
        settings = point.step.coefficients.case.fluid
        if settings is None or settings.stabilization != "none":
            return 0.0
        region = self._problem.parts["fluid"].region
        nodes = region.cell_nodes.T  # NumPy reduces far faster along the first axis.
        corners = region.points.take(nodes[: region.corner_count], axis=0)
        velocities = point.field("fluid", "velocity").take(nodes, axis=0)
        transport = np.ptp(np.einsum("vci,ci->vc", corners, velocities.mean(axis=0)), axis=0)
        spread, size = (np.linalg.norm(np.ptp(each, axis=0), axis=1) for each in (velocities, corners))
        largest = (transport / settings.viscosity_at(spread / size)).max(initial=0)
        return float(max(region.comm.allgather(largest)) * settings.density)

    def columns(self, found: Inspection, dissipated: float) -> dict[str, float | None]:
        """The history's row."""
        problem, row = self._problem, dict[str, float | None]()
        with section("monitors"):
            for name, monitor in self._monitors:
                values = monitor(found.point)
                keys = [f"{name}_{column}" for column in monitor.columns]
                row |= (
                    dict.fromkeys(keys) if values is None else dict(zip(keys, values.tolist(), strict=True))
                )
            kinetic, elastic = found.solid.integrals
            if bodies := problem.bodies:
                point, q, own = found.point, found.point.split.bodies, found.point.step.mechanics
                row |= dict(zip(bodies.columns, q.tolist(), strict=True))
                kinetic, elastic = (
                    kinetic + own.mass @ point.body_velocity**2 / 2,
                    elastic + own.stiffness @ q**2 / 2,
                )
            row["kinetic_energy"] = float(found.fluid.integrals[0] + kinetic)
            if "solid" in problem.parts or bodies:
                row["elastic_energy"] = float(elastic)
            if "fluid" in problem.parts:
                row["dissipated_energy"] = dissipated
            if problem.interface:
                row["velocity_mismatch"] = float(np.abs(found.point.mismatch).max())
            if problem.interface or bodies:
                row["min_jacobian"] = found.fluid.least_jacobian
            if problem.contact:
                row["min_gap"] = problem.contact.least_gap(found.point.shift)
            if "solid" in problem.parts:
                peak = float(self.stress(found.point).max(initial=0))
                row["max_von_mises"] = max(problem.comm.allgather(peak))
        return row
