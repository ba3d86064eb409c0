"""Hyper-reduced models, against the full runs that they stand for."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, VERSION_1, Workshop, error
from strip import Strip, last_frame

import fsi_opt
from fsi_opt.errors import InputError
from fsi_opt.rom.compare import history_errors
from fsi_opt.rom.hyper.modes import Decomposition
from fsi_opt.rom.hyper.points import point_numbers
from fsi_opt.rom.hyper.projection import Projection
from fsi_opt.rom.hyper.regions import counts_for_energy
from fsi_opt.rom.hyper.remainder import bends, inputs_at, linear_part
from fsi_opt.rom.hyper.sampling import amplification
from fsi_opt.rom.indicator import Samples
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.snapshot_set import SnapshotSet
from fsi_opt.rom.team import Team
from fsi_opt.simulation import recorder
from fsi_opt.store.columns import is_moment_or_power

SHORT = {"time.end": 0.24}
OUTLET = {"proximal_resistance": 0.5, "distal_resistance": 2, "compliance": 0.05, "distal_pressure": "t"}

CONDITIONS = {
    "plain": {"output.probes.P": [0.4, 0.8], "output.flows": ["fluid_left"]},
    "newmark": {"solid.scheme": "newmark", "fluid.scheme": "bdf1", "solid.material": "linear"},
    "changing inflow": {"fluid.boundaries.fluid_left.velocity": ["y*(1-y) * sin(9*y*t)", 0]},
    "vessel": {
        "fluid.boundaries.fluid_left": {"flow_rate": "sin(20*t)"},
        "fluid.boundaries.fluid_right": {"windkessel": OUTLET},
        "fluid.backflow": 1,
        "solid.material": "neo_hookean",
        "solid.boundaries.top": {"robin": {"stiffness": 50, "damping": 2}},
    },
    "loads": {
        "fluid.boundaries.fluid_left": {"pressure": "10 * t"},
        "fluid.boundaries.fluid_right": {"traction": ["t * y", 0.2]},
        "fluid.boundaries.bottom": "slip",
        "fluid.body_force": ["y * t", -1],
        "fluid.stabilization": "supg",
        "solid.material": "mooney_rivlin",
        "solid.mooney_fraction": 0.3,
        "solid.body_force": [1, "x * t"],
        "solid.boundaries.top": {"traction": ["t", "-x * t"]},
        "solid.boundaries.solid_right": {"displacement": [None, "0.1*t**2"]},
    },
    "moving inlet": {
        "fluid.boundaries.fluid_left": {"flow_rate": "0.5 + sin(20*t)"},
        "output.flows": ["fluid_left"],
        "solid.boundaries.solid_left": "slip",
    },
    "enclosed": {"fluid.boundaries.fluid_right": "no_slip"},
}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("hyper"))


@pytest.fixture(scope="module")
def ends(shop):
    return [shop.run({"parameters.E": value}) for value in (300, 400)]


@pytest.fixture(scope="module")
def model(shop, ends):
    return shop.build(*ends, method="hyper", pod_tolerance=1e-7)


def worst_column(run, reference):
    return max(history_errors(run.history, reference.history).values())


@pytest.mark.parametrize("name", CONDITIONS)
def test_untruncated_bases_reproduce_every_condition_and_material(shop, name):
    keys = SHORT | CONDITIONS[name]
    full = shop.run(keys)
    run = shop.run(keys, shop.build(full, method="hyper", pod_tolerance=0))
    assert list(run.history) == [name for name in full.history if not is_moment_or_power(name)]
    # In the closed box, the force along the lid is under a twentieth of that across it.
    assert error(run, full) < 1e-3 and worst_column(run, full) < (3e-3 if name == "enclosed" else 1e-3)
    assert run.summary["trusted"]


def test_a_nearly_singular_direction_does_not_swamp_the_quadratures_fit():
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 3))).Q
    gains = np.linalg.norm(amplification(left @ np.diag([2, 0.1, 1e-9]) @ right) @ left, axis=0)
    assert gains == pytest.approx([0.5, 10, 256])


@pytest.mark.parametrize("name", ["vessel", "loads"])
def test_with_all_points_the_traced_integrands_give_the_assembled_residual(shop, name):
    full = shop.run(SHORT | CONDITIONS[name] | {"output.forces": {}})
    snapshots = SnapshotSet(MPI.COMM_SELF, [full.folder])
    decomposition = Decomposition(snapshots, 1e-3, Team())
    projection = Projection(
        snapshots, [0], decomposition, counts_for_energy(decomposition.spectra, [0], 1e-3), Team()
    )
    training, state = projection.training, projection.trajectories[0].states[-1]
    full_state = projection.bases.expand(state, projection.steps, snapshots.read(snapshots.runs[0], -1))
    point, parts = snapshots.solver.recall(full_state), snapshots.problem.parts
    pressures = state[projection.coordinates.blocks["outlet_pressure"]][:, None]
    outlets = dict(zip(parts["fluid"].lumped.spaces, pressures, strict=True))
    residuals = [part.residual({**point.values(side), **outlets}) for side, part in parts.items()]
    assembled = np.concatenate(residuals) @ projection.tests()
    by_term = [
        (term, term.at_points(integrand, point_numbers(term.part.region, term.term.where)))
        for term in projection.terms
        for integrand in term.integrands(training.expansion.names)
    ]
    pieces = [piece for _, piece in by_term]
    traced = sum(
        np.einsum(
            "op,por->r",
            each.tape(list(inputs_at(each, state[None])[..., 0]), training.constants[0]),
            each.tests,
        )
        for each in pieces
    )
    modes = slice(len(projection.weights) - len(projection.outlets))
    assert np.abs(traced - assembled)[modes].max() < 1e-9 * np.abs(assembled).max()
    projected = sum(term.linear_part(training) for term in projection.terms)
    assert (
        np.abs(projected - sum(linear_part(each, training) for each in pieces)).max()
        < 1e-9 * np.abs(projected).max()
    )
    from_matrices = sum(term.bends(training, Team()) for term in projection.terms if term.is_bulk_flow)
    from_points = sum(bends(piece, training) for term, piece in by_term if term.is_bulk_flow)
    assert np.abs(from_matrices - from_points)[..., 1:].max() < 1e-7 * np.abs(from_matrices).max()


@pytest.mark.parametrize("side", ["fluid", "solid"])
def test_one_side_alone_in_3d(shop, tmp_path, side):
    strip, walls = Strip(tmp_path, "tetrahedron"), {"bottom": "slip", "top": "slip"}
    if side == "fluid":
        ends = {"start": {"velocity": strip.vector("H * sin(3*t)")}, "middle": "do_nothing"}
        keys = {"density": 1, "viscosity": 0.1}
    else:
        ends = {"middle": "fixed", "end": {"pressure": "sin(3*t) * (1 + y)"}}
        keys = {"density": 9, "young_modulus": 50, "poisson_ratio": 0.3}
    case = strip.case(
        {"step": 0.1, "end": 0.5}, {"snapshots": {}}, **{side: keys | {"boundaries": walls | ends}}
    )
    full = shop.run(case=case)
    assert error(shop.run(case=case, model=shop.build(full, method="hyper", pod_tolerance=1e-9)), full) < 1e-3


def test_steady_runs_give_a_model_for_the_values_between(shop):
    def run(speed, model=None):
        return shop.run(
            {"time": {"steady": True}, "solid.boundaries.top": "free", "parameters.U": speed}, model
        )

    model = shop.build(*(run(speed) for speed in (0.5, 1.0, 1.5)), method="hyper", pod_tolerance=1e-10)
    full, reduced = run(1.2), run(1.2, model)
    assert max(error(reduced, full), worst_column(reduced, full)) < 5e-3
    assert fsi_opt.load_model(model.path).evaluate({"U": 1.2})["A_dy"] == pytest.approx(
        reduced.history["A_dy"]
    )


def test_an_unseen_value_is_predicted_and_python_gives_the_same(shop, ends, model):
    keys = {"parameters.E": 350}
    full, run = shop.run(keys), shop.run(keys, model)
    assert error(run, full) < 0.05 * error(ends[0], full)
    assert run.summary["trusted"] and not run.summary["warnings"]
    assert 0.1 < run.summary["error_indicator"] / error(run, full) < 10
    history = fsi_opt.load_model(model.path).evaluate({"E": 350})
    assert list(history) == ["time", "iterations", "A_dx", "A_dy", "lid_fx", "lid_fy"]
    for name, values in history.items():
        assert values == pytest.approx(run.history[name], rel=1e-9)


def test_evaluating_imports_no_finite_element_library(cli, model):
    script = (
        "import sys, fsi_opt; fsi_opt.load_model(sys.argv[1]).evaluate({'E': 320}, end=0.2);"
        "assert not {'dolfinx', 'gmsh', 'ufl'} & {*sys.modules}"
    )
    cli(script, model.path, program=[sys.executable, "-c"])


@pytest.mark.parametrize("method", ["hyper", "lspg"])
def test_a_loose_model_is_flagged(shop, ends, method):
    run = shop.run(model=shop.build(ends[0], method=method, pod_tolerance=0.03))
    assert error(run, ends[0]) > 0.05
    assert not run.summary["trusted"]
    assert any("Do not trust this run" in warning for warning in run.summary["warnings"])


def test_a_value_outside_the_range_is_flagged(shop, model):
    summary = shop.run({"parameters.E": 420}, model).summary
    assert not summary["trusted"]
    assert "E = 420 is outside the range" in summary["warnings"][0]


def test_a_probe_that_the_model_lacks_comes_from_the_fields(shop, ends, model):
    keys = {"output.probes.B": [0.3, 1.1]}
    run = shop.run(keys, model)
    assert "lacks some of this case's probes" in run.summary["warnings"][0]
    assert history_errors(run.history, shop.run(keys).history)["B_dy"] < 0.01


@pytest.mark.long
def test_resuming_on_other_ranks_changes_nothing_and_the_full_solver_can_take_over(
    cli, tmp_path, shop, ends, model
):
    whole, common = shop.run(model=model), ["run", LID, "--model", model.path, "-o", "run"]
    cli(*common, "--set", "time.end=0.4")
    taken_over = shop.run(start_from=tmp_path / "run")
    assert 0 < error(taken_over, ends[0]) < 0.01
    cli(*common, "--resume", "--set", "output.fields_every=5", ranks=3)
    resumed = fsi_opt.Result(tmp_path / "run")
    assert max(error(resumed, whole), worst_column(resumed, whole)) < 1e-8
    frame = last_frame(tmp_path / "run/solid.xdmf")
    moved = frame["displacement"][frame.find_closest_point([0.5, 1, 0])]
    assert moved[1] == pytest.approx(whole.history["A_dy"][-1], rel=1e-6)


@pytest.mark.parametrize(("every", "pause", "written"), [(200, 1e9, 1), (200, 0, 3), (150, 1e9, 3)])
def test_by_default_a_fast_run_leaves_out_checkpoints(shop, model, monkeypatch, every, pause, written):
    calls, write = [], recorder.write_checkpoint
    monkeypatch.setattr(recorder, "write_checkpoint", lambda *arguments: calls.append(write(*arguments)))
    monkeypatch.setattr(recorder, "_LEAST_SECONDS", pause)
    shop.run({"time.end": 16.4, "output.checkpoint_every": every, "output.snapshots": None}, model)
    assert len(calls) == written


def test_what_cannot_be_reduced_is_refused_by_name(shop, model):
    held = shop.run(SHORT | {"solid.release_time": 0.08})
    with pytest.raises(InputError, match=r"solid\.release_time = 0\.08"):
        shop.build(held, method="hyper")
    runs = [shop.run(SHORT | {"fluid.mesh_stiffening": "U", "parameters.U": value}) for value in (1, 2)]
    with pytest.raises(InputError, match=r"fluid\.mesh_stiffening: .* cannot vary this"):
        shop.build(*runs, method="hyper")
    with pytest.raises(InputError, match="Only the parameters E may differ"):
        fsi_opt.load_model(model.path).evaluate({"U": 2})
    with pytest.raises(InputError, match="needs the mesh"):
        fsi_opt.load_model(VERSION_1 / "model.h5")


def test_a_model_of_format_version_1_still_runs(shop, ends):
    run = shop.run(model=ModelFile(VERSION_1 / "hyper.h5"))
    assert 1e-6 < error(run, ends[0]) < 2e-2
    history = fsi_opt.load_model(VERSION_1 / "hyper.h5").evaluate()
    assert history["lid_fy"] == pytest.approx(run.history["lid_fy"], rel=1e-9)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 1000])
def test_samples_are_few_and_even_and_end_with_the_last(count):
    samples = Samples()
    for member in range(count):
        samples.offer(member)
    taken = samples.taken()
    assert min(count, 8) <= len(taken) <= 16
    assert taken[-1] == count - 1
    assert len(set(np.diff([-1, *taken[:-1]]))) <= 1
