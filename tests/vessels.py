"""Cuts across thick tubes, and a channel with an elastic wall."""

import numpy as np
from mpi4py import MPI

from fsi_opt.case import case_from_dict
from fsi_opt.solver import FullSolver
from fsi_opt.stepping.recovery import Effort, raise_loads
from fsi_opt.verify.inflation import ARTERY, MMHG, RUBBER

__all__ = ["ARTERY", "MMHG", "RUBBER", "ring_case", "solved"]

RING = """
Point(1) = {0, 0, 0};
For i In {0:#r[] - 1}
  Point(10 + i) = {r[i], 0, 0}; Point(20 + i) = {0, r[i], 0}; Circle(10 + i) = {10 + i, 1, 20 + i};
EndFor
For i In {1:#r[] - 1}
  Line(20 + i) = {9 + i, 10 + i}; Line(30 + i) = {19 + i, 20 + i};
  Curve Loop(i) = {20 + i, 10 + i, -(30 + i), -(9 + i)}; Plane Surface(i) = {i};
  Physical Surface(Sprintf("layer%g", i)) = {i};
EndFor
n = #r[] - 1; Mesh.MeshSizeMax = 0.08;
Physical Curve("cuts") = {21:20 + n, 31:30 + n}; Physical Curve("inner") = {10};
"""


def ring_case(folder, tube, pressure, imaged=None):
    """A quarter, in triangles. Given `imaged`, its mesh is the shape at that pressure, prestressed."""
    radii, load = np.array(tube.radii), "P"
    if imaged is not None:
        radii, load = tube.deformed(tube.inner_radius(imaged), radii), "P0 + (P - P0) * ramp(t, 1)"
    file = folder / f"ring-{radii[0]:.4f}.geo"
    file.write_text(f"r[] = {{{', '.join(map(str, radii))}}};{RING}")
    layers = {f"layer{number}": keys for number, keys in enumerate(tube.layers, 1)}
    solid = {"region": list(layers), "materials": layers, "density": 1, "poisson_ratio": 0.5}
    solid |= {"boundaries": {"cuts": "slip", "inner": {"pressure": load}}, "prestress": imaged is not None}
    solid |= {"fibres": [0, 0, 1]} if "k1" in tube.layers[0] else {}
    keys = {"parameters": {"P": pressure, "P0": imaged or 0}, "mesh": {"file": file}, "solid": solid}
    output = {"probes": {"inner": [radii[0], 0]}, "fields_every": 0}
    return case_from_dict(keys | {"time": {"steady": True}, "output": output})


def solved(case):
    """The solver at a steady case's answer, and the iterations that it took."""
    solver, effort = FullSolver(case, MPI.COMM_SELF), Effort()
    list(raise_loads(solver, 0.0, case.coupling.max_halvings, effort))
    return solver, effort.iterations
