"""Linear systems in the unknowns that constraints leave free."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fsi_opt.algebra.complex_system import ComplexFactors
from fsi_opt.algebra.halo import first_row
from fsi_opt.algebra.matrices import SharedMatrix, localised
from fsi_opt.algebra.solver import LinearSolver
from fsi_opt.algebra.sparse import Csr, ProjectedSum, compact
from fsi_opt.discrete.interface import Trace
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.timing import section


class Block(NamedTuple):
    """Some unknowns with their equations."""

    numbering: Numbering
    #: (local unknowns, the same): a column for each free direction; the others are empty.
    basis: Csr
    pattern: Csr  #: of their matrix
    #: The names of those that have no diagonal in it.
    multipliers: Sequence[str] = ()


class Link(NamedTuple):
    """Ties the first block to the second on the interface, where the first's own basis is empty."""

    first: Trace
    second: Trace
    #: Whether the first block's unknowns follow the second's. Their equations are added in any case.
    follows: bool


def _interpolation(numbering: Numbering, basis: Csr) -> Csr:
    """Between free unknowns: the solid's displacement at all nodes, from that at the vertices."""
    region, nodal = numbering.region, basis[numbering.local["displacement"]]
    linear = region.from_vertices @ scipy.sparse.eye_array(len(region.nodes), format="csr")[region.is_vertex]
    return compact(
        nodal.T @ scipy.sparse.kron(linear, scipy.sparse.eye_array(region.dimension), "csr") @ nodal
    )


class ConstrainedSystem:
    """K z = Wᵀ r, with K = Σ cᵢ Wᵢᵀ Aᵢ Tᵢ. The blocks' unknowns are Tᵢ z, and Wᵢ are their test functions.

    Vectors r and T z list each block's owned unknowns in turn, without the lumped ones. Collective.
    """

    def __init__(self, blocks: Sequence[Block], link: Link | None, solver: LinearSolver) -> None:
        comm, self.solver = blocks[0].numbering.region.comm, solver
        self._complex: ComplexFactors | None = None
        free = [np.diff(block.basis.tocsc().indptr)[block.numbering.halo.owned] > 0 for block in blocks]
        count = sum(map(np.count_nonzero, free))
        start, width = first_row(comm, count), comm.allreduce(count)
        #: For each block's owned unknowns, the owned entry of z that has its column of the basis, or −1.
        self.places: list[np.ndarray] = []
        tests, names = [], list[str]()
        labels = np.zeros(count, dtype=np.int64)
        for block, mask in zip(blocks, free, strict=True):
            before = sum(np.count_nonzero(places >= 0) for places in self.places)
            self.places.append(np.where(mask, before + np.cumsum(mask) - 1, -1))
            for name, where in block.numbering.owned.items():
                labels[self.places[-1][where][mask[where]]] = len(names)
                names.append(name)
            numbers, basis = block.numbering.halo.to_local(start + self.places[-1]), block.basis
            arrays = basis.data, numbers[basis.indices], basis.indptr
            tests.append(scipy.sparse.csr_array(arrays, shape=(basis.shape[0], width)))

        trials = list(tests)
        if link is not None:
            on_interface = sum(
                comm.allgather(link.second.matrix @ tests[1][blocks[1].numbering.owned_fields])
            )
            tests[0] = compact(tests[0] + link.first.local_matrix.T @ on_interface)
            trials[0] = tests[0] if link.follows else trials[0]
        self.halo, local = localised(comm, start + np.arange(count), [*tests, *trials])
        #: Wᵢ and Tᵢ, from the local entries of z to each block's local unknowns.
        self.tests, self.trials = local[: len(blocks)], local[len(blocks) :]

        def stacked(matrices: list[Csr]) -> Csr:
            rows = [
                matrix[block.numbering.owned_fields] for matrix, block in zip(matrices, blocks, strict=True)
            ]
            return compact(scipy.sparse.vstack(rows))

        self._tested, self._expanded = compact(stacked(self.tests).T), stacked(self.trials)
        self._sum = ProjectedSum(self.tests, [block.pattern for block in blocks], self.trials)
        labels = self.halo.to_local(labels)
        masks = {name: labels == number for number, name in enumerate(names)}
        multipliers = [names.index(name) for block in blocks for name in block.multipliers]
        linear = partial(_interpolation, blocks[-1].numbering, self.trials[-1])
        self.matrix = SharedMatrix(self._sum.matrix, self.halo, masks, np.isin(labels, multipliers), linear)

    def factorise(self, matrices: Sequence[Csr], factors: Sequence[float] | None = None) -> None:
        """Prepare to solve, given this rank's share of each Aᵢ, and the cᵢ if they are not 1.

        With complex matrices, only `solve` may be used, and only for a vector.
        """
        self._complex = None
        if np.iscomplexobj(matrices[0].data):
            self._complex = ComplexFactors(self.solver, self.matrix, self._complex_sum(matrices, factors))
            return
        with section("assembly"):
            self._sum.update(factors or [1.0] * len(matrices), matrices)
        self.solver.factorise(self.matrix)

    def _complex_sum(self, matrices: Sequence[Csr], factors: Sequence[complex] | None) -> np.ndarray:
        ones, sums = [1.0] * len(matrices), []
        for part in (np.real, np.imag):
            scaled = [factor * matrix for factor, matrix in zip(factors or ones, matrices, strict=True)]
            for each in scaled:
                each.data = part(each.data).copy()
            self._sum.update(ones, scaled)
            sums.append(self.matrix.local.data.copy())
        return np.asarray(sums[0] + 1j * sums[1])

    def tested(self, residual: np.ndarray) -> np.ndarray:
        """Wᵀ r."""
        return self.halo.sum_to_owned(self._tested @ residual)

    def expanded(self, free: np.ndarray) -> np.ndarray:
        """T z."""
        return np.asarray(self._expanded @ self.halo.to_local(free))

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """T K⁻¹ Wᵀ r, for a vector or for columns."""
        return self.expanded((self._complex or self.solver).solve(self.tested(residual)))

    def solve_transposed(self, functional: np.ndarray) -> np.ndarray:
        """W K⁻ᵀ Tᵀ f, for a vector or for columns."""
        free = self.solver.solve(self.halo.sum_to_owned(self._expanded.T @ functional), transposed=True)
        return np.asarray(self._tested.T @ self.halo.to_local(free))
