"""A run's files, and all that reads them, across remeshings."""

import os
import re
import signal
import sys

import h5py
import numpy as np
import pytest
import pyvista
from conftest import finish_program, start_program
from moving_parts import tank

import fsi_opt
from fsi_opt.errors import InputError, SolverError
from fsi_opt.report.run_page import run_page
from fsi_opt.store.cycle_maps import read_maps
from fsi_opt.store.snapshots import SnapshotReader

#: A flap that leans upstream in a channel. With SIDE, only the fluid or the solid, the latter finer.
FLAP = """
DefineConstant[ SIDE = 0 ];
h = SIDE == 2 ? 0.11 : 0.18;
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, h}; Point(3) = {1.1, 0, 0, h}; Point(4) = {4, 0, 0, 0.7};
Point(5) = {4, 2.5, 0, 0.7}; Point(6) = {0, 2.5, 0, 0.7};
Point(7) = {0.6, 1, 0, h}; Point(8) = {0.7, 1.04, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 7}; Line(8) = {7, 8}; Line(9) = {8, 3};
Curve Loop(1) = {1, 7, 8, 9, 3, 4, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, -9, -8, -7}; Plane Surface(2) = {2};
If (SIDE != 2)
  Physical Surface("fluid") = {1}; Physical Curve("inlet") = {6}; Physical Curve("outlet") = {4};
  Physical Curve("walls") = {1, 3, 5}; Physical Curve("roof") = {5};
EndIf
If (SIDE != 1) Physical Surface("solid") = {2}; Physical Curve("root") = {2}; EndIf
"""
CASE = """
parameters: {E: 1500}
mesh: {file: flap.geo}
fluid:
  density: 1
  viscosity: 0.1
  backflow: 1
  boundaries:
    inlet: {velocity: ["3*y*(2.5-y)*ramp(t,1)", 0]}
    outlet: {windkessel: {proximal_resistance: 0.1, distal_resistance: 1, compliance: 0.5}}
    walls: no_slip
solid: {material: neo_hookean, density: 1, young_modulus: E, poisson_ratio: 0.3, boundaries: {root: fixed}}
time: {step: 0.04, end: 1.2, period: 1.2}
coupling: {tolerance: 1e-9}
output:
  probes: {a: [0.6, 1], b: [0.7, 1.04], P: [1.5, 1.5]}
  forces: {load: interface}
  flows: [inlet, outlet]
  fields_every: 2
  checkpoint_every: 1
"""
#: Kills itself in the step after the one that its first remeshing began.
KILLED = """
import os, signal, fsi_opt
simulation, since = fsi_opt.Simulation(fsi_opt.load_case("case.yaml"), "killed"), 0
while simulation.step():
    if simulation.stepper.remeshings:
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flap")
    (folder / "flap.geo").write_text(FLAP)
    (folder / "case.yaml").write_text(CASE)
    return folder


def run(folder, name, overrides=(), **options):
    return fsi_opt.Simulation(
        fsi_opt.load_case(folder / "case.yaml", overrides), folder / name, **options
    ).run()


@pytest.fixture(scope="module")
def whole(folder):
    return run(folder, "whole")


def tip_angle(history):
    """In degrees."""
    edge = 0.1 + history["b_dx"] - history["a_dx"] + 1j * (0.04 + history["b_dy"] - history["a_dy"])
    return -np.degrees(np.angle(edge[-1] / (0.1 + 0.04j)))


def test_a_flap_bends_beyond_a_right_angle_and_mass_is_conserved(whole):
    history = whole.history
    assert whole.summary["remeshings"] >= 2 and tip_angle(history) > 95
    assert history["outlet_flow_rate"] == pytest.approx(-history["inlet_flow_rate"], abs=0.03)
    assert np.isfinite(history["P_p"]).all() and (np.diff(history["dissipated_energy"]) > 0).all()


def test_the_series_shows_each_frame_on_its_own_mesh(whole):
    reader, counts = pyvista.get_reader(whole.folder / "fluid.xdmf"), set()
    assert reader.time_values == pytest.approx(whole.times)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        fluid, solid = reader.read().warp_by_vector("displacement"), whole.mesh("solid", time)
        assert fluid.points == pytest.approx(whole.mesh("fluid", time).points, abs=1e-6)
        assert fluid.area + solid.area == pytest.approx(10, rel=1e-4)
        tip = solid.points[solid.find_closest_point([2, 2, 0])]
        assert fluid.points[fluid.find_closest_point(tip)] == pytest.approx(tip, abs=1e-6)
        counts.add(fluid.n_cells)
    assert len(counts) > 1


def test_the_maps_stay_on_the_first_mesh(whole):
    wall, first = read_maps(whole.folder)[2]["wall"], whole.mesh("fluid", 0)
    assert max(np.linalg.norm(first.points[first.find_closest_point(p)] - p) for p in wall.points) < 1e-12
    tip, shear = np.array([0.6, 1, 0]), []
    for time in whole.times:
        solid, fluid = whole.mesh("solid", time, deformed=False), whole.mesh("fluid", time)
        now = tip + solid["displacement"][solid.find_closest_point(tip)]
        shear.append(np.linalg.norm(fluid["wall_shear_stress"][fluid.find_closest_point(now)]))
    expected = np.trapezoid(shear, whole.times) / 1.2
    assert wall["tawss"][wall.find_closest_point(tip)] == pytest.approx(expected, rel=0.03)


@pytest.mark.long
def test_a_run_killed_just_after_a_remeshing_resumes_on_other_ranks(folder, whole, cli):
    finish_program(start_program([sys.executable, "-c", KILLED], [], cwd=folder), -signal.SIGKILL)
    with h5py.File(folder / "killed/checkpoint.h5") as file:
        assert file["state/shared/remeshings"][0] == 1 and file.attrs["format_version"] == 2
    cli("run", folder / "case.yaml", "-o", folder / "killed", "--resume", ranks=2)
    resumed = fsi_opt.Result(folder / "killed")
    assert resumed.summary["remeshings"] == whole.summary["remeshings"]
    # Round-off may tip a choice of the mesher's, so later meshes need not be the same.
    for column in ("a_dx", "load_fx", "P_p", "outlet_pressure", "dissipated_energy"):
        expected = whole.history[column]
        assert resumed.history[column] == pytest.approx(expected, abs=0.01 * np.abs(expected).max())
    assert pyvista.get_reader(resumed.folder / "fluid.xdmf").time_values == pytest.approx(whole.times)
    assert resumed.mesh("fluid").area == pytest.approx(whole.mesh("fluid").area, rel=1e-4)
    maps = [read_maps(each.folder)[2] for each in (resumed, whole)]
    for part, name in (("wall", "tawss"), ("solid", "peak_von_mises")):
        assert maps[0][part][name] == pytest.approx(maps[1][part][name], abs=0.03 * maps[1][part][name].max())


def test_another_run_starts_from_it_with_tags_of_its_own(folder, whole):
    later = run(folder, "later", {"time.end": 1.28, "output.forces.roof": "roof"}, start_from=whole.folder)
    assert later.summary["remeshings"] == 0 and later.history["roof_fx"][0] > 0
    assert later.history["load_fx"][0] == pytest.approx(whole.history["load_fx"][-1], rel=0.05)
    assert later.mesh("fluid", 0).points == pytest.approx(whole.mesh("fluid").points)


@pytest.mark.long
def test_a_lost_frame_takes_those_that_need_its_mesh_with_it(folder, whole):
    case = whole.case.with_overrides({"time.end": 1.44, "output.fields_every": 1})
    simulation = fsi_opt.Simulation(case, folder / "lost", start_from=whole.folder)
    simulation.run(lambda each: each.steps in (1, 4) and each.remesh())
    os.truncate(folder / "lost/fields/step-00000002.h5", 0)
    assert fsi_opt.Result(folder / "lost").times == pytest.approx([1.2, 1.24, 1.4, 1.44])


@pytest.mark.long
def test_meshes_that_do_not_match_give_the_same_answer(folder, whole):
    for number, side in enumerate(("fluid", "solid"), 1):
        (folder / f"{side}.geo").write_text(FLAP.replace("SIDE = 0", f"SIDE = {number}"))
    apart = run(folder, "apart", {"mesh.file": {"fluid": "fluid.geo", "solid": "solid.geo"}})
    assert apart.summary["remeshings"] and tip_angle(apart.history) == pytest.approx(
        tip_angle(whole.history), abs=2
    )


@pytest.mark.long
def test_snapshots_serve_reduced_models_until_the_mesh_gives_out(folder):
    snapshots = {"output.snapshots.every": 1, "output.fields_every": 0}
    assert run(folder, "snapshots", snapshots | {"time.end": 0.48}).summary["remeshings"] == 0
    assert len(SnapshotReader(folder / "snapshots").times) == 13
    assert run(folder, "snapshots", snapshots, resume=True).summary["remeshings"]
    with pytest.raises(InputError, match="remeshed"):
        SnapshotReader(folder / "snapshots")


@pytest.mark.long
def test_a_sweep_returns_to_the_first_mesh(folder, whole, cli):
    cli(
        "sweep",
        folder / "case.yaml",
        "--vary",
        "E=1400,1500",
        "-o",
        folder / "swept",
        "--set",
        "output.fields_every=0",
    )
    points = sorted(folder.glob("swept/points/*"))
    assert len(points) == 2 and all(fsi_opt.Result(each).summary["remeshings"] for each in points)
    assert fsi_opt.Result(points[1]).history["load_fx"] == pytest.approx(whole.history["load_fx"], rel=1e-5)


@pytest.mark.long
def test_the_report_of_a_failed_run_zooms_in_on_the_place(tmp_path):
    sinking = {"ball": {"boundary": "ball", "motion": {"y": "-0.28*t"}}}
    keys = {"bodies": sinking, "output.fields_every": 5, "coupling.max_halvings": 1}
    case = tank(
        tmp_path, keys | {"fluid.boundaries": {"walls": "no_slip", "flap": "no_slip", "top": "do_nothing"}}
    )
    with pytest.raises(SolverError, match="inverted") as failure:
        fsi_opt.Simulation(case, tmp_path / "failed").run()
    # The ball meets the floor, and the message says where, though the mesh is no longer the user's.
    assert fsi_opt.Result(tmp_path / "failed").summary["remeshings"]
    place = re.search(r"near \((.*?), (.*?)\)\.", str(failure.value))
    assert [float(place[1]), float(place[2])] == pytest.approx([0.3, 0], abs=0.1)
    pictures = run_page(tmp_path / "failed").sections["Where it failed"]
    assert [each.name for each in pictures] == ["failure.png", "failure-overview.png"]
    assert "the place that the message names" in pictures[0].caption


def test_remeshing_can_be_turned_off(folder, whole):
    kept = run(folder, "kept", {"fluid.remesh": False, "time.end": 0.8, "output.fields_every": 0})
    assert (
        kept.summary["remeshings"] == 0 and whole.mesh("fluid", 0.8).n_cells != whole.mesh("fluid", 0).n_cells
    )
    assert kept.history["load_fx"][:15].tolist() == whole.history["load_fx"][:15].tolist()
    assert kept.history["a_dx"] == pytest.approx(whole.history["a_dx"][:20], abs=0.01)
