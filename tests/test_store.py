"""A run's files, read back by other means and set against known answers."""

import json
from xml.etree import ElementTree

import basix
import h5py
import numpy as np
import pytest
import pyvista
from mpi4py import MPI
from toy_stepper import scattered, series_times, toy_simulation

from fsi_opt.errors import InputError
from fsi_opt.stepper import Grid
from fsi_opt.store.checkpoint import read_record
from fsi_opt.store.periodic import last_period
from fsi_opt.store.result import Result
from fsi_opt.store.series import SeriesWriter
from fsi_opt.store.snapshots import SnapshotReader


def test_history_and_summary_give_the_exact_answer(tmp_path):
    result = toy_simulation(tmp_path, "time.end=2.5", "output.fields_every=0").run()
    history, summary = result.history, result.summary
    assert list(history) == ["time", "iterations", "sine", 'field, "mean"', "empty"]
    assert history["time"].tolist() == [k / 100 for k in range(1, 251)]
    assert history["sine"] == pytest.approx(np.sin(2 * np.pi * history["time"]), abs=1e-13)
    assert np.isnan(history["empty"]).all()
    assert (summary["status"], summary["steps"], summary["time"]) == ("finished", 250, 2.5)
    assert summary["mean_iterations"] == 2
    expected = {"final": 0, "mean": 0, "amplitude": 1, "frequency": 1}
    expected |= {"average": 0, "rms": 0.5**0.5, "dominant_frequency": 1, "growth_rate": 0}
    assert summary["quantities"]["sine"] == pytest.approx(expected, abs=1e-5)
    assert summary["quantities"]["empty"] == {"final": None}
    assert result.case.time.end == 2.5
    assert not list(tmp_path.glob("*.xdmf"))


@pytest.mark.parametrize(
    ("overrides", "times"),
    [
        (["time.step=0.1", "time.end=0.35"], [0.1, 0.2, 0.3, 0.35]),
        (["time.step=1/3", "time.end=1"], [1 / 3, 2 / 3, 1]),
        (["time.step=5", "time.end=1"], [1]),
        (["start=4.1", "time.step=0.1", "time.end=4.4"], [4.2, 4.3, 4.4]),
    ],
)
def test_steps_end_on_the_grid(tmp_path, overrides, times):
    assert toy_simulation(tmp_path, *overrides).run().history["time"].tolist() == times


def test_series_and_snapshots_hold_the_exact_fields(tmp_path):
    simulation = toy_simulation(tmp_path, "time.end=0.1", "output.snapshots.start=0.04")
    stepper = simulation.stepper
    simulation.run()
    reader = pyvista.get_reader(tmp_path / "solid.xdmf")
    assert series_times(tmp_path) == [0, 0.04, 0.08, 0.1]
    reader.set_active_time_value(0.08)
    grid = reader.read()
    assert grid["displacement"] == pytest.approx(grid.points * np.sin(0.16 * np.pi))
    assert grid.warp_by_vector("displacement").area == pytest.approx(2 * (1 + np.sin(0.16 * np.pi)) ** 2)

    snapshots = SnapshotReader(tmp_path)
    assert snapshots.times.tolist() == [0.04, 0.06, 0.08, 0.1]
    state = snapshots.read(1, stepper.layouts)
    assert state.shared["sine"] == pytest.approx(np.sin(0.12 * np.pi))
    exact = stepper.grid.points.values * np.sin(0.12 * np.pi)
    assert state.fields["solid/value"].values == pytest.approx(exact)


class OneCell:
    comm = MPI.COMM_SELF

    def __init__(self, cell_type):
        element = basix.create_element(
            basix.ElementFamily.P, basix.CellType[cell_type], 2, basix.LagrangeVariant.equispaced
        )
        nodes = np.arange(element.dim)[None, :]
        self.grid = Grid(cell_type, scattered(self.comm, element.points), scattered(self.comm, nodes))

    def grids(self):
        return {"fluid": self.grid}

    def output_fields(self):
        return {"fluid": {"velocity": self.grid.points}}


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_node_of_a_cell_is_where_vtk_expects_it(tmp_path, cell_type):
    SeriesWriter(tmp_path, '<b>a&"b"</b>', OneCell(cell_type)).write_frame(0, 0.0)
    grid = pyvista.read(tmp_path / "fluid.xdmf")
    cell = grid.GetCell(0)
    nodes = [cell.GetPointId(k) for k in range(cell.GetNumberOfPoints())]
    assert grid.points[nodes].ravel() == pytest.approx(cell.GetParametricCoords())
    assert grid["velocity"] == pytest.approx(grid.points)
    assert ElementTree.parse(tmp_path / "fluid.xdmf").find("Domain/Grid").get("Name") == '<b>a&"b"</b>'


