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
    pod_tolerance: Fraction | None = None
    """The share of the energy that the bases leave out; 0 keeps all modes. Unless given, `hyper` goes by
    `target_error`, and the other methods take 1e-6."""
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
    """The times to train on.

    Unless given, all; or a few settled periods of a flow that oscillates by itself.
    """
    ranges: dict[Name, Interval] = Field(default_factory=dict)
    """The parameters that `rom train` varies. They may change the [shape](parametric-models.md#shapes)."""
    samples: Samples | None = None
    """The number of training runs to begin with. Unless given, 8 without a target; with one, 3 for one
    parameter and 2 n + 2 for n. Each parameter of the shape adds 4."""
    validation_samples: Samples = 3
    """The number of further full runs, at unseen parameters, on which `rom train` measures the errors.
    Half as many again calibrate the error indicator, or as many with `target_error`."""
    target_error: Positive | None = None
    """The error to aim for in the fields and the monitored columns, each against its own variation.
    Unless given, 0.02 for `hyper` without a `pod_tolerance`, and otherwise none."""
    max_samples: PositiveCount = 32
    """The most training runs that `target_error` may lead to."""

    @property
    def tolerance(self) -> float:
        """The POD's tolerance in the paper's methods."""
        return 1e-6 if self.pod_tolerance is None else self.pod_tolerance

    @property
    def by_accuracy(self) -> bool:
        """Whether the build chooses the modes."""
        return self.method == "hyper" and self.pod_tolerance is None

    @property
    def target(self) -> float | None:
        """The error to aim for, if any."""
        return self.target_error or (0.02 if self.by_accuracy else None)

    @property
    def first_samples(self) -> int:
        if self.samples is not None or not self.by_accuracy:
            return self.samples or 8
        return 3 if len(self.ranges) == 1 else 2 * len(self.ranges) + 2
