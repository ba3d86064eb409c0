"""Meshing one of the bundled geometries with a case's options."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import gmsh
from pydantic import ValidationError

from fsi_opt.case import Case, nearest
from fsi_opt.errors import InputError
from fsi_opt.geometries import NAMES
from fsi_opt.geometries.builder import Builder
from fsi_opt.mesh.gmsh_model import current_mesh, gmsh_session
from fsi_opt.mesh.source import SourceMesh, assemble

# Guards against a mistyped size, which would keep gmsh busy for hours.
_MAX_CELLS = 5_000_000


@dataclass(frozen=True)
class Bundled:
    """A builder with its options, used as a `Script` is."""

    name: str
    geometry: Builder

    def draw(self) -> float:
        self.geometry.draw()
        return self.geometry.unit

    def generate(self) -> float:
        if self.geometry.cell_estimate() > _MAX_CELLS:
            raise InputError(f"these options ask for over {_MAX_CELLS:,} cells. Choose larger cells.")
        self.geometry.generate()
        return 1.0


def build_bundled(case: Case) -> SourceMesh:
    drawing = bundled(case)
    try:
        with gmsh_session():
            drawing.draw()
            drawing.generate()
            return assemble(current_mesh(drawing.name))
    except InputError as error:
        raise case.error(("mesh", "options"), str(error)) from error


def bundled(case: Case) -> Bundled:
    """The geometry that a case names, with its options checked."""
    name = str(case.mesh.geometry)
    if name not in NAMES:
        raise case.error(("mesh", "geometry"), f"there is no geometry '{name}'.{_choices(name, NAMES)}")
    builder = _builder(name)
    try:
        return Bundled(name, builder.model_validate(case.mesh.options))
    except ValidationError as error:
        fault = error.errors()[0]
        option = str(fault["loc"][0])
        allowed = builder.model_json_schema()["properties"].get(option, {}).get("enum")
        if fault["type"] == "extra_forbidden":
            message = f"{name} has no option '{option}'.{_choices(option, tuple(builder.model_fields))}"
        elif allowed:
            message = f"'{fault['input']}' is not a valid {option}.{_choices(str(fault['input']), allowed)}"
        else:
            message = f"{fault['input']!r} is not a valid {option}. {fault['msg']}."
        raise case.error(("mesh", "options", option), message) from error


def save_bundled(name: str, options: Mapping[str, object], path: Path) -> None:
    """Write a geometry's mesh to a .msh file."""
    with gmsh_session():
        _builder(name).model_validate(options).build()
        gmsh.write(str(path))


def _builder(name: str) -> type[Builder]:
    builder: type[Builder] = import_module(f"fsi_opt.geometries.{name}").Geometry
    return builder


def _choices(given: str, valid: tuple[str, ...]) -> str:
    return f"{nearest(given, valid)} Choose from: {', '.join(valid)}."