def test_a_run_in_progress_can_be_read(tmp_path):
    with toy_simulation(tmp_path) as simulation:
        assert Result(tmp_path).history["time"].size == 0
        for _ in range(3):
            simulation.step()
        with (tmp_path / "history.csv").open("a") as file:
            file.write("0.04,2,0.")
        summary = Result(tmp_path).summary
        assert (summary["status"], summary["steps"], summary["time"]) == ("running", 3, 0.03)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "stopped"


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    toy_simulation(tmp_path).run()
    path = tmp_path / "checkpoint.h5"
    good = path.read_bytes()
    for content in (good[: len(good) // 2], good[:-1], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated, damaged"):
            read_record(path)
    path.write_bytes(good)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="format version 3"):
        read_record(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="another program's file"):
        read_record(path)
    with pytest.raises(InputError, match="an fsi-opt mesh file, not an fsi-opt checkpoint"):
        read_record(tmp_path / "fields" / "mesh.h5")


#: A shape over the phase, and its strongest harmonic.
SHAPES = {
    "sine": (lambda a: 3 + np.sin(a), 1),
    "alternate peaks differ a little": (lambda a: -2.9 + 2.7 * np.cos(2 * a) + 0.04 * np.sin(a + 1), 2),
    "alternate peaks differ much": (lambda a: 460 + 25 * np.cos(2 * a) + 6 * np.sin(a + 0.4), 2),
    "several peaks a period": (lambda a: np.sin(a) + 0.7 * np.sin(3 * a + 2) + 0.3 * np.sin(5 * a), 1),
    "tiny on a large mean": (lambda a: 1e-6 + 1e-12 * np.sin(a), 1),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("end", [2.03, 2.11, 40.0])
def test_last_period_finds_the_cycle_between_the_steps(name, end):
    shape, harmonic = SHAPES[name]
    times = np.arange(0, end, 0.004)
    found = last_period(times, shape(2 * np.pi * 5.46 * times) * np.minimum(times, 1))
    exact = shape(np.linspace(0, 2 * np.pi, 100001))
    amplitude = np.ptp(exact) / 2
    assert found.amplitude == pytest.approx(amplitude, rel=1e-3, abs=0)
    assert found.mean == pytest.approx(exact.min() + amplitude, rel=0, abs=1e-3 * amplitude)
    assert found.frequency == pytest.approx(5.46 * harmonic, rel=1e-3)


def test_last_period_tolerates_noise():
    times = np.arange(0, 3, 0.001)
    noise = 0.005 * np.random.default_rng(1).standard_normal(len(times))
    found = last_period(times, np.sin(2 * np.pi * 2 * times) + noise)
    assert (found.amplitude, found.frequency) == pytest.approx((1, 2), rel=0.02)


@pytest.mark.parametrize(
    "signal",
    [
        lambda t: 0 * t,
        lambda t: 7 + 1e-14 * np.sin(30 * t),
        lambda t: t,
        lambda t: 1 - np.exp(-t),
        lambda t: np.sin(2 * t),
        lambda t: np.exp(t) * np.sin(30 * t),
        lambda t: np.exp(-t) * np.sin(30 * t),
        lambda t: np.sin(30 * t) * (t < 2),
        lambda t: np.random.default_rng(0).standard_normal(len(t)),
        lambda t: 1 + 1e-3 * (-1.0) ** np.arange(len(t)),
        lambda t: np.nan * t,
    ],
)
def test_what_has_not_settled_into_a_cycle_has_no_period(signal):
    times = np.arange(0, 5, 0.004)
    assert last_period(times, signal(times)) is None
