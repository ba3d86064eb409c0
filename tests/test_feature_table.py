"""Every cell of the manual's table of what works together."""

import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from moving_parts import FLAP, TANK, on_geometry

import fsi_opt

ROWS = [
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in (Path(__file__).parents[1] / "docs" / "features.md").read_text(encoding="utf-8").splitlines()
    if line.startswith(("| Feature", "| ["))
]
TABLE = {re.match(r"\[(.*?)]", row[0])[1]: dict(zip(ROWS[0][1:], row[1:], strict=True)) for row in ROWS[1:]}

BASE = {
    "parameters": {"a": 1},
    "fluid": {
        "density": 1,
        "viscosity": 0.05,
        "boundaries": {"walls": "no_slip", "top": "do_nothing", "ball": "no_slip"},
    },
    "solid": FLAP | {"young_modulus": "3000 * a", "body_force": ["10 * ramp(t, 0.1)", 0]},
    "time": {"step": 0.025, "end": 0.1},
    "output": {"probes": {"tip": [0.83, 0.49]}, "fields_every": 0},
}
THINNING = {"zero_shear": 0.1, "infinite_shear": 0.05, "relaxation_time": 1, "transition": 2, "power": 0.4}
WINDKESSEL = {"proximal_resistance": 0.1, "distal_resistance": 1, "compliance": 0.1}
#: The keys of each row, and what a refusal must name.
FEATURES = {
    "Shape parameters": ({"mesh.scale": "1 + (a - 1) / 100"}, "shape"),
    "Separate meshes": (
        {
            "mesh.file": {"fluid": "shape.geo", "solid": "shape.geo"},
            "fluid.region": "fluid",
            "solid.region": "solid",
        },
        "separate",
    ),
    "Windkessels and shear thinning": (
        {"fluid.viscosity": {"carreau_yasuda": THINNING}, "fluid.boundaries.top": {"windkessel": WINDKESSEL}},
        "windkessel|viscosity",
    ),
    "Prestress": ({"solid.prestress": True, "solid.body_force": ["1 + 10 * ramp(t, 0.1)", 0]}, "prestress"),
    "An incompressible solid": (
        {"solid.poisson_ratio": 0.5, "solid.material": "neo_hookean"},
        "incompressible",
    ),
    "Rigid bodies": ({"bodies.ball": {"boundary": "ball", "free": ["x"], "stiffness": {"x": 5}}}, "bodies"),
    "Contact": ({"contact.gap": 0.01}, "contact"),
    "Adaptive steps": ({"time.tolerance": 0.1}, r"time\.tolerance"),
    "Remeshing": (
        {
            "solid.boundaries.root": {"displacement": ["-0.15 * ramp(t, 0.1)", 0]},
            "fluid.boundaries.walls": {"velocity": [0, 0]},
        },
        "remesh|nonlinear",
    ),
}


def reduced(case, folder, method):
    keys = {"rom.method": method, "rom.pod_tolerance": 1e-8}
    if case.parameter_uses("a") != ["solid.young_modulus"]:  # Only training deforms the mesh.
        keys |= {"rom.ranges.a": [0.9, 1.1], "rom.samples": 3}
        model = fsi_opt.train_model(case.with_overrides(keys), folder / "model.h5")
    else:
        cases = {a: case.with_overrides({"parameters.a": a, "output.snapshots": True}) for a in (0.9, 1.1)}
        runs = [fsi_opt.run(each, folder / str(a)).folder for a, each in cases.items()]
        model = fsi_opt.build_model(runs, folder / "model.h5", keys)
    return fsi_opt.run(case, folder / "reduced", model=model).history["tip_dx"][-1]


def tip(case, folder):
    return fsi_opt.run(case, folder / "full").history["tip_dx"][-1]


def converge(case, folder):
    found = fsi_opt.converge(case, folder / "out", only="step", levels=2)["quantities"]["tip_dx"]
    assert found["value"] == pytest.approx(tip(case, folder)) and found["step_error"] > 0


def gradient(case, folder):
    found = fsi_opt.gradient(case, "final(tip_dx)")
    exact = case.with_overrides({"coupling.tolerance": 1e-10})
    more, less = (tip(exact.with_overrides({"parameters.a": a}), folder / str(a)) for a in (1.001, 0.999))
    assert found["gradient"]["a"] == pytest.approx((more - less) / 0.002, rel=1e-3)


def optimize(case, folder):
    goal = f"(final(tip_dx) - {tip(case.with_overrides({'parameters.a': 1.1}), folder)})**2"
    found = fsi_opt.optimize(case, {"a": (0.8, 1.2)}, folder / "out", minimize=goal, tolerance=0.05)
    assert found["parameters"]["a"] == pytest.approx(1.1, abs=0.05)


def modes(case, folder):
    (found,) = fsi_opt.modes(case, folder / "out", count=1)["modes"]
    assert found["growth_rate"] < 0 and np.isfinite(found["frequency"])


def hyper(case, folder, method="hyper"):
    assert reduced(case, folder, method) == pytest.approx(tip(case, folder), rel=0.02)


def lspg(case, folder):
    hyper(case, folder, "lspg")


COMMANDS = dict(zip(ROWS[0][1:], (converge, gradient, optimize, modes, hyper, lspg), strict=True))


@pytest.mark.long
@pytest.mark.parametrize("command", COMMANDS, ids=[each.__name__ for each in COMMANDS.values()])
@pytest.mark.parametrize("feature", TABLE)
def test_a_feature_works_or_is_refused_by_name(tmp_path, feature, command):
    keys, name = FEATURES[feature]
    refused = {"Yes": False, "No": True}[TABLE[feature][command]]
    case = on_geometry(tmp_path, TANK, BASE, keys)
    with pytest.raises(fsi_opt.InputError, match=f"(?i){name}") if refused else nullcontext():
        COMMANDS[command](case, tmp_path)
