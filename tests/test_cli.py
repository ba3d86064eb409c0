"""The commands, as a user types them."""

import contextlib
import os
import pty
import shlex
import subprocess
import sys

import pytest
from searches import bar
from toy_stepper import CASE, TOY

from fsi_opt.case import bundled_cases, load_case
from fsi_opt.cli.run import parse_wall_time
from fsi_opt.errors import InputError
from fsi_opt.store.result import Result


def test_help_loads_no_numerical_library(cli):
    done = cli(
        "--help", program=[sys.executable, "-X", "importtime", "-c", "import fsi_opt.cli.main as m; m.main()"]
    )
    assert "check" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "mpi4py", "pydantic", "dolfinx"}


def test_init_lists_and_writes_cases_and_replaces_nothing(cli, tmp_path):
    listing = cli("init").stdout
    assert all(name in listing for name in bundled_cases())
    cli("init", "turek", "my cases")
    written = tmp_path / "my cases" / "turek.yaml"
    assert load_case(written).physics() == load_case(bundled_cases()["turek"]).physics()
    written.write_text("edited")
    assert "already exists" in cli("init", "turek", "my cases", status=2).stderr
    assert written.read_text() == "edited"
    assert "Did you mean 'turek'" in cli("init", "turk", status=2).stderr


def test_check_describes_a_case_and_writes_nothing(cli, tmp_path):
    out = cli("check", bundled_cases()["turek"], "--set", "mesh.options.size_factor=3", ranks=2).stdout
    assert out.count("ready to run") == 1
    for expected in ("[0, 2.5] × [0, 0.41]", "inlet", "no_slip", "(interface)", "control"):
        assert expected in out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["toy.yaml", "--set", "time.stpe=1"], "'step'"),
        (["toy.yaml", "--resum"], "No such option"),
        (["toy.yaml", "-o", "toy.yaml/out"], "is a file"),
    ],
)
def test_bad_input_has_status_2_and_one_message(cli, tmp_path, arguments, message):
    (tmp_path / "toy.yaml").write_text(CASE)
    errors = cli("run", *arguments, ranks=2, status=2, program=TOY).stderr
    assert errors.count(message) == 1
    assert "Traceback" not in errors
    assert [path.name for path in tmp_path.iterdir()] == ["toy.yaml"]


def test_debug_adds_the_traceback(cli):
    assert "Traceback" in cli("run", "missing.yaml", "--debug", status=2).stderr


def test_default_folders_are_numbered_and_the_printed_command_resumes(cli, tmp_path):
    (tmp_path / "my [b]toy.yaml").write_text(CASE)
    done = cli("run", "my [b]toy.yaml", "--set=time.end=2.2", "--profile", program=TOY)
    assert "results/my [b]toy" in done.stdout
    assert "± 1 " in done.stdout
    assert "output" in done.stdout
    assert "t = 0.01 of 2.2" in done.stderr
    assert "\x1b" not in done.stderr
    stopped = cli("run", "results/my [b]toy/case.yaml", "--max-wall-time=0", status=4, program=TOY)
    cli(*shlex.split(stopped.stderr.partition("Continue with: fsi-opt")[2]), program=TOY)
    first, second = (Result(tmp_path / "results" / name) for name in ("my [b]toy", "my [b]toy-2"))
    assert first.history["sine"].tolist() == second.history["sine"].tolist()


def test_a_terminal_gets_a_progress_bar(tmp_path):
    (tmp_path / "toy.yaml").write_text(CASE)
    screen, terminal = pty.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "100"}
    subprocess.run(
        [*TOY, "run", "toy.yaml"], cwd=tmp_path, stderr=terminal, env=environment, check=True, timeout=120
    )
    os.close(terminal)
    shown = b""
    with os.fdopen(screen, "rb", buffering=0) as file, contextlib.suppress(OSError):
        while piece := file.read(4096):
            shown += piece
    assert b"5%" in shown
    assert b"t = 0.01 of 0.2" in shown


def test_wall_times():
    assert [parse_wall_time(text) for text in ("600", "1.5h", "90M", "1:30:05")] == [600, 5400, 5400, 5405]
    for text in ("-1", "nan", "soon", "1:30"):
        with pytest.raises(InputError, match="not a duration"):
            parse_wall_time(text)


def test_check_warns_once_and_doubts_the_units(tmp_path, cli):
    bar(tmp_path)
    with (tmp_path / "bar.geo").open("a") as file:
        file.write('Warning("Mind the fillet");\n')
    said = cli("check", "bar.yaml", "--plot", "--set", "output.probes.tip=[0.002, 0]").stderr
    assert said.count("Mind the fillet") == 1 and "set mesh.scale" in said
