"""Meshes as other programs save them, and cells that must be split."""

import shutil

import basix
import gmsh
import h5py
import meshio
import numpy as np
import pytest
import pyvista
from strip import run_case

from fsi_opt.case import case_from_dict, load_case
from fsi_opt.errors import InputError
from fsi_opt.mesh.files import read_files
from fsi_opt.mesh.gmsh_model import gmsh_session
from fsi_opt.mesh.load import load_domain
from fsi_opt.mesh.overlap import areas
from fsi_opt.mesh.shapes import element, node_corners
from fsi_opt.mesh.surface import outline_of
from fsi_opt.store.inputs import Inputs
from fsi_opt.store.provenance import Provenance, changes

MATERIAL = {"material": "linear", "density": 1, "young_modulus": 1, "poisson_ratio": 0.3}
FLUID = {"density": 1, "viscosity": 1, "default_boundary": "no_slip"}


def case_of(file, mesh=None, **sections):
    files = [str(path) for path in file] if isinstance(file, list) else str(file)
    return case_from_dict({"mesh": {"file": files} | (mesh or {}), "time": {"steady": True}} | sections)


def solid_of(file, *tags, mesh=None, **keys):
    solid = MATERIAL | {"region": "all", "boundaries": dict.fromkeys(tags, "fixed")} | keys
    return load_domain(case_of(file, mesh, solid=solid)).solid


def volume(region):
    points, weights = basix.make_quadrature(basix.CellType[region.cell_type], 6)
    gradients = element(region.cell_type).tabulate(1, points)[1:, :, :, 0]
    return (np.linalg.det(np.einsum("dqn,cnx->cqdx", gradients, region.points[region.cells])) @ weights).sum()


def area(region, tag=None):
    outline = outline_of(region)
    return areas(outline)[outline.within(region.boundaries[tag]) if tag else slice(None)].sum()


# A unit cube, with a prism against x = 1, a pyramid on top, and a tetrahedron against that pyramid.
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
HOUSE = np.array([*CUBE, [2, 0, 0], [2, 1, 0], [0.5, 0.5, 2], [0.5, -0.5, 2]], dtype=float)
CELLS = {5: range(1, 9), 6: [2, 6, 9, 3, 7, 10], 7: [5, 6, 7, 8, 11], 4: [5, 6, 11, 12]}
HOUSE_VOLUME = 1 + 1 / 2 + 1 / 3 + 1 / 6


def bent(points, by=0.1):
    """A quadratic map that keeps volumes."""
    return points + by * points[..., 1:2] * points[..., 2:] * np.array([1, 0, 0])


def save_house(path, order, incomplete=0, version=4.1):
    with gmsh_session():
        model = gmsh.model
        floor, body, roof = (model.addDiscreteEntity(dimension) for dimension in (2, 3, 3))
        model.mesh.addNodes(3, body, range(1, len(HOUSE) + 1), HOUSE.ravel())
        model.mesh.addElementsByType(floor, 3, [], [1, 2, 3, 4, 2, 9, 10, 3])
        for kind, nodes in CELLS.items():
            model.mesh.addElementsByType(body if kind in (5, 6) else roof, kind, [], nodes)
        model.addPhysicalGroup(2, [floor], name="floor")
        model.addPhysicalGroup(3, [body, roof], name="solid")
        model.addPhysicalGroup(3, [roof], name="roof")
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        model.mesh.setOrder(order)
        tags, points, _ = model.mesh.getNodes()
        for tag, point in zip(tags, bent(points.reshape(-1, 3), 0.1 * (order - 1)), strict=True):
            model.mesh.setNode(tag, point, [])
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.write(str(path))
    return path


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 1), (2, 0)])
@pytest.mark.parametrize(("suffix", "version"), [("msh", 4.1), ("msh", 2.2), ("med", 4.1)])
def test_mixed_cells_are_split_conformingly_and_stay_curved(tmp_path, suffix, version, order, incomplete):
    path = save_house(tmp_path / f"house.{suffix}", order, incomplete, version)
    region = solid_of(path, "floor", materials={"roof": {"density": 2}})
    if suffix != "med" or (order, incomplete) != (2, 0):  # MED has no pyramid of 14 nodes.
        assert (region.cell_type, len(region.cells), region.vertex_count) == (
            "tetrahedron",
            6 + 3 + 2 + 1,
            12,
        )
        # Had two neighbours cut their face in different ways, its halves would be on the outline.
        assert (len(region.outline), len(region.parts["roof"])) == (8 + 6 + 3 + 3, 3)
        assert (volume(region), area(region, "floor")) == pytest.approx((HOUSE_VOLUME, 2))
    straight = bent(region.points[region.cells], -0.1 * (order - 1))
    for node, ends in enumerate(node_corners("tetrahedron")):
        assert np.allclose(straight[:, node], straight[:, ends].mean(axis=1))


