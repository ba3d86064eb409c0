"""`calibrate` recovers known parameters, and its standard errors are the scatter of its answers."""

import json

import numpy as np
import pytest
from searches import bar, fork, searched

import fsi_opt
from fsi_opt.analysis.calibration import Calibration
from fsi_opt.analysis.measurements import Measurements
from fsi_opt.analysis.misfit import Data
from fsi_opt.analysis.search.goal import Options
from fsi_opt.analysis.uncertainty import Uncertainty, leverages, noise_levels
from fsi_opt.errors import InputError

TIMES = np.arange(1, 21) * 0.04
BOUNDS = {"E": (100, 900), "R1": (1, 5), "R2": (1, 5)}
TRUTH = {"E": 420, "R1": 2.6, "R2": 2.2}
CLEAN = "time,A_dy,in_pressure\n0.1,0.5,1250.5\n0.2,,900\n0.3,-2,\n"


def read(tmp_path, content, steady=False):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    series, warnings = Measurements(tmp_path / "data.csv").columns(["A_dy", "in_pressure"], steady)
    return {name: np.array(each).tolist() for name, each in series.items()}, warnings


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", ",,\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "sep=;\nZeit;A_dy;in_pressure\n0,1;0,5;1.250,5\n0,2;#N/A;900\n0,3;−2;-\n",
        "# time A_dy in_pressure\n0.1 0.5 1250.5\n0.2 nan 900\n# end of the beat\n0.3 -2 NaN\n",
        "Patient 3: A_dy in_pressure\n\n" + CLEAN.replace("\n", "\ns,m,Pa\n", 1),
        '"","In pressure (Pa)","a_dy [m]","Time (s)"\n"1",NA,-2,0.3\n"2",900,NA,0.2\n"3","1,250.5",0.5,0.1\n',
        '"t" "A_dy" "in_pressure"\n"1" 0.1 0.5 1250.5\n"2" 0.2 NA 900\n"3" 0.3 -2 NA\n',
        "time,A_dy,in_pressure,note\n0.1,0.5,,start\n0.3,-2\n0.1,,1250.5\n0.2,,900\n",
    ],
)
def test_spellings_of_one_set_of_data(tmp_path, content):
    expected = {"A_dy": [[0.1, 0.3], [0.5, -2]], "in_pressure": [[0.1, 0.2], [1250.5, 900]]}
    assert read(tmp_path, content)[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,A_y\n0.1,1\n", "no column is headed.*Did you mean 'A_dy'"),
        ("A_dy\n1\n2\n", "one column headed 'time'"),
        ("time,A_dy,time,in_pressure\n0.1,1,0.2,3\n", "one column headed 'time'"),
        ("time,A_dy\n0.1,1\n0.2,1 mm\n", "line 3, column 2: expected a number"),
        ("time,A_dy\n0.1,1\n,2\n", "line 3, column 1: expected a number"),
        ("time,A_dy\n0,1,0,5\n", "line 2: 4 values under 2 headings"),
        ("time A_dy in_pressure\n0.1 5\n", "line 2: 2 values under 3 headings"),
        ("time,A_dy,A_dy\n0.1,1,2\n", "two columns are headed A_dy"),
        ("time,A_dy\n", "no numbers"),
    ],
)
def test_data_in_doubt_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_what_is_left_out_is_said(tmp_path):
    (tmp_path / "data.csv").write_text("time,A_dy,in_presure\n0,1,1\n0.1,2,1\n0.21,3,1\n5,4,1\n")
    data = Data(Measurements(tmp_path / "data.csv"), fork(), ["A_dy", "in_pressure"], TIMES)
    assert data.values.tolist() == [2, 3] and data.shortened(fork(), 0.04).time.end == 0.24
    assert "Did you mean 'in_pressure'" in data.warnings[0] and "1 of 4 values outside" in data.warnings[1]


