"""`optimize` finds optima that are known, checks them, and loses no run."""

import csv
import json
import signal
import time

import numpy as np
import pytest
from conftest import FSI_OPT, finish_program, start_program
from mpi4py import MPI
from searches import FORK, bar, fork, searched

import fsi_opt
from fsi_opt.analysis.objective import Objective
from fsi_opt.analysis.optimization import Optimization
from fsi_opt.analysis.requirements import Requirements
from fsi_opt.analysis.search.goal import Options
from fsi_opt.analysis.search.runs import Runs
from fsi_opt.analysis.search.study import run_study
from fsi_opt.errors import InputError, SolverError, Stopped
from fsi_opt.parametric.batch import Control

PLANE = {"R1": (0.5, 4), "R2": (0.5, 4)}
#: The softest bar that stretches by no more than 0.005 has E = 800.
SOFTEST = {"minimize": "E", "subject_to": "final(tip_dx) <= 0.005"}


def constant(**columns):
    return {"time": np.array([0.04, 0.8])} | {name: np.full(2, value) for name, value in columns.items()}


def optimum(tmp_path, method, history, objective, *constraints):
    goal = Optimization(fork(), objective, None, constraints, method, Options())
    return searched(tmp_path, fork(), goal, PLANE, history)


@pytest.mark.parametrize("method", ["differences", "derivative-free"])
class TestOnFormulas:
    @pytest.mark.parametrize("constraint", ["peak(b) >= 2e-9", "2e-9 == peak(b)", "2e-9 ≤ rms(b) < 1"])
    def test_a_curved_constraint_in_other_units_than_the_objective(self, tmp_path, method, constraint):
        def history(R1, R2, E):
            return constant(a=1e7 * (R1 + 2 * R2), b=1e-9 * R1 * R2)

        point, result, _ = optimum(tmp_path, method, history, "final(a)", constraint)
        assert point == pytest.approx({"R1": 2, "R2": 1}, rel=5e-3)
        assert result["value"] == pytest.approx(4e7, rel=5e-4)
        assert result["constraints"][0]["active"] and not result["failure"]

    @pytest.mark.parametrize(
        ("objective", "limit", "least"),
        [("E", "<= 0.25", 1240), ("-E", ">= 0.25", 1240), ("E", "<= 0.11", 2818.2)],
    )
    def test_it_leaves_a_bound_that_breaks_a_constraint(self, tmp_path, method, objective, limit, least):
        """The start is near the bound that the objective prefers, so COBYQA's first points include that."""
        case = fork({"parameters.E": 1000 if objective == "E" else 2500})
        goal = Optimization(case, objective, None, [f"peak(a) {limit}"], method, Options())
        point, result, _ = searched(
            tmp_path, case, goal, {"E": (500, 3000)}, lambda E, **_: constant(a=310 / E)
        )
        assert point["E"] == pytest.approx(least, rel=2e-3) and not result["failure"]

    @pytest.mark.parametrize("limit", [0.8, 1.1, 1.3])
    def test_it_leaves_a_corner_between_a_bound_and_a_constraint(self, tmp_path, method, limit):
        def history(R1, R2, E):
            return constant(a=R1 + R2, b=1 / R1 + 0.25 / R2)

        case = fork({"parameters.R1": 3, "parameters.R2": 0.6})
        goal = Optimization(case, "final(a)", None, [f"final(b) <= {limit}"], method, Options())
        point, _, _ = searched(tmp_path, case, goal, PLANE, history)
        assert point == pytest.approx({"R1": 1.5 / limit, "R2": 0.75 / limit}, rel=0.02)

    def test_it_steps_back_from_points_that_fail(self, tmp_path, method):
        def history(R1, R2, E):
            if R1 > 2.5 or R2 < 2.6:
                raise SolverError("A cell inverts.")
            return constant(a=(R1 - 2.3) ** 2 + (R2 - 2.8) ** 2)

        point, _, journal = optimum(tmp_path, method, history, "final(a)")
        assert any(each.failure == "A cell inverts." for each in journal.used)
        assert point == pytest.approx({"R1": 2.3, "R2": 2.8}, abs=0.01)

    def test_it_stays_within_the_bounds_and_says_what_it_cannot_meet(self, tmp_path, method):
        point, result, journal = optimum(
            tmp_path, method, lambda R1, R2, E: constant(a=R1 + R2), "R1", "final(a) >= 9"
        )
        assert point == {"R1": 4, "R2": 4} and "final(a) >= 9" in result["failure"]
        assert all(0.5 <= value <= 4 for each in journal.used for value in each.parameters.values())


