"""What a gradient by 20 parameters costs, in runs of the same case."""

from harness import CONFIGS, Bench, Keys

_TURNS = "(1 + " + " + ".join(f"a{k} * sin({k} * t)" for k in range(1, 9)) + ")"
_BENDS = "(1 + " + " + ".join(f"b{k} * sin({k} * y)" for k in range(1, 6)) + ")"
#: Thirteen parameters of an inflow.
_INFLOW = {f"parameters.{name}{k}": 0.01 for name, count in (("a", 8), ("b", 5)) for k in range(1, count + 1)}
_MATERIALS = {"fluid.density": "rho", "solid.density": "rho_s", "solid.poisson_ratio": "nu"}


def _compare(bench: Bench, label: str, case: str, keys: Keys, objective: str) -> None:
    """Both are whole commands. The run writes no fields."""
    path, keys = CONFIGS / f"{case}.yaml", {**keys, "output.fields_every": 0}
    commands = {
        "run": ("run", path, "-o", bench.folder / "gradient", "--overwrite"),
        "gradient": ("gradient", path, "--of", objective),
    }
    memory = {}

    def seconds(name: str, keys: Keys = keys) -> float:
        usage = bench.command(*commands[name], keys=keys)
        memory[name] = 1e3 * usage.memory
        return usage.seconds

    seconds("gradient", {**keys, "time.end": 0.05})  # which compiles the kernels
    times = bench.in_turns({name: lambda name=name: seconds(name) for name in commands})
    bench.note(f"{label}: a run [s]", times["run"])
    bench.note_ratio(f"{label}: a gradient [runs]", times["gradient"], times["run"], "at most 4")
    for name, peak in memory.items():
        bench.note(f"{label}: memory of a {name} [MB]", peak)


def gradient_cost(bench: Bench) -> None:
    """A gradient by 20 parameters against a run: the beam, steady and in time, and with shapes"""
    keys = {**_INFLOW, "parameters.rho": 1, "parameters.rho_s": 1.1, "parameters.nu": 0.3, **_MATERIALS}
    keys |= {"parameters.g": 0.01, "solid.body_force": ["g * y", 0], "time.end": 0.05 * (bench.steps or 400)}
    inflow = f"0.64*U*y*(2.5-y) * ramp(t, 2) * {_BENDS}"
    keys["fluid.boundaries.inlet"] = {"velocity": [f"{inflow} * {_TURNS}", 0]}
    _compare(bench, "beam", "beam", keys, "rms(tip_dx) + average(body_fx)")

    shaped = {key: value for key, value in keys.items() if key not in ("parameters.g", "solid.body_force")}
    shaped |= {"parameters.a7": 1.0, "parameters.a8": 0.2, "parameters.position": 2.0}
    shaped["fluid.boundaries.inlet"] = {"velocity": [f"{inflow} * {_TURNS.partition(' + a7')[0]})", 0]}
    shaped["mesh.options"] = {
        "resolution": "coarse",
        "height": "a7",
        "thickness": "a8",
        "position": "position",
    }
    shaped["output.probes.tip"] = ["position + a8", "a7"]
    _compare(bench, "beam, 3 of them shapes", "beam", shaped, "rms(tip_dx) + average(body_fx)")

    steady = {**keys, "time.steady": True}
    steady["fluid.boundaries.inlet"] = {"velocity": [f"{inflow} * {_TURNS.replace('* t', '* y / 2')}", 0]}
    _compare(bench, "beam, steady", "beam", steady, "final(tip_dx)")
