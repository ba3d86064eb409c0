"""Objectives: their values against the summary's and exact ones, their derivatives, and their messages."""

import numpy as np
import pytest
from reduced_runs import LID

from fsi_opt.analysis.objective import Objective
from fsi_opt.case import load_case
from fsi_opt.errors import InputError, SolverError
from fsi_opt.store.statistics import late_statistics

CASE = load_case(LID, {"parameters.a": 0.333, "parameters.T": 1.507, "time": {"step": 0.02, "end": 2}})
TIMES = np.arange(1, 101) * 0.02
HISTORY = {"time": TIMES, "A_dx": np.sin(5 * TIMES) * TIMES - 0.5, "wall-1_fx": 3 + TIMES}


def value(text, history=HISTORY, case=CASE):
    return Objective(text, case)(history)


def test_values():
    late = late_statistics(TIMES, HISTORY["A_dx"], None)
    assert value("average(A_dx, 1.01, 2)") == pytest.approx(late.average, rel=1e-13)
    assert value("RMS(A_dx, 1.01)") == pytest.approx(late.rms, rel=1e-13)
    assert value("peak(A_dx)") == -HISTORY["A_dx"].min() > HISTORY["A_dx"].max()
    assert value("a * final('wall-1_fx') ** 2") == pytest.approx(0.333 * 25)
    assert value('average("wall-1_fx")') == pytest.approx(4.01)
    assert value('peak("wall-1_fx", a, T)') == pytest.approx(4.507)
    assert value("rms(A_dx - sin(5*t) * t)") == pytest.approx(0.5)


def test_a_steady_history_has_one_row():
    steady, history = CASE.with_overrides({"time": {"steady": True}}), {"time": [0.0], "p": np.array([-2.0])}
    found = Objective("final(p) + average(p, 1, 2) + rms(p) + 3 * peak(p)", steady).linearise(history)
    assert (found.value, *found.by_history["p"]) == (4, -2)


@pytest.mark.parametrize(
    "text",
    [
        "average(A_dx, a, T) / a + final(A_dx)",
        "rms(A_dx * a - 'wall-1_fx', a / 100, T) * peak(A_dx)",
        "peak('wall-1_fx', 0, T) + max(rms(A_dx), a)",
    ],
)
def test_derivatives_match_differences(text):
    objective, step = Objective(text, CASE), 1e-6
    found = objective.linearise(HISTORY)
    for name in objective.columns:
        change = np.random.default_rng(0).normal(size=len(TIMES))
        up, down = (objective({**HISTORY, name: HISTORY[name] + s * change}) for s in (step, -step))
        assert found.by_history[name] @ change == pytest.approx((up - down) / (2 * step), rel=1e-6)
    for name in ("a", "T"):
        cases = [
            CASE.with_overrides({f"parameters.{name}": CASE.parameters[name] + s}) for s in (step, -step)
        ]
        up, down = (objective(HISTORY, case) for case in cases)
        assert found.by_parameter.get(name, 0) == pytest.approx((up - down) / (2 * step), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("final(A_dz)", r"no column 'A_dz'\. Did you mean 'A_dx'"),
        ("A_dx", r"as in final\(A_dx\)"),
        ("mean(A_dx)", "Did you mean 'average'"),
        ("final(A_dx, 1)", r"Write final\(COLUMN\)"),
        ("average(A_dx, 1, 3)", "the run ends at 2"),
        ("average(A_dx, -1, 1)", "the run starts at 0"),
        ("rms(A_dx, T, a)", "is empty"),
        ("rms(A_dx - average(A_dx))", "cannot hold"),
        ("peak(A_dx", "ends too soon"),
        ("", "ends too soon"),
    ],
)
def test_messages(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_empty_cells_matter_only_inside_the_window():
    history = {"time": TIMES, "B_p": np.where(TIMES < 1, np.nan, TIMES)}
    found = Objective("rms(B_p**2, 1, 2)", CASE).linearise(history)
    assert np.isfinite(found.by_history["B_p"]).all()
    with pytest.raises(SolverError, match="B_p is empty"):
        value("average(B_p)", history)