def test_formulas_are_split_into_their_measures():
    needs = Requirements(fork(), "E*(peak(a) - rms(b*(t<1), 0.1, 0.5))", ["0 <= peak(a)/R1 <= final('x<y')"])
    assert list(needs.measures) == ["peak(a)", "rms(b*(t<1), 0.1, 0.5)", "final('x<y')"]
    assert needs.sides(np.array([4.0, 1, 7]), {"E": 10}).tolist() == [30, 0, 2, 2, 7]
    assert needs.read_by(np.array([True, False])).tolist() == [True, True, False]


@pytest.mark.parametrize("method", ["differences", "adjoint"])
def test_the_lightest_bar_is_confirmed_on_a_new_mesh(tmp_path, method):
    found = fsi_opt.optimize(
        bar(tmp_path),
        {"L": (1.5, 3), "H": (0.2, 0.8)},
        tmp_path / "out",
        minimize="L*H",
        subject_to="final(tip_dx) <= 0.005",
        method=method,
    )
    assert found["parameters"] == pytest.approx({"L": 1.5, "H": 0.3}, rel=1e-3)
    assert found["at_bounds"] == ["L"] and found["checks"][0]["agrees"] and found["method"] == method
    stored = json.loads((tmp_path / "out" / "optimum.json").read_text())
    assert (stored["parameters"], stored["value"]) == (found["parameters"], pytest.approx(0.45, rel=1e-3))
    first, check = (fsi_opt.Result(tmp_path / "out" / run).summary for run in ("runs/0001", found["run"]))
    assert check["unknowns"]["solid"] < first["unknowns"]["solid"]
    assert fsi_opt.load_case(tmp_path / "out" / "optimum.yaml").mesh.options["L"] == 1.5
    page = (tmp_path / "out" / "report.html").read_text()
    assert "The outline at the start" in page and "<title>Optimum of bar" in page
    assert fsi_opt.write_report(tmp_path / "out").read_text() == page


def test_a_constraint_that_no_point_meets_is_a_failure(tmp_path):
    with pytest.raises(SolverError, match="No point was found that meets"):
        fsi_opt.optimize(
            bar(tmp_path), {"E": (300, 700)}, tmp_path / "out", **SOFTEST, method="derivative-free"
        )
    stored = json.loads((tmp_path / "out" / "optimum.json").read_text())
    assert stored["status"] == "failed" and stored["parameters"] == {"E": 700}


def test_a_constraint_that_held_the_search_back_is_named_if_the_check_leaves_room(tmp_path, monkeypatch):
    outcome = Runs._outcome

    def with_a_meshes_error(self, point, history):
        return [outcome(self, point, history)[0] * (0.985 if self.stage == "check" else 1)]

    monkeypatch.setattr(Runs, "_outcome", with_a_meshes_error)
    found = fsi_opt.optimize(
        bar(tmp_path), {"H": (0.2, 0.8)}, tmp_path / "out", **SOFTEST | {"minimize": "H"}
    )
    assert found["constraints"][0]["active"] and "gives 0.004925, which leaves" in found["warnings"][0]


def test_a_column_that_a_model_lacks_is_blamed_on_it():
    with pytest.raises(InputError, match="`hyper` model computes no stress"):
        Objective("peak(max_von_mises)", fork()).require(["time", "A_dy"])


def test_a_noisy_search_beyond_a_constraint_ends_soon(tmp_path):
    def history(R1, R2, E):
        return constant(a=R1 + R2, b=(1 + R1 + (R2 - 2) ** 2) * (1 + 1e-6 * np.sin(1e9 * R2)))

    point, result, journal = optimum(tmp_path, "differences", history, "-final(a)", "final(b) <= 0.1")
    assert result["failure"] and point == pytest.approx({"R1": 0.5, "R2": 2}, abs=0.02)
    assert len(journal.used) < 150


