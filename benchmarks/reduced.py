"""Hyper-reduced models beside the full solver: errors at unseen parameters, and speed."""

from pathlib import Path

import jobs
from harness import CONFIGS, Bench, Job, Keys

import fsi_opt

_BEAM = {"mesh.options.resolution": "medium", "time.step": 0.02}
_BEAM_RANGES = {"E": [700, 1300], "mu": [0.0245, 0.0455], "U": [0.8, 1.2]}


def _train(bench: Bench, name: str, case: str, keys: Keys, *options: object) -> tuple[Path, dict]:
    """A model that an earlier call trained is kept."""
    path = bench.folder / f"{name}.h5"
    if not path.exists():
        bench.command("rom", "train", CONFIGS / f"{case}.yaml", "-o", path, *options, keys=keys)
    from fsi_opt.rom.model_file import ModelFile

    model = ModelFile(path)
    for label, count in model.modes.items():
        bench.note(f"{name}: {label} modes", count)
    for key in ("sample_points", "full_runs_seconds", "build_seconds", "break_even_queries"):
        bench.note(f"{name}: {key.replace('_', ' ')}", model.figures[key])
    bench.note(f"{name}: memory to build [GB]", model.figures["peak_memory_bytes"] / 1e9)
    return path, model.figures


def _errors(bench: Bench, name: str, figures: dict, columns: list[str], goal: str) -> None:
    for key in ("fluid", "solid", *columns):
        worst = max((point | point["quantities"])[key] for point in figures["validation"])
        bench.note(
            f"{name}: {key}, worst of {len(figures['validation'])} unseen points [%]", 100 * worst, goal
        )


def _speed_up(bench: Bench, name: str, full: Job, reduced: Job, model: Path, goal: int) -> None:
    seconds = bench.in_turns(
        {
            "full": bench.stepper(f"{name}-full", full),
            "reduced": bench.stepper(f"{name}-reduced", reduced, "--model", model),
        }
    )
    bench.note(f"{name}: a reduced step [ms]", [1e3 * one for one in seconds["reduced"]])
    bench.note_ratio(f"{name}: times faster", seconds["full"], seconds["reduced"], f"at least {goal}")


def _cycles(bench: Bench, label: str, run: str, reference: str, goals: dict[tuple[str, str], int]) -> None:
    ours, theirs = (bench.summary(name)["quantities"] for name in (run, reference))
    for (column, measure), goal in goals.items():
        scale = theirs[column]["amplitude" if measure == "mean" else measure]
        error = 100 * (ours[column][measure] - theirs[column][measure]) / scale
        bench.note(f"{label}: {column} {measure} [% off]", error, f"within {goal}")


def rom_beam(bench: Bench) -> None:
    """The medium beam over three parameters"""
    keys = _BEAM | {"rom.ranges": _BEAM_RANGES, "rom.validation_samples": 5}
    model, figures = _train(bench, "beam", "beam", keys)
    _errors(bench, "beam", figures, ["tip_dx", "body_fx"], "under 1")
    _speed_up(bench, "beam", Job("beam", _BEAM), Job("beam", _BEAM), model, 100)


def rom_shape(bench: Bench) -> None:
    """The medium beam over its height, its thickness and E, against meshes made afresh"""
    keys = _BEAM | {"parameters.H": 1, "parameters.W": 0.2, "output.probes.tip": ["2+W", "H"]}
    keys |= {"mesh.options.height": "H", "mesh.options.thickness": "W"}
    ranges = {"H": [0.8, 1.2], "W": [0.16, 0.24], "E": [700, 1300]}
    model, figures = _train(bench, "shape", "beam", keys | {"rom.ranges": ranges})
    _errors(bench, "shape", figures, ["tip_dx", "body_fx"], "under 2")
    for point in ((0.87, 0.225, 1150), (1.05, 0.215, 760), (1.13, 0.18, 860)):
        at = Job("beam", keys | {f"parameters.{n}": value for n, value in zip(ranges, point, strict=True)})
        fresh = bench.prepared("shape-fresh-{}-{}-{}".format(*point), at)
        bench.run("shape-reduced", at, "--model", model)
        for column, error in fsi_opt.compare(bench.folder / "shape-reduced", fresh).against_variation.items():
            bench.note(f"shape {point}: {column} [% of its range]", 100 * error, "under 2")
    _speed_up(bench, "shape", at, at, model, 50)


def rom_cycle(bench: Bench) -> None:
    """FSI3, medium: trained on 1 s of its cycle, and run for 30 s"""
    settled = bench.prepared("fsi3-medium-settled", jobs.flag(bench, "medium", 750))
    keys = jobs.flag(bench, "medium", 1250).keys
    model, _ = _train(bench, "cycle", "turek", keys, "--from", settled)
    full = jobs.flag(bench, "medium", 1050)._replace(start=settled)
    _speed_up(bench, "cycle", full, Job("turek", {**keys, "time.end": 37.5}), model, 100)
    goals = {(column, "amplitude"): 1 for column in ("A_dx", "A_dy")} | {("A_dy", "frequency"): 1}
    goals |= {(column, "amplitude"): 3 for column in ("body_fx", "body_fy")}
    goals |= {(column, "mean"): 1 for column in ("A_dx", "A_dy")}
    _cycles(bench, "cycle at 30 s", "cycle-reduced", "cycle-full", goals)


def rom_flag(bench: Bench) -> None:
    """FSI3, coarse, over the flag's stiffness: trained on settled cycles"""
    start, keys = jobs.flapping(bench, "coarse"), {"time": {"step": 0.004, "end": 10}}
    training = {"rom.ranges.E": [4.48e6, 6.72e6], "rom.samples": 5, "rom.window": [9.4, 10]}
    model, figures = _train(bench, "flag", "turek", keys | training, "--from", start)
    goals = {("A_dy", "amplitude"): 2, ("A_dy", "frequency"): 2, ("body_fy", "amplitude"): 5}
    for point in figures["validation"]:
        modulus = point["parameters"]["E"]
        at = keys | {"parameters.E": modulus}
        (full,) = (bench.folder / "flag-runs").glob(f"E={modulus:g}_*")
        bench.run("flag-reduced", Job("turek", at | {"time.end": 20}), "--model", model)
        _cycles(bench, f"flag at E = {modulus:g}", "flag-reduced", f"flag-runs/{full.name}", goals)
    full = Job("turek", keys | {"time.end": 7}, start)
    _speed_up(bench, "flag", full, Job("turek", keys | {"time.end": 20}), model, 20)


def rom_tube(bench: Bench) -> None:
    """The medium 3D tube over its wall's stiffness"""
    keys = {"mesh.options.resolution": "medium"}
    training = {"rom.ranges.E": [2.4e5, 3.6e5], "rom.samples": 3, "rom.validation_samples": 1}
    model, figures = _train(bench, "tube", "tube", keys | training)
    _errors(bench, "tube", figures, ["wall_dx", "outlet_flow_rate"], "under 2")
    _speed_up(bench, "tube", Job("tube", keys), Job("tube", keys), model, 100)
