"""The method paper's reduced models beside the full solver, on the run that they are built from."""

from harness import Bench, Job, Keys

import fsi_opt


def _race(bench: Bench, name: str, job: Job, keys: Keys, goals: dict[str, str]) -> None:
    """A model that an earlier call built is kept."""
    truth = bench.prepared(f"{name}-snapshots", job.changed({"output.snapshots.every": 1}))
    contenders = {"full": bench.stepper(f"{name}-full", job)}
    for method in ("lspg", "hybrid"):
        model = bench.folder / f"{name}-{method}.h5"
        if not model.exists():
            bench.command("rom", "build", truth, "-o", model, keys={"rom.method": method, **keys})
        bench.run(f"{name}-{method}", job.changed({"output.snapshots.every": 5}), "--model", model)
        found = fsi_opt.compare(bench.folder / f"{name}-{method}", truth)
        for side, error in (("fluid", found.fluid), ("solid", found.solid)):
            bench.note(f"{method}: {side} error [%]", 100 * error, "under 1" if goals else "")
        contenders[method] = bench.stepper(f"{name}-{method}", job, "--model", model)
    seconds = bench.in_turns(contenders)
    for method, samples in seconds.items():
        bench.note(f"{method}: a step [ms]", [1e3 * one for one in samples])
        if method != "full":
            bench.note_ratio(f"{method}: times faster", seconds["full"], samples, goals.get(method, ""))


def paper_beam(bench: Bench) -> None:
    """lspg and hybrid on the medium beam"""
    job = Job("beam", {"mesh.options.resolution": "medium", "time.step": 0.02})
    _race(
        bench, "paper-beam", job, {"rom.pod_tolerance": 1e-6}, {"lspg": "at least 5", "hybrid": "at least 1"}
    )


def paper_tube(bench: Bench) -> None:
    """lspg and hybrid on the coarse 3D tube"""
    _race(bench, "paper-tube", Job("tube", {}), {"rom.pod_tolerance": 2e-5}, {})
