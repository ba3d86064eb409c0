"""Parameters that reach the geometry: fresh meshes, and one mesh moved to other shapes."""

import csv

import basix
import numpy as np
import pytest

from fsi_opt import InputError, Result
from fsi_opt.case.loader import case_from_dict
from fsi_opt.mesh.fingerprint import same_mesh, same_origin
from fsi_opt.mesh.load import load_domain, stored_domain
from fsi_opt.mesh.morph import Morph
from fsi_opt.mesh.shape_parameters import shape_parameters
from fsi_opt.mesh.shapes import element, facet_nodes

#: A graded fluid, L × H, under an arched solid. All of it is structured.
ARCH = """
DefineConstant[ L = 2, H = {1, Name "Sizes/height"}, h = 0.5 ];
Include "wall.geo";
Point(1) = {0,0,0}; Point(2) = {L,0,0}; Point(3) = {L,H,0}; Point(4) = {0,H,0};
Point(5) = {L,H+wall,0}; Point(6) = {0,H+wall,0}; Point(7) = {L/2,H+wall+bulge,0};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1};
Line(5) = {3,5}; Bezier(6) = {5,7,6}; Line(7) = {6,4};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Curve Loop(2) = {-3,5,6,7}; Plane Surface(2) = {2};
Transfinite Curve{1,-3,-6} = Round(2/h)+1 Using Progression 1.2; Transfinite Curve{2,4,5,7} = 3;
Transfinite Surface{1,2};
Physical Surface("fluid") = {1}; Physical Surface("solid") = {2}; Physical Curve("ends") = {5,7};
"""
WALL = 'DefineConstant[ bulge = 0.3, label = "A" ]; /* L = 3; */ wall = 0.2;\n'
DISC = """SetFactory("OpenCASCADE"); DefineConstant[ R = 0.3, X = 0 ];
Disk(1) = {0,0,0,1}; Disk(2) = {X,0,0,R}; BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("solid") = {2}; Physical Surface("fluid") = {3}; Mesh.MeshSizeMax = 0.25;
"""
BALL = """SetFactory("OpenCASCADE"); DefineConstant[ R = 0.5 ];
Box(1) = {-1,-1,0,2,2,1}; Sphere(2) = {0,0,0,R,0,Pi/2};
BooleanFragments{Volume{1}; Delete;}{Volume{2}; Delete;}
Physical Volume("solid") = {2}; Physical Volume("fluid") = {3}; Mesh.MeshSizeMax = 0.4;
"""
TEE = """SetFactory("OpenCASCADE"); DefineConstant[ R = 0.5 ];
Cylinder(1) = {-1,0,0, 2,0,0, 1}; Cylinder(2) = {0,0,0, 0,2,0, R};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;}; Mesh.MeshSizeMax = 0.5;
"""
#: With a macro, which gmsh remembers for as long as its process lives.
SLAB = """DefineConstant[ H = 1 ];
Macro Slab
Point(1) = {0,y,0}; Point(2) = {1,y,0}; Point(3) = {1,y+t,0}; Point(4) = {0,y+t,0};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Curve{1:4} = n; Transfinite Surface{1};
Return
"""


def make_case(folder, mesh, parameters=None, **more):
    """Each parameter sets the option of its own name, unless the mesh lists its options."""
    parameters = parameters or {}
    data = {
        "parameters": parameters,
        "mesh": {"options": {name: name for name in parameters}} | mesh,
        "fluid": {"density": 1, "viscosity": 1, "default_boundary": "no_slip"},
        "solid": {"density": 1, "young_modulus": 100, "poisson_ratio": 0.3},
        "time": {"steady": True},
    }
    return case_from_dict(data | more, folder)


def script(folder, text, name="shape.geo"):
    (folder / name).write_text(text)
    (folder / "wall.geo").write_text(WALL)
    return {"file": name}


def at(case, **values):
    return case.with_overrides({f"parameters.{name}": value for name, value in values.items()})


def volume(region):
    points, weights = basix.make_quadrature(basix.CellType[region.cell_type], 6)
    gradients = element(region.cell_type).tabulate(1, points)[1:, :, :, 0]
    return (np.linalg.det(np.einsum("dqn,cnx->cqdx", gradients, region.points[region.cells])) @ weights).sum()


