"""Gradients by the adjoint, against central differences of runs."""

import pytest
from gradients import OF_VESSEL, channel, cylinder, errors, vessel
from mpi4py import MPI
from test_jacobians import STEADY

from fsi_opt.simulation.loop import Simulation

FIXED_ENDS = {"solid.boundaries.solid_left": "fixed", "solid.boundaries.solid_right": "fixed"}
CARREAU = {
    "zero_shear": "4*mu",
    "infinite_shear": "mu",
    "relaxation_time": "a",
    "transition": "2*a",
    "power": "a",
}
WINDKESSEL = "fluid.boundaries.fluid_right.windkessel"
DRIVEN = {"solid.boundaries.solid_left": {"displacement": ["0.02 * sin(20 * a * t) * t", None]}}
FIBRES = {"material": "holzapfel", "shear_modulus": "E/3", "k1": "E", "k2": "a", "fibre_angle": "60*a"}
PRESTRESSED = {
    "solid.prestress": True,
    f"{WINDKESSEL}.initial_pressure": "a",
    "solid.body_force": [0, "-g*x"],
}
#: Keys of the vessel, and the parameters that they give a new way to act. `a` is 0.5, and otherwise unused.
FEATURES = {
    "Newmark and BDF1": ({"solid.scheme": "newmark", "fluid.scheme": "bdf1"}, "E P"),
    "the solid's mesh velocity": ({"solid.scheme": "newmark", "fluid.mesh_velocity": "solid"}, "E P s"),
    "fixed mesh": ({"fluid.moving_mesh": False}, "E U"),
    "initial conditions": (
        {
            "fluid.initial_velocity": ["a * y * (1 - y)", 0],
            "solid.initial_velocity": [0, "a * x * (1 - x)"],
            "solid.initial_displacement": [0, "a * x * (1 - x) / 9"],
            f"{WINDKESSEL}.initial_pressure": "a",
        },
        "a mu",
    ),
    "Womersley, Carreau-Yasuda, VMS": (
        {
            "fluid.boundaries.fluid_left.profile": "womersley",
            "fluid.viscosity": {"carreau_yasuda": CARREAU},
            "fluid.stabilization": "vms",
        },
        "U mu a",
    ),
    "incompressible, with fibres": (
        {"solid.young_modulus": None, "solid.poisson_ratio": 0.5, "solid.fibres": [1, "a * x", 0]}
        | {f"solid.{key}": value for key, value in FIBRES.items()},
        "E a",
    ),
    "released later": ({"solid.release_time": 0.08, "solid.initial_displacement": [0, "a*x/50"]}, "a R"),
    "a short last step": ({**DRIVEN, "time.end": 0.25}, "a E"),
    "adaptive steps": ({**DRIVEN, "time.tolerance": 0.1, "time.end": 0.12}, "a E"),
    "prestress": (PRESTRESSED, "E a U g P k"),
    "steady prestress": ({**PRESTRESSED, **STEADY}, "E a U"),
    "iterative solver": ({"solvers.preset": "iterative"}, "E"),
    "hexahedra": (
        {
            "mesh.options": {"cells": 2, "cell_type": "hexahedron", "depth": "a"},
            "fluid.default_boundary": "slip",
        }
        | {"solid.boundaries": {"solid_left": "fixed"}, "fluid.body_force": None, "time.end": 0.12}
        | {
            "fluid.boundaries.bottom": "no_slip",
            "output.probes": {"A": [0.6, 1, 0.1], "B": [0.4, 0.55, 0.1]},
        },
        "E a",
    ),
}


def assert_exact(found, tolerance=1e-6):
    assert all(error < tolerance for error in found.values()), found


def test_every_parameter_and_column_in_time():
    columns = ["rms(B_ux)", "final(lid_mz) + final(lid_power)", "average(fluid_right_flow_rate, 0.05, P/3)"]
    columns += ["final(kinetic_energy + elastic_energy)", "final(dissipated_energy) / E"]
    assert_exact(errors(vessel(), [*OF_VESSEL, *columns, "peak(max_von_mises)", "final(min_jacobian)"]))


def test_steady():
    assert_exact(errors(vessel(STEADY), OF_VESSEL, ["U", "E", "nu", "mu", "R", "k", "P", "s"]))


@pytest.mark.parametrize("keys", [{}, STEADY], ids=["in time", "steady"])
def test_at_the_default_tolerance(keys):
    assert_exact(errors(vessel(keys, {"coupling": {}}), OF_VESSEL, ["E", "mu", "U", "R"]), 1e-5)


