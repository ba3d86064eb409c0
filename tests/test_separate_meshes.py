"""A fluid and a solid in separate files, whose meshes need not match."""

import itertools
from functools import partial

import gmsh
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from reduced_runs import LID, Workshop, error

import fsi_opt
from fsi_opt.case import case_from_dict, load_case
from fsi_opt.errors import InputError
from fsi_opt.geometries import tube, two_box
from fsi_opt.mesh.domain import INTERFACE
from fsi_opt.mesh.gmsh_model import generate, gmsh_session
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.overlap import mass_matrices
from fsi_opt.mesh.surface import outline_of
from fsi_opt.report.mesh_legend import mesh_legend
from fsi_opt.solver import FullSolver

FLUID = {"density": 1, "viscosity": 1, "default_boundary": "no_slip"}
SOLID = {"material": "linear", "density": 1, "young_modulus": 1, "poisson_ratio": 0.3}
NAMES = (f"{number}.msh" for number in itertools.count())


def save(folder, build, **options):
    """A mesh with both regions, of which a side takes its own."""
    with gmsh_session():
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        build()
        generate()
        gmsh.write(path := str(folder / next(NAMES)))
    return path


def case_of(fluid_file, solid_file, **sections):
    mesh = {"file": {"fluid": str(fluid_file), "solid": str(solid_file)}}
    return case_from_dict({"mesh": mesh, "fluid": FLUID, "solid": SOLID, "time": {"steady": True}} | sections)


def wetted(region):
    outline = outline_of(region)
    return outline.select(outline.within(region.boundaries[INTERFACE]))


def followed(domain, solid_values):
    """The values at the fluid's nodes."""
    values, (rows, columns) = (
        np.zeros((len(domain.fluid.points), solid_values.shape[1])),
        domain.interface_nodes.T,
    )
    np.add.at(values, rows, domain.interface_weights[:, None] * solid_values[columns])
    return values


def pressure_forces(region):
    """The nodal forces of a unit pressure on the interface."""
    surface, forces = wetted(region), np.zeros_like(region.points)
    np.add.at(forces, surface.facets, mass_matrices(surface) @ surface.normals)
    return forces


def load_error(domain, where=slice(None)):
    """How far the fluid's pressure, passed on, is from the one that the solid would feel itself."""
    passed, (rows, columns) = np.zeros_like(domain.solid.points), domain.interface_nodes.T
    np.add.at(passed, columns, domain.interface_weights[:, None] * pressure_forces(domain.fluid)[rows])
    own = pressure_forces(domain.solid)
    return np.abs(passed + own)[where].max() / np.abs(own).max()


def block_in_a_box(dimension, size):
    """A wedge that stands on the floor of a tilted box. It has sharp edges, and a gentle one."""

    def build():
        occ = gmsh.model.occ
        corners = [occ.addPoint(x, y, 0) for x, y in ((1, 0), (2, 0), (2, 1), (1.5, 1.1), (1, 1))]
        loop = occ.addCurveLoop([occ.addLine(a, b) for a, b in itertools.pairwise([*corners, corners[0]])])
        block = [(2, occ.addPlaneSurface([loop]))]
        if dimension == 3:
            block = occ.extrude(block, 0, 0, 1)[1:2]
        box = occ.addBox(0.5, 0, 0, 2, 1.6, 1.5) if dimension == 3 else occ.addRectangle(0.5, 0, 0, 2, 1.6)
        fluid = occ.cut([(dimension, box)], block, removeTool=False)[0]
        occ.rotate(fluid + block, 0, 0, 0, *([1, 2, 2] if dimension == 3 else [0, 0, 1]), 0.5)
        occ.synchronize()
        for name, entities in {"fluid": fluid, "solid": block}.items():
            gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in entities], name=name)
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)

    return build


