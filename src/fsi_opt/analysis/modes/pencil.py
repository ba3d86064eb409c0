"""Small motions x exp(λt) about a steady state, which obey (K + λC + λ²M) x = 0.

K, C and M are never formed: `CoupledJacobian` applies K + aC + bM when the first time derivatives have
the slope a and the second ones the slope b. So the modes are those of the solver's own equations.
"""

import copy
import gc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fsi_opt import interrupts
from fsi_opt.algebra.complex_system import in_parts
from fsi_opt.discrete.coupled import CoupledEquations, CoupledJacobian
from fsi_opt.discrete.integral import Values
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.discrete.point import CHARGING, Point, Step
from fsi_opt.model.bodies import BODY_ACCELERATION, BODY_VELOCITY
from fsi_opt.parallel import total

#: At this slope, a time derivative's terms leave all the others below round-off.
_STEEP = 2.0**200
_FIRST = ("acceleration", "solid_velocity", "mesh_velocity", BODY_VELOCITY)
_SECOND = ("solid_acceleration", BODY_ACCELERATION)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sloped(Step):
    """A steady step's values, with other slopes for its derivatives."""

    steady: Step
    slopes: Mapping[str, complex]

    def slope(self, rate: str) -> float:
        return self.slopes.get(rate, 0.0)  # type: ignore[return-value]

    @cached_property
    def data(self) -> Mapping[str, Values]:
        return self.steady.data

    @cached_property
    def prescribed(self) -> Mapping[str, np.ndarray]:
        return self.steady.prescribed


