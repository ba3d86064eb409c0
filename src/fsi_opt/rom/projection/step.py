"""The equations of one step in reduced coordinates, as `Integrator` and `Point` have them at full order."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fsi_opt.discrete.loads import amount
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.outlets import lumped_outlets, outlet_keys
from fsi_opt.model.prescribed_motion import smooth_rates
from fsi_opt.model.schemes import Derivative, History, Instant, Motion, schemes_of
from fsi_opt.rom.projection.coordinates import MESH_VELOCITY
from fsi_opt.rom.projection.loads import Moment
from fsi_opt.rom.projection.system import System
from fsi_opt.stepping.past import Past


class ReducedStep:
    """The step to `time` from a past in coordinates. Making one is collective, and may raise NewShape."""

    def __init__(self, system: System, coefficients: Coefficients, past: Past, time: float) -> None:
        case, coordinates = coefficients.case, system.coordinates
        self._system, self._coefficients, self._schemes = system, coefficients, schemes_of(case)
        self.past, self.time, self.size = past, time, time - past.time
        self.moment = Moment(coefficients, Instant.of(case, time))
        #: The state at which all unknowns are zero.
        self.start = coordinates.loaded(self.moment)
        #: What the outlets' and inlets' rows have besides their terms: a constant, and for each outlet a
        #: multiple of its pressure.
        self.demands, self.conductances = np.zeros(system.row_count), np.zeros(0)
        self._rates: dict[str, Derivative] = {}
        if "solid" in coordinates.sides:
            self._begin_solid()
        if "fluid" in coordinates.sides:
            self._begin_fluid()
        self.slopes: Mapping[str, float] = {name: rate.a for name, rate in self._rates.items()}

    def _set_rates(self, side: str, rates: Mapping[str, Derivative]) -> None:
        blocks = self._system.coordinates.blocks
        for name, rate in rates.items():
            self.start[blocks[name]], self._rates[name] = rate(self.start[blocks[side]]), rate

    def _begin_solid(self) -> None:
        coordinates, motion, size = self._system.coordinates, self.past.motion, self.size
        basis, schemes = coordinates.sides["solid"], self._schemes
        value = self.start[coordinates.blocks["solid"]]
        # A displacement that is prescribed at the start is a part of the prestress.
        prestress = self.past.prestress if basis.is_loaded else None
        imaged = basis.held_part(prestress.unknowns) if prestress else np.zeros(())
        value[basis.mode_count :] = basis.prescribed(self.moment) - self.moment.instant.load * imaged
        rates = {
            "solid_velocity": schemes.solid.rate(motion, size),
            "solid_acceleration": schemes.solid.acceleration(motion, size),
        }
        if basis.is_loaded and not self._coefficients.case.time.steady:
            for (a, b), wanted in zip(rates.values(), self._smooth_rates(imaged) or (), strict=False):
                b[basis.mode_count :] = wanted - a * value[basis.mode_count :]
        if MESH_VELOCITY in coordinates.blocks:
            rates[MESH_VELOCITY] = schemes.mesh.rate(motion, size)
        self._set_rates("solid", rates)

    def _smooth_rates(self, imaged: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        basis, last = self._system.coordinates.sides["solid"], self.past.motion
        held = {name: each[basis.mode_count :] for name, each in vars(last).items() if name != "step"}
        return smooth_rates(
            lambda time: basis.nearest_prescribed(Moment(self._coefficients, Instant(time))) - imaged,
            lambda vector: float(np.linalg.norm(vector)),
            self._schemes.solid,
            Motion(step=last.step, **held),
            self.past.time,
            self.size,
            self._coefficients.case.time.step,
        )

    def _begin_fluid(self) -> None:
        system, coordinates, (coefficients, instant) = self._system, self._system.coordinates, self.moment
        basis, scheme = coordinates.sides["fluid"], self._schemes.fluid
        held = self.start[coordinates.blocks["fluid"]][basis.mode_count :]
        held[:] = basis.prescribed(self.moment)
        if solid := coordinates.sides.get("solid"):
            held += coordinates.driven @ self.start[coordinates.blocks["solid_velocity"]][solid.mode_count :]
        self._set_rates("fluid", {"acceleration": scheme.rate(self.past.sides["fluid"], self.size)})
        self._charging, end = scheme.rate(self.past.outlets, self.size), system.rows["fluid"].stop
        for row, name in enumerate(system.inlet_loads, end - len(system.inlet_loads)):
            self.demands[row] = amount(coefficients.loads[name], instant)
        if system.outlet_names:
            circuits, keys = lumped_outlets(coefficients), outlet_keys(coefficients.case)
            distal = np.array([amount(coefficients.loads[key], instant) for key in keys])
            self._capacitor = lambda outflow: circuits.capacitor(outflow, self._charging, distal)
            one, slope = np.ones(len(keys)), Derivative(self._charging.a, np.zeros(len(keys)))
            self.conductances = 1 / circuits.pressure(circuits.capacitor(one, slope, 0 * one), one)
            self.demands[system.outlets(rows=True)] = self.conductances * self._capacitor(0 * one)

    def advanced(self, state: np.ndarray, unknowns: np.ndarray) -> Past:
        """The past once these unknowns, which have this state, are accepted."""
        system, past, sides = self._system, self.past, dict[str, History]()
        size = 0.0 if self._coefficients.case.time.steady else self.size
        part = {name: state[block] for name, block in system.coordinates.blocks.items()}
        outlets = past.outlets
        if "fluid" in part:
            sides["fluid"] = History(part["fluid"], past.sides["fluid"].value, part["acceleration"], size)
        if system.outlet_names:
            outflows = (
                self.conductances * unknowns[system.outlets()] - self.demands[system.outlets(rows=True)]
            )
            outlets = outlets.advanced(self._capacitor(outflows), self._charging, size)
        if "solid" in part:
            last, velocity, acceleration = past.motion, part["solid_velocity"], part["solid_acceleration"]
            sides["solid"] = Motion(part["solid"], last.value, velocity, size, last.rate, acceleration)
        return replace(
            past,
            time=self.time,
            sides=sides,
            outlets=outlets,
            control=unknowns[system.state_count :],
            mesh_velocity=part.get(MESH_VELOCITY, past.mesh_velocity),
        )
