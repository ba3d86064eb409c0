"""Fibres, incompressibility, plane stress, damping and registered laws, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.optimize import brentq
from strip import Strip, last_frame
from vessels import ARTERY, MMHG, RUBBER, ring_case, solved

import fsi_opt
from fsi_opt.case import case_from_dict, case_from_yaml, materials
from fsi_opt.case.derivative import derivative
from fsi_opt.discrete.problem import Problem
from fsi_opt.errors import InputError
from fsi_opt.forms.materials import LAWS
from fsi_opt.mesh.load import load_domain
from fsi_opt.model.coefficients import Coefficients
from fsi_opt.solver import FullSolver

MU, LAM = 30.0, 70.0
FIBRED = {"material": "holzapfel", "k1": 20, "k2": 2, "fibre_angle": 60, "dispersion": 0.1}
PULLED = {"middle": "slip", "bottom": "slip"}


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    return Strip(tmp_path_factory.mktemp("strip"))


def deform(strip, boundaries, time=None, **keys):
    solid = {"density": 2, "shear_modulus": MU, "boundaries": boundaries} | keys
    return strip.run(solid=solid, time=time, output={"probes": {"A": strip.point(2.5, 1)}, "fields_every": 1})


def stresses(law, stretches, lam=LAM):
    """Cauchy's principal stresses. Fibres lie at 60° from the third direction towards the first."""
    b, volume = np.array(stretches) ** 2, np.prod(stretches)
    if law == "linear":
        return lam * (sum(stretches) - 3) + 2 * MU * (np.array(stretches) - 1)
    structure = 0.1 + 0.7 * np.array([0.75, 0, 0.25])
    strain = max(structure @ b - 1, 0) * (law == "holzapfel")
    return (
        MU * (b - 1) + lam * np.log(volume) + 4 * 20 * strain * np.exp(2 * strain**2) * structure * b
    ) / volume


def law_keys(law, strip):
    return FIBRED | {"fibres": strip.along.tolist()} if law == "holzapfel" else {"material": law}


@pytest.mark.parametrize("stretch", [1.3, 0.9])
def test_dispersed_fibres_bear_tension_only(strip, stretch):
    thinning = brentq(lambda s: stresses("holzapfel", (stretch, s, 1))[1], 0.3, 2)
    stress, matrix = (stresses(law, (stretch, thinning, 1))[0] for law in ("holzapfel", "neo_hookean"))
    assert (stress == matrix) == (stretch < 1)
    pulled = PULLED | {"end": {"traction": strip.vector(stress * thinning)}}
    result = deform(strip, pulled, lame_lambda=LAM, **law_keys("holzapfel", strip))
    assert np.ravel(strip.components(result, "A_d")) == pytest.approx([(stretch - 1) / 2, thinning - 1])


@pytest.mark.parametrize(
    ("law", "incompressible"), [("linear", False), ("neo_hookean", False), ("neo_hookean", True)]
)
def test_plane_stress_is_uniaxial_stress(strip, law, incompressible):
    stretch, moduli = 1.5, {"poisson_ratio": 0.5} if incompressible else {"lame_lambda": LAM}
    thinning = (
        stretch**-0.5 if incompressible else brentq(lambda s: stresses(law, (stretch, s, s))[1], 0.3, 1)
    )
    stress = np.subtract(*stresses(law, (stretch, thinning, thinning))[:2])
    pulled = PULLED | {"end": {"traction": strip.vector(stress * (1 if law == "linear" else thinning**2))}}
    result = deform(strip, pulled, material=law, plane="stress", **moduli)
    assert np.ravel(strip.components(result, "A_d")) == pytest.approx([0.25, thinning - 1])
    assert np.asarray(last_frame(result.folder / "solid.xdmf")["von_mises"]) == pytest.approx(stress)


@pytest.mark.parametrize("preset", ["direct", "iterative"])
def test_an_incompressible_ring_neither_locks_nor_stalls(tmp_path, preset):
    case = ring_case(tmp_path, RUBBER, 0.0978175).with_overrides({"solvers.preset": preset})
    solver, iterations = solved(case)
    assert solver.monitors()["inner_dx"] == pytest.approx(0.25, rel=1e-3)
    assert iterations <= 7


def test_each_layer_has_its_own_fibres_and_pressure(tmp_path):
    assert ARTERY.inner_radius(100 * MMHG) == pytest.approx(1.26213, abs=1e-5)
    artery = replace(ARTERY, layers=(ARTERY.layers[0] | {"dispersion": 0.1}, ARTERY.layers[1]))
    moved = solved(ring_case(tmp_path, artery, 100 * MMHG))[0].monitors()["inner_dx"]
    assert 0.71 + moved == pytest.approx(artery.inner_radius(100 * MMHG), rel=1e-3)


