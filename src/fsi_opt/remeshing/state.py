"""What the time loop and the stored files know of remeshing. It needs no finite element library."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from fsi_opt.parallel import Distributed, Layout
from fsi_opt.stepper import Grid, State

#: The name in `State.shared` of their count. Only a state on a regenerated mesh has it.
REMESHINGS = "remeshings"

#: A FluidMesh's arrays by name. Rank 0 alone holds them, and the others have an empty mapping.
type MeshArrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class RemeshedState(State):
    """A state whose fluid is on a regenerated mesh."""

    mesh: MeshArrays


@runtime_checkable
class Remeshable(Protocol):
    """A Stepper whose fluid may change its mesh, and with it `layouts`, `grids` and `unknowns`."""

    @property
    def remeshings(self) -> int:
        """How often it has, on the way to the accepted state."""

    @property
    def is_remeshed(self) -> bool:
        """Whether the mesh is another than the case's own. It may be from the start, after --from."""

    def remesh(self, sparing: int | None = None) -> bool:
        """Replace the worn cells or, with `sparing`, all but so many layers along the outline.

        False if no better mesh is found.
        """

    def untangle_start(self) -> None:
        """Remesh if the initial displacement has inverted a cell. Raises InputError if that is in vain."""

    def use_mesh(self, mesh: MeshArrays | None) -> None:
        """Change to a state's mesh, or to the case's own for None. `restore` must follow."""

    def first_grids(self) -> Mapping[str, Grid]:
        """The `grids` of the case's own mesh."""

    def at_first_walls(self, field: Distributed) -> np.ndarray:
        """From a field at the fluid's nodes, its values at all nodes of the walls of `first_grids`."""


def remeshings_of(stepper: object) -> int:
    """0 for a stepper that keeps its mesh."""
    return stepper.remeshings if isinstance(stepper, Remeshable) else 0


def gathered(array: Distributed) -> np.ndarray:
    """The canonical array on rank 0, and an empty one elsewhere. Collective."""
    slab = array.layout.to_slab(array.values)
    return np.concatenate(array.layout.comm.gather(slab) or [slab[:0]])


def scattered(whole: np.ndarray | None, layout: Layout) -> Distributed:
    """From the canonical array on rank 0. Collective."""
    slabs = layout.comm.gather(layout.slab)
    slab = layout.comm.scatter(None if whole is None or slabs is None else [whole[each] for each in slabs])
    return Distributed(layout.from_slab(slab), layout)
