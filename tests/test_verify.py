"""`fsi-opt verify`, and the case that repeats the method's paper."""

import json
import sys

import pytest
from petsc4py import PETSc

import fsi_opt


def test_steady_flow_and_steady_coupling_have_their_published_values(cli, tmp_path):
    assert "2 of 2 passed" in cli("verify", "cfd1", "fsi1", "-o", "out").stdout
    cfd1, fsi1 = json.loads((tmp_path / "out" / "verify.json").read_text(encoding="utf-8"))["benchmarks"]
    assert [row["computed"] for row in cfd1["rows"]] == pytest.approx([14.293, 1.1191], rel=0.01)
    assert [row["computed"] for row in fsi1["rows"]] == pytest.approx(
        [0.02271, 0.8209, 14.294, 0.7638], rel=0.01
    )


def test_only_a_benchmark_with_a_pass_mark_can_pass(cli, tmp_path):
    script = """
from fsi_opt.cli.main import main
from fsi_opt.verify import suite
from fsi_opt.verify.benchmark import Benchmark, shown, within
right, wrong, unmarked = within("a", 1, 1, 0.1), within("a", 2, 1, 0.1), shown("b", 9, 1)
rows = {"good": [right, unmarked], "bare": [unmarked], "bad": [right, wrong]}
levels = {"good": 1, "bare": 2, "bad": None}
suite.BENCHMARKS = {name: Benchmark(name, "", lambda _, n=name: rows[n], levels[name], 2) for name in rows}
main()
"""
    program = [sys.executable, "-c", script]
    out = cli("verify", "-o", "out", program=program).stdout
    for line in ("1 of 2 passed", "no pass mark: bare.", "than with --full: good.", "without --full: bad."):
        assert line in out
    found = json.loads((tmp_path / "out" / "verify.json").read_text(encoding="utf-8"))
    assert [benchmark["passed"] for benchmark in found["benchmarks"]] == [True, None]
    assert "Not passed: bad." in cli("verify", "--full", program=program, status=3).stderr


def test_the_papers_case_forms_the_sensitivities_at_every_iteration(tmp_path, monkeypatch):
    widths = []

    class Watched(PETSc.KSP):
        def matSolve(self, right_sides, solutions):
            widths.append(right_sides.getSize()[1])
            super().matSolve(right_sides, solutions)

    monkeypatch.setattr(PETSc, "KSP", Watched)
    short = {
        "mesh.options.size_factor": 3,
        "solid.release_time": 0,
        "time.end": 0.03,
        "output.fields_every": 0,
    }
    case = fsi_opt.bundled_case("turek-paper", short)
    formed = fsi_opt.run(case, tmp_path / "formed")
    # Once for the fluid and once for the solid, with a column for each unknown of the control
    assert widths.count(formed.summary["unknowns"]["control"]) == 2 * formed.history["iterations"].sum() > 0

    widths.clear()
    default = fsi_opt.run(case.with_overrides({"coupling": {}}), tmp_path / "default")
    assert formed.summary["unknowns"]["control"] not in widths
    assert default.history["A_dx"] == pytest.approx(formed.history["A_dx"], rel=1e-4)


@pytest.mark.long
def test_the_elastic_wave_and_the_inflated_tubes_have_their_exact_values(cli, tmp_path):
    assert "3 of 3 passed" in cli("verify", "wave", "inflation", "artery", "-o", "out").stdout
    wave = json.loads((tmp_path / "out" / "verify.json").read_text(encoding="utf-8"))["benchmarks"][0]
    # As solids4foam's notes have them, from a collocation in the wall.
    assert [row["published"] for row in wave["rows"][:2]] == pytest.approx([0.8728, 0.733], abs=3e-4)
