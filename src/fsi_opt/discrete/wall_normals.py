"""The direction across a wall, at all of its nodes, from its inner and outer faces."""

import basix
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial

from fsi_opt.kernels.reference import quadrature
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface, quadratic_element

#: A facet is a cut end of the vessel if the cosine between its normal and the axis is above this.
_END = 0.7
#: A smooth patch of the outline is a rim, and no face, if it is narrower than so many thicknesses.
_RIM = 2
#: How far from a node of a face, in the facet's own coordinates, the normal is interpolated.
_REACH = 0.4


def wall_normals(region: Region, axis: np.ndarray, cuts: Surface) -> np.ndarray:
    """(local nodes, 3): unit vectors that point away from the lumen, given the axis there. Collective.

    `cuts` are known to be no faces, such as planes of symmetry.
    """
    comm, owned, rule = region.comm, slice(region.owned_count), quadrature(region.cell_type, False)
    gradients = np.stack([rule.shapes(2, (i,))[0] for i in range(region.dimension)], axis=1)
    volumes = np.abs(np.linalg.det(gradients @ region.points[region.cell_nodes][:, None])) @ rule.weights[0]
    own = region.nodes[owned], region.points[owned], axis[owned], region.nodes[region.cell_nodes], volumes
    shares, wanted, found = comm.gather(own), comm.gather(region.nodes), None
    if shares and wanted:
        nodes, points, axes, cells, volumes = map(np.concatenate, zip(*shares, strict=True))
        points, axes = points[np.argsort(nodes)], axes[np.argsort(nodes), : region.dimension]
        normals = _nearest_normals(_faces(region.outline, cuts, axes, volumes.sum()), points)
        normals = np.pad(_oriented(normals, points, cells), ((0, 0), (0, 3 - region.dimension)))
        found = [normals[each] for each in wanted]
    return np.asarray(comm.scatter(found))


def _faces(outline: Surface, cuts: Surface, axes: np.ndarray, volume: float) -> Surface:
    """The outline without the vessel's ends, the cuts and the rims, as long as that leaves any."""
    labels, areas, widths = _patches(outline)
    lateral = np.abs(np.vecdot(outline.normals, axes[outline.facets])).mean(axis=1) < _END
    lateral |= not lateral.any()
    if (uncut := lateral & ~outline.within(cuts.sides)).any():
        lateral = uncut
    thickness = 2 * volume / areas.sum()
    # In a short slice of a vessel the faces are narrow too, but still the widest.
    least = min(_RIM * thickness, 0.99 * widths[labels[lateral]].max())
    return outline.select(lateral & (widths[labels] >= least))


def _patches(outline: Surface) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each facet's smooth patch, and each patch's area and width: twice the area over the perimeter."""
    labels, corners = outline.smooth_patches(), outline.positions
    if outline.facet_type == "interval":
        lengths = np.bincount(labels, np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1))
        return labels, lengths, lengths
    edges = np.array(basix.topology(basix.CellType[outline.facet_type])[1])
    spans = np.cross(corners[:, len(edges) - 1] - corners[:, 0], corners[:, 2] - corners[:, 1])
    areas = np.bincount(labels, np.linalg.norm(spans, axis=1) / 2)
    # The node in the middle of an edge names it. On the perimeter, only one facet of the patch has it.
    middles = outline.facets[:, len(edges) : 2 * len(edges)] * len(areas) + labels[:, None]
    _, which, counts = np.unique(middles, return_inverse=True, return_counts=True)
    lengths = np.linalg.norm(corners[:, edges[:, 1]] - corners[:, edges[:, 0]], axis=2) * (counts[which] == 1)
    return labels, areas, 2 * areas / np.bincount(labels, lengths.sum(axis=1)).clip(1e-100)


def _nearest_normals(faces: Surface, points: np.ndarray) -> np.ndarray:
    """Of either sign. The two faces' normals are opposite, so it is n ⊗ n that is averaged."""
    normals, dimension = faces.normals, points.shape[1]
    tensors = np.zeros((len(faces.nodes), dimension, dimension))
    np.add.at(tensors, np.searchsorted(faces.nodes, faces.facets), normals[..., None] * normals[..., None, :])
    tensors /= np.trace(tensors, axis1=1, axis2=2)[:, None, None]
    element, nodes = quadratic_element(faces.facet_type), faces.positions.reshape(-1, dimension)
    # From the nearest node, Gauss-Newton steps lead to the nearest point of that node's facet.
    first = np.unique(faces.facets, return_index=True)[1]
    facet, node = np.divmod(first[scipy.spatial.KDTree(nodes[first]).query(points)[1]], element.dim)
    places = start = element.points[node]
    for _ in range(2):
        at, *tangents = np.einsum("dpn,pni->dpi", element.tabulate(1, places)[..., 0], faces.positions[facet])
        step = np.matvec(np.linalg.pinv(np.stack(tangents, axis=2)), points - at)
        places = np.clip(places + step, start - _REACH, start + _REACH)
    nearby = tensors[np.searchsorted(faces.nodes, faces.facets)[facet]]
    mean = np.einsum("pn,pnij->pij", element.tabulate(0, places)[0, :, :, 0], nearby)
    return np.asarray(np.linalg.eigh(mean).eigenvectors[:, :, -1])


def _oriented(normals: np.ndarray, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """With signs that agree between neighbours, so that they can be interpolated.

    The signs are passed along the spanning tree of least turning (Hoppe and others, 1992).
    """
    count = len(normals)
    pairs = np.repeat(cells[:, :1], cells.shape[1] - 1), cells[:, 1:].ravel()
    a, b = np.divmod(np.unique(pairs[0] * count + pairs[1]), count)
    turns = scipy.sparse.coo_array((2 - np.abs(np.vecdot(normals[a], normals[b])), (a, b)), (count, count))
    a, b = scipy.sparse.csgraph.minimum_spanning_tree(turns).nonzero()
    # In this graph, node n + count is node n with its normal reversed.
    flip = count * (np.vecdot(normals[a], normals[b]) < 0)
    links = np.concatenate([a, a + count]), np.concatenate([b + flip, b + count - flip])
    graph = scipy.sparse.coo_array((np.ones(2 * len(a)), links), (2 * count, 2 * count))
    kept, turned = scipy.sparse.csgraph.connected_components(graph, directed=False)[1].reshape(2, count)
    normals, bodies = normals * np.where(kept < turned, 1, -1)[:, None], np.minimum(kept, turned)
    outward = np.bincount(bodies, np.vecdot(normals, points - points.mean(axis=0)))
    return np.asarray(normals * np.where(outward[bodies] < 0, -1, 1)[:, None])
