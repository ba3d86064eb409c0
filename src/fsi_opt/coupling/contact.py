"""Frictionless contact, as inequality constraints on each increment.

The forces are their Lagrange multipliers. They come from a small dense problem, in the compliance of the
nodes that touch. So the sparse matrices keep their pattern, and no penalty has to be chosen.
"""

import numpy as np
import scipy.optimize
import scipy.sparse

from fsi_opt import interrupts
from fsi_opt.coupling.rules import UpdateRule
from fsi_opt.discrete.contact import Gaps
from fsi_opt.discrete.point import Point, Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import StepFailure
from fsi_opt.mesh.shapes import position
from fsi_opt.timing import section

#: Inexact factors may leave the compliance indefinite. No eigenvalue stays below this share of the largest.
_LEAST_COMPLIANCE = 1e-7
_MOST_ROUNDS = 12


class Contact:
    """Corrects a rule's increments. Every method is collective.

    Its coordinates are the interface's displacement followed by the rigid bodies' own. It keeps the last
    forces on them, so that solves need only be accurate for their change.
    """

    def __init__(self, problem: Problem, rule: UpdateRule) -> None:
        assert problem.contact is not None
        self._problem, self._rule, self._surfaces = problem, rule, problem.contact
        self._count = problem.interface.size if problem.interface else 0
        self._forces = np.zeros(self._count + (problem.bodies.size if problem.bodies else 0))
        #: By coordinate, how all answer to a unit force on it.
        self._compliance: dict[int, np.ndarray] = {}

    def forget(self) -> None:
        """The rule has new Jacobians."""
        self._compliance = {}

    def release(self) -> None:
        """Drop the last forces. Those of a wild iterate would leave their error in all later ones."""
        self._forces = np.zeros(len(self._forces))

    def start(self, step: Step, guess: np.ndarray) -> np.ndarray:
        """As much of the way to a guess as keeps the surfaces apart."""
        assert step.before is not None
        with section("contact"):
            #: A shift at which no surface has passed through another. Gaps are measured there.
            self._safe = step.at(step.before).shift
            share = self._surfaces.safe_share(self._safe, step.at(guess).shift)
        return guess if share == 1 else step.before + share * (guess - step.before)

    def loads(self, forces: np.ndarray | None = None) -> np.ndarray:
        """What some forces, or the last ones, add to an imbalance."""
        problem, forces = self._problem, self._forces if forces is None else forces
        loads = np.zeros(problem.size)
        if problem.interface:
            trace = problem.parts["solid"].trace
            problem.split(loads).solid[trace.dofs] = -trace.transposed(forces[: self._count])
        problem.split(loads).bodies[:] = -forces[self._count :]
        return loads

    def _answer(self, forces: np.ndarray) -> np.ndarray:
        return self._rule.increment(self.loads(forces), np.zeros(self._count))

    def _coordinates(self, increment: np.ndarray) -> np.ndarray:
        problem, split = self._problem, self._problem.split(increment)
        return np.append(problem.parts["solid"].trace(split.solid) if problem.interface else [], split.bodies)

    def corrected(self, point: Point, increment: np.ndarray) -> np.ndarray:
        """An increment that was found under `loads`, with the forces that keep the gaps open instead."""
        surfaces, change = self._surfaces, self._coordinates(increment)
        if not np.isfinite(change).all():
            return increment
        with section("contact"):
            self._safe = self._safe + surfaces.safe_share(self._safe, point.shift) * (
                point.shift - self._safe
            )
            modes = point.body_modes if self._problem.bodies else np.zeros((0, 0))
            ahead = np.append(change[: self._count], modes @ change[self._count :])
            motion = surfaces.motion(point.shift + ahead - self._safe)
            gaps = surfaces.gaps(self._safe, 2 * surfaces.gap + 2 * np.linalg.norm(motion, axis=1).max())
            room = gaps.distances - gaps.limits + gaps.opening(motion)
            if not (self._forces.any() or (room < 0).any()):
                return increment
            rows = self._gradients(gaps, modes)
        before, self._forces = self._forces, self._solve(gaps, rows, room)
        return np.asarray(increment + self._answer(self._forces - before))

    def _gradients(self, gaps: Gaps, modes: np.ndarray) -> scipy.sparse.csr_array:
        """Of the distances, by the coordinates."""
        (vertices, weights), follow, dimension = gaps.pairs, self._surfaces.follow, gaps.directions.shape[1]
        starts = np.arange(0, vertices.size + 1, vertices.shape[1])
        pairs = scipy.sparse.csr_array(
            (weights.ravel(), vertices.ravel(), starts), (len(weights), follow.shape[0])
        )
        nodal = (pairs @ follow).tocoo()
        places = (
            np.repeat(nodal.row, dimension),
            (nodal.col[:, None] * dimension + np.arange(dimension)).ravel(),
        )
        entries = (nodal.data[:, None] * gaps.directions[nodal.row]).ravel()
        rows = scipy.sparse.csr_array((entries, places), shape=(len(weights), follow.shape[1] * dimension))
        rows.eliminate_zeros()
        if not modes.size:
            return rows
        return scipy.sparse.hstack(
            [rows[:, : self._count], scipy.sparse.csr_array(rows[:, self._count :] @ modes)], "csr"
        )

    def _columns(self, coordinates: np.ndarray) -> np.ndarray:
        for each in sorted(set(coordinates.tolist()) - set(self._compliance)):
            interrupts.check(self._problem.comm)
            self._compliance[each] = self._coordinates(
                self._answer(1.0 * (np.arange(len(self._forces)) == each))
            )
        return np.reshape([self._compliance[each] for each in coordinates], (-1, len(self._forces))).T

    def _solve(self, gaps: Gaps, rows: scipy.sparse.csr_array, room: np.ndarray) -> np.ndarray:
        """The forces. It takes in the pairs that would close, until the others stay open."""
        active, forces = room < gaps.limits / 100, np.zeros(len(self._forces))
        for _ in range(_MOST_ROUNDS):
            used = np.union1d(rows[active].indices, np.flatnonzero(self._forces))
            columns, gradients = self._columns(used), rows[active][:, used].toarray()
            with section("contact"):
                root = _square_root(columns[used])
                reach = gradients @ root
                multipliers = _least_distance(reach, reach @ (self._forces[used] @ root) - room[active])
                forces[used] = multipliers @ gradients
                left = room + rows @ (columns @ (forces - self._forces)[used])
            if not (closing := ~active & (left < 0)).any():
                break
            active |= closing
        if (
            len(stuck := np.flatnonzero(active)[~reach.any(axis=1)])
            and (room[stuck] < -gaps.limits[stuck] / 2).any()
        ):
            place = self._surfaces.place(gaps, int(stuck[room[stuck].argmin()]), self._safe)
            raise StepFailure(
                f"a prescribed motion closes the contact gap near {position(place)}",
                "Contact can hold back only what is free to move. Change that motion, or reduce contact.gap.",
            )
        return forces


