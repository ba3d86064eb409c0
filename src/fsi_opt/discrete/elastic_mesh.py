"""Mesh motion that resists inversion: a neo-Hookean mesh, always posed on the undeformed one.

It takes one step of Newton's method a time step (Shamanskiy and Simeon, 2021). So within a time step the mesh
is still an affine function of the boundary's displacement, and over cycles it does not drift.
"""

from typing import NamedTuple

import basix
import numpy as np

from fsi_opt import tuning
from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.constrained import Block, ConstrainedSystem
from fsi_opt.discrete.mesh_motion import Extension, MeshMotion
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.mesh_motion import MESH_CHANGE, MESH_TANGENT, NONLINEAR_MESH, STIFFNESS, STRAIN_INCREMENT
from fsi_opt.timing import section

_NAME = MESH_DISPLACEMENT.name


class Anchor(NamedTuple):
    """The mesh's displacement at one shift of the boundary, and how it changes from there."""

    shift: np.ndarray
    mesh: np.ndarray
    #: None in an accepted state, which has no other shift.
    extension: Extension | None = None

    def __call__(self, shift: np.ndarray) -> np.ndarray:
        if self.extension is None:
            return self.mesh
        with section("mesh motion"):
            return np.asarray(self.mesh + self.extension.extend(shift - self.shift))


class ElasticMesh:
    """Makes Anchors, of which only the latest can be used. Every method is collective."""

    def __init__(self, assembly: Assembly, linear: MeshMotion, solver: LinearSolver) -> None:
        self._linear, numbering, self._comm = linear, linear.numbering, assembly.region.comm
        self._residual = assembly.vector([NONLINEAR_MESH], numbering)
        self._tangent = assembly.matrix([MESH_TANGENT], numbering, numbering, {MESH_CHANGE: _NAME})
        self._strains = assembly.at_points(
            STRAIN_INCREMENT, basix.geometry(assembly.region.element.cell_type)
        )
        self._system = ConstrainedSystem(
            [Block(numbering, linear.basis, self._tangent.pattern)], None, solver
        )
        self._latest: tuple[np.ndarray, Anchor] | None = None

    def anchor(self, shift: np.ndarray, mesh: np.ndarray) -> Anchor:
        """For the step after a valid mesh, which it moves a part of the way towards equilibrium."""
        if self._latest is None or self._latest[0] is not mesh:
            with section("mesh motion"):
                values = {_NAME: mesh, MESH_CHANGE: 0 * mesh, STIFFNESS: self._linear.stiffness}
                tangent = self._tangent(values, {MESH_CHANGE: 1.0})
                extension = Extension(self._system, tangent, self._linear.lift)
                change = -tuning.MESH_RELAXATION * extension.response(self._residual(values))
                # The mesh's velocity enters the flow's equations, so it should have no jolts.
                change /= max(self._strain(mesh, change) / tuning.MESH_STRAIN, 1.0)
                self._latest = mesh, Anchor(shift, mesh + change, extension)
        return self._latest[1]

    def reached(self, shift: np.ndarray) -> np.ndarray:
        """The mesh at a shift, in small steps from the undeformed one."""
        anchor = self.anchor(0 * shift, np.zeros(self._linear.numbering.local_size))
        for _ in range(tuning.MESH_STEPS):
            strain = self._strain(anchor.mesh, anchor(shift) - anchor.mesh)
            if not strain > 2 * tuning.MESH_STRAIN:
                break
            nearer = anchor.shift + 2 * tuning.MESH_STRAIN / strain * (shift - anchor.shift)
            anchor = self.anchor(nearer, anchor(nearer))
        return anchor(shift)

    def _strain(self, mesh: np.ndarray, change: np.ndarray) -> float:
        strains = self._strains({_NAME: mesh, MESH_CHANGE: change})
        return max(self._comm.allgather(float(strains.max(initial=0))))
