"""`lspg` on sampled, weighted cells, and what the paper's models carry across a resume."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import Workshop, error

from fsi_opt import timing
from fsi_opt.discrete.vectorised import Vectorised
from fsi_opt.rom.compare import history_errors
from fsi_opt.rom.methods import reduced_solver
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.fitting import Pool, fits

FINE = {"mesh.options.cells": 14, "coupling.tolerance": 1e-6, "time.end": 0.48, "output.probes.P": [0.4, 0.8]}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("sampled"))


@pytest.fixture(scope="module")
def full(shop):
    return shop.run(FINE)


@pytest.fixture(scope="module")
def model(shop, full):
    return shop.build(full, pod_tolerance=1e-5)


@pytest.fixture(scope="module")
def sampled(shop, model):
    return shop.run(FINE, model)


def test_the_fit_finds_few_positive_weights_that_give_the_sum():
    random = np.random.default_rng(0)
    shares, pool = random.uniform(size=(500, 6)) @ random.standard_normal((6, 40)), Pool(40)
    for piece in np.array_split(np.arange(500), 3):
        pool.add(0, np.column_stack([piece, piece]), shares[piece])
    fit = next(fit for fit in fits(*pool.gathered(MPI.COMM_SELF)) if fit.miss < 1e-2)
    assert len(fit.weights) <= 8 and (fit.weights > 0).all()
    assert fit.weights @ shares[fit.entities[:, 1]] == pytest.approx(shares.sum(axis=0), abs=1e-2)


def test_a_few_cells_do_about_as_well_as_the_whole_mesh(shop, full, model, sampled):
    whole = shop.run(FINE | {"rom.empirical_quadrature": False}, model)
    assert 0 < model.modes["sampled_cells"] < 0.4 * 2 * 14**2
    assert error(sampled, whole) > 1e-6 and error(sampled, full) < 2 * error(whole, full) < 0.05
    assert list(sampled.history) == list(full.history)
    errors = history_errors(sampled.history, whole.history)
    assert {"P_p", "kinetic_energy", "max_von_mises"} < errors.keys() and max(errors.values()) < 0.03


def test_a_step_solves_nothing_on_the_mesh_and_no_kernel_takes_most_cells(monkeypatch, full, model):
    compile_loop, cells = Vectorised._compile, []

    def counting(self, *arguments, **arrays):
        run = compile_loop(self, *arguments, **arrays)
        return lambda *given: (cells.append(self._live.sum()), run(*given))

    monkeypatch.setattr(Vectorised, "_compile", counting)
    solver = reduced_solver(model.path, full.case, MPI.COMM_SELF)
    assert max(cells) == len(solver.problem.parts["fluid"].region.cells)
    whole, cells[:] = max(cells), []
    timing.reset()
    for step in range(1, 5):
        solver.try_step(0.04 * step)
        solver.accept()
        solver.state()
        assert solver.monitors()["lid_fy"] == pytest.approx(full.history["lid_fy"][step - 1], rel=0.1)
    assert list(timing.counts()) == ["sampled Jacobians"] and max(cells) < whole / 2


def test_resuming_changes_neither_the_solution_nor_the_verdict(shop, model, sampled):
    half = shop.run(FINE | {"time.end": 0.32}, model)
    for _ in range(2):  # The second has no step left to take.
        resumed = shop.run(FINE, model, folder=half.folder, start="resume")
        assert error(resumed, sampled) < 1e-9
        assert resumed.summary["defect"] == pytest.approx(sampled.summary["defect"], rel=1e-6)


def test_a_hybrid_runs_verdict_is_of_the_whole_run(shop):
    """The load's pulse lies before the resume."""
    keys = {"solid.boundaries.top.pressure": "2*sin(8*t) + 30*(0.3<t<0.38)*(x>0.6)"}
    model = shop.build(shop.run(keys | {"time.end": 0.28}), method="hybrid")
    whole, half = shop.run(keys, model), shop.run(keys | {"time.end": 0.72}, model)
    resumed = shop.run(keys, model, folder=half.folder, start="resume")
    assert resumed.summary["defect"] == pytest.approx(whole.summary["defect"], rel=1e-3)
    assert "fluid Krylov iterations" not in whole.summary["counts"]
    assert "mesh solves" not in whole.summary["counts"]
    assert whole.summary["counts"]["fluid factorisations"] < whole.summary["steps"] / 2


def test_loads_of_shapes_that_were_not_foreseen_act_as_on_the_whole_mesh(shop, monkeypatch):
    keys = {
        "solid.boundaries.top.pressure": "2*sin(8*t) + 3*(0.22<t<0.26)*(x>0.6)",
        "fluid.boundaries.fluid_left.velocity": ["y*(1-y) * (4*t + y*(0.3<t<0.34))", 0],
        "time.end": 0.4,
    }
    model = shop.build(shop.run(keys | {"time.end": 0.2}), pod_tolerance=0)
    monkeypatch.setattr(tuning, "LOOK_AHEAD", 1)
    whole = shop.run(keys | {"rom.empirical_quadrature": False}, model)
    assert error(shop.run(keys, model), whole) < 1e-6


@pytest.mark.long
def test_cells_chosen_on_two_ranks_give_the_same_run_on_one_and_on_three(cli, tmp_path, shop, full):
    keys = ["--set", "rom.method=lspg", "--set", "rom.pod_tolerance=1e-5", "--set", "rom.jacobian_samples=6"]
    cli("rom", "build", full.folder, "-o", "m.h5", *keys, ranks=2)
    model = ModelFile(tmp_path / "m.h5")
    alone = shop.run(FINE, model)
    assert model.modes["sampled_cells"] < 0.4 * 2 * 14**2 and error(alone, full) < 0.05
    cli("run", full.folder / "case.yaml", "--model", "m.h5", "-o", "three", ranks=3)
    found = json.loads(cli("compare", "three", alone.folder, "--json").stdout)
    assert max(found["fluid"], found["solid"], *found["quantities"].values()) < 1e-6
