"""A solver's accepted state, as a state of another solver whose fluid has a new mesh. Collective."""

from dataclasses import replace

import numpy as np

from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.model.schemes import History
from fsi_opt.parallel import Distributed
from fsi_opt.remeshing.flow import FlowTransfer, Positions
from fsi_opt.remeshing.fluid_mesh import FluidMesh
from fsi_opt.remeshing.mesher import Renewal
from fsi_opt.remeshing.state import gathered, scattered
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State

_LEVELS = ("value", "previous", "rate")


def at_all_nodes(solver: FullSolver, displacement: np.ndarray) -> np.ndarray:
    """A displacement of the fluid's local nodes, `gathered`."""
    region = solver.problem.parts["fluid"].region
    return gathered(region.at_nodes(displacement.reshape(region.points.shape)))


def carried(old: FullSolver, new: FullSolver, meshes: tuple[RegionMesh | FluidMesh, Renewal] | None) -> State:
    """`meshes`, the old one and the new, are given on rank 0 only."""
    state, layout, step = old.state(), new.layouts["fluid"], old.past.sides["fluid"].step
    fields = {
        name: Distributed(np.zeros(len(layout.index)), layout)
        for name in state.fields
        if name.startswith("fluid/")
    }
    # The ranks share out both regions together, so the solid's owners change too.
    fields |= {
        name: scattered(gathered(field), new.layouts["solid"])
        for name, field in state.fields.items()
        if name.startswith("solid/")
    }
    at_rest = replace(state, fields=fields)
    levels = [gathered(state.fields[f"fluid/{name}"]) for name in _LEVELS]
    shifts = [
        at_all_nodes(solver, shift)
        for solver, shift in (
            (old, old.point.mesh),
            (old, _earlier(old, state)),
            (new, _earlier(new, at_rest)),
        )
    ]
    flow = None
    if meshes is not None:
        mesh, points = meshes[0], meshes[1].mesh.points
        now, before = (
            Positions(mesh.points + shifts[0], points),
            Positions(mesh.points + shifts[1], points + shifts[2]),
        )
        flow = FlowTransfer(*meshes, _held(new, len(points)))(History(*levels, step), now, before)
    return replace(
        state,
        fields=fields | {f"fluid/{name}": scattered(getattr(flow, name, None), layout) for name in _LEVELS},
    )


def _earlier(solver: FullSolver, state: State) -> np.ndarray:
    """The displacement of the fluid's local nodes one step before a state."""
    fields = {**state.fields, "solid/value": state.fields["solid/previous"]}
    return solver.recall(replace(state, fields=fields)).mesh


def _held(solver: FullSolver, count: int) -> np.ndarray:
    """At each node, the projector onto the directions in which the fluid's velocity is not its own affair."""
    fluid = solver.problem.parts["fluid"]
    held = fluid.boundary_values.restraints.at(np.arange(count))
    held[fluid.trace.nodes] = np.eye(held.shape[1])
    return held
