"""The method paper's reduced models: their spaces, and the runs that they give."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from reduced_runs import Workshop, error
from strip import Strip

from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.errors import InputError
from fsi_opt.rom.methods import reduced_solver
from fsi_opt.rom.products import energy_product, fluid_product, solid_product
from fsi_opt.rom.snapshot_set import SnapshotSet

SHORT = {"time.end": 0.24}
CIRCUIT = {"proximal_resistance": 1, "distal_resistance": 5, "compliance": 0.02, "initial_pressure": 1}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("rom"))


@pytest.fixture(scope="module")
def full(shop):
    return shop.run()


@pytest.fixture(scope="module")
def short(shop):
    return shop.run(SHORT)


@pytest.fixture(scope="module")
def model(shop, full):
    return shop.build(full, pod_tolerance=1e-4, empirical_quadrature=False)


@pytest.fixture(scope="module")
def reduced(shop, model):
    return shop.run(model=model)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"empirical_quadrature": False},
        {"empirical_quadrature": False, "lspg_jacobian": "previous_step"},
        {"lspg_jacobian": "previous_step"},
        {"residual_norm": "state"},
        {"matching": "weak"},
        {"method": "galerkin"},
        {"method": "hybrid"},
        {"method": "hybrid", "matching": "least_squares"},
    ],
    ids=str,
)
def test_untruncated_bases_reproduce_the_full_run(shop, short, keys):
    model = shop.build(short, pod_tolerance=0, **keys)
    run = shop.run(SHORT, model)
    assert model.modes["control"] <= 6 < short.summary["unknowns"]["control"]
    assert error(run, short) < 1e-6
    assert list(run.history) == list(short.history)
    assert np.allclose(run.history["lid_fy"], short.history["lid_fy"], rtol=1e-6, atol=0)


def test_the_error_falls_with_the_tolerance(shop, full, reduced):
    finer = shop.run(model=shop.build(full, pod_tolerance=1e-7))
    assert 1e-7 < 10 * error(finer, full) < error(reduced, full) < 0.1


def test_the_default_iteration_finds_the_papers_solution_and_old_jacobians_do_not(shop, model, reduced):
    papers = shop.run({"coupling.jacobian": "inexact"}, model)
    assert error(reduced, papers) < 1e-8
    assert error(shop.run({"coupling.refresh": "adaptive"}, model), papers) > 1e-6


@pytest.mark.parametrize("strategy", ["current", "previous_step"])
def test_each_strategy_solves_its_own_equations(full, model, strategy):
    """Ĵᵀ (R̂ + Ê β) = 0, with the Jacobian of one step and not of the other."""
    solver = reduced_solver(
        model.path, full.case.with_overrides({"rom.lspg_jacobian": strategy}), MPI.COMM_SELF
    )
    jacobians = {}
    modes, tests = (model.read(f"fluid/{name}", solver.layouts["fluid"]) for name in ("modes", "test_modes"))
    for step in range(1, 6):
        jacobians["previous_step"] = jacobians.get("current")
        solver.try_step(0.04 * step)
        solver.accept()
        jacobians["current"] = tests.T @ Linearisation(solver.point).jacobian("fluid").times_columns(modes)
    residual = tests.T @ solver.problem.split(solver.point.imbalance()).fluid
    cosines = {
        name: np.linalg.norm(np.linalg.qr(jacobian).Q.T @ residual) / np.linalg.norm(residual)
        for name, jacobian in jacobians.items()
    }
    assert cosines.pop(strategy) < 1e-6
    assert cosines.popitem()[1] > 1e-4


def dense_side(full, model, name):
    """In coordinates of the free unknowns that are orthonormal in the side's product: modes, J and E."""
    snapshots = SnapshotSet(MPI.COMM_SELF, [full.folder])
    problem, side = snapshots.problem, snapshots.problem.parts[name]
    product = (
        fluid_product(problem, full.case, snapshots.speed) if name == "fluid" else solid_product(problem)
    )
    free = scipy.linalg.orth(problem.constraints(name).free.toarray())
    free = free @ np.linalg.inv(np.linalg.cholesky(product.gram(free, free))).T
    loads = side.trace(free).T @ (problem.interface.mass @ model.read("control/modes"))
    jacobians = [
        free.T @ Linearisation(point).jacobian(name).times_columns(free) for point in snapshots.restored(6)
    ]
    return lambda key: product.gram(free, model.read(f"{name}/{key}", side.layout)), jacobians, loads


