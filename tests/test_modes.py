"""`fsi-opt modes` against exact eigenvalues, and against runs in time."""

import importlib
import json
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
import scipy.optimize
from conftest import FSI_OPT, finish_program, start_program
from scipy.special import j1, y1
from strip import Strip

import fsi_opt
from fsi_opt.algebra.recycling import RecyclingGmres
from fsi_opt.case import case_from_dict

sys.path.insert(0, str(Path(__file__).parent.parent / "benchmarks"))
bench = importlib.import_module("eigenmodes")
sys.path.pop(0)

COLUMN = """
DefineConstant[L = 20];
Point(1) = {0, 0, 0}; Point(2) = {L, 0, 0}; Point(3) = {L, 1, 0}; Point(4) = {0, 1, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 21; Transfinite Curve{2, 4} = 2; Transfinite Surface{1}; Recombine Surface{1};
Physical Surface("solid") = {1}; Physical Curve("foot") = {4}; Physical Curve("head") = {2};
"""
RING = 2.555042


def eigenvalues(case, key="modes", **options):
    return bench.eigenvalues(fsi_opt.modes(case, **options)[key])


def test_a_free_ring_has_three_rigid_modes_and_then_pairs():
    found = eigenvalues(bench.case("ring"), count=7)
    assert not found[:3].any()
    assert not found.real.any()
    assert found[3:5].imag == pytest.approx([RING, RING], rel=2e-3)
    assert found[5] == pytest.approx(found[6])


def test_rayleigh_damping_even_beyond_critical():
    squares = -(eigenvalues(bench.case("ring"), count=7)[3:] ** 2)
    for mass, stiffness in ((0.2, 0.01), (10, 0)):
        damping = {"solid.damping": {"mass": mass, "stiffness": stiffness}}
        found = eigenvalues(bench.case("ring", damping), count=7)
        half = (mass + stiffness * squares) / 2
        assert np.count_nonzero(found) == 4
        assert found[found != 0] == pytest.approx(np.sqrt((half**2 - squares).real + 0j) - half, rel=1e-6)


def test_pressure_stiffens_a_free_ring():
    """A thin ring's ω² grows by the factor 1 + p / p₀, where p₀ = 3 EI / r³ buckles it from outside."""
    buckling = 3 * 1e6 / (1 - 0.3**2) * 0.1**3 / 12
    keys = {"solid.boundaries": {"bore": {"pressure": f"{buckling} * ramp(t, 5)"}}}
    found = eigenvalues(bench.case("ring", keys), count=4)
    assert not found[:3].any()
    assert found[3].imag == pytest.approx(RING * 2**0.5, rel=0.02)


def test_an_incompressible_layer_in_shear(tmp_path):
    solid = {"material": "neo_hookean", "density": 2, "shear_modulus": 8, "poisson_ratio": 0.5}
    strip = Strip(tmp_path, "quadrilateral", angle=np.pi / 2, cells=(1, 8))
    sides = {"displacement": [0, None]}
    case = strip.case(solid=solid | {"boundaries": {"bottom": "fixed", "middle": sides, "end": sides}})
    # A quarter of a shear wave fits into the height, 1.
    assert eigenvalues(case, count=1) == pytest.approx([2j * np.pi / 2], rel=1e-4)


@pytest.fixture
def column(tmp_path):
    (tmp_path / "column.geo").write_text(COLUMN)

    def case(load):
        solid = {"density": 1, "young_modulus": 1e4, "poisson_ratio": 0}
        keys = {
            "parameters": {"P": 0.5, "L": 20},
            "mesh": {"file": "column.geo", "options": {"L": "L"}},
            "solid": solid | {"boundaries": {"foot": "fixed", "head": load}},
            "time": {"steady": True},
        }
        return case_from_dict(keys, tmp_path)

    return case


@pytest.mark.long
def test_eulers_column_buckles_by_its_load_or_its_length(column):
    bending, case = 1e4 / 12, column({"traction": ["-P", 0]})
    found = fsi_opt.modes(case, onset=("P", 1, 9), count=2)
    assert found["onset"] == pytest.approx(np.pi**2 * bending / (2 * 20) ** 2, rel=3e-3)
    found = fsi_opt.modes(case.with_overrides({"parameters.P": 4}), onset=("L", 30, 15), count=2)
    assert found["onset"] == pytest.approx(np.pi / 2 * np.sqrt(bending / 4), rel=3e-3)
    with pytest.raises(fsi_opt.SolverError, match="is stable at P = 1 and 2"):
        fsi_opt.modes(case, onset=("P", 1, 2))
    with pytest.raises(fsi_opt.SolverError, match="is unstable at both P = 8 and 9"):
        fsi_opt.modes(case, onset=("P", 8, 9))


