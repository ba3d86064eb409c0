"""Whether reduced runs that are trusted are right, and those that are right are trusted."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from harness import CONFIGS, Bench, Keys

import fsi_opt
from fsi_opt.case import Case, case_from_dict
from fsi_opt.errors import SolverError
from fsi_opt.rom.accuracy import is_column


class Study(NamedTuple):
    case: Case
    ranges: dict[str, tuple[float, float]]


def _channel(parameters: dict[str, float], fluid: Keys, top: Keys, end: float) -> Case:
    """A short channel under an elastic lid."""
    lid = {"solid_left": "fixed", "solid_right": "fixed", "top": top}
    keys = {
        "parameters": parameters,
        "mesh": {"geometry": "two_box", "options": {"cells": 4}},
        "fluid": {
            "density": 1,
            "viscosity": 0.05,
            "backflow": 1,
            "boundaries": {"bottom": "no_slip", **fluid},
        },
        "solid": {"density": 2, "young_modulus": "E", "poisson_ratio": 0.3, "boundaries": lid},
        "time": {"step": 0.04, "end": end},
        "output": {
            "probes": {"A": [0.5, 1]},
            "forces": {"lid": "interface"},
            "flows": ["fluid_left", "fluid_right"],
        },
    }
    return case_from_dict(keys)


def _studies() -> dict[str, Study]:
    """The thresholds in rom/tuning.py were not tuned on the last two."""
    inflow = {"fluid_left": {"velocity": ["4*U*y*(1-y) * ramp(t, 0.3)", 0]}, "fluid_right": "do_nothing"}
    outlet = {"proximal_resistance": 0.3, "distal_resistance": "R", "compliance": 0.3}
    beat = {"fluid_left": {"flow_rate": "sin(4*t)**2"}, "fluid_right": {"windkessel": outlet}}
    swing = {"mesh.options.resolution": "coarse", "time": {"step": 0.02, "end": 1.5}}
    return {
        "lid": Study(
            _channel({"U": 1, "E": 300}, inflow, {"pressure": "2*sin(8*t)"}, 0.8),
            {"U": (0.7, 1.3), "E": (220, 400)},
        ),
        "beam": Study(fsi_opt.load_case(CONFIGS / "beam.yaml", {"time.end": 3}), {"E": (700, 1300)}),
        "swing": Study(fsi_opt.load_case(CONFIGS / "csm3.yaml", swing), {"E": (1.1e6, 1.7e6)}),
        "windkessel": Study(
            _channel({"R": 4, "E": 300}, beat, {"robin": {"stiffness": 50, "damping": 2}}, 1.2), {"R": (3, 5)}
        ),
        "balloon": Study(
            fsi_opt.load_case(CONFIGS / "balloon.yaml", {"time": {"step": 0.04, "end": 1.2}}),
            {"Q": (0.3, 0.5)},
        ),
    }


def _queries(study: Study) -> Iterator[Case]:
    """Three inside the ranges, one just outside, and one for three times as long."""
    for share, longer in ((0.16, 1), (0.63, 1), (1.15, 1), (0.37, 3), (0.88, 1)):
        values = {
            f"parameters.{name}": low + share * (high - low) for name, (low, high) in study.ranges.items()
        }
        yield study.case.with_overrides(
            values
            | {"time.end": longer * study.case.time.end, "output.snapshots": True, "output.fields_every": 0}
        )


def _runs(bench: Bench, name: str, study: Study) -> Iterator[dict]:
    """With a model at default settings, and two that are too coarse for some of the queries."""
    folder, queries = bench.folder / f"verdicts-{name}", list(_queries(study))
    truths = [fsi_opt.run(case, folder / str(number), overwrite=True) for number, case in enumerate(queries)]
    keys = {"rom.ranges": study.ranges, "rom.samples": 2 + len(study.ranges), "rom.validation_samples": 2}
    for tolerance in (None, 1e-4, 3e-3):
        case = study.case.with_overrides(
            keys | {"rom.pod_tolerance": tolerance} if tolerance else {"rom.ranges": study.ranges}
        )
        try:
            model = fsi_opt.train_model(case, folder / "model.h5")
        except SolverError:
            continue  # Nobody mistakes a failure for a result.
        for number, (query, truth) in enumerate(zip(queries, truths, strict=True)):
            try:
                run = fsi_opt.run(query, folder / "reduced", model=model, overwrite=True)
            except SolverError:
                continue
            errors = fsi_opt.compare(run.folder, truth.folder).against_variation
            error, where = max((error, key) for key, error in errors.items() if is_column(key))
            found = {"case": name, "tolerance": tolerance, "query": number, "error": error, "in": where}
            found |= {key: run.summary[key] for key in ("trusted", "quantity_errors", "warnings")}
            print(
                f"  {name}, {tolerance}, {number}: {100 * error:.2g} % in {where}, {found['trusted']}",
                flush=True,
            )
            yield found


def verdicts(bench: Bench) -> None:
    """The verdicts on 75 runs of good and bad models of five cases, against their true errors"""
    runs = [run for name, study in _studies().items() for run in _runs(bench, name, study)]
    (bench.folder / "verdicts-runs.json").write_text(json.dumps(runs, indent=1))
    bench.note("runs", len(runs))
    bad, good = [run for run in runs if run["error"] > 0.05], [run for run in runs if run["error"] <= 0.02]
    bench.note("more than 5 % off", len(bad))
    bench.note("more than 5 % off, and trusted", sum(run["trusted"] for run in bad), "none")
    bench.note("within 2 %", len(good))
    bench.note("within 2 %, and flagged", sum(not run["trusted"] for run in good), "at most a fifth")
    bench.note("within 2 %, and flagged for lying outside the ranges", sum(run["query"] == 2 for run in good))