@pytest.mark.long
def test_an_incompressible_layer_beside_a_compressible_one(strip):
    far = {"poisson_ratio": 0.5}
    squeezed = PULLED | {"top": "slip", "end": {"traction": strip.vector(-1)}}
    result = deform(strip, squeezed, material="linear", lame_lambda=LAM, materials={"far": far})
    assert strip.components(result, "A_d")[0] == pytest.approx(-0.25 / (LAM + 2 * MU))


def test_undamped_newmark_gets_a_warning_in_an_incompressible_solid(tmp_path):
    case = ring_case(tmp_path, RUBBER, 0.05)
    case = case.with_overrides({"time": {"step": 0.1, "end": 1}, "solid.scheme": "newmark"})
    assert "pressure swings" in FullSolver(case, MPI.COMM_SELF).warnings()[0]
    damped = case.with_overrides({"solid.newmark": {"gamma": 0.52, "beta": 0.2601}})
    assert not FullSolver(damped, MPI.COMM_SELF).warnings()


def test_an_incompressible_solid_that_cannot_move_is_refused(strip):
    with pytest.raises(InputError, match=r"poisson_ratio.*nothing sets its pressure"):
        deform(strip, PULLED | {"top": "slip", "end": "fixed"}, material="linear", poisson_ratio=0.5)


@pytest.mark.parametrize("damping", [{"mass": 4}, {"stiffness": 0.01}], ids=str)
def test_rayleigh_damping_of_a_mode(tmp_path, damping):
    strip, omega = Strip(tmp_path, angle=0), np.pi * np.sqrt((LAM + 2 * MU) / 2)
    keys = {"material": "neo_hookean", "lame_lambda": LAM, "scheme": "newmark", "damping": damping}
    keys["initial_velocity"] = ["1e-4 * sin(pi * (x - 2))", 0]
    solid = {"density": 2, "shear_modulus": MU, "boundaries": PULLED | {"top": "slip"}} | keys
    result = strip.run(solid=solid, time={"step": 0.002, "end": 0.3}, output={"probes": {"A": [2.5, 1]}})
    decay, t = (damping.get("mass", 0) + damping.get("stiffness", 0) * omega**2) / 2, result.history["time"]
    damped = np.sqrt(omega**2 - decay**2)
    exact = 1e-4 / damped * np.exp(-decay * t) * np.sin(damped * t)
    assert result.history["A_dx"] == pytest.approx(exact, abs=0.01 * exact.max())


@pytest.mark.long
def test_stiffness_damping_spares_a_spinning_body(tmp_path):
    solid = {"material": "neo_hookean", "density": 2, "shear_modulus": 3e4, "lame_lambda": 7e4}
    solid |= {
        "scheme": "newmark",
        "damping": {"stiffness": 1e-4},
        "initial_velocity": ["0.5 - y", "x - 2.25"],
    }
    energy = (
        Strip(tmp_path, angle=0).run(solid=solid, time={"step": 0.02, "end": 1}).history["kinetic_energy"]
    )
    assert energy[-1] == pytest.approx(energy[0], rel=1e-3)


@pytest.fixture
def own_laws(monkeypatch):
    monkeypatch.setattr(materials, "_law_names", list(materials.BUILT_IN_LAWS))
    monkeypatch.setattr(materials, "_registered_keys", {})
    monkeypatch.setitem(LAWS, "holzapfel", LAWS["holzapfel"])
    monkeypatch.setitem(LAWS, "corded", None)


def corded(E, moduli):
    cords = sum(ufl.dot(fibre, E * fibre) ** 2 for fibre in moduli.fibres)
    return moduli.mu * ufl.inner(E, E) + moduli.constants["share"] * moduli.constants["cord"] / 4 * cords


def test_a_registered_law_has_constants_and_fibres(strip, own_laws, tmp_path):
    fsi_opt.register_material(
        "corded", corded, small_strain=True, constants={"cord": None, "share": 0.5}, fibres=True
    )
    solid = {"material": "corded", "density": 1, "shear_modulus": MU, "lame_lambda": 0, "fibre_angle": 90}
    solid |= {"fibres": {"axis": ["middle", "end"]}, "constants": {"cord": "2 * K"}}
    solid["boundaries"] = PULLED | {"end": {"traction": strip.vector(1)}}
    case = strip.case(solid=solid, parameters={"K": 40}, output={"probes": {"A": strip.point(2.5, 1)}})
    assert strip.components(fsi_opt.run(case, tmp_path / "run"), "A_d")[0] == pytest.approx(
        0.5 / (2 * MU + 40)
    )
    assert Coefficients(derivative(case, "K")).constants["solid.constants.cord"] == 2
    with pytest.raises(InputError, match=r"constants.shear: corded does not use this.*share"):
        case.with_overrides({"solid.constants.shear": 1})
    with pytest.raises(InputError, match=r"constants.cord: corded requires"):
        case.with_overrides({"solid.constants": None})


