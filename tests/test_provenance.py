"""Results of old and new inputs are never mixed, and a folder can be moved."""

import json
import random
import shutil
from copy import deepcopy

import h5py
import pytest
import ufl

import fsi_opt
from fsi_opt.case import case_from_yaml
from fsi_opt.errors import InputError
from fsi_opt.mesh import gmsh_file
from fsi_opt.store.provenance import Provenance, changes

#: A channel under a wall of two halves. The fluid's floor, too, has two halves.
GEO = """
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0}; Point(3) = {1, 0, 0};
Point(4) = {0, 1, 0}; Point(5) = {0.5, 1, 0}; Point(6) = {1, 1, 0};
Point(7) = {0, 1.2, 0}; Point(8) = {0.5, 1.2, 0}; Point(9) = {1, 1.2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 5}; Line(4) = {5, 6}; Line(5) = {7, 8}; Line(6) = {8, 9};
Line(7) = {1, 4}; Line(8) = {3, 6}; Line(9) = {4, 7}; Line(10) = {5, 8}; Line(11) = {6, 9};
Curve Loop(1) = {1, 2, 8, -4, -3, -7}; Curve Loop(2) = {3, 10, -5, -9}; Curve Loop(3) = {4, 11, -6, -10};
Plane Surface(1) = {1}; Plane Surface(2) = {2}; Plane Surface(3) = {3};
Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5;
Include "tags.geo";
"""
TAGS = """
Physical Surface("fluid") = {1}; Physical Surface("soft") = {2}; Physical Surface("stiff") = {3};
Physical Curve("inlet") = {7}; Physical Curve("outlet") = {8};
Physical Curve("rough") = {1}; Physical Curve("smooth") = {2};
Physical Curve("clamp") = {9, 11}; Physical Curve("loaded") = {5}; Physical Curve("bare") = {6};
Physical Curve("front") = {3}; Physical Curve("back") = {4};
"""
CASE = """
parameters: {E: 300, unused: 1}
mesh: {file: meshes/vessel.geo}
fluid:
  density: 1
  viscosity: 0.05
  boundaries:
    inlet: {flow_rate: 'table("beat.csv", t, "flow")'}
    outlet: {windkessel: {proximal_resistance: 0.1, distal_resistance: 2, compliance: 0.1}}
    rough: no_slip
    smooth: slip
solid:
  region: [soft, stiff]
  density: 2
  young_modulus: E
  poisson_ratio: 0.3
  materials: {stiff: {young_modulus: 2*E}}
  boundaries: {clamp: fixed, loaded: {pressure: 'table("beat.csv", t, "load")'}}
time: {step: 0.04, end: 0.16}
coupling: {tolerance: 1e-10}
output:
  probes: {A: [0.5, 1], P: [0.5, 0.5]}
  forces: {wall: front}
  flows: {outlet: outlet}
  fields_every: 0
  snapshots: {every: 1}
rom: {method: lspg, pod_tolerance: 0, jacobian_samples: 2}
"""
BEAT = "time,flow,load\n0,0,0\n0.1,0.5,1\n0.3,1,3\n"
HALF_WAY = {"time.end": 0.08}
SWAPS = [("rough", "smooth"), ("soft", "stiff"), ("loaded", "bare"), ("front", "back"), ("inlet", "outlet")]


@pytest.fixture(scope="module", autouse=True)
def meshed_once():
    """Each run of gmsh starts a process, and these tests mesh the same few scripts hundreds of times."""
    meshes, read = {}, gmsh_file.call_apart

    def remembered(run, script, name, **options):
        texts = script.path.read_text(), (script.path.parent / "tags.geo").read_text()
        if texts not in meshes:
            meshes[texts] = read(run, script, name, **options)
        return deepcopy(meshes[texts])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gmsh_file, "call_apart", remembered)
        yield


class Project:
    """A user's folder."""

    def __init__(self, folder):
        self.folder = folder

    def case(self, keys=()):
        return fsi_opt.load_case(self.folder / "vessel.yaml", keys)

    def copy(self, folder):
        return Project(shutil.copytree(self.folder, folder))

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def swap(self, first, second):
        for old, new in ((first, "_"), (second, first), ("_", second)):
            self.edit("meshes/tags.geo", f'"{old}"', f'"{new}"')

    def __truediv__(self, name):
        return self.folder / name


