"""Remeshing against exact flows, and against the same run on one mesh."""

from dataclasses import replace

import gmsh
import numpy as np
import pytest
from moving_parts import on_geometry
from mpi4py import MPI
from scipy.spatial import KDTree

from fsi_opt import interrupts
from fsi_opt.errors import InputError, Stopped
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.surface import outline_of
from fsi_opt.model.schemes import History
from fsi_opt.remeshing import tuning
from fsi_opt.remeshing.divergence import cell_rule, divergence_matrix
from fsi_opt.remeshing.filling import NoMesh, fill
from fsi_opt.remeshing.flow import FlowTransfer, Positions
from fsi_opt.remeshing.mesher import Mesher
from fsi_opt.remeshing.quality import measure
from fsi_opt.remeshing.sizes import SizeField
from fsi_opt.simulation.loop import Simulation

#: A ring between the radii 0.3 and 1. In 3D it is 0.4 thick.
RING = """
DefineConstant[ D = 2, Q = 0, H = 0.25, LAYERS = 0 ];
Point(1) = {0, 0, 0};
For i In {0:3}
  Point(2 + i) = {0.3 * Cos(i * Pi / 2), 0.3 * Sin(i * Pi / 2), 0, LAYERS ? H / 4 : H / 2};
  Point(6 + i) = {Cos(i * Pi / 2), Sin(i * Pi / 2), 0, H};
EndFor
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4}; Circle(5 + i) = {6 + i, 1, 6 + (i + 1) % 4};
EndFor
Curve Loop(1) = {5:8}; Curve Loop(2) = {1:4}; Plane Surface(1) = {1, 2};
If (Q) Recombine Surface{1}; EndIf
If (LAYERS)
  Field[1] = BoundaryLayer; Field[1].CurvesList = {1:4}; Field[1].Size = 0.008; Field[1].Ratio = 1.4;
  Field[1].Thickness = 0.06; BoundaryLayer Field = 1;
EndIf
If (D == 2)
  Physical Surface("fluid") = {1}; Physical Curve("rotor") = {1:4}; Physical Curve("drum") = {5:8};
Else
  If (Q) e[] = Extrude{0, 0, 0.4}{Surface{1}; Layers{2}; Recombine;};
  Else e[] = Extrude{0, 0, 0.4}{Surface{1};}; EndIf
  Physical Volume("fluid") = {e[1]}; Physical Surface("ends") = {1, e[0]};
  Physical Surface("drum") = {e[{2:5}]}; Physical Surface("rotor") = {e[{6:9}]};
EndIf
"""
#: A duct of length 2, whose left end is a piston.
DUCT = """
SetFactory("OpenCASCADE");
DefineConstant[ D = 2 ];
If (D == 2)
  Rectangle(1) = {0, 0, 0, 2, 1}; Physical Surface("fluid") = {1};
  Physical Curve("piston") = {4}; Physical Curve("end") = {2}; Physical Curve("sides") = {1, 3};
Else
  Box(1) = {0, 0, 0, 2, 1, 1}; Physical Volume("fluid") = {1};
  Physical Surface("piston") = {1}; Physical Surface("end") = {2}; Physical Surface("sides") = {3:6};
EndIf
MeshSize{PointsOf{Surface{:};}} = D == 2 ? 0.25 : 0.5;
"""
#: Two drums, with an elastic disc in each.
DRUMS = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.3}; Disk(3) = {3, 0, 0, 1}; Disk(4) = {3, 0, 0, 0.5};
BooleanFragments{Surface{1, 3}; Delete;}{Surface{2, 4}; Delete;}
all() = Surface{:}; all() -= {2, 4};
Physical Surface("solid") = {2, 4}; Physical Surface("fluid") = {all()};
Physical Curve("drums") = CombinedBoundary{Surface{:};};
Mesh.MeshSizeMax = 0.3;
"""


def ring(folder, **options):
    boundaries = {"drum": "no_slip"} | ({"ends": "slip"} if options.get("D") == 3 else {})
    keys = {
        "mesh": {"file": "shape.geo", "options": options},
        "fluid": {"density": 1, "viscosity": 1, "boundaries": boundaries},
        "bodies": {"rotor": {"boundary": "rotor", "centre": [0, 0, 0], "motion": {"angle": "t"}}},
        "time": {"step": 0.1, "end": 7},
        "output": {"fields_every": 0, "forces": {"load": "rotor"}, "probes": {"P": [0.6, 0, 0]}},
    }
    return on_geometry(folder, RING, keys)


def twist(points, angle):
    """The displacement that turns the ring's inner wall by an angle, and keeps its outer wall."""
    plane, shift = points[:, :2] @ [1, 1j], np.zeros_like(points)
    moved = plane * (np.exp(1j * angle * np.clip((0.98 - abs(plane)) / 0.6, 0, 1)) - 1)
    shift[:, 0], shift[:, 1] = moved.real, moved.imag
    return shift


