"""A solver's accepted state, as a state of another solver whose fluid has a new mesh. Collective."""

from dataclasses import replace

import numpy as np

from fsi_opt.discrete.problem import Problem
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.model.schemes import History
from fsi_opt.parallel import Distributed
from fsi_opt.remeshing.flow import FlowTransfer, Positions
from fsi_opt.remeshing.fluid_mesh import FluidMesh
from fsi_opt.remeshing.joining import Renewal
from fsi_opt.remeshing.state import gathered, scattered
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import State
from fsi_opt.stepping.past import Past

_LEVELS = ("value", "previous", "rate")
_VOLUMES = "chamber_volumes"


def at_all_nodes(problem: Problem, displacement: np.ndarray) -> np.ndarray:
    """A displacement of the fluid's local nodes, `gathered`."""
    region = problem.parts["fluid"].region
    return gathered(region.at_nodes(displacement.reshape(region.points.shape)))


def carried(old: FullSolver, new: FullSolver, meshes: tuple[RegionMesh | FluidMesh, Renewal] | None) -> State:
    """`meshes`, the old one and the new, are given on rank 0 only. The new mesh's motion starts linear."""
    state, layout = old.state(), new.layouts["fluid"]
    levels = [gathered(state.fields[f"fluid/{name}"]) for name in _LEVELS]
    # The ranks share out both regions together, so the solid's owners change too.
    fields = {
        name: scattered(gathered(field), new.layouts["solid"])
        for name, field in state.fields.items()
        if name.startswith("solid/")
    }
    fields |= {f"fluid/{name}": Distributed(np.zeros(len(layout.index)), layout) for name in _LEVELS}
    state = replace(
        state, fields=fields, shared=dict(state.shared) | _volumes(state, old.problem, new.problem)
    )

    # The new solver's own extension says where its nodes were a step ago.
    earlier = Past.of(state, new.problem, new.integrator.coefficients).mesh_history(new.problem).previous
    motion, new_shift = old.past.mesh_history(old.problem), at_all_nodes(new.problem, earlier)
    shift, earlier_shift = (at_all_nodes(old.problem, each) for each in (motion.value, motion.previous))
    flow = None
    if meshes is not None:
        old_points, points = meshes[0].points, meshes[1].mesh.points
        flow = FlowTransfer(*meshes, _held(new.problem, len(points)))(
            History(levels[0], levels[1], levels[2], old.past.sides["fluid"].step),
            now=Positions(old_points + shift, points),
            before=Positions(old_points + earlier_shift, points + new_shift),
        )
    flows = {f"fluid/{name}": scattered(getattr(flow, name, None), layout) for name in _LEVELS}
    return replace(state, fields=fields | flows)


def _held(problem: Problem, count: int) -> np.ndarray:
    """At each node, the projector onto the directions in which the fluid's velocity is given."""
    held = problem.parts["fluid"].boundary_values.restraints.at(np.arange(count))
    held[problem.wetted_nodes] = np.eye(held.shape[1])
    return held


def _volumes(state: State, old: Problem, new: Problem) -> dict[str, np.ndarray]:
    """The history of the enclosed chambers, which a new mesh may number in another order."""
    if _VOLUMES not in state.shared:
        return {}
    before, after = _chamber_marks(old), _chamber_marks(new)
    columns = [before.index(mark) for mark in after]
    return {_VOLUMES: state.shared[_VOLUMES].reshape(-1, len(before))[:, columns].ravel()}


def _chamber_marks(problem: Problem) -> list[int]:
    """The first entry that each has in a vector on the interface."""
    chambers = [
        each for each in problem.enclosed if not any(each is rigid for rigid in problem.rigid_chambers)
    ]
    return [int(np.isin(problem.wetted_nodes, chamber.nodes).argmax()) for chamber in chambers]
