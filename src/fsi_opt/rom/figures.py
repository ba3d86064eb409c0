"""What a model's file says of how it was built, what it cost and how well it does."""

from typing import Literal, NotRequired, TypedDict

from pydantic import BaseModel


class RunErrors(TypedDict):
    """A reduced run against a full one, as `compare` has it. One that failed has no errors."""

    parameters: dict[str, float]
    status: Literal["finished", "failed"]
    quantities: dict[str, float | None]
    fluid: NotRequired[float | None]
    solid: NotRequired[float | None]
    against_variation: NotRequired[dict[str, float]]
    defect: NotRequired[float | None]
    error_indicator: NotRequired[float | None]


class Calibration(TypedDict):
    """A reduced run against a full one, as the estimates of other runs' errors need it."""

    #: Each field's error against its variation.
    fields: dict[str, float]
    #: Some times since its first step, and each column's error and variation up to each of those.
    elapsed: list[float]
    errors: dict[str, list[float]]
    variations: dict[str, list[float]]
    parameters: NotRequired[dict[str, float]]
    #: The larger of `compare`'s two field errors.
    error: NotRequired[float]
    defect: NotRequired[float]


class Figures(TypedDict, total=False):
    """The attribute `figures`, which `rom info` prints. Stored models have these names."""

    # The `rom` keys of the build that its method heeds.
    pod_tolerance: float
    enrichment_tolerance: float | None
    matching: str
    lspg_jacobian: str
    residual_norm: str

    build_seconds: float
    peak_memory_bytes: int
    sample_points: int
    #: Of a hyper-reduced model, the largest field error on the runs that it was built from.
    training_error: float
    #: The error indicator over the defect.
    indicator_factor: float
    #: The replays of the training runs, to which `rom train` adds its calibration runs.
    calibration: list[Calibration]
    #: Whether the runs oscillate by themselves, so that their phase is not the loads'.
    cycle: bool
    #: The number of parts of the ranges that have their own bases, if there are several.
    regions: int
    #: The ranges of the parameters that enter the mesh. The model's own mesh is that of their middle.
    shape_ranges: dict[str, tuple[float, float]]

    # Added by `rom train`.
    #: The parameters of the full runs that gave `indicator_factor`, and steered towards `target_error`.
    calibration_points: list[dict[str, float]]
    #: Against full runs that had no part in the model or its indicator.
    validation: list[RunErrors]
    #: In place of `validation` if there are no such runs: against the training runs.
    replay: list[RunErrors]
    #: The time at which a run starts, if the snapshots are of a cycle that had settled by a later one.
    start_time: float
    speed_up: float
    target_error: float
    target_met: bool
    full_runs_seconds: float
    break_even_queries: int


class SolverOptions(BaseModel, frozen=True):
    """Those of the figures that decide how a model is solved. Each is the `rom` key of its name."""

    matching: Literal["weak", "least_squares"] | None = None
    lspg_jacobian: Literal["current", "previous_step"] = "current"
    enrichment_tolerance: float | None = None
