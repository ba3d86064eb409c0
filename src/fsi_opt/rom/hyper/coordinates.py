"""The reduced state as one vector, and a time step as a linear map of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.outlets import lumped_outlets
from fsi_opt.model.schemes import Derivative, History, Motion, schemes_of

#: The blocks that hold each side's history, by the names of that history's fields.
FLOW_BLOCKS = {"value": "velocity", "previous": "earlier_velocity", "rate": "acceleration"}
MOTION_BLOCKS = {
    "value": "displacement",
    "previous": "earlier_displacement",
    "rate": "solid_velocity",
    "previous_rate": "earlier_solid_velocity",
    "acceleration": "solid_acceleration",
}
OUTLET_BLOCKS = {"value": "capacitor", "previous": "earlier_capacitor", "rate": "capacitor_rate"}


@dataclass(frozen=True)
class Coordinates:
    """How many there are of each kind, and where they lie.

    A displacement is the solid's modes followed by the lifts of its prescribed values. A velocity
    is the interior modes, the lifts of the inflow, and each of those displacements carried from the
    interface into the fluid. So the two sides match exactly, and the control drops out.
    """

    velocity_modes: int
    pressure_modes: int
    solid_modes: int
    outlets: int
    #: The number of amplitudes of each load. `inflow` and `motion` are the prescribed velocities and
    #: displacements, and `outlets` the lumped outlets' distal pressures.
    loads: dict[str, int]
    coupled: bool

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """The parts of a state. Those that the equations read come first."""
        solid = self.solid_modes + self.loads.get("motion", 0)
        fluid = self.velocity_modes + self.loads.get("inflow", 0) + solid * self.coupled
        sizes = {"one": 1, "velocity": fluid, "acceleration": fluid, "pressure": self.pressure_modes}
        sizes |= dict.fromkeys(
            ["displacement", "solid_velocity", "solid_acceleration", "mesh_velocity"], solid
        )
        sizes |= dict.fromkeys(["outflow", "outlet_pressure"], self.outlets)
        sizes |= {f"load {name}": count for name, count in self.loads.items()}
        sizes |= {"earlier_velocity": fluid, "earlier_displacement": solid, "earlier_solid_velocity": solid}
        sizes |= dict.fromkeys(OUTLET_BLOCKS.values(), self.outlets)
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    @property
    def size(self) -> int:
        return self.blocks["capacitor_rate"].stop

    @property
    def read_size(self) -> int:
        """The length of the part that the equations read."""
        return self.blocks["earlier_velocity"].start

    @property
    def load_part(self) -> slice:
        return slice(self.blocks["outlet_pressure"].stop, self.read_size)

    @cached_property
    def unknown_parts(self) -> dict[str, np.ndarray]:
        """Where a step's unknowns lie in a state, by their block."""
        counts = {"velocity": self.velocity_modes, "pressure": self.pressure_modes}
        counts |= {"displacement": self.solid_modes, "outflow": self.outlets}
        return {name: self.blocks[name].start + np.arange(count) for name, count in counts.items()}

    @cached_property
    def unknowns(self) -> np.ndarray:
        return np.concatenate(list(self.unknown_parts.values()))


class Steps(NamedTuple):
    """The step that led to a state, for each side; 0 if none did."""

    fluid: float
    solid: float


class StepMap(NamedTuple):
    """The next state is `known` times (the last state, the loads), plus `unknown` times the unknowns."""

    known: scipy.sparse.csr_array
    unknown: scipy.sparse.csr_array
    #: The slope of the fluid's time derivative, which its stabilisation reads.
    rate: float


