"""Rigid bodies, and the moments and powers of forces, against exact answers."""

import numpy as np
import pytest
from moving_parts import on_geometry, tank
from scipy.integrate import cumulative_trapezoid

import fsi_opt
from fsi_opt.store.columns import round_off
from fsi_opt.store.cycles import changes, largest_change

#: A rod of radius 1 in a drum of radius 2.
ANNULUS = """
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 2}; Circle(2) = {0, 0, 0, 1};
Curve Loop(1) = {1}; Curve Loop(2) = {2}; Plane Surface(1) = {1, 2};
Physical Surface("fluid") = {1}; Physical Curve("drum") = {1}; Physical Curve("rod") = {2};
Mesh.MeshSizeMax = 0.36;
"""
#: The rod feels −π H dU/dt when it moves as exp(iωt), at ω/ν = 10. From Bessel functions.
H = 2.55412 - 4.38021j
#: The moment on the rod in Couette's flow, over the viscosity and the difference in angular velocity.
COUETTE = 16 * np.pi / 3
#: The same as spheres, about (1, 2, 3).
SHELL = """
SetFactory("OpenCASCADE");
Sphere(1) = {1, 2, 3, 2}; Sphere(2) = {1, 2, 3, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
ball() = Surface In BoundingBox{-0.1, 0.9, 1.9, 2.1, 3.1, 4.1};
shell() = Surface{:}; shell() -= ball();
Physical Volume("fluid") = {3}; Physical Surface("ball") = {ball()}; Physical Surface("shell") = {shell()};
MeshSize{PointsOf{Surface{ball()};}} = 0.45; Mesh.MeshSizeMax = 0.7;
"""
SWINGING = {
    "mass": "m",
    "inertia": 0.5,
    "centre": [0.2, 0],
    "free": ["y", "angle"],
    "motion": {"x": "0.1 * sin(t)"},
    "stiffness": {"y": "k"},
    "force": {"y": "sin(2*t)"},
}


def annulus(folder, rod, overrides=()):
    keys = {
        "parameters": {"m": 1, "k": 5},
        "fluid": {"density": 1, "viscosity": 0.1, "boundaries": {"drum": "no_slip"}},
        "bodies": {"rod": {"boundary": "rod", **rod}},
        "time": {"step": 0.1, "end": 0.8},
    }
    return on_geometry(folder, ANNULUS, keys, overrides)


@pytest.fixture
def run(tmp_path):
    """run(case) gives the history."""
    return lambda case, name="run", **options: fsi_opt.run(case, tmp_path / name, **options).history


def harmonic(history, column):
    """The complex amplitude at ω = 1, over the last period."""
    late = history["time"] > history["time"][-1] - 2 * np.pi + 1e-9
    return 2 * np.mean(history[column][late] * np.exp(-1j * history["time"][late]))


def assert_alike(history, expected, tolerance):
    assert list(history) == list(expected)
    for name in set(expected) - {"iterations"}:
        assert history[name] == pytest.approx(expected[name], abs=tolerance * abs(expected[name]).max()), name


def test_a_shaken_rod_feels_the_exact_added_mass_and_damping(tmp_path, run):
    case = annulus(tmp_path, {"motion": {"y": "0.01 * sin(t)"}}, {"time": {"step": "pi/30", "end": "3*pi"}})
    history = run(case)
    assert harmonic(history, "rod_fy") / harmonic(history, "rod_dy") == pytest.approx(np.pi * H, rel=0.005)
    assert history["rod_power"][-60:].mean() == pytest.approx(np.pi * H.imag * 0.01**2 / 2, rel=0.005)


@pytest.mark.parametrize("mass", [0, 3])
def test_a_free_rod_answers_a_force_as_it_should_at_any_mass(tmp_path, run, mass):
    rod = {
        "mass": mass,
        "free": "y",
        "stiffness": {"y": 20},
        "damping": {"y": 4},
        "force": {"y": "0.1*cos(t)"},
    }
    history = run(annulus(tmp_path, rod, {"time": {"step": "pi/25", "end": "5*pi"}}))
    assert harmonic(history, "rod_dy") == pytest.approx(0.1 / (20 + 4j - mass - np.pi * H), rel=0.01)
    assert history["iterations"].mean() < 4