@pytest.mark.parametrize("seed", range(4))
def test_any_block_of_hexahedra_splits_conformingly(tmp_path, seed):
    random = np.random.default_rng(seed)
    block = pyvista.ImageData(dimensions=(4, 4, 4)).cast_to_structured_grid().cast_to_unstructured_grid()
    rotation = np.linalg.qr(random.normal(size=(3, 3)))[0]
    points = np.vstack([block.points + random.uniform(-0.1, 0.1, (64, 3)), 9 + np.eye(4, 3)]) @ rotation
    cells = [("hexahedron", block.cell_connectivity.reshape(-1, 8)), ("tetra", [range(64, 68)])]
    meshio.Mesh(points, cells).write(tmp_path / "m.vtu")
    region = solid_of(tmp_path / "m.vtu")
    assert (len(region.cells), len(region.outline)) == (27 * 6 + 1, 6 * 9 * 2 + 4)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "inp"])
def test_prisms_and_pyramids_in_the_order_of_vtk(tmp_path, suffix):
    names = {5: "hexahedron", 6: "wedge", 7: "pyramid", 4: "tetra"}
    path = tmp_path / f"house.{suffix}"
    if suffix == "inp":
        nodes = "".join(f"{number}, {x}, {y}, {z}\n" for number, (x, y, z) in enumerate(HOUSE, 1))
        cards = (f"*ELEMENT,TYPE=C3D{len(n)}\n{kind},{str(list(n))[1:-1]}\n" for kind, n in CELLS.items())
        path.write_text(f"*NODE\n{nodes}{''.join(cards)}")
    else:
        meshio.Mesh(HOUSE, [(names[kind], np.array([nodes]) - 1) for kind, nodes in CELLS.items()]).write(
            path
        )
    region = solid_of(path)
    assert (len(region.outline), volume(region)) == (20, pytest.approx(HOUSE_VOLUME))


def test_a_plane_mesh_of_mixed_and_dented_cells(tmp_path):
    points = [[0, 0], [2, 0], [0.6, 0.6], [0, 2], [2, 2]]
    for turn in range(4):
        cells = [("quad", [np.roll([0, 1, 2, 3], turn)]), ("triangle", [[1, 4, 2], [2, 4, 3]])]
        meshio.Mesh(points, cells).write(tmp_path / "m.xdmf")
        assert volume(solid_of(tmp_path / "m.xdmf")) == pytest.approx(4)


def test_a_prism_stored_as_a_collapsed_hexahedron(tmp_path):
    cells = [("hexahedron", [range(8), [1, 8, 5, 5, 2, 9, 6, 6]])]
    meshio.Mesh(HOUSE, cells).write(tmp_path / "m.vtu")
    region = solid_of(tmp_path / "m.vtu")
    assert (len(region.outline), volume(region)) == (16, pytest.approx(1.5))


PIPE = """
Point(1) = {0,0,0,0.5}; Point(2) = {0.7,0,0,0.3}; Point(3) = {0,0.7,0,0.3};
Point(4) = {1,0,0}; Point(5) = {0,1,0};
Line(1) = {1,2}; Circle(2) = {2,1,3}; Line(3) = {3,1}; Line(4) = {2,4}; Circle(5) = {4,1,5}; Line(6) = {5,3};
Curve Loop(1) = {1:3}; Plane Surface(1) = {1}; Curve Loop(2) = {4:6,-2}; Plane Surface(2) = {2};
Transfinite Curve{2,5} = 5; Transfinite Curve{4,-6} = 4 Using Progression 0.6; Transfinite Surface{2};
a[] = Extrude{0,0,1}{Surface{1}; Layers{2}; Recombine;};
b[] = Extrude{0,0,1}{Surface{2}; Layers{2}; Recombine;};
Physical Volume("fluid") = Volume{:}; Physical Surface("wall") = {b[3]};
Physical Surface("in") = {1, 2}; Physical Surface("out") = {a[0], b[0]};
"""


