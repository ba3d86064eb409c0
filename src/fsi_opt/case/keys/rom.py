"""The `rom` section."""

from typing import Literal

from pydantic import Field

from fsi_opt.case.values import (
    Flag,
    Fraction,
    Interval,
    Name,
    NonNegative,
    Positive,
    PositiveCount,
    Samples,
    Section,
)


class Rom(Section):
    method: Literal["hyper", "lspg", "galerkin", "hybrid"] = "hyper"
    """The kind of reduced model."""
    pod_tolerance: Fraction = 1e-6
    """Where the bases are truncated; 0 keeps all modes."""
    enrichment_tolerance: NonNegative | None = 0.1
    """Where the enrichment of the bases stops; null for no enrichment."""
    lspg_jacobian: Literal["current", "previous_step"] = "current"
    """The state at which `lspg` takes its Jacobian."""
    residual_norm: Literal["energy", "state"] = "energy"
    """The norm whose dual `lspg` minimises: that of a step's energy, or the paper's, of the state."""
    empirical_quadrature: Flag = True
    """Whether `lspg` assembles on a few weighted cells. If false, on the whole mesh, as in the paper."""
    matching: Literal["weak", "least_squares"] | None = None
    """How a reduced control matches the velocities. Unless given, `weak` for `hybrid` only."""
    jacobian_samples: PositiveCount = 24
    """The most snapshots of each run at which the paper's methods take their offline Jacobians."""
    window: Interval | None = None
    """The times to train on; all unless given."""
    ranges: dict[Name, Interval] = Field(default_factory=dict)
    """The parameters that `rom train` varies."""
    samples: Samples = 8
    """The number of training runs."""
    validation_samples: Samples = 3
    """The number of further full runs, at unseen parameters, on which `rom train` measures the errors.
    Half as many again calibrate the error indicator, or as many with `target_error`."""
    target_error: Positive | None = None
    """The relative error of the fields that `rom train` aims for, by adding runs and modes."""
    max_samples: PositiveCount = 32
    """The most training runs that `target_error` may lead to."""

    @property
    def tolerance(self) -> float:
        """The POD's tolerance in the paper's methods."""
        return 1e-6 if self.pod_tolerance is None else self.pod_tolerance
