"""A prestressed solid starts at rest, and follows the curve of the same solid loaded from no stress."""

import numpy as np
import pytest
from mpi4py import MPI
from stepping import step_through
from strip import Strip
from vessels import ARTERY, MMHG, RUBBER, ring_case, solved

import fsi_opt
from fsi_opt.errors import InputError
from fsi_opt.solver import FullSolver

IN_TIME = {"time": {"step": 0.05, "end": 0.2}}


@pytest.mark.parametrize(
    ("tube", "imaged", "more"),
    [(RUBBER, 0.06, 0.1), pytest.param(ARTERY, 80 * MMHG, 160 * MMHG, marks=pytest.mark.long)],
)
def test_a_ring_stays_under_its_imaged_load_and_follows_its_curve_under_others(tmp_path, tube, imaged, more):
    case = ring_case(tmp_path, tube, imaged, imaged)
    assert abs(solved(case)[0].monitors()["inner_dx"]) < 1e-10
    history, _ = step_through(case.with_overrides(IN_TIME))
    assert np.abs(history["inner_dx"]).max() < 1e-10
    assert history["iterations"].max() <= 2
    for pressure in (more, 0.2 * imaged):
        moved = solved(case.with_overrides({"parameters.P": pressure}))[0].monitors()["inner_dx"]
        assert moved == pytest.approx(tube.inner_radius(pressure) - tube.inner_radius(imaged), rel=5e-3)


def test_from_keeps_the_imaged_loads_and_fits_the_prestress_to_the_material(tmp_path):
    case = ring_case(tmp_path, RUBBER, 0.06, 0.06)
    first = fsi_opt.run(case, tmp_path / "first")

    def moved(overrides):
        changed = case.with_overrides(overrides)
        return fsi_opt.run(changed, tmp_path / "next", start_from=first.folder, overwrite=True).history[
            "inner_dx"
        ]

    exact = RUBBER.inner_radius(0.1) - RUBBER.inner_radius(0.06)
    assert moved({"solid.boundaries.inner.pressure": 0.1}) == pytest.approx(exact, rel=5e-3)
    assert moved({"solid.materials.layer1.shear_modulus": 2}) == pytest.approx(0, abs=1e-8)
    with pytest.raises(InputError, match=r"solid.prestress is false, but the state .* has a prestress"):
        moved({"solid.prestress": False})


@pytest.mark.long
def test_a_sweep_finds_each_stiffness_its_own_prestress(tmp_path):
    keys = {"parameters.G": 1, "solid.materials.layer1.shear_modulus": "G"}
    case = ring_case(tmp_path, RUBBER, 0.06, 0.06).with_overrides(keys)
    fsi_opt.sweep(case, {"G": [1, 3]}, tmp_path / "sweep")
    soft, stiff = sorted(
        (fsi_opt.Result(file.parent).history for file in (tmp_path / "sweep").rglob("history.csv")),
        key=lambda history: -history["elastic_energy"][0],
    )
    assert [soft["inner_dx"][0], stiff["inner_dx"][0]] == pytest.approx([0, 0], abs=1e-10)
    assert soft["elastic_energy"] / stiff["elastic_energy"] == pytest.approx(3, rel=0.1)


