"""A new term takes a form, a key and one place in model/, and then acts in every solver."""

import ast
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from reduced_runs import LID, VERSION_1, Workshop

import fsi_opt
from fsi_opt.case import FluidCondition, SolidCondition, loader, schema
from fsi_opt.case.conditions import Condition
from fsi_opt.case.values import NonNegative
from fsi_opt.errors import InputError
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.solid import SolidModel
from fsi_opt.model.terms import Term, UnknownSymbol
from fsi_opt.rom.compare import history_errors
from fsi_opt.rom.hyper.stepper import HyperSolver
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.solver import FullSolver


# The form.
def proportional(factor, field, test, dx):
    return factor * ufl.dot(field, test) * dx


# The keys.
class Fluid(schema.Fluid):
    drag: NonNegative = 0.0


class Solid(schema.Solid):
    added_density: NonNegative = 0.0


class Case(loader.Case):
    fluid: Fluid | None = None
    solid: Solid | None = None


# The one place.
def add_term(patch, side, constant, field, test):
    def form(s):
        return proportional(s[constant], s[field], s.test(test), s.measure)

    kind = {"fluid": FluidModel, "solid": SolidModel}[side]
    terms = kind._volume_terms
    patch.setattr(kind, "_volume_terms", lambda *given: [*terms(*given), Term("new", side, form)])


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "Case", Case)
    return Workshop(tmp_path)


@pytest.mark.parametrize("method", ["hyper", "lspg", "galerkin", "hybrid"])
@pytest.mark.long
def test_added_inertia_acts_as_a_denser_solid_does(shop, monkeypatch, method):
    short = {"time.end": 0.32}
    light, dense = (shop.run(short | {"solid.density": value}) for value in (2, 5))

    def run(added, model=None):
        return shop.run(short | {"parameters.m": added, "solid.added_density": "m"}, model)

    def miss(found):
        errors = history_errors(found.history, dense.history)
        return max(errors["A_dy"], errors["lid_fy"])

    add_term(monkeypatch, "solid", "solid.added_density", "solid_acceleration", "displacement")
    full = run(3)
    assert miss(full) < 1e-7 and miss(light) > 0.05
    constant = shop.build(full, method=method, pod_tolerance=0)
    assert miss(run(3, constant)) < 1e-3
    ends = run(0), run(5)
    varied = shop.build(*ends, method=method, pod_tolerance=1e-12)
    assert varied.ranges == {"m": (0, 5)}
    assert miss(run(3, varied)) < 0.1 * min(map(miss, ends))
    with pytest.raises(InputError, match=r"solid\.added_density"):
        run(4, constant)


@pytest.mark.parametrize("method", [None, "hyper", "lspg", "galerkin"])
def test_drag_brakes_a_plug_flow_as_it_should(shop, monkeypatch, method):
    """Between slip walls du/dt + c u = 1, which backward Euler solves with (1 − (1 + c Δt)⁻ⁿ) / c."""
    keys = {
        "solid": None,
        "fluid.boundaries": {"fluid_left": {"pressure": 1}, "fluid_right": "do_nothing"},
        "fluid.default_boundary": "slip",
        "fluid.scheme": "bdf1",
        "fluid.drag": "U",
        "time": {"step": 0.1, "end": 0.6},
        "output.probes": {"P": [0.4, 0.6]},
        "output.forces": {},
    }

    def run(drag, model=None):
        return shop.run(keys | {"parameters.U": drag}, model)

    add_term(monkeypatch, "fluid", "fluid.drag", "velocity", "velocity")
    model = shop.build(run(1), run(8), method=method, pod_tolerance=1e-10) if method else None
    exact = (1 - 1.3 ** -np.arange(1.0, 7)) / 3
    assert run(3, model).history["P_ux"] == pytest.approx(exact, rel=1e-4)


def first_step(solver, case):
    made = {
        "full": lambda: FullSolver(case, MPI.COMM_SELF),
        "hyper": lambda: HyperSolver(ModelFile(VERSION_1 / "hyper.h5"), case, MPI.COMM_SELF),
    }
    return made[solver]().try_step(case.time.step)


@pytest.mark.parametrize("solver", ["full", "hyper", "hyper build"])
@pytest.mark.parametrize(
    ("names", "unknown"),
    [
        (("fluid.dreg", "velocity", "velocity"), "fluid.dreg"),
        (("fluid.density", "speed", "velocity"), "speed"),
        (("fluid.density", "velocity", "momentum"), "momentum"),
        # The model has these, but the fluid has no such field, and there is no such equation.
        (("fluid.density", "solid_velocity", "velocity"), "solid_velocity"),
        (("fluid.density", "velocity", "acceleration"), "acceleration"),
    ],
)
def test_an_unknown_name_raises(shop, monkeypatch, solver, names, unknown):
    run = shop.run({"time.end": 0.08}) if solver == "hyper build" else None
    add_term(monkeypatch, "fluid", *names)
    with pytest.raises(UnknownSymbol, match=f"'{unknown}'"):
        shop.build(run, method="hyper") if run else first_step(solver, fsi_opt.load_case(LID))


class Porous(Condition):
    keyword = "porous"


@pytest.mark.parametrize("solver", ["full", "hyper"])
@pytest.mark.parametrize(("side", "tag"), [("fluid", "bottom"), ("solid", "top")])
def test_an_unknown_kind_of_condition_raises(solver, side, tag):
    case = fsi_opt.load_case(LID)
    getattr(case, side).boundaries[tag] = Porous()
    with pytest.raises(AssertionError, match="Porous"):
        first_step(solver, case)


def test_the_reduced_models_name_no_kind_of_condition():
    kinds = {*get_args(FluidCondition), *get_args(SolidCondition)}
    classes, keywords = {kind.__name__ for kind in kinds}, {kind.keyword for kind in kinds}
    fields = {"velocity", "pressure", "displacement"}
    # These are also plain words, or the name of a history column.
    words = keywords - fields - {"free", "fixed", "flow_rate"}
    paths = list((Path(fsi_opt.__file__).parent / "rom").rglob("*.py"))
    assert paths and "windkessel" in words
    for path in paths:
        text = path.read_text(encoding="utf-8")
        nodes = list(ast.walk(ast.parse(text)))
        names = {node.name for node in nodes if isinstance(node, ast.alias)}
        names |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        assert not names & (classes | {"keyword", "boundaries"}), path
        assert not texts & (classes | keywords - fields), path
        assert not re.findall(rf"(?<![a-z])(?:{'|'.join(words)})", text.lower()), path