def write_project(folder):
    (folder / "meshes").mkdir(parents=True)
    files = {"meshes/vessel.geo": GEO, "meshes/tags.geo": TAGS, "vessel.yaml": CASE, "beat.csv": BEAT}
    for name, text in files.items():
        (folder / name).write_text(text)
    return Project(folder)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """With a whole run, half a run and a model. Its own folder is gone: the project has been renamed."""
    root = tmp_path_factory.mktemp("project")
    project = write_project(root / "first")
    fsi_opt.run(project.case(), project / "whole")
    fsi_opt.run(project.case(HALF_WAY), project / "half")
    fsi_opt.build_model(project / "whole", project / "model.h5")
    return Project(project.folder.rename(root / "second"))


@pytest.fixture
def project(original, tmp_path):
    return original.copy(tmp_path / "project")


def assert_same_history(history, expected, tolerance=1e-7):
    assert list(history) == list(expected)
    for name in set(expected) - {"iterations", "velocity_mismatch"}:
        assert history[name] == pytest.approx(expected[name], abs=tolerance * abs(expected[name]).max()), name


def one_change_at_a_time(case, chance):
    """(the name that a refusal must give, overrides, an edit of the files) for every input of the case."""
    words = {
        "fluid.scheme": "bdf1",
        "fluid.stabilization": "supg",
        "fluid.mesh_velocity": "solid",
        "fluid.boundaries.rough": "slip",
        "fluid.boundaries.smooth": "no_slip",
        "solid.material": "linear",
        "solid.scheme": "newmark",
        "solid.boundaries.clamp": "slip",
        "solid.boundaries.bare": "fixed",
        "solid.body_force": [0, -1],
        "fluid.initial_velocity": [0.1, 0],
        "coupling.jacobian": "exact",
        "output.probes.B": [0.2, 0.2],
        "output.probes.P": None,
        "output.forces.wall": "back",
        "output.flows.outlet": "inlet",
        "name": "other",
    }
    for key, value in words.items():
        yield key, {key: value}, None
    sections = [name for name in type(case).model_fields if name not in ("parameters", "rom")]
    for key, value in case.resolved(*sections).items():
        if isinstance(value, bool):
            yield key, {key: not value}, None
        elif isinstance(value, int):
            yield key.replace("mesh.subdivide", "mesh"), {key: value + chance.randint(1, 3)}, None
        elif isinstance(value, float):
            yield key.replace("mesh.scale", "mesh"), {key: (value or 0.01) * chance.uniform(1.01, 1.2)}, None
        elif key.startswith("output.probes"):
            yield key, {key: [value[0] + chance.uniform(0.01, 0.2), value[1]]}, None
    yield "solid.young_modulus", {"parameters.E": chance.uniform(200, 290)}, None
    yield "", {"parameters.unused": 2}, None
    for key, cell in (("inlet.flow_rate", ",0.5,"), ("loaded.pressure", ",3")):
        new = cell.replace(cell.strip(","), f"{chance.uniform(0.6, 2):.3f}")
        yield key, {}, lambda project, cell=cell, new=new: project.edit("beat.csv", cell, new)
    yield "", {}, lambda project: project.edit("beat.csv", ",", ";")
    for tags in SWAPS:
        yield "|".join(f"'{tag}'" for tag in tags), {}, lambda project, tags=tags: project.swap(*tags)
    yield "mesh", {}, lambda project: project.edit("meshes/vessel.geo", "{0.5, 0, 0}", "{0.45, 0, 0}")


@pytest.mark.long
def test_a_changed_run_is_refused_by_name_or_goes_on_as_a_fresh_one_would(original, tmp_path):
    allowed = (
        "time.end",
        "coupling.",
        "solvers.",
        "output.fields_every",
        "output.checkpoint_every",
        "output.maps",
        "output.snap",
    )
    outcomes = {"refused": 0, "as fresh": 0, "allowed": 0}
    for number, (name, keys, edit) in enumerate(one_change_at_a_time(original.case(), random.Random(12))):
        project = original.copy(tmp_path / str(number))
        if edit:
            edit(project)
        case, before = project.case(keys), (project / "half" / "checkpoint.h5").read_bytes()
        try:
            simulation = fsi_opt.Simulation(case, project / "half", resume=True)
        except InputError as refusal:
            assert name and not name.startswith(allowed), refusal
            assert any(part in str(refusal).partition("\n")[2] for part in name.split("|")), (name, refusal)
            assert (project / "half" / "checkpoint.h5").read_bytes() == before
            outcomes["refused"] += 1
            continue
        if name.startswith(allowed):
            assert simulation.steps == 2
            simulation.close()
            outcomes["allowed"] += 1
        else:
            assert_same_history(simulation.run().history, fsi_opt.run(case, project / "fresh").history)
            outcomes["as fresh"] += 1
    assert outcomes["refused"] > 40 and outcomes["as fresh"] == 3 and outcomes["allowed"] > 8


