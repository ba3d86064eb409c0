"""`fsi-opt gradient`, its refusals, and the parts that it rests on."""

import gc
import json
import signal
import tracemalloc

import numpy as np
import pytest
from conftest import FSI_OPT, finish_program, start_program
from gradients import OF_VESSEL, channel, vessel
from mpi4py import MPI
from reduced_runs import LID
from test_jacobians import STEADY

import fsi_opt
from fsi_opt.analysis.adjoint import Unsupported
from fsi_opt.analysis.differentiation import differentiate
from fsi_opt.analysis.objective import Objective
from fsi_opt.case import Expression, load_case
from fsi_opt.case.scope import Scope
from fsi_opt.errors import InputError
from fsi_opt.rom.surrogate import Surrogate
from fsi_opt.store.history import read_history

SELF = MPI.COMM_SELF
#: The lid is driven through the floor.
SINKING = {"solid.boundaries.top": {"displacement": [0, "-6 * t"]}, "coupling.max_halvings": 0}
SINKING |= {"solid.material": "linear", "solid.density": 1e-3, "parameters.E": 1e6}


@pytest.mark.long
@pytest.mark.parametrize("keys", [{}, STEADY], ids=["in time", "steady"])
def test_two_ranks_give_the_gradient_of_one(cli, tmp_path, keys):
    case, objective = channel(tmp_path, keys), " + ".join([*OF_VESSEL, "peak(max_von_mises)"])
    (tmp_path / "case.yaml").write_text(case.to_yaml(tmp_path))
    wrt = ["E", "mu", "U", "R", "L", "lean"]
    printed = cli(
        "gradient", "case.yaml", "--of", objective, "--wrt", ",".join(wrt), "--json", ranks=2
    ).stdout
    expected = differentiate(case, SELF, objective, wrt)
    assert json.loads(printed) == {
        "value": pytest.approx(expected.value, rel=1e-9),
        "gradient": pytest.approx(expected.gradient, rel=1e-7),
    }


@pytest.mark.long
def test_a_length_matches_plain_runs_on_fresh_meshes(cli, tmp_path):
    """Its cells are squares, so that some nodes are just one facet away from the interface."""
    case, values = channel(tmp_path, {"parameters.L": 1, "parameters.lean": 0, "parameters.slope": 0}), []
    (tmp_path / "case.yaml").write_text(case.to_yaml(tmp_path))
    for length in (0.9999, 1.0001):
        cli("run", "case.yaml", "--set", f"parameters.L={length}", "-o", length)
        values.append(Objective("rms(A_dy)", case)(read_history(tmp_path / str(length))))
    table = cli("gradient", "case.yaml", "--of", "rms(A_dy)", "--wrt", "L").stdout
    name, _, slope, _ = table.strip().splitlines()[-1].split()
    assert (name, float(slope)) == ("L", pytest.approx((values[1] - values[0]) / 2e-4, rel=1e-5))


def test_parameters_that_follow_others_or_have_no_derivative(caplog):
    keys = {"parameters": {"n": 3, "T": 0.04, "U": 1, "G": 100, "E": "3 * G", "idle": 1}}
    case = load_case(LID, keys | {"mesh.options.cells": "n", "time": {"step": "T", "end": 0.12}})
    slopes = differentiate(case, SELF, "final(A_dy) + E / 1e6").gradient
    assert list(slopes) == ["U", "G", "E", "idle"]
    assert slopes["G"] == pytest.approx(3 * slopes["E"])
    assert slopes["idle"] == 0 != slopes["E"]
    assert "'n' is left out" in caplog.text
    assert "'T' is left out" in caplog.text


@pytest.mark.parametrize(
    ("keys", "objective", "wrt", "kind", "message"),
    [
        ({}, "final(A_dy)", ["mus"], InputError, "Did you mean 'mu'"),
        ({}, "final(A_dz)", None, InputError, "no column 'A_dz'"),
        ({}, "peak(velocity_mismatch)", None, Unsupported, "'velocity_mismatch' has no derivative"),
        ({"time.end": "U / 5"}, "final(A_dy)", ["U"], Unsupported, r"time\.end: .* by 'U'"),
        ({"contact.gap": 0.01}, "final(A_dy)", None, Unsupported, "contact: the adjoint does not cover"),
        (SINKING, "final(A_dy)", ["E"], Unsupported, "remeshing"),
    ],
)
def test_refusals(keys, objective, wrt, kind, message):
    with pytest.raises(kind, match=message):
        differentiate(vessel(keys), SELF, objective, wrt)


def test_memory_does_not_grow_with_the_steps():
    case, marks = load_case(LID, {"time.end": 4, "coupling.tolerance": 1e-6}), []

    def mark(what, done):
        if what == "run" and done > 0.3 and not tracemalloc.is_tracing():
            tracemalloc.start()
        if round(100 * done) in (50, 100):
            gc.collect()
            marks.append(tracemalloc.get_traced_memory()[0])

    try:
        differentiate(case, SELF, "rms(A_dy)", progress=mark)
    finally:
        tracemalloc.stop()
    state = 8 * 300  # The bytes of the flow alone.
    run_begun, run_ended, sweep_begun, sweep_ended = marks
    assert max(run_ended - run_begun, sweep_ended - sweep_begun) < 50 * state


@pytest.mark.long
def test_it_stops_on_request(tmp_path):
    process = start_program(
        FSI_OPT, ["gradient", LID, "--of", "rms(A_dy)", "--set", "time.end=1e4", "--json"]
    )
    assert process.stderr.readline().startswith("Run: ")
    process.send_signal(signal.SIGTERM)
    assert finish_program(process, status=4, timeout=30).stdout == ""


@pytest.mark.long
def test_a_reduced_models_gradient(tmp_path):
    ranges = {"rom.ranges": {"E": [250, 350], "U": [0.9, 1.1]}, "rom.samples": 4, "time.end": 0.4}
    case, path = load_case(LID, ranges), tmp_path / "model.h5"
    fsi_opt.train_model(case, path, comm=SELF)
    case, text = case.with_overrides({"parameters.E": 280}), "rms(A_dy) * E"
    reduced, full = (differentiate(case, SELF, text, model=model) for model in (path, None))
    assert reduced.gradient["E"] == pytest.approx(full.gradient["E"], rel=0.05)
    assert reduced.gradient["U"] == pytest.approx(full.gradient["U"], abs=0.05 * full.value)
    model, values = Surrogate(path), []
    for modulus in (277, 283):
        history = model.evaluate({"E": modulus, "U": 1}, precise=True, quiet=True)
        values.append(Objective(text, case.with_overrides({"parameters.E": modulus}))(history))
    assert reduced.gradient["E"] == pytest.approx((values[1] - values[0]) / 6, rel=2e-3)
    with pytest.raises(InputError, match="other physics"):
        differentiate(case.with_overrides({"fluid.density": 2}), SELF, text, model=path)


def test_an_expressions_reverse_mode_is_its_forward_mode():
    scope = Scope({"a": 0.7, "b": 0.0, "c": 2.0})
    expression = Expression(
        "a * sin(c * x * t) ** 2 + max(b, y - 0.5) / c + (x > 0.3) * sqrt(a * x) + b * t", scope
    )
    points, weights = np.linspace([0.1, 0], [1, 1], 8), np.arange(8.0)
    found = expression.gradient(points, 0.4, weights, ["a", "b", "c"])
    assert found == pytest.approx(
        {name: weights @ expression.derivative({name: 1})(points, 0.4) for name in "abc"}
    )
