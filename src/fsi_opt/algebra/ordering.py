"""The order in which a sparse matrix's unknowns are eliminated, and their grouping into dense fronts."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt import tuning
from fsi_opt.algebra.c_library import CLibrary
from fsi_opt.algebra.matrices import petsc_matrix
from fsi_opt.algebra.sparse import Csr, row_hashes, submatrix

TREE = "typedef struct { int64_t count, *update_starts; int32_t *rows, *firsts, *children, *updates; } Tree;"
_DECLARATIONS = """
void advance_dominated(const Sparse *, const int8_t *, double *, int32_t *);
void elimination_tree(const Sparse *, const int64_t *, int32_t *, int64_t *, int32_t *);
void amalgamate(int64_t, const int32_t *, const int64_t *, double, double, int64_t *, int32_t *);
void find_updates(const Sparse *, const int32_t *, Tree *, int32_t *, int32_t *);
"""


@cache
def _library() -> CLibrary:
    return CLibrary("ordering.c", TREE + _DECLARATIONS)


@dataclass(frozen=True)
class Tree:
    """Fronts in an order in which each follows its children.

    The last holds the rows that are not eliminated.
    """

    rows: np.ndarray  #: the matrix's, by their position in the elimination
    firsts: np.ndarray  #: the position of each front's first own row, and the end
    children: np.ndarray  #: how many each front has
    updates: np.ndarray  #: front by front, the later positions that it updates
    update_starts: np.ndarray

    @property
    def kept(self) -> slice:
        """The last front's positions."""
        return slice(self.firsts[-2], self.firsts[-1])

    @cached_property
    def shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """How many own rows each front has, and how many it updates."""
        return np.diff(self.firsts).astype(np.int64), np.diff(self.update_starts)

    @property
    def entries(self) -> int:
        """Of the factors."""
        own, rest = (sizes[:-1] for sizes in self.shapes)
        return int(own @ (own + 2 * rest))

    @property
    def operations(self) -> float:
        """The multiplications and additions of a factorisation."""
        own, rest = (sizes[:-1].astype(float) for sizes in self.shapes)
        return float(np.sum((own + rest) ** 3 - rest**3) * 2 / 3)

    @cached_property
    def positions(self) -> np.ndarray:
        """That of each of the matrix's rows."""
        positions = np.empty(len(self.rows), dtype=np.int32)
        positions[self.rows] = np.arange(len(self.rows))
        return positions

    def struct(self, library: CLibrary) -> Any:
        """For C."""
        arrays = ("rows", "firsts", "children", "updates", "update_starts")
        members = {name: library.converted(getattr(self, name)) for name in arrays}
        return library.ffi.new("Tree *", members | {"count": len(self.children)})


