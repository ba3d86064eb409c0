"""A short text that identifies a mesh, even if its nodes come out otherwise in their last digits.

gmsh's optimisers do not repeat to the last bit, and no hash of the nodes forgives that. So the text also has
a few sums of the coordinates with fixed random weights, whose differences estimate the distance between two
meshes. Its words are: a hash of nodes and cells, a hash of the cells, the coordinates' norm, and those sums.
A mesh that was moved to another shape adds the words of the one that it was moved from.
"""

import hashlib
from collections.abc import Mapping

import numpy as np

from fsi_opt.mesh.domain import RegionMesh

#: Two meshes are the same if their coordinates differ by less than this share of their norm.
_ROUND_OFF = 1e-11
_SUMS = 8
_MOVED = " moved from "


def fingerprint(regions: Mapping[str, RegionMesh]) -> str:
    """That of the fluid's and the solid's mesh together."""
    exact, connectivity = hashlib.sha256(), hashlib.sha256()
    for side, region in regions.items():
        sizes = f"{side} {region.cell_type} {len(region.points)} {len(region.cells)}".encode()
        points = (region.points + 0.0).astype("<f8").tobytes()  # the sum turns -0.0 into 0.0
        cells = region.cells.astype("<i8").tobytes()
        exact.update(sizes + points + cells)
        connectivity.update(sizes + cells)
    coordinates = np.concatenate([region.points.ravel() for region in regions.values()])
    numbers = [np.sqrt(np.sum(coordinates**2))]
    numbers += [np.sum(_weights(seed, len(coordinates)) * coordinates) for seed in range(_SUMS)]
    return " ".join([exact.hexdigest(), connectivity.hexdigest()[:16], *map(str, numbers)])


def exact_hash(text: str) -> str:
    """The first word of a fingerprint, which is all that version 0.1.0 stored."""
    return text.partition(" ")[0]


def same_mesh(first: str, second: str) -> bool:
    """Whether two fingerprints are of the same cells, with the same nodes up to round-off."""
    if exact_hash(first) == exact_hash(second):
        return True
    ours, theirs = (text.partition(_MOVED)[0].split()[1:] for text in (first, second))
    if not len(ours) == len(theirs) == 2 + _SUMS or ours[0] != theirs[0]:
        return False
    distance = np.linalg.norm(np.array(ours[2:], dtype=float) - np.array(theirs[2:], dtype=float))
    return bool(distance <= _ROUND_OFF * float(ours[1]))


def moved_from(own: str, original: str) -> str:
    """The fingerprint of a mesh that is another with its nodes moved."""
    return own + _MOVED + original.rpartition(_MOVED)[2]


def is_moved(text: str) -> bool:
    return _MOVED in text


def same_origin(first: str, second: str) -> bool:
    """Whether two meshes are the same, or were moved from the same. Then one's fields fit the other."""
    return same_mesh(first, second) or same_mesh(first.rpartition(_MOVED)[2], second.rpartition(_MOVED)[2])


def _weights(seed: int, count: int) -> np.ndarray:
    """Uniform, with the variance 1 / _SUMS. NumPy's own random numbers may change with its version."""
    integers = np.frombuffer(hashlib.shake_128(bytes([seed])).digest(2 * count), "<i2")
    return np.asarray((integers + 0.5) / 2**15 * np.sqrt(3 / _SUMS))