def test_becks_column_flutters_under_a_load_that_turns_with_it(column):
    found = fsi_opt.modes(column({"pressure": "P"}), onset=("P", 10, 50), count=2)
    assert found["onset"] == pytest.approx(20.05 * 1e4 / 12 / 20**2, rel=0.03)
    assert 2 * np.pi * found["onset_frequency"] == pytest.approx(11.02 * np.sqrt(1e4 / 12) / 20**2, rel=0.03)


def test_the_exact_added_mass_has_the_published_value():
    assert bench.added_mass(1j, 0.01) == pytest.approx(2.20863 - 0.72181j, abs=1e-5)


@pytest.mark.parametrize(("kind", "count"), [("rigid", None), ("elastic", 3)])
def test_a_cylinder_in_an_annulus(kind, count):
    result, true = fsi_opt.modes(bench.case(f"annulus-{kind}"), count=count), bench.annulus_eigenvalue(0.01)
    # The elastic one turns, more slowly, and moves in both directions.
    found, dry = (bench.eigenvalues(result[key])[-2:] for key in ("modes", "dry_modes"))
    assert len(found) == (2 if count else 1)
    assert found.imag == pytest.approx(true.imag, rel=2e-3)
    assert found.real == pytest.approx(true.real, rel=1e-2)
    assert dry == pytest.approx(1j * np.sqrt(4 / 1.5), rel=1e-4)
    assert result["stable"]


def test_a_body_that_may_also_turn_freely():
    keys = {"free": ["y", "angle"], "centre": [0, 0], "inertia": 1}
    case = bench.case("annulus-rigid", {f"bodies.cylinder.{key}": value for key, value in keys.items()})
    assert eigenvalues(case, count=1) == pytest.approx([bench.annulus_eigenvalue(0.01)], rel=2e-3)


@pytest.mark.long
def test_meshes_that_do_not_match(tmp_path):
    script = (bench.CASES / "rings.geo").read_text()
    (tmp_path / "solid.geo").write_text(script.replace("around + 1", "5"))
    files = {"fluid": str(bench.CASES / "rings.geo"), "solid": str(tmp_path / "solid.geo")}
    found = eigenvalues(bench.case("annulus-elastic", {"mesh.file": files}), count=3)
    assert found[1:] == pytest.approx([bench.annulus_eigenvalue(0.01)] * 2, rel=3e-3)


def test_a_fluid_at_rest_swirls_longest():
    case = bench.case("annulus-rigid", {"bodies": {}, "fluid.boundaries.middle": "no_slip"})
    number = scipy.optimize.brentq(lambda k: j1(k) * y1(2 * k) - j1(2 * k) * y1(k), 2, 4)
    found = eigenvalues(case, count=3)
    assert found[0] == pytest.approx(-0.01 * number**2, rel=1e-3)
    # The next is repeated, as the mesh is the same when turned by a quarter.
    assert found[1] == pytest.approx(found[2], rel=1e-6)
    assert found[0].real > found[1].real


