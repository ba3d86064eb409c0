"""The interface between a fluid and a solid that were meshed apart.

The fluid's nodes on it follow the solid's through a sparse matrix Π, and the solid takes the fluid's nodal
forces through Πᵀ. So both sides do the same work.

Π is a mortar projection with dual multipliers (Wohlmuth, SIAM J. Numer. Anal. 38, 2000), which is easiest to
read as Πᵀ. Each facet of the fluid estimates its traction from the forces on its own nodes, and that is
integrated against the solid's shape functions. What it leaves of a node's force acts at the nearest point of
the solid. So the forces balance, and a traction that is estimated exactly passes exactly: one that is
constant on each flat part of the interface, and away from the rim a linear one.
"""

import logging
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fsi_opt.mesh.overlap import Overlap, areas, diameters, find_overlap, in_planes, mass_matrices, widths
from fsi_opt.mesh.probes import pull_back
from fsi_opt.mesh.shapes import VERTEX_COUNT, node_corners, position
from fsi_opt.mesh.surface import CREASE, FLAT, Surface

log = logging.getLogger("fsi_opt")

#: Two meshes match if their nodes are closer than this share of a facet: files often hold few digits.
_SAME_NODE = 1e-3
#: A node on the interface's rim lies on an edge of the solid that is within this share of a facet's width.
_ON_EDGE = 0.1
#: The variance, in a facet's reference coordinates, that points must have along a line to give a slope.
_LEAST_SPREAD = 5e-3
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Mortar:
    """How two outlines meet."""

    #: Masks of the facets of each that are mostly against the other.
    fluid: np.ndarray
    solid: np.ndarray
    #: Π's entries: their nodes in the fluid and in the solid, ascending in the first, and their values.
    nodes: np.ndarray
    weights: np.ndarray
    #: The largest distance between facets that are coupled.
    gap: float


def couple(fluid: Surface, solid: Surface) -> Mortar | None:
    """Find the interface on two whole outlines; None if they coincide nowhere."""
    found = find_overlap(fluid, solid)
    covered = np.bincount(found.fluid, found.area, len(fluid)) / areas(fluid)
    if not (wet := covered > 0.5).any():
        return None
    if len(partly := np.flatnonzero((covered > 0.2) & (covered < 0.8))):
        log.warning(
            "The solid covers only a part of %d facet(s) of the fluid, the first at %s. Those that it mostly "
            "covers follow it. Give the fluid's mesh nodes where the solid ends.",
            len(partly),
            position(fluid.positions[partly[0]].mean(axis=0)),
        )
    found = found.select(wet[found.fluid])
    matrix = _identity(fluid.select(wet), solid, found)
    if matrix is None:
        matrix = _projection(fluid, solid, wet, found)
    matrix.data[np.abs(matrix.data) < _ROUND_OFF] = 0
    matrix.eliminate_zeros()
    entries = matrix.sorted_indices().tocoo()
    wetted = np.bincount(found.solid, found.area, len(solid)) > 0.5 * areas(solid)
    gap = found.gap.max(initial=0, where=found.gap > _ROUND_OFF * np.abs(fluid.positions).max())
    return Mortar(wet, wetted, np.column_stack(entries.coords).astype(np.int64), entries.data, gap)


def _identity(wet: Surface, solid: Surface, found: Overlap) -> scipy.sparse.csr_array | None:
    """Π if each facet of the fluid has the nodes of a facet of the solid."""
    largest = np.lexsort([found.area, found.fluid])
    partners = found.solid[largest[np.append(np.diff(found.fluid[largest]) > 0, True)]]
    distances = np.linalg.norm(wet.positions[:, :, None] - solid.positions[partners][:, None], axis=3)
    if wet.facet_type != solid.facet_type or (_SAME_NODE * widths(wet) < distances.min(axis=2).T).any():
        return None
    twins = np.take_along_axis(solid.facets[partners], distances.argmin(axis=2), axis=1)
    nodes, first = np.unique(wet.facets, return_index=True)
    return scipy.sparse.csr_array((np.ones(len(nodes)), (nodes, twins.ravel()[first])))


def _projection(fluid: Surface, solid: Surface, wet: np.ndarray, found: Overlap) -> scipy.sparse.csr_array:
    """Π, as interpolation and a correction. That keeps constants even where a facet is not wholly covered."""
    interface, shape = fluid.select(wet), (fluid.facets.max() + 1, solid.facets.max() + 1)
    on_rim = np.isin(interface.facets, fluid.facets[~wet]) | (interface.kinks() > CREASE)
    interpolation = _interpolation(fluid, solid, found, interface.facets[on_rim], shape)

    # Rows are the nodes of each facet of the interface in turn.
    rows = np.arange(interface.facets.size).reshape(interface.facets.shape)
    paired = rows[(np.cumsum(wet) - 1)[found.fluid]]
    missed = _blocks(found.mixed, paired, solid.facets[found.solid], (rows.size, shape[1]))
    missed -= _blocks(found.own, paired, fluid.facets[found.fluid], (rows.size, shape[0])) @ interpolation

    estimates = _traction_estimates(interface, _sampled(interface, on_rim))
    return interpolation + _blocks(estimates.mT, interface.facets, rows, (shape[0], rows.size)) @ missed


