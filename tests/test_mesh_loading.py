"""Users' meshes: every way of saving one gives the same domain, and bad ones are refused."""

import re
import signal

import gmsh
import h5py
import meshio
import numpy as np
import pytest

from fsi_opt import interrupts
from fsi_opt.case import case_from_dict
from fsi_opt.errors import InputError, Stopped
from fsi_opt.geometries import tube, two_box
from fsi_opt.mesh.domain import INTERFACE
from fsi_opt.mesh.files import read_files
from fsi_opt.mesh.gmsh_model import gmsh_session
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.probes import pull_back
from fsi_opt.mesh.shapes import element, facet_nodes, node_corners, number_entities

# Fluid in [0, 2] x [0, 1], under two solid blocks that reach y = 2.
GEO = """
Point(1) = {0,0,0}; Point(2) = {2,0,0}; Point(3) = {2,1,0}; Point(4) = {1,1,0}; Point(5) = {0,1,0};
Point(6) = {2,2,0}; Point(7) = {1,2,0}; Point(8) = {0,2,0};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,5}; Line(5) = {5,1};
Line(6) = {3,6}; Line(7) = {6,7}; Line(8) = {7,8}; Line(9) = {8,5}; Line(10) = {4,7};
Curve Loop(1) = {1:5}; Plane Surface(1) = {1};
Curve Loop(2) = {3,10,-7,-6}; Plane Surface(2) = {2};  // clockwise
Curve Loop(3) = {-4,10,8,9}; Plane Surface(3) = {3};
Transfinite Curve{:} = 3; Transfinite Curve{1} = 5;
Physical Surface("fluid", 1) = {1}; Physical Surface("solid", 2) = {2,3};
Physical Surface("east", 3) = {2}; Physical Surface("west", 4) = {3};
Physical Curve("left", 1) = {5,9}; Physical Curve("walls", 2) = {1,2,3,4}; Physical Curve(7) = {1};
Physical Curve("seam", 8) = {10}; Physical Curve("wet clamp é", 9) = {3}; Physical Point("left", 1) = {1};
"""
MATERIAL = {"material": "linear", "density": 1, "young_modulus": 1, "poisson_ratio": 0.3}
FLUID = {"region": "fluid", "density": 1, "viscosity": 1, "boundaries": {"left": "slip", "walls": "no_slip"}}
SOLID = MATERIAL | {"region": "solid"}
BY_NUMBER = {
    "fluid": FLUID | {"region": 1, "boundaries": {1: "slip"}, "default_boundary": "no_slip"},
    "solid": SOLID | {"region": 2},
}


def load(file, fluid=FLUID, solid=SOLID, output=None, mesh=None):
    files = [str(path) for path in (file if isinstance(file, list) else [file])]
    case = {"mesh": {"file": files} | (mesh or {}), "time": {"step": 1, "end": 1}}
    sections = {"fluid": fluid, "solid": solid, "output": output}
    return load_domain(case_from_dict(case | {key: value for key, value in sections.items() if value}))


def write(path, text):
    path.write_text(text)
    return path


def save_msh(source, target, options):
    with gmsh_session():
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if callable(source):
            source()
        else:
            gmsh.open(str(source))
            gmsh.model.mesh.generate(2)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 3 * tags + 5)
        gmsh.write(str(target))
    return target


def facet_points(region, tag):
    cell, local = region.boundaries[tag].T
    return region.points[region.cells[cell[:, None], facet_nodes(region.cell_type)[local]]]


def length(region, tag):
    points = facet_points(region, tag)
    return np.linalg.norm(points[:, 1] - points[:, 0], axis=1).sum()


def assert_straight_and_oriented(region):
    nodes = region.points[region.cells]
    for node, corners in enumerate(node_corners(region.cell_type)):
        assert np.allclose(nodes[:, node], nodes[:, corners].mean(axis=1), atol=1e-9)
    axes = [1, 2, 4 if region.cell_type == "hexahedron" else 3][: nodes.shape[2]]
    assert np.linalg.det(nodes[:, axes] - nodes[:, :1]).min() > 0
    assert len(np.unique(region.points.round(9), axis=0)) == len(region.points)


def assert_same_nodes(domain, other):
    for side in ("fluid", "solid"):
        ours, theirs = (np.unique(getattr(d, side).points.round(9), axis=0) for d in (domain, other))
        assert np.allclose(ours, theirs, atol=2e-9)


@pytest.fixture
def geo(tmp_path):
    return write(tmp_path / "mesh.geo", GEO)


