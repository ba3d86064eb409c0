"""Reports and mesh pictures: what they say, and that the pictures show the fields."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from stepping import flag_case

import fsi_opt
from fsi_opt.parametric.sweep_table import _worth_drawing
from fsi_opt.report import histories, isolation
from fsi_opt.report.mesh_legend import mesh_legend
from fsi_opt.report.run_page import _describe

NAME = "<b>a&b</b>"
#: Markup, a formula, a hidden legend label and a path, all in one.
PROBE = "_<i>$\\x$/.."


class Parsed(HTMLParser):
    """A page's texts by the tag around them, its table rows, and all that it refers to."""

    def __init__(self, path):
        super().__init__()
        self.texts, self.rows, self.links, self._tag = {}, [], [], None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self._tag = tag
        self.texts.setdefault(tag, [])
        self.rows += [[]] * (tag == "tr")
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts[self._tag].append(data)
            if self._tag in ("td", "th"):
                self.rows[-1].append(data.replace("−", "-"))

    def row(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)


@pytest.fixture(scope="module")
def flag(tmp_path_factory):
    """A short run with awkward names, and its report."""
    folder = tmp_path_factory.mktemp("report") / "flag"
    output = {"probes": {PROBE: [0.6, 0.2]}, "fields_every": 2, "snapshots": True}
    result = fsi_opt.run(flag_case({"name": NAME, "output": output}), folder)
    return result, fsi_opt.write_report(folder, animate=True)


@pytest.fixture
def without_fields(flag, tmp_path):
    """A copy of that run, which is quick to report."""
    return shutil.copytree(
        flag[0].folder, tmp_path / "copy", ignore=shutil.ignore_patterns("fields", "report*")
    )


def test_names_stay_text_and_the_page_needs_no_other_file(flag):
    result, path = flag
    page = Parsed(path)
    assert page.texts["h1"] == page.texts["title"] == [NAME]
    assert not {"b", "i", "script"} & page.texts.keys()
    assert ElementTree.parse(result.folder / "fluid.xdmf").find("Domain/Grid").get("Name") == NAME
    assert all(link.startswith(("data:", "#")) for link in page.links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in page.links if ";base64," in link}
    assert embedded == {file.read_bytes() for file in (result.folder / "report-pictures").iterdir()}
    values = result.history[f"{PROBE}_dy"]
    assert list(map(float, page.row(f"{PROBE}_dy"))) == pytest.approx(
        [values[-1], min(values), max(values)], 1e-4
    )
    assert "Published" not in page.texts["th"]


def test_the_film_has_every_frame(flag):
    result, _ = flag
    film = result.folder / "report-pictures" / "film.mp4"
    command = ["ffprobe", "-v", "error", "-show_entries", "stream=nb_frames", "-of", "csv=p=0", film]
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) == len(result.times) == 5


def test_a_flat_picture_has_each_value_at_its_place(tmp_path):
    script = """if True:
        import numpy, pyvista, sys
        from fsi_opt.report.camera import *
        plane = pyvista.Plane(center=(3, 1.5, 0), i_size=4, j_size=1)
        layer = Layer(plane, Scale("", "viridis", (3, 9)), plane.points @ [1, 2, 0])
        numpy.save(sys.argv[1], from_above([layer], Window(numpy.array([1, 1]), numpy.array([5, 2])), 400))
    """
    command = [isolation.sys.executable, "-c", script, tmp_path / "image.npy"]
    subprocess.run(command, env=isolation.drawing_environment(), check=True)
    image = np.load(tmp_path / "image.npy")
    x, y = 1 + (np.arange(400) + 0.5) / 100, 2 - (np.arange(100)[:, None] + 0.5) / 100
    expected = matplotlib.colormaps["viridis"]((x + 2 * y - 3) / 6, bytes=True)[..., :3]
    assert np.abs(image.astype(int) - expected)[1:-1, 1:-1].max() <= 4