def test_one_cycle_of_data_meets_the_last_cycle_of_a_periodic_run(tmp_path):
    (tmp_path / "data.csv").write_text("time,A_dy\n0.05,1\n0.15,2\n")
    case = fork({"time.period": 0.2, "time.until_periodic": 0.01})
    data = Data(Measurements(tmp_path / "data.csv"), case, ["A_dy"], TIMES)
    assert data.sample({"time": TIMES[:15], "A_dy": TIMES[:15]}) == pytest.approx([0.45, 0.55])


@pytest.mark.parametrize("kind", ["even", "growing with the signal", "correlated"])
def test_standard_errors_are_the_scatter_of_many_fits(kind):
    """Of a linear model with two columns, whose noise differs by a factor of 1e8."""
    x, random = np.linspace(0, 1, 100), np.random.default_rng(0)
    jacobian = np.vstack([1e4 * np.column_stack([x**4, 1 - x]), 1e-4 * np.column_stack([x**6, -x])])
    parts, sizes, fits, errors = [slice(0, 100), slice(100, 200)], np.array([1e4, 1e-4]), [], []
    for _ in range(150):
        noise = random.normal(size=200)
        if kind == "correlated":
            noise = np.convolve(noise, 0.7 ** np.arange(20))[:200]
        noise *= np.repeat([0.1, 0.02] * sizes, 100) * (np.tile(x**3, 2) if kind.startswith("growing") else 1)
        levels = sizes
        for _ in range(3):
            weighted, target = jacobian / np.repeat(levels, 100)[:, None], noise / np.repeat(levels, 100)
            fit = np.linalg.lstsq(weighted, target)[0]
            levels = noise_levels(jacobian @ fit - noise, leverages(weighted), parts, sizes)
        each = np.repeat(levels, 100)
        fits.append(fit)
        errors.append(Uncertainty.of(jacobian / each[:, None], (jacobian @ fit - noise) / each, parts).errors)
    assert np.median(errors, axis=0)[0] == pytest.approx(np.std(fits, axis=0)[0], rel=0.2)


def lumped(E, R1, R2):
    """Two resistances side by side, and a wall that the pressure moves."""
    pressure = 1e4 * (1 + np.sin(8 * TIMES)) * R1 * R2 / (R1 + R2)
    return {"time": TIMES, "p": pressure, "q": 1e-10 * pressure / R1, "d": 1e-5 * pressure / E}


def noisy(path, history, columns):
    random = np.random.default_rng(1)
    values = [
        history[name] + 0.02 * np.ptp(history[name]) * random.normal(size=len(TIMES)) for name in columns
    ]
    np.savetxt(path, np.column_stack([TIMES, *values]), delimiter=",", header=",".join(["time", *columns]))
    return path


def fitted(tmp_path, columns):
    goal = Calibration(Measurements(noisy(tmp_path / "data.csv", lumped(**TRUTH), columns)), {}, Options())
    return searched(tmp_path, fork(), goal, BOUNDS, lumped)[:2]


def test_columns_of_very_different_units_all_count(tmp_path):
    point, result = fitted(tmp_path, "pqd")
    for name, true in TRUTH.items():
        assert abs(point[name] - true) < 3 * result["standard_errors"][name] < 0.06 * true
    drawn = np.loadtxt(tmp_path / "data.csv", delimiter=",")[:, 1:].T - [
        lumped(**TRUTH)[name] for name in "pqd"
    ]
    assert list(result["noise"].values()) == pytest.approx(np.sqrt(np.mean(drawn**2, axis=1)), rel=0.1, abs=0)
    assert not (result["inseparable"] or result["undetermined"] or result["warnings"])


@pytest.mark.parametrize(("columns", "unseen"), [("p", True), ("pd", False)])
def test_without_a_flow_the_resistances_cannot_be_separated(tmp_path, columns, unseen):
    point, result = fitted(tmp_path, columns)
    assert result["inseparable"] == [["R1", "R2"]] and ("E" in result["undetermined"]) == unseen
    assert "cannot separate R1 and R2" in result["warnings"][0]
    assert 1 / point["R1"] + 1 / point["R2"] == pytest.approx(1 / 2.6 + 1 / 2.2, rel=0.02)


