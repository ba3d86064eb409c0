"""Small cases in which something moves far."""

from fsi_opt.case import case_from_dict

#: A unit box with an open top. It has a round hole, and a flap on its floor that leans to the right.
TANK = """
Point(1) = {0, 0, 0}; Point(2) = {0.6, 0, 0}; Point(3) = {0.66, 0, 0}; Point(4) = {1, 0, 0};
Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {0.8, 0.5, 0}; Point(8) = {0.86, 0.5, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 7}; Line(8) = {7, 8}; Line(9) = {8, 3};
Point(10) = {0.3, 0.3, 0}; Point(11) = {0.45, 0.3, 0}; Point(12) = {0.3, 0.45, 0};
Point(13) = {0.15, 0.3, 0}; Point(14) = {0.3, 0.15, 0};
Circle(10) = {11, 10, 12}; Circle(11) = {12, 10, 13}; Circle(12) = {13, 10, 14}; Circle(13) = {14, 10, 11};
Curve Loop(1) = {1, 7, 8, 9, 3, 4, 5, 6}; Curve Loop(2) = {10:13}; Plane Surface(1) = {1, 2};
Curve Loop(3) = {2, -9, -8, -7}; Plane Surface(2) = {3};
Transfinite Curve{7, 9} = 7; Transfinite Curve{10:13} = 4; Mesh.MeshSizeMax = 0.2;
Physical Surface("fluid") = {1}; Physical Surface("solid") = {2};
Physical Curve("walls") = {1, 3, 4, 6}; Physical Curve("top") = {5}; Physical Curve("root") = {2};
Physical Curve("ball") = {10:13}; Physical Curve("flap") = {7, 8, 9};
"""
#: The height of the ball above the floor.
CLEARANCE = 0.15
FLAP = {"density": 1, "young_modulus": 3000, "poisson_ratio": 0.3, "boundaries": {"root": "fixed"}}

#: A disc in a drum.
DRUM = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.3};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("solid") = {2}; Physical Surface("fluid") = {3};
Physical Curve("drum") = CombinedBoundary{Surface{:};};
Mesh.MeshSizeMax = 0.25;
"""

#: A cube in a larger one with an open top, 0.3 above its floor.
CUBES = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.35, 0.35, 0.3, 0.3, 0.3, 0.3};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
cube() = Surface In BoundingBox{0.1, 0.1, 0.1, 0.9, 0.9, 0.9};
top() = Surface In BoundingBox{-1, -1, 0.9, 2, 2, 2};
walls() = Surface{:}; walls() -= {cube(), top()};
Physical Volume("fluid") = {3}; Physical Surface("cube") = {cube()};
Physical Surface("top") = {top()}; Physical Surface("walls") = {walls()};
Transfinite Curve{:} = 3; Mesh.MeshSizeMin = 0.3;
"""


def on_geometry(folder, geometry, keys, overrides=()):
    (folder / "shape.geo").write_text(geometry)
    keys = {"mesh": {"file": "shape.geo"}, "output": {"fields_every": 0}, **keys}
    return case_from_dict(keys, folder).with_overrides(overrides)


def tank(folder, overrides=(), solid=False):
    """Without `solid`, the flap is a wall."""
    boundaries = {"walls": "no_slip", "top": "do_nothing", "ball": "no_slip"}
    keys = {
        "fluid": {"density": 1, "viscosity": 0.02, "backflow": 1, "boundaries": boundaries},
        "time": {"step": 0.05, "end": 1},
    }
    if solid:
        keys["solid"] = FLAP
    else:
        boundaries["flap"] = "no_slip"
    return on_geometry(folder, TANK, keys, overrides)
