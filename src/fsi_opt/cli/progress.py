"""A run's progress: a bar on a terminal, plain lines in a log."""

import math
from time import perf_counter
from typing import TYPE_CHECKING, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from fsi_opt.cli import terminal

if TYPE_CHECKING:
    from fsi_opt.simulation.loop import Simulation

_BAR_SECONDS = 0.2
_LINE_SECONDS = 5.0


class RunProgress:
    """A callback for `Simulation.run`, inside a `with` block."""

    def __init__(self, simulation: "Simulation") -> None:
        self._start, self._end = simulation.time, simulation.case.time.end
        self._began = self._due = perf_counter()
        console = Console(stderr=True)
        # Redrawn from the loop: a drawing thread would take time from the solver.
        self._bar = Progress(
            BarColumn(bar_width=None),
            TaskProgressColumn(),
            TextColumn("{task.description}"),
            console=console,
            auto_refresh=False,
            transient=True,
        )
        self._task = self._bar.add_task("", total=1.0)
        self._on_terminal = console.is_interactive and simulation.comm.rank == 0

    def __enter__(self) -> Self:
        if self._on_terminal:
            self._bar.start()
        return self

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        if self._on_terminal:
            self._bar.stop()

    def __call__(self, simulation: "Simulation") -> None:
        now = perf_counter()
        if now < self._due or simulation.case.time.steady:
            return
        done, elapsed = (simulation.time - self._start) / (self._end - self._start), now - self._began
        text = (
            f"t = {simulation.time:.6g} of {self._end:g}, step {simulation.steps}, "
            f"{simulation.iterations} iterations, {terminal.duration(elapsed * (1 - done) / done)} left"
        )
        if test := simulation.periodicity:
            text += " at most" + ("" if math.isnan(test.change) else f", cycles differ by {test.change:.2g}")
        if self._on_terminal:
            self._bar.update(self._task, completed=done, description=text, refresh=True)
            self._due = now + _BAR_SECONDS
        else:
            terminal.print_message(text)
            self._due = now + max(_LINE_SECONDS, min(elapsed / 50, 300))
