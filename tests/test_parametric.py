"""rom train and sweep."""

import csv
import json
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from conftest import FSI_OPT, finish_program, start_program
from mpi4py import MPI
from reduced_runs import LID, VERSION_1

import fsi_opt
from fsi_opt.cli.sweep import parse_ranges
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parametric import design, rounds, validation
from fsi_opt.parametric.batch import Batch, Control
from fsi_opt.parametric.full_runs import FullRuns
from fsi_opt.rom import cycles, tuning
from fsi_opt.rom.compare import compare_runs
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.store.snapshots import SnapshotReader

SHORT = {"time.end": 0.4, "coupling.tolerance": 1e-7}
TRAINING = SHORT | {"rom.ranges.E": [200, 500], "rom.samples": 3, "rom.validation_samples": 1}


def sets(keys):
    return [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_designs_span_the_ranges_and_validate_elsewhere(count):
    ranges = {
        name: (10.0**power, 3 * 10.0**power)
        for power, name in zip((-6, 0, 7, 1), "abcd"[:count], strict=False)
    }
    points = design.training_points(ranges, 6)
    unseen = design.validation_points(ranges, points, 3)
    assert len({tuple(point.values()) for point in points + unseen}) == 9
    for name, (low, high) in ranges.items():
        assert (min(point[name] for point in points), max(point[name] for point in points)) == (low, high)
        assert all(low < point[name] < high for point in unseen)


@pytest.mark.long
def test_training_on_two_ranks_stores_true_errors_and_keeps_its_runs(cli, tmp_path):
    cli("rom", "train", LID, "-o", "m.h5", *sets(TRAINING), ranks=2)
    model = ModelFile(tmp_path / "m.h5")
    assert (model.method, model.ranges) == ("hyper", {"E": (200, 500)})
    (point,) = model.figures["validation"]
    assert point["parameters"]["E"] not in [run.parameters["E"] for run in model.runs]
    case = fsi_opt.load_case(LID, SHORT | {"parameters.E": point["parameters"]["E"]})
    fsi_opt.run(case, tmp_path / "full")
    fsi_opt.run(case, tmp_path / "reduced", model=model.path)
    found = fsi_opt.compare(tmp_path / "reduced", tmp_path / "full")
    assert (point["fluid"], point["solid"]) == pytest.approx((found.fluid, found.solid), rel=0.01)
    assert max(found.fluid, found.solid) < 0.02

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("m-runs/*/history.csv")}

    before = stamps()
    fsi_opt.train_model(fsi_opt.load_case(LID, TRAINING | {"rom.pod_tolerance": 1e-3}), model.path)
    assert len(before) == 5 and stamps() == before
    assert ModelFile(model.path).modes["velocity"] < model.modes["velocity"]


