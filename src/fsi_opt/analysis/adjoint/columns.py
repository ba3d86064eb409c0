"""The history's columns in reverse: from their weights to those of the fields that they are taken of."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial

import basix
import numpy as np

from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.adjoint.monitors import ReverseForce, ReverseThroughput, force_columns
from fsi_opt.analysis.adjoint.probes import ReverseFluidProbe, ReverseSolidProbe
from fsi_opt.analysis.adjoint.step import BODIES
from fsi_opt.analysis.adjoint.weights import Seeds, Symbols
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.discrete.reverse import Reverse
from fsi_opt.kernels.reference import ReferencePoints, quadrature
from fsi_opt.mesh.domain import ProbeSite
from fsi_opt.model import monitors
from fsi_opt.model.bodies import BODY_VELOCITY
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import Pointwise
from fsi_opt.outputs.nodal import NodalMeans

#: The rate at which `dissipated_energy` grows. It stands in for that column.
DISSIPATION = "rate of dissipation"
#: Adds to the seeds, given the weights of some columns.
type _Adder = Callable[[Point, np.ndarray, Seeds], None]


class Columns:
    """Those of a problem that have a derivative. Every method is collective."""

    def __init__(
        self, problem: Problem, symbols: Mapping[str, Symbols], sites: Mapping[str, ProbeSite]
    ) -> None:
        self._problem, self._symbols, model = problem, symbols, problem.model
        axes = "xyz"[: next(iter(problem.parts.values())).region.dimension]
        #: Groups of columns, each with what makes its adder. That is done only for those in use.
        self._makers: dict[tuple[str, ...], Callable[[], _Adder]] = {}
        self._adders: dict[tuple[str, ...], _Adder] = {}

        def offer(name: str, columns: list[str], maker: Callable[..., _Adder], *arguments: object) -> None:
            self._makers[tuple(f"{name}_{column}" for column in columns)] = partial(maker, *arguments)

        for name, site in sites.items():
            if site.region == "solid":
                offer(name, [f"d{axis}" for axis in axes], ReverseSolidProbe, name, symbols["solid"], site)
            else:
                offer(
                    name,
                    [*(f"u{axis}" for axis in axes), "p"],
                    ReverseFluidProbe,
                    name,
                    symbols["fluid"],
                    site,
                )
        for name, force in model.forces.items():
            offer(name, force_columns(len(axes)), ReverseForce, symbols["fluid"], force)
        for name, term in model.flows.items():
            offer(name, ["flow_rate", "pressure"], ReverseThroughput, symbols["fluid"], term)
        if problem.bodies:
            self._makers[tuple(problem.bodies.columns)] = lambda: _add_to_bodies
        if solid := model.solid:
            self._makers["max_von_mises",] = lambda: _PeakStress(symbols["solid"], solid).add
        self._makers["kinetic_energy", "elastic_energy", DISSIPATION] = lambda: self._add_energies
        self._makers["min_jacobian",] = lambda: self._surveys["fluid"][0].add_least

    def require(self, columns: Collection[str]) -> None:
        """Refuse those that have no derivative."""
        known = {"time", "dissipated_energy"}.union(*self._makers)
        for name in columns:
            if name not in known:
                raise Unsupported(f"The history's column '{name}' has no derivative by the adjoint.")

    def add(self, point: Point, weights: Mapping[str, float], seeds: Seeds) -> None:
        """Given the weights of one row."""
        for names, maker in self._makers.items():
            if any(weights.get(name) for name in names):
                if names not in self._adders:
                    self._adders[names] = maker()
                self._adders[names](point, np.array([weights.get(name, 0.0) for name in names]), seeds)

    @cached_property
    def _surveys(self) -> dict[str, list["_Survey"]]:
        fluid, solid = self._problem.model.fluid, self._problem.model.solid
        quantities = {
            "fluid": [monitors.fluid_survey(fluid)] if fluid else [],
            "solid": [monitors.solid_survey(solid, piece) for piece in solid.pieces] if solid else [],
        }
        return {
            side: [_Survey(self._symbols[side], each) for each in some] for side, some in quantities.items()
        }

    def _add_energies(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        kinetic, elastic, dissipation = weights
        for side, second in (("fluid", dissipation), ("solid", elastic)):
            for survey in self._surveys[side] if kinetic or second else ():
                survey.add_integrals(point, (kinetic, second), seeds)
        if self._problem.bodies:
            own, q, velocity = point.step.mechanics, point.split.bodies, point.body_velocity
            seeds.results[BODY_VELOCITY] += kinetic * own.mass * velocity
            seeds.results[BODIES] += elastic * own.stiffness * q
            seeds.shares.add_to_bodies("mass", kinetic * velocity**2 / 2)
            seeds.shares.add_to_bodies("stiffness", elastic * q**2 / 2)


def _add_to_bodies(point: Point, weights: np.ndarray, seeds: Seeds) -> None:
    seeds.results[BODIES] += weights


def _at_points(symbols: Symbols, quantities: Pointwise, points: np.ndarray) -> Reverse:
    reference = ReferencePoints(symbols.part.region.cell_type, points[None], np.ones((1, len(points))))
    return Reverse(quantities, symbols.part.assembly, symbols.numbering, reference)


class _Survey:
    """The two integrals and the least Jacobian of a `Survey`."""

    def __init__(self, symbols: Symbols, quantities: Pointwise) -> None:
        self._part, self._quantities, region = symbols.part, quantities, symbols.part.region
        rule = quadrature(region.cell_type, False)
        self._points = np.vstack([rule.points[0], basix.geometry(region.element.cell_type)])
        self._rule = np.append(rule.weights[0], np.zeros(region.corner_count))
        self._shape = 3, len(self._points), len(region.entities(quantities.where))
        self._reverse = _at_points(symbols, quantities, self._points)

    def add_integrals(self, point: Point, weights: tuple[float, float], seeds: Seeds) -> None:
        at_points = np.broadcast_to(np.outer((*weights, 0.0), self._rule)[:, :, None], self._shape)
        self._reverse.weighted(point.values(self._part.name), at_points, seeds.symbols[self._part.name])

    @cached_property
    def _evaluate(self) -> Callable[..., np.ndarray]:
        return self._part.assembly.at_points(self._quantities, self._points)

    def add_least(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        values, at_points = point.values(self._part.name), np.zeros(self._shape)
        at_points[-1] = weights[0] * _where_largest(point, -self._evaluate(values)[-1])
        self._reverse.weighted(values, at_points, seeds.symbols[self._part.name])


class _PeakStress(NodalMeans):
    """`max_von_mises`."""

    def __init__(self, symbols: Symbols, solid: SolidModel) -> None:
        super().__init__(symbols.part, pieces := monitors.stresses(solid, ["von_mises"]), vertices_only=True)
        self._reverses = [_at_points(symbols, piece, self.points) for piece in pieces]

    def add(self, point: Point, weights: np.ndarray, seeds: Seeds) -> None:
        nodal = self._halo.to_local(weights[0] * _where_largest(point, self(point)) / self._cell_counts)[:, 0]
        count = len(self.points if self._to_nodes is None else self._to_nodes)
        for reverse, (_, nodes) in zip(self._reverses, self._pieces, strict=True):
            at_points = nodal[nodes].reshape(1, count, len(nodes) // count)
            at_points = at_points if self._to_nodes is None else self._to_nodes.T @ at_points
            reverse.weighted(point.values("solid"), at_points, seeds.symbols["solid"])


def _where_largest(point: Point, values: np.ndarray) -> np.ndarray:
    """Shares that add up to 1 over all ranks. Symmetry may give several the largest value."""
    comm = point.problem.comm
    largest = max(comm.allgather(values.max(initial=-np.inf)))
    chosen = values >= largest - 1e-12 * abs(largest)
    return np.asarray(chosen / comm.allreduce(np.count_nonzero(chosen)))
