"""From reduced states to fields and back, on any number of ranks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsi_opt.case import Case
from fsi_opt.discrete.problem import Problem
from fsi_opt.model.outlets import OUTLET_HISTORY
from fsi_opt.parallel import Distributed
from fsi_opt.rom.field_norms import FieldNorms
from fsi_opt.rom.hyper.coordinates import FLOW_BLOCKS, MOTION_BLOCKS, OUTLET_BLOCKS, Coordinates, Steps
from fsi_opt.rom.products import InnerProduct, side_products
from fsi_opt.stepper import State

#: The bases that make up each side's unknowns.
SIDES = {"fluid": ("velocity", "pressure"), "solid": ("displacement",)}
#: The fluid moves with the solid on the interface. So the last coordinates of its velocity, its earlier
#: velocity and its acceleration are not free: they equal these blocks of the solid's.
_INTERFACE_BLOCKS = {
    "value": "solid_velocity",
    "previous": "earlier_solid_velocity",
    "rate": "solid_acceleration",
}


@dataclass(frozen=True)
class Bases:
    """This rank's rows of the columns that a state's blocks multiply. A side that is absent has none."""

    problem: Problem
    case: Case
    coordinates: Coordinates
    #: `velocity` and `pressure` over the fluid's unknowns, and `displacement` over the solid's.
    columns: dict[str, np.ndarray]
    speed: float  #: that weighs the fluid's inner product

    @cached_property
    def products(self) -> dict[str, InnerProduct]:
        """By side."""
        return side_products(self.problem, self.case, self.speed)

    @cached_property
    def norms(self) -> FieldNorms:
        return FieldNorms(self.problem, self.products)

    def field(self, name: str, state: np.ndarray, block: str | None = None) -> np.ndarray:
        """The unknowns that a block of the state stands for; by default the block of the same name."""
        return np.asarray(self.columns[name] @ state[self.coordinates.blocks[block or name]])

    def values(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """Each side's unknowns."""
        return {
            side: np.sum([self.field(name, state) for name in SIDES[side]], axis=0)
            for side in self.problem.layouts
        }

    def expand(self, state: np.ndarray, steps: Steps, template: State) -> State:
        """The full solver's state. What the model does not know, such as the control, is the template's."""
        parts, blocks = self.problem.parts, self.coordinates.blocks
        fields, shared = dict(template.fields), dict(template.shared)
        if "fluid" in parts:
            pressure = self.field("pressure", state)
            for key, block in FLOW_BLOCKS.items():
                values = self.field("velocity", state, block) + pressure * (key != "rate")
                fields[f"fluid/{key}"] = Distributed(values, parts["fluid"].layout)
            shared |= {OUTLET_HISTORY + key: state[blocks[block]] for key, block in OUTLET_BLOCKS.items()}
            shared["fluid_step"] = np.array([steps.fluid])
        if "solid" in parts:
            for key, block in MOTION_BLOCKS.items():
                fields[f"solid/{key}"] = Distributed(
                    self.field("displacement", state, block), parts["solid"].layout
                )
            shared["solid_step"] = np.array([steps.solid])
            if self.problem.mesh_motion:
                shared["mesh_velocity"] = parts["solid"].trace(
                    self.field("displacement", state, "mesh_velocity")
                )
        return replace(template, fields=fields, shared=shared)

    def project(self, full: State) -> tuple[np.ndarray, Steps]:
        """The nearest reduced state, without its loads and its outlets' flows."""
        state, blocks = np.zeros(self.coordinates.size), self.coordinates.blocks
        state[0] = 1
        if "solid" in self.problem.parts:
            for key, block in MOTION_BLOCKS.items():
                state[blocks[block]] = self._fit("displacement", full.fields[f"solid/{key}"].values)
            state[blocks["mesh_velocity"]] = state[blocks["solid_velocity"]]
        if "fluid" in self.problem.parts:
            state[blocks["pressure"]] = self._fit("pressure", full.fields["fluid/value"].values)
            for key, block in FLOW_BLOCKS.items():
                carried = state[blocks[_INTERFACE_BLOCKS[key]]]
                state[blocks[block]] = self._fit("velocity", full.fields[f"fluid/{key}"].values, carried)
            for key, block in OUTLET_BLOCKS.items():
                if len(stored := full.shared[OUTLET_HISTORY + key]) == self.coordinates.outlets:
                    state[blocks[block]] = stored
        return state, Steps(*(float(full.shared.get(f"{side}_step", [0])[0]) for side in Steps._fields))

    def squares(
        self, states: np.ndarray, name: str, block: str | None = None, with_level: bool = True
    ) -> np.ndarray:
        """The squared norm of `field` for each of some states."""
        part, (weighted, gram, _) = (
            states[:, self.coordinates.blocks[block or name]],
            self._normal_equations[name],
        )
        squares = np.vecdot(part @ gram, part)
        if name == "pressure" and not with_level:
            squares -= (part @ self.problem.comm.allreduce(self.norms.level[:, 0] @ weighted)) ** 2
        return np.asarray(squares.clip(0))

    def _fit(self, name: str, values: np.ndarray, last: np.ndarray = np.zeros(0)) -> np.ndarray:  # noqa: B008
        """Least squares, with the last coefficients given."""
        weighted, gram, inverse = self._normal_equations[name]
        moments = self.problem.comm.allreduce(values @ weighted) - gram[:, len(inverse) :] @ last
        return np.concatenate([inverse @ moments[: len(inverse)], last])

    @cached_property
    def _normal_equations(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        equations, motion = {}, self.coordinates.blocks["displacement"]
        for name, columns in self.columns.items():
            weighted = self.products["solid" if name == "displacement" else "fluid"](columns)
            gram = self.problem.comm.allreduce(columns.T @ weighted)
            free = len(gram) - (motion.stop - motion.start) * (name == "velocity")
            norms = np.sqrt(gram.diagonal()[:free])
            scales = np.where(np.outer(norms, norms) > 0, np.outer(norms, norms), 1)
            equations[name] = weighted, gram, np.linalg.pinv(gram[:free, :free] / scales, rtol=1e-10) / scales
        return equations
