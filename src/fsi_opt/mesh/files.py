"""Choosing the reader for a user's mesh files. Each needs libraries that are slow to import."""

from pathlib import Path

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import Contents, MissingFile, join
from fsi_opt.mesh.geo_constants import Constants
from fsi_opt.mesh.grids import Grid, require_attribute, tagged_contents
from fsi_opt.mesh.source import SourceMesh, assemble

_FORMATS = (
    ".msh and .geo (gmsh), .xdmf, .vtu, .vtk, .h5 (legacy FEniCS), .inp (Abaqus, CalculiX), .med (Salome) "
    "and SimVascular's folders"
)


def read_files(
    paths: tuple[Path, ...],
    attribute: str | None,
    must_have_it: bool = True,
    constants: Constants | None = None,
) -> SourceMesh:
    """The one mesh that these files make up. The suffix alone decides how a file is read.

    `attribute` is `mesh.attribute`, which unless `must_have_it` may be meant for another mesh.
    `constants` are for the .geo scripts.
    """
    grids: list[Grid] = []
    parts: list[Contents] = []
    surfaces: list[Path] = []
    try:
        for path in paths:
            _read(path, attribute, constants or {}, grids, parts, surfaces)
        if attribute is not None and grids and must_have_it:
            require_attribute(grids, attribute)
        parts += tagged_contents(grids, attribute)
        if surfaces:
            from fsi_opt.mesh.vtk_file import read_surface

            if not parts:
                raise InputError(f"{surfaces[0].name} is a surface. List the file of the cells too.")
            volume = join(parts)
            parts = [volume, *(read_surface(path, volume) for path in surfaces)]
    except OSError as error:
        raise InputError(f"cannot read the mesh: {error}") from error
    return assemble(*parts)


def _read(
    path: Path,
    attribute: str | None,
    constants: Constants,
    grids: list[Grid],
    parts: list[Contents],
    surfaces: list[Path],
) -> None:
    """Add what a file holds to one of the lists."""
    if not path.exists():
        raise MissingFile(f"there is no file {path}. Paths are relative to the case file.")
    match "folder" if path.is_dir() else path.suffix.lower():
        case ".msh" | ".geo" as suffix:
            from fsi_opt.mesh.gmsh_file import read_geo, read_msh

            parts.append(read_geo(path, constants) if suffix == ".geo" else read_msh(path))
        case ".xdmf" | ".xmf":
            from fsi_opt.mesh.xdmf_file import read_xdmf

            grids += read_xdmf(path)
        case ".vtu" | ".vtk" | "folder":
            from fsi_opt.mesh.vtk_file import read_vtk, surface_files, volume_file

            volume = volume_file(path) if path.is_dir() else path
            grids += read_vtk(volume)
            surfaces += surface_files(volume)
        case ".vtp":
            surfaces.append(path)
        case ".h5" | ".hdf5":
            from fsi_opt.mesh.hdf5_files import read_fenics

            grids += read_fenics(path)
        case ".med" | ".mmed" | ".rmed":
            from fsi_opt.mesh.hdf5_files import read_med

            parts.append(read_med(path, attribute))
        case ".inp":
            from fsi_opt.mesh.inp_file import read_inp

            parts += read_inp(path)
        case _:
            raise InputError(
                f"cannot read '{path.name}': the mesh formats are {_FORMATS}. Convert it with gmsh or "
                "`meshio convert`."
            )
