"""A case's viscosity at a shear rate, in symbols and in numbers."""

import numpy as np
from ufl.core.expr import Expr

from fsi_opt.case.keys.fluid import Fluid
from fsi_opt.case.keys.viscosity import CarreauYasuda, ViscosityLaw
from fsi_opt.forms.fluid import carreau_yasuda
from fsi_opt.model.terms import Symbols


def viscosity_symbol(fluid: Fluid, s: Symbols, shear_rate_squared: Expr) -> Expr:
    """For a term."""
    if not isinstance(fluid.viscosity, ViscosityLaw):
        return s["fluid.viscosity"]
    constants = {name: s[f"fluid.viscosity.carreau_yasuda.{name}"] for name in CarreauYasuda.model_fields}
    return carreau_yasuda(shear_rate_squared, **constants)


def viscosity_at(fluid: Fluid, shear_rates: np.ndarray) -> np.ndarray:
    """At the case's own values."""
    if not isinstance(fluid.viscosity, ViscosityLaw):
        return np.full(shear_rates.shape, fluid.viscosity)
    return np.asarray(carreau_yasuda(shear_rates**2, **dict(fluid.viscosity.carreau_yasuda)))