def test_a_script_may_still_register_its_own_holzapfel(own_laws):
    fsi_opt.register_material("holzapfel", LAWS["neo_hookean"].energy)
    assert solid_case({"material": "holzapfel"}).solid.common.constants == {}


def solid_case(keys):
    solid = {"density": 1, "shear_modulus": 1, "poisson_ratio": 0.3, "boundaries": {"clamp": "fixed"}} | keys
    return case_from_dict({"mesh": {"geometry": "beam"}, "solid": solid, "time": {"steady": True}})


@pytest.mark.parametrize(
    ("fibres", "tags"),
    [
        ({"axis": ["inlet", "left", "right"]}, ("inlet", "left", "right")),
        ({"axis": [1, 2]}, ("1", "2")),
        ({"axis": [0, 0, 1]}, ()),
        ({"axis": ["-y", "x"]}, ()),
        ([1, 2], ()),
    ],
    ids=str,
)
def test_tags_are_told_from_a_vector_and_stay_so_when_stored(fibres, tags):
    case = solid_case(FIBRED | {"fibres": fibres})
    assert case.solid.fibres.tags == case_from_yaml(case.to_yaml()).solid.fibres.tags == tags


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (FIBRED, "solid.fibres: holzapfel requires this key. Give"),
        (FIBRED | {"fibres": [1, 0], "k2": None}, "solid.k2: holzapfel requires"),
        (FIBRED | {"fibres": [1, 0], "dispersion": 0.4}, "dispersion: must be at most 0.333"),
        ({"k1": 1}, "solid.k1: saint_venant_kirchhoff does not use this. Set `material: holzapfel`"),
        (FIBRED | {"fibres": {"axis": "inlet"}}, "fibres.axis: expected two or more tags"),
        (FIBRED | {"fibres": {"axis": ["clamp", "clamp"]}}, "fibres.axis: .*'clamp' twice"),
        (FIBRED | {"fibres": ["t", 1]}, "cannot depend on t"),
        (FIBRED | {"fibres": ["w", 1]}, r"fibres\[0\]: cannot read 'w'"),
        (FIBRED | {"fibres": [0, 0]}, "fibres.axis: this is zero or not finite at"),
        (FIBRED | {"fibres": [1, 0, 1]}, r"in the plane, or be \[0, 0, 1\]"),
        (FIBRED | {"fibres": {"axis": ["clamp", "nowhere"]}}, "fibres.axis: .*nowhere"),
    ],
)
def test_faults_in_the_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        FullSolver(solid_case(keys), MPI.COMM_SELF)


def test_plane_stress_is_refused_in_3d():
    with pytest.raises(InputError, match=r"solid.plane: plane stress is for 2D"):
        FullSolver(fsi_opt.bundled_case("tube", {"solid.plane": "stress"}), MPI.COMM_SELF)


@pytest.mark.long
def test_fibres_follow_the_branches_of_a_bifurcation():
    keys = {f"solid.{key}": value for key, value in FIBRED.items()}
    keys |= {"solid.fibres.axis": ["inlet", "internal", "external"], "fluid": None, "output": None}
    problem = Problem(case := fsi_opt.bundled_case("bifurcation", keys), MPI.COMM_SELF, load_domain(case))
    solid = problem.parts["solid"]
    axis, hoop = (solid.fixed_fields[f"solid.fibres.{name}"] for name in ("axis", "hoop"))
    for tag, sense in (("inlet", -1), ("internal", 1), ("external", 1)):
        along = solid.region.surface([tag]).normals[0, 0]  # Each vessel's axis passes through the origin.
        outer = solid.region.points @ along > 0.8 * (solid.region.points @ along).max()
        outer &= np.linalg.norm(np.cross(solid.region.points, along), axis=1) < 0.005
        around = np.cross(solid.region.points[outer], sense * along)
        around /= np.linalg.norm(around, axis=1, keepdims=True)
        assert (axis[outer] @ (sense * along)).min() > np.cos(np.radians(3))
        # The hoop follows the wall's normal, which the coarse mesh gives less well at a few nodes.
        angles = np.degrees(np.arccos(np.vecdot(hoop[outer], around).clip(-1, 1)))
        assert np.percentile(angles, 95) < 3 and angles.max() < 7
