"""Schwarz's method on overlapping patches: multiplicative within a rank, and between the ranks restricted
additive (Cai and Sarkis, 1999).
"""

import numpy as np
import scipy.sparse.csgraph
from mpi4py import MPI
from petsc4py import PETSc

from fsi_opt import tuning
from fsi_opt.algebra.frontal import Factors, Storage
from fsi_opt.algebra.matrices import petsc_matrix
from fsi_opt.algebra.ordering import Graph
from fsi_opt.algebra.sparse import Csr, GroupedRows, mirrors_of, off_diagonal_block, pattern_of, submatrix


class Patch:
    """Some rows of a matrix, which are solved for while the others are held."""

    def __init__(self, matrix: Csr, rows: np.ndarray, multipliers: np.ndarray) -> None:
        self._matrix, self._rows = matrix, rows
        tree = Graph(submatrix(matrix, rows, rows), multipliers[rows]).tree()
        self._factors, self._ordered = Factors(tree, Storage.HALF), rows[tree.rows]

    def factorise(self) -> bool:
        """Take the matrix's present values. False if they are not finite."""
        inside = submatrix(self._matrix, self._rows, self._rows)
        self._outside = GroupedRows(off_diagonal_block(self._matrix, self._rows))
        return self._factors.factorise(inside, mirrors_of(inside)) is not None

    def relax(self, right_side: np.ndarray, solution: np.ndarray) -> None:
        """Make `solution` meet the patch's equations."""
        self._factors.eliminate(right_side[self._rows] - self._outside @ solution)
        solution[self._ordered] = self._factors.substitute()


def cover(
    matrix: Csr, region: np.ndarray, owned: np.ndarray, at_vertices: np.ndarray, multipliers: np.ndarray
) -> list[Patch]:
    """Patches that cover the owned part of a region. All but `matrix` are masks of its rows.

    Each has some vertices, and the nodes between them and their neighbours. So every pressure comes with all
    its velocities. What one rank finds reaches the others only later, so towards those it takes a layer more.
    """
    graph = Graph(matrix, multipliers)
    count = len(graph.weights)
    member, own, vertex = (
        np.bincount(graph.nodes, mask, count) > 0 for mask in (region, region & owned, region & at_vertices)
    )
    pressures = np.flatnonzero(region & multipliers)
    nodes, places = np.unique(graph.nodes[pressures], return_inverse=True)
    chambers = scipy.sparse.csgraph.connected_components(submatrix(graph.links, nodes, nodes))[1][places]
    _, firsts, sizes = np.unique(chambers, return_index=True, return_counts=True)

    centres = np.flatnonzero(vertex & (pattern_of(graph.links) @ own))
    parts = _partition(
        submatrix(graph.links, centres, centres), round(np.count_nonzero(region & owned) / tuning.PATCH_ROWS)
    )
    groups, between = [], member & ~vertex
    for part in np.unique(parts):
        reached = graph.links[centres[parts == part]].indices
        groups.append(np.concatenate([centres[parts == part], reached[between[reached]]]))
        own[groups[-1]] = False
    if own.any():  # These lie in cells whose vertices are all held.
        groups.append(np.flatnonzero(own))

    patches = []
    for group in groups:
        inside = np.zeros(count, dtype=bool)
        inside[group] = True
        rows = inside[graph.nodes] & region
        # Nothing else may set the pressure's level in a chamber that lies wholly within the patch.
        rows[pressures[firsts[np.bincount(chambers, rows[pressures]) == sizes]]] = False
        patches.append(Patch(matrix, np.flatnonzero(rows), multipliers))
    return patches


def _partition(links: Csr, count: int) -> np.ndarray:
    """For each node of a graph, the number of one of `count` compact parts, by METIS."""
    if min(count, links.shape[0]) < 2:
        return np.zeros(links.shape[0], dtype=int)
    partitioner, owners = (
        PETSc.MatPartitioning().create(MPI.COMM_SELF),
        PETSc.IS().createGeneral([], MPI.COMM_SELF),
    )
    adjacency = petsc_matrix(MPI.COMM_SELF, links, links.shape[0])
    partitioner.setAdjacency(adjacency)  # which keeps no reference of its own
    partitioner.setType("parmetis")
    partitioner.setOptionsPrefix("patches_")
    options = PETSc.Options("patches_")
    options["mat_partitioning_nparts"] = min(count, links.shape[0])  # which petsc4py has no method for
    partitioner.setFromOptions()
    del options["mat_partitioning_nparts"]
    partitioner.apply(owners)
    return np.array(owners.array)