def test_a_plug_of_fluid_between_a_windkessel_and_an_elastic_layer(tmp_path):
    """The layer is so light that it is a spring, of stiffness 1 / 0.5."""
    outlet = {"windkessel": {"proximal_resistance": 0.1, "distal_resistance": 5, "compliance": 0.5}}
    walls = {"bottom": "slip", "top": "slip"}
    fluid = {"density": 1, "viscosity": 0.01, "boundaries": walls | {"start": outlet}}
    solid = {"density": 1e-8, "young_modulus": 1, "poisson_ratio": 0, "boundaries": walls | {"end": "fixed"}}
    strip = Strip(tmp_path, "quadrilateral")
    # The impedances of the plug, the Windkessel and the spring add up to nothing.
    s = np.polynomial.Polynomial([0, 1])
    roots = (((2 * s + 0.1) * s + 2) * (1 + 2.5 * s) + 5 * s).roots()
    found = eigenvalues(strip.case(fluid=fluid, solid=solid), count=1)
    assert found == pytest.approx([roots[roots.imag.argmax()]], rel=1e-5)

    roots = ((2 * s + 0.1) * (1 + 2.5 * s) + 5).roots()
    alone = fluid | {"viscosity": 2, "boundaries": fluid["boundaries"] | {"middle": "do_nothing"}}
    assert eigenvalues(strip.case(fluid=alone), count=1) == pytest.approx(
        [roots[roots.imag.argmax()]], rel=1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize(("enclosed", "step"), [(False, 0.005), (True, 0.001)])
def test_a_bent_lid_over_a_flow_rings_as_in_a_run(tmp_path, enclosed, step):
    """With a moving inlet and a Windkessel; or over a stirred cavity, whose volume it must keep."""
    outlet = {"windkessel": {"proximal_resistance": 0.5, "distal_resistance": 3, "compliance": 0.2}}
    boundaries = {"bottom": "no_slip", "fluid_left": {"flow_rate": 1}, "fluid_right": outlet}
    lid = {"solid_left": "slip", "solid_right": "fixed"}
    if enclosed:
        stirred = {"velocity": ["16*x**2*(1 - x)**2", 0]}
        boundaries = {"bottom": stirred, "fluid_left": "no_slip", "fluid_right": "no_slip"}
        lid["top"] = {"pressure": "200*x * ramp(t, 20)"}
    keys = {
        "mesh": {"geometry": "two_box", "options": {"cells": 4}},
        "fluid": {"density": 1, "viscosity": 0.05, "boundaries": boundaries},
        "solid": {"density": 4, "young_modulus": 2000, "poisson_ratio": 0.3, "boundaries": lid},
        "time": {"step": step, "end": 40 + 1000 * step},
        "coupling": {"tolerance": 1e-10},
        "output": {"probes": {"tip": [0, 1.1]}, "fields_every": 0},
    }
    case = case_from_dict(keys)
    (mode,) = eigenvalues(case, count=1)
    damped = {"time": {"step": 0.5, "end": 40}, "solid.scheme": "bdf2"}
    steady = fsi_opt.run(case.with_overrides(damped), tmp_path / "steady")
    assert steady.history["tip_dy"][-1] > 0.02
    kicked = {"solid.body_force": [0, f"1e-2 * x * exp(-((t - 40)/{20 * step} - 5)**2)"]}
    history = fsi_opt.run(case.with_overrides(kicked), tmp_path / "run", start_from=steady.folder).history
    exponent = bench.fitted(history["time"][200::4], history["tip_dy"][200::4], mode, terms=20)
    assert (mode.real, mode.imag) == pytest.approx((exponent.real, exponent.imag), rel=3e-3)


@pytest.mark.long
def test_a_cylinder_starts_to_shed():
    found = fsi_opt.modes(bench.case("cylinder"), count=1, onset=("Re", 40, 50))
    assert found["onset"] == pytest.approx(46.6, rel=0.02)
    assert found["modes"][0]["growth_rate"] == pytest.approx(0, abs=1e-5)
    assert 2 * np.pi * found["modes"][0]["frequency"] == pytest.approx(0.744, rel=0.02)


@pytest.mark.long
def test_a_cylinder_ahead_of_its_pivot_swings_away_once_the_drag_outdoes_the_spring(tmp_path):
    """The mesh is not symmetric, so the onset is a fold, which comes a little early."""
    body = {
        "boundary": "wall",
        "inertia": 1,
        "centre": [2, 0],
        "free": ["angle"],
        "stiffness": {"angle": "k"},
    }
    keys = {"parameters": {"Re": 5, "k": 4}, "mesh.options.size": 3}
    keys["fluid.boundaries"] = {"inlet": {"velocity": [1, 0]}, "outlet": "do_nothing", "sides": "slip"}
    case = bench.case("cylinder", keys | {"bodies.b": body})
    found = fsi_opt.modes(case, onset=("k", 8, 2))
    assert found["onset_frequency"] == 0
    # Under a small moment the angle is moment / (k − onset).
    pushed = {"parameters.k": 6, "bodies.b.force.angle": 1e-3, "output.fields_every": 0}
    angle = fsi_opt.run(case.with_overrides(pushed), tmp_path / "run").history["b_angle"][-1]
    unpushed = case.with_overrides(pushed | {"bodies.b.force.angle": -1e-3})
    angle -= fsi_opt.run(unpushed, tmp_path / "other").history["b_angle"][-1]
    assert found["onset"] == pytest.approx(6 - 2e-3 / angle, rel=0.05)


@pytest.mark.long
def test_the_command_on_two_ranks_writes_shapes_and_a_report(cli, tmp_path):
    arguments = "modes", bench.CASES / "annulus-rigid.yaml", "--set", "parameters.nu=0.1", "-o", "out"
    result = json.loads(cli(*arguments, "--json", ranks=2).stdout)
    assert result == json.loads((tmp_path / "out" / "modes.json").read_text())
    assert bench.eigenvalues(result["modes"]) == pytest.approx([bench.annulus_eigenvalue(0.1)], rel=1e-3)
    reader = pyvista.get_reader(tmp_path / "out" / "fluid.xdmf")
    assert reader.time_values == [1]
    grid = reader.read()
    # The fluid on the body moves with it.
    on_body = np.linalg.norm(grid.points, axis=1) < 1 + 1e-6
    shift, velocity = (
        (grid[name] + 1j * grid[f"{name}_imag"])[on_body] for name in ("displacement", "velocity")
    )
    assert np.abs(shift[:, 1]).min() > 0.1
    assert velocity == pytest.approx(bench.eigenvalues(result["modes"]) * shift, abs=1e-5)
    assert "mode-1.png" in {path.name for path in (tmp_path / "out" / "report-pictures").iterdir()}
    assert "--overwrite" in cli(*arguments, status=2).stderr


def test_only_our_own_files_are_replaced(tmp_path):
    (mine := tmp_path / "solid.xdmf").write_text("mine")
    with pytest.raises(fsi_opt.InputError, match=r"your solid\.xdmf"):
        fsi_opt.modes(bench.case("ring"), tmp_path, overwrite=True)
    assert mine.read_text() == "mine"


def test_a_signal_stops_the_search_and_leaves_nothing(tmp_path):
    process = start_program(
        FSI_OPT, ["modes", bench.CASES / "annulus-elastic.yaml", "--count", 40], cwd=tmp_path
    )
    assert "Finding mode 1" in process.stderr.readline()
    process.send_signal(signal.SIGTERM)
    finish_program(process, status=4)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "keys", "options", "message"),
    [
        ("annulus-rigid", {"contact.gap": 0.01}, {}, "does not work with contact"),
        ("annulus-rigid", {"bodies.cylinder.force.y": "sin(t)"}, {}, r"force\.y.*no limit"),
        ("ring", {"solid.body_force": [0, "cos(t)"]}, {}, r"body_force.*no limit"),
        ("ring", {}, {"count": 0}, "--count 0"),
        ("cylinder", {}, {"onset": ("re", 1, 2)}, "not a parameter.*Re"),
        ("cylinder", {}, {"onset": ("Re", 1, 1)}, "two different"),
        ("cylinder", {}, {"onset": ("Re", -1, 1)}, "viscosity"),
        ("ring", {"parameters.a": 1}, {"onset": ("a", 1, 2)}, "do not depend on 'a'"),
    ],
)
def test_refusals(name, keys, options, message):
    with pytest.raises(fsi_opt.InputError, match=message):
        fsi_opt.modes(bench.case(name, keys), **options)


def test_a_falling_body_has_no_steady_state():
    with pytest.raises(fsi_opt.SolverError, match=r"No steady state.*loads on a free body balance"):
        fsi_opt.modes(bench.case("ring", {"solid.body_force": [0, -1]}))


def test_recycled_directions_save_products():
    generator, products = np.random.default_rng(0), []
    # A rotation, on which a step along the residual gains nothing.
    matrix = np.eye(60) + 0j
    matrix[:2, :2], matrix[2:8, 2:8] = [[0, 1], [-1, 0]], generator.standard_normal((6, 6))
    gmres = RecyclingGmres(lambda x: products.append(1) or matrix @ x, 60, 1e-12)
    for right_side in [np.eye(60)[0], *np.pad(generator.standard_normal((5, 8)), ((0, 0), (0, 52)))]:
        assert matrix @ gmres(right_side) == pytest.approx(right_side, abs=1e-10)
    assert len(products) <= 8
