"""The `time` section."""

from typing import Self

from pydantic import model_validator

from fsi_opt.case import limits
from fsi_opt.case.values import (
    Flag,
    NonNegative,
    Positive,
    Problem,
    Section,
    Tolerance,
)


class Time(Section):
    step: NonNegative = 0.0
    """The time step. Required, and above 0, unless `steady`."""
    end: NonNegative = 0.0
    """The last time, which need not be a multiple of `step`. Required, and above 0, unless `steady`."""
    steady: Flag = False
    """Solve for the steady state."""
    tolerance: Tolerance | None = None
    """The relative error of a step, for [adaptive steps](motion.md#adaptive-steps). `step` is the largest."""
    period: Positive | None = None
    """The length of a [cycle](blood.md#cycles), such as a heartbeat. Statistics and maps go by it."""
    until_periodic: Tolerance | None = None
    """Ends the run once two cycles differ by less than this; `end` is then the latest. It needs `period`."""

    @property
    def cycle(self) -> float | None:
        """`period`, unless the case is steady."""
        return None if self.steady else self.period

    @model_validator(mode="after")
    def _can_be_stepped(self) -> Self:
        if self.steady:
            return self
        for key in ("step", "end"):
            if key not in self.model_fields_set:
                raise Problem((key,), "this key is required, unless steady is true.")
            if getattr(self, key) == 0:
                raise Problem((key,), "must be greater than 0, got 0.")
        if self.end / self.step > limits.STEPS:
            raise ValueError(
                f"step {self.step:g} and end {self.end:g} make {self.end / self.step:.3g} steps, "
                f"more than the limit of {limits.STEPS:,}. Check both."
            )
        if self.period is None and self.until_periodic is not None:
            raise Problem(("until_periodic",), "this compares cycles. Give their length as time.period.")
        if self.period is not None and self.period < 2 * self.step:
            raise Problem(
                ("period",), f"{self.period:g} is less than two steps of {self.step:g}. Check both."
            )
        return self
