"""Uniform refinement, and the errors that `converge` estimates against the true ones."""

import json

import numpy as np
import pytest
from searches import bar
from test_shapes import make_case, volume

import fsi_opt
from fsi_opt import InputError, machine
from fsi_opt.analysis.richardson import Orders, estimate
from fsi_opt.case.loader import case_from_dict
from fsi_opt.mesh.capacity import estimate_memory
from fsi_opt.mesh.load import load_domain

ORDERS = Orders(0.8, 2, 4)
#: Taylor and Green's decaying vortices, with their exact velocity on the boundary.
VORTEX = ["-cos(3*x)*sin(3*y)*exp(-1.8*t)", "sin(3*x)*cos(3*y)*exp(-1.8*t)"]


def vortex(folder, **time):
    data = {
        "mesh": {"geometry": "two_box", "options": {"cells": 5}},
        "fluid": {
            "density": 1,
            "viscosity": 0.1,
            "initial_velocity": VORTEX,
            "default_boundary": {"velocity": VORTEX},
        },
        "time": {"step": 0.1, "end": 0.6} | time,
        "output": {"probes": {"P": [0.4, 0.2]}},
    }
    return case_from_dict(data, folder)


@pytest.mark.parametrize("parts", [2, 3])
@pytest.mark.parametrize(
    ("geometry", "options", "tag"),
    [
        ("balloon", {"size_factor": 4}, "inlet"),
        ("two_box", {"cells": 2, "cell_type": "quadrilateral"}, "bottom"),
        ("tube", {"axial": 2, "around": 2}, "inlet"),
        ("tube", {"axial": 2, "around": 2, "cell_type": "hexahedron"}, "inlet"),
    ],
)
def test_small_cells_fill_the_curved_large_ones_and_keep_their_tags(tmp_path, geometry, options, tag, parts):
    case = make_case(tmp_path, {"geometry": geometry, "options": options}, output={"flows": [tag]})
    coarse, fine = load_domain(case), load_domain(case.with_overrides({"mesh.subdivide": parts}))
    dimension = coarse.fluid.points.shape[1]
    for before, after in ((coarse.fluid, fine.fluid), (coarse.solid, fine.solid)):
        assert len(after.cells) == parts**dimension * len(before.cells)
        assert volume(after) == pytest.approx(volume(before), rel=1e-12)
        # Cells that did not meet would show as more outline.
        assert len(after.outline) == parts ** (dimension - 1) * len(before.outline)
    for name, facets in coarse.fluid.boundaries.items():
        assert len(fine.fluid.boundaries[name]) == parts ** (dimension - 1) * len(facets)


@pytest.mark.parametrize("parts", [(1, 2, 3), (1, 2, 4)])
def test_a_power_law_is_extrapolated_exactly(parts):
    found = estimate([5 - 0.1 * count**-1.7 for count in parts], parts, ORDERS, 0)
    assert (found.error, found.order, found.asymptotic) == (pytest.approx(-0.1), pytest.approx(1.7), True)
    assert estimate([5.4, 5.1], parts[:2], ORDERS, 0)[:3] == (pytest.approx(0.4), None, None)


@pytest.mark.parametrize("values", [(1, 1.2, 1), (1, 1.1, 1.3), (1, 1.1, 1.19), (1, 1.2, 1.2001)])
def test_values_that_fit_no_order_are_called_so(values):
    found = estimate(values, (1, 2, 4), ORDERS, 1e-9)
    assert found.asymptotic is False
    assert "not asymptotic" in found.remark
    assert abs(found.error) >= 0.099


def test_the_estimates_are_near_the_true_errors(tmp_path):
    case = vortex(tmp_path)
    study = fsi_opt.converge(case, tmp_path / "out")
    assert study == json.loads((tmp_path / "out/converge.json").read_text())
    found = study["quantities"]["P_ux"]
    exact = -np.cos(1.2) * np.sin(0.6) * np.exp(-1.08)
    small_steps = fsi_opt.run(vortex(tmp_path, step=0.1 / 32), tmp_path / "small").history["P_ux"][-1]
    assert found["step_error"] == pytest.approx(abs(found["value"] - small_steps), rel=0.3)
    assert found["mesh_error"] == pytest.approx(abs(small_steps - exact), rel=0.3)
    assert abs(found["extrapolated"] - exact) < 0.2 * found["error"]

    written = (tmp_path / "out/runs/mesh-3/history.csv").stat().st_mtime_ns
    assert fsi_opt.converge(case, tmp_path / "out", resume=True) == study
    assert (tmp_path / "out/runs/mesh-3/history.csv").stat().st_mtime_ns == written
    with pytest.raises(InputError, match=r"fluid.viscosity: was 0.1"):
        fsi_opt.converge(case.with_overrides(["fluid.viscosity=1"]), tmp_path / "out", resume=True)


def test_a_solids_peak_stress_is_estimated_too(tmp_path):
    found = fsi_opt.converge(bar(tmp_path), tmp_path / "out", levels=2)["quantities"]["max_von_mises"]
    assert found["extrapolated"] == pytest.approx(2, rel=0.01)
    with pytest.raises(InputError, match=r"holds runs.*runs/base"):
        fsi_opt.write_report(tmp_path / "out")


def test_cycles_that_have_not_settled_are_noted(tmp_path):
    study = fsi_opt.converge(vortex(tmp_path, end=0.4, period=0.2), tmp_path / "out", only="step", levels=2)
    assert "last two cycles differ" in study["notes"][0]


def test_what_cannot_be_done_is_refused_before_any_run(tmp_path, monkeypatch):
    case = vortex(tmp_path).with_overrides(["mesh.options.cells=60", "solvers.preset=direct"])
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/converge.json").write_text("{}")
    with pytest.raises(InputError, match=r"would replace your converge.json"):
        fsi_opt.converge(case, tmp_path / "mine", overwrite=True)
    with pytest.raises(InputError, match="steady, so it has no step"):
        fsi_opt.converge(vortex(tmp_path, steady=True), tmp_path / "out", only="step")

    just_enough = 1.01 * estimate_memory(case, load_domain(case), "direct", 1)
    monkeypatch.setattr(machine, "memory", lambda: just_enough)
    with pytest.raises(InputError, match=r"cut into 2: .*GB of memory.*--only step"):
        fsi_opt.converge(case, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_finer_run_that_fails_is_reported_and_the_others_still_serve(tmp_path):
    at_a_quarter_step = "sqrt(abs(t - 0.025) - 0.001)"
    case = vortex(tmp_path, end=0.2).with_overrides(
        {"fluid.default_boundary": {"velocity": [at_a_quarter_step, 0]}}
    )
    with pytest.raises(fsi_opt.SolverError, match="runs/step-4 failed"):
        fsi_opt.converge(case, tmp_path, only="step")
    study = json.loads((tmp_path / "converge.json").read_text())
    assert study["status"] == "failed"
    assert study["quantities"]["P_ux"]["step"]["remark"] == "order 2 assumed"


@pytest.mark.long
def test_the_command_on_two_ranks(tmp_path, cli):
    (tmp_path / "vortex.yaml").write_text(vortex(tmp_path).to_yaml())
    options = ("converge", "vortex.yaml", "-o", "out", "--levels", 2, "--set", "time.end=0.2")
    study = json.loads(cli(*options, "--json", ranks=2).stdout)
    assert [run["folder"] for run in study["runs"]] == ["runs/base", "runs/step-2", "runs/mesh-2"]
    table = cli(*options, "--overwrite").stdout
    assert f"{study['quantities']['P_ux']['mesh_error']:.2g}" in table
    assert "order 1 assumed" in table
