"""rom build, rom info, run --model and compare, and the model file."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, VERSION_1, Workshop, error
from strip import last_frame

from fsi_opt.errors import InputError
from fsi_opt.rom.compare import compare_runs, shared_times
from fsi_opt.rom.methods import build_model
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.store.result import Result

SHORT = {"time.end": 0.24}
MODEL = VERSION_1 / "model.h5"


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("rom"))


@pytest.fixture(scope="module")
def full(shop):
    return shop.run(SHORT)


@pytest.fixture(scope="module")
def model():
    return ModelFile(MODEL)


def test_a_model_of_format_version_1_still_runs(shop, full, model):
    with h5py.File(MODEL) as file:
        assert file.attrs["format_version"] == 1
    assert 1e-6 < error(shop.run(SHORT, model), full) < 2e-2


@pytest.mark.long
def test_a_model_built_on_two_ranks_runs_on_one_and_on_three(cli, tmp_path, shop, full):
    keys = ["--set", "rom.method=lspg", "--set", "rom.pod_tolerance=0"]
    assert "fluid test" in cli("rom", "build", full.folder, "-o", "new/m.h5", *keys, ranks=2).stdout
    assert error(shop.run(SHORT, ModelFile(tmp_path / "new/m.h5")), full) < 1e-6
    keys = ["--set", "output.fields_every=3"]
    cli("run", full.folder / "case.yaml", "--model", "new/m.h5", "-o", "three", *keys, ranks=3)
    found = json.loads(cli("compare", "three", full.folder, "--json", ranks=2).stdout)
    assert max(found["fluid"], found["solid"], *found["quantities"].values()) < 1e-6
    assert set(Result(tmp_path / "three").summary) >= set(full.summary)
    frame = last_frame(tmp_path / "three/solid.xdmf")
    moved = frame["displacement"][frame.find_closest_point([0.5, 1, 0])]
    assert moved[1] == pytest.approx(full.history["A_dy"][-1], rel=1e-6)


def test_info_describes_a_model(cli, model):
    assert json.loads(cli("rom", "info", MODEL, "--json").stdout)["modes"] == model.modes
    words = " ".join(cli("rom", "info", MODEL).stdout.split())
    assert f"fluid {model.modes['fluid']} " in words
    assert "peak memory" in words


def test_validation_errors_are_readable_in_a_pipe(cli):
    path = VERSION_1.parent / "study-v1" / "hyper.h5"
    point, printed = ModelFile(path).figures["validation"][0], cli("rom", "info", path).stdout
    for name, value in point["quantities"].items():
        assert re.search(rf"{name.replace('_', ' ')} +{value:.4g}", printed)


def test_a_blow_up_ends_with_status_3_and_advice(cli, tmp_path, shop):
    push = {"solid.boundaries.top.pressure": "1e-4 * exp(20*t)", "parameters.U": 0}
    calm = shop.run(push | {"time.end": 0.12})
    keys = ["--model", shop.build(calm, method="hybrid").path, "--set", "time.end=0.8", "-o", "out"]
    message = cli("run", calm.folder / "case.yaml", *keys, status=3).stderr
    assert message.index("Do not trust") < message.index("blown up") < message.index("rom.window")
    assert Result(tmp_path / "out").summary["status"] == "failed"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mesh.options.cells": 5}, r"(?s)another mesh.*cells 4.*cells 5"),
        ({"fluid.viscosity": 0.06}, r"fluid\.viscosity: was 0\.05, is now 0\.06"),
        ({"parameters.E": 310}, r"(?s)other physics.*solid\."),
        ({"time": {"steady": True}}, r"time\.steady"),
    ],
)
def test_another_mesh_or_other_physics_is_refused(shop, tmp_path, model, keys, message):
    with pytest.raises(InputError, match=message):
        shop.run(keys, model, folder=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_truncated_or_foreign_file_is_refused(tmp_path, full):
    (tmp_path / "cut.h5").write_bytes(MODEL.read_bytes()[:-2000])
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = 1
    with h5py.File(shutil.copy(MODEL, tmp_path / "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    refusals = {
        tmp_path / "cut.h5": "truncated",
        tmp_path / "other.h5": "another program's file",
        tmp_path / "newer.h5": "format version 2",
        tmp_path / "none.h5": "no such model",
        full.folder / "checkpoint.h5": "checkpoint file, not",
        LID: "not an fsi-opt model",
    }
    for path, message in refusals.items():
        with pytest.raises(InputError, match=message):
            ModelFile(path)


def test_resuming_needs_the_same_model(shop, full, model):
    run = shop.run({"time.end": 0.04}, model)
    for other in (None, shop.build(full, method="hybrid")):
        with pytest.raises(InputError, match="it was run with"):
            shop.run(SHORT, other, folder=run.folder, start="resume")
    assert shop.run(SHORT, model, folder=run.folder, start="resume").summary["steps"] == 6


def test_runs_that_cannot_give_a_model_are_refused(shop, full):
    two = {"time.end": 0.08}
    at_rest = two | {"parameters.U": 0, "solid.boundaries.top": "free"}
    for runs, keys, message in [
        ([shop.run(two | {"output.snapshots": None})], {}, "no snapshots"),
        ([full], {"window": [5, 6]}, "holds 0 snapshot"),
        ([full, shop.run(two | {"fluid.density": 2})], {}, r"fluid\.density"),
        ([shop.run(at_rest)], {}, "Nothing acts"),
        ([shop.run(two | {"solid.release_time": 1})], {}, "release_time"),
    ]:
        with pytest.raises(InputError, match=message):
            shop.build(*runs, **keys)


def test_building_leaves_another_file_alone(tmp_path, full):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="left alone"):
        build_model(MPI.COMM_SELF, [full.folder], tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_compare_finds_a_known_error_and_writes_it_pointwise(shop, tmp_path):
    """Under tiny loads the problem is linear, so loads 1.25 times as large are off by a quarter."""
    loads = {"parameters.U": 1e-5, "solid.boundaries.top.pressure": "U * sin(8*t)"}
    reference = shop.run(SHORT | loads)
    run = shop.run(SHORT | loads | {"parameters.U": 1.25e-5, "output.snapshots.every": 2})
    found = compare_runs(MPI.COMM_SELF, run.folder, reference.folder, tmp_path / "error")
    assert (found.snapshots, found.window) == (4, (0, pytest.approx(0.24)))
    assert [found.fluid, found.solid, found.quantities["lid_fy"]] == pytest.approx([0.25] * 3, rel=1e-3)
    frame = last_frame(tmp_path / "error/fluid.xdmf")
    assert np.abs(frame["velocity"]).max() > 5e-6
    assert np.allclose(frame["velocity_error"], frame["velocity"] / 4, rtol=0, atol=1e-9)
    with pytest.raises(InputError, match="already holds"):
        compare_runs(MPI.COMM_SELF, run.folder, reference.folder, tmp_path / "error")


def test_times_are_shared_rounding_aside():
    assert shared_times(0.1 * np.arange(7), 0.3 * np.arange(5)).tolist() == [[0, 0], [3, 1], [6, 2]]
