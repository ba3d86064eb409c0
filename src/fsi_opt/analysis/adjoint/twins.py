"""What a problem is built from, at a nearby value of a parameter that moves its nodes, probes or fibres."""

from collections.abc import Mapping

import numpy as np

from fsi_opt.case import Case
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.bodies import Bodies
from fsi_opt.discrete.boundary_values import BoundaryValues
from fsi_opt.discrete.fibres import fibre_fields
from fsi_opt.discrete.interface import Trace, Transfer
from fsi_opt.discrete.mesh_motion import cell_stiffness, outline_restraints
from fsi_opt.discrete.problem import Problem
from fsi_opt.kernels.reference import POSITION
from fsi_opt.mesh.domain import Domain, ProbeSite
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.mesh_motion import STIFFNESS
from fsi_opt.model.solid import SolidModel


class Twin:
    """It has the problem's numbering, and neither kernels nor factors. Making one is collective."""

    def __init__(self, problem: Problem, case: Case, domain: Domain | None) -> None:
        """Rank 0 alone is given the domain."""
        comm, coefficients = problem.comm, Coefficients(case)
        self.probes: Mapping[str, ProbeSite] = comm.bcast(domain and domain.probes)
        #: By side, the values of the symbols that never change.
        self.fields: dict[str, dict[str, np.ndarray]] = {}
        self.boundary_values: dict[str, BoundaryValues] = {}
        self.bodies: Bodies | None = None
        self.trace: Trace | None = None
        for side, part in problem.parts.items():
            region = part.region.moved(getattr(domain, side, None))
            model = FluidModel(coefficients, region) if side == "fluid" else SolidModel(coefficients, region)
            self.fields[side] = {POSITION: region.points}
            self.boundary_values[side] = BoundaryValues(
                case, model.conditions, part.unknowns, part.vector.name
            )
            if isinstance(model, SolidModel):
                self.fields[side] |= fibre_fields(
                    case, model, Assembly(region, problem.model.symbols, "vectorised")
                )
                continue
            if problem.mesh_motion and case.fluid:
                self.fields[side][STIFFNESS] = cell_stiffness(
                    region, model.wetted, case.fluid.mesh_stiffening
                )
                self.mesh_restraints = outline_restraints(region, model.mesh_planes(problem.moving_nodes))
            if problem.bodies:
                self.bodies = Bodies(case, part, model)
        if problem.interface:
            solid = problem.parts["solid"]
            transfer = Transfer(*comm.bcast(domain and (domain.interface_nodes, domain.interface_weights)))
            #: The solid's.
            self.trace = Trace(solid.rows, solid.vector.name, transfer.solid_nodes, transfer.weights)
