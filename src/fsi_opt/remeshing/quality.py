"""How well shaped second-order cells are, and how far they have degraded since they were made."""

from functools import cache

import basix
import numpy as np

from fsi_opt.mesh.shapes import DIMENSION, SIMPLICES, element
from fsi_opt.mesh.small_matrices import determinants
from fsi_opt.remeshing import tuning

_CHUNK = 8192
#: The edges from the first vertex of a regular tetrahedron, as columns. The corner is the triangle's.
_REGULAR = np.array([[1, 1 / 2, 1 / 2], [0, 3**0.5 / 2, 3**0.5 / 6], [0, 0, (2 / 3) ** 0.5]])


@cache
def gradients(shape: str, divisions: int = 2) -> np.ndarray:
    """(points, nodes, dimension): those of the shape functions on a lattice in a regular cell of edge 1."""
    lattice = basix.create_lattice(basix.CellType[shape], divisions, basix.LatticeType.equispaced, True)
    table, dimension = element(shape).tabulate(1, lattice)[1:, :, :, 0].transpose(1, 2, 0), DIMENSION[shape]
    return np.asarray(
        table @ np.linalg.inv(_REGULAR[:dimension, :dimension]) if shape in SIMPLICES else table
    )


def jacobians(table: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(dimension, dimension, points, cells), from `gradients` and the cells' (cells, nodes, dimension)."""
    return np.asarray(table.transpose(2, 0, 1)[None] @ np.ascontiguousarray(nodes.T)[:, None])


def measure(shape: str, points: np.ndarray, cells: np.ndarray, divisions: int = 2) -> np.ndarray:
    """(cells, 2): each cell's quality, and its volume in units of a regular cell's of edge 1.

    The quality is the least of det A / (|A|² / d)^(d/2) over the cell, with A the Jacobian of the map from a
    regular cell. It is 1 for a regular cell of any size, and falls through 0 as the cell inverts.
    """
    found, dimension = np.empty((len(cells), 2)), DIMENSION[shape]
    for start in range(0, len(cells), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        a = jacobians(gradients(shape, divisions), points[cells[chunk]])
        volume, norm = determinants(a), np.einsum("ijpc,ijpc->pc", a, a) / dimension
        found[chunk, 0] = (volume / norm.clip(1e-150) ** (dimension / 2)).min(axis=0)
        found[chunk, 1] = volume.mean(axis=0)
    return found


def health(now: np.ndarray, made: np.ndarray) -> np.ndarray:
    """The share of its quality that each cell has kept, from its `measure` now and when it was made.

    A cell that has swollen counts as degraded too, since it no longer resolves what it did.
    """
    # A quadrilateral may have a straight corner from the start.
    kept = np.where(made[:, 0] > 1e-6, now[:, 0] / made[:, 0].clip(1e-6), 1.0)
    return np.minimum(kept, tuning.FREE_SWELLING * made[:, 1] / np.abs(now[:, 1]).clip(1e-300))
