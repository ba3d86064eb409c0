"""When old Jacobians cost more than new ones."""

from fsi_opt import tuning


class JacobianLag:
    """Keeps the cost per step since the last rebuild, that rebuild included, at its least.

    That is so just when the latest step begins to cost more than this average. Costs are counted in
    iterations and not timed, so that runs are repeatable.
    """

    def __init__(self) -> None:
        self._setup_cost, self._cost, self._steps = 0.0, 0.0, 0
        #: Whether the next step should rebuild them.
        self.due = True

    def renew(self, setup_cost: float) -> None:
        """Count from a rebuild."""
        self._setup_cost, self._cost, self._steps = setup_cost, setup_cost, 0

    def count(self, iterations: int) -> None:
        """Count a step."""
        self._cost += iterations
        self._steps += 1
        self.due = iterations * self._steps > self._cost or iterations >= tuning.DEAR_STEP * self._setup_cost
