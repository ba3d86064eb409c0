"""How a change of shape turns the boundaries along which a side slides."""

from collections.abc import Iterator, Mapping

import numpy as np

from fsi_opt.case import Case, Slip
from fsi_opt.mesh.domain import RegionMesh
from fsi_opt.mesh.surface import outline_of
from fsi_opt.model.coefficients import conditions


def sliding_turns(
    case: Case, before: Mapping[str, RegionMesh], after: Mapping[str, RegionMesh]
) -> Iterator[tuple[str, str, float]]:
    """Each such condition's dotted key and keyword, and the most that its normals differ in two meshes."""
    for key, condition in conditions(case).items():
        if isinstance(condition, Slip):
            side, _, *tag = key.split(".", 2)
            mesh = before[side]
            first, second = outline_of(mesh), outline_of(after[side])
            sliding = first.within(mesh.boundaries[tag[0]] if tag else mesh.unassigned)
            yield (
                key,
                condition.keyword,
                float(np.abs(second.normals - first.normals)[sliding].max(initial=0)),
            )