def _square_root(compliance: np.ndarray) -> np.ndarray:
    """L, such that L Lᵀ is positive and near it. Coordinates that are held get a row of zeros."""
    if not compliance.size:
        return compliance
    scales = np.sqrt(np.abs(compliance.diagonal()))
    inverse = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 1e-10 * scales.max())
    eigenvalues, vectors = np.linalg.eigh(inverse[:, None] * (compliance + compliance.T) / 2 * inverse)
    roots = np.sqrt(np.maximum(np.abs(eigenvalues), _LEAST_COMPLIANCE * eigenvalues.max()))
    return np.asarray((scales * (inverse > 0))[:, None] * vectors * roots)


def _least_distance(rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The multipliers of min |u|² / 2 with rows @ u ≥ bounds (Lawson and Hanson, chapter 23)."""
    norms, multipliers = np.linalg.norm(rows, axis=1), np.zeros(len(rows))
    kept = norms > 0
    bounds = bounds[kept] / norms[kept]
    if (scale := bounds.max(initial=0)) > 0:
        matrix = np.vstack([rows[kept].T / norms[kept], bounds / scale])
        shares = scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=20 * max(matrix.shape))[0]
        if not (rest := 1 - matrix[-1] @ shares) > 1e-12:
            raise StepFailure(
                "no contact forces keep the surfaces apart",
                "Reduce time.step, or contact.gap if a body is wedged.",
            )
        multipliers[kept] = scale * shares / rest / norms[kept]
    return multipliers
