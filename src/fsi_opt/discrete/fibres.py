"""The directions along and around a vessel at the nodes of its wall, found from the mesh."""

import numpy as np
import scipy.sparse
import ufl

from fsi_opt.algebra.presets import linear_solver
from fsi_opt.algebra.sparse import compact
from fsi_opt.case import Case, Expression
from fsi_opt.case.schema import Solvers
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.constrained import Block, ConstrainedSystem
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.discrete.wall_normals import wall_normals
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.shapes import position
from fsi_opt.model.fibres import FibreFrame
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import SCALAR, Pointwise, Term

_POTENTIAL = {"potential": SCALAR}
_LAPLACE = Term(
    "Laplace's equation",
    "solid",
    lambda s: ufl.dot(ufl.grad(s["potential"]), ufl.grad(s.test("potential"))) * s.measure,
    own=_POTENTIAL,
)
_GRADIENT = Pointwise("solid", lambda s: ufl.grad(s["potential"]), own=_POTENTIAL)


def fibre_fields(case: Case, model: SolidModel, assembly: Assembly) -> dict[str, np.ndarray]:
    """Each field of the model's fibres, as unit vectors at the local nodes. Collective."""
    region, fields = model.region, dict[str, np.ndarray]()
    for frame in dict.fromkeys(piece.fibres for piece in model.pieces if piece.fibres):
        cells = np.concatenate([piece.cells for piece in model.pieces if piece.fibres is frame])
        uses = np.bincount(region.cell_nodes[cells].ravel(), minlength=len(region.nodes))
        fibred = region.halo.sum_shared(uses) > 0
        if frame.settings.tags:
            axis = _downstream(case, frame, assembly, fibred)
        else:
            axis = _given(case, (*frame.key, "axis"), frame.settings.vector, region, fibred)
        directions = {frame.axis: axis}
        if frame.hoop:
            if frame.settings.normal:
                normal = _given(case, (*frame.key, "normal"), frame.settings.normal, region, fibred)
            else:
                normal = wall_normals(region, axis, model.conditions.sliding)
            hoop = np.cross(normal, axis)
            if frame.settings.normal and not region.comm.allreduce(int((np.abs(hoop[fibred]) > 1e-6).any())):
                raise case.error(
                    (*frame.key, "normal"), "this is along the axis. It must point across the wall."
                )
            directions[frame.hoop] = _unit(hoop)
        fields |= {name: each[:, : region.dimension].copy() for name, each in directions.items() if name}
    return fields


def _given(
    case: Case, key: tuple[str, ...], vector: tuple[Expression, ...], region: Region, fibred: np.ndarray
) -> np.ndarray:
    """(local nodes, 3), of unit length. It must have a direction at the nodes that `fibred` masks."""
    values = np.zeros((len(region.nodes), 3))
    values[np.ix_(fibred, range(len(vector)))] = np.transpose(
        [part(region.points[fibred], 0.0) for part in vector]
    )
    lacking = region.points[fibred & ~(np.linalg.norm(values, axis=1) > 0)]
    if len(first := np.vstack(region.comm.allgather(lacking[:1]))):
        raise case.error(
            key, f"this is zero or not finite at {position(first[0])}, so it has no direction there."
        )
    return _unit(values)


def _downstream(case: Case, frame: FibreFrame, assembly: Assembly, fibred: np.ndarray) -> np.ndarray:
    """(local nodes, 3): the direction of ∇φ, where Δφ = 0, φ is 0 on the first tag and 1 on the others."""
    region, (first, *others) = assembly.region, frame.settings.tags
    start, ends = region.surface([first]), region.surface(others)
    held, ones = [start.nodes, ends.nodes], ends.nodes
    for body in region.pieces:
        if not (body.within(start.sides).any() and body.within(ends.sides).any()):
            if region.comm.allreduce(int(fibred[region.find_nodes(body.nodes)[1]].any())):
                raise case.error(
                    (*frame.key, "axis"),
                    f"the body at {position(body.points[0])} must touch '{first}' and one of the other tags, "
                    "for its fibres to run between them. Name its ends, or give a vector.",
                )
            held.append(body.nodes)

    numbering, potential = Numbering(region, _POTENTIAL), np.isin(region.nodes, ones).astype(float)
    laplacian = assembly.matrix([_LAPLACE], numbering, numbering, {"potential": "potential"})(
        {"potential": potential}, {"potential": 1.0}
    )
    free = compact(scipy.sparse.diags_array(1.0 - np.isin(region.nodes, np.concatenate(held))))
    free.eliminate_zeros()
    solver = linear_solver(Solvers(preset="direct"), "fibres", accurate=True)
    system = ConstrainedSystem([Block(numbering, free, laplacian)], None, solver)
    system.factorise([laplacian])
    potential -= numbering.halo.to_local(system.solve(numbering.halo.sum_to_owned(laplacian @ potential)))

    gradients = assembly.at_points(_GRADIENT, region.element.points)({"potential": potential})
    sums = np.zeros((len(region.nodes), 3))
    np.add.at(sums[:, : region.dimension], region.cell_nodes, gradients.T)
    return _unit(region.halo.sum_shared(sums))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300))
