"""A step's first guess, and the solves that it saves."""

import numpy as np
from stepping import flag_case, step_through

from fsi_opt import timing
from fsi_opt.stepping.predictor import Predictor


def test_a_guess_brings_its_mesh_without_a_solve():
    _, solver = step_through(flag_case())
    problem, last = solver.problem, solver.point
    predictor, weights = Predictor(problem, solver.test.sketch), solver.test.weights(solver.solution.size)
    for time in (0.045, 0.05, 0.055, 0.06):
        solver.try_step(time)
        solver.accept()
        predictor.learn(last, last := solver.point, weights)

    timing.reset()
    with predictor.guess(last) as iterate:
        predicted = last.step.at(iterate).mesh
    assert timing.counts().get("mesh solves", 0) == 0
    solved = last.step.at(iterate).mesh
    assert timing.counts()["mesh solves"] == 1
    assert np.abs(predicted - solved).max() < 1e-9 * np.abs(solved - last.mesh).max()
