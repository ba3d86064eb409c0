"""The convergence test, in units of the problem's own."""

from typing import NamedTuple

import numpy as np

from fsi_opt import tuning
from fsi_opt.coupling.sketch import Sketch
from fsi_opt.discrete.point import Step
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.solid import PRESTRESS
from fsi_opt.parallel import total

_ROUND_OFF = tuning.ROUND_OFF_UNITS * np.finfo(float).eps


class Fields(NamedTuple):
    """A number for each field of an iterate. Arrays have the last only if the solid is incompressible."""

    velocity: float = 0.0
    pressure: float = 0.0
    displacement: float = 0.0
    control: float = 0.0
    solid_pressure: float = 0.0


class Measurement(NamedTuple):
    """The size of an increment."""

    #: The largest among the fields, relative to `scales`.
    error: float
    #: The same, relative to what round-off alone may cause.
    noise_ratio: float
    #: Root mean squares, in the order of Fields: of the increment, of the iterate, and what each is measured
    #: against.
    changes: np.ndarray
    sizes: np.ndarray
    scales: np.ndarray

    def has_converged(self, previous: "Measurement | None", tolerance: float) -> bool:
        """Below the tolerance, or no longer shrinking at the level of round-off."""
        stalled = previous is not None and self.error >= previous.error and self.noise_ratio <= 1
        return self.error <= tolerance or stalled


