"""The vectorised kernels against dolfinx's, and their derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from reduced_runs import LID
from stepping import difference, step_through

import fsi_opt
from fsi_opt.case import load_case, materials
from fsi_opt.discrete import compiler
from fsi_opt.discrete.assembly import Assembly
from fsi_opt.discrete.spaces import Numbering, Space
from fsi_opt.forms.materials import LAWS
from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tape import OPERATIONS
from fsi_opt.kernels.tracing import Untraceable, trace
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.region import distribute
from fsi_opt.model import monitors
from fsi_opt.model.model import Model
from fsi_opt.model.terms import VECTOR

WINDKESSEL = {"proximal_resistance": 0.5, "distal_resistance": 2, "compliance": 0.05}
EVERY_TERM = {
    "fluid.stabilization": "supg",
    "fluid.backflow": 1,
    "fluid.boundaries.fluid_right": {"windkessel": WINDKESSEL},
    "fluid.default_boundary": "slip",
    "solid.boundaries.solid_right": {"robin": {"stiffness": 50, "damping": 2}},
    "output": {},
}
#: Each law is tried on one kind of cell.
CELLS = {
    "triangle": "mooney_rivlin",
    "quadrilateral": "neo_hookean",
    "tetrahedron": "saint_venant_kirchhoff",
    "hexahedron": "linear",
}
#: The terms whose matrices are compared, as dolfinx is slow to compile these. None stands for all.
MATRICES = {
    "triangle": None,
    "quadrilateral": ["Navier-Stokes", "elastodynamics of solid"],
    "tetrahedron": ["Navier-Stokes", "backflow", "elastodynamics of solid"],
    "hexahedron": ["backflow", "elastodynamics of solid"],
}
SHORT, COLUMNS = {"time.end": 0.12, "coupling.tolerance": 1e-10}, ("A_dx", "A_dy", "lid_fx", "lid_fy")


def curved_model(cell_type):
    """The lid with every kind of term, on a mesh that is bent so that no cell is affine."""
    dimension = 3 if cell_type.endswith("hedron") else 2
    vector = [1, 2, 3][:dimension]
    loads = {
        "fluid.body_force": vector,
        "solid.body_force": vector,
        "fluid.boundaries.fluid_left": {"pressure": 1},
        "fluid.boundaries.bottom": {"traction": vector},
        "solid.boundaries.solid_left": {"traction": vector},
    }
    mesh = {"mesh.options": {"cells": 3, "cell_type": cell_type}, "solid.material": CELLS[cell_type]}
    case = load_case(LID, EVERY_TERM | loads | mesh)
    domain = load_domain(case)
    bent = {
        name: replace(side, points=side.points + 0.08 * np.sin(3 * np.roll(side.points, 1, axis=1)))
        for name, side in (("fluid", domain.fluid), ("solid", domain.solid))
    }
    return Model(case, distribute(MPI.COMM_SELF, replace(domain, **bent)))


def random_values(region, written):
    """Displacements are small enough to turn no cell inside out."""
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.2, 0.8) for name in written.constants}
    for name in written.fields:
        space = Space(region, written.element(name))
        size = 2e-3 if name.endswith(("displacement", "iterate")) else 1
        values[name] = size * random.normal(size=space.count * space.width)
    return values


def assert_same(ours, theirs, name):
    assert np.abs(ours - theirs).max() <= 1e-11 * np.abs(theirs).max() > 0, name


@pytest.fixture(scope="module", params=CELLS)
def model(request):
    return curved_model(request.param)


@pytest.fixture(autouse=True)
def unoptimised_references(monkeypatch):
    """dolfinx's kernels run on a few cells here, so compiling them is all that they cost."""
    options = compiler._jit_options
    monkeypatch.setattr(
        compiler, "_jit_options", lambda folder: options(folder) | {"cffi_extra_compile_args": ["-O0", "-g0"]}
    )


def both_kernels(model, term):
    """An Assembly of each kind, and values for the term's symbols."""
    region = model.sides[term.side].region
    pair = [Assembly(region, model.symbols, kernels) for kernels in ("vectorised", "dolfinx")]
    return pair, random_values(region, pair[0].written(term))


def rows_of(model, term):
    side = model.sides[term.side]
    return Numbering(side.region, {unknown.name: unknown.element for unknown in side.unknowns})


def test_residuals(model):
    assert len(model.terms) == 11
    for term in model.terms:
        (pair, values), rows = both_kernels(model, term), rows_of(model, term)
        assert_same(*(each.vector([term], rows)(values) for each in pair), term.name)


def assert_same_matrices(model, term, columns, dependence):
    (pair, values), rows = both_kernels(model, term), rows_of(model, term)
    slopes = {name: 1.5 + number for number, name in enumerate(dependence)}
    if not dependence.keys().isdisjoint(values):
        matrices = (each.matrix([term], rows, columns, dependence)(values, slopes) for each in pair)
        assert_same(*matrices, term.name)


