"""Reading gmsh's own files: meshes, which are data, and .geo scripts, which are run."""

import logging
import re
import signal
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

import gmsh
import numpy as np

from fsi_opt.errors import InputError, Stopped
from fsi_opt.mesh.apart import NoAnswer, call_apart
from fsi_opt.mesh.contents import Block, Contents, from_vtk_order, split_by_tag
from fsi_opt.mesh.geo_constants import Constants
from fsi_opt.mesh.gmsh_model import current_mesh, generate, gmsh_session
from fsi_opt.mesh.shapes import DIMENSION

log = logging.getLogger("fsi_opt")

_MOST_WARNINGS = 10
_HEADER = re.compile(rb"\s*(?:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+(\d)\S*\s+(\d))", re.DOTALL)
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)
_MESHIO_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
#: meshio leaves these in gmsh's order of nodes. The columns give VTK's.
_LEFT_IN_GMSH_ORDER = {
    "wedge18": [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16],
    "pyramid14": [0, 1, 2, 3, 4, 5, 8, 10, 6, 7, 9, 11, 12, 13],
}


@dataclass(frozen=True)
class Script:
    """A .geo file with values for its constants. Use it in a process of its own: a script can end its
    process, and its macros outlive gmsh's session.
    """

    path: Path
    constants: Constants

    @property
    def name(self) -> str:
        return self.path.name

    def draw(self) -> float:
        """Run it in gmsh's current model. Returns the length that is drawn as 1."""
        for name, value in self.constants.items():
            if isinstance(value, str):
                gmsh.parser.setString(name, [value])
            else:
                gmsh.parser.setNumber(name, value)
        gmsh.logger.start()
        with _with_line_end(self.path) as path:
            # Unlike gmsh.open, this does not also run a neighbouring .opt file.
            gmsh.parser.parse(str(path))
        gmsh.model.occ.synchronize()
        gmsh.model.geo.synchronize()
        # gmsh applies this factor only as it saves a mesh.
        return float(gmsh.option.getNumber("Mesh.ScalingFactor"))

    def generate(self) -> float:
        """Mesh what was drawn. Returns the factor that the nodes' coordinates still need."""
        # RefineMesh leaves first-order cells, whatever order was asked for.
        if any("Refining mesh" in line for line in gmsh.logger.get()):
            gmsh.model.mesh.setOrder(int(gmsh.option.getNumber("Mesh.ElementOrder")))
        generate()
        return float(gmsh.option.getNumber("Mesh.ScalingFactor"))


@contextmanager
def _with_line_end(path: Path) -> Iterator[Path]:
    """gmsh silently runs only the first command of a last line that has no line end."""
    script = path.read_bytes()
    if script.rpartition(b"\n")[2].count(b";") < 2:
        yield path
        return
    # The mended copy must lie beside the script, to find the files that it includes.
    with NamedTemporaryFile(dir=path.parent, prefix=f".{path.stem}-", suffix=".geo") as copy:
        copy.write(script + b"\n")
        copy.flush()
        yield Path(copy.name)


def read_geo(path: Path, constants: Constants) -> Contents:
    """Run the script and mesh its model, at second order unless the script says otherwise."""
    # Mended here, where the copy is removed even if the script ends its process.
    with _with_line_end(path) as whole, explaining_exit(path.name):
        return call_apart(_run_geo, Script(whole, constants), path.name, meanwhile=stop_if_asked)


@contextmanager
def explaining_exit(name: str) -> Iterator[None]:
    """Say why the process in which gmsh worked on `name` ended without an answer."""
    try:
        yield
    except NoAnswer as error:
        if -error.status in (signal.SIGINT, signal.SIGTERM):
            raise Stopped(f"Stopped on request, while meshing {name}.") from None
        if error.status < 0 or error.last_words:
            cause = f"gmsh ended with status {error.status} on {name}. Try it in gmsh.\n{error.last_words}"
        else:
            cause = f"{name}, or a file that it includes, has an Exit command, which ends gmsh. Remove it."
        raise InputError(cause.strip()) from None


def stop_if_asked() -> None:
    # Imported here, or the process that meshes would start MPI.
    from mpi4py import MPI

    from fsi_opt import interrupts

    interrupts.check(MPI.COMM_SELF)


def _run_geo(script: Script, name: str) -> Contents:
    with gmsh_session():
        try:
            script.draw()
            factor = script.generate()
        finally:
            _pass_on_warnings(name)
        mesh = current_mesh(name)
        assert mesh.points is not None
        return replace(mesh, points=mesh.points * factor)


def _pass_on_warnings(name: str) -> None:
    lines = [line.partition(":")[2].strip() for line in gmsh.logger.get() if line.startswith("Warning")]
    # gmsh ends with a summary of the warnings, which starts with a rule.
    warnings = list(dict.fromkeys(takewhile(lambda line: not line.startswith("---"), lines)))
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning("%s: gmsh warns: %s", name, warning)
    if len(warnings) > _MOST_WARNINGS:
        log.warning("%s: gmsh has %d more warnings.", name, len(warnings) - _MOST_WARNINGS)


def read_msh(path: Path) -> Contents:
    content = path.read_bytes().removeprefix(BOM_UTF8)
    header = _HEADER.match(content)
    # gmsh would run anything without this header as a script.
    if header is None or header[2] not in (b"2", b"4"):
        raise InputError(
            f"{path.name} is not a gmsh mesh of format 2.2 or 4.1, which starts with $MeshFormat. Export it "
            "from gmsh in one of those. If it is a gmsh script that you trust, name it .geo."
        )
    if b"$EndElements" not in content:
        raise InputError(f"{path.name} has no elements, or is cut short. Mesh the model and save it again.")
    content = content[header.start(1) :]
    if header[3] == b"0":
        content = content.replace(b"\r\n", b"\n")
    # A copy in a folder of its own has no .opt file beside it, which gmsh would run.
    with TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        if header[2] == b"2":
            return _read_version_2(copy, path.name, _names(content))
        with gmsh_session():
            gmsh.merge(str(copy))
            return current_mesh(path.name)


def _names(content: bytes) -> dict[tuple[int, int], str]:
    """meshio keeps only one of the groups that share a name."""
    section = content.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    found = _NAME.findall(section.decode(errors="replace"))
    return {(int(dimension), int(number)): name for dimension, number, name in found}


def _read_version_2(path: Path, name: str, names: dict[tuple[int, int], str]) -> Contents:
    """Here each element has its own tag. gmsh would spread it over the element's whole entity."""
    import meshio

    # meshio 5.3 reads these two, and then fails to look up their dimension.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    try:
        mesh = meshio.gmsh.read(path)
    except (meshio.ReadError, ValueError, IndexError, KeyError, AssertionError) as error:
        raise InputError(f"{name} is damaged ({error!r}). Export it again.") from error
    blocks = []
    all_tags = mesh.cell_data.get("gmsh:physical") or [np.zeros(len(cells), int) for cells in mesh.cells]
    for cells, tags in zip(mesh.cells, all_tags, strict=True):
        word = cells.type.rstrip("0123456789")
        shape = _MESHIO_SHAPES.get(word, word)
        nodes = from_vtk_order(shape, cells.data[:, _LEFT_IN_GMSH_ORDER.get(cells.type, slice(None))])
        for block in split_by_tag(shape, nodes, tags):
            label = names.get((DIMENSION[shape], block.number or 0), "")
            blocks.append(replace(block, name=label) if block.number else Block(shape, block.nodes))
    return Contents(name, mesh.points, blocks)
