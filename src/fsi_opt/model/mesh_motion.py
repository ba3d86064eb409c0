"""The equations of the fluid's mesh. They are no part of the coupled system."""

import ufl

from fsi_opt.forms import mesh_motion as forms
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.terms import PER_CELL, VECTOR, Pointwise, Term

_MESH = MESH_DISPLACEMENT.name
#: The pseudo-material's modulus in each cell, and a change of the mesh's displacement.
STIFFNESS, MESH_CHANGE = "mesh_stiffness", "mesh_change"

LINEAR_MESH = Term(
    "pseudo-elasticity",
    "fluid",
    lambda s: forms.pseudo_elasticity(s[_MESH], s.test(_MESH), s[STIFFNESS], s.measure),
    own={STIFFNESS: PER_CELL},
)
NONLINEAR_MESH = Term(
    "neo-Hookean mesh",
    "fluid",
    lambda s: forms.neo_hookean_mesh(s[_MESH], s.test(_MESH), s[STIFFNESS], s.measure),
    own={STIFFNESS: PER_CELL},
    with_corners=True,
)
MESH_TANGENT = Term(
    "tangent of the neo-Hookean mesh",
    "fluid",
    lambda s: forms.mesh_tangent(s[_MESH], s[MESH_CHANGE], s.test(_MESH), s[STIFFNESS], s.measure),
    own={STIFFNESS: PER_CELL, MESH_CHANGE: VECTOR},
    with_corners=True,
)
STRAIN_INCREMENT = Pointwise(
    "fluid",
    lambda s: ufl.as_vector([forms.strain_increment(s[_MESH], s[MESH_CHANGE])]),
    own={MESH_CHANGE: VECTOR},
)
