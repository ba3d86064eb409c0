"""The discrete adjoint of the full solver: its steps, differentiated in reverse mode from the last back.

A *weight* of some quantity is the derivative of the Lagrangian by it: the objective plus the multipliers
times the residuals. Weights at local nodes, and all sums, are this rank's share.
"""

from fsi_opt.errors import InputError


class Unsupported(InputError):
    """The adjoint does not cover something. Differences of runs may still give the gradient."""
