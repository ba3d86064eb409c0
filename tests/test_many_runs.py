"""One run after another: in one process, in one solver, or from the last one's state."""

import gc
import sys
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, Workshop
from stepping import difference, step_through

import fsi_opt
from fsi_opt.case import load_case
from fsi_opt.discrete.problem import Problem

SHORT, COLUMNS = {"time.end": 0.12, "coupling.tolerance": 1e-10}, ("A_dx", "A_dy", "lid_fx", "lid_fy")
WINDKESSEL = {"proximal_resistance": 0.5, "distal_resistance": 2, "compliance": 0.05, "initial_pressure": 0.3}
OUTLET = {"fluid.boundaries.fluid_right": {"windkessel": WINDKESSEL}}
#: A parameter in each kind of key.
PARAMETRIC = {
    "parameters": {"U": 1, "E": 300, "nu": 0.3, "mu": 0.05, "R": 2, "k": 20, "g": 0, "dt": 0.04},
    "fluid.viscosity": "mu",
    "fluid.backflow": "g",
    "fluid.body_force": ["g * y", 0],
    "fluid.initial_velocity": ["g * y * (1 - y)", 0],
    "fluid.boundaries.fluid_left": {"flow_rate": "U * t"},
    "fluid.boundaries.fluid_right": {
        "windkessel": WINDKESSEL | {"distal_resistance": "R", "initial_pressure": "g"}
    },
    "solid.poisson_ratio": "nu",
    "solid.boundaries.solid_left": "slip",
    "solid.boundaries.top": {"robin": {"stiffness": "k", "damping": "g"}},
    "time.step": "dt",
}


def watch_problems(patch):
    """A list that gains a weak reference to each Problem that is built. Every solver holds one."""
    built, build = [], Problem.__init__

    def recording(problem, *arguments):
        built.append(weakref.ref(problem))
        build(problem, *arguments)

    patch.setattr(Problem, "__init__", recording)
    return built


def test_a_solver_started_at_other_parameters_gives_the_history_of_a_new_one():
    case = load_case(LID, SHORT | PARAMETRIC)
    first, solver = step_through(case)
    values = {"U": 2, "E": 500, "nu": 0.4, "mu": 0.1, "R": 1, "k": 0, "g": 0.5, "dt": 0.03}
    other = case.with_overrides({f"parameters.{name}": value for name, value in values.items()})
    assert solver.can_take(other)
    solver.start(other)
    assert difference(step_through(other, solver)[0], step_through(other)[0], COLUMNS) < 1e-8
    solver.start(case)
    assert difference(step_through(case, solver)[0], first, COLUMNS) < 1e-8


@pytest.mark.parametrize(
    ("keys", "values", "problems"),
    [
        ({}, {"E": [300, 400], "U": [1, 2]}, 1),
        ({"parameters.n": 4, "mesh.options.cells": "n"}, {"n": [3, 4]}, 2),
        ({"parameters.a": 0.5, "output.probes.A": ["a", 1]}, {"a": [0.3, 0.6]}, 2),
        ({"parameters.s": 1, "fluid.mesh_stiffening": "s"}, {"s": [0, 2]}, 2),
    ],
    ids=["coefficients", "mesh", "probe", "mesh motion"],
)
def test_a_sweep_builds_a_problem_only_where_it_must(tmp_path, monkeypatch, keys, values, problems):
    case, built = load_case(LID, SHORT | keys), watch_problems(monkeypatch)
    rows = fsi_opt.sweep(case, values, tmp_path)
    assert len(built) == problems
    runs = [fsi_opt.Result(file.parent) for file in tmp_path.rglob("history.csv")]
    assert len(runs) == len(rows) == np.prod([len(each) for each in values.values()])
    for run in runs:
        assert difference(run.history, step_through(run.case)[0], COLUMNS) < 1e-8


@pytest.mark.parametrize(("before", "after"), [({}, OUTLET), (OUTLET, {})], ids=["added", "removed"])
def test_a_run_goes_on_from_one_with_another_number_of_windkessels(tmp_path, before, after):
    shop, output = Workshop(tmp_path), {"output.flows": ["fluid_right"], "output.probes.P": [1, 0.5]}
    first = shop.run(before | output | {"time.end": 0.4})
    history = shop.run(after | output | {"time.end": 1.2}, start_from=first.folder).history
    whole = shop.run(after | output | {"time.end": 1.2}).history
    assert history["time"][0] == pytest.approx(0.44)
    assert history["P_p"][-1] == pytest.approx(whole["P_p"][-1], abs=0.1)


