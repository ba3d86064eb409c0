"""Contact: the search for closest points, and bodies and solids that come to rest against each other."""

import numpy as np
import pytest
import scipy.optimize
from moving_parts import CLEARANCE, CUBES, on_geometry, tank

import fsi_opt
from fsi_opt.mesh.proximity import closest_points, feature_pairs

GAP = 0.01
SINKING = {"bodies.ball": {"boundary": "ball", "mass": 0.2, "free": ["y"], "force": {"y": -0.4}}}
CONTACT = {"contact.gap": GAP}
SWEPT = {"solid.body_force": ["250 * ramp(t, 0.3)", 0], "output.probes.tip": [0.86, 0.5]}


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_closest_points_of_two_simplices_are_those_that_an_optimiser_finds(dimension):
    random = np.random.default_rng(dimension)
    first, second = np.arange(2 * dimension).reshape(2, 1, dimension)
    for _ in range(30):
        points = random.normal(size=(2 * dimension, dimension)) * (1, 1, 0.3)[:dimension]
        points[dimension:, -1] += points[:dimension, -1].max() - points[dimension:, -1].min() + 0.05
        found = np.linalg.norm(closest_points(feature_pairs(first, second), points).between(points), axis=1)
        differences = (points[:dimension, None] - points[dimension:]).reshape(-1, dimension)
        matrix = np.vstack([differences.T, np.full(len(differences), 1e5)])
        shares = scipy.optimize.nnls(matrix, np.append(np.zeros(dimension), 1e5))[0]
        assert found.min() == pytest.approx(np.linalg.norm(shares @ differences), rel=1e-6)


def test_a_sinking_ball_comes_to_rest_on_its_film_and_lifts_off_again(tmp_path):
    pull = {"bodies.ball.force.y": "-0.4 + 0.8 * (t > 1.01)", "time.end": 1.3}
    history = fsi_opt.run(tank(tmp_path, SINKING | CONTACT | pull), tmp_path / "out").history
    height = CLEARANCE + history["ball_dy"]
    assert history["min_gap"] == pytest.approx(height, abs=GAP / 4 + 0.04 * height.max())
    assert height.min() == pytest.approx(GAP, rel=1e-3)
    assert np.interp(1.0, history["time"], height) == pytest.approx(GAP, rel=1e-3)
    assert height[-1] > 2 * GAP


def test_a_steady_ball_on_a_spring_is_stopped_only_if_it_would_come_too_close(tmp_path):
    for force, expected in ((-0.4, -0.1), (-0.8, GAP - CLEARANCE)):
        keys = {"time": {"steady": True}, "bodies.ball.stiffness.y": 4, "bodies.ball.force.y": force}
        history = fsi_opt.run(tank(tmp_path, SINKING | CONTACT | keys), tmp_path / str(force)).history
        assert history["ball_dy"][-1] == pytest.approx(expected, rel=1e-4)


def test_a_flap_leans_on_a_wall_and_slides_down_it_alike_on_two_ranks(tmp_path, cli):
    case = tank(tmp_path, SWEPT | CONTACT | {"time.end": 0.6}, solid=True)
    history = fsi_opt.run(case, tmp_path / "one").history
    assert 0.14 - history["tip_dx"].max() == pytest.approx(GAP, rel=1e-3)
    assert history["min_gap"][-1] == pytest.approx(GAP, rel=1e-3)
    (tmp_path / "case.yaml").write_text(case.to_yaml(tmp_path))
    cli("run", "case.yaml", "-o", "two", ranks=2)
    assert fsi_opt.Result(tmp_path / "two").history["tip_dy"] == pytest.approx(history["tip_dy"], abs=1e-5)


def test_contact_passes_a_driven_ball_s_push_on_to_the_flap(tmp_path):
    driven = {"bodies.ball": {"boundary": "ball", "motion": {"x": "0.28 * ramp(t, 1)"}}}
    case = tank(tmp_path, driven | CONTACT | {"output.probes.tip": [0.86, 0.5]}, solid=True)
    history = fsi_opt.run(case, tmp_path / "out").history
    assert history["min_gap"].min() == pytest.approx(GAP, rel=1e-2)
    assert history["tip_dx"][-1] > 0.03


def test_a_motion_that_is_prescribed_into_a_wall_fails_by_name(tmp_path):
    driven = {"bodies.ball": {"boundary": "ball", "motion": {"y": "-0.2 * t"}}, "coupling.max_halvings": 0}
    with pytest.raises(fsi_opt.SolverError, match=r"prescribed motion closes the contact gap near \(0\.3"):
        fsi_opt.run(tank(tmp_path, driven | {"contact.gap": 0.1}), tmp_path / "out")


@pytest.mark.long
def test_a_cube_settles_flat_in_three_dimensions(tmp_path):
    cube = {"boundary": "cube", "mass": 0.1, "inertia": 0.002, "centre": [0.5, 0.5, 0.45], "axis": [1, 1, 0]}
    cube |= {"free": ["z", "angle"], "force": {"z": -0.3}, "initial_displacement": {"angle": 0.15}}
    keys = {
        "fluid": {"density": 1, "viscosity": 0.02, "boundaries": {"walls": "no_slip", "top": "do_nothing"}},
        "bodies": {"cube": cube},
        "contact": {"gap": 0.14},
        "time": {"step": 0.1, "end": 1.2},
    }
    history = fsi_opt.run(on_geometry(tmp_path, CUBES, keys), tmp_path / "out").history
    assert history["min_gap"].min() == pytest.approx(0.14, rel=1e-3)
    assert history["cube_dz"][-1] == pytest.approx(0.14 - 0.3, rel=1e-3)
    assert abs(history["cube_angle"][-1]) < 1e-3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "contact: nothing moves"),
        (SINKING | {"fluid.moving_mesh": False}, "needs a mesh that moves"),
        (SINKING | {"contact.gap": 0}, "contact.gap: must be greater than 0"),
    ],
)
def test_what_contact_cannot_do_is_refused(tmp_path, keys, message):
    with pytest.raises(fsi_opt.InputError, match=message):
        tank(tmp_path, CONTACT | keys)


@pytest.mark.long
def test_the_bundled_valve_opens_closes_and_conserves_mass(tmp_path):
    keys = {"time.end": 0.64, "time.step": 0.008, "time.period": None, "output.fields_every": 0}
    history = fsi_opt.run(fsi_opt.bundled_case("valve", keys), tmp_path / "out").history
    passed = 0.008 * np.cumsum(history["outlet_flow_rate"])
    assert history["min_gap"].max() > 6e-3 and history["min_gap"].min() == pytest.approx(5e-5, rel=1e-3)
    assert passed[passed.argmax() :].min() > 0.95 * passed.max()
    assert (
        0.008 * np.abs(history["inlet_flow_rate"] + history["outlet_flow_rate"]).sum() < 1e-3 * passed.max()
    )