@pytest.mark.long
def test_layers_of_prisms_give_the_flow_of_poiseuille(tmp_path):
    (tmp_path / "pipe.geo").write_text(PIPE)
    boundaries = {"wall": "no_slip", "in": {"pressure": 4e-3}, "out": {"pressure": 0}}
    fluid = FLUID | {"boundaries": boundaries, "default_boundary": "slip"}
    output = {"flows": {"out": "out"}, "probes": {"P": [0.3, 0.4, 0.5]}, "fields_every": 0}
    history = run_case(case_of(tmp_path / "pipe.geo", fluid=fluid, output=output), tmp_path / "run").history
    assert history["out_flow_rate"][-1] == pytest.approx(1e-3 * np.pi / 8, rel=1e-3)
    assert history["P_uz"][-1] == pytest.approx(0.75e-3, rel=1e-3)


def save_simvascular(folder, height=1.0):
    """A unit square or cube of height `height`, whose surfaces number their own nodes."""
    (folder / "mesh-surfaces").mkdir(parents=True, exist_ok=True)
    body = pyvista.ImageData(dimensions=(3, 3, 3), spacing=(0.5, 0.5, height / 2)).triangulate()
    body.cell_data["ModelRegionID"] = np.ones(body.n_cells, dtype=np.int32)
    body.cell_data["GlobalElementID"] = np.arange(body.n_cells) + 1
    body.save(folder / "mesh-complete.mesh.vtu")
    skin = body.extract_surface(algorithm="dataset_surface")
    bottom = skin.cell_centers().points[:, 2] == 0
    for name, part in {"in let": bottom, "wall": ~bottom}.items():
        skin.remove_cells(~part).clean().save(folder / "mesh-surfaces" / f"{name}.vtp")
    (folder / "mesh-surfaces" / "._wall.vtp").write_bytes(b"\0\5")
    return folder


def test_a_folder_from_simvascular(tmp_path):
    folder = save_simvascular(tmp_path / "mesh-complete")
    for path in (folder, tmp_path, folder / "mesh-complete.mesh.vtu"):
        region = solid_of(path, "in let", "wall")
        assert (volume(region), area(region, "in let"), area(region, "wall")) == pytest.approx((1, 1, 5))
    cells = shutil.copy(folder / "mesh-complete.mesh.vtu", tmp_path / "cells.VTU")
    assert area(
        solid_of([folder / "mesh-surfaces" / "wall.vtp", cells], "wall", region=1), "wall"
    ) == pytest.approx(5)

    shutil.copy(
        save_simvascular(tmp_path / "other", 1.1) / "mesh-surfaces" / "wall.vtp", folder / "mesh-surfaces"
    )
    with pytest.raises(InputError, match=r"nodes of wall\.vtp are not nodes of the mesh"):
        solid_of(folder)


def test_a_side_alone_needs_no_region_unless_the_mesh_has_parts(tmp_path):
    assert volume(load_domain(case_of(save_simvascular(tmp_path), fluid=FLUID)).fluid) == pytest.approx(1)
    with pytest.raises(InputError, match=r"no region 'solid'.*`region: all`"):
        load_domain(case_of(save_post(tmp_path), solid=MATERIAL))


def test_svfsi_stores_edges_as_polygons(tmp_path):
    points = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
    meshio.Mesh(points, [("triangle6", [range(6)])]).write(tmp_path / "mesh-complete.mesh.vtu")
    (tmp_path / "mesh-surfaces").mkdir()
    pyvista.PolyData(points, faces=[3, 0, 1, 3]).save(tmp_path / "mesh-surfaces" / "floor.vtp")
    assert area(solid_of(tmp_path, "floor"), "floor") == pytest.approx(2)


SQUARES = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [1, 2], [0, 2]], dtype=float)
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3], [3, 2, 4], [3, 4, 5]])
BOTH = {"fluid": FLUID | {"region": 1}, "solid": MATERIAL | {"region": 2}}


