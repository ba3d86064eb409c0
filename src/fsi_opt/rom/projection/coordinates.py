"""A reduced state as one short vector, and every field that the terms read as a linear function of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.schemes import History
from fsi_opt.parallel import total
from fsi_opt.rom.projection.loads import Moment, ShapedLoad, varying_loads
from fsi_opt.rom.projection.trial_space import TrialSpace
from fsi_opt.stepping.past import Past

(MESH_VELOCITY,) = MESH_DISPLACEMENT.rates


class Field(NamedTuple):
    """Some entries of a field, as an affine function of one block of a state."""

    block: slice
    columns: np.ndarray
    origin: np.ndarray | None = None

    def __call__(self, state: np.ndarray) -> np.ndarray:
        values = self.columns @ state[self.block]
        return values if self.origin is None else values + self.origin

    def at(self, entries: np.ndarray) -> "Field":
        """Fewer of them."""
        origin = self.origin[entries] if self.origin is not None and self.origin.any() else None
        return Field(self.block, np.asfortranarray(self.columns[entries]), origin)


class SideBasis:
    """A side's unknowns are the origin, plus its modes, plus the lifts of some shapes of its held part.

    Its coordinates are the modes' and then those shapes'. Every method but `expanded` is collective.
    """

    def __init__(self, part: Part, space: TrialSpace, known: np.ndarray, seen: Sequence[Moment]) -> None:
        """The shapes span the snapshots', the columns `known`, and what is prescribed when `seen`."""
        self.space, self._part, held = space, part, space.constraints.held
        self.mode_count: int = space.modes.shape[1]

        known = held @ np.column_stack([space.origin, space.lift.shapes, known])
        entries = np.flatnonzero(np.diff(held.indptr))
        self._held = ShapedLoad(part.region.comm, self._prescribed_values, entries, seen, known)
        #: The shapes' amplitudes in a vector, or in columns.
        self.held_part = self._held.nearest
        self.is_loaded = bool(part.boundary_values.loads)
        shapes = self._held.shapes
        lifts = shapes + space.lift.fields @ total(part.region.comm, space.lift.shapes.T @ shapes)
        self.columns = np.hstack([space.modes, lifts])
        self.size: int = self.columns.shape[1]
        self._origin = self.held_part(space.origin)
        both = np.column_stack([self.columns, space.origin])
        #: The products of the columns and, last, of the origin.
        self.gram = space.product.gram(both, both)
        #: The columns' values on the interface.
        self.traces = part.trace(self.columns)

    def _prescribed_values(self, moment: Moment) -> np.ndarray:
        values = self._part.boundary_values(moment.coefficients.loads, moment.instant)
        if self._part.name == "fluid":
            values[self._part.trace.dofs] = 0  # The fluid follows the solid there.
        return values

    def prescribed(self, moment: Moment) -> np.ndarray:
        """The shapes' coordinates that the side's own conditions give. Raises NewShape."""
        return self._held.amplitudes(moment) - self._origin if self.is_loaded else -self._origin

    def nearest_prescribed(self, moment: Moment) -> np.ndarray:
        """The same for a moment that the shapes need not hold."""
        return self.held_part(self._prescribed_values(moment)) - self._origin

    def projected(self, vector: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """The coordinates of the nearest unknowns, or of the nearest rate of them."""
        change = vector if is_rate else vector - self.space.origin
        held = self.held_part(change)
        rest = self.space.constraints.project(change - self.columns[:, self.mode_count :] @ held)
        return np.concatenate([self.space.product.gram(self.space.modes, rest), held])

    def expanded(self, coordinates: np.ndarray, is_rate: bool = False) -> np.ndarray:
        """The unknowns that have these coordinates, or the rate."""
        return self.columns @ coordinates + (0 if is_rate else self.space.origin)

    def norm(self, coordinates: np.ndarray) -> float:
        """Of the unknowns that have these coordinates."""
        both = np.append(coordinates, 1.0)
        return float(np.sqrt(max(both @ self.gram @ both, 0.0)))


class Coordinates:
    """A state's blocks are each side's coordinates, their rates, the outlets' pressures and the loads'
    amplitudes. A side's block has its name, and the others have that of their field.

    Making one is collective.
    """

    def __init__(
        self, problem: Problem, spaces: Mapping[str, TrialSpace], controls: np.ndarray, seen: Sequence[Moment]
    ) -> None:
        """`controls`: the control's modes. `seen`: the moments whose loads the states must hold."""
        self.problem, self.controls, parts = problem, controls, problem.parts
        self.sides: dict[str, SideBasis] = {}
        if solid := parts.get("solid"):
            self.sides["solid"] = SideBasis(solid, spaces["solid"], np.zeros((solid.size, 0)), seen)
        if fluid := parts.get("fluid"):
            driven = np.zeros((fluid.size, 0))
            if solid:
                lifted = self.sides["solid"].traces[:, self.sides["solid"].mode_count :]
                driven = np.zeros((fluid.size, lifted.shape[1]))
                driven[fluid.trace.dofs] = fluid.trace.transposed(lifted)
            profiles = problem.inlets.profiles if problem.inlets else driven[:, :0]
            basis = SideBasis(fluid, spaces["fluid"], np.hstack([driven, profiles]), seen)
            self.sides = {"fluid": basis, **self.sides}
            #: The fluid's held coordinates for each of the solid's, as a velocity; and for each profile of
            #: an inlet that the solid deforms.
            self.driven, self.profiles = basis.held_part(driven), basis.held_part(profiles)
        self.loads = {side: varying_loads(part, problem.model, seen) for side, part in parts.items()}

        self.size = 0
        self.blocks: dict[str, slice] = {}
        #: By side and name, at the local nodes.
        self.fields = {side: self._own_fields(part) for side, part in parts.items()}
        if problem.mesh_motion:
            basis, extend = self.sides["solid"], problem.mesh_motion.extend
            columns = np.zeros((parts["fluid"].region.points.size, basis.size))
            for column, shift in zip(columns.T, basis.traces.T, strict=True):
                column[:] = extend(shift.copy())
            origin = extend(parts["solid"].trace(basis.space.origin))
            self.fields["fluid"] |= {
                MESH_DISPLACEMENT.name: Field(self.blocks["solid"], columns, origin),
                MESH_VELOCITY: Field(self._block(MESH_VELOCITY, basis.size), columns),
            }

    def _block(self, name: str, size: int) -> slice:
        self.blocks[name], self.size = slice(self.size, self.size + size), self.size + size
        return self.blocks[name]

    def _own_fields(self, part: Part) -> dict[str, Field]:
        basis = self.sides[part.name]
        block, origins = self._block(part.name, basis.size), part.fields(basis.space.origin)
        found = {name: Field(block, each, origins[name]) for name, each in part.fields(basis.columns).items()}
        for rate in part.vector.rates:
            found[rate] = Field(self._block(rate, basis.size), found[part.vector.name].columns)
        shapes = dict.fromkeys(part.lumped.spaces, np.ones((1, 1)))
        shapes |= {name: load.shapes for name, load in self.loads[part.name].items()}
        return found | {name: Field(self._block(name, each.shape[1]), each) for name, each in shapes.items()}

    def loaded(self, moment: Moment) -> np.ndarray:
        """A state that has a moment's loads, and is zero otherwise. Raises NewShape. Collective."""
        state = np.zeros(self.size)
        for loads in self.loads.values():
            for name, load in loads.items():
                state[self.blocks[name]] = load.amplitudes(moment)
        return state

    def projected(self, past: Past) -> Past:
        """A full-order past with coordinates in the place of its vectors. Collective."""
        sides = {side: _mapped(past.sides[side], basis.projected) for side, basis in self.sides.items()}
        control = mesh_velocity = np.zeros(0)
        if self.problem.interface:
            fit = partial(np.linalg.lstsq, rcond=1e-12)
            control = fit(self.controls, past.control)[0]
            mesh_velocity = fit(self.sides["solid"].traces, past.mesh_velocity)[0]
        return replace(past, sides=sides, control=control, mesh_velocity=mesh_velocity, meshes=())

    def expanded(self, past: Past) -> Past:
        """The reverse. Not collective."""
        sides = {side: _mapped(past.sides[side], basis.expanded) for side, basis in self.sides.items()}
        if not self.problem.interface:
            return replace(past, sides=sides)
        mesh_velocity = self.sides["solid"].traces @ past.mesh_velocity
        return replace(past, sides=sides, control=self.controls @ past.control, mesh_velocity=mesh_velocity)


def _mapped(history: History, function: Callable[[np.ndarray, bool], np.ndarray]) -> History:
    """With a function applied to each vector, which is told whether that is a rate."""
    names = [field.name for field in fields(history) if field.name != "step"]
    changes = {name: function(getattr(history, name), name not in ("value", "previous")) for name in names}
    return replace(history, step=history.step, **changes)