class Graph:
    """A symmetric pattern, in which the rows that have the same columns form one node, as a velocity's do."""

    def __init__(self, matrix: Csr, multipliers: np.ndarray, kept: np.ndarray | None = None) -> None:
        """The masks of the rows that have no diagonal, and of those that no tree eliminates."""
        self.matrix, self._multipliers, size = matrix, multipliers, matrix.shape[0]
        kept = np.zeros(size, dtype=bool) if kept is None else kept
        hashes = row_hashes(matrix) + kept
        _, leaders, nodes = np.unique(hashes, return_index=True, return_inverse=True)
        # In the rows' own order, so that neighbours lie close together in memory.
        order = np.argsort(leaders)
        #: The node of each row.
        self.nodes, leaders = np.argsort(order)[nodes], leaders[order]
        #: Between the nodes.
        self.links = submatrix(matrix, leaders, leaders)
        self.weights = np.bincount(self.nodes, minlength=len(leaders))
        self._late = np.bincount(self.nodes, multipliers, minlength=len(leaders)) > 0
        self._kept = kept[leaders]

    def tree(self) -> Tree:
        """The fronts of the matrix."""
        inner = self._ordered(np.flatnonzero(~self._kept))
        nodes, count = np.concatenate([inner, np.flatnonzero(self._kept)]), len(inner)
        weights, parents, below = (
            self.weights[nodes],
            np.empty(len(nodes), np.int32),
            np.empty(len(nodes), np.int64),
        )
        _library().call(
            "elimination_tree", self._between(nodes), weights, parents, below, np.empty_like(parents)
        )
        # A front goes by its last node. Number `count` stands for the last front, which is the root.
        fronts, sizes = (
            np.full(len(nodes), count, dtype=np.int32),
            np.append(weights[:count], weights[count:].sum()),
        )
        _library().call("amalgamate", count, parents, below, *tuning.FRONT_ZEROS, sizes, fronts)
        tops = np.flatnonzero(fronts[:count] == np.arange(count))
        above = np.where(parents[tops] < 0, count, fronts[parents[tops]])
        family = scipy.sparse.csr_array((np.ones(len(tops)), (above, tops)), shape=(count + 1,) * 2)
        order = scipy.sparse.csgraph.depth_first_order(family, count, return_predecessors=False)[::-1]

        ranks = np.empty(len(nodes), dtype=int)
        turn = np.empty(count + 1, dtype=int)
        turn[order] = np.arange(len(order))
        ranks[nodes[np.argsort(turn[fronts], kind="stable")]] = np.arange(len(nodes))
        update_starts = np.cumsum([0, *below[order[:-1]], 0], dtype=np.int64)
        tree = Tree(
            np.argsort(ranks[self.nodes], kind="stable").astype(np.int32),
            np.cumsum([0, *sizes[order]], dtype=np.int32),
            np.diff(family.indptr)[order].astype(np.int32),
            np.empty(update_starts[-1], dtype=np.int32),
            update_starts,
        )
        work = np.full(len(tree.rows), -1, dtype=np.int32), np.empty(len(order), dtype=np.int32)
        _library().call("find_updates", self.matrix, tree.positions, tree.struct(_library()), *work)
        return tree

    def _between(self, nodes: np.ndarray) -> Csr:
        return submatrix(self.links, nodes, nodes)

    def _ordered(self, nodes: np.ndarray) -> np.ndarray:
        """By METIS's nested dissection, but with each multiplier after the nodes of the edges at it.

        A pressure has no diagonal of its own. Eliminating those velocities gives it one, so that no
        pivot has to be sought outside its front.
        """
        if not len(nodes):
            return nodes
        links = self._between(nodes)
        graph = petsc_matrix(MPI.COMM_SELF, links, len(nodes))
        ranks = np.argsort(graph.getOrdering(PETSc.Mat.OrderingType.METISND)[0].array).astype(float)
        late, marks = self._late[nodes].astype(np.int8), np.full(len(nodes), -1, dtype=np.int32)
        _library().call("advance_dominated", links, late, ranks, marks)
        everywhere = np.full(len(self.weights), np.inf)
        everywhere[nodes] = ranks
        return nodes[np.argsort(self._delayed(everywhere)[nodes], kind="stable")]

    def _delayed(self, ranks: np.ndarray) -> np.ndarray:
        """The ranks, with each multiplier that earlier rows hardly reach put after its strongest neighbour.

        That is a pressure in a corner, whose edges all lie on the boundary.
        """
        rows = np.flatnonzero(self._multipliers & np.isfinite(ranks[self.nodes]))
        couplings = self.matrix[rows].tocoo()
        own, other = ranks[self.nodes[rows[couplings.row]]], ranks[self.nodes[couplings.col]]
        strengths = np.where(np.isfinite(other), couplings.data**2, 0)
        earlier, whole = (
            np.bincount(couplings.row, each, len(rows)) for each in (strengths * (other <= own), strengths)
        )
        for row in np.flatnonzero(earlier < tuning.LEAST_PIVOT_SHARE * whole):
            these = slice(*np.searchsorted(couplings.row, [row, row + 1]))
            ranks[self.nodes[rows[row]]] = other[these][strengths[these].argmax()] + 0.25
        return ranks