@pytest.mark.parametrize(
    ("dimension", "sizes", "boxes"),
    [(2, sizes, boxes) for sizes in ((0.1, 0.27), (0.27, 0.1)) for boxes in ((0, 0), (0, 1))]
    + [(3, (0.2, 0.54), (0, 0)), (3, (0.54, 0.2), (0, 0)), (3, (0.4, 1), (0, 2)), (3, (1, 0.4), (2, 0))],
)
def test_constant_loads_and_quadratic_motions_pass_exactly(tmp_path, dimension, sizes, boxes):
    files = [
        save(tmp_path, block_in_a_box(dimension, size), SubdivisionAlgorithm=kind)
        for size, kind in zip(sizes, boxes, strict=True)
    ]
    domain = load_domain(case_of(*files))
    assert load_error(domain) < (1e-7 if 2 in boxes else 1e-10)

    def motion(points):
        return np.column_stack([points, points * points[:, ::-1], np.ones(len(points))])

    nodes = wetted(domain.fluid).nodes
    assert np.array_equal(nodes, np.unique(domain.interface_nodes[:, 0]))
    assert np.allclose(
        followed(domain, motion(domain.solid.points))[nodes],
        motion(domain.fluid.points)[nodes],
        atol=1e-9,
        rtol=0,
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("counts", [(3, 8), (8, 3)])
@pytest.mark.parametrize("cell_types", [("tetrahedron", "hexahedron"), ("hexahedron", "tetrahedron")])
def test_on_a_curved_interface_the_rim_follows_the_rim(tmp_path, cell_types, counts, order):
    def build(cell_type, count):
        tube.Geometry(cell_type=cell_type, around=count, axial=count, radial=1).build()
        if order == 1:
            gmsh.model.mesh.setOrder(1)
        gmsh.model.mesh.affineTransform([1, 0, 0, 0, 0, 1, 0, 0, 0.3, 0, 0.2, 0])

    files = [save(tmp_path, partial(build, *each)) for each in zip(cell_types, counts, strict=True)]
    domain = load_domain(case_of(*files))
    fluid, solid = domain.fluid.points, domain.solid.points
    assert len(wetted(domain.fluid)) == counts[0] ** 2 * (1 + (cell_types[0] == "tetrahedron"))
    assert domain.interface_gap < tube.RADIUS * (0.04 if order == 1 else 1e-3)
    assert order == 1 or counts[0] < counts[1] or load_error(domain) < 0.002
    rows, columns = domain.interface_nodes[np.abs(domain.interface_weights) > 1e-9].T
    for plane in ([1, 0, 0], [0, 1, 0], [-0.3, 0, 1]):
        on_rim = np.abs(fluid[rows] @ plane) < 1e-12
        assert on_rim.any() and np.abs(solid[columns[on_rim]] @ plane).max() < 1e-12
    assert np.allclose(followed(domain, np.ones((len(solid), 1)))[rows], 1, atol=1e-10)


def test_pressure_on_a_curved_wall_passes_to_second_order_between_long_cells(tmp_path):
    errors = []
    for counts in ((4, 11), (8, 22)):
        files = [save(tmp_path, tube.Geometry(around=n, axial=n, radial=1).build) for n in counts]
        domain = load_domain(case_of(*files))
        assert len(wetted(domain.fluid)) == 2 * counts[0] ** 2
        x, y, z = domain.solid.points.T
        errors.append(load_error(domain, (np.abs(x - y) < 0.002) & (np.abs(z - 0.025) < 0.01)))
    assert errors[1] < min(errors[0] / 2.5, 0.01)


def rectangles(path, *boxes, hole=()):
    """Each box is its xs and its ys. Cells whose centre is in `hole`, a box too, are left out."""
    points, cells = np.zeros((0, 3)), []
    for xs, ys in boxes:
        for i, j in itertools.product(range(len(xs) - 1), range(len(ys) - 1)):
            if not (hole and hole[0][0] <= xs[i] < hole[0][1] and hole[1][0] <= ys[j] < hole[1][1]):
                cells.append(len(points) + len(xs) * j + i + np.array([0, 1, len(xs) + 1, len(xs)]))
        points = np.vstack([points, [[x, y, 0] for y in ys for x in xs]])
    meshio.Mesh(points, [("quad", cells)]).write(path)
    return path


def test_matching_meshes_are_coupled_node_to_node_despite_round_off(tmp_path):
    fluid = rectangles(tmp_path / "f.vtu", ([0, 1 / 3, 1], [0, 1]))
    domain = load_domain(case_of(fluid, rectangles(tmp_path / "s.vtu", ([0, 0.33333, 1, 2], [1.00001, 2]))))
    assert domain.interface_weights.tolist() == [1] * 5 and len(wetted(domain.solid)) == 2


def test_a_thin_leaflet_is_not_coupled_to_the_wall_beside_it(tmp_path):
    hole = [1, 2], [0.03, 0.05]
    fluid = rectangles(tmp_path / "f.vtu", ([0, 1, 2, 3], [0, 0.03, 0.05, 1]), hole=hole)
    domain = load_domain(case_of(fluid, rectangles(tmp_path / "s.vtu", ([1, 1.3, 1.8, 2], hole[1]))))
    assert len(wetted(domain.fluid)) == 4 and load_error(domain) < 1e-12


def test_a_solid_that_ends_within_a_facet_is_coupled_with_a_warning(tmp_path, caplog):
    fluid = rectangles(tmp_path / "f.vtu", (range(5), [0, 1]))
    domain = load_domain(case_of(fluid, rectangles(tmp_path / "s.vtu", ([0.9, 1.7, 2.7], [1.05, 2]))))
    assert np.ptp(wetted(domain.fluid).points[:, 0]) == 2 and domain.interface_gap == pytest.approx(0.05)
    assert "only a part of 1 facet(s) of the fluid, the first at (2.5, 1)" in caplog.text


def test_meshes_that_do_not_meet_are_refused(tmp_path):
    fluid = rectangles(tmp_path / "f.vtu", ([0, 0.5, 1], [0, 1]))
    for ys in ([1.2, 2], [0, 0.5], [1000, 2000]):
        with pytest.raises(InputError, match=r"no interface: the fluid spans \(0, 0\) to \(1, 1\).*units"):
            load_domain(case_of(fluid, rectangles(tmp_path / "s.vtu", ([0, 0.5, 1], ys))))
    with pytest.raises(InputError, match="fluid's mesh is 2D and the solid's mesh is 3D"):
        load_domain(case_of(fluid, save(tmp_path, tube.Geometry(axial=1).build)))
    with pytest.raises(InputError, match=r"mesh\.file\.solid: there is no file"):
        load_domain(case_of(fluid, "gone.inp"))
    with pytest.raises(InputError, match="the solid has no mesh"):
        case_of(fluid, fluid, mesh={"file": {"fluid": "f.vtu"}})
    with pytest.raises(InputError, match=r"mesh\.file\.soild: unknown key.*Did you mean 'solid'"):
        case_of(fluid, fluid, mesh={"file": {"soild": "f.vtu"}})


def test_a_side_left_out_still_marks_the_interface_and_the_legend_has_both(tmp_path):
    files = [save(tmp_path, two_box.Geometry(cells=cells).build) for cells in (2, 3)]
    legend = mesh_legend(case_of(*files))
    coupled = {label.split()[0]: len(rows) for label, rows in legend.boundaries.items() if "coupled" in label}
    assert coupled == {"fluid's": 2, "solid's": 3}
    assert list(legend.regions) == ["fluid's fluid (1): fluid", "solid's solid (2): solid"]
    plain = rectangles(tmp_path / "f.vtu", (np.linspace(0, 1, 5), [0, 1]))
    domain = load_domain(
        case_of(plain, files[1], fluid=FLUID | {"boundaries": {"interface": "slip"}}, solid=None)
    )
    assert domain.solid is None and len(domain.fluid.boundaries["interface"]) == 4


@pytest.mark.parametrize("counts", [(3, 8), (8, 3)])
def test_a_constant_stress_passes_exactly(tmp_path, counts):
    """A fluid under pressure compresses the layer above it, which can only move up and down."""
    files = [save(tmp_path, two_box.Geometry(cells=count).build) for count in counts]
    fluid = FLUID | {"boundaries": {"bottom": {"pressure": 0.01}}, "default_boundary": "slip"}
    solid = SOLID | {"boundaries": {"top": "fixed", "solid_left": "slip", "solid_right": "slip"}}
    probes = {f"P{index}": [x, 1] for index, x in enumerate(np.linspace(0, 1, 7).tolist())}
    output = {"probes": probes, "forces": {"lid": "interface"}, "fields_every": 0}
    case = case_of(*files, fluid=fluid, solid=solid, output=output, coupling={"tolerance": 1e-11})
    history = fsi_opt.run(case, tmp_path / "run").history
    rise = 0.01 * 0.25 * 1.3 * 0.4 / 0.7
    assert [history[f"{name}_dy"][-1] for name in probes] == pytest.approx([rise] * 7, rel=1e-9)
    assert history["lid_fy"][-1] == pytest.approx(0.01, rel=1e-9)


def lid(folder, counts):
    """A lid that is clamped at both ends, on meshes of its own, and a few steps of its motion."""
    files = [save(folder, two_box.Geometry(cells=count).build) for count in counts]
    file = dict(zip(("fluid", "solid"), files, strict=True))
    return load_case(LID, {"mesh.geometry": None, "mesh.options": None, "mesh.file": file, "time.end": 0.2})


@pytest.fixture(scope="module", params=[(3, 8), (8, 3)], ids=str)
def apart(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("apart")
    shop, case = Workshop(folder), lid(folder, request.param)
    return shop, case, shop.run(case=case)


def assert_same_history(run, other, tolerance):
    for column in ("A_dy", "lid_fx", "lid_fy", "kinetic_energy"):
        scale = np.abs(other.history[column]).max()
        assert scale > 0 and np.allclose(
            run.history[column], other.history[column], rtol=0, atol=tolerance * scale
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"coupling.jacobian": "inexact"},
        {"coupling.method": "dirichlet_neumann", "coupling.max_iterations": 300},
        {"solvers.preset": "iterative"},
        pytest.param({"coupling.jacobian": "exact"}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_every_method_gives_the_same_answer(apart, keys):
    shop, case, reference = apart
    assert_same_history(shop.run(keys, case=case), reference, 1e-6)


def test_the_forces_and_the_work_of_a_run_balance(apart):
    solver = FullSolver(apart[1], MPI.COMM_SELF)
    solver.try_step(0.04)
    point, parts = solver.solution.found.point, solver.problem.parts
    nodal = solver.problem.interface.mass @ point.split.control
    on_fluid, on_solid = (part.trace.matrix.T @ nodal for part in parts.values())
    assert on_solid.reshape(-1, 2).sum(axis=0) == pytest.approx(nodal.reshape(-1, 2).sum(axis=0), rel=1e-10)
    assert on_solid @ point.field("solid", "solid_velocity").ravel() == pytest.approx(
        on_fluid @ point.split.fluid, rel=1e-8
    )
    clamped = np.isin(parts["fluid"].region.points[:, 0], (0, 1))
    assert np.abs(point.field("fluid", "mesh_displacement")[clamped]).max() < 1e-14


@pytest.mark.long
def test_three_ranks_resume_a_run_whose_files_are_gone(tmp_path, cli):
    case = lid(tmp_path, (8, 3))
    whole = fsi_opt.run(case, tmp_path / "whole")
    fsi_opt.run(case.with_overrides({"time.end": 0.08}), tmp_path / "run")
    for path in tmp_path.glob("*.msh"):
        path.unlink()
    assert "do not match" in cli("check", "run/case.yaml", "--plot").stdout
    cli("run", "run/case.yaml", "-o", "run", "--resume", "--set", "time.end=0.2", ranks=3)
    assert_same_history(fsi_opt.Result(tmp_path / "run"), whole, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [{"method": "hyper"}, {"method": "hybrid"}, {"method": "galerkin", "pod_tolerance": 1e-10}],
    ids=str,
)
def test_reduced_models(tmp_path, keys):
    shop, case = Workshop(tmp_path), lid(tmp_path, (8, 3)).with_overrides({"time.end": 0.8})
    full = shop.run(case=case)
    assert error(shop.run(model=shop.build(full, **keys), case=case), full) < 0.01
