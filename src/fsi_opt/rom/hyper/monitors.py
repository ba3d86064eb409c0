"""The history's probes, forces and flows, from reduced states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from fsi_opt.case import Case
from fsi_opt.rom.hyper.coordinates import Coordinates


class MonitorDescription(TypedDict):
    """The case's keys of these names under `output`, and the kind of the mesh."""

    probes: Mapping[str, Sequence[float]]
    forces: Mapping[str, Sequence[object]]
    flows: Mapping[str, Sequence[object]]
    dimension: int
    cell_type: str


def _among(asked: Mapping[str, Sequence[object]], known: Mapping[str, Sequence[object]]) -> bool:
    return all(name in known and list(known[name]) == list(where) for name, where in asked.items())


@dataclass(frozen=True)
class Monitors:
    """Forces and flows are integrals, which follow the equations in a residual's rows."""

    description: MonitorDescription
    #: For the probe number i in the solid, "i": (dimension, displacement coordinates). For one in the
    #: fluid, "i_points", "i_motion", "i_velocity" and "i_pressure" at the nodes of the cells that pass it.
    #: If the shape varies, "i_shape" has those nodes' shape modes, less the probe's own. A probe in the solid
    #: then has "i_points" and "i_displacement" in place of "i".
    arrays: dict[str, np.ndarray]

    def at(self, shape: np.ndarray) -> "Monitors":
        """Those of one shape, given the amplitudes of its modes."""
        if not len(shape):
            return self
        arrays = dict(self.arrays)
        for index, point in enumerate(self.description["probes"].values()):
            nodes = arrays[f"{index}_points"] = arrays[f"{index}_points"] + arrays[f"{index}_shape"] @ shape
            if (modes := arrays.get(f"{index}_displacement")) is not None:
                from fsi_opt.rom.hyper.locating import holding_cells

                nodes = nodes - point[: nodes.shape[2]]
                _, (cell,), (weights,) = holding_cells(self.description["cell_type"], nodes[None], np.inf)
                arrays[str(index)] = np.tensordot(weights, modes[cell], 1)
        return Monitors(self.description, arrays)

    def cover(self, case: Case) -> bool:
        """Whether all that a case asks for is among these."""
        known, asked = self.description, case.output
        return (
            _among(asked.probes, known["probes"])
            and _among(asked.forces, known["forces"])
            and _among(asked.flows, known["flows"])
        )

    @property
    def integral_count(self) -> int:
        """Each force's components, and then each flow's rate, integral of the pressure, and area."""
        described = self.description
        return len(described["forces"]) * described["dimension"] + 3 * len(described["flows"])

    def columns(
        self, coordinates: Coordinates, states: np.ndarray, residuals: np.ndarray
    ) -> dict[str, np.ndarray]:
        """For some steps at once. A probe that is not in the fluid at a step has NaN there."""
        axes, columns = "xyz"[: self.description["dimension"]], dict[str, np.ndarray]()
        parts = {
            name: states[:, coordinates.blocks[name]] for name in ("displacement", "velocity", "pressure")
        }
        for index, (name, point) in enumerate(self.description["probes"].items()):
            if str(index) in self.arrays:
                keys, values = (
                    [f"d{axis}" for axis in axes],
                    self.arrays[str(index)] @ parts["displacement"].T,
                )
            else:
                keys = [*(f"u{axis}" for axis in axes), "p"]
                values = self._in_fluid(index, np.array(point[: len(axes)]), parts).T
            columns |= {f"{name}_{key}": value for key, value in zip(keys, values, strict=True)}
        return columns | self.integral_columns(residuals[:, len(coordinates.unknowns) :])

    def integral_columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The forces and flows, from the monitored integrals of some steps."""
        axes, integrals, columns = (
            "xyz"[: self.description["dimension"]],
            iter(rows.T),
            dict[str, np.ndarray](),
        )
        for name in self.description["forces"]:
            columns |= {f"{name}_f{axis}": next(integrals) for axis in axes}
        for name in self.description["flows"]:
            columns[f"{name}_flow_rate"] = next(integrals)
            columns[f"{name}_pressure"] = next(integrals) / next(integrals)
        return columns

    def _in_fluid(self, index: int, point: np.ndarray, parts: dict[str, np.ndarray]) -> np.ndarray:
        """Velocity and pressure at a point past which the mesh moves."""
        # Only probes in the fluid need basix.
        from fsi_opt.rom.hyper.locating import holding_cells

        points, motion, velocity, pressure = (
            self.arrays[f"{index}_{name}"] for name in ("points", "motion", "velocity", "pressure")
        )
        nodes = points - point + np.tensordot(parts["displacement"], motion, (1, 3))
        steps, cells, weights = holding_cells(self.description["cell_type"], nodes)
        values = np.full((len(nodes), len(point) + 1), np.nan)
        for cell in np.unique(cells):
            these = cells == cell
            flow = [
                np.tensordot(parts[name][steps[these]], modes[cell], (1, 2))
                for name, modes in (("velocity", velocity), ("pressure", pressure))
            ]
            values[steps[these]] = np.einsum("sn,snc->sc", weights[these], np.concatenate(flow, axis=2))
        return values
