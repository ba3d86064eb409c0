"""The accepted state of a full-order solution, with as much of its history as the time schemes need."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from fsi_opt.discrete.bodies import values_at
from fsi_opt.discrete.loads import in_volume
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import InputError
from fsi_opt.model.bodies import by_coordinate
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.outlets import OUTLET_HISTORY
from fsi_opt.model.schemes import History, Instant, Motion
from fsi_opt.model.windkessel import Windkessels
from fsi_opt.parallel import Distributed
from fsi_opt.stepper import State
from fsi_opt.stepping.volumes import Volumes

_KINDS = {"fluid": History, "solid": Motion}


@dataclass(frozen=True)
class Prestress:
    """The solid's state in the mesh's own shape. Both arrays are laid out as its owned unknowns."""

    #: The displacement from the stress-free shape to the mesh, and any pressures.
    unknowns: np.ndarray
    #: What the loads at the start, the fluid's included, add to the solid's residual.
    loads: np.ndarray
    #: Tells the solid's keys that `unknowns` was found for from any others.
    key: np.ndarray


@dataclass(frozen=True)
class Past:
    """Its arrays are never changed in place."""

    time: float
    #: By side, of its owned unknowns.
    sides: Mapping[str, History]
    #: Of the Windkessels' capacitors.
    outlets: History
    control: np.ndarray
    #: The mesh's velocity on the interface and on the bodies.
    mesh_velocity: np.ndarray
    #: The mesh's displacement at the last two steps, if at hand. It follows from the solid's, at a cost.
    meshes: tuple[np.ndarray, ...] = ()
    prestress: Prestress | None = None
    #: Of the rigid bodies' coordinates.
    bodies: Motion | None = None
    #: Of the mesh's displacement at the local nodes, once its motion is nonlinear.
    mesh: History | None = None
    #: Of enclosed chambers; None until the solid's first step.
    volumes: Volumes | None = None

    @property
    def motion(self) -> Motion:
        """The solid's history."""
        motion = self.sides["solid"]
        assert isinstance(motion, Motion)
        return motion

    def iterate(self) -> np.ndarray:
        """The accepted unknowns as a new iterate."""
        bodies = [self.bodies.value] if self.bodies else []
        return np.concatenate([*(history.value for history in self.sides.values()), self.control, *bodies])

    def coasted(self, time: float) -> np.ndarray:
        """An iterate in which the solid and the bodies have kept their velocities until a time."""
        histories = [*self.sides.values(), *([self.bodies] if self.bodies else [])]
        ahead = [
            each.value + (time - self.time) * each.rate
            if isinstance(each, Motion) and each.step
            else each.value
            for each in histories
        ]
        ahead.insert(len(self.sides), self.control)
        return np.concatenate(ahead)

    def shifts(self, problem: Problem) -> History:
        """The history of `Point.shift`. Collective."""
        solid, bodies = self.sides.get("solid", self.sides["fluid"]), self.bodies
        now = problem.shift_of(solid.value, bodies.value if bodies else None)
        before = problem.shift_of(solid.previous, bodies.previous if bodies else None)
        return History(now, before, self.mesh_velocity, self.sides["fluid"].step)

    def mesh_history(self, problem: Problem) -> History:
        """That of the mesh's displacement, whichever way it moves. Collective."""
        assert problem.mesh_motion is not None
        if self.mesh is not None:
            return self.mesh
        shifts, extend = self.shifts(problem), problem.mesh_motion.extend
        return History(extend(shifts.value), extend(shifts.previous), extend(shifts.rate), shifts.step)

    @classmethod
    def initial(cls, problem: Problem, coefficients: Coefficients) -> "Past":
        """At a case's initial conditions, without its prestress. Collective."""

        def given(side: str, key: str) -> np.ndarray:
            part, values = problem.parts[side], np.zeros(problem.parts[side].size)
            field = in_volume(part.region, coefficients.loads.get(f"{side}.{key}"), Instant(0.0))
            values[part.unknowns.owned[part.vector.name]] = field[: part.region.owned_count].ravel()
            return values

        sides: dict[str, History] = {}
        if "fluid" in problem.parts:
            flow = given("fluid", "initial_velocity")
            sides["fluid"] = History(flow, flow, 0 * flow, 0.0)
        if "solid" in problem.parts:
            d, v = given("solid", "initial_displacement"), given("solid", "initial_velocity")
            sides["solid"] = Motion(d, d, v, 0.0, v, 0 * d)
        stored = Windkessels.of(coefficients).initial_pressure
        on_interface = np.zeros(problem.interface.size if problem.interface else 0)
        outlets, bodies = (
            History(stored, stored, 0 * stored, 0.0),
            _initial_bodies(problem, coefficients, 0.0),
        )
        return cls(0.0, sides, outlets, on_interface, 0 * problem.origin, bodies=bodies)

    def state(self, problem: Problem) -> State:
        """As files hold it."""
        volume: dict[str, Distributed] = {}
        shared = {"control": self.control, "mesh_velocity": self.mesh_velocity}
        for side, history in self.sides.items():
            shared[f"{side}_step"] = np.array([history.step])
            layout = problem.parts[side].layout
            volume |= {
                f"{side}/{key}": Distributed(getattr(history, key), layout) for key in _arrays(_KINDS[side])
            }
        if "fluid" in self.sides:
            shared |= {OUTLET_HISTORY + key: getattr(self.outlets, key) for key in _arrays(History)}
        if self.prestress:
            layout, shared["prestress_key"] = problem.parts["solid"].layout, self.prestress.key
            volume["solid/prestress"] = Distributed(self.prestress.unknowns, layout)
            volume["solid/prestress_loads"] = Distributed(self.prestress.loads, layout)
        if self.bodies:
            shared |= {f"body_{key}": getattr(self.bodies, key) for key in _arrays(Motion)}
        if self.mesh and problem.mesh_motion:
            numbering = problem.mesh_motion.numbering
            for key in _arrays(History):
                volume[f"mesh/{key}"] = Distributed(
                    getattr(self.mesh, key)[: numbering.size], numbering.layout
                )
        if self.volumes:
            shared["chamber_volumes"] = self.volumes.stacked()
        return State(self.time, volume, shared)

    @classmethod
    def of(cls, state: State, problem: Problem, coefficients: Coefficients) -> "Past":
        """From a stored state.

        If it has another number of Windkessels, these start at their initial pressure.
        """
        sides = {
            side: _KINDS[side](
                step=float(state.shared[f"{side}_step"][0]),
                **{key: state.fields[f"{side}/{key}"].values for key in _arrays(_KINDS[side])},
            )
            for side in problem.parts
        }
        stored = Windkessels.of(coefficients).initial_pressure
        arrays = {"value": stored, "previous": stored, "rate": 0 * stored}
        if len(stored) and len(state.shared[OUTLET_HISTORY + "value"]) == len(stored):
            arrays = {key: state.shared[OUTLET_HISTORY + key] for key in arrays}
        outlets = History(step=sides["fluid"].step if "fluid" in sides else 0.0, **arrays)
        on_interface = state.shared["control"], state.shared["mesh_velocity"]
        past = cls(state.time, sides, outlets, *on_interface, prestress=_stored_prestress(state, problem))
        if len(past.mesh_velocity) != len(problem.origin):  # The other run had other bodies.
            past = replace(past, mesh_velocity=0 * problem.origin)
        if problem.mesh_motion and "mesh/value" in state.fields:
            to_local = problem.mesh_motion.numbering.halo.to_local
            arrays = {key: to_local(state.fields[f"mesh/{key}"].values) for key in _arrays(History)}
            past = replace(past, mesh=History(step=outlets.step, **arrays))
        if problem.chambers and "chamber_volumes" in state.shared:
            past = replace(past, volumes=Volumes.unstacked(state.shared["chamber_volumes"], past.motion.step))
        return replace(past, bodies=_stored_bodies(state, problem, coefficients, outlets.step))