@pytest.fixture(
    scope="module",
    params=[{}, {"Q": 1}, {"D": 3, "H": 0.35}, {"D": 3, "Q": 1, "H": 0.35}],
    ids=["triangles", "quadrilaterals", "tetrahedra", "hexahedra"],
)
def twisted(request, tmp_path_factory):
    domain = load_domain(ring(tmp_path_factory.mktemp("ring"), **request.param))
    mesher, shift = Mesher(domain.fluid, ["rotor"]), twist(domain.fluid.points, 1.0)
    return domain, shift, mesher.renew(mesher.first, shift, sparing=0)


def test_a_new_mesh_is_better_and_has_the_same_domain_and_tags(twisted):
    domain, shift, renewal = twisted
    old, new = replace(domain.fluid, points=domain.fluid.points + shift), renewal.mesh.in_domain(domain).fluid
    before, after = (measure(each.cell_type, each.points, each.cells, 6)[:, 0].min() for each in (old, new))
    assert after > max(1.5 * before, 0.1)
    volumes = [cell_rule(each.cell_type, each.points, each.cells)[1].sum() for each in (old, new)]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-6)

    surface = outline_of(new)
    for tag, radius in (("rotor", 0.3), ("drum", 1.0)):
        wall = surface.select(surface.within(new.boundaries[tag]))
        assert np.hypot(*wall.points.T[:2]) == pytest.approx(radius)
        assert len(wall.nodes) == len(outline_of(replace(old, outline=old.boundaries[tag])).nodes)
        first = domain.fluid.points[renewal.mesh.first_nodes[wall.nodes]]
        assert wall.points - new.displaced[wall.nodes] == pytest.approx(first)
    assert sum(len(sides) for sides in new.boundaries.values()) == len(new.outline)
    assert 0.6 < len(new.points) / len(old.points) < 1.6


def test_both_levels_are_taken_where_the_nodes_were_and_are_free_of_divergence(twisted):
    domain, shift, renewal = twisted
    old, new = domain.fluid, renewal.mesh
    dimension, outline = old.points.shape[1], new.nodes_of(new.outline)
    held = np.zeros((len(new.points), dimension, dimension))
    held[outline] = np.eye(dimension)
    transfer = FlowTransfer(old, renewal, held)
    now = Positions(old.points + shift, new.points)
    before = Positions(now.old + twist(now.old, -0.05), now.new + twist(now.new, -0.05))

    def linear(points, vertices, factor):
        velocity = np.zeros_like(points)
        velocity[:, :2] = points[:, :2] @ [[1, 2], [3, -1]] + 1
        return factor * np.concatenate([velocity.ravel(), np.ones(vertices)])

    count = new.in_domain(domain).fluid.vertex_count
    value, previous = linear(now.old, old.vertex_count, 1), linear(before.old, old.vertex_count, 2)
    found = transfer(History(value, previous, (value - previous) / 0.1, 0.1), now, before)
    assert found.value == pytest.approx(linear(now.new, count, 1), abs=1e-5)
    assert found.previous == pytest.approx(linear(before.new, count, 2), abs=1e-5)
    assert found.rate == pytest.approx((found.value - found.previous) / 0.1, abs=1e-4)

    # A swirl that no mesh holds exactly, and that is at rest on the outline.
    swirl = np.zeros_like(value)
    velocity = swirl[: old.points.size].reshape(old.points.shape)
    velocity[:] = twist(now.old, 1.0) * np.sin(6 * now.old[:, :1])
    velocity[outline_of(old).nodes] = 0
    given = divergence_matrix(old.cell_type, now.old, old.cells) @ velocity.ravel()
    found = transfer(History(swirl, swirl, 0 * swirl, 0.0), now, now).value[: new.points.size]
    left = divergence_matrix(new.cell_type, new.points, new.cells) @ found
    assert np.abs(found).max() > 0.1 and np.abs(left).max() < 1e-6 * np.abs(given).max()


def test_a_rotor_turns_on_with_its_boundary_layer_and_the_exact_torque(tmp_path):
    case = ring(tmp_path, LAYERS=1)
    first = load_domain(case).fluid
    with Simulation(case, tmp_path / "out", MPI.COMM_SELF) as simulation:
        solver = simulation.stepper
        result = simulation.run()
    history, settled = result.history, result.history["time"] > 1.5
    assert result.summary["remeshings"] >= 4 and history["rotor_angle"][-1] == pytest.approx(7)
    # Couette's flow.
    assert history["load_mz"][settled] == pytest.approx(-4 * np.pi * 0.09 / 0.91, rel=3e-3)
    assert history["P_uy"][settled] == pytest.approx(0.09 / 0.91 * (1 / 0.6 - 0.6), rel=2e-2)
    radii = [np.sort(np.hypot(*points.T)) for points in (first.points, solver.state().mesh["points"])]
    layered = np.count_nonzero(radii[0] < 0.34)
    assert layered > 150 and radii[1][:layered] == pytest.approx(radii[0][:layered], abs=1e-9)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.long)])
