"""Which of a case's parameters change its shape, and which only its cells. Serial: call it on one rank."""

from typing import TYPE_CHECKING

import numpy as np

from fsi_opt.case import Case
from fsi_opt.case.export import is_within
from fsi_opt.case.keys.mesh import WHOLE
from fsi_opt.errors import InputError
from fsi_opt.mesh.geo_constants import geo_constants

if TYPE_CHECKING:
    from fsi_opt.mesh.anchors import Drawing

#: The relative and the least change of a parameter that show whether it moves a script's geometry.
_NUDGE, _LEAST_NUDGE = 1e-5, 1e-9


def mesh_parameters(case: Case) -> list[str]:
    """The parameters that reach the `mesh` section in any way. This needs no gmsh, and suits any rank."""
    return [
        name for name in case.parameters if any(is_within(key, "mesh") for key in case.parameter_uses(name))
    ]


def shape_parameters(case: Case) -> list[str]:
    """The parameters that reach the geometry or `mesh.scale`, and not only the size of the cells."""
    return [name for name in mesh_parameters(case) if _is_shape(case, name)]


def not_a_shape(case: Case, name: str) -> InputError:
    """The refusal of one of `mesh_parameters` that is not among `shape_parameters`."""
    keys = ", ".join(key for key in case.parameter_uses(name) if is_within(key, "mesh"))
    return case.error(
        ("parameters", name),
        f"'{name}' is not a shape: through {keys} it changes the cells, and moves no boundary. Results are "
        "not smooth in it. Keep it fixed, and see what it does with `fsi-opt converge` or `fsi-opt sweep`.",
    )


def with_parameter(case: Case, name: str, value: float) -> Case:
    return case.with_overrides({f"parameters.{name}": float(value)})


def drawings(case: Case) -> list[tuple[str, "Drawing"]]:
    """The geometries that a case's meshes are made of, each with its mesh's key in `case.mesh.files`."""
    # These are slow to import.
    from fsi_opt.mesh.bundled import bundled
    from fsi_opt.mesh.gmsh_file import Script

    if case.mesh.geometry:
        return [(WHOLE, bundled(case))]
    constants, scripts = geo_constants(case), case.mesh.scripts
    if missing := [path for path in scripts if not path.exists()]:
        raise case.error(
            ("mesh", "file"), f"there is no file {missing[0]}, and another shape is drawn by it."
        )
    return [
        (key, Script(path, constants))
        for key, paths in case.mesh.files.items()
        for path in paths
        if path in scripts
    ]


def _is_shape(case: Case, name: str) -> bool:
    from fsi_opt.mesh.anchors import sample
    from fsi_opt.mesh.bundled import bundled
    from fsi_opt.mesh.deformation import in_gmsh

    uses = case.parameter_uses(name)
    if "mesh.scale" in uses:
        return True
    if case.mesh.geometry:
        return any(f"mesh.options.{option}" in uses for option in bundled(case).geometry.dimensions)
    value = case.parameters[name]
    nudged = with_parameter(case, name, value + max(_NUDGE * abs(value), _LEAST_NUDGE))
    for (_, here), (_, there) in zip(drawings(case), drawings(nudged), strict=True):
        (topology, before), (other, after) = in_gmsh(sample, here), in_gmsh(sample, there)
        if any(kind.startswith("Boundary layer") for kind, *_ in topology.values()):
            return True  # Only its mesh could tell. A Morph refuses it, and says why.
        if topology != other or np.abs(after - before).max(initial=0) > 1e-13 * np.abs(before).max(initial=0):
            return True
    return False