def interface(domain):
    return domain.fluid.points[domain.interface_nodes[:, 0]]


def difference(domain_at, case, name, step):
    up, down = (domain_at(at(case, **{name: case.parameters[name] + change})) for change in (step, -step))
    assert all(np.array_equal(mesh.cells, down.regions[side].cells) for side, mesh in up.regions.items())
    return {side: (mesh.points - down.regions[side].points) / (2 * step) for side, mesh in up.regions.items()}


def velocity_of(morph, name):
    """Of the nodes, by Richardson's extrapolation from the Morph's own step."""
    near, far = (difference(morph.domain, morph.case, name, count * morph.step(name)) for count in (1, 2))
    return {side: (4 * near[side] - far[side]) / 3 for side in near}


def misfit(ours, theirs):
    return max(np.abs(ours[side] - theirs[side]).max() for side in ours)


def test_options_set_a_scripts_constants_and_probes_follow(tmp_path):
    mesh = script(tmp_path, ARCH) | {
        "scale": 10,
        "options": {"L": "a", "H": "a/2", "bulge": 0, "label": "Bc"},
    }
    case = make_case(tmp_path, mesh, {"a": 3}, output={"probes": {"corner": ["10*a", "5*a + 2"]}})
    domain = load_domain(case.with_overrides(["mesh.options.h=0.25"]))
    assert (volume(domain.fluid), volume(domain.solid)) == pytest.approx((450, 60))
    assert len(domain.fluid.cells) == 2 * 8 * 2
    assert domain.probes["corner"].point == pytest.approx([30, 17])
    assert case.mesh.options["label"] == "Bc"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l": 1}, "no DefineConstant 'l'.*it has 'L'"),
        ({"bulgy": 1}, "no DefineConstant 'bulgy'.*bulge"),
        ({"wall": 0.2}, "wall.geo assigns 'wall' outright"),
        ({"L": "lenght"}, "takes a number.*not a parameter.*length"),
        ({"label": 2}, "takes a word"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(tmp_path, options, words):
    with pytest.raises(InputError, match=f"mesh.options.{next(iter(options))}: .*{words}"):
        load_domain(make_case(tmp_path, script(tmp_path, ARCH) | {"options": options}, {"length": 1}))


@pytest.mark.parametrize(
    ("geometry", "options", "solid"),
    [
        (
            "beam",
            {"height": 1.2, "thickness": 0.15, "position": 1, "channel_length": 4, "size_factor": 3},
            0.18,
        ),
        ("tube", {"radius": 2, "thickness": 0.5, "length": 3, "axial": 2}, 3 * np.pi / 4 * (2.5**2 - 2**2)),
        # Simpson's rule is exact for the parabolas. The cylinder takes next to nothing from so thin a root.
        (
            "turek",
            {"flag_length": 0.3, "flag_thickness": 0.004, "middle_thickness": 0.03, "tip_thickness": 0.01}
            | {"cylinder_radius": 0.07, "size_factor": 3},
            0.3 * (0.004 + 4 * 0.03 + 0.01) / 6,
        ),
    ],
)
def test_builders_take_their_dimensions(tmp_path, geometry, options, solid):
    domain = load_domain(make_case(tmp_path, {"geometry": geometry, "options": options}))
    assert volume(domain.solid) == pytest.approx(solid, rel=2e-4)


def test_a_file_of_cells_takes_no_options(tmp_path):
    with pytest.raises(InputError, match=r"mesh\.options: these are for a bundled geometry or a \.geo"):
        make_case(tmp_path, {"file": "mesh.msh"}, {"L": 1})


def test_the_balloon_takes_its_dimensions_and_impossible_ones_are_refused(tmp_path):
    options = {"radius": 2, "thickness": 0.3, "neck_width": 1, "neck_length": 0.5, "size_factor": 3}
    case = make_case(tmp_path, {"geometry": "balloon", "options": options})
    domain = load_domain(case)
    assert (domain.fluid.points[:, 1].min(), domain.solid.points[:, 1].max()) == pytest.approx((-2.5, 2.3))
    with pytest.raises(InputError, match="neck_width must be less than 4"):
        load_domain(case.with_overrides(["mesh.options.neck_width=5"]))


def test_a_structured_mesh_moves_as_fresh_ones_do(tmp_path):
    mesh = script(tmp_path, ARCH) | {"options": {"L": "L", "H": "H", "bulge": "b", "h": "h"}, "scale": "s"}
    case = make_case(tmp_path, mesh, {"L": 2.0, "H": "L/2", "b": 0.3, "h": 0.5, "s": 2.0, "E": 1})
    morph = Morph(case)
    assert shape_parameters(case) == ["L", "H", "b", "s"]
    for name in ("L", "b"):
        velocity = velocity_of(morph, name)
        assert misfit(velocity, difference(morph.domain, case, name, 1e-5)) < 1e-8
        assert misfit(velocity, difference(load_domain, case, name, 1e-3)) < 1e-4
    # Without the drift, the arch's nodes would keep their parameters and not their shares of its length.
    assert misfit(velocity_of(Morph(case, morph.nominal, drift=False), "b"), velocity) > 1e-2
    assert velocity_of(morph, "s")["fluid"] == pytest.approx(morph.nominal.fluid.points / 2)
    assert not velocity_of(morph, "E")["solid"].any()
    with pytest.raises(InputError, match="'h' is not a shape"):
        morph.domain(at(case, h=0.4))

    moved = morph.domain(at(case, L=2.6, b=0.6))
    assert volume(moved.solid) == pytest.approx(4 * 2.6 * (0.2 + 0.6 / 3), rel=1e-4)
    assert np.array_equal(moved.solid.cells, morph.nominal.solid.cells)
    assert same_origin(moved.fingerprint, morph.nominal.fingerprint)
    assert not same_mesh(moved.fingerprint, morph.nominal.fingerprint)


def test_nodes_stay_on_a_circle_and_bad_ranges_are_refused(tmp_path):
    case = make_case(
        tmp_path, script(tmp_path, DISC), {"R": 0.3, "X": 0}, output={"probes": {"rim": ["X", "R"]}}
    )
    morph = Morph(case, drift=False)
    moved = morph.domain(at(case, R=0.36, X=0.1))
    assert np.linalg.norm(interface(moved) - [0.1, 0], axis=1) == pytest.approx(0.36, abs=1e-14)
    assert moved.probes["rim"].point == pytest.approx([0.1, 0.36])
    assert misfit(velocity_of(morph, "X"), difference(morph.domain, case, "X", 1e-5)) < 1e-8
    morph.require_range({"R": (0.25, 0.35), "E": (1, 2)})
    with pytest.raises(InputError, match=r"X from -0.68 to 0. At X = -0.68, the fluid's cell"):
        morph.require_range({"X": (-0.68, 0)})
    with pytest.raises(InputError, match=r"moved to X = 0.9: the geometry's topology changes"):
        morph.domain(at(case, X=0.9))


def test_nodes_stay_on_a_sphere(tmp_path):
    case = make_case(tmp_path, script(tmp_path, BALL), {"R": 0.5})
    morph = Morph(case, drift=False)
    moved = morph.domain(at(case, R=0.6))
    assert np.linalg.norm(interface(moved), axis=1) == pytest.approx(0.6, abs=1e-12)
    assert volume(moved.fluid) + volume(moved.solid) == pytest.approx(4, abs=1e-11)
    assert misfit(velocity_of(morph, "R"), difference(morph.domain, case, "R", 1e-5)) < 1e-7


def test_nodes_move_smoothly_along_the_crossing_of_two_cylinders(tmp_path):
    case = make_case(tmp_path, script(tmp_path, TEE), {"R": 0.5}, fluid=None)
    morph = Morph(case, drift=False)
    x, y, z = morph.nominal.solid.points.T
    on_both = np.isclose(np.hypot(y, z), 1, atol=1e-5) & np.isclose(np.hypot(x, z), 0.5, atol=1e-5) & (y > 0)
    x, y, z = morph.domain(at(case, R=0.6)).solid.points[on_both].T
    assert len(x) > 10
    assert np.abs([np.hypot(y, z) - 1, np.hypot(x, z) - 0.6]).max() < 1e-5
    assert misfit(velocity_of(morph, "R"), difference(morph.domain, case, "R", 1e-5)) < 1e-6


def test_the_curved_wall_of_a_tube_moves_as_fresh_ones_do(tmp_path):
    case = make_case(tmp_path, {"geometry": "tube", "options": {"radius": "R", "axial": 2}}, {"R": 0.005})
    morph = Morph(case)
    assert misfit(velocity_of(morph, "R"), difference(load_domain, case, "R", 5e-6)) < 1e-4
    moved = morph.domain(at(case, R=0.006))
    cell, facet = moved.solid.outline.T
    radii = np.hypot(
        *moved.solid.points[moved.solid.cells[cell[:, None], facet_nodes("tetrahedron")[facet]]].T[:2]
    )
    assert (radii.min(), radii.max()) == pytest.approx((0.006, 0.007), rel=1e-8)


def test_separate_meshes_move_together_also_when_subdivided(tmp_path):
    script(tmp_path, SLAB + "y = 0; t = H; n = 3; Call Slab;\n", "fluid.geo")
    script(tmp_path, SLAB + "y = H; t = 0.2; n = 4; Call Slab;\n", "solid.geo")
    case = make_case(
        tmp_path, {"file": {"fluid": "fluid.geo", "solid": "solid.geo"}, "subdivide": 2}, {"H": 1.0}
    )
    moved, fresh = Morph(case).domain(at(case, H=1.3)), load_domain(at(case, H=1.3))
    assert interface(moved)[:, 1] == pytest.approx(1.3)
    assert moved.solid.points == pytest.approx(fresh.solid.points, abs=1e-7)
    assert moved.interface_weights == pytest.approx(fresh.interface_weights, abs=1e-7)


def test_a_side_that_stays_behind_is_refused(tmp_path):
    script(tmp_path, SLAB + "y = 0; t = H; n = 3; Call Slab;\n", "fluid.geo")
    script(tmp_path, SLAB + "y = 1; t = 0.2; n = 4; Call Slab;\n", "solid.geo")
    case = make_case(tmp_path, {"file": {"fluid": "fluid.geo", "solid": "solid.geo"}}, {"H": 1.0})
    with pytest.raises(InputError, match=r"moved to H = 0.7: .*no interface"):
        Morph(case, drift=False).domain(at(case, H=0.7))


@pytest.mark.long
def test_a_sweep_meshes_afresh_and_its_runs_know_their_shapes(tmp_path, cli):
    script(tmp_path, ARCH)
    solid = {"density": 1, "young_modulus": 100, "poisson_ratio": 0, "material": "linear"}
    solid |= {"boundaries": {"ends": {"displacement": ["0.01*x", 0]}}}
    mesh = {"file": "shape.geo", "options": {"L": "L", "bulge": 0}}
    case = make_case(
        tmp_path, mesh, {"L": 2}, fluid=None, solid=solid, output={"probes": {"A": ["L/2", 1.1]}}
    )
    (tmp_path / "bar.yaml").write_text(case.to_yaml(tmp_path))
    cli("sweep", "bar.yaml", "--vary", "L=2,3", "-o", "out")
    with (tmp_path / "out/sweep.csv").open() as file:
        assert [float(row["A_dx"]) for row in csv.DictReader(file)] == pytest.approx([0.01, 0.015])
    refusal = cli(
        "run", "bar.yaml", "-o", "out/points/2", "--resume", "--set", "output.probes.A=[1.5, 1.1]", status=2
    )
    assert "the mesh has changed" in refusal.stderr

    (tmp_path / "shape.geo").unlink()
    stored = Result(tmp_path / "out/points/2").case
    assert volume(stored_domain(stored).solid) == volume(load_domain(stored).solid) == pytest.approx(0.6)
    with pytest.raises(InputError, match=r"shape.geo is gone"):
        load_domain(at(stored, L=2.5))