def test_a_piston_sweeps_the_walls_cells_away_and_feels_the_exact_inertia(tmp_path, dimension):
    keys = {
        "mesh": {"file": "shape.geo", "options": {"D": dimension}},
        "fluid": {"density": 1, "viscosity": 0.1, "boundaries": {"sides": "slip", "end": "do_nothing"}},
        "bodies": {"piston": {"boundary": "piston", "motion": {"x": "t**2"}}},
        "time": {"step": 0.05, "end": 1.35},
        "coupling": {"tolerance": 1e-9},
        "output": {"fields_every": 0, "forces": {"load": "piston"}, "flows": ["end"]},
    }
    result = Simulation(on_geometry(tmp_path, DUCT, keys), tmp_path / "out", MPI.COMM_SELF).run()
    time, history = result.history["time"], result.history
    assert result.summary["remeshings"] >= 1
    assert history["load_fx"] == pytest.approx(-2 * (2 - time**2), abs=0.012)
    assert history["end_flow_rate"] == pytest.approx(2 * time)


@pytest.mark.long
def test_enclosed_chambers_keep_their_pressures(tmp_path):
    turning = ["-y*ramp(t,0.3)", "(x-3*(x>1.5))*ramp(t,0.3)"]
    fluid = {"density": 1, "viscosity": 1, "stabilization": "vms"}
    keys = {
        "fluid": fluid | {"boundaries": {"drums": {"velocity": turning}}},
        "solid": {"density": 1, "young_modulus": 1e4, "poisson_ratio": 0.3},
        "time": {"step": 0.05, "end": 0.7},
        "output": {"fields_every": 0, "probes": {"left": [0.7, 0], "right": [3.8, 0]}},
    }
    case = on_geometry(tmp_path, DRUMS, keys)
    plain = Simulation(case, tmp_path / "plain", MPI.COMM_SELF).run()
    forced = Simulation(case, tmp_path / "forced", MPI.COMM_SELF).run(
        lambda simulation: simulation.steps in (9, 11) and simulation.remesh(0)
    )
    assert (plain.summary["remeshings"], forced.summary["remeshings"]) == (0, 2)
    for column in ("left_p", "right_p", "left_uy", "right_uy"):
        assert forced.history[column][9:] == pytest.approx(plain.history[column][9:], rel=0.06)


def test_a_film_whose_chords_cross_gets_a_mesh(tmp_path):
    domain = load_domain(ring(tmp_path, H=0.5))
    region, mesher = domain.fluid, Mesher(domain.fluid, ["rotor"])
    # The rotor comes within 0.01 of the middle of one of the drum's facets, whose chord is 0.02 from it.
    plane = region.points @ [1, 1j]
    towards = plane[region.vertex_count :][np.abs(plane[region.vertex_count :]).argmax()]
    moved = 0.69 * towards * (1 - abs(plane)) / 0.7
    shift = np.column_stack([moved.real, moved.imag])
    mesh = mesher.renew(mesher.first, shift).mesh
    assert measure("triangle", mesh.points, mesh.cells, 12)[:, 0].min() > 0.01
    assert cell_rule("triangle", mesh.points, mesh.cells)[1].sum() == pytest.approx(0.91 * np.pi, rel=1e-3)
    with pytest.raises(NoMesh, match="crosses itself"):
        mesher.renew(mesher.first, 1.2 * shift)


def test_gmsh_is_given_up_once_its_time_is_over(tmp_path, monkeypatch):
    corners = np.exp(2j * np.pi * np.arange(400) / 400).view(float).reshape(-1, 2)
    circle = corners, np.column_stack([np.arange(400), np.roll(np.arange(400), -1)])
    monkeypatch.setattr(tuning, "GMSH_SECONDS", 0.2)
    radii = np.linspace(0, 1, 200)
    cloud = (radii[:, None, None] * corners[::4]).reshape(-1, 2)
    endless = SizeField(KDTree(cloud), np.repeat(0.016 * radii**10 + 3e-4, 100))
    monkeypatch.setattr(tuning, "GMSH_SECONDS_A_POINT", 0)
    with pytest.raises(NoMesh, match="did not come to an end"):
        fill(*circle, endless)
    monkeypatch.undo()
    with pytest.raises(Stopped), interrupts.listening(lambda: True):
        fill(*circle, endless)
    assert len(fill(*circle, replace(endless, sizes=0 * endless.sizes + 0.5))[1]) >= 398


def test_the_callers_own_gmsh_is_left_alone(tmp_path):
    domain = load_domain(ring(tmp_path))
    mesher, shift = Mesher(domain.fluid, ["rotor"]), twist(domain.fluid.points, 1.0)
    expected = mesher.renew(mesher.first, shift).mesh
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        assert mesher.renew(mesher.first, shift).mesh.points == pytest.approx(expected.points)
        assert gmsh.model.getCurrent() == "mine"
    finally:
        gmsh.finalize()


def test_a_mesh_that_does_not_move_is_not_remeshed(tmp_path):
    keys = {
        "fluid": {"density": 1, "viscosity": 1, "default_boundary": "no_slip"},
        "time": {"step": 0.1, "end": 1},
    }
    with Simulation(on_geometry(tmp_path, DUCT, keys), tmp_path / "out", MPI.COMM_SELF) as simulation:
        with pytest.raises(InputError, match="nothing to remesh"):
            simulation.remesh()
        with pytest.raises(InputError, match="layers"):
            simulation.remesh(-1)