class ConvergenceTest:
    """Measures increments relative to the iterate, by root mean squares.

    The control's relative increment is the paper's test. The fields are held to the same
    tolerance, as the control need not feel all of them. At rest each has a floor, made from the
    stresses present and the materials, so that no unit of length, time or mass is preferred.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, comm = problem, problem.comm
        numbers, places = np.arange(problem.size), dict.fromkeys(Fields._fields[:-1], slice(0))
        canonical, weights = np.zeros(problem.size, dtype=int), np.ones(problem.size)
        for name, part in problem.parts.items():
            start = len(problem.split(numbers).fluid) * (name == "solid")
            for field, at in part.unknowns.owned.items():
                if name == "solid" and field != part.vector.name:  # Its pressures count as one field.
                    places.setdefault("solid_pressure", slice(start + at.start, start + part.size))
                else:
                    places[field] = slice(start + at.start, start + at.stop)
            problem.share(canonical, name)[:] = part.layout.index
        # The bodies' coordinates are no field: `measure` takes them apart.
        problem.split(weights).bodies[:] = 0
        if interface := problem.interface:
            end = problem.size - len(problem.split(numbers).bodies)
            places["control"] = slice(end - interface.size, end)
            canonical[places["control"]] = np.arange(interface.size)
            weights[places["control"]] = interface.mass.diagonal() * (comm.rank == 0)
        fields = np.zeros(problem.size, dtype=int)
        for number, where in enumerate(places.values()):
            fields[where] = number
        self._totals = total(comm, np.bincount(fields, weights, minlength=len(places)).astype(float)).clip(
            1e-300
        )
        self._places = [(at, weights[at] if name == "control" else None) for name, at in places.items()]
        self.sketch = Sketch(comm, len(places), fields, canonical, np.sqrt(weights / self._totals[fields]))
        self._harm = np.array([tuning.HARM[name.removeprefix("solid_")] for name in places])
        self._step: Step | None = None
        self._peaks = np.zeros(len(places))

    def measure(self, step: Step, iterate: np.ndarray, increment: np.ndarray) -> Measurement:
        """Measure the increment that led to `iterate`. Its error is not finite if either is not."""
        squares = [
            [x[at].dot(x[at] if weights is None else weights * x[at]) for at, weights in self._places]
            for x in (iterate, increment)
        ]
        sizes, changes = np.sqrt(total(self._problem.comm, np.array(squares)) / self._totals)
        if not sum(sizes.tolist() + changes.tolist()) < 1e100:
            return Measurement(np.nan, np.nan, changes, sizes, sizes)
        if step is not self._step:
            self._step, self._scaling = step, _Scaling(step)
        size, scaling = Fields(*sizes.tolist()), self._scaling
        stress = max(size.pressure, size.control, scaling.flow_stress(size.velocity))
        in_solid = max(stress, size.solid_pressure, scaling.prestress)
        caused, present = scaling.caused_by(stress, in_solid), slice(len(sizes))
        scales = np.maximum(sizes, tuning.SCALE_FLOOR * np.maximum(self._peaks, caused[present]))
        # A pressure matters as a part of the whole stress.
        whole = max(in_solid, scaling.elastic_stress(size.displacement))
        scales = np.maximum(scales, Fields(pressure=stress, solid_pressure=whole)[present])
        round_off = _ROUND_OFF * scaling.solid_stress(size.displacement)
        noise = 1e4 * _ROUND_OFF * scales + scaling.caused_by(round_off, round_off)[present]
        error, noise_ratio = _largest_ratio(changes, scales), _largest_ratio(changes, noise)
        if bodies := self._problem.bodies:
            lengths = np.where(bodies.is_angle, 1.0, self._problem.parts["fluid"].region.extent)
            moved = float(np.abs(self._problem.split(increment).bodies / lengths).max())
            error, noise_ratio = max(error, moved), max(noise_ratio, moved / (1e4 * _ROUND_OFF))
        return Measurement(error, noise_ratio, changes, sizes, scales)

    def field_weights(self, measurement: Measurement) -> np.ndarray:
        """For each field, the weight of its root mean square in fits and in the line search."""
        scales = measurement.scales
        return np.divide(self._harm, scales, out=np.zeros(len(scales)), where=scales > 0)

    def weights(self, measurement: Measurement) -> np.ndarray:
        """The same for each row of the sketch."""
        return np.repeat(self.field_weights(measurement), tuning.SKETCH_ROWS)

    def remember(self, measurement: Measurement) -> None:
        """Count an iterate as a solution, whose size keeps the floors up as the motion dies down."""
        self._peaks = np.maximum(self._peaks, measurement.sizes)

    def forget(self) -> None:
        """Begin another run."""
        self._peaks = 0 * self._peaks


class _Scaling:
    """Orders of magnitude in one step, from the materials and the regions' extents."""

    def __init__(self, step: Step) -> None:
        model, constants = step.problem.model, step.coefficients.constants
        self._density = self._viscous = self._resistance = self._modulus = self._inertia = self._stiffness = (
            0.0
        )
        #: The size of the solid's stress where it has no displacement.
        self.prestress = self._elasticity = self._unloading = 0.0
        if (fluid := model.fluid) and (settings := step.coefficients.case.fluid):
            self._density, length = constants["fluid.density"], fluid.region.extent
            self._viscous = settings.typical_viscosity / length
            self._resistance = self._density * step.slope("acceleration") * length + self._viscous
        if solid := model.solid:
            names, length = [piece.key for piece in solid.pieces], solid.region.extent
            self._modulus = max(
                constants[f"{n}.lame_lambda"] + 2 * constants[f"{n}.shear_modulus"] for n in names
            )
            density = max(constants[f"{name}.density"] for name in names)
            self._inertia = density * step.slope("solid_acceleration") * length
            self._stiffness = self._modulus / length + self._inertia
            self._elasticity = min(constants[f"{name}.shear_modulus"] for name in names) / length
            if solid.prestressed:
                largest = np.abs(step.data["solid"][PRESTRESS]).max(initial=0)
                self._unloading = max(step.problem.comm.allgather(largest))
                self.prestress = self._modulus / length * self._unloading

    def flow_stress(self, velocity: float) -> float:
        return velocity * (self._density * velocity + self._viscous)

    def solid_stress(self, displacement: float) -> float:
        """The solid's terms before they cancel."""
        return self._modulus + self._inertia * (displacement + self._unloading)

    def elastic_stress(self, displacement: float) -> float:
        return self._elasticity * displacement

    def caused_by(self, stress: float, in_solid: float) -> Fields:
        """What a stress in the fluid, and one in the solid, would bring about."""
        velocity = stress / (self._resistance + (self._density * stress) ** 0.5) if self._density else 0.0
        displacement = in_solid / self._stiffness if self._stiffness else 0.0
        return Fields(velocity, stress, displacement, stress, in_solid)


def _largest_ratio(changes: np.ndarray, scales: np.ndarray) -> float:
    pairs = zip(changes.tolist(), scales.tolist(), strict=True)
    return max(change / max(scale, 1e-100 * change, 1e-300) for change, scale in pairs)