@pytest.mark.parametrize("side", ["fluid", "solid"])
def test_enrichment_adds_the_fewest_modes_that_meet_its_criterion(full, model, side):
    read, jacobians, loads = dense_side(full, model, side)
    modes, answers = read("modes"), np.hstack([np.linalg.solve(jacobian, loads) for jacobian in jacobians])
    assert np.allclose(modes.T @ modes, np.eye(model.modes[side]))

    def missed(basis):
        return (
            np.linalg.norm(answers - basis @ basis.T @ answers, axis=0) / np.linalg.norm(answers, axis=0)
        ).max()

    assert missed(modes) < 0.1 <= missed(modes[:, :-1])


def test_the_test_space_is_that_of_the_leading_riesz_representers(shop, full):
    model = shop.build(full, pod_tolerance=1e-4, residual_norm="state", empirical_quadrature=False)
    read, jacobians, _ = dense_side(full, model, "fluid")
    tests, representers = read("test_modes"), np.hstack([jacobian @ read("modes") for jacobian in jacobians])
    assert np.allclose(tests.T @ tests, np.eye(2 * model.modes["fluid"]))
    least = np.linalg.norm(scipy.linalg.svdvals(representers)[tests.shape[1] :])
    assert np.linalg.norm(representers - tests @ tests.T @ representers) < 1.05 * least


def test_the_energy_norm_conditions_a_short_step_far_better(shop):
    """The singular values of the tested Jacobian, on the solution's own scale."""
    full, conditions = shop.run({"time": {"step": 0.001, "end": 0.01}}), {}
    snapshots = SnapshotSet(MPI.COMM_SELF, [full.folder])
    jacobian = Linearisation(next(snapshots.restored(1))).jacobian("fluid")
    free = scipy.linalg.orth(snapshots.problem.constraints("fluid").free.toarray())
    for make in (fluid_product, energy_product):
        unit = (
            free
            @ np.linalg.inv(np.linalg.cholesky(make(snapshots.problem, full.case, 1.0).gram(free, free))).T
        )
        conditions[make] = np.linalg.cond(unit.T @ jacobian.times_columns(unit))
    assert 100 * conditions[energy_product] < conditions[fluid_product]


def test_weak_matching_does_no_work_on_the_interface(shop, full):
    model, powers = shop.build(full, method="hybrid", pod_tolerance=1e-2), {}
    for matching in ("weak", "least_squares"):
        solver = reduced_solver(
            model.path, full.case.with_overrides({"rom.matching": matching}), MPI.COMM_SELF
        )
        solver.try_step(0.04)
        solver.accept()
        forces, mismatch = solver.problem.interface.mass @ solver.past.control, solver.point.mismatch
        powers[matching] = abs(forces @ mismatch) / np.linalg.norm(forces) / np.linalg.norm(mismatch)
    assert powers["weak"] < 1e-7 < 1e-3 < powers["least_squares"]


def test_the_lift_of_a_separable_inflow_is_the_papers(full, model):
    snapshots = SnapshotSet(MPI.COMM_SELF, [full.folder])
    flows, layout = np.array(list(snapshots.arrays("fluid/value"))), snapshots.problem.layouts["fluid"]
    ramp = (1 - np.cos(np.pi * np.minimum(snapshots.runs[0].reader.times / 0.3, 1))) / 2
    shapes, fields = (model.read(f"fluid/lift_{name}", layout) for name in ("shapes", "fields"))
    assert np.allclose((shapes + fields) @ (flows[-1] @ shapes), flows.sum(axis=0) / ramp.sum())


@pytest.mark.parametrize(
    "keys",
    [
        {"fluid.boundaries.fluid_left.velocity": ["y*(1-y) * sin(2*pi*t/0.24)", 0]},
        {"fluid.boundaries.fluid_left.velocity": ["y*(1-y) * sin(9*y*t)", 0]},
        {"solid.boundaries.solid_right": {"displacement": [0, "0.1*t**2"]}, "solid.scheme": "bdf2"},
        {"solid.release_time": 0.08},
        {"fluid.boundaries.fluid_right": "no_slip"},
        {"coupling.jacobian": "exact"},
        {"fluid.boundaries.fluid_right": {"windkessel": CIRCUIT}},
    ],
    ids=["reversing", "changing shape", "moving clamp", "held", "enclosed", "shape derivatives", "outlet"],
)
def test_other_conditions_are_reproduced(shop, keys):
    full = shop.run(SHORT | keys)
    assert error(shop.run(SHORT | keys, shop.build(full, pod_tolerance=0)), full) < 1e-6


