"""Every derivative that the solver uses, against finite differences."""

import sys
from functools import partial

import numpy as np
import pytest
from moving_parts import tank
from mpi4py import MPI
from reduced_runs import LID
from stepping import flag_case, step_through

from fsi_opt.algebra.matrices import multiply
from fsi_opt.case import load_case
from fsi_opt.coupling.subproblem import FullSubproblem
from fsi_opt.discrete.coupled import CoupledEquations
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.solver import FullSolver

WINDKESSEL = {"proximal_resistance": 300, "distal_resistance": 2000, "compliance": 1e-5}
VARIANTS = {
    "plain": {},
    "newmark, linear": {"solid.scheme": "newmark", "solid.material": "linear", "fluid.scheme": "bdf1"},
    "neo-Hookean, open ends": {
        "solid.material": "neo_hookean",
        "fluid.boundaries.outlet": {"windkessel": WINDKESSEL},
        "fluid.boundaries.walls": {"traction": [3, "5*x"]},
        "fluid.backflow": 1,
        "fluid.stabilization": "supg",
    },
    "Mooney-Rivlin, loaded": {
        "solid.material": "mooney_rivlin",
        "solid.mooney_fraction": 0.3,
        "solid.boundaries.interface": {"pressure": 500},
        "solid.boundaries.clamp": {"robin": {"stiffness": 1e9, "damping": 1e5}},
    },
}
#: A vessel whose wall slides at both ends, so that its inlet and its Windkessel's outlet move.
VESSEL = {
    "parameters": {
        "U": 1,
        "E": 300,
        "nu": 0.3,
        "mu": 0.05,
        "R": 2,
        "C": 0.1,
        "k": 20,
        "P": 0.5,
        "g": 0,
        "s": 1,
    },
    "mesh.options.cells": 3,
    "fluid.viscosity": "mu",
    "fluid.backflow": "g",
    "fluid.body_force": ["g * y", 0],
    "fluid.mesh_stiffening": "s",
    "fluid.boundaries.fluid_left": {"flow_rate": "U**2 * (1 + sin(5*t)) / 4"},
    "fluid.boundaries.bottom": {"velocity": ["U * x * (1 - x)", 0]},
    "fluid.boundaries.fluid_right": {
        "windkessel": {
            "proximal_resistance": "R/4",
            "distal_resistance": "R",
            "compliance": "C",
            "distal_pressure": "P*t",
        }
    },
    "solid.material": "neo_hookean",
    "solid.poisson_ratio": "nu",
    "solid.boundaries": {
        "solid_left": {"displacement": ["0.02 * P * t", None]},
        "solid_right": "slip",
        "top": {"robin": {"stiffness": "k", "damping": "k/10"}},
        "interface": {"pressure": "P * x"},
    },
}
STEADY = {
    "time": {"steady": True},
    "fluid.boundaries.fluid_left": {"flow_rate": "U**2 / 4"},
    "fluid.boundaries.fluid_right.windkessel.distal_pressure": "P",
    "solid.boundaries.solid_left": "slip",
}


def mid_step(solver):
    """A step's equations, and a point away from rest and from their solution."""
    return solver.integrator.begin(solver.past, solver.past.time + solver.case.time.step).at(
        solver.past.iterate()
    )


def moving_flag(overrides):
    return mid_step(step_through(flag_case({"time.end": 0.02, "coupling.tolerance": 1e-4, **overrides}))[1])


@pytest.fixture(scope="module", params=VARIANTS)
def point(request):
    return moving_flag(VARIANTS[request.param])


def vessel(overrides=(), comm=MPI.COMM_SELF):
    """Its equations, and a point that meets neither them nor the constraints."""
    solver = FullSolver(load_case(LID, VESSEL).with_overrides(overrides), comm)
    for time in (0.5,) if solver.case.time.steady else (0.04, 0.08):
        solver.try_step(time)
        solver.accept()
    step = solver.integrator.begin(solver.past, 0.7 if solver.case.time.steady else 0.12)
    return (
        CoupledEquations(solver.problem),
        step,
        solver.past.iterate() + 1e-3 * random_iterate(solver.problem, 0),
    )


