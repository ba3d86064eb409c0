"""Runs with a period: when they end, their maps, and their report."""

import csv
import re

import numpy as np
import pytest
import pyvista
from exact_flows import BLOOD, thinning_flow, womersley_channel, womersley_pipe
from mpi4py import MPI
from reduced_runs import LID, Workshop
from scipy.integrate import simpson
from strip import Strip, last_frame, run_case
from toy_stepper import toy_simulation

import fsi_opt
from fsi_opt.case import bundled_cases, load_case
from fsi_opt.errors import InputError
from fsi_opt.report.pages import write_report

#: A cycle lasts 7.5 steps, so every other one ends inside a step.
BEATING = {
    "time": {"step": 0.04, "end": 0.92, "period": 0.3},
    "fluid.boundaries.fluid_left": {"flow_rate": "U * (0.2 + sin(2*pi*t/0.3))", "profile": "womersley"},
    "solid.boundaries.top.pressure": "2 * sin(2*pi*t/0.3)",
    "output.probes": {"A": [0.5, 1], "clamp": [0, 1.1]},
}
SHEAR_MAPS, STRESS_MAPS = ("tawss", "osi", "rrt"), ("peak_principal_stress", "peak_von_mises")


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("runs"))


@pytest.fixture(scope="module")
def beating(shop):
    return shop.run(BEATING | {"output.fields_every": 1})


def assert_same_maps(folder, reference, tolerance):
    for index, names in (("cycle.xdmf", SHEAR_MAPS[:2] + STRESS_MAPS), ("cycle_solid.xdmf", STRESS_MAPS)):
        found, expected = (pyvista.read(each / index) for each in (folder, reference))
        assert found.points == pytest.approx(np.asarray(expected.points))
        for name in names:
            assert np.abs(found[name] - expected[name]).max() <= tolerance * expected[name].max(), name


def exact_indices(steady, wave):
    """TAWSS and OSI of the shear stress steady + Im(wave exp(iωt))."""
    tawss = np.abs(steady + (wave * np.exp(2j * np.pi * np.arange(1000) / 1000)).imag).mean()
    return tawss, (1 - steady / tawss) / 2


def test_a_pulsing_channel_runs_until_periodic_and_has_womersleys_indices(tmp_path):
    strip, mu = Strip(tmp_path, cells=(3, 16)), 0.2
    inlet = {"flow_rate": "0.5 + sin(2*pi*t)", "profile": "womersley"}
    boundaries = {"start": inlet, "middle": "do_nothing", "bottom": "no_slip", "top": "no_slip"}
    result = strip.run(
        fluid={"density": 2, "viscosity": mu, "boundaries": boundaries},
        time={"step": 0.024, "end": 20, "period": 1, "until_periodic": 1e-3},
        output={"flows": "start"},
    )
    summary, wall = result.summary, pyvista.read(result.folder / "cycle.xdmf")
    *earlier, last = summary["cycle_changes"]
    assert summary["periodic"] and last < 1e-3 < min(earlier) and not summary["warnings"]
    assert summary["status"] == "finished" and 0 <= summary["time"] - summary["cycles"] < 0.024
    assert summary["quantities"]["start_flow_rate"]["average"] == pytest.approx(-0.5, rel=1e-3)
    tawss, osi = exact_indices(3 * mu, mu * womersley_channel(0, 0.5, 2 * np.pi, mu / 2)[1])
    for name, exact in (("tawss", tawss), ("osi", osi), ("rrt", 1 / (3 * mu))):
        assert np.asarray(wall[name]) == pytest.approx(exact, rel=0.02)


def rigid_pipe(folder, keys):
    mesh = {"axial": 4, "around": 6, "radial": 3}
    rigid = {"solid": None, "mesh.options": mesh, "fluid.default_boundary": "no_slip", "output.probes": {}}
    return run_case(load_case(bundled_cases()["tube"], rigid | keys), folder)


