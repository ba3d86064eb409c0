"""Shear-thinning viscosity, the profiles of an inflow, and VMS."""

import numpy as np
import pytest
from exact_flows import BLOOD, thinning_flow, womersley_channel, womersley_pipe
from mpi4py import MPI
from reduced_runs import LID, Workshop
from scipy.integrate import simpson
from strip import Strip, last_frame
from test_jacobians import assert_close, central_difference, random_iterate, residual, vessel
from test_reduced_conditions import WIDENING

from fsi_opt.case import bundled_cases, case_from_yaml, load_case
from fsi_opt.errors import InputError
from fsi_opt.rom.compare import history_errors
from fsi_opt.solver import FullSolver

WALLS = {"bottom": "no_slip", "top": "no_slip"}
#: For the lid, whose shear rates are about 4.
THINNING = {
    "zero_shear": 0.4,
    "infinite_shear": 0.02,
    "relaxation_time": 2,
    "transition": 0.644,
    "power": 0.4,
}
PULSING = {"flow_rate": "U * (0.5 + sin(2*pi*t/0.4)) * ramp(t, 0.1)", "profile": "womersley"}


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    return Strip(tmp_path_factory.mktemp("strip"), cells=(3, 16))


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("runs"))


@pytest.mark.parametrize("stabilization", ["none", "vms"])
def test_shear_thinning_flow_has_its_profile_force_wall_shear_and_dissipation(strip, stabilization):
    stress, length = 0.3, 2
    ends = {"start": {"pressure": 2 * stress * length}, "middle": "do_nothing"}
    fluid = {"density": 1e-3, "viscosity": {"carreau_yasuda": BLOOD}, "stabilization": stabilization}
    output = {"probes": {"P": strip.point(1, 0.5)}, "flows": "middle", "forces": {"wall": "bottom"}}
    result = strip.run(
        fluid=fluid | {"boundaries": WALLS | ends},
        time={"step": 1, "end": 4},
        output=output | {"fields_every": 4},
    )
    y, speed, _ = thinning_flow(BLOOD, stress, 0.5)
    flow, history = 2 * simpson(speed, x=y), result.history
    assert strip.components(result, "P_u")[0][-1] == pytest.approx(speed[0], rel=1e-3)
    assert history["middle_flow_rate"][-1] == pytest.approx(flow, rel=1e-3)
    assert strip.components(result, "wall_f")[0][-1] == pytest.approx(stress * length, rel=2e-3)
    assert np.diff(history["dissipated_energy"])[-1] == pytest.approx(2 * stress * length * flow, rel=2e-3)
    shear = np.linalg.norm(last_frame(result.folder / "fluid.xdmf")["wall_shear_stress"], axis=1)
    assert shear[shear > 0] == pytest.approx(stress, rel=5e-3)


def test_vms_leaves_poiseuille_flow_exact_on_stretched_cells(strip):
    ends = {"start": {"flow_rate": 1}, "middle": "do_nothing"}
    fluid = {"density": 30, "viscosity": 0.5, "stabilization": "vms", "boundaries": WALLS | ends}
    result = strip.run(fluid=fluid, output={"probes": {"P": strip.point(0.7, 0.3)}})
    assert np.ravel(strip.components(result, "P_u")) == pytest.approx([6 * 0.3 * 0.7, 0], abs=1e-8)
    assert result.history["P_p"] == pytest.approx(12 * 0.5 * 1.3)


def test_a_coarse_mesh_gets_a_warning_that_names_vms_which_then_removes_the_wiggles(strip):
    """A uniform stream must turn at the outlet, in a layer far thinner than a cell, and not before."""
    stream, turned = {"velocity": strip.vector(1)}, {"velocity": strip.vector(1, "0.4 * H * (1 - H)")}
    sides = {"start": stream, "middle": turned, "bottom": "slip", "top": "slip"}

    def run(stabilization):
        fluid = {"density": 1, "viscosity": 2e-4, "stabilization": stabilization, "boundaries": sides}
        result = strip.run(
            fluid=fluid | {"initial_velocity": strip.vector(1)},
            time={"step": 0.25, "end": 3},
            output={"probes": {"P": strip.point(2 / 3, 0.5)}},
        )
        return abs(strip.components(result, "P_u")[1][-1]), " ".join(result.summary["warnings"])

    (wiggle, warnings), (rest, none) = run("none"), run("vms")
    assert "fluid.stabilization: vms" in warnings and not none
    assert rest < 0.2 * wiggle


def inlet_speeds(case, axis, times):
    """The inlet's nodes, and the speeds that they are given at some times."""
    solver = FullSolver(case, MPI.COMM_SELF)
    fluid = solver.problem.parts["fluid"]
    (surface,) = [each for key, each in fluid.model.surfaces.items() if key.endswith(("start", "inlet"))]
    dofs = fluid.unknowns.dofs("velocity", fluid.region.find_nodes(surface.nodes)[1])
    steps = (solver.integrator.begin(solver.past, time) for time in times)
    return surface.points, np.array([step.prescribed["fluid"][dofs] @ axis for step in steps])


@pytest.mark.parametrize(("period", "start"), [(1, 0), (None, 12)], ids=["with a period", "after a while"])
def test_womersleys_profile_in_a_channel(strip, period, start):
    ends = {"start": {"flow_rate": "0.3 + sin(2*pi*t)", "profile": "womersley"}, "middle": "do_nothing"}
    fluid = {"density": 2, "viscosity": 0.04, "boundaries": WALLS | ends}
    case = strip.case(fluid=fluid, time={"step": 0.02, "end": 20, "period": period})
    times = start + np.array([0.9, 0.02, 0.333, 0.5])
    points, speeds = inlet_speeds(case, strip.along, times)
    y = points @ strip.across - 0.5
    wave = np.outer(np.exp(2j * np.pi * times), womersley_channel(y, 0.5, 2 * np.pi, 0.02)[0]).imag
    assert speeds == pytest.approx(0.45 * (1 - 4 * y**2) + wave, abs=3e-3)


