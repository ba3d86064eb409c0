"""The equations of a step, as functions of an iterate."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt.algebra.presets import linear_solver
from fsi_opt.case import Case
from fsi_opt.case.export import is_within
from fsi_opt.discrete.assembly import MatrixAssembly
from fsi_opt.discrete.bodies import Bodies
from fsi_opt.discrete.chambers import Chambers
from fsi_opt.discrete.constrained import Block, ConstrainedSystem, Link
from fsi_opt.discrete.constraints import Constraints
from fsi_opt.discrete.contact import ContactSurfaces
from fsi_opt.discrete.elastic_mesh import ElasticMesh
from fsi_opt.discrete.inlets import MovingInlets
from fsi_opt.discrete.interface import Interface, Transfer
from fsi_opt.discrete.mesh_motion import MeshMotion
from fsi_opt.discrete.part import Part
from fsi_opt.mesh.capacity import Preset
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.region import distribute
from fsi_opt.mesh.shape_parameters import mesh_parameters
from fsi_opt.mesh.shapes import position
from fsi_opt.mesh.surface import CREASE, Surface
from fsi_opt.model.fluid import MESH_DISPLACEMENT, FluidModel
from fsi_opt.model.model import Model
from fsi_opt.model.terms import Inflow
from fsi_opt.parallel import Layout


class Split(NamedTuple):
    """Views of an iterate, which is one array: each side's owned unknowns, the control, and the rigid bodies'
    coordinates.

    The last two are equal on all ranks. A residual is laid out in the same way.
    """

    fluid: np.ndarray
    solid: np.ndarray
    control: np.ndarray
    bodies: np.ndarray


class Problem:
    """A Model on its spaces. It holds no solution and no parameter's value: see `Step` and `Point` for those.

    Either side may be absent. Its share of an iterate, and the control, are then empty.
    """

    def __init__(self, case: Case, comm: MPI.Comm, domain: Domain | None, preset: Preset = "direct") -> None:
        """`domain` is given on rank 0 only. Of `case`, only what no parameter may change is used."""
        self.comm, self.steady, self._solvers = (
            comm,
            case.time.steady,
            case.solvers.model_copy(update={"preset": preset}),
        )
        self.model = model = Model(case, distribute(comm, domain))
        transfer = Transfer(*comm.bcast(domain and (domain.interface_nodes, domain.interface_weights)))
        traces = {"fluid": (transfer.fluid_nodes, None), "solid": (transfer.solid_nodes, transfer.weights)}
        #: The sides present, by name.
        self.parts = {name: Part(case, model, name, *traces[name]) for name in model.sides}
        self.interface: Interface | None = None
        self.mesh_motion: MeshMotion | None = None
        self.inlets: MovingInlets | None = None
        self.bodies: Bodies | None = None
        #: The fluid's nodes that a shift lists, the interface's first; and those of them that can move.
        self.wetted_nodes, self.moving_nodes = transfer.fluid_nodes[:0], transfer.fluid_nodes[:0]
        if model.fluid and model.solid:
            fluid, solid = self.parts["fluid"], self.parts["solid"]
            held = transfer.held(solid.boundary_values.restraints.at(transfer.solid_nodes))
            self.interface = Interface(fluid.region.interface, held)
            self.wetted_nodes = fluid.region.interface.nodes
            self.moving_nodes = transfer.moved_by(
                ~np.isin(transfer.solid_nodes, model.solid.conditions.still.nodes)
            )
        if model.fluid and case.bodies:
            self.bodies = Bodies(case, self.parts["fluid"], model.fluid)
            self.wetted_nodes = np.append(self.wetted_nodes, self.bodies.nodes)
            self.moving_nodes = np.append(self.moving_nodes, self.bodies.nodes)
        #: How far `wetted_nodes` had moved when the fluid's mesh was made.
        self.origin = np.zeros(0)
        if case.fluid and model.fluid:
            self.origin = model.fluid.region.displaced(self.wetted_nodes).ravel()
            if model.fluid.mesh_moves:
                self._let_mesh_move(model.fluid, case.fluid.mesh_stiffening, bool(mesh_parameters(case)))
        self.contact: ContactSurfaces | None = None
        if case.contact and model.fluid:
            wetted = model.fluid.wetted, self.wetted_nodes, self.moving_nodes
            self.contact = ContactSurfaces(model.fluid.region, *wetted, case.contact.gap)
        if model.solid and (self.steady or model.solid.prestressed):
            _require_supports(case, self.parts["solid"])

        sizes = [self.parts[name].size if name in self.parts else 0 for name in ("fluid", "solid")]
        sizes += [each.size if each else 0 for each in (self.interface, self.bodies)]
        self._ends = np.cumsum(sizes).tolist()
        #: The length of an iterate on this rank.
        self.size: int = self._ends[-1]

    def _let_mesh_move(self, model: FluidModel, stiffening: float, is_reshaped: bool) -> None:
        fluid, planes = self.parts["fluid"], model.mesh_planes(self.moving_nodes)
        solver = linear_solver(self._solvers, "mesh")
        self.mesh_motion = MeshMotion(
            fluid.assembly, model.wetted, self.wetted_nodes, planes, stiffening, solver, is_reshaped
        )
        inflows = [each for each in model.conditions.prescribed if isinstance(each, Inflow)]
        if inflows := [each for each in inflows if each.surface.touching(self.moving_nodes).any()]:
            self.inlets = MovingInlets(fluid, inflows)

    @cached_property
    def elastic_mesh(self) -> ElasticMesh:
        """The motion that takes over once `mesh_motion` has degraded the cells. Collective."""
        assert self.mesh_motion is not None
        return ElasticMesh(
            self.parts["fluid"].assembly, self.mesh_motion, linear_solver(self._solvers, "mesh")
        )

    def shift_of(self, solid: np.ndarray, bodies: np.ndarray | None = None) -> np.ndarray:
        """The displacement of `wetted_nodes` from the fluid's undeformed mesh. Collective.

        Without the bodies' coordinates, only the interface's part is of use.
        """
        shift = self.parts["solid"].trace(solid) if self.interface else np.zeros(0)
        if self.bodies:
            shift = np.append(
                shift, self.bodies.displacement(np.zeros(self.bodies.size) if bodies is None else bodies)
            )
        return np.asarray(shift - self.origin)

    @property
    def layouts(self) -> Mapping[str, Layout]:
        """The canonical order of each side's unknowns."""
        return {name: part.layout for name, part in self.parts.items()}

    @property
    def control_count(self) -> int:
        """The number of the control's unknowns."""
        return self.interface.basis.shape[1] if self.interface else 0

    def split(self, iterate: np.ndarray) -> Split:
        """Views of the shares of an iterate, or of several as columns."""
        first, second, third, _ = self._ends
        return Split(iterate[:first], iterate[first:second], iterate[second:third], iterate[third:])

    def share(self, iterate: np.ndarray, side: str) -> np.ndarray:
        """One of those views, by the side's name."""
        return self.split(iterate)[side == "solid"]

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The dot product of two iterates, in which the control and the bodies count once."""
        end = self._ends[1]
        return float(self.comm.allreduce(first[:end] @ second[:end]) + first[end:] @ second[end:])

    @cached_property
    def shape_assembly(self) -> MatrixAssembly:
        """Of the derivative of the fluid's rows by the displacement of its mesh."""
        assert self.mesh_motion is not None
        fluid, name = self.parts["fluid"], MESH_DISPLACEMENT.name
        dependence = dict.fromkeys((name, *MESH_DISPLACEMENT.rates), name)
        return fluid.assembly.matrix(fluid.model.terms, fluid.rows, self.mesh_motion.numbering, dependence)

    @cached_property
    def enclosed(self) -> list[Surface]:
        """The outline of each chamber of the fluid whose conditions prescribe all that flows in and out."""
        if "fluid" not in self.parts:
            return []
        fluid = self.parts["fluid"]
        leaks = (
            fluid.unheld(fluid.region.outline) - fluid.region.interface
        ) | fluid.model.conditions.yielding
        return [piece for piece in fluid.region.pieces if not piece.within(leaks.sides).any()]

    @cached_property
    def rigid_chambers(self) -> list[Surface]:
        """Those of `enclosed` whose volume the solid cannot change, so that nothing sets their pressure's
        level.
        """
        if self.interface is None:
            return self.enclosed
        wetted = self.parts["fluid"].region.interface
        held = self.interface.held[np.searchsorted(wetted.nodes, wetted.facets)]
        unheld = wetted.normals - np.einsum("fnij,fnj->fni", held, wetted.normals)
        yielding = wetted.sides[np.linalg.norm(unheld, axis=2).max(axis=1) > CREASE / 2]
        return [chamber for chamber in self.enclosed if not chamber.within(yielding).any()]

    @cached_property
    def chambers(self) -> Chambers | None:
        """The others of `enclosed`, if there are any and their volume changes in time."""
        soft = [each for each in self.enclosed if not any(each is rigid for rigid in self.rigid_chambers)]
        return Chambers(self.parts["fluid"], soft) if soft and self.mesh_motion and not self.steady else None

    @cached_property
    def solid_is_confined(self) -> bool:
        """Whether a piece of the solid has no dry side that yields, so only its compression makes room."""
        solid = self.parts["solid"]
        return any(not len(solid.unheld(body) - solid.region.interface) for body in solid.region.pieces)

    def constraints(
        self, side: str, dirichlet: bool = False, pinned: Sequence[Surface] | None = None
    ) -> Constraints:
        """A side's constraints under a control or, with `dirichlet`, the fluid's with the interface held.

        `pinned`: the chambers in which one pressure is held at zero; by default the rigid ones.
        """
        part = self.parts[side]
        restraints, levels = part.boundary_values.restraints, {}
        if side == "fluid":
            if self.interface:
                held = self.interface.held
                whole = np.broadcast_to(np.eye(held.shape[1]), held.shape)
                restraints = restraints.replaced(part.trace.nodes, whole if dirichlet else held)
            # A surface's first node is a vertex.
            firsts = [chamber.nodes[0] for chamber in (self.rigid_chambers if pinned is None else pinned)]
            nodes = part.region.find_nodes(np.array(firsts, dtype=int))[1]
            levels["pressure"] = (np.cumsum(part.region.is_vertex) - 1)[nodes]
        return Constraints(part.rows, part.vector.name, restraints, levels)

    def system(self, constraints: Mapping[str, Constraints], accurate: bool = False) -> ConstrainedSystem:
        """The linear system of one side or, linked on the interface, of both.

        Unless `accurate`, its solves may leave an error for an iteration on exact residuals to remove.
        """
        blocks = []
        for name, each in constraints.items():
            part = self.parts[name]
            multipliers = [unknown.name for unknown in part.model.unknowns if unknown.is_multiplier]
            blocks.append(Block(part.rows, each.basis, part.pattern, multipliers))
        link = None
        if len(blocks) == 2:
            link = Link(self.parts["fluid"].trace, self.parts["solid"].trace, follows=not self.steady)
        name = "coupled" if link else next(iter(constraints))
        return ConstrainedSystem(blocks, link, linear_solver(self._solvers, name, accurate))

    def monolithic_constraints(self) -> dict[str, Constraints]:
        """Those of `system` for all sides at once: the fluid's interface follows the solid's."""
        return {name: self.constraints(name, dirichlet=True) for name in self.parts}