def _traction_estimates(interface: Surface, sampled: np.ndarray) -> np.ndarray:
    """(facets, nodes, nodes): from the forces at a facet's nodes, but the `sampled`, to its traction."""
    mass, positions = mass_matrices(interface), interface.positions
    weights = np.where(sampled, 0, mass.sum(axis=2))

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(interface.facets.ravel(), values.ravel())[interface.facets]

    # A node's force over its area is a linear traction's value at the centroid of its shape function.
    totals = np.where(sampled, 1, summed(weights))
    centroids = np.stack(
        [summed(moments) / totals for moments in (mass @ positions).transpose(2, 0, 1)], axis=2
    )
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    centre = shares[:, None] @ centroids
    to_reference = np.linalg.pinv(positions[:, 1 : positions.shape[2]] - positions[:, :1])
    known, wanted = ((each - centre) @ to_reference for each in (centroids, positions))
    # The linear function that fits those values best, without a slope that they hardly determine.
    weighted = known.mT * shares[:, None]
    spreads, axes = np.linalg.eigh(weighted @ known)
    slope = axes / np.where(spreads > _LEAST_SPREAD, spreads, np.inf)[:, None] @ axes.mT @ weighted
    left_over = np.eye(weights.shape[1]) - shares[:, None] - known @ slope
    fitted = shares[:, None] + wanted @ slope + np.linalg.solve(mass, weights[:, :, None] * left_over)
    return np.asarray(fitted / totals[:, None])


def _sampled(interface: Surface, on_rim: np.ndarray) -> np.ndarray:
    """(facets, nodes): which nodes simply follow the solid's nearest point.

    Those on the rim must stay where the solid is clamped, and at a kink the traction jumps. On a curved
    surface all edges are kinks, and they are not told apart. A triangle's vertex has no area.
    """
    kinks = interface.kinks() > FLAT
    vertices = np.arange(kinks.shape[1]) < VERTEX_COUNT[interface.facet_type]
    bent = interface.facets[(kinks | on_rim | vertices).all(axis=1)]
    curved = interface.facets[np.ptp(interface.normals, axis=1).max(axis=1) > FLAT]
    kinks &= ~np.isin(interface.facets, np.concatenate([bent, curved]))
    return np.asarray(on_rim | kinks | (vertices & (interface.facet_type == "triangle")))


def _interpolation(
    fluid: Surface, solid: Surface, found: Overlap, rim: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The solid's field at the point nearest to each node of the fluid's facets that overlap it."""
    pair, place = np.indices(fluid.facets[found.fluid].shape).reshape(2, -1)
    ours, theirs = found.fluid[pair], found.solid[pair]
    nodes, points = fluid.facets[ours, place], fluid.positions[ours, place]
    together = np.concatenate([points[:, None], solid.positions[theirs]], axis=1)
    flat = in_planes(fluid.select(ours), together)[..., :-1]
    weights = pull_back(solid.facet_type, flat[:, 1:], flat[:, 0]).weights

    def distances(weights: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        nearest = np.einsum("pn,pnx->px", weights, solid.positions[theirs[rows]])
        return np.asarray(np.linalg.norm(nearest - points[rows], axis=1))

    # Two polygons along the same curved edge differ. The fluid's rim must still follow the solid's alone.
    rank = distances(weights, slice(None))
    reach = _ON_EDGE * np.maximum(widths(fluid)[ours], widths(solid)[theirs])
    is_sharp, beyond = solid.kinks() > CREASE, diameters(fluid).max() + diameters(solid).max()
    for middle, ends in enumerate(node_corners(solid.facet_type)):
        if len(ends) == 2 and solid.facet_type != "interval":
            rows = np.flatnonzero(np.isin(nodes, rim) & is_sharp[theirs, middle])
            edge = solid.positions[theirs[rows]][:, [*ends, middle]] - points[rows, None]
            on_edge = np.zeros((len(rows), weights.shape[1]))
            along = edge @ (edge[:, 1] - edge[:, 0])[:, :, None]
            on_edge[:, [*ends, middle]] = pull_back("interval", along, 0.0).weights
            distance = distances(on_edge, rows)
            better = (distance < reach[rows]) & (distance - beyond < rank[rows])
            weights[rows[better]], rank[rows[better]] = on_edge[better], distance[better] - beyond
    order = np.lexsort([rank, nodes])
    best = order[np.unique(nodes[order], return_index=True)[1]]
    return _blocks(weights[best, None], nodes[best, None], solid.facets[theirs[best]], shape)


def _blocks(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The sum of small dense matrices, each with its own rows and columns."""
    places = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    return scipy.sparse.csr_array((values.ravel(), tuple(each.ravel() for each in places)), shape=shape)