@pytest.mark.parametrize("factor", [1 / 133.3, 1000, -1])
def test_data_in_other_units_are_no_fit(tmp_path, factor):
    data = noisy(tmp_path / "data.csv", {"p": factor * lumped(**TRUTH)["p"]}, "p")
    _, result, _ = searched(tmp_path, fork(), Calibration(Measurements(data), {}, Options()), BOUNDS, lumped)
    assert "Check their units" in result["failure"] and not result["warnings"]


def test_one_value_of_a_steady_case_needs_its_noise_to_be_given(tmp_path):
    (tmp_path / "data.csv").write_text("tip_dx\n0.005\n")
    arguments = bar(tmp_path), tmp_path / "data.csv", {"E": (500, 2000)}
    bare = fsi_opt.calibrate(*arguments, tmp_path / "bare")
    assert bare["parameters"]["E"] == pytest.approx(800, rel=1e-3) and bare["standard_errors"] == {"E": None}
    told = fsi_opt.calibrate(*arguments, tmp_path / "told", noise={"tip_dx": 5e-5})
    assert told["standard_errors"]["E"] == pytest.approx(8, rel=0.02)
    page = (tmp_path / "told" / "report.html").read_text()
    assert "tip_dx: 1 values" in page and fsi_opt.write_report(tmp_path / "told").read_text() == page


@pytest.mark.long
def test_the_full_solver_and_a_model_find_the_same_parameters(tmp_path):
    truth = fsi_opt.run(
        fork({f"parameters.{name}": value for name, value in TRUTH.items()}), tmp_path / "truth"
    )
    data = noisy(tmp_path / "data.csv", truth.history, ["A_dy", "bottom_pressure", "fluid_left_flow_rate"])
    bounds = {"E": (250, 600), "R1": (1.8, 3.2), "R2": (1.8, 3.2)}
    rom = {"ranges": bounds, "samples": 4, "max_samples": 4, "validation_samples": 1}
    model = fsi_opt.train_model(fork({"rom": rom}), tmp_path / "model.h5")
    full = fsi_opt.calibrate(fork(), data, bounds, tmp_path / "full")
    reduced = fsi_opt.calibrate(fork(), data, bounds, tmp_path / "reduced", model=model)
    for name, error in full["standard_errors"].items():
        assert abs(full["parameters"][name] - TRUTH[name]) < 3 * error < 0.05 * TRUTH[name]
        assert reduced["parameters"][name] == pytest.approx(full["parameters"][name], abs=0.3 * error)
    assert reduced["standard_errors"] == pytest.approx(full["standard_errors"], rel=0.1)
    assert reduced["checks"][-1]["agrees"] and not (tmp_path / "reduced" / "runs").exists()
    # With other monitors than its own, a model needs the mesh, and so a folder for each run.
    other = fork({"parameters": TRUTH, "output.flows": ["bottom", "fluid_left", "fluid_right"]})
    one = fsi_opt.calibrate(other, data, {"E": bounds["E"]}, tmp_path / "one", model=model, check=False)
    assert abs(one["parameters"]["E"] - TRUTH["E"]) < 3 * one["standard_errors"]["E"]
    assert "trusted" in fsi_opt.Result(tmp_path / "one" / one["run"]).summary
    assert len((tmp_path / "full" / "fit.csv").read_text().splitlines()) == 61


@pytest.mark.long
def test_two_ranks_fit_a_shape(tmp_path, cli):
    bar(tmp_path)
    (tmp_path / "data.csv").write_text("tip_dx\n0.005\n")
    options = ["--data", "data.csv", "--vary", "H=0.25:0.8", "--noise", "tip_dx=5e-5", "-o", "out", "--json"]
    found = json.loads(cli("calibrate", "bar.yaml", *options, ranks=2).stdout)
    assert found["parameters"]["H"] == pytest.approx(0.4, rel=1e-3) and found["checks"][-1]["agrees"]
    assert found["standard_errors"]["H"] == pytest.approx(0.004, rel=0.02)