def is_built_in(case: Case, parameter: str) -> bool:
    """Whether a parameter changes what a solver is built from. Any other can change without a new one."""
    keys = ["mesh", "fluid.mesh_stiffening", "contact", "coupling.regularization", "output.probes"]
    keys += [".".join(key) for key in (case.solid.fibre_keys if case.solid else ())]
    keys += [f"bodies.{body}.{key}" for body in case.bodies for key in ("centre", "axis")]
    return any(is_within(use, key) for use in case.parameter_uses(parameter) for key in keys)


def _require_supports(case: Case, solid: Part) -> None:
    """Without inertia, a body that can drift or spin has no one position."""
    region, sprung = solid.region, solid.model.conditions.yielding.nodes
    supports = solid.boundary_values.restraints.replaced(
        sprung, np.tile(np.eye(region.dimension), (len(sprung), 1, 1))
    )
    for body in region.pieces:
        if not supports.hold_in_place(body):
            lacks, remedy = "steady state", "run it in time"
            if case.solid and case.solid.prestress:
                lacks, remedy = "one stress-free shape", "remove solid.prestress"
            raise case.error(
                ("solid", "boundaries"),
                f"these do not hold the body at {position(body.points[0])} in place, so it has no {lacks}. "
                f"Give it a `fixed`, `slip` or `robin` boundary, or {remedy}.",
            )