def random_iterate(problem, seed):
    """The same on any number of ranks."""
    random = np.random.default_rng(seed)
    sides = [random.normal(size=part.layout.size)[part.layout.index] for part in problem.parts.values()]
    return np.concatenate([*sides, random.normal(size=problem.size - sum(map(len, sides)))])


def residual(equations, iterate, step):
    """The F whose Jacobian `equations` give."""
    problem, point, departure = step.problem, step.at(iterate), iterate.copy()
    for name in problem.parts:
        problem.share(departure, name)[:] -= point.prescribed(name)
    if problem.bodies:
        problem.split(departure).bodies[:] -= step.body_data[0]
    return equations.free @ point.imbalance() + equations.held @ departure


def central_difference(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def assert_close(computed, expected, tolerance=1e-6):
    assert np.linalg.norm(computed - expected) <= tolerance * np.linalg.norm(expected) > 0


def moved(point, side, change):
    iterate = point.iterate.copy()
    point.problem.share(iterate, side)[:] += change
    return point.step.at(iterate)


@pytest.mark.parametrize("side", ["fluid", "solid"])
def test_a_sides_jacobian(point, side):
    size, jacobian = point.problem.parts[side].size, Linearisation(point).jacobian(side)
    direction = np.random.default_rng(1).normal(size=size) * (1 if side == "fluid" else 1e-3)
    expected = central_difference(lambda step: moved(point, side, step * direction).side_residual(side))
    assert_close(jacobian.operator() @ direction, expected)
    assert_close(jacobian.times_columns(direction[:, None])[:, 0], expected)


def test_the_fluids_derivative_in_the_solids_displacement(point):
    """It acts through the mesh's position and through its velocity."""
    solid = point.problem.parts["solid"]
    change = 1e-3 * np.random.default_rng(2).normal(size=solid.size)
    expected = central_difference(lambda step: moved(point, "solid", step * change).side_residual("fluid"))
    assert_close(Linearisation(point).shape @ solid.trace(change), expected, 1e-5)


@pytest.mark.parametrize("side", ["fluid", "solid"])
def test_sensitivities_predict_a_solve_under_a_perturbed_control(side):
    point = moving_flag({})
    problem, basis = point.problem, point.problem.interface.basis.toarray()
    subproblem = FullSubproblem(problem, side, basis)
    coordinates = np.random.default_rng(3).normal(size=basis.shape[1])

    def solution(step):
        iterate = point.iterate.copy()
        problem.split(iterate).control[:] += step * basis @ coordinates
        at = point.step.at(iterate)
        for _ in range(6):
            subproblem.linearise(Linearisation(at))
            at = moved(at, side, subproblem.correction(problem.share(at.imbalance(side), side)))
        return problem.share(at.iterate, side)

    expected = central_difference(solution, step=1e-2)
    solution(0)
    assert_close(subproblem.response(coordinates), expected)
    assert_close(subproblem.trace_sensitivity @ coordinates, problem.parts[side].trace(expected))


@pytest.mark.parametrize("keys", [{}, STEADY], ids=["in time", "steady"])
def test_the_exact_jacobian_is_that_of_the_whole_coupled_residual(keys):
    equations, step, iterate = vessel(keys)
    problem, exact = step.problem, equations.linearise(iterate, step)
    assert problem.inlets and np.abs(step.at(iterate).mesh).max() > 0.01
    for share in range(3):
        direction = np.zeros(problem.size)
        problem.split(direction)[share][:] = problem.split(random_iterate(problem, 4))[share]
        expected = central_difference(
            lambda size, d=direction: residual(equations, iterate + size * d, step), 1e-7
        )
        for computed, rows in zip(
            problem.split(exact.apply(direction)), problem.split(expected), strict=True
        ):
            assert np.linalg.norm(computed - rows) <= 1e-6 * np.linalg.norm(rows) + 1e-9
    direction = random_iterate(problem, 5)
    inexact = equations.linearise(iterate, step, exact=False).apply(direction)
    assert np.linalg.norm(problem.split(inexact - exact.apply(direction)).fluid) > 1e-3


def transposes_and_solves(comm):
    """⟨J x, y⟩ of three kinds of case, which must be ⟨x, Jᵀ y⟩. The solves must invert both."""
    products = []
    for keys in ({}, STEADY, {"solid": None, "fluid.boundaries.interface": "no_slip", "output.probes": {}}):
        equations, step, iterate = vessel(keys, comm)
        problem, jacobian = step.problem, equations.linearise(iterate, step)
        x, y = random_iterate(problem, 6), random_iterate(problem, 7)
        products.append(problem.dot(jacobian.apply(x), y))
        assert products[-1] == pytest.approx(problem.dot(x, jacobian.apply(y, transposed=True)), rel=1e-11)
        for transposed in (False, True):
            missed = jacobian.solve(jacobian.apply(x, transposed), transposed) - x
            assert problem.dot(missed, missed) < 1e-14 * problem.dot(x, x)
    return products


def test_the_transpose_and_the_solves_on_one_and_two_ranks(cli):
    on_two = cli(__file__, ranks=2, program=[sys.executable]).stdout.split()
    assert list(map(float, on_two)) == pytest.approx(transposes_and_solves(MPI.COMM_SELF), rel=1e-7)


@pytest.mark.parametrize("solid", [False, True], ids=["alone", "beside a solid"])
def test_the_derivatives_and_the_solves_with_a_rigid_body(tmp_path, solid):
    ball = {
        "boundary": "ball",
        "centre": [0.3, 0.35],
        "mass": "m",
        "inertia": "m / 50",
        "free": ["y", "angle"],
    }
    ball |= {"stiffness": {"y": "k"}, "damping": {"angle": "k / 100"}, "force": {"angle": "A * t"}}
    keys = {"parameters": {"m": 0.1, "k": 2, "A": 0.3, "mu": 0.02}, "fluid.viscosity": "mu", "time.end": 0.15}
    case = tank(tmp_path, keys | {"bodies.ball": ball | {"motion": {"x": "A * t**2"}}}, solid)
    point = mid_step(step_through(case)[1])
    problem, step, equations = point.problem, point.step, CoupledEquations(point.problem)
    iterate, x, y = (
        point.iterate + 1e-3 * random_iterate(problem, 0),
        *map(partial(random_iterate, problem), (1, 2)),
    )
    jacobian = equations.linearise(iterate, step)
    expected = central_difference(lambda size: residual(equations, iterate + size * x, step), 1e-7)
    for computed, rows in zip(problem.split(jacobian.apply(x)), problem.split(expected), strict=True):
        assert np.linalg.norm(computed - rows) <= 1e-6 * np.linalg.norm(rows)
    assert jacobian.apply(x) @ y == pytest.approx(x @ jacobian.apply(y, transposed=True), rel=1e-11)
    for transposed in (False, True):
        assert_close(jacobian.solve(jacobian.apply(x, transposed), transposed), x)


def test_named_blocks_and_the_mass():
    _, step, iterate = vessel()
    blocks, fluid = Linearisation(step.at(iterate)), step.problem.parts["fluid"]
    velocity = np.zeros(fluid.size)
    velocity[fluid.unknowns.dofs("velocity")[:, 0]] = 1
    # The mesh only slides along the outline and lifts the lid, so the area follows from the lid's height.
    area = velocity @ multiply(blocks.mass("fluid"), velocity)
    outlet = multiply(
        blocks.block("fluid.boundaries.fluid_right.pressure", "velocity"),
        velocity[fluid.unknowns.owned["velocity"]],
    )
    corner = np.flatnonzero((fluid.region.points == 1).all(axis=1))
    assert outlet == pytest.approx(1 + step.at(iterate).mesh.reshape(-1, 2)[corner, 1])
    assert 1.005 < area < 1.1
    gradient, divergence = blocks.block("velocity", "pressure"), blocks.block("pressure", "velocity")
    assert gradient.transpose().convert("dense").getDenseArray() == pytest.approx(
        divergence.convert("dense").getDenseArray()
    )
    assert (
        blocks.block("pressure", "mesh_displacement").norm()
        > 0
        == blocks.block("pressure", "pressure").norm()
    )


if __name__ == "__main__":
    found = transposes_and_solves(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(*found)
