"""The history's columns from a reduced state, through the full solver's monitors.

Those read only the cells at their own boundary or point, so the fields are filled in only there. The
energies, the least Jacobian and the peak stress come from a sample of their own.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.point import Point, Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.spaces import Space
from fsi_opt.mesh.probes import near_origin
from fsi_opt.model import monitors
from fsi_opt.model.coefficients import RATE
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.terms import Pointwise
from fsi_opt.outputs.nodal import NodalMeans
from fsi_opt.outputs.observer import Inspection, Observer
from fsi_opt.outputs.probes import SolidProbe
from fsi_opt.outputs.survey import Findings, Survey, combine
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import Sample
from fsi_opt.rom.projection.dynamics import Linearised
from fsi_opt.rom.projection.step import ReducedStep


def surveyed(problem: Problem, side: str) -> list[Pointwise]:
    """The energies and the Jacobian of each of a side's materials."""
    fluid, solid = problem.model.fluid, problem.model.solid
    if side == "fluid":
        return [monitors.fluid_survey(fluid)] if fluid else []
    return [monitors.solid_survey(solid, piece) for piece in solid.pieces] if solid else []


class CellSurvey(Survey):
    """A Survey that tells the cells apart."""

    def __init__(self, part: Part, quantities: Pointwise, sample: Sample | None = None) -> None:
        """With a `sample`, it reads only those cells, and weights their integrals."""
        cells = part.region.entities(quantities.where)[:, 0]
        if sample is not None:
            weights = np.full(len(part.region.cells), np.nan)
            which, local = part.region.find_cells(sample.entities[:, 0])
            weights[local] = sample.weights[which]
            cells = cells[~np.isnan(weights[cells])]
        super().__init__(part, replace(quantities, where=cells))
        self.cells, evaluate = cells, self._evaluate

        def weighted(values: Values) -> np.ndarray:
            found = evaluate(values)
            found[:-1] *= weights[cells]
            return found

        self._evaluate = evaluate if sample is None else weighted

    def by_cell(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """(integrals, cells), and each cell's least Jacobian."""
        found = self._evaluate(point.values(self._side))
        return self._weights @ found[:-1], found[-1].min(axis=0)


class GivenPoint(Point):
    """A Point whose symbols' values are given, and that has no iterate."""

    def __init__(self, step: Step, values: Mapping[str, Values], mismatch: np.ndarray) -> None:
        super().__init__(step, np.zeros(0))
        self._values, self.mismatch = values, mismatch
        if MESH_DISPLACEMENT.name in values.get("fluid", ()):
            self.mesh = np.asarray(values["fluid"][MESH_DISPLACEMENT.name])

    def values(self, side: str) -> Values:
        return self._values[side]


class Watch:
    """Gives what the Observer needs of a reduced state. Every method is collective."""

    def __init__(self, whole: Linearised, observer: Observer, samples: Mapping[str, Sample]) -> None:
        """`samples`: those of each side's survey."""
        self._system, self._observer, problem = whole.system, observer, whole.system.problem
        self._surveys = {
            side: [CellSurvey(part, each, samples[side]) for each in surveyed(problem, side)]
            for side, part in problem.parts.items()
        }
        self._values = {side: dict(fixed) for side, fixed in whole.fixed.items()}
        if "fluid" in problem.parts and not problem.mesh_motion:
            self._values["fluid"][MESH_DISPLACEMENT.name] = np.zeros(
                problem.parts["fluid"].region.points.size
            )
        if solid := problem.model.solid:
            cells = np.concatenate([survey.cells for survey in self._surveys["solid"]])
            pieces = [
                replace(
                    piece,
                    where=np.intersect1d(problem.parts["solid"].region.entities(piece.where)[:, 0], cells),
                )
                for piece in monitors.stresses(solid, ["von_mises"])
            ]
            # At a vertex that lacks some of its cells the mean is too low, which leaves the peak as it is.
            observer.stress = NodalMeans(problem.parts["solid"], pieces, vertices_only=True)
        self._positions = whole.coefficients.case.output.probes
        self.follow(whole.state)

    def _cells(self, part: Part, state: np.ndarray) -> np.ndarray:
        """Those that a side's monitors read, at a state and near it."""
        region, model = part.region, self._system.problem.model
        nodes, cells = [np.zeros(0, dtype=int)], [survey.cells for survey in self._surveys[part.name]]
        if part.name == "fluid":
            nodes += [region.find_nodes(force.surface.nodes)[1] for force in model.forces.values()]
            cells += [region.entities(term.where)[:, 0] for term in model.flows.values()]
            motion = self._system.coordinates.fields["fluid"].get(MESH_DISPLACEMENT.name)
            points = region.points + (motion(state).reshape(region.points.shape) if motion else 0)
        for name, probe in self._observer.probes.items():
            if isinstance(probe, SolidProbe):
                nodes += [probe.nodes.ravel()] * (part.name == "solid")
            elif part.name == "fluid":
                position = self._positions[name][: region.dimension]
                cells.append(
                    np.flatnonzero(near_origin(points[region.cell_nodes] - position, tuning.PROBE_REACH))
                )
        touching = np.flatnonzero(np.isin(region.cell_nodes, np.concatenate(nodes)).any(axis=1))
        return np.concatenate([touching, *cells])

    def follow(self, state: np.ndarray) -> None:
        """Watch the cells that lie around the fluid's probes at a state. This takes the whole mesh."""
        problem, self._filled = self._system.problem, []
        for side, part in problem.parts.items():
            cells = self._cells(part, state)
            for name, field in self._system.coordinates.fields[side].items():
                element = problem.model.symbols[name]
                assert element is not None
                space = Space(part.region, element)
                nodes = np.unique(space.cell_nodes[cells])
                entries = (nodes[:, None] * space.width + np.arange(space.width)).ravel()
                self._values[side][name] = target = np.full(len(field.columns), np.nan)
                self._filled.append((target, entries, field.at(entries)))

    def inspect(self, step: ReducedStep, state: np.ndarray) -> Inspection:
        """As `Observer.inspect`. The point's fields are NaN but in the watched cells, and the next call
        overwrites them.
        """
        system, (coefficients, instant) = self._system, step.moment
        for target, entries, field in self._filled:
            target[entries] = field(state)
        for values in self._values.values():
            values[RATE] = step.slopes.get("acceleration", 0.0)
        mismatch = system.whole_mismatch @ state if system.problem.interface else np.zeros(0)
        point = GivenPoint(Step(system.problem, coefficients, instant, {}, step.size), self._values, mismatch)
        found = {side: combine([survey(point) for survey in each]) for side, each in self._surveys.items()}
        return Inspection(point, *(found.get(side, _ABSENT) for side in ("fluid", "solid")))


_ABSENT = Findings(np.zeros(2), 1.0, ())