def test_tags(geo):
    solid = SOLID | {
        "boundaries": {"left": "fixed", "wet clamp é": "fixed"},
        "materials": {"east": {"density": 2}},
    }
    domain = load(geo, solid=solid, output={"forces": {"body": [7, "interface"]}}, mesh={"scale": 10})
    lengths = [{tag: length(side, tag) for tag in side.boundaries} for side in (domain.fluid, domain.solid)]
    assert lengths[0] == pytest.approx({"left": 10, "walls": 50, "7": 20, "interface": 20, INTERFACE: 20})
    assert lengths[1] == pytest.approx({"left": 10, "wet clamp é": 10, INTERFACE: 20})
    east = domain.solid.points[domain.solid.cells, 0].mean(axis=1) > 10
    assert np.array_equal(domain.solid.parts["east"], np.flatnonzero(east))
    assert (len(domain.fluid.unassigned), len(domain.solid.unassigned)) == (0, 6)
    assert ("walls (2)", 1, 10) in domain.tags
    for region in (domain.fluid, domain.solid):
        assert_straight_and_oriented(region)
        assert np.array_equal(np.unique(region.cells[:, :3]), np.arange(region.vertex_count))


def test_a_side_alone_has_the_interface_as_an_ordinary_boundary(geo):
    fluid = FLUID | {"boundaries": {"left": "slip", 7: "no_slip"}}
    with pytest.raises(InputError, match=r"no condition.*walls \(2\).*interface"):
        load(geo, fluid, None)
    domain = load(geo, fluid | {"boundaries": {"interface": "slip"}, "default_boundary": "slip"}, None)
    assert (length(domain.fluid, "interface"), length(domain.fluid, INTERFACE)) == pytest.approx((2, 0))
    assert len(domain.fluid.unassigned) == 8
    with pytest.raises(InputError, match="outside the mesh of the fluid"):
        load(geo, FLUID, None, {"probes": {"P": [1, 1.5]}})


def test_a_region_may_be_a_list_of_tags(geo):
    domain = load(geo, solid=SOLID | {"region": ["east", 4]})
    assert domain.fingerprint == load(geo).fingerprint


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("order", [1, 2])
def test_msh_formats(geo, tmp_path, version, binary, order):
    options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
    path = save_msh(geo, tmp_path / "m.msh", options).rename(tmp_path / "a mesh.MSH")
    if not binary:
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    domain = load(path, solid=SOLID | {"boundaries": {"wet clamp é": "fixed"}})
    assert_same_nodes(domain, load(geo))
    assert_straight_and_oriented(domain.solid)
    assert sorted(domain.tags) == sorted(load(geo).tags)


def test_a_geo_as_an_editor_saves_it(geo, tmp_path):
    path = tmp_path / "windows.geo"
    path.write_bytes(b"\xef\xbb\xbf" + b'// Exit\r\nh = 1; Include "mesh.geo"; Mesh 2;')
    assert load(path).fingerprint == load(geo).fingerprint


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_curved_3d_cells_keep_their_nodes_in_every_format(tmp_path, cell_type):
    build = tube.Geometry(cell_type=cell_type, axial=2).build
    sides = {"fluid": BY_NUMBER["fluid"] | {"boundaries": {}}, "solid": BY_NUMBER["solid"]}
    new = load(save_msh(build, tmp_path / "new.msh", {}), **sides)
    old = save_msh(build, tmp_path / "old.msh", {"MshFileVersion": 2.2})
    mesh = meshio.read(old, "gmsh")
    files = [tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"]
    for path, block in zip(files, (1, 0), strict=True):
        tags = {"tags": [mesh.cell_data["gmsh:physical"][block]]}
        meshio.Mesh(mesh.points, [mesh.cells[block]], cell_data=tags).write(path)
    for other in (load(old, **sides), load(files, **sides)):
        assert np.allclose(
            other.solid.points[other.solid.cells], new.solid.points[new.solid.cells], atol=1e-15
        )


@pytest.mark.parametrize("options", [{"ElementOrder": 1}, {"SecondOrderIncomplete": 1}])
@pytest.mark.parametrize("cell_type", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_are_raised_to_full_second_order(tmp_path, cell_type, options):
    def build():
        two_box.Geometry(cells=2, cell_type=cell_type).build()
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.affineTransform([-1, 0.3, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0])

    fluid = BY_NUMBER["fluid"] | {"boundaries": {}}
    domain = load(save_msh(build, tmp_path / "box.msh", options), fluid)
    assert domain.fluid.cells.shape[1] == element(cell_type).dim
    assert len(domain.fluid.points) == (25 if cell_type == "quadrilateral" else 75)
    assert_straight_and_oriented(domain.fluid)


POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [1, 2], [0, 2]], dtype=float)
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [3, 2, 4], [3, 4, 5]])
REGIONS = np.array([1, 1, 2, 2])


