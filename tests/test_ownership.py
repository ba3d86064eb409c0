"""Only what we can show that we wrote is removed or replaced; and what a stop, a kill or damage leaves."""

import errno
import logging
import shutil
import signal
import time
from xml.etree import ElementTree

import h5py
import pytest
from conftest import FSI_OPT, finish_program, start_program
from mpi4py import MPI
from reduced_runs import LID, VERSION_1
from toy_stepper import CASE, TOY, ToyStepper, contents, toy_simulation

import fsi_opt
from fsi_opt import interrupts
from fsi_opt.errors import InputError, Stopped
from fsi_opt.parametric.batch import Control
from fsi_opt.parametric.training import train_model
from fsi_opt.report.page import Page, Picture
from fsi_opt.store.frames import Frames
from fsi_opt.store.result import Result

TINY = {"time.end": 0.08, "rom.method": "lspg", "rom.jacobian_samples": 2}
RUN_FILES = ["fluid.xdmf", "history.csv", "case.yaml", "view.py", "summary.json", "checkpoint.h5"]


def write_mine(path, text="mine"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def write_page(path, **pictures):
    blocks = [Picture(f"{name}.png", data, "") for name, data in pictures.items()]
    Page("title", "", sections={"Pictures": blocks}).write(path)


@pytest.mark.parametrize("name", [*RUN_FILES, "fields/mesh.h5", "snapshots/step-00000001.h5"])
@pytest.mark.parametrize("start", ["overwrite", "resume"])
def test_a_folder_without_a_run_keeps_its_files(tmp_path, name, start):
    write_mine(tmp_path / name, '{"format_version": 1}')
    (tmp_path / ".lock").touch()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"your {name}"):
        toy_simulation(tmp_path, start=start)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["fluid.xdmf", "view.py"])
def test_a_run_does_not_vouch_for_files_that_it_did_not_write(tmp_path, name):
    toy_simulation(tmp_path, "output.fields_every=0").run()
    mine = write_mine(tmp_path / name)
    with pytest.raises(InputError, match=f"your {name}"):
        toy_simulation(tmp_path, start="overwrite")
    assert mine.read_text() == "mine"


def test_resuming_keeps_an_adjusted_view_script(tmp_path):
    toy_simulation(tmp_path, "time.end=0.1").run()
    adjusted = (tmp_path / "view.py").read_text(encoding="utf-8") + "Render()\n"
    (tmp_path / "view.py").write_text(adjusted, encoding="utf-8")
    toy_simulation(tmp_path, start="resume").run()
    assert (tmp_path / "view.py").read_text(encoding="utf-8") == adjusted


def test_overwrite_takes_the_old_report_and_our_drafts_and_leaves_the_rest(tmp_path):
    toy_simulation(tmp_path).run()
    write_page(tmp_path / "report.html", chart=b"old")
    names = ("compare.html", "report-pictures/photo.png", "inputs/beat-0123456789ab.csv", ".film.1.part")
    mine = [write_mine(tmp_path / name) for name in names]
    drafts = (".checkpoint.h5.77.part", "fields/.step-00000004.h5.77.part")
    gone = [write_mine(tmp_path / name) for name in drafts]
    toy_simulation(tmp_path, start="overwrite").run()
    gone += [tmp_path / "report.html", tmp_path / "report-pictures" / "chart.png"]
    assert [path for path in mine + gone if path.exists()] == mine


def test_a_report_replaces_only_its_own_pictures(tmp_path, caplog):
    write_page(tmp_path / "page.html", first=b"1", second=b"2", third=b"3")
    write_mine(tmp_path / "page-pictures" / "second.png")
    write_mine(tmp_path / ".page.html.77.part")
    write_page(tmp_path / "page.html", first=b"one", second=b"two")
    pictures = {path.name: data for path, data in contents(tmp_path).items() if path.name != "page.html"}
    assert pictures == {"first.png": b"one", "second.png": b"mine"}
    assert "second.png is not from the earlier report" in caplog.text


