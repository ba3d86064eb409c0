"""The `output` section."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from fsi_opt.case.values import (
    Count,
    Flag,
    Name,
    Number,
    Point,
    PositiveCount,
    Section,
    Tags,
)


class Snapshots(Section):
    every: PositiveCount = 1
    """Steps between snapshots."""
    start: Number = 0.0
    """The time of the first."""


def _switch(value: Any) -> Any:
    return {"true": {}, "false": None}.get(value.lower(), value) if isinstance(value, str) else value


def _each_under_its_name(value: Any) -> Any:
    return (
        value
        if isinstance(value, dict)
        else {str(tag): tag for tag in (value if isinstance(value, list) else [value])}
    )


class Output(Section):
    probes: dict[Name, Point] = Field(default_factory=dict)
    """Undeformed positions. One in the solid or on the interface moves with it; one in the fluid stays."""
    forces: dict[Name, Tags] = Field(default_factory=dict)
    """Boundaries on which the fluid's force, its moment and its power are recorded."""
    flows: Annotated[
        dict[Name, Tags],
        BeforeValidator(_each_under_its_name, json_schema_input_type=dict[Name, Tags] | Tags),
    ] = Field(default_factory=dict)
    """Boundaries whose outflow and mean pressure are recorded, as `NAME_flow_rate` and `NAME_pressure`."""
    fields_every: Count = 10
    """Steps between fields for ParaView; 0 for none."""
    maps: Flag = True
    """With `time.period`, gathers the [maps](blood.md#maps) of `cycle.xdmf`."""
    checkpoint_every: Count = 200
    """Steps between checkpoints; 0 for only at the end. At the default, a reduced run writes one a second
    at most.
    """
    snapshots: Annotated[Snapshots | None, BeforeValidator(_switch)] = None
    """What `rom build` and `compare` read; none are kept unless given."""