def test_a_failed_check_moves_a_bound(tmp_path, monkeypatch):
    record = Runs._record

    def failing_if_thin(self, evaluation, failure):
        is_thin = evaluation.stage == "check" and evaluation.parameters["H"] < 0.3
        record(self, evaluation, SolverError("No mesh.") if is_thin else failure)

    monkeypatch.setattr(Runs, "_record", failing_if_thin)
    found = fsi_opt.optimize(bar(tmp_path), {"H": (0.2, 0.8)}, tmp_path / "out", maximize="final(tip_dx)")
    assert found["parameters"]["H"] == pytest.approx(0.35) and "H above 0.35" in found["warnings"][0]


@pytest.mark.long
def test_new_meshes_that_never_agree_end_with_the_best_check(tmp_path, monkeypatch):
    outcome, errors = Runs._outcome, iter([1.1, 0.9, 1.05])

    def with_a_meshes_error(self, point, history):
        values = outcome(self, point, history)
        return [values[0] * next(errors)] if self.stage == "check" else values

    monkeypatch.setattr(Runs, "_outcome", with_a_meshes_error)
    start = fsi_opt.run(bar(tmp_path), tmp_path / "start").folder
    options = {
        "minimize": "H",
        "subject_to": "final(tip_dx) <= 0.005",
        "start_from": start,
        "tolerance": 0.01,
    }
    found = fsi_opt.optimize(bar(tmp_path), {"H": (0.15, 1.2)}, tmp_path / "out", **options)
    assert [check["of"] for check in found["checks"]] == ["mesh 1", "mesh 2", "mesh 3"]
    assert found["status"] == "finished" and "best of the checks" in found["warnings"][0]
    assert found["constraints"][0]["met"] and found["run"] == "checks/2"
    repeated = fsi_opt.Result(tmp_path / "out" / "checks" / "2-start")
    assert repeated.case.parameters["H"] == found["parameters"]["H"]


def test_stopping_resuming_and_replacing(tmp_path, caplog):
    case, bounds, out = bar(tmp_path), {"E": (500, 2000)}, tmp_path / "out"
    goal = Optimization(case, "E", None, [SOFTEST["subject_to"]], "auto", Options())
    with pytest.raises(Stopped, match="--resume"):
        run_study(
            MPI.COMM_WORLD, case, goal, bounds, out, Options(), control=Control((out / "runs/0003").exists)
        )
    first = out / "runs" / "0001" / "history.csv"
    written = first.stat().st_mtime_ns
    with pytest.raises(InputError, match="not empty"):
        fsi_opt.optimize(case, bounds, out, **SOFTEST)
    with pytest.raises(InputError, match=r"(?s)--subject-to: was.*solid\.density: was"):
        other = case.with_overrides({"solid.density": 2})
        fsi_opt.optimize(other, bounds, out, minimize="E", subject_to="final(tip_dx) <= 1", resume=True)
    with pytest.raises(Stopped, match="higher --max-runs"):
        fsi_opt.optimize(case, bounds, out, **SOFTEST, resume=True, max_runs=4)
    assert json.loads((out / "optimum.json").read_text())["status"] == "stopped"
    found = fsi_opt.optimize(case, bounds, out, **SOFTEST, resume=True)
    assert found["parameters"]["E"] == pytest.approx(800, rel=3e-4) and first.stat().st_mtime_ns == written
    rows = list(csv.DictReader((out / "evaluations.csv").read_text().splitlines()))
    assert [row["run"] for row in rows] == [f"runs/{path.name}" for path in sorted((out / "runs").iterdir())]

    (out / "runs" / "0005" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="among the files that a search writes"):
        fsi_opt.optimize(case, bounds, out, **SOFTEST, start_from=out / "runs" / "0001", overwrite=True)
    fsi_opt.optimize(case, {"E": (1000, 2000)}, out, **SOFTEST, overwrite=True)
    assert [path.name for path in (out / "runs" / "0005").iterdir()] == ["notes.txt"]


