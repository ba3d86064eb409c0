"""What a benchmark is, what it finds, and where it runs."""

import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fsi_opt.case import Case, bundled_cases, load_case
from fsi_opt.errors import SolverError
from fsi_opt.parallel import on_root
from fsi_opt.simulation.loop import MakeStepper, Simulation, Watcher, full_solver
from fsi_opt.store.files import make_folder, replace_text
from fsi_opt.store.result import Result

log = logging.getLogger("fsi_opt")


@dataclass(frozen=True)
class Row:
    """One computed number. A comparison with NaN fails."""

    quantity: str
    computed: float
    published: float | None = None
    #: Relative to the published value, or to the scale that `within` was given.
    error: float | None = None
    tolerance: str = ""
    #: None where there is no pass mark.
    passed: bool | None = None


def shown(quantity: str, computed: float, published: float | None = None, scale: float | None = None) -> Row:
    """A number with no pass mark."""
    if published is None:
        return Row(quantity, float(computed))
    return Row(quantity, float(computed), published, float(computed - published) / (scale or published))


def within(
    quantity: str, computed: float, published: float, tolerance: float, scale: float | None = None
) -> Row:
    """A number that may differ from the published one by a share of it, or of `scale`."""
    error = float((computed - published) / (scale or published))
    return Row(quantity, float(computed), published, error, f"{100 * tolerance:g} %", abs(error) <= tolerance)


def bounded(
    quantity: str,
    computed: float,
    low: float | None = None,
    high: float | None = None,
    published: float | None = None,
) -> Row:
    """A number that must be at least `low`, at most `high`, or both."""
    limits = f"≤ {high:g}" if low is None else f"≥ {low:g}" if high is None else f"{low:g} to {high:g}"
    passed = (low is None or computed >= low) and (high is None or computed <= high)
    return Row(quantity, float(computed), published, None, limits, bool(passed))


def bundled(name: str, overrides: Mapping[str, Any] | None = None) -> Case:
    """A case of configs/, without fields for ParaView, and with some dotted keys replaced."""
    return load_case(bundled_cases()[name], {"output.fields_every": 0, **(overrides or {})})


@dataclass
class Bench:
    """Runs the benchmarks' cases, each in a folder of its own. Every method is collective."""

    comm: MPI.Comm
    folder: Path
    #: The full level, or the quick one.
    full: bool = False
    #: Whether to go on with the runs that the folder holds, or replace them.
    resume: bool = False
    watcher: Watcher = lambda _: nullcontext()
    _results: dict[str, Result] = field(default_factory=dict)

    def run(
        self,
        name: str,
        case: Case,
        start_from: Result | None = None,
        make_stepper: MakeStepper = full_solver,
    ) -> Result:
        """Run a case to its end in `folder / name`. Benchmarks that use one name share the run."""
        if name not in self._results:
            log.info("Running %s", self.folder / name)
            simulation = Simulation(
                case,
                self.folder / name,
                self.comm,
                make_stepper=make_stepper,
                start="resume" if self.resume and self._holds(name) else "overwrite",
                start_from=start_from.folder if start_from else None,
            )
            with self.watcher(simulation) as callback:
                self._results[name] = simulation.run(callback)
        return self._results[name]

    def geometry(self, name: str, script: str) -> Path:
        """Write a script for gmsh into the folder, and return its path."""
        path = (self.folder / f"{name}.geo").absolute()

        def write() -> None:
            make_folder(self.folder)
            replace_text(path, [script])

        on_root(self.comm, write)
        return path

    def _holds(self, name: str) -> bool:
        return bool(self.comm.bcast((self.folder / name).is_dir()))


@dataclass(frozen=True)
class Benchmark:
    """`measure` may raise SolverError, which fails the benchmark and leaves the others to run."""

    name: str
    title: str
    measure: Callable[[Bench], list[Row]]
    #: Expected on one core. With no quick level, None: it then runs only by name or with --full.
    quick_seconds: float | None
    full_seconds: float

    @property
    def has_lesser_level(self) -> bool:
        """Whether the quick level does less than the full one."""
        return self.quick_seconds not in (None, self.full_seconds)


def oscillation(result: Result, column: str) -> Mapping[str, float]:
    """A column's `mean`, `amplitude` and `frequency` over its last period."""
    found: Mapping[str, float] = result.summary["quantities"][column]
    if "mean" not in found:
        raise SolverError(f"{column} has not become periodic in {result.folder}.")
    return found