@pytest.mark.long
def test_a_rigid_pipe_has_womersleys_shear_stress_and_indices(tmp_path):
    """At a Womersley number of 7.2."""
    radius, mu, mean, pulse = 0.005, 0.003, 1e-6, 2e-6
    inlet = {"flow_rate": f"({mean} + {pulse} * sin(2*pi*t)) / 4", "profile": "womersley"}
    time = {"step": 0.02, "end": 10, "period": 1, "until_periodic": 1e-3}
    result = rigid_pipe(tmp_path, {"fluid.boundaries.inlet": inlet, "time": time, "output.fields_every": 50})
    steady = 4 * mu * mean / np.pi / radius**3
    wave = mu * pulse * womersley_pipe(0, radius, 2 * np.pi, mu / 1000)[1]
    wall, shear = (
        pyvista.read(tmp_path / "cycle.xdmf"),
        last_frame(tmp_path / "fluid.xdmf")["wall_shear_stress"],
    )
    assert result.summary["periodic"]
    assert np.asarray(shear[shear.any(axis=1), 2]) == pytest.approx(steady + wave.imag, rel=0.02)
    for name, exact in zip(("tawss", "osi"), exact_indices(steady, wave), strict=True):
        assert np.asarray(wall[name]) == pytest.approx(exact, rel=0.02)


@pytest.mark.long
def test_a_rigid_pipe_has_the_flow_of_carreau_and_yasudas_law(tmp_path):
    stress, radius = 0.1, 0.005
    keys = {"fluid.viscosity": {"carreau_yasuda": BLOOD}, "time": {"steady": True}}
    keys |= {
        "fluid.boundaries.inlet.pressure": 2 * stress * 0.05 / radius,
        "output.probes": {"P": [0, 0, 0.02]},
    }
    history = rigid_pipe(tmp_path, keys).history
    r, speed, _ = thinning_flow(BLOOD, stress, radius)
    shear = last_frame(tmp_path / "fluid.xdmf")["wall_shear_stress"]
    assert history["P_uz"] == pytest.approx(speed[0], rel=0.01)
    assert history["outlet_flow_rate"] == pytest.approx(np.pi / 2 * simpson(speed * r, x=r), rel=0.01)
    assert np.asarray(shear[shear.any(axis=1), 2]) == pytest.approx(stress, rel=0.01)


def test_the_peak_stresses_of_a_bar_that_is_pulled_and_pushed(tmp_path):
    """In plane strain the stresses are σ, νσ and 0, and σ goes from −3 to 1."""
    strip, sides = Strip(tmp_path), {"middle": "slip", "bottom": "slip"}
    sides["end"] = {"traction": strip.vector("-1 + 2*sin(2*pi*t)")}
    solid = {"material": "linear", "density": 1e-6, "young_modulus": 1e3, "poisson_ratio": 0.3}
    result = strip.run(solid=solid | {"boundaries": sides}, time={"step": 0.125, "end": 2, "period": 1})
    maps, per_stress = pyvista.read(result.folder / "cycle.xdmf"), np.sqrt(1 - 0.3 + 0.3**2)
    assert np.asarray(maps["peak_principal_stress"]) == pytest.approx(1, rel=1e-5)
    assert np.asarray(maps["peak_von_mises"]) == pytest.approx(3 * per_stress, rel=1e-5)
    stress = -1 + 2 * np.sin(2 * np.pi * result.history["time"])
    assert result.history["max_von_mises"] == pytest.approx(per_stress * np.abs(stress), rel=1e-5)


def test_the_wall_has_the_solids_peaks_where_it_is_elastic(beating):
    wall, solid = (pyvista.read(beating.folder / name) for name in ("cycle.xdmf", "cycle_solid.xdmf"))
    on_lid, same = wall.points[:, 1] > 0.5, [solid.find_closest_point(point) for point in wall.points]
    assert 0 < on_lid.sum() < wall.n_points
    assert np.array_equal(wall["peak_von_mises"], on_lid * solid["peak_von_mises"][same])
    last_cycle = (beating.history["time"] > 0.59) & (beating.history["time"] < 0.9)
    assert solid["peak_von_mises"].max() == pytest.approx(
        beating.history["max_von_mises"][last_cycle].max(), rel=0.01
    )