def test_anothers_files_are_not_replaced(tmp_path):
    (tmp_path / "optimum.json").write_text("mine")
    with pytest.raises(InputError, match=r"your optimum\.json"):
        fsi_opt.optimize(bar(tmp_path), {"E": (500, 2000)}, tmp_path, **SOFTEST, overwrite=True)
    assert (tmp_path / "optimum.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"e": (1, 2)}, {}, "Did you mean 'E'"),
        ({"E": (2, 1)}, {}, "lower one first"),
        ({"E": (0, 1)}, {}, r"(?s)the bound 0 gives no valid case.*young_modulus"),
        ({"h": (0.2, 0.4)}, {}, "is not a shape"),
        ({"E": (1, 2)}, {"minimize": "final(tip_x)"}, "no column 'tip_x'. Did you mean"),
        ({"E": (1, 2)}, {"minimize": "average(tawss)"}, "map in cycle.xdmf"),
        ({"E": (1, 2)}, {"subject_to": "final(tip_dx)"}, "compare two values"),
        ({"E": (1, 2)}, {"subject_to": ()}, "reads a run's history"),
        ({"E": (1, 2)}, {"maximize": "E"}, "Give one objective"),
        ({"E": (1, 2)}, {"method": "adjiont"}, "Did you mean 'adjoint'"),
        ({"E": (1, 2)}, {"agreement": 2}, "such as 0.02"),
        ({"E": (1, 2)}, {"start_from": "nowhere"}, "no checkpoint"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, bounds, options, message):
    with pytest.raises(InputError, match=message):
        fsi_opt.optimize(bar(tmp_path), bounds, tmp_path / "out", **SOFTEST | options)
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_a_poor_model_is_found_out_and_another_is_trained(tmp_path):
    """This one has a single mode, and its range ends before the optimum."""
    case, model = fork({"time.end": 0.48}), tmp_path / "model.h5"
    poor = {"rom": {"ranges": {"E": [200, 400]}, "samples": 2, "validation_samples": 1, "pod_tolerance": 0.2}}
    fsi_opt.train_model(case.with_overrides(poor), model)
    content = model.read_bytes()
    limit = fsi_opt.run(case.with_overrides({"parameters.E": 500}), tmp_path / "truth").history["A_dy"].max()
    options = {"minimize": "E", "subject_to": f"peak(A_dy) <= {limit}", "model": model}
    found = fsi_opt.optimize(case, {"E": (200, 800)}, tmp_path / "out", **options)
    assert found["parameters"]["E"] == pytest.approx(500, rel=0.01)
    assert found["checks"][0]["retrained"] == "models/1.h5" and found["checks"][-1]["agrees"]
    assert fsi_opt.Result(tmp_path / "out" / found["run"]).history["A_dy"].max() <= 1.001 * limit
    assert model.read_bytes() == content
    fsi_opt.optimize(case, {"E": (200, 400)}, tmp_path / "out", maximize="peak(A_dy)", overwrite=True)
    assert not (tmp_path / "out" / "models").exists()


@pytest.mark.long
def test_a_signal_stops_the_command_and_two_ranks_resume_it(tmp_path, cli):
    (tmp_path / "fork.yaml").write_text(FORK)
    # The two outlets share the flow equally if they are alike.
    command = ["optimize", "fork.yaml", "--vary", "R1=1:5", "-o", "out", "--set", "time.end=0.4", "--json"]
    command += ["--minimize", "(average(fluid_left_flow_rate) - average(fluid_right_flow_rate))**2"]
    command += ["--set", "output.flows=[fluid_left, fluid_right]", "--tolerance", "0.003"]
    process = start_program(FSI_OPT, command, cwd=tmp_path)
    while process.poll() is None and not (tmp_path / "out" / "runs" / "0002").exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert "--resume" in finish_program(process, status=4).stderr
    found = json.loads(cli(*command, "--resume", ranks=2).stdout)
    assert found["parameters"]["R1"] == pytest.approx(3, rel=0.01)
