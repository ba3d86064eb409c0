"""Steps that are hard to solve converge, or fail soon with the right advice."""

import signal

import numpy as np
import pytest
from conftest import FSI_OPT, finish_program, start_program
from reduced_runs import LID, Workshop
from stepping import factorisations

import fsi_opt
from fsi_opt.case import case_from_yaml
from fsi_opt.errors import SolverError

#: The wall of a carotid artery, inflated to 120 mmHg.
WALL = """
mesh:
  geometry: bifurcation
  options: {size_factor: 1.6, common_length: 0.007, internal_length: 0.009, external_length: 0.009}
solid:
  material: neo_hookean
  density: 1100
  young_modulus: 7e5
  poisson_ratio: 0.49
  boundaries:
    inlet: fixed
    internal: fixed
    external: fixed
    symmetry: slip
    interface: {pressure: 16000}
    outer: {robin: {stiffness: 1e6}}
time: {steady: true}
output: {probes: {top: [-0.004, 0.003, 0]}, fields_every: 0}
"""
#: Blood that flows through it at 80 mmHg.
BLOOD = {
    "fluid": {
        "density": 1060,
        "viscosity": 0.0035,
        "backflow": 1,
        "boundaries": {
            "inlet": {"flow_rate": 1e-6},
            "internal": {"pressure": 10600},
            "external": {"pressure": 10600},
            "symmetry": "slip",
        },
    },
    "solid.boundaries.interface": "free",
    "output.flows": ["inlet", "internal", "external"],
}
#: A jet across the lid's box, far too fast for its cells.
JET = {
    "mesh.options.cells": 6,
    "fluid.viscosity": 1e-5,
    "fluid.backflow": 1,
    "fluid.boundaries.fluid_left.velocity": ["4*y*(1-y) * ramp(t, 1)", "12*y*(1-y) * ramp(t, 1)"],
    "parameters.E": 1e5,
    "time": {"step": 0.25, "end": 8},
    "coupling": {"max_halvings": 0},
}
#: No iteration can reach this tolerance in so few iterations.
HOPELESS = {"coupling.max_iterations": 1, "coupling.tolerance": 1e-12, "solid.boundaries.top.pressure": 2}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("runs"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("ratio", [0.49, 0.499])
def test_a_nearly_incompressible_wall_inflates_in_few_factorisations(shop, ratio):
    result = shop.run({"solid.poisson_ratio": ratio}, case=case_from_yaml(WALL))
    # Lamé's thick tube, incompressible and in plane strain. Large strains and the bulb nearby add to it.
    inner, outer = 0.003, 0.0036
    assert 1 < result.history["top_dy"][-1] / (1.5 * 16000 / 7e5 * inner / (1 - (inner / outer) ** 2)) < 1.5
    assert 0 < factorisations(result) < 30


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_same_wall_with_blood_in_it_is_as_easy(shop):
    filled = shop.run(BLOOD, case=case_from_yaml(WALL))
    alone = shop.run({"solid.boundaries.interface.pressure": 10600}, case=case_from_yaml(WALL))
    assert filled.history["top_dy"][-1] == pytest.approx(alone.history["top_dy"][-1], rel=0.01)
    assert filled.history["internal_flow_rate"] + filled.history["external_flow_rate"] == pytest.approx(
        1e-6, rel=0.01
    )
    assert 0 < factorisations(filled) < 30


def test_a_long_step_to_the_peak_of_a_beat_converges(shop):
    keys = {"fluid.boundaries.inlet.flow_rate": "5e-6 * ramp(t, 0.1)", "time": {"step": 0.1, "end": 0.2}}
    history = shop.run(BLOOD | keys, case=case_from_yaml(WALL)).history
    assert history["inlet_flow_rate"] == pytest.approx(-5e-6, rel=1e-3)
    assert history["internal_flow_rate"][-1] + history["external_flow_rate"][-1] == pytest.approx(
        5e-6, rel=0.1
    )


def test_an_under_resolved_flow_fails_with_the_advice_that_cures_it(shop):
    with pytest.raises(SolverError, match=r"under-resolved.*`fluid\.stabilization: vms`"):
        shop.run(JET)
    cured = shop.run(JET | {"fluid.stabilization": "vms"})
    assert cured.summary["status"] == "finished"
    assert np.abs(cured.history["lid_fy"]).max() < 3**2  # of the order of the jet's ρ u²


def test_a_step_that_always_fails_ends_cleanly_however_often_it_may_be_halved(cli, tmp_path):
    options = [f"--set={key}={value}" for key, value in (HOPELESS | {"coupling.max_halvings": 1000}).items()]
    done = cli("run", LID, "-o", "out", *options, status=3, timeout=60)
    assert "The step from t = 0 to t = 0.04 failed" in done.stderr
    assert "Traceback" not in done.stderr
    assert fsi_opt.Result(tmp_path / "out").summary["status"] == "failed"


@pytest.mark.parametrize("ranks", [1, 2])
def test_retries_show_as_they_happen_and_a_signal_ends_them(tmp_path, ranks):
    keys = HOPELESS | {"coupling.max_halvings": 1000, "mesh.options.cells": 24}
    arguments = ["run", LID, "-o", "out", *(f"--set={key}={value}" for key, value in keys.items())]
    process = start_program(FSI_OPT, arguments, ranks, tmp_path)
    retry = next((line for line in process.stderr if "Trying" in line), "")
    process.send_signal(signal.SIGTERM)
    finish_program(process, status=4, timeout=60)
    assert retry.startswith("The step from t = 0 to 0.04 failed")
    summary = fsi_opt.Result(tmp_path / "out").summary
    assert (summary["status"], summary["steps"]) == ("stopped", 0)
