"""Solving a step's adjoint equations as the step itself is solved: with old factors, from a good guess."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from fsi_opt import interrupts, tuning
from fsi_opt.algebra.sparse import mirrors_of
from fsi_opt.analysis.adjoint.step import ReverseStep
from fsi_opt.coupling.anderson import Anderson
from fsi_opt.coupling.corotation import Corotation
from fsi_opt.coupling.lagging import JacobianLag
from fsi_opt.coupling.sketch import Sketch
from fsi_opt.discrete.constraints import Constraints
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import Point
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure
from fsi_opt.parallel import total
from fsi_opt.stepping.predictor import LinearPrediction
from fsi_opt.timing import count, section

_MOST_ITERATIONS = 300
#: Increments that have stopped shrinking for so many iterations are round-off, if they are below this.
_STALLED, _ROUND_OFF = 5, 1e-6
#: A field's multiplier may vanish. It is not measured against less than this share of the others' size, in
#: the units of the equilibrated matrix.
_LEAST_SHARE = 1e-5


class MultiplierSolver:
    """For the steps in which some sides move, taken from the last back. Every method is collective.

    The factors are those of the forward iteration, transposed, and so lack the mesh's motion. The
    residuals are exact, and Anderson's acceleration makes up for the difference.
    """

    def __init__(self, problem: Problem, constraints: Mapping[str, Constraints]) -> None:
        self._problem, self.constraints = problem, constraints
        self._system = problem.system(constraints)
        self._corotation = Corotation(problem, self._system) if "solid" in constraints else None
        # Krylov's methods have no transposed solve, so the transpose itself is factorised. That needs the
        # test and the trial functions to be alike, as they are except in a steady coupled system.
        alike = len(constraints) == 1 or not problem.steady
        self._mirrors = [mirrors_of(problem.parts[side].pattern) for side in constraints] if alike else []
        numbers = np.arange(problem.size)
        #: Where the sides lie in an iterate.
        self._rows = _as_slice(np.concatenate([problem.share(numbers, side) for side in constraints]))
        self._free = np.flatnonzero(problem.bodies.free) if problem.bodies else np.zeros(0, dtype=int)
        #: Of each field in an iterate, and whether it is one of the two whose multipliers are tied.
        self._fields = [
            (problem.share(numbers, side)[where], name == problem.parts[side].vector.name)
            for side in constraints
            for name, where in problem.parts[side].unknowns.owned.items()
        ]
        self._names = [name for side in constraints for name in problem.parts[side].unknowns.owned]
        field, canonical, used = np.zeros((3, problem.size), dtype=int)
        for number, (where, _) in enumerate(self._fields):
            field[where], used[where] = number, 1
        canonical[self._rows] = np.concatenate([problem.parts[side].layout.index for side in constraints])
        self._counts = total(problem.comm, np.array([float(len(where)) for where, _ in self._fields]))
        self._sketch = Sketch(
            problem.comm, len(self._fields), field, canonical, used / self._counts[field] ** 0.5
        )
        self._slices = [_as_slice(where) for where, _ in self._fields]
        self._is_vector = np.array([is_vector for _, is_vector in self._fields])
        self._anderson = Anderson(self._sketch, problem.size)
        self._prediction = LinearPrediction(self._sketch, problem.size)
        self._linearisation: Linearisation | None = None
        self.start(0.0)

    def start(self, tolerance: float) -> None:
        """Begin a sweep, in which each relative increment must fall below `tolerance`."""
        self._tolerance, self._lag = tolerance, JacobianLag()
        self._last, self._peaks = np.zeros(self._problem.size), np.zeros(len(self._fields))
        self._prediction.forget()

    def solve(self, reverse: ReverseStep) -> np.ndarray:
        """The multipliers, laid out as an iterate. Raises StepFailure."""
        point, suits = reverse.point, self._suits(reverse.point)
        if not suits:
            self._prediction.forget()
        if fresh := self._lag.due or not suits:
            self._linearise(reverse)
        elif self._corotation:
            self._corotation.follow(point)

        multipliers, errors = self._last + self._prediction.change(), list[float]()
        for _ in range(_MOST_ITERATIONS):
            count("adjoint iterations")
            increment = self._increment(reverse.residual(multipliers))
            with section("acceleration"):
                sizes, scales, error = self._measure(image := multipliers + increment, increment)
                if not np.isfinite(error):
                    break
                if not errors:
                    self._anderson.restart(weights := self._weights(scales))
                errors.append(error)
                multipliers = self._anderson(image, increment) if error else image
                stalled = min(errors) < min(errors[-_STALLED:]) and error <= _ROUND_OFF
                if error <= self._tolerance or stalled:
                    self._lag.count(len(errors))
                    self._prediction.learn(multipliers - self._last, weights)
                    self._last, self._peaks = multipliers, np.maximum(self._peaks, sizes)
                    return multipliers
            if len(errors) >= tuning.PATIENCE:
                interrupts.check(self._problem.comm)
                if not fresh and error > errors[0] * 0.5 ** (len(errors) - 1):
                    self._linearise(reverse)
                    errors, fresh = [], True
        raise StepFailure(
            f"the adjoint equations did not converge: the relative increment is {error:.1e}",
            "The solution may be at a bifurcation, where it has no derivative.",
        )

    def _suits(self, point: Point) -> bool:
        """Whether the factors at hand are of a step of this size."""
        old = self._linearisation.point.step if self._linearisation else None
        return old is not None and all(
            abs(old.slope(name) - rate.a) <= 1e-8 * rate.a for name, rate in point.step.rates.items()
        )

    def _linearise(self, reverse: ReverseStep) -> None:
        point = reverse.point
        self._linearisation = blocks = Linearisation(point, self._linearisation)
        # With both sides, the system's unknowns in the solid are velocities.
        factors = [1.0, 1 / (point.step.slope("solid_velocity") or 1.0)][: len(self.constraints)]
        matrices = [blocks.jacobian(side).local for side in self.constraints]
        if self._mirrors:
            matrices = [
                scipy.sparse.csr_array((each.data[mirrors], each.indices, each.indptr), shape=each.shape)
                for each, mirrors in zip(matrices, self._mirrors, strict=True)
            ]
        self._system.factorise(matrices, factors)
        self._scales = np.repeat(factors, [self._problem.parts[side].size for side in self.constraints])
        matrix, self._units = self._system.matrix, np.ones(len(self._fields))
        for number, name in enumerate(self._names):
            scales = matrix.scales[matrix.blocks[name][matrix.halo.owned]]
            logarithm, rows = total(self._problem.comm, np.array([np.log(scales).sum(), len(scales)]))
            self._units[number] = np.exp(logarithm / max(rows, 1))
        self._lag.renew(self._system.solver.setup_cost)
        if self._corotation:
            self._corotation.anchor(point)
        if len(self._free):
            self._condense_bodies(reverse.homogeneous(), blocks)

    def _condense_bodies(self, reverse: ReverseStep, blocks: Linearisation) -> None:
        """As `WithBodies` does: each free coordinate's multiplier gets the others' answer to it."""
        units = np.zeros((len(self._free), self._problem.size))
        self._problem.split(units.T).bodies[self._free] = np.eye(len(units))
        self._answers = np.array([unit + self._with_bodies_held(reverse.residual(unit)) for unit in units])
        #: The derivatives of the bodies' adjoint equations by the other multipliers.
        self._reactions = [blocks.imbalance @ (unit + blocks.body_velocities @ unit) for unit in units]
        rows = [self._problem.split(reverse.residual(answer)).bodies[self._free] for answer in self._answers]
        scales = 1 / np.sqrt(np.abs(np.diagonal(rows)).clip(1e-100))
        self._inverse = (
            scales[:, None] * np.linalg.pinv(scales[:, None] * np.transpose(rows) * scales) * scales
        )

    def _with_bodies_held(self, residual: np.ndarray) -> np.ndarray:
        increment, system, turn = np.zeros(len(residual)), self._system, self._corotation
        with section("interface algebra"):
            right_side = -self._scales * residual[self._rows]
            if not self._mirrors:
                increment[self._rows] = system.solve_transposed(right_side)
            elif turn:
                free = system.solver.solve(turn(system.tested(right_side), transposed=True))
                increment[self._rows] = system.expanded(turn(free))
            else:
                increment[self._rows] = system.solve(right_side)
        return increment

    def _increment(self, residual: np.ndarray) -> np.ndarray:
        increment = self._with_bodies_held(residual)
        if len(self._free):
            reactions = np.array([self._problem.dot(row, increment) for row in self._reactions])
            left = self._problem.split(residual).bodies[self._free] + reactions
            increment -= self._inverse @ left @ self._answers
        return increment

    def _measure(
        self, multipliers: np.ndarray, increment: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Each field's root mean square, what its increment is measured against, and the largest ratio."""
        squares = [[x[at] @ x[at] for at in self._slices] for x in (multipliers, increment)]
        sizes, changes = np.sqrt(total(self._problem.comm, np.array(squares)) / self._counts)
        floors = np.maximum(sizes, self._peaks)
        floors[self._is_vector] = floors[self._is_vector].max()
        others = _LEAST_SHARE * (floors / self._units).max() * self._units
        scales = np.max([sizes, tuning.SCALE_FLOOR * floors, others], axis=0)
        return sizes, scales, float(np.max(changes / np.maximum(scales, 1e-100 * changes + 1e-300)))

    def _weights(self, scales: np.ndarray) -> np.ndarray:
        """Of the sketch's rows."""
        harm = np.where(self._is_vector, tuning.HARM["velocity"], tuning.HARM["pressure"])
        return np.repeat(np.divide(harm, scales, out=0 * scales, where=scales > 0), tuning.SKETCH_ROWS)


def _as_slice(numbers: np.ndarray) -> slice:
    """Of consecutive ones."""
    return slice(numbers[0], numbers[-1] + 1) if len(numbers) else slice(0)
