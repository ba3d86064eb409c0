"""Recovering from failed steps, and ending well when nothing helps, on the toy stepper."""

import errno
import json
import signal
import time

import numpy as np
import pytest
from conftest import finish_program, start_program
from toy_stepper import CASE, TOY, series_times, toy_simulation

from fsi_opt.errors import SolverError
from fsi_opt.store.checkpoint import read_record
from fsi_opt.store.result import Result


def test_a_failed_step_is_tried_afresh_before_it_is_halved(tmp_path):
    simulation = toy_simulation(tmp_path, "stale_at=0.02", "time.end=0.02")
    stepper = simulation.stepper
    assert simulation.run().summary["retried_steps"] == 1
    assert stepper.attempts == [(0.01, False), (0.02, False), (0.02, True)]


def test_halved_steps_return_to_the_grid(tmp_path):
    result = toy_simulation(tmp_path, "longest=0.003", "time.end=0.03").run()
    assert result.history["time"].tolist() == [0.01, 0.02, 0.03]
    assert result.history["iterations"].tolist() == [8, 8, 8]
    assert result.history["sine"] == pytest.approx(np.sin(2 * np.pi * result.history["time"]))
    assert "took 4 substeps: toy trouble" in result.summary["warnings"][0]
    with pytest.raises(SolverError):
        toy_simulation(tmp_path, "longest=0.003", "coupling.max_halvings=1", start="overwrite").run()


@pytest.mark.parametrize(
    ("fault", "cause"), [("fail_at=0.077", "toy trouble"), ("nan_at=0.08", "became nan")]
)
def test_when_nothing_helps_the_last_good_state_is_saved(tmp_path, fault, cause):
    with pytest.raises(SolverError, match=f"from t = 0.07 to t = 0.08 failed: .*{cause}"):
        toy_simulation(tmp_path, fault).run()
    result = Result(tmp_path)
    assert (result.summary["status"], result.summary["steps"]) == ("failed", 7)
    assert cause in result.summary["message"]
    assert read_record(tmp_path / "checkpoint.h5")[1] == result.history["time"][-1] == 0.07
    assert series_times(tmp_path)[-1] == 0.07
    history = toy_simulation(tmp_path, start="resume").run().history
    assert history["sine"] == pytest.approx(np.sin(2 * np.pi * np.arange(1, 21) / 100))


def test_a_steady_case_raises_its_loads_in_steps_that_work(tmp_path):
    simulation = toy_simulation(tmp_path, "time.steady=true", "longest=0.2")
    stepper = simulation.stepper
    assert simulation.run().history["iterations"].tolist() == [2 * 8]
    assert stepper.state().time == 1
    with pytest.raises(SolverError, match=r"beyond 59\.8 % of the loads"):
        toy_simulation(tmp_path, "time.steady=true", "fail_at=0.6", start="overwrite").run()
    assert Result(tmp_path).history["time"].size == 0


def test_a_disk_with_no_room_for_a_new_file_still_gets_its_summary(tmp_path, monkeypatch):
    def no_space(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    simulation = toy_simulation(tmp_path)
    for _ in range(6):
        simulation.step()
    monkeypatch.setattr("pathlib.Path.replace", no_space)
    with pytest.raises(SolverError, match="No space left on device"):
        simulation.run()
    summary = Result(tmp_path).summary
    assert summary["status"] == "failed"
    assert "No space left" in summary["message"]
    assert read_record(tmp_path / "checkpoint.h5")[0].steps == 5
    assert not list(tmp_path.rglob("*.part"))


@pytest.fixture
def toy(cli, tmp_path):
    (tmp_path / "toy.yaml").write_text(CASE)

    def run(*parameters, options=(), ranks=2, status):
        sets = [f"--set=parameters.{parameter}" for parameter in parameters]
        return cli("run", "toy.yaml", "-o", "out", *sets, *options, ranks=ranks, status=status, program=TOY)

    return run


def test_a_solver_failure_has_status_3_and_one_message(toy):
    errors = toy("fail_at=0.03", "warn_at=0.01", status=3).stderr
    assert errors.count("Error: ") == errors.count("Try toy advice.") == errors.count("toy warning") == 1
    assert errors.count("from t = 0.02 to 0.03 failed: toy trouble. Trying it in two halves.") == 1
    assert "Traceback" not in errors


@pytest.mark.parametrize("first_rank", [0, 1])
def test_a_bug_on_any_rank_ends_all_with_one_traceback(toy, tmp_path, first_rank):
    errors = toy("bug_at=0.07", f"bug_rank={first_rank}", status=1).stderr
    assert errors.count("Traceback") == 1
    assert f"On rank {first_rank}" in errors
    summary = Result(tmp_path / "out").summary
    assert (summary["status"], summary["steps"]) == ("failed", 6)


@pytest.mark.parametrize(
    ("limit", "options", "culprit"),
    [
        (3000, ["--set=output.snapshots=null"], "fields"),
        (3000, ["--set=output={checkpoint_every: 5, fields_every: 0}"], "checkpoint.h5"),
        (400, ["--set=output={checkpoint_every: 5, fields_every: 0}"], "history.csv"),
    ],
)
def test_a_failed_write_leaves_the_last_checkpoint_good(toy, tmp_path, limit, options, culprit):
    errors = toy("disk_full_at=0.07", f"file_bytes={limit}", options=options, status=3).stderr
    assert errors.count(f"Cannot write out/{culprit}") == 1
    assert "Traceback" not in errors
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["status"] == "failed"
    assert read_record(tmp_path / "out" / "checkpoint.h5")[0].steps == 5
    history = toy_simulation(tmp_path / "out", start="resume").run().history
    assert history['field, "mean"'] == pytest.approx(np.sin(2 * np.pi * np.arange(1, 21) / 100))


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGINT), (2, signal.SIGTERM)])
def test_a_signal_ends_with_a_checkpoint_and_status_4(tmp_path, ranks, number):
    (tmp_path / "toy.yaml").write_text(CASE)
    arguments = ["run", "toy.yaml", "-o", "out", "--set=time.end=100", "--set=parameters.sleep=0.01"]
    process = start_program(TOY, arguments, ranks, tmp_path)
    while process.poll() is None and not (tmp_path / "out" / "checkpoint.h5").exists():
        time.sleep(0.05)
    process.send_signal(number)
    assert finish_program(process, status=4, timeout=60).stderr.count("--resume") == 1
    result = Result(tmp_path / "out")
    assert result.summary["status"] == "stopped"
    assert read_record(tmp_path / "out" / "checkpoint.h5")[1] == result.history["time"][-1] < 100


@pytest.mark.long
def test_the_wall_time_limit_stops_a_run_that_resumes_on_other_ranks(toy, tmp_path):
    toy("sleep=0.01", options=["--set=time.end=1000", "--max-wall-time=1.5s"], status=4)
    steps = Result(tmp_path / "out").summary["steps"] + 10
    errors = toy(options=[f"--set=time.end={steps / 100}", "--resume"], ranks=3, status=0).stderr
    assert "afresh" not in errors
    history = Result(tmp_path / "out").history
    assert history['field, "mean"'] == pytest.approx(np.sin(2 * np.pi * np.arange(1, steps + 1) / 100))
