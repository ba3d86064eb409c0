"""The commands and snippets of the README and the Python page, run as they stand on a smaller case."""

import csv
import json
import os
import re
import shutil
import subprocess
from functools import reduce
from pathlib import Path

import jsonschema
import pytest
import typer
from conftest import BIN
from ruamel.yaml import YAML

import fsi_opt
from fsi_opt.case import bundled_cases
from fsi_opt.cli.main import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL_BEAM = {
    "mesh.options.size_factor": 3,
    "time": {"step": 0.1, "end": 1},
    "rom.samples": 2,
    "rom.validation_samples": 1,
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


def shell(script, cwd, **variables):
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=cwd,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    """A folder that looks like a clone whose environment is built."""
    for name in ("Makefile", "configs"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / ".conda").mkdir()
    (tmp_path / ".conda" / "bin").symlink_to(BIN)
    for name in ("environment.yml", "pyproject.toml"):
        (tmp_path / name).touch()
        (tmp_path / ".conda" / name).touch()
    return tmp_path


def test_the_readme_first_commands(checkout):
    run, test = blocks("README.md", "sh")[0].splitlines()
    options = "--set time.end=0.004 --set mesh.options.size_factor=3 --set output.fields_every=0"
    shell(run, checkout, OPTIONS=options, MAKEFLAGS="")
    assert "Benchmark FSI3" in (checkout / run.split()[-1]).read_text(encoding="utf-8")
    # This is the one that is running now.
    assert "pytest" in shell(test, checkout, MAKEFLAGS="--dry-run")


@pytest.mark.long
def test_the_readme_walk_through(checkout):
    export, init, *rest = blocks("README.md", "sh")[1].splitlines()
    shell(f"{export}\n{init}", checkout)
    (checkout / "beam.yaml").write_text(fsi_opt.load_case(checkout / "beam.yaml", SMALL_BEAM).to_yaml())
    shell("\n".join([export, *rest]).replace(":50 ", ":3 "), checkout)
    assert (checkout / "beam-mesh.png").exists()
    assert "<video" in (checkout / "results/beam/report.html").read_text(encoding="utf-8")
    full, reduced = (
        [float(row["tip_dx"]) for row in csv.DictReader(table.read_text().splitlines())]
        for table in (checkout / "results" / name / "sweep.csv" for name in ("full", "reduced"))
    )
    assert full == sorted(full, reverse=True)
    assert reduced == pytest.approx(full, rel=0.02)


@pytest.mark.long
def test_the_tutorial(tmp_path):
    """Its page shows the files as they are. The beat is cut short, and the mesh made coarser."""
    shutil.copytree(ROOT / "docs" / "tutorial", tmp_path / "docs" / "tutorial")
    for language, name in (("cpp", "valve.geo"), ("yaml", "valve.yaml"), ("csv", "inflow.csv")):
        assert blocks("docs/tutorial.md", language) == [(ROOT / "docs" / "tutorial" / name).read_text()]
    for name, edits in {
        "valve.yaml": {"step: 0.005, end: 0.5": "step: 0.02, end: 0.1"},
        "valve.geo": {"Max = 3": "Max = 8", "= 0.7": "= 2"},
    }.items():
        path = tmp_path / "docs" / "tutorial" / name
        path.write_text(reduce(lambda text, edit: text.replace(*edit), edits.items(), path.read_text()))
    script = "".join(blocks("docs/tutorial.md", "sh")).replace(":21 ", ":2 ")
    script = script.replace("rom.samples=3", "rom.samples=2 --set rom.validation_samples=1")
    shell(script, tmp_path, PATH=f"{BIN}:{os.environ['PATH']}")
    history = fsi_opt.Result(tmp_path / "valve" / "beat").history
    assert history["inlet_flow_rate"][-1] == pytest.approx(-0.0015, rel=1e-6)
    assert history["tip_dx"][-1] > 1e-4
    rows = list(csv.DictReader((tmp_path / "valve" / "stiffness" / "sweep.csv").read_text().splitlines()))
    assert float(rows[0]["tip_dx"]) > history["tip_dx"][-1] > float(rows[1]["tip_dx"])


@pytest.mark.long
def test_the_reduced_models_page(tmp_path):
    (tmp_path / "beam.yaml").write_text(fsi_opt.bundled_case("beam", SMALL_BEAM).to_yaml())
    shell(*blocks("docs/reduced-models.md", "sh"), tmp_path, PATH=f"{BIN}:{os.environ['PATH']}")
    assert 0 < fsi_opt.compare(tmp_path / "reduced", tmp_path / "full").fluid < 0.01
    assert (tmp_path / "errors" / "fluid.xdmf").exists() and (tmp_path / "reduced" / "compare.html").exists()


@pytest.mark.long
def test_the_parametric_page(tmp_path, monkeypatch):
    (tmp_path / "beam.yaml").write_text(fsi_opt.bundled_case("beam", SMALL_BEAM).to_yaml())
    script = blocks("docs/parametric-models.md", "sh")[0].replace(":25 ", ":2 ").replace(":5 ", ":1 ")
    shell(script.replace("mpirun -n 2 ", ""), tmp_path, PATH=f"{BIN}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(*blocks("docs/parametric-models.md", "python"), names)
    assert names["fit"].x == pytest.approx(850, rel=0.01)


@pytest.mark.long
def test_the_python_page(tmp_path, monkeypatch):
    bundled = fsi_opt.bundled_case
    monkeypatch.setattr(
        fsi_opt, "bundled_case", lambda *given: bundled(*given).with_overrides(SMALL_BEAM), False
    )
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert names["simulation"].status == "stopped"
    assert [row["E"] for row in names["rows"]] == [850, 1000, 1150]
    assert fsi_opt.Result("results/fung").summary["status"] == "finished"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_manual_names_every_command_and_option():
    def commands(group, prefix):
        for name, command in group.commands.items():
            is_group = hasattr(command, "commands")
            yield from commands(command, f"{prefix} {name}") if is_group else [(f"{prefix} {name}", command)]

    manual = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    for name, command in commands(typer.main.get_command(app), "fsi-opt"):
        assert f"`{name}" in manual
        for option in command.params:
            assert option.param_type_name != "option" or any(spelling in manual for spelling in option.opts)


def test_an_editor_accepts_good_cases_and_flags_bad_ones(cli):
    schema = json.loads(cli("schema").stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    editor, read = jsonschema.Draft202012Validator(schema), YAML(typ="safe").load
    examples = [text for page in PAGES for text in blocks(page, "yaml") if "\ntime:" in text]
    as_run = [fsi_opt.bundled_case(name).to_yaml() for name in ("turek", "tube", "csm1", "balloon")]
    for text in [*(path.read_text() for path in bundled_cases().values()), *examples, *as_run]:
        editor.validate(read(text))
    good = bundled_cases()["turek"].read_text()
    for right, wrong in (("viscosity", "viscocity"), ("no_slip", "sticky"), ("mesh:", "grid:")):
        assert not editor.is_valid(read(good.replace(right, wrong)))


def test_the_image_pins_every_library():
    wanted, pinned = (
        {
            re.split("[=>]", entry)[0]: entry
            for entry in YAML().load(ROOT / name)["dependencies"]
            if isinstance(entry, str)  # What comes from pip only checks the source.
        }
        for name in ("environment.yml", "docker/environment.lock.yml")
    )
    assert wanted.keys() <= pinned.keys(), "Run `make lock`."
    assert all(re.fullmatch(r"[\w.-]+==?[\w.!+]+(=\w+\*|=\*\w+)?", entry) for entry in pinned.values())
