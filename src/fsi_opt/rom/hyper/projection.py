"""The reduced equations of some snapshots, with every quadrature point. Serial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.errors import InputError
from fsi_opt.model.coefficients import RATE
from fsi_opt.model.monitors import THROUGHPUT, Force
from fsi_opt.model.outlets import outlet_keys
from fsi_opt.model.terms import Term
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.bases import SIDES, Bases
from fsi_opt.rom.hyper.coordinates import Coordinates, Steps, step_map
from fsi_opt.rom.hyper.fields import mesh_motion, reduced_fields
from fsi_opt.rom.hyper.loads import Load, find_loads, prestress_shapes
from fsi_opt.rom.hyper.modes import Decomposition
from fsi_opt.rom.hyper.probes import build_monitors
from fsi_opt.rom.hyper.terms import ReducedTerm
from fsi_opt.rom.hyper.test_space import TestSpace, random_functionals
from fsi_opt.rom.hyper.trajectories import (
    Trajectory,
    coordinate_scales,
    training_set,
    trajectory,
    unknown_weights,
)
from fsi_opt.rom.regression import Regression, parameter_ranges
from fsi_opt.rom.snapshot_set import SnapshotSet
from fsi_opt.rom.team import Team


class Projection:
    """The reduced equations of some snapshots, before any points are chosen.

    Their rows are an equation for each mode and each outlet, then each force's components, then the
    three integrals of each flow. The last velocity modes are the profiles of the inlets that the solid
    deforms, whose equations give those their flow rates.
    """

    def __init__(
        self,
        snapshots: SnapshotSet,
        runs: Sequence[int],
        decomposition: Decomposition,
        counts: Mapping[str, int],
        team: Team,
    ) -> None:
        """Of some of the runs, with so many modes of each field."""
        self.snapshots, self.problem, case = snapshots, snapshots.problem, snapshots.case
        loads, self.outlets = find_loads(snapshots), outlet_keys(case)
        self.loads = {name: load for name, load in loads.items() if load.samples}
        self.load_checks = [check for load in loads.values() for check in load.checks]
        self.load_samples = [sample for load in self.loads.values() for sample in load.samples]
        self.modes = team.agreed(lambda: decomposition.modes(runs, counts))
        if not any(counts.values()):
            raise InputError(
                "Every snapshot is at rest, so there is nothing to build a model of. Check rom.window."
            )
        self._inlets = self.problem.inlets.inflows if self.problem.inlets else []
        if self._inlets:
            self.modes["velocity"] = np.hstack([self.modes["velocity"], decomposition.inlet_modes()])
        velocity, pressure, solid = [
            self.modes[name].shape[1] if name in self.modes else 0
            for name in ("velocity", "pressure", "displacement")
        ]
        #: The numbers of modes, to show.
        self.counts = {
            name: n for name, n in (("velocity", velocity), ("pressure", pressure), ("solid", solid)) if n
        }
        sizes = {name: len(load.samples) for name, load in self.loads.items()}
        ranges = parameter_ranges([run.case.parameters for run in snapshots.runs])
        #: The runs' values of the parameters that vary.
        self.points = [{name: snapshots.runs[run].case.parameters[name] for name in ranges} for run in runs]
        self.prestress, amplitudes = None, np.zeros((len(runs), 0))
        if case.solid and case.solid.prestress:
            if "motion" in self.loads:
                raise case.error(
                    ("solid", "prestress"),
                    "`rom.method: hyper` cannot reduce this together with a prescribed displacement other "
                    "than zero.",
                )
            shapes, amplitudes = prestress_shapes(snapshots, [snapshots.runs[run] for run in runs])
            self.loads["prestress"], sizes["prestress"] = Load([], shapes), shapes.shape[2]
            self.prestress = Regression.fitted(self.points, amplitudes), amplitudes.tolist()
        coupled = self.problem.interface is not None
        self.coordinates = Coordinates(velocity, pressure, solid, len(self.outlets), sizes, coupled)
        columns = decomposition.with_lifts(self.modes, self.loads)
        self.bases = Bases(self.problem, case, self.coordinates, columns, snapshots.speed)

        def trajectory_of(run: int) -> Trajectory:
            variations = {name: each.runs[run].variation for name, each in decomposition.spectra.items()}
            count = max(tuning.TRAINING_STATES // len(runs), 16)
            return trajectory(
                snapshots,
                snapshots.runs[run],
                self.bases,
                self.load_samples,
                amplitudes[runs.index(run)],
                count,
                variations,
            )

        self.trajectories = team.map(trajectory_of, runs, "Projecting run")
        self.scales = coordinate_scales(self.trajectories, self.bases, decomposition.has_level)
        self.weights = unknown_weights(self.trajectories, self.bases, self.scales)
        step = 0.0 if case.time.steady else case.time.step
        self.steps = Steps(step, step)
        rate = step_map(self.coordinates, snapshots.runs[0].coefficients, self.outlets, self.steps, step).rate
        written = [self.problem.parts[term.side].assembly.written(term) for term in self.problem.model.terms]
        constants = list(dict.fromkeys([RATE, *(name for each in written for name in each.constants)]))
        self.training = training_set(
            self.trajectories, self.bases, constants, rate, self.scales, snapshots.shape
        )
        motion = mesh_motion(self.bases)
        self.fields = reduced_fields(self.bases, self.loads, snapshots.runs[0].coefficients, motion)
        self.monitors = build_monitors(snapshots, self.fields, motion, self.training.states)
        self._rows = np.eye(len(self.weights) + self.monitors.integral_count)

    @property
    def typical_size(self) -> float:
        """Of the weighted unknowns, levels included. The kernel's rounding is in proportion to it."""
        unknowns = self.training.states[:, self.coordinates.unknowns]
        return float(np.linalg.norm(unknowns * self.weights, axis=1).mean())

    @cached_property
    def _at_mean(self) -> Linearisation:
        """At the mean state and the reference shape, with the parameters of the run nearest to the middle."""
        nearest = np.abs(self.training.expansion.departures(self.training.constants)).sum(axis=1).argmin()
        owner = np.searchsorted(
            np.cumsum([len(each.states) for each in self.trajectories]), nearest, side="right"
        )
        central = self.trajectories[min(int(owner), len(self.trajectories) - 1)]
        mean = np.vstack([each.states for each in self.trajectories]).mean(axis=0)
        template = replace(
            self.snapshots.read(central.run, central.run.indices[-1]), time=float(central.times[-1])
        )
        (point,) = self.snapshots.recall(
            central.run, [self.bases.expand(mean, self.steps, template)], self.problem
        )
        return Linearisation(point)

    @property
    def _inlet_rows(self) -> np.ndarray:
        return np.arange(self.coordinates.velocity_modes - len(self._inlets), self.coordinates.velocity_modes)

    @cached_property
    def _inlet_scales(self) -> np.ndarray:
        """The factors that turn the inlets' flow rates into the amplitudes of their modes."""
        if self.problem.inlets is None:
            return np.zeros(0)
        profiles = self.problem.inlets.profiles
        return np.asarray(
            np.vecdot(profiles.T, profiles.T)
            / np.vecdot(profiles.T, self.modes["velocity"].T[self._inlet_rows])
        )

    def _reactions(self, force: Force) -> np.ndarray:
        """For each component of a force, the fluid's test function whose residual it is."""
        fluid = self.problem.parts["fluid"]
        tests, nodes = (
            np.zeros((fluid.size, fluid.region.dimension)),
            fluid.region.find_nodes(force.surface.nodes)[1],
        )
        tests[fluid.unknowns.dofs("velocity", nodes), np.arange(fluid.region.dimension)] = -1
        return tests

    def tests(self) -> np.ndarray:
        """The test functions of all rows, over both sides' unknowns."""
        space, products = TestSpace(self._at_mean, self.modes.get("displacement")), self.bases.products
        modes = [
            space.padded(side, products[side](self.modes[name])) for side in products for name in SIDES[side]
        ]
        functionals = [*modes, np.zeros((len(modes[0]), len(self.outlets)))]
        for force in self.problem.model.forces.values():
            # A force is taken after a Newton correction, which makes its error of second order.
            functionals.append(
                space.padded(
                    "fluid", -(self._at_mean.jacobian("fluid").operator().T @ self._reactions(force))
                )
            )
        functionals.append(np.zeros((len(modes[0]), len(THROUGHPUT) * len(self.problem.model.flows))))
        stacked = np.hstack(functionals)
        stacked[:, self._inlet_rows] = 0
        return space(stacked)

    def own_rows(self) -> np.ndarray:
        """(rows, coordinates): what the outlets' and inlets' equations have besides their terms."""
        coordinates, linear = self.coordinates, np.zeros((len(self._rows), self.coordinates.read_size))
        linear[self._outlet_rows, coordinates.unknown_parts["outflow"]] = 1
        if self._inlets:
            linear[self._inlet_rows, coordinates.blocks["load inlets"]] = -np.diag(self._inlet_scales)
        return linear

    @property
    def _outlet_rows(self) -> np.ndarray:
        return np.arange(len(self.weights) - len(self.outlets), len(self.weights))

    @cached_property
    def terms(self) -> list[ReducedTerm]:
        """The Model's, and those of the monitored integrals."""
        problem, model, rows, both = self.problem, self.problem.model, self._rows, self.tests()
        tests = {
            name: problem.share(both, side)[part.unknowns.dofs(name)]
            for side, part in problem.parts.items()
            for name in part.unknowns.spaces
        }

        def lumped(row: int, factor: float = 1.0) -> np.ndarray:
            return factor * rows[row][None, None]

        if fluid := problem.parts.get("fluid"):
            tests |= {
                name: lumped(row, -1)
                for name, row in zip(fluid.lumped.spaces, self._outlet_rows, strict=True)
            }
        tested: dict[Term, dict[str, np.ndarray]] = dict.fromkeys(model.terms, tests)
        for inflow, row, scale in zip(self._inlets, self._inlet_rows, self._inlet_scales, strict=True):
            tested[inflow.flux] = {inflow.load: lumped(row, -scale)}
        first = len(self.weights)
        for force in model.forces.values():
            components = self._reactions(force)[problem.parts["fluid"].unknowns.dofs("velocity")]
            reactions, first = (
                components @ rows[first : first + components.shape[2]],
                first + components.shape[2],
            )
            tested |= {
                term: tested[term] | {"velocity": tested[term]["velocity"] + reactions}
                for term in force.volume_terms
            }
            tested |= {term: {"velocity": reactions} for term in force.corrections}
        for term in model.flows.values():
            tested[term], first = (
                {name: lumped(first + k) for k, name in enumerate(THROUGHPUT)},
                first + len(THROUGHPUT),
            )
        shapes = self.snapshots.shapes
        moved = (
            {side: shapes.modes.nodes[side][part.region.nodes] for side, part in problem.parts.items()}
            if shapes
            else {}
        )
        return [
            ReducedTerm(problem.parts[term.side], term, self.fields, own, moved.get(term.side))
            for term, own in tested.items()
        ]

    def random_tests(self) -> dict[str, np.ndarray]:
        """The error indicator's test functions, by side."""
        space, products = TestSpace(self._at_mean), self.bases.products
        both = space(
            np.hstack(
                [space.padded(s, random_functionals(products[s], tuning.RANDOM_TESTS[s])) for s in products]
            )
        )
        return {side: self.problem.share(both, side) for side in products}
