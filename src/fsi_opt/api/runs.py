"""Cases, runs and their results."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from mpi4py import MPI

from fsi_opt.api.arguments import PathName, checked_case, optional_path
from fsi_opt.case import Case, bundled_cases, load_case, nearest
from fsi_opt.case.document import Overrides
from fsi_opt.case.materials import RESERVED_LAWS, LawKeys, register_law_name
from fsi_opt.errors import InputError
from fsi_opt.parallel import from_root, on_root
from fsi_opt.rom.methods import model_domain, reduced_solver
from fsi_opt.simulation import loop
from fsi_opt.store import result
from fsi_opt.store.folder import start_mode
from fsi_opt.store.frames import Frames

if TYPE_CHECKING:
    import pyvista
    from ufl.core.expr import Expr

    from fsi_opt.forms.materials import Moduli
    from fsi_opt.rom.compare import Comparison


def bundled_case(name: str, overrides: Overrides = ()) -> Case:
    """One of the cases that `fsi-opt init` lists."""
    cases = bundled_cases()
    if name not in cases:
        raise InputError(
            f"There is no bundled case '{name}'.{nearest(name, cases)} Cases: {', '.join(cases)}."
        )
    return load_case(cases[name], overrides)


class Result(result.Result):
    """A run's folder as it is now: `summary`, `history`, `case`, and the fields. Not collective."""

    @cached_property
    def _frames(self) -> Frames:
        return Frames(self.folder)

    @property
    def times(self) -> np.ndarray:
        """The times at which fields were written."""
        return self._frames.times

    def mesh(
        self, region: str, time: float | None = None, *, deformed: bool = True
    ) -> "pyvista.UnstructuredGrid":
        """The "fluid" or the "solid", with the fields of the frame nearest to `time`, or of the last."""
        return self._frames.mesh(region, self._frames.nearest(time), deformed)


class Simulation(loop.Simulation):
    """A run, set up and ready for `run` or `step`. The options are those of `fsi-opt run`."""

    def __init__(
        self,
        case: Case,
        folder: PathName,
        *,
        model: PathName | None = None,
        start_from: PathName | None = None,
        resume: bool = False,
        overwrite: bool = False,
        max_wall_time: float | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(
            checked_case(case),
            Path(folder),
            comm,
            make_stepper=loop.full_solver if model is None else partial(reduced_solver, Path(model)),
            domain=on_root(comm, lambda: model_domain(optional_path(model), case)),
            start=start_mode(resume, overwrite),
            start_from=optional_path(start_from),
            max_wall_time=max_wall_time,
        )

    def run(self, callback: Callable[[Self], object] | None = None) -> Result:
        """Run to the end, calling `callback` after each step. It may end the run early with `close`."""
        super().run(callback)
        return from_root(self.comm, lambda: Result(self.folder))


def run(
    case: Case,
    folder: PathName,
    *,
    callback: Callable[[Simulation], object] | None = None,
    model: PathName | None = None,
    start_from: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    max_wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Run a case into a folder. Raises InputError before it starts, and SolverError if it fails."""
    return Simulation(
        case,
        folder,
        model=model,
        start_from=start_from,
        resume=resume,
        overwrite=overwrite,
        max_wall_time=max_wall_time,
        comm=comm,
    ).run(callback)


def register_material(
    name: str,
    energy: "Callable[[Expr, Moduli], Expr]",
    *,
    small_strain: bool = False,
    constants: Mapping[str, float | None] | Sequence[str] = (),
    fibres: bool = False,
) -> None:
    """Let this process's cases say `material: NAME`.

    `energy(E, moduli)` gives, in UFL, the elastic energy per undeformed volume. E is Green's strain,
    3 × 3, or with `small_strain` its linear part; `moduli.mu` and `moduli.lam` are the Lamé constants.

    `constants` names the law's own, perhaps with defaults. A case gives them under `solid.constants`, and the
    law reads `moduli.constants[NAME]`. With `fibres`, `moduli.fibres` has the two families' unit vectors.
    """
    from fsi_opt.forms.materials import LAWS, Law

    if not name.isidentifier() or name.lower() in RESERVED_LAWS:
        raise InputError(
            f"'{name}' cannot name a material. Use letters, digits and underscores, and none of "
            f"{', '.join(RESERVED_LAWS)}."
        )
    if not isinstance(constants, Mapping):
        constants = dict.fromkeys([constants] if isinstance(constants, str) else constants)
    defaults = {key: None if value is None else float(value) for key, value in constants.items()}
    LAWS[name] = Law(energy, small_strain)
    register_law_name(name, LawKeys(defaults, fibres))


def compare(run: PathName, reference: PathName, *, comm: MPI.Comm = MPI.COMM_WORLD) -> "Comparison":
    """`fsi-opt compare`: the relative errors `fluid`, `solid` and, by column, `quantities`."""
    from fsi_opt.rom.compare import compare_runs

    return compare_runs(comm, Path(run), Path(reference))


def write_report(
    source: PathName,
    *,
    reference: PathName | None = None,
    output: PathName | None = None,
    time: float | None = None,
    animate: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Path:
    """`fsi-opt report`: the page of a run, a search or a model file. Returns the page's path."""
    from fsi_opt.report import pages

    return pages.write_report(
        comm, Path(source), optional_path(reference), optional_path(output), time, animate
    )
