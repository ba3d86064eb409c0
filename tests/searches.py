"""Small cases with known optima, and a stand-in for the solver whose histories are formulas."""

import numpy as np
from mpi4py import MPI

from fsi_opt.analysis.search.journal import Journal
from fsi_opt.analysis.search.predictors import Bench, Predictor
from fsi_opt.analysis.search.response import Response
from fsi_opt.analysis.search.space import Space
from fsi_opt.case import case_from_yaml, load_case
from fsi_opt.parametric.batch import Control

#: A pulse enters under an elastic wall, and leaves through two Windkessels.
FORK = """
parameters: {E: 300, R1: 2, R2: 3}
mesh: {geometry: two_box, options: {cells: 2}}
fluid:
  density: 0.01
  viscosity: 0.001
  boundaries:
    bottom: {flow_rate: 0.5 - 0.5*cos(8*t)}
    fluid_left: {windkessel: {proximal_resistance: 0.1*R1, distal_resistance: R1, compliance: 0.02}}
    fluid_right: {windkessel: {proximal_resistance: 0.1*R2, distal_resistance: R2, compliance: 0.02}}
solid:
  density: 0.1
  young_modulus: E
  poisson_ratio: 0.3
  boundaries: {solid_left: fixed, solid_right: fixed}
time: {step: 0.04, end: 0.8}
output:
  probes: {A: [0.5, 1]}
  flows: [bottom, fluid_left]
  fields_every: 0
"""
BAR_GEO = """
DefineConstant[ L = 2, H = 0.5, h = 0.3 ];
Point(1) = {0, 0, 0, h}; Point(2) = {L, 0, 0, h}; Point(3) = {L, H, 0, h}; Point(4) = {0, H, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface("solid") = {1}; Physical Curve("root") = {4}; Physical Curve("end") = {2};
"""
#: A bar under a unit force, which stretches by L / (E H) exactly.
BAR = """
parameters: {L: 2, H: 0.5, E: 1000, h: 0.3}
mesh: {file: bar.geo, options: {L: L, H: H, h: h}}
solid:
  material: linear
  density: 1
  young_modulus: E
  poisson_ratio: 0
  boundaries: {root: fixed, end: {traction: [1/H, 0]}}
time: {steady: true}
output: {probes: {tip: [L, 0]}, fields_every: 0}
"""


def fork(overrides=()):
    return case_from_yaml(FORK).with_overrides(overrides)


def bar(folder, overrides=()):
    (folder / "bar.geo").write_text(BAR_GEO)
    (folder / "bar.yaml").write_text(BAR)
    return load_case(folder / "bar.yaml", overrides)


class Formulas(Predictor):
    noise = 1e-8

    def __init__(self, bench, case, history):
        super().__init__(bench, "full", case)
        self._history = history

    def _run(self, waiting):
        for each in waiting:
            each.end_with(self._outcome(each.parameters, lambda case: self._history(**case.parameters)))


def searched(folder, case, goal, bounds, history):
    """The parameters that a goal finds if `history(**parameters)` is a run, its result, and the journal."""
    journal, space = Journal(MPI.COMM_SELF, folder / "unused", "new", {}), Space(case, bounds)
    first = history(**case.parameters)
    predictor = Formulas(Bench(MPI.COMM_SELF, journal, goal, Control()), case, history)
    goal.prepare(case, list(first), first["time"])
    response = Response(predictor, space, np.zeros(space.size), np.ones(space.size))
    goal.choose_method(response)
    found = goal.search(response, space.start, 300, nearby=False)
    assert found.converged
    return space.point(found.unit), goal.result(response, found.unit), journal