def test_a_file_of_legacy_fenics(tmp_path):
    groups = {
        "mesh": (TRIANGLES, "triangle", None),
        "domains": (TRIANGLES[::-1], "triangle", [2, 2, 1, 1]),
        "boundaries": ([[4, 5], [0, 2]], "interval", [3, 2**64 - 1]),
    }
    with h5py.File(tmp_path / "m.h5", "w") as file:
        for name, (topology, shape, values) in groups.items():
            file[f"{name}/coordinates"], file[f"{name}/topology"] = SQUARES, topology
            file[f"{name}/topology"].attrs["celltype"] = np.bytes_(shape)
            if values:
                file[f"{name}/values"] = np.array(values, dtype="u8")
    region = solid_of(tmp_path / "m.h5", "3", region=2)
    assert (region.points[:, 1].min(), volume(region), area(region, "3")) == pytest.approx((1, 1, 1))
    meshio.Mesh(SQUARES, [("triangle", TRIANGLES)]).write(tmp_path / "other.xdmf")
    with pytest.raises(InputError, match=r"data of an \.xdmf file, name that"):
        solid_of(tmp_path / "other.h5")


def test_the_groups_of_a_med_file_may_be_of_nodes(tmp_path):
    mesh = meshio.Mesh(
        SQUARES, [("triangle", TRIANGLES)], cell_data={"cell_tags": [np.array([0, 0, -1, -1])]}
    )
    mesh.point_data["point_tags"] = np.array([0, 0, 2, 0, 1, 3])
    mesh.cell_tags, mesh.point_tags = {-1: ["the lid"]}, {1: ["top", "right"], 2: ["right"], 3: ["top"]}
    mesh.write(path := tmp_path / "m.med")
    region = solid_of(path, "top", "right", region="the lid")
    assert (volume(region), area(region, "top"), area(region, "right")) == pytest.approx((1, 1, 1))
    with h5py.File(path, "r+") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/another")
    with pytest.raises(InputError, match=r"several meshes: another, mesh. Name one with mesh\.attribute"):
        solid_of(path)
    assert volume(solid_of(path, mesh={"attribute": "mesh"})) == pytest.approx(2)


@pytest.mark.parametrize("suffix", ["xdmf", "vtu", "msh"])
def test_a_list_of_files_with_a_region_each_is_fused(tmp_path, suffix):
    paths = [tmp_path / f"{tag}.{suffix}" for tag in (1, 2)]
    for tag, path in enumerate(paths, 1):
        points = np.column_stack([SQUARES[:4] + np.array([0, tag - 1]), np.zeros(4)])
        tags = {"gmsh:physical": [[tag] * 2], "gmsh:geometrical": [[1, 1]]}
        mesh = meshio.Mesh(points, [("triangle", TRIANGLES[:2])], cell_data=tags)
        mesh.write(path, "gmsh22" if suffix == "msh" else None)
    domain = load_domain(case_of(paths, **BOTH))
    assert (volume(domain.fluid), volume(domain.solid), len(domain.interface_nodes)) == pytest.approx(
        (1, 1, 3)
    )


NODES = "".join(
    f"{10 * (4 * z + i + 1)}, {x}., {y}D0, {z}\n" for z in range(3) for i, (x, y, _) in enumerate(CUBE[:4])
)
POST = """*Heading
 A post, of 1 × 1 × 2
*Node, nset=Nall
*include, input=parts\\nodes.msh
** The elements
*ELEMENT, TYPE=C3D8R,
 ELSET=Lower
1, 10, 20, 30, 40,
   50, 60, 70, 80
*Element, type=c3d8, elset=Upper,
2, 50, 60, 70, 80, 90, 100, 110, 120
*ELEMENT, TYPE=SPRINGA, ELSET=springs
3, 10, 120
*ELSET, ELSET="the post"
lower, 2, springs
*NSET, NSET=foot, GENERATE
10, 30, 10
*NSET, NSET=FOOT
40,
*NSET, NSET=tip
120
*SURFACE, NAME=lid
UPPER, S2
*SURFACE, NAME=side, TYPE=ELEMENT
1, S3
2, S3
*MATERIAL, NAME=steel
*STEP
*NODE PRINT, NSET=tip
U
*END STEP
"""