@pytest.mark.parametrize("brake", [0, 20])
def test_a_turning_drum_takes_a_free_rod_along(tmp_path, run, brake):
    rod = {"inertia": 0.5, "centre": [0, 0], "free": "angle", "damping": {"angle": brake}}
    drum = {"fluid.boundaries.drum": {"velocity": ["-0.2*y", "0.2*x"]}, "fluid.viscosity": 2}
    history = run(annulus(tmp_path, rod, drum | {"time.end": 2, "output.forces.drum": "drum"}))
    rate = 0.2 * 2 * COUETTE / (2 * COUETTE + brake)
    assert np.diff(history["rod_angle"])[-1] / 0.1 == pytest.approx(rate, rel=1e-3)
    found = [history[name][-1] for name in ("rod_mz", "drum_mz", "rod_power", "drum_power")]
    assert found == pytest.approx(brake * rate * np.array([1, -1, rate, -0.2]), rel=2e-3, abs=1e-3)


def test_buoyancy_has_its_moment_in_the_moved_position_from_the_first_step(tmp_path, run):
    rod = {"centre": [-0.5, 0], "motion": {"x": 0.1, "angle": 0.4}}
    keys = {"fluid.body_force": [0, -1], "time.end": 0.2, "output.forces": {"both": ["rod", "drum"]}}
    history, arm = run(annulus(tmp_path, rod, keys)), 0.5 * np.cos(0.4)
    assert history["kinetic_energy"].max() < 1e-5
    assert history["rod_angle"] == pytest.approx(0.4)
    assert history["rod_fy"] == pytest.approx(np.pi, rel=1e-3)
    assert history["rod_mz"] == pytest.approx(np.pi * arm, rel=1e-3)  # about the body's centre
    assert history["both_mz"] == pytest.approx(np.pi * (arm - 0.4), abs=1e-3)  # about the origin


def test_a_force_may_take_a_bodys_name(tmp_path, run):
    keys = {"fluid.body_force": [0, -1], "time.end": 0.1, "output.forces": {"rod": "drum"}}
    assert run(annulus(tmp_path, {}, keys))["rod_fy"] == pytest.approx(-4 * np.pi, rel=1e-3)


def test_a_spring_holds_the_steady_drag(run):
    keys = {"mesh.options.size_factor": 2, "parameters.Re": 20, "time": {"steady": True}}
    keys |= {"bodies.cylinder": {"boundary": "wall", "free": "x", "stiffness": {"x": 4}}}
    history = run(fsi_opt.bundled_case("cylinder", keys))
    assert history["cylinder_dx"] == pytest.approx(history["cylinder_fx"] / 4, rel=1e-5)
    wall = {"bodies": {}, "fluid.boundaries.wall": "no_slip", "output.forces": {"wall": "wall"}}
    fixed = run(fsi_opt.bundled_case("cylinder", keys | wall), "fixed")
    assert history["cylinder_fx"] == pytest.approx(fixed["wall_fx"], rel=5e-3)


def test_a_steady_weathervane_points_into_the_wind(run):
    wind = {"velocity": ["cos(0.2)", "sin(0.2)"]}
    keys = {
        "mesh.options": {"size_factor": 2, "pivot": 0},
        "fluid.viscosity": 0.02,
        "fluid.boundaries": dict.fromkeys(("inlet", "sides", "outlet"), wind),
        "bodies.foil": {"boundary": "skin", "centre": [0, 0], "free": "angle"},
        "time": {"steady": True},
    }
    history = run(fsi_opt.bundled_case("foil", keys))
    assert history["foil_angle"] == pytest.approx(0.2, rel=0.02)
    assert abs(history["foil_mz"]) < 1e-6 * history["foil_fx"]