@pytest.mark.parametrize("feature", FEATURES)
def test_with(feature):
    keys, wrt = FEATURES[feature]
    assert_exact(
        errors(
            vessel({"parameters.a": 0.5}, keys),
            [*OF_VESSEL, "final(dissipated_energy) + final(A_dx)"],
            wrt.split(),
        )
    )


def test_one_side_alone():
    flow = vessel({"solid": None, "fluid.boundaries.interface": "no_slip", "output.probes.A": None})
    assert_exact(errors(flow, OF_VESSEL[1:], ["U", "mu", "C"]))
    wall = vessel({"fluid": None, "output": {"probes": {"A": [0.5, 1]}}, "solid.release_time": 0.04})
    assert_exact(errors(wall, ["rms(A_dy)"], ["E", "P"]))


@pytest.mark.parametrize(
    ("keys", "wrt"),
    [({}, ["L", "lean", "slope"]), (STEADY, ["L", "lean"]), (PRESTRESSED | FIXED_ENDS, ["H"])],
    ids=["in time", "steady", "prestress"],
)
@pytest.mark.long
def test_shapes(tmp_path, keys, wrt):
    """The leaning end turns the wall's slip plane and the mesh's, and the slope changes the inlet."""
    case = channel(tmp_path, {"parameters.a": 0.5}, keys)
    assert_exact(errors(case, [*OF_VESSEL, "final(lid_mz)"], wrt))


@pytest.mark.long
def test_a_shape_of_separate_meshes(tmp_path):
    case = channel(tmp_path, {"fluid.boundaries.bottom": "slip"})
    (other := tmp_path / "wall.geo").write_text(
        (tmp_path / "channel.geo").read_text().replace("cells + 1", "5 Using Progression L")
    )
    case = case.with_overrides({"mesh.file": {"fluid": str(tmp_path / "channel.geo"), "solid": str(other)}})
    assert_exact(errors(case, OF_VESSEL, ["L", "slope"]))


SPRUNG = {"mass": "m", "inertia": "m/9", "free": ["y", "angle"], "stiffness": {"y": "k", "angle": "k/5"}}


@pytest.mark.long
def test_a_rigid_body(tmp_path):
    moving = {"damping": {"y": "c"}, "motion": {"x": "A * sin(w*t)"}, "force": {"angle": "A*t"}}
    starting = {"initial_velocity": {"y": "A"}, "initial_displacement": {"angle": "c"}}
    objectives = ["final(foil_angle) + rms(foil_dy)", "average(wall_power) + final(wall_mz)"]
    objectives += ["final(kinetic_energy + elastic_energy + wake_uy)"]
    assert_exact(errors(cylinder(tmp_path, **SPRUNG, **moving, **starting), objectives))


@pytest.mark.long
def test_a_rigid_body_at_rest_or_driven(tmp_path):
    steady = cylinder(tmp_path, **SPRUNG, force={"y": "A"}).with_overrides({"time": {"steady": True}})
    assert_exact(errors(steady, ["final(foil_angle)", "final(foil_dy)"], ["U", "k", "a", "x0"]))
    driven = cylinder(tmp_path, motion={"y": "A * sin(w*t)", "angle": "A * t"})
    assert_exact(errors(driven, ["average(wall_power)"], ["A", "w", "x0"]))


@pytest.mark.parametrize("keys", [{}, PRESTRESSED], ids=["plain", "prestress"])
def test_from_another_runs_state(tmp_path, keys):
    case = vessel({"parameters.a": 0.5}, keys, FIXED_ENDS)
    Simulation(case.with_overrides({"time.end": 0.08}), tmp_path / "start", MPI.COMM_SELF).run()
    assert_exact(errors(case, OF_VESSEL, ["E", "R", "U"], start_from=tmp_path / "start"))


def test_a_body_that_is_let_go_in_a_stored_flow(tmp_path):
    case = cylinder(tmp_path, **SPRUNG, initial_velocity={"y": "A"})
    fixed = {"bodies": {}, "fluid.boundaries.wall": "no_slip", "time.end": 0.2}
    Simulation(case.with_overrides(fixed), tmp_path / "start", MPI.COMM_SELF).run()
    assert_exact(errors(case, ["final(foil_dy)"], ["A"], start_from=tmp_path / "start"))