@pytest.mark.parametrize("name", ["sweep.json", "sweep.csv", "points/1/history.csv"])
def test_a_sweep_leaves_a_folder_without_a_sweep_alone(tmp_path, name):
    write_mine(tmp_path / name, "{}")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="would replace your"):
        fsi_opt.sweep(fsi_opt.load_case(LID), {"E": [300]}, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_sweep_counts_its_failures_whatever_its_parameters_are_called(cli, tmp_path):
    mine = tmp_path / "out" / "points" / "7" / "history.csv"
    keys = ["parameters={steps: 300, status: 1, E: steps, U: status}", "time.end=0.04"]
    case = fsi_opt.load_case(LID, keys)
    (tmp_path / "lid.yaml").write_text(case.to_yaml())
    fsi_opt.sweep(case, {"steps": [-1]}, tmp_path / "out")
    write_mine(mine)
    done = cli(
        "sweep", "lid.yaml", "--vary", "steps=300,-1", "status=1", "-o", "out", "--overwrite", status=3
    )
    assert "1 of 2 points finished" in done.stdout
    assert mine.read_text() == "mine"


def test_a_build_says_that_it_replaces_a_model_and_a_stop_keeps_it(tmp_path, caplog):
    caplog.set_level(logging.INFO, "fsi_opt")
    run = fsi_opt.run(fsi_opt.load_case(LID, TINY), tmp_path / "run")
    model = shutil.copy(VERSION_1 / "model.h5", tmp_path / "m.h5")
    write_mine(tmp_path / ".m.h5.77.part")
    with interrupts.listening(lambda: True), pytest.raises(Stopped, match="No model was written"):
        fsi_opt.build_model(run.folder, model)
    assert model.read_bytes() == (VERSION_1 / "model.h5").read_bytes()
    assert "holds an earlier model" in caplog.text
    assert not list(tmp_path.glob(".*"))
    with interrupts.listening(lambda: True), pytest.raises(Stopped):
        fsi_opt.compare(run.folder, run.folder)


def test_training_that_stops_after_its_build_keeps_the_earlier_model(tmp_path):
    model = shutil.copy(VERSION_1 / "model.h5", tmp_path / "m.h5")
    write_mine(tmp_path / "m-runs" / ".reduced.77.part" / "0" / "history.csv")
    built = Control(lambda: any(tmp_path.glob(".m.h5.*.part")))
    with pytest.raises(Stopped, match="The same command goes on"):
        train_model(MPI.COMM_SELF, fsi_opt.load_case(LID, TINY), model, control=built)
    assert model.read_bytes() == (VERSION_1 / "model.h5").read_bytes()
    assert not list(tmp_path.rglob("*.part"))


def test_training_that_loses_the_race_for_its_folder_leaves_the_other_ones_drafts(tmp_path, monkeypatch):
    def taken(folder):
        raise InputError("It is in use.")

    monkeypatch.setattr("fsi_opt.store.folder.OutputFolder.claim", taken)
    draft = write_mine(tmp_path / ".m.h5.77.part.0.part")
    with pytest.raises(InputError, match="in use"):
        train_model(MPI.COMM_SELF, fsi_opt.load_case(LID, TINY), tmp_path / "m.h5")
    assert draft.exists()


def test_a_signal_stops_a_build_with_status_4(tmp_path):
    model = shutil.copy(VERSION_1 / "model.h5", tmp_path / "m.h5")
    draft = write_mine(tmp_path / ".m.h5.77.part")
    process = start_program(FSI_OPT, ["rom", "build", VERSION_1.parent / "run-v1", "-o", model])
    while process.poll() is None and draft.exists():
        time.sleep(0.002)
    process.send_signal(signal.SIGTERM)
    assert "No model was written" in finish_program(process, status=4).stderr
    assert model.read_bytes() == (VERSION_1 / "model.h5").read_bytes()


def test_a_signal_stops_a_hyper_build_that_is_under_way(tmp_path):
    run = fsi_opt.run(fsi_opt.load_case(LID), tmp_path / "run")
    model = shutil.copy(VERSION_1 / "hyper.h5", tmp_path / "m.h5")
    process = start_program(FSI_OPT, ["rom", "build", run.folder, "-o", model, "--set=rom.pod_tolerance=0"])
    assert any("Choosing sample points" in line for line in process.stderr)
    process.send_signal(signal.SIGTERM)
    rest = process.stderr.read()
    finish_program(process, status=4)
    assert "No model was written" in rest and "points the error is" not in rest
    assert model.read_bytes() == (VERSION_1 / "hyper.h5").read_bytes()
    assert not list(tmp_path.glob(".*"))


def test_a_stop_within_a_step_saves_the_last_whole_one(tmp_path, monkeypatch):
    solve, asked = ToyStepper.try_step, []

    def try_step(self, time, fresh=False):
        asked.append(0.036 < time < 0.038)  # The third of four substeps.
        interrupts.check(self.comm)
        return solve(self, time, fresh)

    whole = toy_simulation(tmp_path / "whole", "longest=0.003").run()
    monkeypatch.setattr(ToyStepper, "try_step", try_step)
    summary = toy_simulation(tmp_path / "run", "longest=0.003", should_stop=lambda: any(asked)).run().summary
    assert (summary["status"], summary["steps"], summary["time"]) == ("stopped", 3, 0.03)
    resumed = toy_simulation(tmp_path / "run", "longest=0.003", start="resume").run()
    assert resumed.history["sine"].tolist() == whole.history["sine"].tolist()


def test_a_failed_run_still_gets_its_report(cli, tmp_path):
    (tmp_path / "toy.yaml").write_text(CASE)
    keys = ["--set=parameters.fail_at=0.01", "--set=output.fields_every=0"]
    cli("run", "toy.yaml", "-o", "out", "--report", *keys, status=3, program=TOY)
    assert "toy trouble" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def zero(path, name, share=1.0):
    """Wipe the end of a dataset's bytes."""
    with h5py.File(path) as file:
        start, size = file[name].id.get_offset(), file[name].id.get_storage_size()
    with path.open("r+b") as file:
        file.seek(start + size - int(share * size))
        file.write(bytes(int(share * size)))


@pytest.mark.parametrize("name", ["fields/solid/value", "shared/sine"])
def test_a_wiped_dataset_is_detected(tmp_path, name):
    toy_simulation(tmp_path, "time.end=0.1").run()
    zero(tmp_path / "checkpoint.h5", f"state/{name}")
    with pytest.raises(InputError, match=f"checkpoint.h5: /state/{name} is damaged"):
        toy_simulation(tmp_path, start="resume")


def test_damage_in_one_ranks_rows_is_told_once(cli, tmp_path):
    (tmp_path / "toy.yaml").write_text(CASE)
    toy_simulation(tmp_path / "out", "time.end=0.1").run()
    zero(tmp_path / "out" / "checkpoint.h5", "state/fields/solid/value", 0.1)
    errors = cli("run", "toy.yaml", "-o", "out", "--resume", ranks=2, status=2, program=TOY).stderr
    assert errors.count("is damaged") == 1


def test_files_that_are_open_in_h5py_are_read(tmp_path):
    toy_simulation(tmp_path, "time.end=0.08").run()
    with h5py.File(tmp_path / "checkpoint.h5"), h5py.File(tmp_path / "fields" / "step-00000004.h5"):
        assert Frames(tmp_path).times.tolist() == [0, 0.04, 0.08]
        assert toy_simulation(tmp_path, start="resume").run().summary["steps"] == 20


def test_a_file_system_without_locks_takes_runs(tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", no_locks)
    toy_simulation(tmp_path, "time.end=0.1").run()
    assert toy_simulation(tmp_path, start="resume").run().summary["steps"] == 20


def test_names_stay_text(tmp_path, monkeypatch):
    names = ["=1+1_dx", "'@A_dx", "'plain"]
    monkeypatch.setattr(ToyStepper, "monitors", lambda self: dict.fromkeys(names, 1.0))
    toy_simulation(tmp_path, "time.end=0.1").run()
    toy_simulation(tmp_path, start="resume").run()
    assert (tmp_path / "history.csv").read_text().startswith("time,iterations,'=1+1_dx,''@A_dx,'plain\n")
    assert list(Result(tmp_path).history)[2:] == names


def test_any_name_makes_valid_xml(tmp_path):
    """A case without a name takes its file's, which nothing has checked."""
    fsi_opt.run(
        fsi_opt.load_case(
            shutil.copy(LID, tmp_path / "a\uffffb.yaml"), {"time.end": 0.04, "output.fields_every": 1}
        ),
        tmp_path / "out",
    )
    assert ElementTree.parse(tmp_path / "out" / "fluid.xdmf").find("Domain/Grid").get("Name") == "a b"