def write_xdmf(path, points=POINTS, cells=None, data=None, data_format="XML"):
    cells = cells or [("triangle", TRIANGLES), ("line", [[0, 3]])]
    mesh = meshio.Mesh(points, cells, cell_data={"id": [REGIONS, [1]]} if data is None else data)
    meshio.xdmf.write(path, mesh, data_format=data_format)
    return path


def assert_two_squares(domain):
    assert (len(domain.fluid.cells), len(domain.solid.cells), len(domain.interface_nodes)) == (2, 2, 3)
    assert sorted(facet_points(domain.fluid, "1")[0].tolist()) == [[0, 0], [0, 0.5], [0, 1]]


@pytest.mark.parametrize("data_format", ["XML", "HDF", "Binary"])
def test_xdmf_in_one_file_with_a_z_column(tmp_path, data_format):
    points = np.column_stack([POINTS, np.full(6, 0.5)])
    assert_two_squares(load(write_xdmf(tmp_path / "m.xdmf", points, data_format=data_format), **BY_NUMBER))


def test_a_facet_file_may_number_its_own_nodes(tmp_path):
    cells = write_xdmf(tmp_path / "c.xdmf", cells=[("triangle", TRIANGLES)], data={"a": [REGIONS * 1.0]})
    facets = write_xdmf(tmp_path / "f.xdmf", POINTS[[3, 0]], [("line", [[0, 1]])], {"b": [[1]]})
    assert_two_squares(load([facets, cells], **BY_NUMBER))
    write_xdmf(facets, POINTS[[3, 0]] + 0.1, [("line", [[0, 1]])], {"b": [[1]]})
    with pytest.raises(InputError, match=r"nodes of f\.xdmf are not nodes"):
        load([facets, cells], **BY_NUMBER)


def test_an_ambiguous_attribute_must_be_named(tmp_path):
    path = write_xdmf(tmp_path / "m.xdmf", data={"id": [REGIONS, [1]], "part": [[5] * 4, [5]]})
    with pytest.raises(InputError, match=r"id, part. Name one with mesh.attribute"):
        load(path, **BY_NUMBER)
    with pytest.raises(InputError, match="Did you mean 'part'"):
        load(path, **BY_NUMBER, mesh={"attribute": "parts"})
    assert_two_squares(load(path, **BY_NUMBER, mesh={"attribute": "id"}))


def test_xdmf_from_dolfinx(tmp_path):
    from dolfinx import io, mesh
    from mpi4py import MPI

    box = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 2]], [1, 2])
    box.topology.create_connectivity(1, 2)
    cells = np.arange(4, dtype=np.int32)
    regions = 1 + (mesh.compute_midpoints(box, 2, cells)[:, 1] > 1).astype(np.int32)
    left = mesh.locate_entities(box, 1, lambda x: x[0] < 0.1)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(box)
        for tags in (mesh.meshtags(box, 2, cells, regions), mesh.meshtags(box, 1, left, 1)):
            tags.name = f"tags of dimension {tags.dim}"
            file.write_meshtags(tags, box.geometry)
    assert_two_squares(load(tmp_path / "m.xdmf", **BY_NUMBER))


