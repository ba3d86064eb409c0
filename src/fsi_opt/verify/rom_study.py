"""What the studies of the paper's reduced models share: one trial of a model against its own training run."""

import csv
import io
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsi_opt.errors import SolverError
from fsi_opt.parallel import from_root, on_root
from fsi_opt.rom.compare import compare_runs
from fsi_opt.rom.methods import build_model, reduced_solver
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.projection.methods import SAMPLED_CELLS
from fsi_opt.store.files import replace_text
from fsi_opt.store.result import Result
from fsi_opt.verify.benchmark import Bench, Row, bounded, shown

log = logging.getLogger("fsi_opt")

SIDES = ("fluid", "solid", "control")


@dataclass(frozen=True)
class Variant:
    """A kind of model: the keys that it is built with, and those that it is run with."""

    name: str
    model: str  #: variants with the same one share their model files
    build_keys: Mapping[str, Any]
    run_keys: Mapping[str, Any]


#: The paper's own, which assembles on the whole mesh; and the default, on sampled cells.
LSPG = Variant("lspg", "lspg", {"rom.method": "lspg", "rom.empirical_quadrature": False}, {})
SAMPLED = Variant("lspg-sampled", "sampled", {"rom.method": "lspg"}, {})
PREVIOUS_STEP = Variant("lspg-previous-step", "lspg", LSPG.build_keys, {"rom.lspg_jacobian": "previous_step"})
NOT_ENRICHED = Variant("lspg-not-enriched", "bare", {**LSPG.build_keys, "rom.enrichment_tolerance": None}, {})
GALERKIN = Variant("galerkin", "galerkin", {"rom.method": "galerkin"}, {})
STATE_NORM = Variant("lspg-state-norm", "state", {**LSPG.build_keys, "rom.residual_norm": "state"}, {})
LEAST_SQUARES = Variant(
    "hybrid-least-squares", "hybrid", {"rom.method": "hybrid"}, {"rom.matching": "least_squares"}
)
HYBRID = Variant("hybrid", "hybrid", {"rom.method": "hybrid"}, {})


@dataclass(frozen=True)
class Trial:
    """A reduced run, which may have blown up."""

    variant: Variant
    tolerance: float
    model: ModelFile
    run: Result
    #: Of the fields `fluid` and `solid` and of the history's columns; NaN if the run did not finish.
    errors: Mapping[str, float]

    @property
    def finished(self) -> bool:
        return bool(self.run.summary["status"] == "finished")

    @property
    def label(self) -> str:
        modes = " + ".join(str(self.model.modes[side]) for side in SIDES if side in self.model.modes)
        cells = self.model.modes.get(SAMPLED_CELLS)
        return f"{self.variant.name}, {self.tolerance:.0e}, {modes} modes" + f", {cells} cells" * bool(cells)


class Study:
    """Models of one full run over a window, each judged against that run. Every method is collective."""

    def __init__(
        self, bench: Bench, name: str, reference: Result, window: tuple[float, float], columns: Sequence[str]
    ) -> None:
        self.bench, self.name, self.reference, self.window, self.columns = (
            bench,
            name,
            reference,
            window,
            columns,
        )
        self.trials: list[Trial] = []
        self._built: set[str] = set()

    def attempt(self, variant: Variant, tolerance: float) -> Trial:
        """Build a model, unless it is there to resume with, and run it over the window."""
        bench, comm = self.bench, self.bench.comm
        path = bench.folder / f"{self.name}-{variant.model}-{tolerance:.0e}.h5"
        if path.name not in self._built and not (bench.resume and from_root(comm, path.exists)):
            log.info("Building %s", path)
            keys = {**variant.build_keys, "rom.pod_tolerance": tolerance, "rom.window": list(self.window)}
            build_model(comm, [self.reference.folder], path, keys)
        self._built.add(path.name)

        name = f"{self.name}-{variant.name}-{tolerance:.0e}"
        # Smaller steps do not save an unstable model: they only make it slow to fail.
        keys = {**variant.run_keys, "time.end": self.window[1], "coupling.max_halvings": 0}
        with suppress(SolverError):
            bench.run(name, self.reference.case.with_overrides(keys), None, partial(reduced_solver, path))
        run = from_root(comm, lambda: Result(bench.folder / name))
        errors = dict.fromkeys(["fluid", "solid", *self.columns], np.nan)
        if run.summary["status"] == "finished":
            found = compare_runs(comm, run.folder, self.reference.folder)
            known = {"fluid": found.fluid, "solid": found.solid, **found.quantities}
            errors |= {key: value for key in errors if (value := known[key]) is not None}
        self.trials.append(Trial(variant, tolerance, from_root(comm, lambda: ModelFile(path)), run, errors))
        return self.trials[-1]

    def rows(self, trial: Trial, most_field_error: float | None = None) -> list[Row]:
        """A trial's errors, or how far it came."""
        label = f"{self.name}, {trial.label}: "
        if not trial.finished and most_field_error is None:
            return [shown(label + "blew up after t =", trial.run.summary["time"])]
        return [
            shown(f"{label}{key} error", error)
            if most_field_error is None or key in self.columns
            else bounded(f"{label}{key} error", error, high=most_field_error)
            for key, error in trial.errors.items()
        ]

    def write(self) -> None:
        """Write NAME.csv, with a row for each trial, and the pictures NAME-*.png."""
        on_root(self.bench.comm, self._write)

    def _write(self) -> None:
        from fsi_opt.verify.rom_plots import draw_errors, draw_histories

        records = [self._record(trial) for trial in self.trials]
        text = io.StringIO()
        table = csv.DictWriter(text, list(records[0]), lineterminator="\n")
        table.writeheader()
        table.writerows(records)
        stem = self.bench.folder / self.name
        replace_text(stem.with_name(f"{self.name}.csv"), [text.getvalue()])
        draw_errors(self, stem.with_name(f"{self.name}-errors.png"))
        draw_histories(self, stem.with_name(f"{self.name}-histories.png"))

    def _record(self, trial: Trial) -> dict[str, Any]:
        summary, model = trial.run.summary, trial.model
        return {
            "variant": trial.variant.name,
            "pod_tolerance": trial.tolerance,
            **{f"{side}_modes": model.modes.get(side) for side in SIDES},
            SAMPLED_CELLS: model.modes.get(SAMPLED_CELLS),
            **{f"{key}_error": error for key, error in trial.errors.items()},
            **{key: summary[key] for key in ("status", "time", "mean_iterations", "seconds_per_step")},
            "build_seconds": model.figures["build_seconds"],
        }
