"""The affine space in which a reduced side looks for its unknowns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fsi_opt.discrete.constraints import Constraints
from fsi_opt.parallel import total
from fsi_opt.rom import tuning
from fsi_opt.rom.pod import pod
from fsi_opt.rom.products import InnerProduct, euclidean_product


@dataclass(frozen=True)
class Lift:
    """Extends boundary values into the region, as the snapshots did.

    For boundary values c(t) b(x) with c of one sign this is the paper's lift, c(t) Σ w / Σ c over
    the snapshots w. Values that change their shape get one such field for each shape.
    """

    #: Orthonormal columns that span the snapshots' held parts, and the free part that goes with each.
    shapes: np.ndarray
    fields: np.ndarray

    @classmethod
    def fitted(
        cls, comm: MPI.Comm, constraints: Constraints, snapshots: Callable[[], Iterable[np.ndarray]]
    ) -> "Lift":
        """`snapshots` is called twice. Collective."""
        held, product = constraints.held, euclidean_product(comm, constraints.held.shape[0])
        involved, energy = abs(held), 0.0

        def held_part(snapshot: np.ndarray) -> np.ndarray:
            nonlocal energy
            # Where a boundary slides at a slant, the held part is round-off of these terms.
            energy += np.sum((involved @ np.abs(snapshot)) ** 2)
            return held @ snapshot

        found = pod(map(held_part, snapshots()), product, 0.0)
        shapes = found.vectors[:, found.energies > tuning.LIFT_TOLERANCE * comm.allreduce(energy)]
        count = shapes.shape[1]
        sums, weights = np.zeros_like(shapes), np.zeros((count, count))
        for snapshot in snapshots() if count else ():
            amounts = total(comm, snapshot @ shapes)
            # With its sign, an inflow that reverses does not cancel from the sums.
            weight = np.append(np.sign(amounts[0]), amounts[1:])
            sums += np.outer(snapshot, weight)
            weights += np.outer(amounts, weight)
        return cls(shapes, constraints.project(np.linalg.solve(weights.T, sums.T).T))


@dataclass(frozen=True)
class TrialSpace:
    """The origin, plus the lift of any boundary values, plus the modes' span. Every method is collective."""

    constraints: Constraints
    product: InnerProduct
    origin: np.ndarray
    lift: Lift
    #: Orthonormal in `product`, and zero where the constraints hold.
    modes: np.ndarray

    def lifted(self, change: np.ndarray) -> np.ndarray:
        """What is left of a departure from the origin once the lift of its held part is taken off."""
        amounts = total(self.product.comm, change @ self.lift.shapes)
        return self.constraints.project(change - self.lift.fields @ amounts)

    def nearest_change(self, change: np.ndarray) -> np.ndarray:
        """The nearest departure from the origin, or rate of one, that has the same held part."""
        rest = self.lifted(change)
        return change - rest + self.modes @ self.product.gram(self.modes, rest)

    def nearest(self, unknowns: np.ndarray) -> np.ndarray:
        """The nearest point of the space that has the same held part."""
        return self.origin + self.nearest_change(unknowns - self.origin)
