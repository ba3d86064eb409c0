"""Rigid bodies: a cylinder on a spring, the same with no mass, and the power of a foil."""

import numpy as np

from fsi_opt.verify.benchmark import Bench, Benchmark, Row, bounded, bundled, oscillation, shown, within

#: Ahn and Kallinderis's amplitudes in diameters, second-hand, by reduced speed.
_LOCKED_IN, _TOLERANCE = {4: 0.562, 5: 0.523, 6: 0.451}, 0.06
#: The least and greatest published amplitude with no mass and no spring, at Re 100.
_MASSLESS = (0.41, 0.47)
#: Coarser meshes and longer steps both make the amplitude too large.
_CONVERGED = {"mesh.options.resolution": "fine", "time": {"step": 0.04, "end": 30}}

#: The foil in a closed box, where all its work stays in the fluid.
_BOXED = {
    "mesh.options": {"upstream": 2, "downstream": 2, "half_width": 2},
    "fluid.viscosity": 0.02,
    "fluid.boundaries": dict.fromkeys(("inlet", "outlet", "sides"), "no_slip"),
    "time.end": "1/f",
}


def _cylinder(bench: Bench) -> list[Row]:
    rows = []
    for speed, published in _LOCKED_IN.items():
        result = bench.run(f"cylinder-{speed}", bundled("cylinder", {"parameters.Ur": speed, **_CONVERGED}))
        amplitude = oscillation(result, "cylinder_dy")["amplitude"]
        rows.append(within(f"amplitude at Ur = {speed}", amplitude, published, _TOLERANCE))
    return rows


def _massless(bench: Bench) -> list[Row]:
    keys: dict[str, object] = {
        "parameters.m": 0,
        "parameters.Re": 100,
        "bodies.cylinder.initial_velocity.y": 0,
    }
    # With no mass it takes a force to push it.
    keys |= {"bodies.cylinder.force.y": "sin(t) * (t < 2*pi)", "time": {"step": 0.1, "end": 45}}
    result = bench.run("massless", bundled("cylinder", keys))
    return [
        bounded("amplitude", oscillation(result, "cylinder_dy")["amplitude"], *_MASSLESS),
        shown("iterations a step", result.summary["mean_iterations"]),
    ]


def _foil(bench: Bench) -> list[Row]:
    history = bench.run("foil", bundled("foil", _BOXED)).history
    work = -np.trapezoid(np.append(0, history["foil_power"]), np.append(0, history["time"]))
    energy = history["kinetic_energy"][-1] + history["dissipated_energy"][-1]
    return [within("work done, beside kinetic and dissipated energy", work, energy, 0.01)]


BENCHMARKS = [
    Benchmark("cylinder", "A cylinder on a spring in a stream, at three speeds", _cylinder, 100, 100),
    Benchmark("massless", "The cylinder with no mass and no spring", _massless, 20, 20),
    Benchmark("foil", "A heaving and pitching foil's power beside the flow's energy", _foil, 5, 5),
]