@pytest.mark.parametrize("side", ["fluid", "solid"])
def test_one_side_alone_that_slides_at_a_slant(shop, tmp_path, side):
    strip, walls = Strip(tmp_path), {"bottom": "slip", "top": "slip"}
    if side == "fluid":
        ends = {"start": {"velocity": strip.vector("H * sin(3*t)")}, "middle": "do_nothing"}
        keys = {"region": "fluid", "density": 1, "viscosity": 0.1}
    else:
        ends = {"middle": "fixed", "end": {"pressure": "sin(3*t) * (1 + y)"}}
        keys = {
            "region": "solid",
            "density": 9,
            "young_modulus": 50,
            "poisson_ratio": 0.3,
            "material": "linear",
        }
    case = strip.case(
        {"step": 0.1, "end": 0.5}, {"snapshots": {}}, **{side: keys | {"boundaries": walls | ends}}
    )
    full = shop.run(case=case)
    assert error(shop.run(case=case, model=shop.build(full, pod_tolerance=0)), full) < 1e-6
    assert error(shop.run(case=case, model=shop.build(full, pod_tolerance=0.02)), full) > 1e-4


def test_steady_runs_give_a_model_for_the_values_between(shop):
    def run(speed, model=None):
        keys = {"time": {"steady": True}, "solid.boundaries.top": "free", "parameters.U": speed}
        return shop.run(keys, model)

    runs = [run(speed) for speed in (0.5, 1.0, 1.5)]
    assert error(run(1.2, shop.build(*runs, pod_tolerance=0)), run(1.2)) < 2e-3
    assert error(run(1.0, shop.build(runs[1])), runs[1]) < 1e-6


def test_several_runs_give_a_model_for_the_values_between(shop, full):
    stiff, between = (shop.run({"parameters.E": value}) for value in (400, 360))
    model = shop.build(full, stiff, pod_tolerance=1e-7)
    assert model.ranges == {"E": (300, 400)}
    run = shop.run({"parameters.E": 360}, model)
    assert error(run, between) < 0.05 * error(stiff, between)
    assert not run.summary["warnings"]
    (warning,) = shop.run({"parameters.E": 500, "time.end": 0.04}, model).summary["warnings"]
    assert "E = 500 is outside the range" in warning


@pytest.mark.parametrize("method", ["lspg", "hybrid"])
def test_a_prestress_is_that_of_the_runs_own_parameters(shop, method):
    keys = SHORT | {"solid.prestress": True, "fluid.boundaries.fluid_right": {"pressure": "3*U"}}
    low, between, high = (shop.run(keys | {"parameters.U": speed}) for speed in (0.5, 0.9, 1.5))
    run = shop.run(keys | {"parameters.U": 0.9}, shop.build(low, high, method=method, pod_tolerance=0))
    assert error(run, between) < 0.1 * error(low, between)


def test_an_exactly_incompressible_solid_is_refused(shop):
    full = shop.run({"time.end": 0.08, "solid.material": "neo_hookean", "solid.poisson_ratio": 0.5})
    with pytest.raises(InputError, match=r"(?s)poisson_ratio.*incompressible"):
        shop.build(full)


def test_a_window_starts_the_run_in_motion_and_inside_the_solids_space(shop, full):
    model = shop.build(full, pod_tolerance=1e-3, enrichment_tolerance=0.3, window=[0.4, 0.8])
    run = shop.run(model=model)
    assert run.history["time"][0] == pytest.approx(0.44)
    assert error(run, full) < 0.2
    solver = reduced_solver(model.path, full.case, MPI.COMM_SELF)
    modes, motion = model.read("solid/modes", solver.layouts["solid"]), solver.past.motion
    assert np.linalg.matrix_rank(np.column_stack([modes, motion.rate, motion.acceleration])) == modes.shape[1]


@pytest.mark.parametrize("strategy", ["current", "previous_step"])
def test_resuming_changes_nothing(shop, model, strategy):
    keys = {"rom.lspg_jacobian": strategy, "time.end": 0.4}
    whole, half = shop.run(keys, model), shop.run(keys | {"time.end": 0.2}, model)
    resumed = shop.run(keys, model, folder=half.folder, start="resume")
    assert error(resumed, whole) < 1e-8
    assert np.allclose(resumed.history["lid_fy"], whole.history["lid_fy"], rtol=1e-8, atol=0)
