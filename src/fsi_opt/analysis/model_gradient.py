"""The gradient of an objective on a hyper-reduced model, from the derivatives of its history."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fsi_opt.analysis.objective import Gradient, Objective
from fsi_opt.case import Case
from fsi_opt.case.derivative import parameter_rates
from fsi_opt.errors import InputError
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.surrogate import Surrogate
from fsi_opt.store.provenance import Provenance


def model_gradient(case: Case, path: Path, objective: str, wrt: Sequence[str] | None = None) -> Gradient:
    """At the case's parameters; by default, by all that the model varies. Not collective."""
    parsed, model = Objective(objective, case), Surrogate(path)
    ModelFile(path).require_fit(case)
    if not (model.ranges or wrt):
        raise InputError(f"{path} was built at one value of each parameter. Train one over `rom.ranges`.")
    if not case.time.steady and not math.isclose(case.time.step, model.case.time.step):
        raise case.error(
            ("time", "step"), f"{path} has a gradient only at its own step, {model.case.time.step:g}."
        )
    parameters = {name: case.parameters[name] for name in model.ranges if name in case.parameters}
    own = model.case.with_overrides({f"parameters.{name}": value for name, value in parameters.items()})
    if Provenance.of(own).monitors != Provenance.of(case).monitors:
        raise case.error(
            ("output",),
            f"{path} has gradients only of the probes, forces and flows that it was trained with.",
        )

    history, slopes = model.derivatives(parameters, wrt or None, None if case.time.steady else case.time.end)
    parsed.require(["time", *next(iter(slopes.values()))])
    found, gradient = parsed.linearise(history), {}
    for name, columns in slopes.items():
        rates = parameter_rates(case, name)
        shares = [partial * rates[each] for each, partial in found.by_parameter.items()]
        for column, weights in found.by_history.items():
            if column != "time":
                shares.append(float(np.sum(weights * columns[column], where=weights != 0)))
        gradient[name] = sum(shares, 0.0)
    return Gradient(found.value, gradient).checked()