@pytest.mark.parametrize(
    "key", ["fluid.backflow", "solid.newmark.beta", "fluid.boundaries.outlet.windkessel.initial_pressure"]
)
def test_a_key_that_a_file_lacks_counts_as_at_its_default(project, key):
    for name, group in (("half/checkpoint.h5", "run"), ("model.h5", "/")):
        with h5py.File(project / name, "r+") as file:
            physics = json.loads(file[group].attrs["physics"])
            del physics[key]
            file[group].attrs["physics"] = json.dumps(physics)
    for folder, options in (("half", {"resume": True}), ("new", {"model": project / "model.h5"})):
        with pytest.raises(InputError, match=key):
            fsi_opt.Simulation(project.case({key: 0.3}), project / folder, **options)
        fsi_opt.Simulation(project.case(), project / folder, **options).close()


def test_the_defaults_of_a_section_that_a_file_lacks_are_a_change():
    bare = case_from_yaml("mesh: {geometry: turek}\nfluid: {density: 1, viscosity: 1}\ntime: {steady: true}")
    saving = bare.with_overrides({"output.snapshots": True})
    found = changes(Provenance.of(bare), Provenance.of(saving), saving)
    assert [change.subject for change in found] == ["output.snapshots.every", "output.snapshots.start"]


@pytest.mark.parametrize("tags", SWAPS[:2])
def test_a_model_refuses_swapped_tags(project, tags):
    project.swap(*tags)
    with pytest.raises(InputError, match=f"'{tags[1]}': marks another part"):
        fsi_opt.run(project.case(), project / "new", model=project / "model.h5")


def test_a_run_and_a_model_need_nothing_beside_them(original, tmp_path):
    for name in ("half", "whole"):
        shutil.copytree(original / name, tmp_path / name)
    whole = fsi_opt.Result(tmp_path / "whole")
    case = fsi_opt.load_case(tmp_path / "half" / "case.yaml", {"time.end": 0.16})
    assert not case.mesh.file[0].exists()
    assert_same_history(fsi_opt.run(case, tmp_path / "half", resume=True).history, whole.history)
    assert fsi_opt.compare(tmp_path / "half", whole.folder).fluid < 1e-7
    with pytest.raises(InputError, match=r"other\.geo"):
        fsi_opt.run(case.with_overrides({"mesh.file": "other.geo"}), tmp_path / "other")

    file = fsi_opt.build_model(whole.folder, tmp_path / "sent.h5", {"rom.method": "hyper"})
    for name in ("half", "whole"):
        shutil.rmtree(tmp_path / name)
    model = fsi_opt.load_model(file.rename(tmp_path / "received.h5"))
    assert model.evaluate()["A_dy"] == pytest.approx(whole.history["A_dy"], rel=1e-2)
    assert_same_history(fsi_opt.run(model.case, tmp_path / "again").history, whole.history)


def test_a_model_is_built_from_the_inputs_as_they_were_run(project):
    project.edit("beat.csv", "0.5", "0.7")
    project.swap("rough", "smooth")
    fsi_opt.build_model(project / "whole", project / "again.h5")
    with pytest.raises(InputError, match=r"inlet\.flow_rate"):
        fsi_opt.run(project.case(), project / "new", model=project / "again.h5")
    (table,) = (project / "whole" / "inputs").glob("beat-*.csv")
    project.edit(table, "0.5", "0.7")
    with pytest.raises(InputError, match=r"(?s)changed since it was run.*inlet\.flow_rate"):
        fsi_opt.build_model(project / "whole", project / "again.h5")


def test_runs_on_other_tags_make_no_model_together(project):
    project.swap("rough", "smooth")
    fsi_opt.run(project.case(HALF_WAY), project / "swapped")
    with pytest.raises(InputError, match="'rough': marks another part"):
        fsi_opt.build_model([project / "whole", project / "swapped"], project / "both.h5")


