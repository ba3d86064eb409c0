"""Restarts and rank counts with the real solver, on a toy mesh."""

import signal
import time

import numpy as np
import pytest
import pyvista
from conftest import FSI_OPT, finish_program, start_program
from kill_and_resume import TINY_TUREK, kill_and_resume, largest_difference, read_series
from mpi4py import MPI

from fsi_opt.case import load_case
from fsi_opt.simulation.loop import Simulation
from fsi_opt.store.checkpoint import read_record
from fsi_opt.store.result import Result


def run_here(folder, *overrides, start="new"):
    path, *options = TINY_TUREK
    case = load_case(path, [*(option.removeprefix("--set=") for option in options), *overrides])
    return Simulation(case, folder, MPI.COMM_SELF, start=start).run()


def run_on(ranks, folder, *options):
    finish_program(start_program(FSI_OPT, ["run", *TINY_TUREK, "-o", folder, *options], ranks))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("whole")).folder


@pytest.mark.parametrize("fluid", ["bdf1", "bdf2"])
@pytest.mark.parametrize("solid", ["newmark", "bdf2"])
def test_twenty_steps_equal_ten_and_ten(tmp_path, fluid, solid):
    schemes = (f"fluid.scheme={fluid}", f"solid.scheme={solid}")
    assert run_here(tmp_path / "whole", *schemes).summary["steps"] == 20
    run_here(tmp_path / "halves", *schemes, "time.end=0.05")
    run_here(tmp_path / "halves", *schemes, start="resume")
    assert largest_difference(tmp_path / "halves", tmp_path / "whole") < 1e-8


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (1, signal.SIGTERM), (2, signal.SIGTERM)])
def test_a_signal_stops_the_real_solver_too(tmp_path, ranks, number):
    """PETSc and gmsh have signal handlers of their own."""
    process = start_program(FSI_OPT, ["run", *TINY_TUREK, "-o", tmp_path, "--set=time.end=100"], ranks)
    while process.poll() is None and not (tmp_path / "checkpoint.h5").exists():
        time.sleep(0.02)
    process.send_signal(number)
    finish_program(process, status=4, timeout=60)
    assert read_record(tmp_path / "checkpoint.h5")[1] == Result(tmp_path).history["time"][-1] < 100


@pytest.mark.long
def test_a_run_moves_from_one_rank_to_three_and_back(tmp_path, whole):
    run_here(tmp_path, "time.end=0.05")
    run_on(3, tmp_path, "--resume", "--set=time.end=0.075")
    run_here(tmp_path, start="resume")
    assert largest_difference(tmp_path, whole) < 1e-8


@pytest.mark.long
def test_eight_ranks_give_the_history_of_one(tmp_path):
    run_here(tmp_path / "one", "time.end=0.015")
    run_on(8, tmp_path / "eight", "--set=time.end=0.015")
    assert largest_difference(tmp_path / "eight", tmp_path / "one") < 1e-6


def test_two_ranks_give_the_history_of_one_and_a_series_that_warps(tmp_path, whole):
    run_on(2, tmp_path)
    assert largest_difference(tmp_path, whole) < 1e-6
    history, area = Result(tmp_path).history, 0.0
    for region, colour in (("fluid", "pressure"), ("solid", "von_mises")):
        assert read_series(tmp_path / f"{region}.xdmf")[-1] == 0.1
        grid, serial = (last_frame(folder / f"{region}.xdmf") for folder in (tmp_path, whole))
        assert np.ptp(grid[colour]) > 0
        assert grid[colour] == pytest.approx(serial[colour], abs=1e-6 * np.ptp(grid[colour]))
        warped = grid.warp_by_vector("displacement")
        tip = warped.points[grid.find_closest_point([0.6, 0.2, 0])]
        assert tip[:2] - [0.6, 0.2] == pytest.approx([history["A_dx"][-1], history["A_dy"][-1]], rel=1e-6)
        area += warped.area
    assert area == pytest.approx(2.5 * 0.41 - np.pi * 0.05**2, rel=1e-3)


def last_frame(path):
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(reader.time_values[-1])
    return reader.read()


@pytest.mark.long
def test_a_killed_run_resumes_to_the_uninterrupted_history(tmp_path):
    assert len(list(kill_and_resume(tmp_path, kills=2))) == 2


def test_a_steady_state_stays_put_when_run_in_time(tmp_path):
    steady = run_here(
        tmp_path / "steady", 'fluid.boundaries.inlet={velocity: ["y*(0.41-y)", 0]}', "time.steady=true"
    )
    case = steady.case.with_overrides(["time={step: 0.01, end: 0.03}"])
    moving = Simulation(case, tmp_path / "moving", MPI.COMM_SELF, start_from=steady.folder).run()
    for column in ("A_dx", "A_dy", "body_fx", "body_fy"):
        assert moving.history[column] == pytest.approx(steady.history[column][0], rel=1e-6)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ('solid.boundaries.clamp={displacement: [0, "0.5 * (t > 0.011)"]}', "is inverted, near ("),
        ('fluid.body_force=["sqrt(0.011 - t)", 0]', "not a finite number"),
        ("coupling.max_iterations=1", "coupling.max_iterations"),
    ],
)
def test_real_failures_have_status_3_a_cause_and_a_good_state(cli, tmp_path, fault, cause):
    options = ["--set", fault, "--set=coupling.max_halvings=1"]
    errors = cli("run", *TINY_TUREK, "-o", "out", *options, ranks=2, status=3).stderr
    assert errors.count("Error:") == 1
    assert "Traceback" not in errors
    summary = Result(tmp_path / "out").summary
    assert summary["status"] == "failed"
    assert cause in summary["message"]
    assert summary["message"] in errors
    assert read_record(tmp_path / "out" / "checkpoint.h5")[1] == summary["time"] <= 0.01