@pytest.mark.long
def test_a_target_adds_runs_and_modes_until_it_is_met_or_says_that_it_is_not(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(tuning, "GREEDY_CANDIDATES", 2)
    keys = TRAINING | {
        "rom.ranges": {"U": [0.2, 2.5], "E": [100, 900]},
        "rom.samples": 2,
        "rom.pod_tolerance": 1e-4,
        "time.end": 0.24,
    }
    model = ModelFile(
        fsi_opt.train_model(fsi_opt.load_case(LID, keys | {"rom.target_error": 0.03}), tmp_path / "m.h5")
    )
    assert model.figures["target_met"] and len(model.runs) > 2 and model.figures["pod_tolerance"] < 1e-4
    assert max(model.figures["validation"][0][side] for side in ("fluid", "solid")) <= 0.03
    trained = [{name: run.parameters[name] for name in keys["rom.ranges"]} for run in model.runs]
    (gap,) = design.validation_points(keys["rom.ranges"], trained + model.figures["calibration_points"], 1)
    assert model.figures["validation"][0]["parameters"] == pytest.approx(gap)
    keys |= {"rom.target_error": 0.03, "rom.max_samples": 2, "rom.pod_tolerance": 1e-7}
    assert not ModelFile(fsi_opt.train_model(fsi_opt.load_case(LID, keys), model.path)).figures["target_met"]
    assert "rom.target_error = 0.03 was not met" in caplog.text


@pytest.mark.parametrize("fails", [False, True])
def test_a_later_round_that_is_worse_or_fails_leaves_the_earlier_model(tmp_path, caplog, monkeypatch, fails):
    build, built = rounds.build_model, []

    def spoiled(comm, runs, path, keys):
        if built and fails:
            raise SolverError("It is unstable.")
        built.append(build(comm, runs, path, keys | ({"rom.pod_tolerance": 0.01} if built else {})))
        return built[-1]

    monkeypatch.setattr(rounds, "build_model", spoiled)
    monkeypatch.setattr(rounds, "estimates", lambda batch, model, case, points, folder: [1.0] * len(points))
    keys = TRAINING | {"time.end": 0.24, "rom.max_samples": 4}
    model = ModelFile(fsi_opt.train_model(fsi_opt.load_case(LID, keys), tmp_path / "m.h5"))
    assert [len(each.runs) for each in built] == ([3] if fails else [3, 4])
    assert model.identity == built[0].identity and model.figures["validation"][0]["fluid"] < 0.02
    assert ("this build failed: It is unstable." in caplog.text) == fails
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m-runs", "m.h5"]


@pytest.mark.parametrize(
    ("earlier", "later", "kept"),
    [
        ([0.16, 0.01], [0.26, 0.04], True),
        ([0.03, 0.01], [np.inf, 0.01], True),
        ([0.03, 0.01], [0.03, 0.011], False),  # As good.
        ([0.16, 0.001], [0.05, 0.04], False),  # Its worst run is far better.
        ([0.005, 0.005], [0.015, 0.015], False),  # It meets the target.
        ([np.inf, 0.01], [np.inf, 0.01], False),
    ],
)
def test_a_later_round_gives_way_only_to_a_clearly_better_one(earlier, later, kept):
    assert rounds.Round(None, earlier).beats(rounds.Round(None, later), 0.02) == kept


@pytest.mark.long
def test_an_oscillation_is_left_to_settle_before_it_is_recorded(tmp_path, monkeypatch):
    """A load whose amplitude creeps up to its limit stands in for a flutter, which is slow to compute."""
    monkeypatch.setattr(cycles, "_constant_from", lambda *_: 0)
    keys = {
        "solid.boundaries.top.pressure": "4*sin(4*pi*t)*(1 - exp(-t))",
        "time": {"step": 0.025, "end": 3},
    }
    case = fsi_opt.load_case(LID, keys | {"rom.ranges.E": [200, 400]})
    runs = FullRuns(Batch(MPI.COMM_SELF, case, Control()), case, tmp_path / "m.h5", None)
    runs.look_for_cycle({"E": 300})
    assert runs.cycle.period == pytest.approx(0.5, rel=0.06)
    (job,) = runs.run([{"E": 250}])
    times = SnapshotReader(job.folder).times
    # Until t = 5 the load grows by more than 1 % in two periods. Without settling, the run would stop at 15.
    assert 5 < times[0] < 12 and np.ptp(times) == pytest.approx(2.2 * 0.5, rel=0.1)


@pytest.mark.long
def test_a_model_of_a_case_that_runs_until_periodic_ends_with_its_runs(tmp_path):
    time = {"step": 0.05, "end": 50, "period": 0.5, "until_periodic": 0.05}
    keys = {"solid.boundaries.top.pressure": "2*sin(4*pi*t)", "time": time}
    case = fsi_opt.load_case(LID, TRAINING | keys)
    end = fsi_opt.run(case.with_overrides({"parameters.E": 350}), tmp_path / "full").summary["time"]
    model = fsi_opt.load_model(fsi_opt.train_model(case, tmp_path / "m.h5"))
    assert model.evaluate()["time"][-1] == pytest.approx(end) and end < 10


@pytest.mark.parametrize("target", [None, 0.2])
@pytest.mark.long
def test_the_reported_errors_neither_steer_nor_calibrate(tmp_path, monkeypatch, caplog, target):
    """The validation run is made to look bad. The report must change, and nothing else."""
    monkeypatch.setattr(tuning, "GREEDY_CANDIDATES", 2)
    keys = TRAINING | {"rom.method": "galerkin", "time.end": 0.16, "rom.target_error": target}
    case = fsi_opt.load_case(LID, keys | {"rom.jacobian_samples": 2})
    honest = ModelFile(fsi_opt.train_model(case, tmp_path / "m.h5"))
    (reported,) = [run["parameters"] for run in honest.figures["validation"]]
    (calibrating,) = honest.figures["calibration_points"]
    assert len({point["E"] for point in (reported, calibrating, *(r.parameters for r in honest.runs))}) == 5

    def compare(comm, run, reference):
        found = compare_runs(comm, run, reference)
        return (
            replace(found, fluid=0.9, against_variation={"velocity": 0.9})
            if reference.name.startswith(f"E={reported['E']:g}_")
            else found
        )

    monkeypatch.setattr(validation, "compare_runs", compare)
    model = ModelFile(fsi_opt.train_model(case, honest.path))
    assert model.figures["validation"][0]["fluid"] == 0.9
    assert (model.runs, model.modes) == (honest.runs, honest.modes)
    assert model.figures["indicator_factor"] == pytest.approx(honest.figures["indicator_factor"])
    assert model.figures["indicator_factor"] < max(tuning.INDICATOR_FACTOR_BOUNDS)
    assert model.tuning["trust_limit"] == tuning.TRUST_LIMIT
    if target:
        assert honest.figures["target_met"] and not model.figures["target_met"]
        assert "the validation runs do not" in caplog.text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rom.ranges": {"Ee": [1, 2]}}, "Ee"),
        ({"rom.ranges.E": [-1, 2]}, "young_modulus"),
        ({"rom.ranges.U": [1, 2], "fluid.mesh_stiffening": "U"}, "mesh_stiffening: .* cannot vary this"),
        ({"rom.ranges.U": [1, 2], "fluid.initial_velocity": ["U", 0]}, "initial_velocity"),
        ({"rom.window": [5, 6]}, "no step to train on"),
    ],
)
def test_training_refuses_before_any_run(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        fsi_opt.train_model(fsi_opt.load_case(LID, keys), tmp_path / "m.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_sweep_on_three_ranks_records_a_failed_point_and_goes_on(cli, tmp_path):
    done = cli("sweep", LID, "--vary", "E=300,-1,400,500", "U=1:2:2", *sets(SHORT), ranks=3, status=3)
    assert "6 of 8 points finished" in done.stdout
    folder = tmp_path / "results" / "case-sweep"
    rows = table(folder / "sweep.csv")
    assert [(float(row["E"]), float(row["U"])) for row in rows] == [
        (e, u) for e in (300, -1, 400, 500) for u in (1, 2)
    ]
    assert [row["status"] == "failed" and "young_modulus" in row["message"] for row in rows] == [
        row["E"] == "-1.0" for row in rows
    ]
    alone = fsi_opt.run(
        fsi_opt.load_case(LID, SHORT | {"parameters": {"E": 500, "U": 2}}), tmp_path / "alone"
    )
    assert float(rows[-1]["A_dy"]) == pytest.approx(alone.history["A_dy"][-1], rel=1e-5)
    assert float(rows[-1]["lid_fy_max"]) == pytest.approx(alone.history["lid_fy"].max(), rel=1e-5)
    assert fsi_opt.Result(folder / rows[-1]["run"]).case.parameters == {"E": 500, "U": 2}
    assert (folder / "sweep.png").stat().st_size


def test_a_stopped_sweep_resumes_and_only_as_it_began(cli, tmp_path):
    command = ["sweep", LID, "--vary", "E=300:400:3", "-o", "out", "--set", "time.end=2"]
    process = start_program(FSI_OPT, command, cwd=tmp_path)
    while process.poll() is None and not (tmp_path / "out/points/2/history.csv").exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert "--resume" in finish_program(process, 4).stderr
    case, values = fsi_opt.load_case(LID, {"time.end": 2}), {"E": [300, 350, 400]}
    with pytest.raises(InputError, match="not empty"):
        fsi_opt.sweep(case, values, tmp_path / "out")
    with pytest.raises(InputError, match="were different"):
        fsi_opt.sweep(case, {"E": [300]}, tmp_path / "out", resume=True)
    resumed = fsi_opt.sweep(case, values, tmp_path / "out", resume=True)
    (tmp_path / "out/points/3/notes.txt").write_text("mine")
    (fresh,) = fsi_opt.sweep(case, {"E": [350]}, tmp_path / "out", overwrite=True)
    assert resumed[1]["A_dy"] == pytest.approx(fresh["A_dy"], rel=1e-8)
    assert sorted(path.name for path in (tmp_path / "out/points").iterdir()) == ["1", "3"]
    assert (tmp_path / "out/points/3/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("values", "model", "words"),
    [
        ({"Ee": [1]}, None, "Did you mean 'E'"),
        ({"E": [np.nan]}, None, "finite"),
        ({"E": range(1000), "U": range(1000)}, None, "1,000,000 points"),
        ({"U": [1, 2]}, VERSION_1 / "hyper.h5", "was not trained over it"),
    ],
)
def test_a_sweep_refuses_before_any_run(tmp_path, values, model, words):
    with pytest.raises(InputError, match=words):
        fsi_opt.sweep(fsi_opt.load_case(LID), values, tmp_path / "out", model=model)
    assert not list(tmp_path.iterdir())


def test_ranges_are_parsed_or_refused():
    assert parse_ranges(["E=0.1:0.3:3", " U = 2, 5e-1", "a=4:9:1"], 10) == {
        "E": [0.1, 0.2, 0.3],
        "U": [2, 0.5],
        "a": [4],
    }
    for text in ("E", "E=", "E=1:2", "E=1:2:0", "E=1:2:11", "E=1:2:2.5", "E=a,b"):
        with pytest.raises(InputError, match="NAME=A:B:N"):
            parse_ranges([text], 10)