@pytest.mark.long
def test_the_maps_survive_resuming_in_mid_cycle_on_other_ranks(beating, cli, tmp_path):
    case = tmp_path / "beating.yaml"
    case.write_text(load_case(LID, BEATING).to_yaml())
    cli("run", case, "-o", "out", "--set", "time.end=0.72", ranks=3)
    assert fsi_opt.Result(tmp_path / "out").summary["cycles"] == 2
    run_case(load_case(case), tmp_path / "out", start="resume")
    assert_same_maps(tmp_path / "out", beating.folder, 1e-7)


def test_a_period_that_is_given_on_resuming_counts_from_the_next_cycle(shop):
    keys = BEATING | {"fluid.boundaries.fluid_left.profile": "developed", "output.fields_every": 4}
    folder = shop.run(keys | {"time": {"step": 0.04, "end": 0.4}}).folder
    shop.run(keys | {"time.end": 0.64}, folder=folder, start="resume")
    assert not (folder / "cycle.xdmf").exists()
    shop.run(keys, folder=folder, start="resume")
    assert_same_maps(folder, shop.run(keys).folder, 1e-7)
    assert "principal_stress" not in last_frame(folder / "solid.xdmf").point_data
    shop.run(keys | {"time.end": 0.08}, folder=folder, start="overwrite")
    assert not list(folder.rglob("cycle*"))


@pytest.mark.long
@pytest.mark.parametrize("method", ["hyper", "lspg"])
def test_a_reduced_run_has_the_maps_too(shop, beating, method):
    reduced = shop.run(BEATING, shop.build(beating, method=method, pod_tolerance=1e-12))
    assert_same_maps(reduced.folder, beating.folder, 0.01)


@pytest.mark.long
def test_the_report_has_maps_and_overlaid_cycles_but_no_round_off(beating):
    page = write_report(MPI.COMM_SELF, beating.folder)
    pictures = {path.stem for path in (beating.folder / "report-pictures").iterdir()}
    assert {f"cycle-{name}" for name in (*SHEAR_MAPS, *STRESS_MAPS, "changes")} <= pictures
    assert "history-A_dy" in pictures and not {"history-clamp_dx", "mismatch"} & pictures
    text = page.read_text()
    assert "A_dy: the whole run; its cycles overlaid" in text and "round-off: clamp_dx, clamp_dy" in text


def test_a_sweep_has_the_statistics(tmp_path):
    fsi_opt.sweep(load_case(LID, BEATING), {"U": [1, 2]}, tmp_path / "sweep")
    with (tmp_path / "sweep" / "sweep.csv").open() as file:
        for row in csv.DictReader(file):
            found = fsi_opt.Result(tmp_path / "sweep" / row["run"]).summary["quantities"]["lid_fx"]
            assert float(row["lid_fx_dominant_frequency"]) == pytest.approx(1 / 0.3) and row["cycles"] == "3"
            assert all(float(row[f"lid_fx_{key}"]) == found[key] for key in ("average", "rms", "growth_rate"))


def toy(folder, *overrides, **options):
    keys = "time.period=1", "time.step=0.05", "time.until_periodic=0.01", "output.maps=false"
    return toy_simulation(folder, *keys, *overrides, **options).run().summary


def test_a_run_that_ends_too_soon_says_so_and_resumes_until_periodic(tmp_path):
    summary = toy(tmp_path, "time.end=1.5")
    assert (summary["cycles"], summary["periodic"]) == (1, False)
    assert re.search("without becoming periodic.*later time.end", summary["warnings"][0])
    for _ in range(2):
        summary = toy(tmp_path, "time.end=9", start="resume")
        assert (summary["status"], summary["time"], summary["periodic"]) == ("finished", 2, True)


def test_cycles_in_which_the_solid_is_held_do_not_count(tmp_path):
    assert toy(tmp_path, "time.end=9", "solid.release_time=1.2")["time"] == 4


def test_a_users_own_cycle_file_is_not_replaced(tmp_path):
    toy(tmp_path, "time.end=0.1")
    (tmp_path / "cycle.xdmf").write_text("mine")
    with pytest.raises(InputError, match=r"would replace your cycle\.xdmf"):
        toy(tmp_path, start="overwrite")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time.until_periodic": 0.01}, r"until_periodic: .*time\.period"),
        ({"time.period": 0.05}, "two steps"),
    ],
)
def test_cycles_that_cannot_be_compared_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_case(LID, keys)