def test_xdmf_from_legacy_fenics(tmp_path):
    def item(values):
        rows = np.array(values).reshape(len(values), -1)
        return (
            f'<DataItem Dimensions="{len(rows)} {rows.shape[1]}">{" ".join(map(str, rows.flat))}</DataItem>'
        )

    text = f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf Version="3.0"><Domain>
    <Grid Name="mesh"><Topology TopologyType="Triangle">{item(TRIANGLES)}</Topology>
    <Geometry GeometryType="XY">{item(POINTS)}</Geometry>
    <Attribute Name="f" Center="Cell">{item(REGIONS)}</Attribute></Grid>
    <Grid Name="mesh">
    <Topology TopologyType="PolyLine" NodesPerElement="2">{item([[0, 3], [0, 2]])}</Topology>
    <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
    <Attribute Name="g" Center="Cell">{item(np.array([1, 2**64 - 1], np.uint64))}</Attribute></Grid>
    </Domain></Xdmf>"""
    assert_two_squares(load(write(tmp_path / "m.xdmf", text), **BY_NUMBER))


def test_msh_2_with_several_tags_on_one_entity(tmp_path):
    tags = {"gmsh:physical": [REGIONS, [1]], "gmsh:geometrical": [[1] * 4, [1]]}
    mesh = meshio.Mesh(POINTS, [("triangle", TRIANGLES), ("line", [[0, 3]])], cell_data=tags)
    mesh.write(tmp_path / "m.msh", "gmsh22")
    assert_two_squares(load(tmp_path / "m.msh", **BY_NUMBER))


def test_probes(tmp_path):
    angle = np.array([np.cos(0.3), np.sin(0.3)])
    radii = {"wet": 0.005, "dry": 0.006, "flow": 0.0049}
    probes = {name: [*(radius * angle).tolist(), 0.013] for name, radius in radii.items()}
    path = save_msh(tube.Geometry(axial=10).build, tmp_path / "tube.msh", {})
    domain = load(path, BY_NUMBER["fluid"] | {"boundaries": {}}, output={"probes": probes})
    assert [site.region for site in domain.probes.values()] == ["solid", "solid", "fluid"]
    for name, site in domain.probes.items():
        region = getattr(domain, site.region)
        weights = element("tetrahedron").tabulate(0, site.reference_point[None])[0, 0, :, 0]
        tolerance = 1e-12 if name == "flow" else 1e-6
        assert weights @ region.points[region.cells[site.cell]] == pytest.approx(probes[name], abs=tolerance)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"fluid": FLUID | {"region": "fliud"}}, r"Did you mean 'fluid'.*solid \(2\).*walls \(2\), 7"),
        ({"fluid": FLUID | {"region": "walls"}}, "That tag is on curves"),
        ({"fluid": FLUID | {"region": ["fluid", "east"]}}, "in both"),
        ({"fluid": FLUID | {"boundaries": {"wals": "slip"}}}, "Did you mean 'walls'"),
        ({"fluid": FLUID | {"boundaries": {"walls": "slip"}}}, r"2 facet.*no condition.*\(0, 0.\d+\).*left"),
        ({"fluid": FLUID | {"boundaries": {9: "slip"}}}, "wholly on the interface"),
        ({"solid": SOLID | {"boundaries": {"seam": "fixed"}}}, "touches no facet of the solid"),
        ({"output": {"forces": {"f": ["seam"]}}}, "output.forces.f.*touches no facet of the fluid"),
        ({"output": {"probes": {"P": [2.05, 1]}}}, r"probes.P.*outside.*\(0, 0\) to \(2, 2\)"),
        ({"solid": {"region": "solid", "materials": {"east": MATERIAL}}}, "no material"),
        ({"solid": SOLID | {"materials": {"east": MATERIAL, "solid": MATERIAL}}}, "overlaps 'east'"),
        ({"solid": SOLID | {"materials": {"fluid": MATERIAL}}}, "no cell in the solid"),
    ],
)
def test_a_case_that_does_not_fit_the_mesh_is_refused(geo, sections, message):
    with pytest.raises(InputError, match=message):
        load(geo, **sections)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.geo", GEO.split("Physical")[0], "no groups"),
        ("m.geo", GEO.split("Physical")[0] + 'Physical Curve("a") = {1};', r"no groups.*a \(1\)"),
        ("m.geo", GEO + "Mesh.ElementOrder = 3;", "first or second order"),
        ("m.geo", GEO + "Rotate {{1,0,0},{0,0,0},1} {Surface{:};}", "Physical Volume"),
        ("m.geo", GEO + "Lin(;", "gmsh reports.*line 13"),
        ("m.geo", GEO + "Exit;", "Exit command"),
        ("m.geo", "", "no groups"),
        ("m.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n", "cut short"),
        ("m.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\nx\n$EndElements\n", "gmsh reports"),
        ("m.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\nx\n$EndElements\n", "damaged"),
        ("m.xdmf", GEO, "not XDMF"),
        ("m.stl", "solid", "formats are"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_file_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        load(write(tmp_path / name, text))


def test_missing_and_mismatched_files_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.msh"):
        load(tmp_path / "absent.msh")
    path = write_xdmf(tmp_path / "m.xdmf", data_format="HDF")
    other = write_xdmf(tmp_path / "other.xdmf", np.vstack([POINTS, POINTS]), data_format="HDF")
    other.with_suffix(".h5").replace(path.with_suffix(".h5"))
    with pytest.raises(InputError, match="does not match its data"):
        load(path, **BY_NUMBER)
    path.with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"'m\.h5', which is missing"):
        load(path, **BY_NUMBER)


def test_regions_that_share_no_facet_are_refused(tmp_path):
    cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3], [7, 6, 4], [7, 4, 5]])), ("line", [[0, 3]])]
    path = write_xdmf(tmp_path / "m.xdmf", np.vstack([POINTS, POINTS[2:4]]), cells)
    with pytest.raises(InputError, match=r"share no facet.*BooleanFragments"):
        load(path, **BY_NUMBER)


def test_a_default_boundary_does_not_hide_a_part_that_is_not_fused(tmp_path):
    loose = """
    Point(11) = {2,0.2,0}; Point(12) = {3,0.2,0}; Point(13) = {2,0.9,0};
    Line(11) = {11,12}; Line(12) = {12,13}; Line(13) = {13,11}; Curve Loop(4) = {11:13};
    Plane Surface(4) = {4};
    Physical Surface(2) += {4};
    """
    path = write(tmp_path / "m.geo", GEO + loose)
    with pytest.raises(InputError, match=r"2 facet.*not shared.*near \(2\.0.*BooleanFragments"):
        load(path, **BY_NUMBER)
    assert len(load(path).fluid.unassigned) == 0


def test_a_mesh_loads_while_the_caller_is_using_gmsh(geo):
    expected = load(geo).fingerprint
    with gmsh_session():
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
        assert load(geo).fingerprint == expected
        with pytest.raises(InputError, match="gmsh reports"):
            load(write(geo, "Lin(;"))
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax")) == ("mine", 0.1)


def test_options_beside_a_file_are_refused(geo):
    with pytest.raises(InputError, match=r"mesh\.options\.resolution: there is no DefineConstant"):
        load(geo, mesh={"options": {"resolution": "fine"}})


@pytest.mark.parametrize(
    ("moved_to", "message"), [([0.2, 0.8], r"folded.*\(0.5, 0.5\)"), ([0.5, 0.5], r"no volume.*\(0.5, 0.5\)")]
)
def test_inverted_cells_are_refused(tmp_path, moved_to, message):
    points = POINTS.copy()
    points[1] = moved_to
    with pytest.raises(InputError, match=message):
        load(write_xdmf(tmp_path / "m.xdmf", points), **BY_NUMBER)


def test_a_tangled_cell_is_refused(tmp_path):
    cells = [("quad", np.array([[0, 1, 2, 3], [3, 2, 5, 4]]))]
    with pytest.raises(InputError, match=r"tangled.*\(0.5, 1.5\)"):
        load(write_xdmf(tmp_path / "m.xdmf", cells=cells, data={"id": [[1, 2]]}), **BY_NUMBER)


def test_only_a_geo_is_run(geo, tmp_path):
    witness = tmp_path / "witness"
    script = f'Printf("ran") > "{witness}";\n'
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(InputError, match="not a gmsh mesh"):
        load(write(tmp_path / "script.msh", script + "/*\n$MeshFormat\n4.1 0 8\n$EndElements\n*/"))
    for path in (save_msh(geo, tmp_path / "m.msh", {}), geo):
        write(path.with_name(path.name + ".opt"), script)
        load(path)
    assert not witness.exists()
    load(write(tmp_path / "script.geo", GEO + script))
    assert witness.exists()
    assert signal.getsignal(signal.SIGINT) is handler


DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Physical Surface("fluid") = {1};
Transfinite Curve{1} = 9;
"""