def test_a_body_and_a_solid_share_the_energy_of_a_spring(tmp_path, run):
    ball = {"boundary": "ball", "mass": 0.1, "free": ["x", "y"], "stiffness": {"x": 10, "y": 10}}
    keys = {
        "bodies.ball": ball | {"initial_displacement": {"x": 0.04}},
        "fluid.boundaries.top": "no_slip",
        "solid.young_modulus": 100,
        "time": {"step": 0.01, "end": 0.4},
        "output.forces": {"flap": "flap"},
    }
    history, start = run(tank(tmp_path, keys, solid=True)), 10 * 0.04**2 / 2
    energy = sum(history[f"{kind}_energy"] for kind in ("kinetic", "elastic", "dissipated"))
    assert energy == pytest.approx(start, rel=0.02)
    assert history["dissipated_energy"][-1] > 0.3 * start
    assert history["flap_power"].max() > 1e-3 * -history["ball_power"].min()


@pytest.mark.long
def test_a_sphere_that_moves_and_turns_about_a_tilted_axis_feels_stokess_force_and_moment(tmp_path, run):
    axis, speed, small = np.array([1, -2, 2]) / 3, np.array([2, 0, -1]), 1e-3
    ball = {"boundary": "ball", "centre": [1, 2, 3], "axis": list(3 * axis), "free": "angle"}
    ball |= {"motion": {"x": f"{2 * small}*t", "z": f"-{small}*t"}, "force": {"angle": 0.3}}
    keys = {
        "fluid": {"density": 1e-4, "viscosity": 1, "boundaries": {"shell": "no_slip"}},
        "bodies": {"ball": ball},
        "time": {"step": 1, "end": 2},
    }
    history = run(on_geometry(tmp_path, SHELL, keys))
    force, moment = (np.array([history[f"ball_{kind}{x}"][-1] for x in "xyz"]) for kind in "fm")
    # Happel and Brenner's factors for concentric spheres, with radii in the ratio 1/2.
    drag = 6 * np.pi * (1 - 0.5**5) / np.polyval([1, -9 / 4, 0, 5 / 2, 0, -9 / 4, 1], 0.5)
    rate = 0.3 / (8 * np.pi / (1 - 0.5**3))
    assert history["ball_angle"] == pytest.approx(rate * history["time"], rel=0.02)
    assert force == pytest.approx(-drag * small * speed, abs=0.03 * drag * small)
    assert moment == pytest.approx(-0.3 * axis, abs=0.003)
    turned = np.diff(history["ball_angle"])[0]
    assert history["ball_power"][-1] == pytest.approx(small * force @ speed - 0.3 * turned, rel=1e-4)


@pytest.mark.parametrize("share", [0.3, 1e-3])
def test_a_short_last_step_leaves_the_forces_smooth(tmp_path, run, share):
    even = run(annulus(tmp_path, SWINGING, {"time": {"step": 0.05, "end": 0.55}}))
    end = 0.5 + 0.05 * share
    short = run(annulus(tmp_path, SWINGING, {"time": {"step": 0.05, "end": end}}), "short")
    assert short["time"][-1] == pytest.approx(end)
    for name in ("rod_fx", "rod_fy", "rod_mz"):
        expected = np.interp(end, even["time"], even[name])
        assert short[name][-1] == pytest.approx(expected, abs=0.02 * abs(even[name][-3:]).max()), name


def test_a_run_on_two_ranks_resumes_on_one_to_the_same_history(tmp_path, run, cli):
    case = annulus(tmp_path, SWINGING, {"coupling.tolerance": 1e-9})
    whole = run(case)
    assert "rod" in cli("check", "run/case.yaml").stdout
    cli("run", "run/case.yaml", "--set", "time.end=0.4", "-o", "parts", ranks=2)
    assert_alike(run(case, "parts", resume=True), whole, 1e-6)