class Pencil:
    """The equations, linearised at a steady point. Every method is collective.

    A *flow* is the fluid's velocity. A *shape* is the solid's displacement followed, on rank 0, by the rigid
    bodies' free coordinates. Each is weighted with the root of its masses, so that its plain norm measures
    kinetic energy on any mesh.
    """

    def __init__(self, point: Point) -> None:
        # In motion the fluid follows the solid's velocity, which a steady problem's systems leave out.
        self.point, self.problem, self.comm = point, copy.copy(point.problem), point.problem.comm
        self.problem.steady = False
        self._equations = CoupledEquations(self.problem)
        self._places, self._weights = {}, {}
        for side in ("fluid", "solid"):
            self._places[side], self._weights[side] = self._weighted(side)
        #: The places in `Split.bodies` of the free coordinates.
        self.coordinates = np.flatnonzero(self.problem.bodies.free if self.problem.bodies else [])
        if len(self.coordinates) and self.comm.rank == 0:
            places = self.problem.split(np.arange(self.problem.size)).bodies[self.coordinates]
            self._places["solid"] = np.append(self._places["solid"], places)
            self._weights["solid"] = np.append(self._weights["solid"], self._body_weights()[self.coordinates])
        #: Whether the fluid or the loads can move anything.
        self.has_structure = "solid" in self.problem.parts or bool(len(self.coordinates))

    def _body_weights(self) -> np.ndarray:
        """A body may have no mass of its own, so about that of the fluid which it displaces is added."""
        fluid, step, modes = self.problem.model.fluid, self.point.step, self.point.body_modes
        assert fluid is not None
        volumes = [
            np.ptp(each.points, axis=0).max() ** fluid.region.dimension for each in fluid.bodies.values()
        ]
        nodes = [len(each.nodes) for each in fluid.bodies.values()]
        per_node = np.repeat(np.divide(volumes, nodes), fluid.region.dimension + 1)
        displaced = step.coefficients.constants["fluid.density"] * per_node * np.sum(modes**2, axis=0)
        return np.asarray(np.sqrt(step.mechanics.mass + displaced))

    def _weighted(self, side: str) -> tuple[np.ndarray, np.ndarray]:
        if side not in self.problem.parts:
            return np.zeros(0, dtype=int), np.zeros(0)
        part, places = self.problem.parts[side], self.problem.share(np.arange(self.problem.size), side)
        mass = part.derivative(self.point.values(side), {part.vector.rates[-1]: 1.0}).diagonal()
        owned = part.unknowns.owned[part.vector.name]
        return places[owned], np.sqrt(np.abs(part.rows.halo.sum_to_owned(mass)[owned]))

    def size(self, side: str) -> int:
        """The length on this rank of a flow, for the fluid, or of a shape, for the solid."""
        return len(self._places[side])

    def taken(self, side: str, iterate: np.ndarray) -> np.ndarray:
        """An iterate's flow or shape."""
        return np.asarray(self._weights[side] * iterate[self._places[side]])

    def iterate(self, side: str, values: np.ndarray) -> np.ndarray:
        """The iterate that has this flow or shape, and nothing else."""
        iterate = np.zeros(self.problem.size, dtype=values.dtype)
        iterate[self._places[side]] = values / self._weights[side]
        if side == "solid" and len(self.coordinates):
            total(self.comm, self.problem.split(iterate).bodies)
        return iterate

    def _step(self, first: complex = 0.0, second: complex = 0.0, charging: complex = 0.0) -> Step:
        slopes = dict.fromkeys(_FIRST, first) | dict.fromkeys(_SECOND, second) | {CHARGING: charging}
        step = self.point.step
        return _Sloped(
            self.problem,
            step.coefficients,
            step.instant,
            step.rates,
            anchor=step.anchor,
            steady=step,
            slopes=slopes,
        )

    def _jacobian(self, exact: bool = True, **slopes: complex) -> CoupledJacobian:
        return self._equations.linearise(self.point.iterate, self._step(**slopes), exact)

    def shifted(self, shift: complex) -> CoupledJacobian:
        """K + σC + σ²M, with the Windkessels' impedances at σ."""
        # An earlier one's factors are large, and sit in cycles of references.
        gc.collect()
        PETSc.garbage_cleanup(self.comm)
        return self._jacobian(first=shift, second=shift**2, charging=shift)

    @cached_property
    def _damping(self) -> CoupledJacobian:
        return self._jacobian(first=_STEEP)

    @cached_property
    def _mass(self) -> CoupledJacobian:
        return self._jacobian(exact=False, second=_STEEP)

    def damping(self, iterate: np.ndarray) -> np.ndarray:
        """C x. It holds the fluid's inertia, the mesh's velocity and the interface's."""
        return self._damping.apply(iterate) / _STEEP

    def mass(self, iterate: np.ndarray) -> np.ndarray:
        """M x: the inertia of the solid and the bodies."""
        return self._mass.apply(iterate) / _STEEP

    @cached_property
    def outlets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which Windkessels have a capacitor; as rows, their pressures' forces and their flows' gradients."""
        problem, outlets = self.problem, self.point.step.windkessels
        which = np.flatnonzero(outlets.compliance > 0)
        forces = np.zeros((len(which), problem.size))
        if not len(which):
            return which, forces, forces
        # A charged and an empty capacitor differ by force × Rd × gradient.
        charged, empty = self._jacobian(), self._jacobian(charging=_STEEP)
        unknowns = problem.parts["fluid"].unknowns
        columns = charged.blocks.jacobian("fluid").local[: unknowns.local_size, unknowns.local_size + which]
        problem.share(forces.T, "fluid")[:] = unknowns.halo.sum_to_owned(columns.toarray())
        forces = (self._equations.free @ forces.T).T
        duals = np.linalg.solve(total(self.comm, forces @ forces.T), forces)
        gradients = np.array([charged.apply(y, True) - empty.apply(y, True) for y in duals])
        return which, forces, gradients / outlets.distal_resistance[which, None]

    def dry_response(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """σ² (K + σ²M)⁻¹ M on shapes, of the solid alone: its eigenvalues are σ² / (σ² + ω²)."""
        problem, blocks = self.problem, Linearisation(self._step(second=shift**2).at(self.point.iterate))
        system = problem.system({"solid": problem.constraints("solid")}, accurate=True)
        system.factorise([blocks.jacobian("solid").local])
        mass = Linearisation(self._step(second=_STEEP).at(self.point.iterate)).jacobian("solid").operator()

        def response(shape: np.ndarray) -> np.ndarray:
            given, iterate = self.iterate("solid", shape), np.zeros(problem.size)
            forces = mass @ problem.share(given, "solid") * (shift**2 / _STEEP)
            problem.share(iterate, "solid")[:] = system.solve(forces)
            return self.taken("solid", iterate)

        return response


class Resolvent:
    """σ (σ − A)⁻¹, where A is the rate of change of a small motion's state: one backward Euler step of 1/σ.

    Its eigenvalues are σ / (σ − λ). A complex shift σ takes complex states, at about four times the cost.
    A state lists the flow, σ times the shape, the shape's velocity and, on
    rank 0, the capacitors' pressures. What has no inertia, such as the fluid's pressure, follows from it.
    """

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        self.pencil, self.shift, self.comm = pencil, shift, pencil.comm
        self._jacobian = pencil.shifted(shift)
        which, self._forces, self._gradients = pencil.outlets
        outlets = pencil.point.step.windkessels
        self._root_compliance = np.sqrt(outlets.compliance[which])
        self._conductance = shift * outlets.compliance[which] + 1 / outlets.distal_resistance[which]
        self._ends = np.cumsum([pencil.size("fluid"), pencil.size("solid"), pencil.size("solid")])
        #: The length of a state on this rank, and where its shape lies.
        self.size = int(self._ends[-1]) + len(which) * (self.comm.rank == 0)
        self.shape = slice(*self._ends[:2])

    def __call__(self, state: np.ndarray) -> np.ndarray:
        return self._stepped(state)[1]

    def _stepped(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        interrupts.check(self.comm)
        pencil, shift = self.pencil, self.shift
        flow, shape, velocity, capacitors = np.split(state, self._ends)
        forces = pencil.damping(pencil.iterate("fluid", flow) + pencil.iterate("solid", shape / shift))
        if pencil.has_structure:
            forces += pencil.mass(pencil.iterate("solid", shape + velocity))
        if len(self._forces):
            charges = self._root_compliance * self.comm.bcast(capacitors)
            forces = forces - charges / self._conductance @ self._forces
        iterate = shift * self._jacobian.solve(forces)
        if len(self._forces):
            flows = in_parts(lambda x: np.array([pencil.problem.dot(each, x) for each in self._gradients]))(
                iterate
            )
            capacitors = (self._root_compliance * (flows + shift * charges) / self._conductance)[
                : len(capacitors)
            ]
        moved = shift * pencil.taken("solid", iterate)
        return iterate, np.concatenate([pencil.taken("fluid", iterate), moved, moved - shape, capacitors])

    def state(self, iterate: np.ndarray, eigenvalue: complex = 0) -> np.ndarray:
        """That of a mode, but with its capacitors empty. With no eigenvalue, the solid is at rest."""
        flow, shape = (self.pencil.taken(side, iterate) for side in ("fluid", "solid"))
        state = np.concatenate([flow, self.shift * shape, eigenvalue * shape])
        return np.pad(state, (0, self.size - len(state)))

    def mode(self, state: np.ndarray) -> np.ndarray:
        """All unknowns of the mode that has this complex state, up to a factor."""
        if isinstance(self.shift, complex):
            return self._stepped(state)[0]
        return in_parts(lambda part: self._stepped(part)[0])(state)

    def wet_response(self, shape: np.ndarray) -> np.ndarray:
        """As `Pencil.dry_response`, but with the fluid's forces at the rate σ."""
        state = np.zeros(self.size)
        state[self.shape] = shape
        return self(state)[self.shape]
