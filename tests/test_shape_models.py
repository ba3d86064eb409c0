"""Reduced models over shapes, and their derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, Workshop

import fsi_opt
from fsi_opt.errors import InputError
from fsi_opt.rom.accuracy import column_errors
from fsi_opt.rom.hyper.modes import Decomposition
from fsi_opt.rom.hyper.points import point_numbers
from fsi_opt.rom.hyper.projection import Projection
from fsi_opt.rom.hyper.regions import counts_for_energy
from fsi_opt.rom.hyper.remainder import inputs_at
from fsi_opt.rom.polynomial import fitted_modes
from fsi_opt.rom.shapes import trained_shapes
from fsi_opt.rom.snapshot_set import SnapshotSet
from fsi_opt.rom.team import Team

#: The lid's box, with the height H and a floor that bulges by B / 2.
BOX = """
DefineConstant[H = 1, B = 0];
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, H, 0}; Point(4) = {0, H, 0};
Point(5) = {1, 1.25*H, 0}; Point(6) = {0, 1.25*H, 0}; Point(7) = {0.5, B, 0};
Bezier(1) = {1, 7, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {3, 5}; Line(6) = {5, 6}; Line(7) = {6, 4};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Curve Loop(2) = {-3, 5, 6, 7}; Plane Surface(2) = {2};
Transfinite Curve{1:4, 6} = 5; Transfinite Curve{5, 7} = 2; Transfinite Surface{1, 2};
Physical Surface("fluid") = {1}; Physical Surface("solid") = {2};
Physical Curve("bottom") = {1}; Physical Curve("fluid_right") = {2}; Physical Curve("fluid_left") = {4};
Physical Curve("solid_right") = {5}; Physical Curve("top") = {6}; Physical Curve("solid_left") = {7};
"""
OUTLET = {"proximal_resistance": 0.5, "distal_resistance": "E / 150", "compliance": 0.05}
UNSEEN = {"H": 1.07, "E": 270.0}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("shapes"))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    script = tmp_path_factory.mktemp("box") / "box.geo"
    script.write_text(BOX)
    keys = {
        "parameters": {"E": 300, "H": 1, "B": "0.6 * H - 0.5"},
        "mesh": {"file": str(script), "options": {"H": "H", "B": "B"}},
        "fluid.boundaries.fluid_left": {"flow_rate": "0.6 * ramp(t, 0.3)"},
        "fluid.boundaries.fluid_right": {"windkessel": OUTLET},
        "solid.boundaries.top": {"pressure": "2 * y * sin(8*t)"},
        "output.probes": {"A": [0.5, "H"], "inside": [0.4, "1.2 * H"], "P": [0.4, 0.55]},
        "output.flows": ["fluid_left", "fluid_right"],
        "time.end": 0.6,
        "rom.ranges": {"H": [0.85, 1.15], "E": [240, 360]},
        "rom.validation_samples": 1,
    }
    return fsi_opt.load_case(LID, keys)


@pytest.fixture(scope="module")
def model(case, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "box.h5"
    fsi_opt.train_model(case, path)
    return path


def at(case, point):
    return case.with_overrides({f"parameters.{name}": value for name, value in point.items()})


def test_a_function_gets_the_lowest_degree_and_the_fewest_modes_that_hold_it():
    def turned(point):
        return np.array([np.cos(point["a"]), np.sin(point["a"]), point["b"], 2 * point["b"]])

    ranges = {"a": (0, 0.5), "b": (1, 2)}
    amplitudes, modes = fitted_modes(turned, ranges)
    assert modes @ amplitudes({"a": 0.13, "b": 1.9}) == pytest.approx(turned({"a": 0.13, "b": 1.9}), abs=1e-3)
    assert modes.shape[1] == 3
    assert len(fitted_modes(lambda point: np.array([point["a"] - point["b"]]), ranges)[0].exponents) == 3


def test_the_pulled_back_integrands_give_the_residual_on_the_deformed_mesh(shop, case):
    case = case.with_overrides({"fluid.stabilization": "vms", "fluid.backflow": 1, "time.end": 0.12})
    shapes = trained_shapes(case)
    runs = [
        shop.run(case=each, domain=shapes.domain(each)) for each in (at(case, {"H": h}) for h in (0.85, 1.15))
    ]
    snapshots = SnapshotSet(MPI.COMM_SELF, [run.folder for run in runs])
    decomposition = Decomposition(snapshots, 1e-3, Team())
    counts = counts_for_energy(decomposition.spectra, [0, 1], 1e-3)
    projection = Projection(snapshots, [0, 1], decomposition, counts, Team())
    whole = projection.training
    training = replace(whole, states=whole.states[2:3], constants=whole.constants[2:3])
    assert abs(training.constants[0, -1]) > 0.3
    for term in projection.terms:
        numbers, traced = point_numbers(term.part.region, term.term.where), 0
        for integrand in term.integrands(training.expansion.names):
            piece = term.at_points(integrand, numbers)
            values = piece.tape(list(inputs_at(piece, training.states)[..., 0]), training.constants[0])
            traced += np.einsum("op,por->r", values, piece.tests)
        assembled = term.residuals(training)[:, 0]
        assert np.abs(traced - assembled).max() <= 1e-9 * np.abs(assembled).max(), term.term.name


@pytest.mark.long
def test_an_unseen_shape_is_predicted_as_a_fresh_mesh_has_it(case, model, tmp_path):
    fresh = fsi_opt.run(at(case, UNSEEN), tmp_path / "fresh")
    nominal = fsi_opt.run(at(case, UNSEEN | {"H": 1.0}), tmp_path / "nominal")
    assert column_errors(nominal.history, fresh.history, False)["A_dy"][0] > 0.02
    surrogate = fsi_opt.load_model(model)
    assert set(surrogate.ranges) == {"H", "E"}
    predicted = surrogate.evaluate(UNSEEN)
    found = column_errors(predicted, fresh.history, False)
    assert {"A_dy", "inside_dy", "P_ux", "lid_fy", "fluid_left_flow_rate"} <= found.keys()
    assert max(error for error, _ in found.values()) < 0.02 and predicted.trusted

    reduced = fsi_opt.run(at(case, UNSEEN), tmp_path / "reduced", model=model)
    assert reduced.summary["trusted"] and not reduced.summary["warnings"]
    assert reduced.history["A_dy"] == pytest.approx(predicted["A_dy"], abs=1e-8)
    assert max(fsi_opt.compare(reduced.folder, fresh.folder).against_variation.values()) < 0.02


@pytest.mark.long
def test_the_derivatives_by_a_shape_a_modulus_and_a_resistance_are_those_of_the_history(model):
    surrogate = fsi_opt.load_model(model)
    _, derivatives = surrogate.derivatives(UNSEEN)
    for name, step in (("H", 2e-3), ("E", 2.0)):
        above, below = (
            surrogate.evaluate(UNSEEN | {name: UNSEEN[name] + by}, precise=True) for by in (step, -step)
        )
        for column in ("A_dy", "inside_dx", "P_p", "lid_fx", "fluid_left_pressure", "fluid_right_flow_rate"):
            differences = (above[column] - below[column]) / (2 * step)
            assert derivatives[name][column] == pytest.approx(
                differences, abs=3e-3 * np.abs(differences).max()
            )
    with pytest.raises(InputError, match="no derivative by 'B'"):
        surrogate.derivatives(UNSEEN, ["B"])


@pytest.mark.long
def test_a_model_over_shapes_refuses_another_geometry(case, model, tmp_path):
    other = tmp_path / "box.geo"
    other.write_text(BOX.replace("{0.5, B, 0}", "{0.4, B, 0}"))
    with pytest.raises(InputError, match="built on another mesh"):
        fsi_opt.run(at(case, UNSEEN).with_overrides({"mesh.file": str(other)}), tmp_path / "run", model=model)


@pytest.mark.long
def test_a_steady_model_has_the_derivative_of_the_full_solution(shop):
    def steady(modulus):
        return shop.run(
            {"time": {"steady": True}, "solid.boundaries.top.pressure": 2, "parameters.E": modulus}
        )

    model = shop.build(*map(steady, (240, 280, 320, 360)), method="hyper", pod_tolerance=1e-11)
    found = fsi_opt.load_model(model.path).derivatives({"E": 300})[1]["E"]["A_dy"]
    above, below = (steady(modulus).history["A_dy"] for modulus in (301, 299))
    assert found == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fluid.boundaries.bottom": "slip"}, "`slip` boundary that turns with the shape"),
        ({"output.probes.P": [0.5, 0.95]}, "probes.P: this lies in the solid at H = 0.85"),
        ({"rom.ranges.H": [0.2, 1.8], "parameters.B": "2 * (1 - H)"}, "One mesh cannot cover H"),
        ({"rom.method": "lspg"}, "only `rom.method: hyper`"),
        ({"time.tolerance": 1e-3}, "time.tolerance: a reduced model takes equal steps"),
        ({"contact": {"gap": 0.01}}, "contact: a reduced model cannot hold contact"),
    ],
)
def test_what_a_model_cannot_follow_is_refused_before_any_run(case, tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        fsi_opt.train_model(case.with_overrides(keys), tmp_path / "m.h5")
    assert not list(tmp_path.iterdir())
