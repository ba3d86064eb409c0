"""Kill a 2-rank run at seeded random moments, and check that it always resumes to the same result.

.conda/bin/python tests/kill_and_resume.py 50
"""

import os
import random
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyvista
from conftest import FSI_OPT, finish_program, start_program

from fsi_opt.case import bundled_cases
from fsi_opt.store.result import Result
from fsi_opt.store.snapshots import SnapshotReader

#: FSI3 on a toy mesh, with an inflow that loads the flag within a few steps.
TINY_TUREK = [
    bundled_cases()["turek"],
    "--set=mesh.options.size_factor=3",
    '--set=fluid.boundaries.inlet={velocity: ["6*y*(0.41-y)/0.41**2 * ramp(t, 0.2)", 0]}',
    "--set=solid.release_time=0",
    "--set=time={step: 0.005, end: 0.1}",
    "--set=coupling.tolerance=1e-10",
]
#: A short run with much output, so that many kills land in the middle of a write.
OUTPUT = [
    "--set=time.end=0.035",
    "--set=output.fields_every=1",
    "--set=output.checkpoint_every=2",
    "--set=output.snapshots.every=1",
]


def largest_difference(folder, reference):
    """Between two runs' probe and force histories, as a share of each column's peak."""
    found, expected = Result(folder).history, Result(reference).history
    assert found["time"].tolist() == expected["time"].tolist()
    columns = [name for name in expected if name.startswith(("A_", "body_"))]
    assert len(columns) == 6
    return np.max([np.abs(found[c] - expected[c]).max() / np.abs(expected[c]).max() for c in columns])


def read_series(path):
    """The times of an XDMF series, after reading every frame."""
    reader = pyvista.get_reader(path)
    times = list(reader.time_values)
    for moment in times:
        reader.set_active_time_value(moment)
        grid = reader.read()
        assert grid["displacement"].shape == (grid.n_points, 3)
    return times


def family(pid):
    children = [
        int(child)
        for path in Path(f"/proc/{pid}/task").glob("*/children")
        for child in path.read_text().split()
    ]
    return [*(member for child in children for member in family(child)), pid]


def start_run(folder, *options):
    return start_program(FSI_OPT, ["run", *TINY_TUREK, *OUTPUT, "-o", folder, *options], ranks=2)


def wait_until(condition, process):
    began = time.monotonic()
    while process.poll() is None and not condition():
        time.sleep(0.002)
    return time.monotonic() - began


def rows_written(folder):
    with suppress(FileNotFoundError):
        return (folder / "history.csv").read_bytes().count(b"\n") - 1
    return -1


def kill_and_resume(scratch, kills, seed=0):
    """Yield what each kill left and how far the resumed run is from an uninterrupted one."""
    generator, reference = random.Random(seed), scratch / "reference"
    process = start_run(reference)
    setup_seconds = wait_until(lambda: rows_written(reference) >= 0, process)
    finish_program(process)
    summary = Result(reference).summary
    for number in range(kills):
        folder = scratch / str(number)
        # Moments are counted from a row of the history, so that they spread over the run on any machine.
        row = generator.randint(-1, summary["steps"])
        # A step's files are written just after its row, so short delays are made the likelier.
        share = generator.random()
        delay = share * setup_seconds if row < 0 else share**3 * summary["seconds_per_step"]
        process = start_run(folder)
        wait_until(lambda folder=folder, row=row: rows_written(folder) >= row, process)
        time.sleep(delay)
        if process.poll() is None:
            with suppress(FileNotFoundError, ProcessLookupError):
                for pid in family(process.pid):
                    os.kill(pid, signal.SIGKILL)
        process.kill()
        finish_program(process, status=None)

        rows, had_checkpoint = rows_written(folder), (folder / "checkpoint.h5").exists()
        drafts = len(list(folder.rglob("*.part")))
        for path in folder.glob("*.xdmf"):
            read_series(path)
        messages = finish_program(start_run(folder, "--resume")).stderr
        assert ("starting afresh" in messages) != had_checkpoint, messages
        times = SnapshotReader(reference).times.tolist()
        assert SnapshotReader(folder).times.tolist() == times
        assert read_series(folder / "fluid.xdmf") == read_series(folder / "solid.xdmf") == times
        difference = largest_difference(folder, reference)
        assert difference < 1e-8
        yield f"{rows} rows, checkpoint {had_checkpoint}, {drafts} unfinished files, off by {difference:.1e}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for number, outcome in enumerate(kill_and_resume(Path(scratch), int(sys.argv[1])), start=1):
            print(f"Kill {number}: {outcome}", flush=True)
