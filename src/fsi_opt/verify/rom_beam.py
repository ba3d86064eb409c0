"""The method paper's reduced models of the elastic beam."""

from itertools import pairwise

import numpy as np

from fsi_opt.verify.benchmark import Bench, Benchmark, Row, bounded, bundled
from fsi_opt.verify.rom_study import (
    GALERKIN,
    LSPG,
    NOT_ENRICHED,
    PREVIOUS_STEP,
    SAMPLED,
    STATE_NORM,
    Study,
    Trial,
)

_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_QUICK_TOLERANCES = (1e-4, 1e-6)
#: From this tolerance on, both field errors must be below the bound.
_ACCURATE, _MOST_ERROR = 1e-6, 1e-2
#: The paper's, for leaving out the enrichment or the test space.
_ABLATION_TOLERANCE = 1e-5


def _largest_rise(trials: list[Trial], side: str) -> float:
    """The largest ratio of an error to that at the tolerance before; a run that blew up has a huge error."""
    errors = np.nan_to_num([trial.errors[side] for trial in trials], nan=1e300)
    return float(max(after / before for before, after in pairwise(errors)))


def _measure(bench: Bench) -> list[Row]:
    case = bundled("beam", {"output.snapshots.every": 1})
    reference = bench.run("rom-beam", case)
    study = Study(bench, "rom-beam", reference, (0.0, case.time.end), ["tip_dx", "body_fx", "body_fy"])
    rows = []
    for variant in (LSPG, PREVIOUS_STEP) if bench.full else (LSPG,):
        trials = [study.attempt(variant, each) for each in (_TOLERANCES if bench.full else _QUICK_TOLERANCES)]
        for trial in trials:
            rows += study.rows(trial, _MOST_ERROR if trial.tolerance <= _ACCURATE else None)
        for side in ("fluid", "solid"):
            label = f"{variant.name}: {side} error over that at the tolerance before, at most"
            rows.append(bounded(label, _largest_rise(trials, side), high=1))
    for tolerance in _TOLERANCES if bench.full else (_ACCURATE,):
        rows += study.rows(study.attempt(SAMPLED, tolerance), _MOST_ERROR if tolerance <= _ACCURATE else None)
    for variant in (NOT_ENRICHED, GALERKIN, STATE_NORM) if bench.full else ():
        rows += study.rows(study.attempt(variant, _ABLATION_TOLERANCE))
    study.write()
    return rows


BENCHMARK = Benchmark("rom-beam", "The paper's reduced models of the beam", _measure, 60, 260)
