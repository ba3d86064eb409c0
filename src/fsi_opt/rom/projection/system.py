"""The reduced equations' unknowns and rows, and the SQP step between them as one matrix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fsi_opt.case import Case
from fsi_opt.coupling.sqp import control_penalty, pseudo_inverse
from fsi_opt.coupling.subproblem import control_loads
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.parallel import total
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.coordinates import MESH_VELOCITY, Coordinates
from fsi_opt.rom.projection.equations import Tangent, TestedTerms, whole_terms
from fsi_opt.rom.projection.loads import Moment, moments
from fsi_opt.rom.projection.trial_space import TrialSpace


class ReducedSide(NamedTuple):
    """What a model holds of one side."""

    space: TrialSpace
    tests: np.ndarray
    #: The snapshots' largest norm, and their mean.
    peak: float
    mean: np.ndarray


class Bases(NamedTuple):
    """What a model holds, but for its sample."""

    sides: Mapping[str, ReducedSide]
    controls: np.ndarray
    #: The mean pressure of each lumped outlet.
    outlets: np.ndarray
    #: The first and last time of the first training run.
    window: Sequence[float]


class System:
    """The unknowns are the fluid's modes, each outlet's pressure, each deforming inlet's amplitude, the
    solid's modes and the control's. The rows are each side's, the mismatch, and the control itself.

    Making one is collective, and so is `tangent`. All else is equal on all ranks.
    """

    def __init__(
        self, problem: Problem, bases: Bases, case: Case, weak: bool, seen: Sequence[Moment]
    ) -> None:
        """`weak`: whether the mismatch is tested with the controls. `seen`: as for Coordinates."""
        self.problem, self.bases, self.kernels = problem, bases, case.solvers.kernels
        spaces = {side: each.space for side, each in bases.sides.items()}
        self.coordinates = coordinates = Coordinates(problem, spaces, bases.controls, seen)
        self.whole = {
            side: whole_terms(problem, part, coordinates.fields[side], bases.sides[side].tests)
            for side, part in problem.parts.items()
        }
        #: Each side's rows and its unknowns. Both have the modes' first, and then the same lumped ones.
        self.rows, self.unknowns, rows, unknowns = dict[str, slice](), dict[str, slice](), 0, 0
        for side, terms in self.whole.items():
            count = terms.tests.shape[1]
            own = count - bases.sides[side].tests.shape[1] + coordinates.sides[side].mode_count
            self.rows[side], rows = slice(rows, rows + count), rows + count
            self.unknowns[side], unknowns = slice(unknowns, unknowns + own), unknowns + own
        #: The sides' rows and unknowns together, and the control's modes.
        self.row_count, self.state_count, self.control_count = rows, unknowns, bases.controls.shape[1]
        self.outlet_names = list(problem.parts["fluid"].lumped.spaces) if "fluid" in self.whole else []
        self.inlet_loads = [each.load for each in problem.inlets.inflows] if problem.inlets else []
        #: For each unknown, one over its side's size. Lumped ones and the control follow from the modes.
        self.weights = np.zeros(unknowns + self.control_count)
        for side, each in bases.sides.items():
            self.weights[self.modes(side)] = 1 / (each.peak or 1.0)

        #: What the control adds to the rows; the mismatch at a state; and the regulariser's square root.
        self.forces = np.zeros((rows, self.control_count))
        self.mismatch, self._penalty = np.zeros((0, coordinates.size)), np.zeros((0, self.control_count))
        if interface := problem.interface:
            forces = interface.mass @ bases.controls
            for side, part in problem.parts.items():
                tested = total(problem.comm, bases.sides[side].tests.T @ control_loads(part, forces))
                self.forces[self.rows[side]][: len(tested)] = tested
            #: The same on the whole interface.
            self.whole_mismatch = gap = np.zeros((interface.size, coordinates.size))
            gap[:, coordinates.blocks["fluid"]] = coordinates.sides["fluid"].traces
            gap[:, coordinates.blocks["solid_velocity"]] = -coordinates.sides["solid"].traces
            read = gap.any(axis=0)
            self.mismatch = np.linalg.qr(forces if weak else gap[:, read]).Q.T @ gap
            self._penalty = control_penalty(interface, bases.controls, case.coupling.regularization)

    def modes(self, side: str) -> slice:
        """Where a side's modes lie among the unknowns."""
        start = self.unknowns[side].start
        return slice(start, start + self.coordinates.sides[side].mode_count)

    def outlets(self, rows: bool = False) -> np.ndarray:
        """Where the outlets lie among the unknowns, or among the rows. The inlets follow them."""
        if "fluid" not in self.whole:
            return np.zeros(0, dtype=int)
        first = self.bases.sides["fluid"].tests.shape[1] if rows else self.modes("fluid").stop
        return first + np.arange(len(self.outlet_names))

    def state_changes(self, slopes: Mapping[str, float]) -> np.ndarray:
        """The state's derivative by the sides' unknowns, given the slope of each rate."""
        coordinates, blocks = self.coordinates, self.coordinates.blocks
        changes = np.zeros((coordinates.size, self.state_count))
        for side, basis in coordinates.sides.items():
            own = changes[blocks[side]]
            own[: basis.mode_count, self.modes(side)] = np.eye(basis.mode_count)
            if side == "fluid" and self.inlet_loads:
                end = self.unknowns[side].stop
                own[basis.mode_count :, end - len(self.inlet_loads) : end] = coordinates.profiles
            for rate in (*self.problem.parts[side].vector.rates, *[MESH_VELOCITY] * (side == "solid")):
                if rate in blocks:
                    changes[blocks[rate]] = slopes[rate] * own
        changes[[blocks[name].start for name in self.outlet_names], self.outlets()] = 1
        return changes

    def reference(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """The state about which the equations are split, and the steps of finite differences there.

        It is the snapshots' mean, at rest, under the mean of the loads over the training's times. Collective.
        """
        coordinates, blocks, case = self.coordinates, self.coordinates.blocks, coefficients.case
        loads = np.array(list(map(coordinates.loaded, reference_moments(coefficients, self.bases))))
        state, sizes = loads.mean(axis=0), np.ones(coordinates.size)
        for name in (name for loaded in coordinates.loads.values() for name in loaded):
            sizes[blocks[name]] = np.abs(loads[:, blocks[name]]).max(initial=0) or 1.0
        for name, pressure in zip(self.outlet_names, self.bases.outlets, strict=True):
            state[blocks[name]], sizes[blocks[name]] = pressure, abs(pressure) + 1
        step = 1.0 if case.time.steady else case.time.step
        for side, basis in coordinates.sides.items():
            state[blocks[side]] = basis.projected(self.bases.sides[side].mean)
            sizes[blocks[side]] = (self.bases.sides[side].peak or 1.0) / np.sqrt(basis.gram.diagonal()[:-1])
            for order, rate in enumerate(self.problem.parts[side].vector.rates, 1):
                sizes[blocks[rate]] = sizes[blocks[side]] / step**order
        if MESH_VELOCITY in blocks:
            sizes[blocks[MESH_VELOCITY]] = sizes[blocks["solid_velocity"]]
        return state, tuning.FINITE_DIFFERENCE * sizes

    def tangent(
        self,
        terms: Mapping[str, TestedTerms],
        fixed: Mapping[str, Values],
        state: np.ndarray,
        steps: np.ndarray,
    ) -> Tangent:
        """Of the sides' rows. A side that `terms` lacks adds nothing on this rank."""
        both = np.zeros((self.row_count, 1 + len(state)))
        for side, each in terms.items():
            both[self.rows[side]] = np.column_stack(each.tangent(state, fixed[side], steps))
        total(self.problem.comm, both)
        return Tangent(both[:, 0], both[:, 1:])

    def increments(self, jacobian: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The matrix from all rows to the increment of all unknowns. It is `CondensedStep`'s step.

        `jacobian`: of the sides' rows by their unknowns. The fluid's dependence on the solid, through its
        mesh, speeds the iteration up and leaves its solution as it is. `changes`: see `state_changes`.
        """
        inverses = [
            _left_inverse(jacobian[rows, self.unknowns[side]], self.coordinates.sides[side].mode_count)
            for side, rows in self.rows.items()
        ]
        corrections, matched = -scipy.linalg.block_diag(*inverses), self.mismatch @ changes
        sensitivities = corrections @ self.forces
        best = -pseudo_inverse(np.vstack([matched @ sensitivities, self._penalty]))
        by_mismatch, by_penalty = best[:, : len(matched)], best[:, len(matched) :]
        control = np.hstack([by_mismatch @ matched @ corrections, by_mismatch, by_penalty @ self._penalty])
        increments = np.vstack([sensitivities @ control, control])
        increments[: self.state_count, : self.row_count] += corrections
        if self.problem.mesh_motion:
            rows, solid = self.rows["fluid"], self.unknowns["solid"]
            moved = increments[:, rows] @ jacobian[rows, solid]
            increments += moved @ np.linalg.solve(np.eye(moved.shape[1]) - moved[solid], increments[solid])
        return increments


def reference_moments(coefficients: Coefficients, bases: Bases) -> list[Moment]:
    """Those over which `System.reference` takes the loads' mean."""
    start, end = bases.window
    return moments(coefficients, np.linspace(start, end, tuning.MEAN_LOAD_TIMES + 1)[1:].tolist())


def _left_inverse(jacobian: np.ndarray, modes: int) -> np.ndarray:
    """By least squares over the test modes' rows, once the lumped unknowns are eliminated by their own."""
    tests = len(jacobian) - jacobian.shape[1] + modes
    if tests == len(jacobian):
        return pseudo_inverse(jacobian)
    lumped = np.linalg.inv(jacobian[tests:, modes:])
    left, right = jacobian[:tests, modes:] @ lumped, lumped @ jacobian[tests:, :modes]
    inverse = pseudo_inverse(jacobian[:tests, :modes] - left @ jacobian[tests:, :modes])
    upper = np.hstack([inverse, -inverse @ left])
    return np.vstack([upper, np.hstack([np.zeros((len(lumped), tests)), lumped]) - right @ upper])
