"""The public Python interface."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from stepping import flag_case

import fsi_opt
from fsi_opt.case import bundled_cases

#: What makes each bundled geometry small.
SMALL = {
    "turek": {"size_factor": 3},
    "beam": {"size_factor": 3},
    "tube": {"axial": 3, "around": 2, "radial": 1},
    "balloon": {},
    "bifurcation": {"size_factor": 2},
    "cylinder": {"wall_size": 0.3, "wake_size": 1},
    "flag": {"resolution": "coarse"},
    "foil": {"resolution": "coarse"},
    "leaflet": {"size_factor": 2},
    "valve": {},
}


def test_the_manual_lists_every_public_name():
    manual = (Path(__file__).parent.parent / "docs" / "python.md").read_text(encoding="utf-8")
    for name in fsi_opt.__all__:
        assert getattr(fsi_opt, name).__doc__
        assert re.search(rf"(`|fsi_opt\.){name}[`(]", manual), name
    assert not hasattr(fsi_opt, "Frames")


def test_importing_loads_no_library_and_limits_threads_that_exist(cli, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    cli(
        "import sys, fsi_opt; assert not {'numpy', 'mpi4py'} & {*sys.modules}", program=[sys.executable, "-c"]
    )
    script = (
        "import numpy, fsi_opt, threadpoolctl as t; print({p['num_threads'] for p in t.threadpool_info()})"
    )
    assert cli(script, program=[sys.executable, "-c"]).stdout.strip() == "{1}"


def test_an_exception_on_one_rank_ends_the_job(cli):
    script = "from fsi_opt import run; from mpi4py.MPI import COMM_WORLD as c; 1 / (1 - c.rank); c.barrier()"
    done = cli(script, program=[sys.executable, "-c"], ranks=2, status=None, timeout=120)
    assert done.returncode
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "carotid")) for name in bundled_cases()]
)
def test_every_bundled_case_runs(name, tmp_path):
    case = fsi_opt.bundled_case(name)
    overrides = {"mesh.options": SMALL[case.mesh.geometry], "output.fields_every": 0}
    if not case.time.steady:
        overrides["time.end"] = 2 * case.time.step
    if case.solid:
        overrides["solid.release_time"] = 0
    result = fsi_opt.run(case.with_overrides(overrides), tmp_path)
    assert (result.summary["status"], result.summary["steps"]) == ("finished", 1 if case.time.steady else 2)
    assert np.isfinite(list(result.history.values())).all()
    assert result.history["elastic_energy" if case.solid else "kinetic_energy"][-1] > 0


def test_a_callback_stops_a_run_that_resumes_and_whose_meshes_agree_with_its_history(tmp_path):
    case, seen = flag_case({"output.fields_every": 2}), []

    def watch(simulation):
        seen.append(simulation.monitors["A_dy"])
        if simulation.steps == 3:
            simulation.close()

    assert fsi_opt.run(case, tmp_path, callback=watch).summary["status"] == "stopped"
    with pytest.raises(fsi_opt.InputError, match="not empty"):
        fsi_opt.run(case, tmp_path)
    result = fsi_opt.run(case, tmp_path, callback=watch, resume=True)
    assert seen == result.history["A_dy"].tolist()
    assert result.times == pytest.approx([0, 0.01, 0.02, 0.03, 0.04])

    rest, moved = (result.mesh("solid", 0.021, deformed=deformed) for deformed in (False, True))
    tip = rest.find_closest_point([0.6, 0.2, 0])
    assert moved.points[tip, 1] - rest.points[tip, 1] == pytest.approx(seen[3], rel=1e-9)
    area = sum(result.mesh(region).area for region in ("fluid", "solid"))
    assert area == pytest.approx(2.5 * 0.41 - np.pi * 0.05**2, rel=1e-4)
    with pytest.raises(fsi_opt.InputError, match="Its regions: fluid, solid"):
        result.mesh("flag")


def test_a_plugged_in_law_is_what_runs(tmp_path):
    """Four times Saint Venant and Kirchhoff's energy turns the benchmark CSM1 into CSM2."""
    fsi_opt.register_material("stiffer", lambda E, m: 4 * m.mu * ufl.inner(E, E) + 2 * m.lam * ufl.tr(E) ** 2)
    small = {"mesh.options": SMALL["turek"], "output.fields_every": 0}
    ours = fsi_opt.run(fsi_opt.bundled_case("csm1", small | {"solid.material": "stiffer"}), tmp_path / "ours")
    theirs = fsi_opt.run(fsi_opt.bundled_case("csm2", small), tmp_path / "theirs")
    assert ours.history["A_dy"] == pytest.approx(theirs.history["A_dy"], rel=1e-6)
    with pytest.raises(fsi_opt.InputError, match="cannot name a material"):
        fsi_opt.register_material("Linear", lambda E, m: 0)