def save_post(folder, text=POST, encoding="utf-8", newline="\n"):
    (folder / "parts").mkdir(exist_ok=True)
    (folder / "parts" / "nodes.msh").write_text(NODES, encoding, newline=newline)
    (folder / "post.inp").write_text(text, encoding, newline=newline)
    return folder / "post.inp"


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("cp1252", "\r\n")]
)
def test_an_input_file_with_sets_surfaces_and_an_include(tmp_path, encoding, newline):
    path = save_post(tmp_path, POST, encoding, newline)
    region = solid_of(path, "Foot", "lid", "side", region="the post", materials={"upper": {"density": 2}})
    assert (volume(region), region.parts["upper"].tolist()) == (pytest.approx(2), [1])
    outline = outline_of(region)
    for tag, axis, level, count in (("Foot", 2, 0, 1), ("lid", 2, 2, 1), ("side", 1, 0, 2)):
        facets = outline.select(outline.within(region.boundaries[tag]))
        assert len(facets) == count and (facets.points[:, axis] == level).all()
    with pytest.raises(InputError, match="That tag is on points"):
        solid_of(path, "tip")


ASSEMBLY = """*Part, name=Tile
*Node
1, 0., 0.
2, 1., 0.
3, 1., 1.
4, 0., 1.
*Element, type=CPE4
1, 1, 2, 3, 4
*End Part
*Assembly, name=Assembly
*Instance, name=Tile-1, part=Tile
*End Instance
*Instance, name=Tile-2, part=Tile
 1., 1., 0.
 1., 1., 0., 1., 1., 1., -90.
*End Instance
*Node
1, 5., 5., 0.
*Nset, nset=floor, instance=Tile-1
1, 2
*Elset, elset=_end_S3, internal, instance=Tile-2
1,
*Surface, type=ELEMENT, name=end
_end_S3, S3
Tile-1.1, S4
*End Assembly
"""


def test_the_instances_of_an_assembly_are_placed_and_fused(tmp_path):
    (path := tmp_path / "job.inp").write_text(ASSEMBLY)
    region = solid_of(path, "floor", "end")
    assert (region.vertex_count, area(region), area(region, "floor")) == pytest.approx((6, 6, 1))
    outline = outline_of(region)
    assert set(outline.select(outline.within(region.boundaries["end"])).points[:, 0].round(9)) == {0, 2}
    assert [group.label for group in read_files((path,), None).groups] == ["Tile-1", "Tile-2", "end", "floor"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nodes.msh", "gone.msh", r"post.inp, line 4 includes.*gone\.msh"),
        ("parts\\nodes.msh", "post.inp", "includes itself"),
        ("90, 100, 110, 120", "90, 100", r"line 10, \*ELEMENT: each C3D8 needs its number and 8 nodes"),
        ("90, 100", "91, 100", "the node 91, which no"),
        ("90, 100", "9o, 100", r"line 10, \*ELEMENT: its data cannot be read.*9o"),
        ("lower, 2", "lowr, 2", "no ELSET 'lowr'"),
        ("*MATERIAL", "*NGEN\n10, 50\n*MATERIAL", r"\*NGEN: this is not read"),
        ("*Element, type=c3d8,", "*Element,", "it needs TYPE="),
    ],
)
def test_a_bad_input_file_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        solid_of(save_post(tmp_path, POST.replace(old, new)))


@pytest.mark.parametrize("content", [b"", b"version https://git-lfs\n", b"\x89HDF\r\n\x1a\n\0\0"])
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "h5", "med", "inp"])
def test_a_damaged_file_is_named(tmp_path, capfd, suffix, content):
    (tmp_path / f"m.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"m\.{suffix}"):
        solid_of(tmp_path / f"m.{suffix}")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("part", ["parts/nodes.msh", "lumen/mesh-surfaces/wall.vtp"])
def test_a_run_records_and_carries_all_the_files_of_a_mesh(tmp_path, part):
    is_deck = part.endswith("msh")
    file, tag = (save_post(tmp_path), "foot") if is_deck else (save_simvascular(tmp_path / "lumen"), "wall")
    case = case_of(file, solid=MATERIAL | {"region": "all", "boundaries": {tag: "fixed"}})
    domain = load_domain(case)
    (run := tmp_path / "run").mkdir()
    Inputs.of(case, domain, run).write(run)
    record = Provenance.of(case, domain)

    if is_deck:
        (tmp_path / part).write_text(NODES.replace("D0, 2", "D0, 3"))
    else:
        shutil.copy(file / "mesh-surfaces" / "in let.vtp", tmp_path / part)
    assert changes(record, Provenance.of(case, load_domain(case)), case)
    shutil.rmtree(tmp_path / part.partition("/")[0])
    stored = load_case(run / "case.yaml")
    assert not changes(record, Provenance.of(stored, load_domain(stored)), stored)