def test_womersleys_profile_in_a_pipe():
    inlet = {"flow_rate": "1e-6 * cos(2*pi*t) / 4", "profile": "womersley"}
    keys = {"solid": None, "output": {}, "time": {"step": 0.02, "end": 1, "period": 1}}
    keys |= {"fluid.boundaries.inlet": inlet, "fluid.default_boundary": "no_slip"}
    case = load_case(bundled_cases()["tube"], keys | {"mesh.options": {"axial": 1, "around": 8, "radial": 5}})
    times = np.array([0.1, 0.3])
    points, speeds = inlet_speeds(case, [0, 0, 1], times)
    exact = 1e-6 * womersley_pipe(np.hypot(*points.T[:2]), 0.005, 2 * np.pi, 3e-6)[0]
    assert speeds == pytest.approx(
        np.outer(np.exp(2j * np.pi * times), exact).real, abs=0.01 * abs(exact).max()
    )


def test_a_plug_is_uniform_off_the_walls(strip):
    ends = {"start": {"Profile": "Plug", "flow_rate": 2}, "middle": "do_nothing"}
    case = strip.case(fluid={"density": 1, "viscosity": 1, "boundaries": WALLS | ends})
    points, (speeds,) = inlet_speeds(case, strip.along, [1.0])
    on_wall = np.abs(points @ strip.across - 0.5) > 0.499
    # Each of the two nodes on the walls would carry a sixth of its cell.
    assert speeds == pytest.approx(~on_wall * 2 / (1 - 1 / 3 / 16))


@pytest.mark.parametrize("profile", ["womersley", "plug"])
@pytest.mark.parametrize(
    "method", [None, *(pytest.param(m, marks=pytest.mark.long) for m in ("hyper", "lspg"))]
)
def test_each_profile_keeps_its_flow_rate_through_an_inlet_that_widens(shop, method, profile):
    keys = WIDENING | {"fluid.viscosity": 0.05, "fluid.boundaries.fluid_left.profile": profile}
    keys |= {"output.probes.P": [0.05, 0.8]}
    result = full = shop.run(keys)
    if method:
        result = shop.run(keys, shop.build(full, method=method, pod_tolerance=1e-10))
    assert result.history["rim_dy"][-1] == pytest.approx(0.1, rel=0.1)
    allowed = 3e-4 if method == "hyper" else 1e-4  # Its tables are in single precision.
    assert result.history["fluid_left_flow_rate"] == pytest.approx(-1 - full.history["time"], rel=allowed)
    assert result.history["P_ux"] == pytest.approx(full.history["P_ux"], rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["hyper", "lspg"])
def test_a_reduced_model_follows_the_laws_constants_with_vms_and_womersleys_profile(shop, method):
    keys = {"fluid.viscosity": {"carreau_yasuda": THINNING | {"power": "n"}}, "fluid.stabilization": "vms"}
    keys |= {"fluid.boundaries.fluid_left": PULSING, "time.end": 0.48}
    low, middle, high = (shop.run(keys | {"parameters.n": n}) for n in (0.3, 0.5, 0.7))
    reduced = shop.run(
        keys | {"parameters.n": 0.5}, shop.build(low, high, method=method, pod_tolerance=1e-10)
    )
    miss, nearest = (history_errors(run.history, middle.history)["lid_fx"] for run in (reduced, low))
    assert miss < 0.02 and miss < 0.1 * nearest


@pytest.mark.long
def test_the_jacobian_is_exact():
    law = THINNING | {"infinite_shear": "mu", "transition": "0.3 * R", "power": "4 * C"}
    keys = {"fluid.viscosity": {"carreau_yasuda": law}, "fluid.stabilization": "vms"}
    equations, step, iterate = vessel(keys | {"fluid.boundaries.fluid_left": PULSING})
    direction = random_iterate(step.problem, 1)
    expected = central_difference(lambda size: residual(equations, iterate + size * direction, step), 1e-7)
    assert_close(equations.linearise(iterate, step).apply(direction), expected)


def test_a_case_with_a_law_and_a_profile_is_written_as_it_was_read():
    keys = {"fluid.viscosity": {"Carreau-Yasuda": THINNING | {"power": "U/2"}}}
    case = load_case(LID, keys | {"fluid.boundaries.fluid_left": PULSING})
    again = case_from_yaml(case.to_yaml())
    assert again.fluid == case.fluid and "fluid.viscosity.carreau_yasuda.power" in again.parameter_uses("U")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("viscosity", -1, r"fluid\.viscosity: must be greater than 0"),
        ("viscosity", {"carreau": BLOOD}, "Valid here: carreau_yasuda"),
        ("viscosity", {"carreau_yasuda": BLOOD | {"power": 0}}, r"carreau_yasuda\.power: must be greater"),
        ("viscosity", {"carreau_yasuda": {"power": 1}}, r"carreau_yasuda\.zero_shear: this key is required"),
        ("boundaries.bottom", {"flow_rate": 1, "profile": "womersly"}, "Did you mean 'womersley'"),
        ("boundaries.bottom", {"velocity": [1, 0], "profile": "plug"}, "unknown key 'profile'"),
        ("boundaries.bottom", {"no_slip": None, "profile": "plug"}, "expected one condition"),
        ("boundaries.bottom", {"flow_rate": 1, "pressure": 0}, "expected one condition"),
    ],
)
def test_a_faulty_key_is_named(key, value, message):
    with pytest.raises(InputError, match=message):
        load_case(LID, {f"fluid.{key}": value})
