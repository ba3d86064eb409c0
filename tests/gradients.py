"""Small cases with many parameters, and their gradients beside central differences."""

import numpy as np
from mpi4py import MPI
from reduced_runs import LID
from test_jacobians import VESSEL

from fsi_opt.analysis.gradient import Sensitivity
from fsi_opt.analysis.objective import Objective
from fsi_opt.case import case_from_dict, load_case

#: A channel under a lid, in two boxes. Its ends lean by `lean`, and its floor rises by `slope`.
CHANNEL = """
DefineConstant[L = 1, H = 0.25, lean = 0, slope = 0, cells = 3];
Point(1) = {0, 0, 0}; Point(2) = {L, slope, 0}; Point(3) = {L + lean, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {L + lean * (1 + H / (1 - slope)), 1 + H, 0}; Point(6) = {0, 1 + H, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {3, 5}; Line(6) = {5, 6}; Line(7) = {6, 4};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Curve Loop(2) = {5, 6, 7, -3}; Plane Surface(2) = {2};
Transfinite Curve{1, 3, 6} = cells + 1; Transfinite Curve{2, 4} = 4; Transfinite Curve{5, 7} = 2;
Transfinite Surface{1, 2};
Physical Surface("fluid") = {1}; Physical Surface("solid") = {2};
Physical Curve("bottom") = {1}; Physical Curve("fluid_right") = {2}; Physical Curve("interface") = {3};
Physical Curve("fluid_left") = {4}; Physical Curve("solid_right") = {5}; Physical Curve("top") = {6};
Physical Curve("solid_left") = {7};
"""
CYLINDER = """
SetFactory("OpenCASCADE"); DefineConstant[a = 0.5];
Rectangle(1) = {-2, -2, 0, 5, 4}; Disk(2) = {0, 0, 0, a, 0.3};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface("fluid") = {3};
Physical Curve("wall") = Curve In BoundingBox{-1, -1, -1, 1, 1, 1};
Physical Curve("inlet") = Curve In BoundingBox{-3, -3, -1, -1.9, 3, 1};
Physical Curve("outlet") = Curve In BoundingBox{2.9, -3, -1, 4, 3, 1};
Mesh.MeshSizeMax = 1.3; Mesh.MinimumCirclePoints = 8;
"""
OF_VESSEL = ["final(A_dy)", "average(lid_fx) + rms(B_p)", "peak(fluid_left_pressure)"]


def vessel(*overrides):
    """Its wall slides at both ends, so that its inlet and its Windkessel's outlet move."""
    output = {"output.probes.B": [0.4, 0.55], "output.flows": ["fluid_left", "fluid_right"]}
    case = load_case(LID, VESSEL).with_overrides({"parameters.g": 0.3, "time.end": 0.2, **output})
    for each in overrides:
        case = case.with_overrides(each)
    return case


def channel(folder, *overrides):
    """The same on a drawing whose dimensions are parameters."""
    (file := folder / "channel.geo").write_text(CHANNEL)
    sizes = {"L": 1.1, "H": 0.27, "lean": 0.05, "slope": 0.04}
    mesh = {"file": str(file), "options": {name: name for name in sizes}}
    keys = {f"parameters.{name}": value for name, value in sizes.items()}
    return vessel({**keys, "mesh": mesh, "output.probes.A": ["0.45*L", "1+H"]}, *overrides)


def cylinder(folder, **body):
    """An ellipse on springs in a stream."""
    (file := folder / "cylinder.geo").write_text(CYLINDER)
    boundaries = {"inlet": {"velocity": ["U * ramp(t, 0.4)", 0]}, "outlet": "do_nothing"}
    return case_from_dict(
        {
            "parameters": {"U": 1, "m": 0.3, "k": 3, "c": 0.2, "A": 0.1, "w": 4, "a": 0.5, "x0": -0.1},
            "mesh": {"file": str(file), "options": {"a": "a"}},
            "fluid": {"density": 1, "viscosity": 0.1, "boundaries": boundaries, "default_boundary": "slip"},
            "bodies": {"foil": {"boundary": "wall", "centre": ["x0", 0.02], **body}},
            "time": {"step": 0.1, "end": 0.5},
            "output": {"forces": {"wall": "wall"}, "probes": {"wake": [1.2, 0.1]}},
        }
    )


def errors(case, objectives, wrt=None, comm=MPI.COMM_SELF, step=1e-4, **options):
    """For each parameter, the largest relative error of its derivatives. None of these may be zero."""
    parsed = [Objective(text, case) for text in objectives]
    sensitivity = Sensitivity(case, comm, wrt, **options)
    with sensitivity.run() as run:
        gradients = [run.gradient(each.linearise).gradient for each in parsed]

    def values(name, value):
        other = case.with_overrides({f"parameters.{name}": value, "coupling.tolerance": 1e-11})
        with sensitivity.run(other) as run:
            return np.array([each(run.history, other) for each in parsed])

    found = {}
    for name in sensitivity.wrt:
        value, change = case.parameters[name], step * (abs(case.parameters[name]) or 1)
        expected = (values(name, value + change) - values(name, value - change)) / (2 * change)
        found[name] = float(np.abs(np.array([each[name] for each in gradients]) / expected - 1).max())
    return found