def test_a_geo_with_a_macro_can_be_read_twice(tmp_path):
    path = write(tmp_path / "m.geo", f"Macro Boxes\n{GEO}Return\nCall Boxes;\nIf (0) Exit; EndIf\n")
    assert load(path).fingerprint == load(path).fingerprint


def test_an_exit_in_an_included_file_is_refused(tmp_path):
    write(tmp_path / "end.geo", "Exit;\n")
    with pytest.raises(InputError, match="includes, has an Exit command"):
        load(write(tmp_path / "m.geo", GEO + 'Include "end.geo";\n'))


@pytest.mark.parametrize(("order", "nodes", "on_circle"), [("", 6, 32), ("Mesh.ElementOrder = 1;", 3, 16)])
def test_a_refined_mesh_keeps_its_order_and_is_scaled(tmp_path, order, nodes, on_circle):
    script = f"{DISC}{order}Mesh 2; RefineMesh; Mesh.ScalingFactor = 0.001;\n"
    mesh = read_files((write(tmp_path / "m.geo", script),), None)
    assert mesh.cells.shape[1] == nodes
    assert np.isclose(np.linalg.norm(mesh.points, axis=1), 0.001).sum() == on_circle


def test_the_warnings_of_gmsh_are_passed_on(tmp_path, caplog):
    load(write(tmp_path / "m.geo", GEO + 'Physical Curve("more") = {1, 77};\n'))
    (message,) = caplog.messages
    assert re.fullmatch(r"m\.geo: gmsh warns: .*nknown curve 77.*", message)


