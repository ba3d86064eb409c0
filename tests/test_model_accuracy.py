"""Reduced models at default settings: what they aim for, what they refuse, and how far they say to trust
them.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, Workshop

import fsi_opt
from fsi_opt.case import bundled_cases
from fsi_opt.errors import InputError, SolverError
from fsi_opt.rom import tuning
from fsi_opt.rom.accuracy import column_errors
from fsi_opt.rom.cycles import self_excited
from fsi_opt.rom.hyper.kernel import CompiledEquations
from fsi_opt.rom.hyper.sampling import Sampling
from fsi_opt.rom.hyper.terms import ReducedTerm
from fsi_opt.rom.methods import reduced_solver
from fsi_opt.rom.regression import Regression
from fsi_opt.store.snapshots import SnapshotReader

ARTERIAL = "1e4 + 500*sin(5*t)"
PULSE = {"solid.boundaries.top.pressure": "2*sin(8*t) + 30*(2.02<t<2.2)*(x>0.6)"}
CREEP = {"solid.boundaries.top.pressure": "2*sin(8*t) + 4*t"}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("accuracy"))


@pytest.fixture(scope="module")
def full(shop):
    return shop.run()


@pytest.fixture(scope="module")
def pulsed(shop):
    return shop.build(shop.run(PULSE), method="hyper")


def errors(run, reference):
    return fsi_opt.compare(run.folder, reference.folder).against_variation


def test_a_level_hides_no_error_and_a_column_of_round_off_shows_none():
    wave = np.sin(np.linspace(0, 7, 99))
    truth = {
        "a_pressure": 1e4 + 500 * wave,
        "b_pressure": 1e4 + 490 * wave,
        "P_dx": wave,
        "P_dy": 1e-17 * wave,
    }
    found = column_errors(
        truth | {"b_pressure": truth["a_pressure"], "P_dy": -1e-16 * wave}, truth, steady=False
    )
    assert found["b_pressure"][0] == pytest.approx(10 / 980, rel=1e-3)
    assert found["a_pressure - b_pressure"][0] >= 0.5
    assert found["P_dy"][0] < 1e-12


@pytest.mark.parametrize("keys", [{}, {"pod_tolerance": 1e-3}])
def test_the_pressure_drop_survives_an_arterial_level(shop, keys):
    case = {
        "fluid.boundaries.fluid_right": {"pressure": ARTERIAL},
        "output.flows": ["fluid_left", "fluid_right"],
    }
    case |= {"solid": None, "output.probes": {}, "output.forces": {}, "fluid.default_boundary": "no_slip"}
    full = shop.run(case)
    found = errors(shop.run(case, shop.build(full, method="hyper", **keys)), full)
    drop = full.history["fluid_left_pressure"] - full.history["fluid_right_pressure"]
    assert np.ptp(drop) < 1e-3 * full.history["fluid_left_pressure"].min()
    assert found["fluid_left_pressure - fluid_right_pressure"] < (0.05 if keys else 0.02)


def test_even_coarse_modes_hold_each_boundarys_mean_pressure(shop):
    keys = {"output.flows": ["fluid_left", "fluid_right"]}
    full = shop.run(keys)
    model = shop.build(full, method="hyper", pod_tolerance=3e-2)
    case = fsi_opt.load_case(LID, keys)
    projected = reduced_solver(model.path, case, MPI.COMM_SELF, None)
    projected.restore(SnapshotReader(full.folder).read(10, projected.layouts))
    row = np.abs(full.history["time"] - projected.level.time).argmin()
    for name in ("fluid_left_pressure", "fluid_right_pressure"):
        assert projected.monitors()[name] == pytest.approx(
            full.history[name][row], abs=1e-4 * np.ptp(full.history["fluid_left_pressure"])
        )


@pytest.mark.long
def test_a_trailing_mode_that_grows_is_held_back_and_the_derivative_knows_it(shop, monkeypatch):
    """The last velocity mode is made unstable, as a wiggle at peak flow makes some in a vessel."""
    sound = Sampling.operators

    def unstable(sampling, *arguments):
        operators = sound(sampling, *arguments)
        last, linear = operators.coordinates.velocity_modes, operators.linear.copy()
        linear[:, last - 1, last] -= 0.85
        return replace(operators, linear=linear)

    monkeypatch.setattr(Sampling, "operators", unstable)
    runs = [shop.run({"parameters.E": modulus}) for modulus in (280, 320)]
    path = shop.build(*runs, method="hyper").path
    model, full = fsi_opt.load_model(path), shop.run()
    history, derivatives = model.derivatives({"E": 300})
    assert history["A_dy"] == pytest.approx(full.history["A_dy"], abs=0.02 * np.ptp(full.history["A_dy"]))
    above, below = (model.evaluate({"E": modulus}, precise=True)["lid_fx"] for modulus in (301, 299))
    assert derivatives["E"]["lid_fx"] == pytest.approx((above - below) / 2, abs=0.01 * np.ptp(above - below))

    monkeypatch.setattr(CompiledEquations, "restrain", lambda *_: None)
    with pytest.raises(SolverError, match="blown up"):
        fsi_opt.load_model(path).evaluate()


def test_only_a_few_points_are_ever_tabulated_for_all_modes(shop, full, monkeypatch):
    monkeypatch.setattr(tuning, "CANDIDATE_POINTS", 60)
    tabulated, at_points = {}, ReducedTerm.at_points

    def counting(term, integrand, numbers):
        integral = at_points(term, integrand, numbers)
        key = term.term.name, integrand.tests[0], integral.tests.shape[2] == tuning.SKETCH_ROWS
        tabulated.setdefault(key, set()).update(numbers.ravel().tolist())
        return integral

    monkeypatch.setattr(ReducedTerm, "at_points", counting)
    model = shop.build(full, method="hyper")
    whole, sketched = (
        [len(points) for key, points in tabulated.items() if key[2] == kind] for kind in (False, True)
    )
    assert max(whole) == 60 < max(sketched)
    assert max(errors(shop.run(model=model), full).values()) < 0.02


def test_a_flow_that_needs_too_many_modes_is_refused_with_the_best_on_offer(shop, full, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_MODES", 4)
    with pytest.raises(
        InputError, match=r"cannot be reduced that far: an error of 2 % would take"
    ) as refusal:
        shop.build(full, method="hyper")
    offered = float(re.search(r"rom.target_error to ([\d.]+) ", str(refusal.value))[1])
    assert shop.build(full, method="hyper", target_error=offered).modes["velocity"] == 4


def test_a_load_of_an_untrained_shape_is_flagged_in_runs_and_in_python(shop, pulsed):
    before, after = (shop.run(PULSE | {"time.end": end}, pulsed).summary for end in (0.8, 8))
    assert before["trusted"] and not after["trusted"]
    assert "shape that the model was not trained on" in after["warnings"][-1]
    model = fsi_opt.load_model(pulsed.path)
    assert model.evaluate(end=0.8).trusted and not model.evaluate(end=8).trusted


def test_the_verdict_is_of_the_whole_run_however_it_was_resumed(shop, pulsed, tmp_path):
    whole = shop.run(PULSE | {"time.end": 4}, pulsed).summary
    for end, start in ((3, "new"), (4, "resume"), (4, "resume")):
        resumed = shop.run(PULSE | {"time.end": end}, pulsed, folder=tmp_path / "run", start=start).summary
        assert resumed["trusted"] is False
    assert resumed["defect"] == pytest.approx(whole["defect"], rel=1e-3)
    assert resumed["quantity_errors"] == pytest.approx(whole["quantity_errors"], rel=1e-3)


@pytest.mark.parametrize("tolerance", [3e-3, 3e-4, None])
def test_each_column_has_an_estimate_that_covers_its_error(shop, full, tolerance):
    run = shop.run(model=shop.build(full, method="hyper", pod_tolerance=tolerance))
    found, estimates = errors(run, full), run.summary["quantity_errors"]
    assert list(estimates) == ["A_dx", "A_dy", "lid_fx", "lid_fy"]
    assert all(found[name] <= estimate <= 3 * found[name] + 1e-3 for name, estimate in estimates.items())
    assert not (run.summary["trusted"] and max(found.values()) > 0.05)
    assert tolerance or (run.summary["trusted"] and max(found.values()) < 0.02)


@pytest.mark.long
def test_a_state_that_drifts_away_is_flagged(shop):
    model, long = shop.build(shop.run(CREEP), method="hyper"), CREEP | {"time.end": 6}
    run = shop.run(long, model)
    assert max(errors(run, shop.run(long)).values()) > 0.05
    assert not run.summary["trusted"] and not fsi_opt.load_model(model.path).evaluate(end=6).trusted


@pytest.mark.long
def test_parts_of_the_ranges_get_bases_of_their_own(shop, monkeypatch):
    monkeypatch.setattr(tuning, "LOCAL_MODES", 4)
    monkeypatch.setattr(tuning, "LOCAL_GAIN", 0.95)
    monkeypatch.setattr(tuning, "MOST_HALVINGS", 1)

    def run(speed, model=None):
        return shop.run({"parameters.U": speed, "time.end": 0.4}, model)

    model = shop.build(*(run(speed) for speed in (0.2, 1, 2, 3, 4)), method="hyper")
    assert model.figures["regions"] == 2
    assert model.local({"U": 0.6}).prefix != model.local({"U": 3.5}).prefix
    in_memory = fsi_opt.load_model(model.path)
    for speed in (1.5, 3.5):
        reduced = run(speed, model)
        assert max(errors(reduced, run(speed)).values()) < 0.02
        assert in_memory.evaluate({"U": speed})["A_dy"] == pytest.approx(reduced.history["A_dy"])


@pytest.mark.long
def test_a_window_starts_from_a_state_between_those_of_the_runs(shop):
    def run(modulus, model=None):
        return shop.run({"parameters.E": modulus}, model)

    model = shop.build(*map(run, (280, 320, 360)), method="hyper", window=[0.4, 0.8])
    assert max(errors(run(300, model), run(300)).values()) < 0.02


def test_regression_finds_the_parameter_that_matters_and_its_power():
    points = [
        dict(zip("Eab", row, strict=True)) for row in np.random.default_rng(0).uniform(0.7, 1.3, (8, 3))
    ]
    values = np.array([[1 / point["E"], 3 + 2 / point["E"]] for point in points])
    fit = Regression.fitted(points, values)
    assert fit.shares({"E": 0.9, "a": 1, "b": 1.2}) @ values == pytest.approx([1 / 0.9, 3 + 2 / 0.9])
    assert fit.shares(points[3]).tolist() == np.eye(8)[3].tolist()


@pytest.mark.parametrize(
    ("envelope", "load", "found"),
    [(lambda t: np.tanh(t / 2), 0, True), (lambda t: np.exp(-t), 0, False), (np.ones_like, "sin(t)", False)],
)
def test_only_an_oscillation_that_lasts_under_constant_loads_is_a_cycle(envelope, load, found):
    times = np.linspace(0.01, 10, 1000)
    sway = envelope(times) * np.sin(2 * np.pi * times / 0.7)
    case = fsi_opt.load_case(LID, {"solid.boundaries.top.pressure": load})
    cycle = self_excited(case, {"time": times, "A_dx": -(sway**2), "A_dy": sway}, np.array([[0, 0.5]]))
    assert (cycle is not None) == found
    assert not found or (cycle.column, cycle.period) == ("A_dy", pytest.approx(0.7, rel=0.02))


@pytest.mark.long
def test_prestress_fibres_and_shear_thinning_follow_the_stiffness(shop):
    blood = {
        "zero_shear": 0.2,
        "infinite_shear": 0.02,
        "relaxation_time": 1,
        "transition": 0.644,
        "power": 0.392,
    }
    tissue = {
        "material": "holzapfel",
        "k1": "E / 5",
        "k2": 2,
        "fibre_angle": 80,
        "fibres": [1, 0],
        "prestress": True,
    }
    keys = {f"solid.{key}": value for key, value in tissue.items()} | {
        "fluid.viscosity": {"carreau_yasuda": blood}
    }
    keys |= {"solid.boundaries.top.pressure": "6 + 2*sin(8*t)", "time.end": 0.4}

    def run(modulus, model=None):
        return shop.run(keys | {"parameters.E": modulus}, model)

    reduced = run(255, shop.build(*map(run, (210, 300, 390)), method="hyper"))
    assert max(errors(reduced, run(255)).values()) < 0.02 and reduced.summary["trusted"]


def test_an_incompressible_solid_is_refused_by_name(tmp_path):
    case = fsi_opt.load_case(LID, {"solid.poisson_ratio": 0.5, "solid.material": "neo_hookean"})
    with pytest.raises(InputError, match=r"solid\.poisson_ratio: .* exactly incompressible"):
        fsi_opt.train_model(case, tmp_path / "model.h5")


@pytest.mark.long
def test_a_slender_solid_that_swings_far_meets_the_target(shop):
    keys = {"mesh.options.resolution": "coarse", "time": {"step": 0.02, "end": 1}, "output.snapshots": True}
    case = fsi_opt.load_case(bundled_cases()["csm3"], keys)
    full = shop.run(case=case)
    assert max(errors(shop.run(case=case, model=shop.build(full, method="hyper")), full).values()) < 0.02
