"""The fields that the terms read, as linear functions of a reduced state. Serial."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fsi_opt.model.coefficients import Coefficients
from fsi_opt.rom.hyper.bases import Bases
from fsi_opt.rom.hyper.loads import Load


class Field(NamedTuple):
    """A field that is linear in some of a state's coordinates."""

    start: int  #: the first of them
    nodal: np.ndarray  #: (nodes, components, coordinates)

    @property
    def window(self) -> slice:
        return slice(self.start, self.start + self.nodal.shape[2])

    @property
    def columns(self) -> np.ndarray:
        """(unknowns, coordinates)."""
        return self.nodal.reshape(self.nodal.shape[0] * self.nodal.shape[1], self.nodal.shape[2])


def mesh_motion(bases: Bases) -> np.ndarray:
    """(nodes, dimension, displacement coordinates): how the fluid's mesh follows each. Empty without one."""
    problem, block = bases.problem, bases.coordinates.blocks["displacement"]
    if "fluid" not in problem.parts:
        return np.zeros((0, 0, 0))
    motion = np.zeros((*problem.parts["fluid"].region.points.shape, block.stop - block.start))
    if problem.mesh_motion:
        for index, shift in enumerate(problem.parts["solid"].trace(bases.columns["displacement"]).T):
            motion[..., index] = problem.mesh_motion.extend(shift.copy()).reshape(motion.shape[:2])
    return motion


def reduced_fields(
    bases: Bases, loads: Mapping[str, Load], coefficients: Coefficients, motion: np.ndarray
) -> dict[str, Field]:
    """Every field that a term may read, by its name in the Model. `motion` is that of the mesh."""
    problem, blocks, columns, fields = bases.problem, bases.coordinates.blocks, bases.columns, {}
    for part in problem.parts.values():
        for field, unknown in part.dependence.items():
            if unknown in columns:
                fields[field] = Field(blocks[field].start, columns[unknown][part.unknowns.dofs(unknown)])
        for index, name in enumerate(part.lumped.spaces):
            fields[name] = Field(blocks["outlet_pressure"].start + index, np.ones((1, 1, 1)))
        fields |= {name: Field(0, values[..., None]) for name, values in part.fixed_fields.items()}
        for name in part.load_fields:
            if name in loads:
                fields[name] = Field(blocks[f"load {name}"].start, loads[name].shapes)
            else:  # It is zero in every run.
                width = part.region.dimension if len(coefficients.loads[name]) > 1 else 1
                fields[name] = Field(0, np.zeros((len(part.region.nodes), width, 0)))
    if "prestress" in loads:
        fields["prestress"] = Field(blocks["load prestress"].start, loads["prestress"].shapes)
    if problem.mesh_motion:
        fields["mesh_displacement"] = Field(blocks["displacement"].start, motion)
        fields["mesh_velocity"] = Field(blocks["mesh_velocity"].start, motion)
    return fields