def test_a_long_script_stops_on_request(tmp_path):
    with interrupts.listening(lambda: True), pytest.raises(Stopped):
        load(write(tmp_path / "m.geo", GEO + "Sleep 600;\n"))


@pytest.mark.parametrize("how", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "locking": False}])
def test_xdmf_whose_data_are_open_in_h5py(tmp_path, how):
    path = write_xdmf(tmp_path / "m.xdmf", data_format="HDF")
    with h5py.File(path.with_suffix(".h5"), **how), gmsh_session():  # the session makes another process read
        assert_two_squares(load(path, **BY_NUMBER))
    with h5py.File(path.with_suffix(".h5"), **how):
        assert_two_squares(load(path, **BY_NUMBER))


@pytest.mark.parametrize("mixed", [False, True])
def test_xdmf_that_counts_nodes_from_one(tmp_path, mixed):
    cells = [("triangle", TRIANGLES + 1), ("line", [[1, 4]])][: 1 + mixed]
    points = np.vstack([POINTS, [[9, 9]]])
    path = write_xdmf(tmp_path / "m.xdmf", points, cells, {"id": [REGIONS, [1]][: 1 + mixed]})
    text = path.read_text()
    mesh = read_files((write(path, text.replace("<Topology ", '<Topology BaseOffset="1" ')),), None)
    assert np.array_equal(mesh.points[mesh.cells], POINTS[TRIANGLES])
    with pytest.raises(InputError, match="with Order, which is not read"):
        read_files((write(path, text.replace("<Topology ", '<Topology Order="2 1 0" ')),), None)


def test_binary_xdmf_whose_arrays_lie_within_larger_files(tmp_path):
    path = write_xdmf(tmp_path / "m.xdmf", data_format="Binary")
    for part in tmp_path.glob("*.bin"):
        part.write_bytes(b"head" + part.read_bytes() + bytes(8))
    write(path, path.read_text().replace("<DataItem ", '<DataItem Seek="4" '))
    assert_two_squares(load(path, **BY_NUMBER))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_pull_back_inverts_curved_cells(shape):
    rng, ideal = np.random.default_rng(0), element(shape).points
    nodes = 5 + 1e-2 * (ideal + rng.uniform(-0.02, 0.02, (40, *ideal.shape)))
    reference = rng.uniform(0, 1 / ideal.shape[1], (40, ideal.shape[1]))
    reference[20:, 0] = -0.05
    weights = element(shape).tabulate(0, reference)[0, :, :, 0]
    points = np.einsum("cn,cnx->cx", weights, nodes)

    free = pull_back(shape, nodes, points, reach=1)
    assert np.allclose(free.reference, reference, atol=1e-10) and np.allclose(free.weights, weights)
    assert free.outside == pytest.approx([0] * 20 + [0.05] * 20, abs=1e-10)
    kept = pull_back(shape, nodes, points)
    assert np.allclose(kept.reference[:20], reference[:20], atol=1e-10) and not kept.reference[20:, 0].any()
    assert kept.distance == pytest.approx([0] * 20 + [5e-4] * 20, rel=0.3, abs=1e-12)
    assert (kept.outside[20:] > 0.03).all()

    nodes[0], nodes[1] = 5, np.nan
    assert (pull_back(shape, nodes[:2], points[0]).outside > 1).all()
    assert pull_back(shape, nodes[:0], points[0]).weights.shape == (0, len(ideal))


def test_entities_with_huge_vertex_numbers_stay_distinct():
    rows = np.random.default_rng(0).integers(0, 4, (200, 4)) * (2**32 - 1) // 3
    expected = np.unique(np.sort(rows), axis=0, return_inverse=True)[1]
    assert np.array_equal(number_entities(rows), expected)
