"""The nonlinear mesh motion, enclosed volumes, and adaptive steps."""

import numpy as np
import pytest
from moving_parts import DRUM, on_geometry, tank
from mpi4py import MPI
from stepping import step_through

import fsi_opt
from fsi_opt.errors import InvertedMesh
from fsi_opt.solver import FullSolver

STIRRING = {
    "bodies.ball": {
        "boundary": "ball",
        "centre": [0.3, 0.3],
        "motion": {"angle": "0.8 * (1 - cos(2*pi*t))", "y": "0.1 * (1 - cos(2*pi*t))"},
    },
    "fluid.remesh": False,
    "time": {"step": 0.025, "end": 1},
    "output.probes.P": [0.5, 0.8],
}


def test_the_nonlinear_mesh_goes_where_the_linear_one_inverts_and_does_not_drift(tmp_path):
    case = tank(tmp_path, STIRRING | {"time.end": 3})
    linear = FullSolver(case, MPI.COMM_SELF)
    linear.linear_mesh = True
    with pytest.raises(InvertedMesh):
        step_through(case, linear)
    history, solver = step_through(case)
    _, second, third = history["min_jacobian"].reshape(3, -1)
    assert solver.past.mesh is not None and third.min() > 0.1
    assert third == pytest.approx(second, abs=0.01)


def test_a_run_resumes_on_two_ranks_with_its_nonlinear_mesh(tmp_path, cli):
    case = tank(tmp_path, STIRRING | {"time.end": 0.6, "coupling.tolerance": 1e-9})
    whole = fsi_opt.run(case, tmp_path / "whole").history
    fsi_opt.run(case.with_overrides({"time.end": 0.5}), tmp_path / "parts")
    (tmp_path / "case.yaml").write_text(case.to_yaml(tmp_path))
    cli("run", "case.yaml", "-o", "parts", "--resume", ranks=2)
    for name in ("P_p", "min_jacobian"):
        assert fsi_opt.Result(tmp_path / "parts").history[name] == pytest.approx(whole[name], rel=1e-6)


def test_a_case_may_start_beyond_the_linear_mesh_s_reach(tmp_path):
    keys = STIRRING | {"bodies.ball.motion": {"angle": 1.6, "y": 0.2}, "time.end": 0.025}
    history, _ = step_through(tank(tmp_path, keys))
    assert history["min_jacobian"][0] > 0.1 and abs(history["P_p"][0]) < 1e-9


@pytest.mark.parametrize("scheme", [{}, {"scheme": "newmark", "newmark": {"gamma": 0.55, "beta": 0.28}}])
def test_a_disc_that_turns_in_a_closed_drum_leaves_the_pressure_of_rigid_rotation(tmp_path, scheme):
    drum = {"velocity": ["-y * ramp(t, 0.5)", "x * ramp(t, 0.5)"]}
    keys = {
        "fluid": {"density": 1, "viscosity": 1, "boundaries": {"drum": drum}},
        "solid": {"density": 1, "young_modulus": 1e4, "poisson_ratio": 0.3, **scheme},
        "time": {"step": 0.05, "end": 1.2},
    }
    history, _ = step_through(on_geometry(tmp_path, DRUM, keys, {"output.probes.P": [0.7, 0]}))
    # The disc's mean pressure is zero, as its volume is held. So p = (r² − 0.3²/2) / 2.
    assert history["P_p"][-1] == pytest.approx((0.7**2 - 0.3**2 / 2) / 2, rel=0.04)


KICKED = {
    "bodies.ball": {
        "boundary": "ball",
        "mass": 0.1,
        "free": ["x"],
        "stiffness": {"x": 30},
        "damping": {"x": 2},
        "force": {"x": "0.5 * exp(-((t - 0.3) / 0.04)**2)"},
    },
    "time": {"step": 0.1, "end": 1.6},
}


@pytest.mark.long
def test_the_error_of_adaptive_steps_falls_with_the_tolerance_and_they_beat_equal_ones(tmp_path):
    def run(name, keys):
        result = fsi_opt.run(tank(tmp_path, KICKED | keys), tmp_path / name)
        every = len(result.history["time"]) // 16
        return result.history["ball_dx"][every - 1 :: every], result.summary["counts"].get("substeps")

    exact = run("exact", {"time.step": 0.1 / 64})[0]
    (rough, _), (fine, steps) = (run(str(each), {"time.tolerance": each}) for each in (3e-3, 1e-4))
    equal = run("equal", {"time.step": 0.1 / np.ceil(steps / 16)})[0]
    rough, fine, equal = (np.abs(each - exact).max() / np.abs(exact).max() for each in (rough, fine, equal))
    assert fine < min(rough / 4, equal / 2, 0.01)


def test_an_adaptive_run_keeps_its_history_s_spacing_and_resumes_to_the_same_answer(tmp_path):
    case = tank(tmp_path, KICKED | {"time.tolerance": 1e-2, "time.end": 0.6, "coupling.tolerance": 1e-9})
    whole = fsi_opt.run(case, tmp_path / "whole")
    assert whole.history["time"] == pytest.approx(0.1 * np.arange(1, 7))
    assert whole.summary["counts"]["substeps"] > 12 and not whole.summary["warnings"]
    fsi_opt.run(case.with_overrides({"time.end": 0.3}), tmp_path / "parts")
    resumed = fsi_opt.run(case, tmp_path / "parts", resume=True)
    assert resumed.history["ball_dx"] == pytest.approx(whole.history["ball_dx"], rel=1e-6, abs=1e-12)