@pytest.mark.long
def test_a_3d_run_is_cut_through_its_axis(tmp_path):
    options = {"axial": 3, "around": 2, "radial": 1}
    result = fsi_opt.run(fsi_opt.bundled_case("tube", {"mesh.options": options, "time.end": 2e-4}), tmp_path)
    captions = Parsed(fsi_opt.write_report(tmp_path)).texts["figcaption"]
    pressure = next(caption for caption in captions if caption.startswith("Pressure"))
    assert abs(float(pressure.split(" = ")[2].split(",")[0])) < 1e-4
    assert float(pressure.rstrip(".").split()[-1]) == pytest.approx(
        result.history["inlet_pressure"][-1], rel=0.5
    )
    assert imread(tmp_path / "report-pictures" / "displacement-3d.png")[..., :3].std() > 0.1


def test_a_benchmark_stands_beside_its_published_values(tmp_path):
    case = fsi_opt.bundled_case("csm1", {"mesh.options.resolution": "coarse", "output.fields_every": 0})
    fsi_opt.run(case, tmp_path)
    computed, published, difference = Parsed(fsi_opt.write_report(tmp_path)).row("A_dy, final")
    assert float(published) == -0.0661023
    assert float(difference[:-2]) == pytest.approx(100 * (float(computed) / -0.0661023 - 1), abs=0.01)
    assert abs(float(difference[:-2])) < 1


def test_a_run_in_progress_is_reported_up_to_its_last_row(tmp_path):
    with fsi_opt.Simulation(flag_case({"output.fields_every": 0}), tmp_path) as simulation:
        assert Parsed(fsi_opt.write_report(tmp_path)).texts["span"] == ["running"]
        simulation.step()
        page = Parsed(fsi_opt.write_report(tmp_path))
        assert float(page.row("A_dy")[0]) == pytest.approx(simulation.monitors["A_dy"], rel=1e-4)


def test_a_failed_run_says_why(tmp_path):
    case = flag_case({"output.fields_every": 0, "coupling": {"max_iterations": 1, "max_halvings": 0}})
    with pytest.raises(fsi_opt.SolverError) as failure:
        fsi_opt.run(case, tmp_path)
    page = Parsed(fsi_opt.write_report(tmp_path))
    assert page.texts["span"] == ["failed"]
    assert str(failure.value) in page.texts["p"]


def test_a_crashing_renderer_costs_only_the_pictures(flag, tmp_path, monkeypatch, caplog):
    crash = tmp_path / "python"
    crash.write_text("#!/bin/sh\nkill -SEGV $$\n")
    crash.chmod(0o755)
    monkeypatch.setattr(isolation.sys, "executable", str(crash))
    page = Parsed(fsi_opt.write_report(flag[0].folder, output=tmp_path / "page.html"))
    assert "mesalib" in caplog.text
    assert "Histories" in page.texts["h2"]
    assert "Flow" not in page.texts["h2"]


def test_a_comparison_gives_the_known_difference(flag, without_fields):
    shutil.rmtree(without_fields / "snapshots")
    column = f"{PROBE}_dy"
    history = flag[0].history | {column: 1.25 * flag[0].history[column]}
    table = np.column_stack(list(history.values()))
    np.savetxt(without_fields / "history.csv", table, delimiter=",", header=",".join(history), comments="")
    page = Parsed(fsi_opt.write_report(without_fields, reference=flag[0].folder))
    assert float(page.row(f"{column}, final")[-1]) == 0.25
    assert any("not compared" in text for text in page.texts["p"])


