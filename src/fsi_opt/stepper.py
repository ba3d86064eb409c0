"""What the time loop needs of a solver, full or reduced."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol, TypedDict, runtime_checkable

import numpy as np
from mpi4py import MPI

from fsi_opt.parallel import Distributed, Layout


@dataclass(frozen=True)
class State:
    """All that the next step depends on. Its arrays are never changed in place."""

    time: float
    #: Volume data, by names such as "fluid/value". The part before the slash names the layout.
    fields: Mapping[str, Distributed]
    #: Small arrays that are equal on all ranks, such as the control.
    shared: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Walls:
    """A region's facets on which the fluid sticks. Every rank holds all of them."""

    facet_type: str  #: interval, triangle or quadrilateral
    facets: np.ndarray  #: (facets, nodes of a facet): canonical node numbers, in basix's order
    on_interface: np.ndarray  #: a mask of the facets


@dataclass(frozen=True)
class Grid:
    """A region's undeformed second-order mesh, for output."""

    cell_type: str  #: triangle, quadrilateral, tetrahedron or hexahedron
    points: Distributed  #: (nodes, dimension)
    cells: Distributed  #: (cells, nodes of a cell): canonical node numbers, in basix's order
    walls: Walls | None = None


class Verdict(TypedDict, total=False):
    """How far to trust a reduced run. These are keys of its summary; a full run has none."""

    error_indicator: float
    defect: float
    trusted: bool
    #: The estimated error of each monitored column, over its range.
    quantity_errors: dict[str, float]


class Advancing(Protocol):
    """The part of a Stepper that takes steps."""

    def try_step(self, time: float, fresh: bool = False) -> int:
        """Solve for the state at `time`, from the last accepted one, and return the iterations taken.

        Steps may differ in size. `fresh` asks for the most careful iteration, with nothing reused.
        Raises StepFailure, and then leaves the accepted state as it was. In a steady case `time`
        is the fraction of the loads to apply: it starts at 0, and the answer is the state at 1.
        """

    def accept(self) -> None:
        """Make the state that `try_step` found the accepted one."""


class StepPlanner(Protocol):
    """Says into how many equal `parts` a step is cut. `done` is the share of the step that is behind."""

    parts: int

    def judge(self, error: float, done: Fraction) -> bool:
        """Whether to accept a substep that has this error."""

    def refine(self, done: Fraction) -> bool:
        """After a failure, shorten the substeps. False if they are at their shortest."""


@runtime_checkable
class Adaptive(Advancing, Protocol):
    """A solver that can choose its own steps."""

    @property
    def planner(self) -> StepPlanner | None:
        """None unless the case sets `time.tolerance`."""

    def step_error(self) -> float:
        """That of the state which `try_step` found, over the tolerance."""


class Stepper(Advancing, Protocol):
    """A solver that advances a case by one step at a time. Every method is collective."""

    comm: MPI.Comm
    #: Identifies the reduced model; empty at full order.
    identity: str

    @property
    def unknowns(self) -> Mapping[str, int]:
        """Counts of `velocity`, `pressure`, `solid` and `control` unknowns."""

    @property
    def fingerprint(self) -> str:
        """Identifies the mesh, whatever the rank count."""

    @property
    def layouts(self) -> Mapping[str, Layout]:
        """The layouts of a state's fields, by the part of their name before the slash."""

    def state(self) -> State:
        """The accepted state. Cheap: nothing is copied."""

    def restore(self, state: State) -> None:
        """Make `state` the accepted one."""

    def monitors(self) -> Mapping[str, float | None]:
        """The accepted state's history columns, equal on all ranks. None is an empty cell."""

    def warnings(self) -> list[str]:
        """Warnings that have arisen since the last call, equal on all ranks."""

    def grids(self) -> Mapping[str, Grid]:
        """The meshes of the regions present, `fluid` and `solid`."""

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        """The accepted state's fields at the nodes of each grid: (nodes,) or (nodes, dimension)."""

    def snapshot(self) -> State:
        """The part of the accepted state that reduced models are built from and compared on."""

    def verdict(self) -> Verdict:
        """Of the steps taken so far. It may add warnings."""