@pytest.mark.long
def test_a_load_that_no_stress_free_shape_fits_is_refused(tmp_path):
    case = ring_case(tmp_path, RUBBER, 0.06, 0.06).with_overrides({"coupling.max_halvings": 1})
    with pytest.raises(InputError, match=r"solid.prestress: no stress-free shape"):
        fsi_opt.run(case.with_overrides({"parameters.P0": -50}), tmp_path / "run")
    assert not (tmp_path / "run" / "summary.json").exists()
    with pytest.raises(InputError, match="in place, so it has no one stress-free shape"):
        FullSolver(case.with_overrides(IN_TIME | {"solid.boundaries.cuts": "free"}), MPI.COMM_SELF)


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    """Flow from `bottom` to `top`, along a wall of two layers on springs."""
    strip = Strip(tmp_path_factory.mktemp("channel"))
    outlet = {"proximal_resistance": 1, "distal_resistance": 8, "compliance": 0.1, "initial_pressure": 4}
    ends = {"bottom": {"flow_rate": "0.5 * (1 + rise * ramp(t, 0.2))"}, "top": {"windkessel": outlet}}
    fluid = {"density": 1, "viscosity": 0.2, "boundaries": {"start": "no_slip"} | ends}
    solid = {"material": "neo_hookean", "density": 1, "shear_modulus": 30, "poisson_ratio": 0.5}
    solid["boundaries"] = {"bottom": "fixed", "top": "fixed", "end": {"robin": {"stiffness": 10}}}
    output = {"probes": {"A": strip.point(2, 0.5)}, "flows": ["top"]}
    sections = {"fluid": fluid, "solid": solid | {"prestress": True}, "parameters": {"rise": 0}}
    return strip.case(output=output, **sections, **IN_TIME).with_overrides({"coupling.tolerance": 1e-8})


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"solvers.preset": "iterative"},
        pytest.param({"solid.poisson_ratio": 0.45, "solid.scheme": "newmark"}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_a_coupled_run_starts_in_equilibrium_with_its_flow_and_windkessel(channel, overrides):
    history, _ = step_through(channel.with_overrides(overrides))
    assert np.abs([history["A_dx"], history["A_dy"]]).max() < 1e-8
    assert history["top_flow_rate"] == pytest.approx(0.5)
    free, _ = step_through(channel.with_overrides(overrides | {"solid.prestress": False}))
    assert np.abs(free["A_dx"]).max() > 1e-3


@pytest.mark.long
def test_an_incompressible_wall_is_the_limit_of_compressible_ones_under_both_presets(channel):
    case = channel.with_overrides({"parameters.rise": 1})
    direct, iterative, nearly = (
        step_through(case.with_overrides(overrides))[0]
        for overrides in ({}, {"solvers.preset": "iterative"}, {"solid.poisson_ratio": 0.49})
    )
    assert iterative["A_dx"] == pytest.approx(direct["A_dx"], rel=1e-5)
    assert max(direct["iterations"].max(), iterative["iterations"].max()) <= 12
    assert direct["A_dx"] == pytest.approx(nearly["A_dx"], rel=0.3)


def test_a_given_velocity_is_kept(channel):
    solver = FullSolver(channel.with_overrides({"fluid.initial_velocity": [0, 0.25]}), MPI.COMM_SELF)
    assert np.all(solver.point.field("fluid", "velocity") == [0, 0.25])
    assert np.abs(solver.past.prestress.unknowns).max() > 0


@pytest.mark.long
def test_a_start_with_no_steady_flow_gets_a_warning(channel):
    keys = {"fluid.viscosity": 1e-9, "fluid.boundaries.bottom": {"pressure": 4.1}}
    keys["fluid.boundaries.top.windkessel.proximal_resistance"] = 0
    history, solver = step_through(channel.with_overrides(keys))
    assert "gave no steady flow" in solver.warnings()[0]
    free, _ = step_through(channel.with_overrides(keys | {"solid.prestress": False}))
    assert np.abs(history["A_dx"]).max() < 0.2 * np.abs(free["A_dx"]).max()


def test_an_enclosed_fluid_is_refused(channel):
    with pytest.raises(InputError, match=r"solid.prestress: the fluid is enclosed"):
        FullSolver(channel.with_overrides({"fluid.boundaries.top": "no_slip"}), MPI.COMM_SELF)


@pytest.mark.long
def test_a_run_with_fibres_resumes_on_other_ranks(channel, cli, tmp_path):
    keys = {"material": "holzapfel", "k1": 20, "k2": 2, "fibre_angle": 60, "fibres.axis": ["bottom", "top"]}
    keys = {f"solid.{key}": value for key, value in keys.items()} | {"solid.materials.far.k1": 50}
    case = channel.with_overrides(keys | {"parameters.rise": 1})
    (tmp_path / "case.yaml").write_text(case.to_yaml())
    cli("run", "case.yaml", "-o", "parts", "--set", "time.end=0.1", ranks=3)
    cli("run", "case.yaml", "-o", "parts", "--resume", ranks=2)
    whole, parts = fsi_opt.run(case, tmp_path / "whole").history, fsi_opt.Result(tmp_path / "parts").history
    for column in ("A_dx", "elastic_energy", "top_flow_rate"):
        assert parts[column] == pytest.approx(whole[column], rel=1e-5)