def test_a_law_that_changes_under_its_name_is_refused(project):
    def register(factor):
        fsi_opt.register_material(
            "mine", lambda E, m: factor * m.mu * ufl.inner(E, E) + m.lam / 2 * ufl.tr(E) ** 2
        )

    register(1)
    case = project.case(HALF_WAY | {"solid.materials.stiff.material": "mine"})
    fsi_opt.run(case, project / "mine")
    fsi_opt.build_model(project / "mine", project / "mine.h5")
    register(2)
    for attempt in (
        lambda: fsi_opt.run(case, project / "mine", resume=True),
        lambda: fsi_opt.run(case, project / "new", model=project / "mine.h5"),
        lambda: fsi_opt.build_model(project / "mine", project / "new.h5"),
    ):
        with pytest.raises(InputError, match="the material 'mine'"):
            attempt()
    register(1)
    assert fsi_opt.run(case, project / "mine", resume=True).summary["status"] == "finished"


def test_a_run_resumes_only_from_the_state_that_it_started_from(project):
    def resume():
        return fsi_opt.run(project.case(), project / "on", start_from=project / "half", resume=True)

    resume()
    fsi_opt.run(project.case(HALF_WAY), project / "half", resume=True)  # This saves the same state again.
    resume()
    fsi_opt.run(project.case(HALF_WAY | {"parameters.E": 200}), project / "half", overwrite=True)
    with pytest.raises(InputError, match="--from: it was started from another state"):
        resume()
    shutil.rmtree(project / "half")
    assert resume().summary["status"] == "finished"


@pytest.mark.long
def test_a_sweep_resumes_only_with_the_inputs_that_it_began_with(project, cli, tmp_path):
    command = [
        "sweep",
        "project/vessel.yaml",
        "--vary=E=250,350",
        "--from=project/half",
        "-o",
        "project/sweep",
    ]
    cli(*command)
    first = (project / "sweep" / "sweep.csv").read_text()
    moved = project.copy(tmp_path / "moved")
    cli(*(word.replace("project/", "moved/") for word in command), "--resume")
    assert (moved / "sweep" / "sweep.csv").read_text() == first
    fsi_opt.run(project.case(HALF_WAY | {"parameters.E": 200}), project / "half", overwrite=True)
    assert "--from: it was started from another state" in cli(*command, "--resume", status=2).stderr


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda project: project.edit("beat.csv", "0.5", "0.7"), r"inlet\.flow_rate"),
        (lambda project: project.swap("rough", "smooth"), "'rough'"),
        (lambda project: project.edit("vessel.yaml", "1e-10", "1e-8"), r"coupling\.tolerance"),
        (lambda project: project.edit("vessel.yaml", "2*E", "600"), r"stiff\.young_modulus"),
    ],
)
def test_a_sweep_names_what_has_changed(project, change, named):
    fsi_opt.sweep(project.case({"time.end": 0.04}), {"E": [250]}, project / "sweep")
    change(project)
    with pytest.raises(InputError, match=named):
        fsi_opt.sweep(project.case({"time.end": 0.04}), {"E": [250]}, project / "sweep", resume=True)


@pytest.mark.long
def test_training_runs_again_only_when_an_input_has_changed(project):
    def runs_after_training(keys=()):
        fsi_opt.train_model(project.case(keys), project / "m.h5", start_from=project / "half")
        return len(list((project / "m-runs").glob("*/history.csv")))

    assert runs_after_training() == runs_after_training({"rom.matching": "weak", "name": "other"}) == 1
    project.swap("rough", "smooth")
    assert runs_after_training() == 2
    fsi_opt.run(project.case(HALF_WAY), project / "half", overwrite=True)
    assert runs_after_training() == 3


def test_an_older_run_finds_its_mesh_in_a_moved_project(project):
    """It has no copy of the mesh, and no digests of tags."""
    (copy,) = (project / "half" / "inputs").glob("mesh-*.npz")
    copy.unlink()
    with h5py.File(project / "half" / "checkpoint.h5", "r+") as file:
        for part in ("monitors", "settings", "laws", "tags", "start"):
            del file["run"].attrs[part]
    assert fsi_opt.compare(project / "whole", project / "half").solid < 1e-7
    with pytest.raises(InputError, match=r"output\.probes\.A"):
        fsi_opt.run(project.case({"output.probes.A": [0.4, 1]}), project / "half", resume=True)
    project.edit("meshes/vessel.geo", "{0.5, 0, 0}", "{0.45, 0, 0}")
    with pytest.raises(InputError, match=r"Copy vessel\.geo there"):
        fsi_opt.compare(project / "whole", project / "half")
