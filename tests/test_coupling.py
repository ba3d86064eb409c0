"""The ways of solving a step agree with each other, and with exact answers."""

import numpy as np
import pytest
from mpi4py import MPI
from stepping import difference, flag_case, step_through

from fsi_opt.case import case_from_dict
from fsi_opt.model.schemes import History, schemes_of
from fsi_opt.solver import FullSolver
from fsi_opt.verify import exact
from fsi_opt.verify.benchmark import Bench


@pytest.fixture(scope="module")
def paper():
    """The paper's iteration: dense sensitivities, rebuilt every time."""
    history, _ = step_through(flag_case({"coupling.jacobian": "inexact"}))
    assert np.abs(history["A_dy"]).max() > 0.004
    return history


@pytest.mark.parametrize(
    "coupling",
    [
        {},
        {"sensitivities": "dense"},
        {"refresh": "step"},
        {"jacobian": "inexact", "sensitivities": "implicit"},
        {"method": "dirichlet_neumann", "max_iterations": 300},
    ],
    ids=str,
)
def test_every_method_gives_the_papers_answer(paper, coupling):
    history, _ = step_through(flag_case({"coupling": {"tolerance": 1e-9, **coupling}}))
    assert difference(history, paper) < 1e-6


@pytest.mark.parametrize("sensitivities", ["dense", "implicit"])
def test_shape_derivatives_save_iterations(paper, sensitivities):
    history, _ = step_through(
        flag_case({"coupling.jacobian": "exact", "coupling.sensitivities": sensitivities})
    )
    assert difference(history, paper) < 1e-7
    assert history["iterations"].max() <= 5
    assert history["iterations"].sum() < 0.8 * paper["iterations"].sum()


def test_a_vanishing_regulariser_recovers_the_plain_answer(paper):
    runs = [step_through(flag_case({"coupling.regularization": delta}))[0] for delta in (1e-16, 1e-18, 1e-20)]
    errors = [difference(history, paper) for history in runs]
    mismatches = [history["velocity_mismatch"].max() for history in runs]
    assert errors[0] > 10 * errors[1] > 100 * errors[2] and errors[2] < 1e-4
    assert mismatches[0] > 10 * mismatches[1] > 100 * mismatches[2]


def test_a_case_at_rest_stays_there():
    history, _ = step_through(flag_case({"parameters.U": 0, "solid.body_force": None}))
    assert (history["iterations"] == 1).all()
    assert not history["A_dy"].any() and not history["body_fx"].any()


def test_a_held_solid_feels_a_rigid_bodys_force_and_then_moves():
    held, _ = step_through(flag_case({"solid.release_time": 0.02}))
    no_solid = {"solid": None, "fluid.boundaries.interface": "no_slip", "output.probes": {}}
    rigid, _ = step_through(flag_case(no_solid))
    assert held["body_fx"][:4] == pytest.approx(rigid["body_fx"][:4], rel=1e-7)
    assert not held["A_dy"][:4].any() and held["A_dy"][4:].all()


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2"])
def test_couette_flow_stays_exact_while_the_mesh_moves(scheme):
    """u = (y, 0). At a mesh point ∂u/∂t is the mesh's velocity, which the ALE term must take off again."""
    shear = {"velocity": ["y", 0]}
    ends = {"fluid_left": {"traction": [0, -0.1]}, "fluid_right": {"traction": [0, 0.1]}}
    fluid = {"density": 1, "viscosity": 0.1, "scheme": scheme, "boundaries": {"bottom": shear, **ends}}
    solid = {"density": 1, "young_modulus": 1, "poisson_ratio": 0.3}
    keys = {"mesh": {"geometry": "two_box", "options": {"cells": 4}}, "time": {"step": 0.1, "end": 1}}
    solver = FullSolver(case_from_dict(keys | {"fluid": fluid, "solid": solid}), MPI.COMM_SELF)
    part, scheme = solver.problem.parts["fluid"], schemes_of(solver.case).fluid
    x, y = part.region.points.T
    inner = np.flatnonzero((y > 0) & (y < 1))
    free = np.append(part.unknowns.dofs("velocity", inner), part.unknowns.dofs("pressure"))
    start = np.column_stack([y, 0 * y])
    mesh, flow = (History(value, value, 0 * value, 0.0) for value in (0 * start, start))

    for time in (0.1, 0.2, 0.3):
        shift = np.column_stack([0 * x, 0.3 * np.sin(5 * time) * y * (1 - y) * (1 + x)])
        velocity = np.column_stack([y + shift[:, 1], 0 * y])
        mesh, flow = (
            h.advanced(new, scheme.rate(h, 0.1), 0.1) for h, new in ((mesh, shift), (flow, velocity))
        )
        values = {**solver.point.values("fluid"), "velocity": velocity, "acceleration": flow.rate}
        values["mesh_displacement"] = shift
        assert np.abs(part.residual(values | {"mesh_velocity": 0 * shift})[free]).max() > 1e-4
        assert np.abs(part.residual(values | {"mesh_velocity": mesh.rate})[free]).max() < 1e-13


@pytest.mark.parametrize(("scheme", "fluid_rate"), [("bdf1", (0.9, 1.1)), ("bdf2", (1.9, 2.6))])
@pytest.mark.long
def test_errors_against_the_exact_solution_fall_at_the_schemes_rate(tmp_path, scheme, fluid_rate):
    coarse, fine = (exact.errors(Bench(MPI.COMM_SELF, tmp_path), scheme, cells) for cells in (15, 30))
    rates = {side: np.log2(coarse[f"{side}_true"] / fine[f"{side}_true"]) for side in ("fluid", "solid")}
    assert fluid_rate[0] <= rates["fluid"] <= fluid_rate[1]
    assert rates["solid"] >= fluid_rate[0]


def energy_defect(step, fluid_scheme, solid_scheme):
    """A push, and then an isolated system: the share of its energy that is unaccounted for."""
    push = "20 * cos(pi*x) * sin(pi*x) * sin(pi * min(t/0.2, 1))**4"
    solid = {"density": 2, "shear_modulus": 1, "poisson_ratio": 0.3, "scheme": solid_scheme}
    solid |= {"body_force": [0, push], "boundaries": {"solid_left": "fixed", "solid_right": "fixed"}}
    keys = {
        "mesh": {"geometry": "two_box", "options": {"cells": 4}},
        "fluid": {"density": 1, "viscosity": 0.02, "scheme": fluid_scheme, "default_boundary": "no_slip"},
        "solid": solid,
        "time": {"step": step, "end": 0.6},
        "coupling": {"tolerance": 1e-9},
    }
    history, _ = step_through(case_from_dict(keys))
    after = history["time"] > 0.24 - step / 2
    stored, dissipated = (
        (history["kinetic_energy"] + history["elastic_energy"])[after],
        history["dissipated_energy"][after],
    )
    assert history["min_jacobian"].min() < 0.9 and np.ptp(dissipated) > 0.05 * stored[0]
    return np.abs(stored + dissipated - stored[0] - dissipated[0]).max() / stored[0]


@pytest.mark.parametrize(
    ("fluid", "solid", "order"), [("bdf2", "bdf2", 2), ("bdf2", "newmark", 2), ("bdf1", "newmark", 1)]
)
def test_the_energy_balance_closes_at_the_schemes_order(fluid, solid, order):
    """The paper's Lemma 1."""
    coarse, fine = (energy_defect(step, fluid, solid) for step in (0.02, 0.01))
    assert np.log2(coarse / fine) > order - 0.15
    assert fine < (2e-3 if order == 2 else 4e-2)