def step_map(
    coordinates: Coordinates, coefficients: Coefficients, outlets: list[str], last: Steps, step: float
) -> StepMap:
    """`outlets` are the lumped outlets' keys.

    A step treats all modes of one field alike. So the map is found for one mode of each, and then repeated.
    """
    counts = {
        name: getattr(coordinates, name) for name in ("velocity_modes", "pressure_modes", "solid_modes")
    }
    few = replace(coordinates, **{name: min(count, 1) for name, count in counts.items()})
    known, unknown, rate = _dense_map(few, coefficients, outlets, last, step)
    repeats = np.ones(few.size, dtype=int)
    firsts = {
        "velocity_modes": [few.blocks[block].start for block in FLOW_BLOCKS.values()],
        "pressure_modes": [few.blocks["pressure"].start],
        "solid_modes": [few.blocks[block].start for block in (*MOTION_BLOCKS.values(), "mesh_velocity")],
    }
    if few.coupled:
        firsts["solid_modes"] += [
            first + few.velocity_modes + few.loads.get("inflow", 0) for first in firsts["velocity_modes"]
        ]
    for name, count in counts.items():
        if count:  # An empty block starts where the next one does.
            repeats[firsts[name]] = count
    given = np.append(repeats, repeats[few.load_part])
    return StepMap(_repeated(known, repeats, given), _repeated(unknown, repeats, repeats[few.unknowns]), rate)


def _repeated(matrix: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> scipy.sparse.csr_array:
    """With each entry that is not zero turned into so many along a diagonal."""
    rows, columns = np.nonzero(matrix)
    counts = heights[rows]
    along = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    places = [
        np.repeat((np.cumsum(sizes) - sizes)[at], counts) + along
        for sizes, at in ((heights, rows), (widths, columns))
    ]
    return scipy.sparse.csr_array(
        (np.repeat(matrix[rows, columns], counts), places), shape=(heights.sum(), widths.sum())
    )


def _dense_map(
    coordinates: Coordinates, coefficients: Coefficients, outlets: list[str], last: Steps, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The parts of a StepMap, by applying the full solver's own time schemes to unit vectors."""
    blocks, size, loads = coordinates.blocks, coordinates.size, coordinates.load_part
    known = size + loads.stop - loads.start
    units = np.eye(known + len(coordinates.unknowns))
    old = {name: units[part] for name, part in blocks.items()}
    state = np.zeros((size, len(units)))
    new = {name: state[part] for name, part in blocks.items()}
    state[0], state[loads], state[coordinates.unknowns] = units[0], units[size:known], units[known:]
    fluid_scheme, solid_scheme, mesh_scheme = schemes_of(coefficients.case)

    def history[H: History](kind: type[H], names: dict[str, str], step: float) -> H:
        return kind(step=step, **{key: old[block] for key, block in names.items()})

    motion = history(Motion, MOTION_BLOCKS, last.solid)
    new["displacement"][coordinates.solid_modes :] = new.get("load motion", 0)
    new["solid_velocity"][:] = solid_scheme.rate(motion, step)(new["displacement"])
    new["solid_acceleration"][:] = solid_scheme.acceleration(motion, step)(new["displacement"])
    new["mesh_velocity"][:] = mesh_scheme.rate(motion, step)(new["displacement"])

    lifted = [new.get("load inflow", state[:0]), new["solid_velocity"] if coordinates.coupled else state[:0]]
    new["velocity"][coordinates.velocity_modes :] = np.vstack(lifted)
    rate = fluid_scheme.rate(history(History, FLOW_BLOCKS, last.fluid), step)
    new["acceleration"][:] = rate(new["velocity"])

    charging = fluid_scheme.rate(history(History, OUTLET_BLOCKS, last.fluid), step)
    if outlets:
        circuits, flow = lumped_outlets(coefficients, outlets), new["outflow"].T
        stored = circuits.capacitor(flow, Derivative(charging.a, charging.b.T), new["load outlets"].T)
        new["capacitor"][:], new["outlet_pressure"][:] = stored.T, circuits.pressure(stored, flow).T
    new["capacitor_rate"][:] = charging(new["capacitor"])

    for name in ("velocity", "displacement", "solid_velocity", "capacitor"):
        new[f"earlier_{name}"][:] = old[name]
    return state[:, :known], state[:, known:], rate.a
