"""The `mesh` section."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from fsi_opt.case.values import (
    Name,
    Options,
    Paths,
    Positive,
    Problem,
    Section,
)


class Mesh(Section):
    geometry: Annotated[Name, BeforeValidator(lambda v: v.lower() if isinstance(v, str) else v)] | None = None
    """A bundled builder. Give this or `file`."""
    options: Options = Field(default_factory=dict)
    """The builder's options, such as `resolution: coarse`."""
    file: Paths = ()
    """A `.msh`, `.geo` or `.xdmf` file, or `[cells.xdmf, facets.xdmf]`."""
    scale: Positive = 1.0
    """Multiplies the coordinates."""
    attribute: Name | None = None
    """The XDMF attribute that holds the tags, if there are several."""

    @property
    def label(self) -> str:
        """The name of the builder, or those of the files."""
        return self.geometry or " and ".join(path.name for path in self.file)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.geometry and self.file:
            raise ValueError("give geometry or file, not both. A value of null removes one.")
        if not self.geometry and not self.file:
            raise ValueError("give geometry (a bundled builder) or file (a mesh of your own).")
        if self.file and self.options:
            raise Problem(
                ("options",), "these are for a bundled geometry, and do nothing to a file. Remove them."
            )
        return self
