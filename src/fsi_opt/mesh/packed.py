"""A mesh as it was read, packed into the bytes of one file that a run or a model carries.

Whatever its format, and however many files it came from, the copy is a NumPy archive.
"""

import io
import json
import zlib
from zipfile import BadZipFile

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.mesh.source import Group, SourceMesh

PACKED_MESH = "mesh.npz"
#: Version 2 adds groups without a number, and the meshes of one side.
_FORMAT_VERSION = 2


def pack(case: Case, key: str, source: SourceMesh) -> bytes:
    """`key` is the mesh's in `case.mesh.files`."""
    header = {
        "format_version": _FORMAT_VERSION,
        "keys": _keys(case, key),
        "shape": source.shape,
        "groups": [[group.name, group.number, group.dimension] for group in source.groups],
    }
    stream = io.BytesIO()
    members = (group.members for group in source.groups)
    np.savez_compressed(stream, *members, header=json.dumps(header), points=source.points, cells=source.cells)
    return stream.getvalue()


def carried_mesh(case: Case, key: str) -> SourceMesh | None:
    """The copy that came with a stored case, unless the case now asks for another mesh."""
    for name, content in case.carried("mesh-*.npz").items():
        try:
            with np.load(io.BytesIO(content)) as arrays:
                header = json.loads(arrays["header"].item())
                if header["format_version"] <= _FORMAT_VERSION and header["keys"] == _keys(case, key):
                    groups = [
                        Group(label, number, dimension, arrays[f"arr_{index}"])
                        for index, (label, number, dimension) in enumerate(header["groups"])
                    ]
                    return SourceMesh(header["shape"], arrays["points"], arrays["cells"], groups)
        except (BadZipFile, EOFError, KeyError, ValueError, zlib.error) as error:
            raise InputError(
                f"{name} is damaged ({error}). Remove it, to use the mesh's own file."
            ) from error
    return None


def _keys(case: Case, key: str) -> list[object]:
    """What decides the mesh before it is scaled, wherever its files lie."""
    names = [path.name for path in case.mesh.files.get(key, ())]
    later = [key] * bool(key) + [case.mesh.subdivide] * (case.mesh.subdivide > 1)  # as older copies lack them
    return [names, case.mesh.attribute, case.mesh.options, *later]
