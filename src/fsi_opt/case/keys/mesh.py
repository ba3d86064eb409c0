"""The `mesh` section."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationInfo, model_validator

from fsi_opt.case.values import (
    Name,
    Options,
    Paths,
    Positive,
    PositiveCount,
    Problem,
    Section,
    described,
)

#: The `region` that is all of a mesh's cells.
ALL_CELLS = "all"
#: In `Mesh.files`, the key of a mesh that is not of one side alone.
WHOLE = ""


class SideFiles(Section):
    fluid: Paths = ()
    solid: Paths = ()


def _files(value: Any, info: ValidationInfo) -> tuple[Path, ...] | SideFiles:
    kind: TypeAdapter[Any] = TypeAdapter(SideFiles if isinstance(value, dict) else Paths)
    files: tuple[Path, ...] | SideFiles = kind.validate_python(value, context=info.context)
    return files


Files = Annotated[
    tuple[Path, ...] | SideFiles,
    PlainValidator(_files),
    described("path, list of paths, or side: paths", {"type": ["number", "string", "array", "object"]}),
]


class Mesh(Section):
    geometry: Annotated[Name, BeforeValidator(lambda v: v.lower() if isinstance(v, str) else v)] | None = None
    """A bundled builder. Give this or `file`."""
    options: Options = Field(default_factory=dict)
    """The builder's options, such as `resolution: coarse`; or the [constants of a `.geo`](shapes.md)."""
    file: Files = ()
    """A [file or folder](meshes.md), `[cells.xdmf, facets.xdmf]`, or `{fluid: ..., solid: ...}`."""
    scale: Positive = 1.0
    """Multiplies the coordinates."""
    subdivide: PositiveCount = 1
    """Cuts every edge of the mesh into this many parts, as [`converge`](converge.md) does."""
    attribute: Name | None = None
    """Which attribute holds the tags, if a file has several; or which mesh of a `.med` file to take."""

    @property
    def is_separate(self) -> bool:
        """Whether each side has a mesh of its own."""
        return isinstance(self.file, SideFiles)

    @property
    def files(self) -> dict[str, tuple[Path, ...]]:
        """The files of each mesh, by its side or under WHOLE. Empty for a bundled geometry."""
        files = dict(self.file) if isinstance(self.file, SideFiles) else {WHOLE: self.file}
        return {key: paths for key, paths in files.items() if paths}

    @property
    def scripts(self) -> list[Path]:
        """The .geo scripts among the files."""
        return [path for paths in self.files.values() for path in paths if path.suffix.lower() == ".geo"]

    @property
    def label(self) -> str:
        """The name of the builder, or those of the files."""
        return self.geometry or " and ".join(path.name for paths in self.files.values() for path in paths)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.geometry and self.file:
            raise ValueError("give geometry or file, not both. A value of null removes one.")
        if not self.geometry and not self.file:
            raise ValueError("give geometry (a bundled builder) or file (a mesh of your own).")
        if self.file and self.options and not self.scripts:
            raise Problem(
                ("options",),
                "these are for a bundled geometry or a .geo script, and do nothing here. Remove them.",
            )
        return self