def test_windkessels_that_are_listed_in_another_order_keep_their_pressures(tmp_path):
    outlets = {"bottom": {"windkessel": WINDKESSEL | {"initial_pressure": 2}}}
    listed = outlets | {"fluid_right": {"windkessel": WINDKESSEL}, "fluid_left": "no_slip"}
    shop, keys = Workshop(tmp_path), SHORT | {"fluid.boundaries": listed}
    first, turned = (
        shop.run(keys | {"time.end": 0.04}),
        keys | {"fluid.boundaries": dict(reversed(listed.items()))},
    )
    with pytest.raises(fsi_opt.InputError, match="Windkessels were listed in the order"):
        shop.run(turned, folder=first.folder, start="resume")
    history = shop.run(turned, start_from=first.folder).history
    assert history["lid_fy"] == pytest.approx(shop.run(keys).history["lid_fy"][1:], rel=1e-7)


def test_a_run_warns_when_it_outlasts_a_table(tmp_path, caplog):
    (tmp_path / "load.csv").write_text("t,p\n0,0\n0.06,1\n")
    result = Workshop(tmp_path).run(
        SHORT | {"solid.boundaries.top.pressure": f'table("{tmp_path}/load.csv", t)'}
    )
    (warning,) = result.summary["warnings"]
    assert "the table load.csv ends at 0.06, so from t = 0.08 it holds its last value, 1." in warning
    assert caplog.text.count(warning) == 1


def petsc_objects(folder):
    """How many matrices and solvers PETSc has made and not yet destroyed, on this rank."""
    from petsc4py import PETSc

    viewer = PETSc.Viewer().createASCII(str(folder / "petsc.log"), comm=MPI.COMM_WORLD)
    PETSc.Log.view(viewer)
    viewer.destroy()
    MPI.COMM_WORLD.barrier()
    rows = [line.split() for line in (folder / "petsc.log").read_text().splitlines()]
    counts = [row[-2:] for row in rows if row[:-2] in (["Matrix"], ["Krylov", "Solver"])]
    MPI.COMM_WORLD.barrier()
    assert len(counts) == 2
    return sum(int(made) - int(destroyed) for made, destroyed in counts)


def repeat(kind, folder):
    """Do one kind of work again and again, with no help from Python's own garbage collection."""
    from petsc4py import PETSc

    PETSc.Log.begin()
    gc.disable()
    built, held = watch_problems(pytest.MonkeyPatch()), []
    case = load_case(LID, {"time.end": 0.04, "solvers.coupled": {"pc_type": "lu"}})
    hopeless = case.with_overrides({"coupling": {"max_iterations": 1, "max_halvings": 0, "tolerance": 1e-12}})
    for number in range(3):
        place = folder / str(number)
        if kind == "runs":
            fsi_opt.run(case, place)
        elif kind == "failed runs":
            with suppress(fsi_opt.SolverError):
                fsi_opt.run(hopeless, place)
                pytest.fail("The run must fail.")
        else:
            fsi_opt.sweep(hopeless if kind == "failed sweeps" else case, {"E": [300, 400]}, place)
        alive = [problem() is not None for problem in built]
        # An error's traceback holds the solver that raised it, so that one can go only later.
        assert sum(alive) <= (0 if kind == "runs" else 1), (number, alive)
        held.append(petsc_objects(folder))
    assert len(built) >= 3
    assert held[-1] <= held[1], held


@pytest.mark.parametrize(
    ("kind", "ranks"), [("runs", 1), ("runs", 2), ("failed runs", 2), ("sweeps", 2), ("failed sweeps", 1)]
)
@pytest.mark.long
def test_earlier_solvers_are_freed(cli, tmp_path, kind, ranks):
    cli("-m", "mpi4py", __file__, kind, tmp_path, ranks=ranks, program=[sys.executable], timeout=120)


if __name__ == "__main__":
    repeat(sys.argv[1], Path(sys.argv[2]))