def test_a_wall_of_an_earlier_run_can_be_let_go(tmp_path, run):
    drum = {"fluid.boundaries.drum": {"velocity": ["-0.2*y", "0.2*x"]}, "fluid.viscosity": 2}
    wall = {"bodies": {}, "fluid.boundaries.rod": "no_slip", "time.end": 1}
    run(annulus(tmp_path, {}, drum | wall), "held")
    rod = {"inertia": 1e4, "centre": [0, 0], "free": "angle"}
    history = run(annulus(tmp_path, rod, drum | {"time.end": 1.4}), start_from=tmp_path / "held")
    assert history["rod_mz"] == pytest.approx(0.2 * 2 * COUETTE, rel=0.005)
    assert np.diff(history["rod_angle"], 2)[-1] / 0.1**2 == pytest.approx(0.2 * 2 * COUETTE / 1e4, rel=0.05)


def test_a_sweep_over_mass_and_stiffness_gives_what_single_runs_give(tmp_path, run):
    case = annulus(tmp_path, SWINGING, {"time.end": 0.3})
    rows = fsi_opt.sweep(case, {"m": [0, 8], "k": [0, 50]}, tmp_path / "sweep")
    assert len({round(row["rod_dy"], 6) for row in rows}) == 4
    alone = run(case.with_overrides({"parameters": {"m": 8, "k": 50}}))
    for name in ("rod_dy", "rod_angle", "rod_mz", "rod_power"):
        assert rows[-1][name] == pytest.approx(alone[name][-1], rel=1e-4)


@pytest.mark.parametrize(
    ("rod", "message"),
    [
        ({"boundary": "rood"}, r"bodies\.rod\.boundary.*no boundary 'rood'"),
        ({"mass": -1}, r"bodies\.rod\.mass"),
        ({"free": ["y", "spin"]}, r"bodies\.rod\.free.*spin"),
        ({"free": "angle"}, r"bodies\.rod\.centre.*required"),
        ({"free": "z"}, "the mesh is 2D"),
        ({"free": "y", "motion": {"y": "t"}}, "also in `free`"),
        ({"stiffness": {"x": 1}}, "x is held"),
        ({"motion": {"y": "x*t"}}, r"bodies\.rod\.motion\.y"),
        ({"free": "y", "initial_displacement": {"y": 1.5}}, "cannot start"),
    ],
)
def test_a_mistake_in_a_body_is_named(tmp_path, run, rod, message):
    with pytest.raises(fsi_opt.InputError, match=message):
        run(annulus(tmp_path, rod))


def test_moments_and_powers_that_vanish_do_not_keep_a_run_from_being_periodic():
    times = np.arange(1, 81) / 40
    noise, wave = np.random.default_rng(0).normal(size=80), np.sin(2 * np.pi * times)
    history = {"time": times, "a_fx": 3 + wave, "a_mz": 1e-13 * noise, "a_power": 1e-14 * noise}
    history |= {"a_angle": 1e-15 * noise}
    assert round_off(history) == {"a_mz", "a_power", "a_angle"}
    history |= {"a_mz": 1e-5 * noise, "a_angle": 7 * times + 0.1 * wave}  # an uneven mesh; a rotor
    assert not round_off(history) & {"a_mz", "a_angle"}
    assert largest_change(history, 1, 1) < 1e-3 < changes(history, 1, 1)["a_mz"]


@pytest.mark.long
def test_a_foils_work_stays_in_a_closed_box(cli, tmp_path):
    assert "1 of 1 passed" in cli("verify", "foil", "-o", "out").stdout
    history = fsi_opt.Result(tmp_path / "out" / "foil").history
    work = -cumulative_trapezoid(np.append(0, history["foil_power"]), np.append(0, history["time"]))
    assert history["kinetic_energy"] + history["dissipated_energy"] == pytest.approx(
        work, abs=0.01 * work[-1]
    )
    assert abs(history["foil_angle"]).max() > 0.4 and abs(history["foil_dy"]).max() > 0.45
