"""The iterative preset gives the direct solver's answer."""

import sys

import pytest
from reduced_runs import LID

import fsi_opt
from fsi_opt import tuning
from fsi_opt.algebra.forcing import Forcing
from fsi_opt.rom.compare import history_errors

ITERATIVE = {"solvers.preset": "iterative"}
SMALL = {"mesh.options.size_factor": 3, "output.fields_every": 0}
TUBE = {"mesh.options": {"axial": 4, "around": 2, "radial": 1}, "time.end": 2e-4, "output.fields_every": 0}
LONG_STEPS = TUBE | {
    "mesh.options": {"axial": 8, "around": 2, "radial": 2},
    "time.step": 0.01,
    "time.end": 0.02,
    "fluid.viscosity": 0.3,
    "fluid.boundaries.inlet.pressure": 100,
}


def difference(one, other):
    return max(error for error in history_errors(one.history, other.history).values() if error is not None)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("tube", TUBE),
        ("beam", SMALL | {"time.end": 0.2}),
        ("balloon", {"time": {"step": 0.01, "end": 0.03}}),
        ("fsi1", SMALL),
        ("cfd1", SMALL),
        ("csm3", SMALL | {"time.end": 0.02}),
    ],
)
def test_it_agrees_with_the_direct_solver(tmp_path, name, keys):
    direct, iterative = (
        fsi_opt.run(fsi_opt.bundled_case(name, keys | more), tmp_path / str(len(more)))
        for more in ({}, ITERATIVE)
    )
    if name == "balloon":  # It is symmetric, and these are zero but for the mesh.
        direct.history = {key: direct.history[key] for key in ("time", "kinetic_energy", "elastic_energy")}
    assert difference(iterative, direct) < 1e-5
    counts = iterative.summary["counts"]
    system = next(side for side in ("coupled", "fluid", "solid") if f"{side} solves" in counts)
    assert counts[f"{system} Krylov iterations"] >= counts[f"{system} solves"]


def krylov_iterations(result):
    counts = result.summary["counts"]
    return counts["coupled Krylov iterations"] / counts["coupled solves"]


def run_in_patches(folder, more=(), **constants):
    """The tube at a long step, solved to three digits, with small patches of the fluid and of the solid."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ({"PATCH_ROWS": 300, "MOST_FIRST_STAGE_FILL": 0} | constants).items():
            patch.setattr(tuning, name, value)
        keys = LONG_STEPS | ITERATIVE | {"solvers.coupled.ksp_rtol": 1e-3} | dict(more)
        return fsi_opt.run(fsi_opt.bundled_case("tube", keys), folder)


@pytest.fixture(scope="module")
def direct(tmp_path_factory):
    return fsi_opt.run(fsi_opt.bundled_case("tube", LONG_STEPS), tmp_path_factory.mktemp("direct") / "run")


@pytest.mark.long
def test_patches_keep_the_iterations_few_on_one_rank_and_on_three(cli, tmp_path, direct):
    cli(__file__, tmp_path / "three", ranks=3, program=[sys.executable])
    one, three = run_in_patches(tmp_path / "one"), fsi_opt.Result(tmp_path / "three")
    assert max(difference(one, direct), difference(three, direct)) < 1e-5
    assert krylov_iterations(one) <= 15
    assert krylov_iterations(three) <= 1.5 * krylov_iterations(one)
    without = run_in_patches(tmp_path / "without", WITHOUT_FLUID_PATCHES=(1000, 1))
    patched = run_in_patches(tmp_path / "patched", WITHOUT_FLUID_PATCHES=(1, 0))
    assert krylov_iterations(patched) < krylov_iterations(without)


def test_a_slow_solve_brings_the_whole_solid_into_the_first_stage(tmp_path, direct, caplog):
    caplog.set_level("DEBUG", "fsi_opt")
    result = run_in_patches(tmp_path, WITHOUT_FLUID_PATCHES=(1, 0), WITH_LINEAR_SOLID=(1, 0))
    assert "The preconditioner's first stage takes the whole solid." in caplog.messages
    assert difference(result, direct) < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("fill", [0, 10**6], ids=["in patches", "whole"])
def test_an_incompressible_solid(tmp_path, fill):
    keys = {"solid.poisson_ratio": 0.5}
    result = run_in_patches(tmp_path / "iterative", keys, MOST_FIRST_STAGE_FILL=fill)
    assert (
        difference(result, fsi_opt.run(fsi_opt.bundled_case("tube", LONG_STEPS | keys), tmp_path / "direct"))
        < 1e-5
    )
    assert krylov_iterations(result) <= 20


def test_the_tolerance_follows_what_the_iteration_gains():
    forcing, (least, most) = Forcing(), tuning.KRYLOV_TOLERANCE_RANGE
    assert forcing(1.0) == tuning.KRYLOV_TOLERANCE
    assert forcing(0.02) == pytest.approx(0.02 * tuning.FORCING)
    assert forcing(0.01) == most
    assert forcing(1e-9) == least
    assert forcing(1.0) == least  # a new step


def test_on_three_ranks(cli, tmp_path):
    cli("run", LID, "-o", "three", "--set=solvers.preset=iterative", "--set=time.end=0.12", ranks=3)
    direct = fsi_opt.run(fsi_opt.load_case(LID, {"time.end": 0.12}), tmp_path / "direct")
    assert difference(fsi_opt.Result(tmp_path / "three"), direct) < 1e-7


if __name__ == "__main__":
    run_in_patches(sys.argv[1])
