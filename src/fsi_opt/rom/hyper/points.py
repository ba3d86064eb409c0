"""The full solver's quadrature points, and the values of nodal fields there. Serial."""

from functools import cached_property

import numpy as np

from fsi_opt.discrete.spaces import Space
from fsi_opt.kernels.reference import quadrature
from fsi_opt.kernels.tracing import CELL_VOLUME, INVERSE_MAP, NORMAL, Slot
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface


class Points:
    """Some reference points in each of some cells. Arrays list them cell by cell."""

    def __init__(self, region: Region, where: np.ndarray | Surface | None, numbers: np.ndarray) -> None:
        """`numbers` count the points of a term's place. Those in one row lie in one cell, or on one facet."""
        self._reference = reference = quadrature(region.cell_type, isinstance(where, Surface))
        entities, picks = np.divmod(numbers, reference.weights.shape[1])
        cells, sets = region.entities(where)[entities[:, 0]].T
        self._cells, self._picks = cells, (sets[:, None], picks)
        self._axes, self._positions = range(region.dimension), region.points[region.cell_nodes[cells]]
        jacobians = (self._derivatives(2) @ self._positions).transpose(1, 2, 3, 0)
        self._inverses, volumes = np.linalg.inv(jacobians), np.linalg.det(jacobians)
        self._geometry = {
            CELL_VOLUME: volumes.reshape(-1, 1),
            INVERSE_MAP: self._inverses.reshape(-1, region.dimension**2),
        }
        measure = np.abs(volumes)
        if reference.normals is not None:
            normals = np.einsum("ca,cqai->cqi", reference.normals[sets], self._inverses)
            lengths = np.linalg.norm(normals, axis=2)
            self._geometry[NORMAL] = (normals / lengths[..., None]).reshape(-1, region.dimension)
            measure = measure * lengths
        self.weights: np.ndarray = (measure * reference.weights[self._picks]).ravel()
        self._gradients: dict[int, np.ndarray] = {}

    def _shapes(self, degree: int, *axes: int) -> np.ndarray:
        """(cell, point, node)."""
        return self._reference.shapes(degree, tuple(sorted(axes)))[self._picks]

    def _derivatives(self, degree: int) -> np.ndarray:
        return np.array([self._shapes(degree, axis) for axis in self._axes])

    def _gradient(self, degree: int) -> np.ndarray:
        """(axis, cell, point, node)."""
        if degree not in self._gradients:
            gradient = self._derivatives(degree).transpose(1, 2, 3, 0) @ self._inverses
            self._gradients[degree] = np.ascontiguousarray(gradient.transpose(3, 0, 1, 2))
        return self._gradients[degree]

    @cached_property
    def _hessians(self) -> np.ndarray:
        """(axis, axis, cell, point, node), of degree 2.

        Curved cells add the second derivatives of their own map.
        """
        reference = np.array([[self._shapes(2, a, b) for a in self._axes] for b in self._axes])
        bending = np.einsum(
            "abcqm,cmi,icqn->abcqn", reference, self._positions, self._gradient(2), optimize=True
        )
        straight = reference - bending
        return np.einsum("abcqn,cqai,cqbj->ijcqn", straight, self._inverses, self._inverses, optimize=True)

    def geometry(self, slot: Slot) -> np.ndarray:
        """(points, 1): one of the geometry's own fields."""
        return self._geometry[slot.field][:, slot.component, None]

    def table(self, slot: Slot, space: Space, nodal: np.ndarray) -> np.ndarray:
        """(points, columns) of fields given as (nodes, components, columns)."""
        if len(slot.axes) == 2:
            assert space.degree == 2, "second derivatives are of quadratic fields"
            shapes = self._hessians[slot.axes]
        else:
            shapes = self._gradient(space.degree)[slot.axes] if slot.axes else self._shapes(space.degree)
        values = shapes @ nodal[space.cell_nodes[self._cells], slot.component]
        return values.reshape(len(self.weights), nodal.shape[2])


def point_numbers(region: Region, where: np.ndarray | Surface | None) -> np.ndarray:
    """(cells or facets, points of each): all those of a term's place."""
    each = quadrature(region.cell_type, isinstance(where, Surface)).weights.shape[1]
    return np.arange(len(region.entities(where)) * each).reshape(-1, each)
