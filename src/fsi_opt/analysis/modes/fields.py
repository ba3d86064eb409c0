"""Modes as fields at the nodes, for a series in which frame k holds mode k."""

from collections.abc import Mapping

import numpy as np

from fsi_opt.algebra.complex_system import in_parts
from fsi_opt.analysis.modes.estimates import Eigenmode
from fsi_opt.analysis.modes.pencil import Pencil
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.parallel import Distributed
from fsi_opt.stepper import Grid

#: A mode has no size of its own. Its largest displacement is made this share of the extent of what moves.
_SIZE = 0.05


class ModeFields:
    """A FieldSource that shows `mode`. Every method is collective."""

    def __init__(self, pencil: Pencil, mode: Eigenmode) -> None:
        self._pencil, self._problem, self.comm, self.mode = pencil, pencil.problem, pencil.comm, mode

    def grids(self) -> Mapping[str, Grid]:
        return {name: part.region.grid() for name, part in self._problem.parts.items()}

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        """The real and the imaginary part of each field, and the steady state."""
        sides, point = self._complex_fields(), self._pencil.point
        factor, shown = self._factor(sides), {}
        for side, fields in sides.items():
            region = self._problem.parts[side].region
            values = {name: (factor * field).real for name, field in fields.items()}
            values |= {f"{name}_imag": (factor * field).imag for name, field in fields.items()}
            if side == "fluid":
                values["steady_velocity"] = point.field("fluid", "velocity")
            steady = point.mesh if side == "fluid" else point.field("solid", "displacement")
            values["steady_displacement"] = steady.reshape(region.points.shape)
            shown[side] = {name: region.at_nodes(each) for name, each in values.items()}
        return shown

    def _complex_fields(self) -> dict[str, dict[str, np.ndarray]]:
        problem, iterate, sides = self._problem, self.mode.iterate + 0j, {}
        for side, part in problem.parts.items():
            fields, shape = part.fields(problem.share(iterate, side)), part.region.points.shape
            sides[side] = {part.vector.name: fields[part.vector.name].reshape(shape)}
            if side == "fluid":
                mesh = np.zeros(shape, dtype=complex)
                if problem.mesh_motion:
                    shift = Linearisation(self._pencil.point).shift @ iterate
                    mesh = in_parts(problem.mesh_motion.extend)(shift).reshape(shape)
                sides[side] |= {
                    "pressure": part.region.from_vertices @ fields["pressure"],
                    "displacement": mesh,
                }
        return sides

    def _factor(self, sides: Mapping[str, Mapping[str, np.ndarray]]) -> complex:
        """That which makes the largest displacement real and visible; or, if nothing moves, the speed 1."""
        problem = self._problem
        if self._pencil.has_structure:
            moving = problem.parts["solid"].region.outline if "solid" in sides else None
            points = (moving or problem.model.fluid.wetted).points  # type: ignore[union-attr]
            if peak := self._peak([fields["displacement"] for fields in sides.values()]):
                return complex(_SIZE * np.linalg.norm(np.ptp(points, axis=0)) / peak)
        return 1 / self._peak([sides["fluid"]["velocity"]])

    def _peak(self, fields: list[np.ndarray]) -> complex:
        """The component of the largest magnitude."""
        values = np.concatenate([[0j], *(field.ravel() for field in fields)])
        return complex(max(self.comm.allgather(values[np.abs(values).argmax()]), key=abs))