def _initial_bodies(problem: Problem, coefficients: Coefficients, time: float) -> Motion | None:
    if problem.bodies is None:
        return None
    case, dimension = coefficients.case, problem.bodies.dimension
    q, rate = (
        np.array(by_coordinate(case, f"initial_{key}", dimension)) for key in ("displacement", "velocity")
    )
    q += values_at(by_coordinate(case, "motion", dimension), Instant.of(case, time))
    return Motion(q, q, rate, 0.0, rate, 0 * q)


def _stored_bodies(state: State, problem: Problem, coefficients: Coefficients, step: float) -> Motion | None:
    """If the state has none, they are let go from their initial conditions."""
    stored = state.shared.get("body_value", np.zeros(0))
    if len(stored) not in (0, problem.bodies.size if problem.bodies else 0):
        raise InputError(
            "The state to start from has another number of rigid bodies than this case. "
            "Give both the same `bodies`."
        )
    if len(stored):
        return Motion(step=step, **{key: state.shared[f"body_{key}"] for key in _arrays(Motion)})
    return _initial_bodies(problem, coefficients, state.time)


def _stored_prestress(state: State, problem: Problem) -> Prestress | None:
    stored = "solid/prestress" in state.fields
    if problem.model.solid and problem.model.solid.prestressed != stored:
        raise InputError(
            f"solid.prestress is {str(not stored).lower()}, but the state to start from has "
            f"{'a' if stored else 'no'} prestress, so its displacement counts from another shape. "
            "Give both cases the same solid.prestress."
        )
    if not stored:
        return None
    unknowns, loads = (state.fields[name].values for name in ("solid/prestress", "solid/prestress_loads"))
    return Prestress(unknowns, loads, state.shared["prestress_key"])


def _arrays(kind: type[History]) -> list[str]:
    return [field.name for field in fields(kind) if field.name != "step"]
