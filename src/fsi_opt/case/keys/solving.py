"""The `coupling` and `solvers` sections."""

from typing import Literal

from pydantic import Field

from fsi_opt.case.values import (
    Flag,
    Halvings,
    NonNegative,
    PetscOptions,
    Positive,
    PositiveCount,
    Section,
    Tolerance,
)

Refresh = Literal["iteration", "step", "adaptive"]


class Coupling(Section):
    method: Literal["sqp", "dirichlet_neumann"] = "sqp"
    """How fluid and solid are brought to agree."""
    jacobian: Literal["reuse", "inexact", "exact"] = "reuse"
    """A preset for `refresh` and `shape_derivatives`: adaptive, false; iteration, false; iteration, true."""
    tolerance: Tolerance = 1e-6
    """On the control's relative increment, with a floor at rest."""
    max_iterations: PositiveCount = 50
    """A step that needs more has failed."""
    regularization: NonNegative = 0.0
    """The weight δ of the control's H1 norm."""
    refresh: Refresh | None = None
    """When Jacobians are rebuilt; from `jacobian` unless given."""
    shape_derivatives: Flag | None = None
    """Whether the fluid's Jacobian includes the mesh's motion; from `jacobian` unless given."""
    sensitivities: Literal["auto", "dense", "implicit"] = "auto"
    """Whether the sensitivity matrices are formed; `auto` goes by the size of the interface."""
    relaxation: Positive = 0.05
    """Aitken's first relaxation factor, for `dirichlet_neumann`."""
    max_halvings: Halvings = 4
    """How often a failed step may be halved; 0 for never."""

    @property
    def refresh_policy(self) -> Refresh:
        return self.refresh or ("adaptive" if self.jacobian == "reuse" else "iteration")

    @property
    def uses_shape_derivatives(self) -> bool:
        return self.jacobian == "exact" if self.shape_derivatives is None else self.shape_derivatives


class Solvers(Section):
    preset: Literal["auto", "direct", "iterative"] = "auto"
    """The linear solvers that the options below adjust. `auto` goes by size, memory and ranks."""
    kernels: Literal["vectorised", "dolfinx"] = "vectorised"
    """What computes residuals and Jacobians from the forms. Both give the same; dolfinx's are slower."""
    fluid: PetscOptions = Field(default_factory=dict)
    """PETSc options for the fluid, without a prefix."""
    solid: PetscOptions = Field(default_factory=dict)
    """PETSc options for the solid."""
    mesh: PetscOptions = Field(default_factory=dict)
    """PETSc options for the mesh's motion."""
    coupled: PetscOptions = Field(default_factory=dict)
    """PETSc options for the coupled system."""
