"""The valve: what it passes and what it leaks, and adaptive steps beside equal ones."""

import numpy as np
from harness import Bench, Job
from scipy.integrate import cumulative_trapezoid

import fsi_opt

_BEAT = 0.8
_ONE_BEAT = Job("valve", {"time.end": _BEAT, "time.period": None})
#: The spacing of an adaptive run's history, at which all runs are compared.
_SPACING = _BEAT / 50


def _volumes(bench: Bench, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each beat: the forward volume; and as shares of it, the most that returns and the mass lost."""
    history = fsi_opt.Result(bench.folder / name).history
    time, out, lost = (
        np.append(0, each)
        for each in (
            history["time"],
            history["outlet_flow_rate"],
            history["outlet_flow_rate"] + history["inlet_flow_rate"],
        )
    )
    rows = []
    for beat in range(round(time[-1] / _BEAT)):
        within = np.abs(time / _BEAT - beat - 0.5) < 0.5 + 1e-9
        passed = cumulative_trapezoid(out[within], time[within])
        returned = passed.max() - passed[passed.argmax() :].min()
        rows.append([passed.max(), returned, np.trapezoid(np.abs(lost[within]), time[within])])
    forward, returned, missing = np.transpose(rows)
    return forward, returned / forward, missing / forward


def valve(bench: Bench) -> None:
    """Three beats of the bundled valve, and its first with half the step and the cells"""
    summary = bench.run("valve", Job("valve", {}))
    forward, returned, missing = _volumes(bench, "valve")
    bench.note("remeshings", summary["remeshings"])
    bench.note("the most that returns in a beat [% of its forward volume]", list(100 * returned), "under 5")
    bench.note("the mass lost in a beat [% of its forward volume]", list(100 * missing), "under 0.5")
    bench.run(
        "valve-halved", _ONE_BEAT.changed({"time.step": _BEAT / 400, "mesh.options.resolution": "medium"})
    )
    change = _volumes(bench, "valve-halved")[0][0] / forward[0] - 1
    bench.note("halving the step and the cells changes the forward volume by [%]", 100 * change, "within 3")


def _flow(bench: Bench, name: str) -> np.ndarray:
    history = fsi_opt.Result(bench.folder / name).history
    return np.interp(_SPACING * np.arange(1, 51), history["time"], history["outlet_flow_rate"])


def adaptive(bench: Bench) -> None:
    """The valve's first beat with adaptive steps and with equal ones: the flow's error, and the time"""
    bench.prepared("valve-reference", _ONE_BEAT.changed({"time.step": _BEAT / 3200}))
    jobs = {f"{count} equal steps": {"time.step": _BEAT / count} for count in (200, 400, 800)}
    jobs |= {
        f"tolerance {each:g}": {"time.step": _SPACING, "time.tolerance": each}
        for each in (1e-2, 3e-3, 1e-3, 3e-4)
    }
    seconds = bench.in_turns(
        {name: bench.stepper(name, _ONE_BEAT.changed(keys)) for name, keys in jobs.items()}
    )
    exact = _flow(bench, "valve-reference")
    for name, samples in seconds.items():
        summary = bench.summary(name)
        error = np.linalg.norm(_flow(bench, name) - exact) / np.linalg.norm(exact)
        bench.note(f"{name}: the flow's error [%]", 100 * error)
        bench.note(f"{name}: steps", summary["counts"].get("substeps", summary["steps"]))
        bench.note(f"{name}: the beat [s]", [each * summary["steps"] for each in samples])