def test_jacobians(model, optimised):
    chosen = MATRICES[model.fluid.region.cell_type]
    for side in model.sides.values():
        dependence = {name: each.name for each in side.unknowns for name in (each.name, *each.rates)}
        for term in side.terms + side.corrections:
            if chosen is None or term.name in chosen:
                assert_same_matrices(model, term, rows_of(model, term), dependence)


@pytest.mark.long
def test_shape_derivatives(model):
    region, dependence = model.fluid.region, {"mesh_displacement": "mesh", "mesh_velocity": "mesh"}
    chosen = ["backflow"] if region.dimension == 3 else MATRICES[region.cell_type]
    for term in model.fluid.terms:
        if chosen is None or term.name in chosen:
            assert_same_matrices(model, term, Numbering(region, {"mesh": VECTOR}), dependence)


def test_values_at_points(model):
    points = np.random.default_rng(1).uniform(0, 1 / 3, (5, model.fluid.region.dimension))
    solid = model.solid, model.solid.pieces[0]
    for each in (
        monitors.fluid_survey(model.fluid),
        monitors.solid_survey(*solid),
        monitors.stresses(model.solid, ["von_mises"])[0],
    ):
        pair, values = both_kernels(model, each)
        ours, theirs = (assembly.at_points(each, points)(values) for assembly in pair)
        for quantity in range(theirs.shape[2]):
            assert_same(ours[..., quantity], theirs[..., quantity], (each.side, quantity))


@pytest.mark.long
def test_a_run_on_two_ranks_with_dolfinxs_kernels(cli, tmp_path):
    keys = SHORT | {"fluid.boundaries.fluid_right": {"windkessel": WINDKESSEL}}
    options = [f"--set={key}={value}" for key, value in (keys | {"solvers.kernels": "dolfinx"}).items()]
    cli("run", LID, "-o", "out", *options, ranks=2)
    ours, _ = step_through(load_case(LID, keys))
    assert difference(fsi_opt.Result(tmp_path / "out").history, ours, COLUMNS) < 1e-7


def test_a_law_that_no_tape_can_hold_runs_through_dolfinx(monkeypatch):
    """Hooke's law with tr E written as tan(atan2(tr E, 1))."""

    def energy(E, moduli):
        return moduli.mu * ufl.inner(E, E) + moduli.lam / 2 * ufl.tan(ufl.atan2(ufl.tr(E), 1)) ** 2

    monkeypatch.setattr(materials, "_law_names", [*materials._law_names])
    monkeypatch.setitem(LAWS, "roundabout", None)
    fsi_opt.register_material("roundabout", energy)
    history, solver = step_through(load_case(LID, SHORT | {"solid.material": "roundabout"}))
    assert difference(history, step_through(load_case(LID, SHORT))[0], COLUMNS) < 1e-7
    solid = solver.problem.parts["solid"]
    written = solid.assembly.written(solid.model.terms[0])
    fields = {symbol: name for name, symbol in [*written.fields.items(), *written.tests.items()]}
    with pytest.raises(Untraceable, match="Atan2"):
        trace(written.form.integrals()[0].integrand(), fields, dict.fromkeys(written.constants.values(), 0))


def assert_gradient(write, inputs):
    """`write(recorder, a, b, c)` records a function of three inputs."""
    recorder = Recorder()
    leaves = [recorder.leaf("input", number) for number in range(3)]
    # With the factor, the operation's adjoint is not 1, and every input is used.
    output = recorder.product(write(recorder, *leaves), recorder.sum(leaves))
    tape, _ = recorder.tape([output, *recorder.gradient(output, leaves)])
    shifts = 1e-6 * np.eye(3)[:, :, None]
    expected = [(tape(inputs + shift, [])[0] - tape(inputs - shift, [])[0]) / 2e-6 for shift in shifts]
    np.testing.assert_allclose(tape(inputs, [])[1:], expected, rtol=1e-6, atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_gradient_of_an_operation(name):
    def write(recorder, a, b, c):
        if name == "choose":
            return recorder.apply(name, recorder.apply("less", a, b), b, c)
        return recorder.apply(
            name, *([a, b] if name in ("add", "multiply", "divide", "pow", "less") else [a])
        )

    random = np.random.default_rng(2)
    signs = 1 if name in ("pow", "ln", "sqrt") else random.choice([-1, 1], (3, 20))
    assert_gradient(write, signs * random.uniform(0.2, 0.9, (3, 20)))


@pytest.mark.parametrize("exponent", [-3, -1.5, -0.5, 0, 1 / 3, 0.5, 1, 2, 2.5, 4])
def test_a_fixed_power_and_its_gradient(exponent):
    def write(recorder, a, b, c):
        return recorder.apply("pow", a, recorder.number(exponent))

    inputs, recorder = np.random.default_rng(3).uniform(0.2, 2, (3, 20)), Recorder()
    assert_gradient(write, inputs)
    tape, _ = recorder.tape([write(recorder, recorder.leaf("input", 0), None, None)])
    np.testing.assert_allclose(tape(inputs, [])[0], inputs[0] ** exponent)