def test_a_model_gets_spectra_modes_and_validation(flag, tmp_path):
    from fsi_opt.rom.model_file import ModelFile

    model = ModelFile(fsi_opt.build_model(flag[0].folder, tmp_path / "model.h5", {"rom.method": "hybrid"}))
    model.add_figures(
        {"validation": [{"parameters": {}, "fluid": None, "solid": 0.5, "quantities": {PROBE: 0.1}}]}
    )
    page = Parsed(fsi_opt.write_report(model.path))
    assert str(model.modes["solid"]) in page.texts["dd"]
    pictures = {path.stem for path in (tmp_path / "model-pictures").iterdir()}
    assert pictures >= {"validation", "spectrum-solid", "spectrum-control", "solid-mode-1", "solid-mode-2"}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("missing", {}, "no such run"),
        ("..", {}, "not a run's folder"),
        ("case.yaml", {}, "is a case"),
        ("checkpoint.h5", {}, "not an fsi-opt model"),
        ("checkpoint.h5", {"animate": True}, "report of one run"),
        (".", {"output": "history.csv"}, "ends in .html"),
        (".", {"output": "mine.html"}, "left alone"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(without_fields, monkeypatch, source, options, message):
    monkeypatch.chdir(without_fields)
    (without_fields / "mine.html").write_text("<p>Mine</p>")
    before = {path: path.read_bytes() for path in without_fields.parent.rglob("*") if path.is_file()}
    with pytest.raises(fsi_opt.InputError, match=message):
        fsi_opt.write_report(source, **options)
    assert before == {path: path.read_bytes() for path in without_fields.parent.rglob("*") if path.is_file()}


def test_a_sweeps_plot_keeps_the_columns_that_tell_most():
    sizes = {
        "A_dx": 1,
        "A_dy": 9,
        "A_ux": 2,
        "A_uy": 3,
        "w_fx": 5,
        "w_fy": 1,
        "w_mz": 7,
        "in_pressure": 4,
        "out_pressure": 2,
    }
    extremes = {name: size * np.array([[0.0, 1], [0, 2]]) for name, size in sizes.items()}
    extremes["in_flow_rate"] = np.array([[0.0, 1], [0, 1]])
    assert _worth_drawing(extremes, has_statistics=True) == ["A_dy", "w_fx", "in_pressure", "out_pressure"]
    assert {*_worth_drawing(extremes, has_statistics=False)} == {*sizes}


def test_the_first_sentence_names_rigid_bodies():
    case = flag_case({"bodies": {"hub": {"boundary": "cylinder", "motion": {"y": "t"}}}})
    assert ") and a rigid body (hub) on the mesh" in _describe(case)


def test_a_spectrum_peaks_at_a_sine_with_its_amplitude():
    times = np.append(np.arange(1, 700) * 0.003, 2.098)  # The last step is shorter.
    frequencies, amplitudes = histories.spectrum(times, 460 + 27 * np.sin(2 * np.pi * 5.46 * times))
    assert frequencies[amplitudes.argmax()] == pytest.approx(5.46, rel=0.01)
    assert amplitudes.max() == pytest.approx(27, rel=0.01)


def test_the_mesh_legend_measures_up_even_with_a_wrong_tag():
    legend = mesh_legend(
        flag_case({"fluid.boundaries.outlet": None, "fluid.boundaries.outlte": "do_nothing"})
    )
    lengths = {
        label.split(" (")[0] + label.partition(":")[2]: np.linalg.norm(
            np.diff(legend.points[rows], axis=1), axis=2
        ).sum()
        for label, rows in legend.boundaries.items()
    }
    assert lengths == pytest.approx(
        {
            "inlet fluid velocity": 0.41,
            "outlet NO CONDITION": 0.41,
            "walls fluid no_slip": 5,
            "cylinder fluid no_slip": 0.1 * np.pi - 0.02,
            "clamp solid fixed": 0.02,
            "interface coupled": 0.722,
        },
        rel=0.02,
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_opens_in_a_browser_with_nothing_in_its_console(flag, tmp_path):
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update enable-logging=stderr" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{name}" for name in flags.split()), f"--user-data-dir={tmp_path}"]
    done = subprocess.run(
        [*command, flag[1].as_uri()], capture_output=True, text=True, check=True, timeout=200
    )
    assert "<h1>&lt;b&gt;a&amp;b&lt;/b&gt;</h1>" in done.stdout
    assert "CONSOLE" not in done.stderr
