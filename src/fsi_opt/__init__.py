"""Fluid-structure interaction on FEniCSx, coupled by optimisation, with reduced models.

The names in `__all__` are the public interface, and nothing else is. They load on first use.
"""

import os
import site
import sys
from typing import TYPE_CHECKING


def _prefer_own_packages() -> None:
    """Search a conda environment before ~/.local, whose packages were built for other libraries."""
    user = site.getusersitepackages()
    if user not in sys.path or not os.path.isdir(os.path.join(sys.base_prefix, "conda-meta")):
        return
    # What has been loaded from there already needs the packages that were installed with it.
    loaded = __file__, getattr(sys.modules.get("numpy"), "__file__", "")
    if not any(path.startswith(user) for path in loaded):
        place = sys.path.index(user)
        sys.path[place:place] = site.getsitepackages([sys.base_prefix])


_prefer_own_packages()
# Threads in the BLAS fight with MPI ranks for cores. The variable is read once, when it loads.
if "OMP_NUM_THREADS" not in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
# The form compiler calls plain `gcc`, which must be found without activating the environment,
# also from a venv on top of it.
_FOLDERS = dict.fromkeys(os.path.join(prefix, "bin") for prefix in (sys.prefix, sys.base_prefix))
os.environ["PATH"] = os.pathsep.join([*_FOLDERS, os.environ.get("PATH", "")])

__version__ = "0.1.0"
__all__ = [
    "Case",
    "FsiError",
    "InputError",
    "Result",
    "Simulation",
    "SolverError",
    "build_model",
    "bundled_case",
    "calibrate",
    "compare",
    "converge",
    "gradient",
    "load_case",
    "load_model",
    "modes",
    "optimize",
    "register_material",
    "run",
    "sweep",
    "train_model",
    "write_report",
]

if TYPE_CHECKING:
    from fsi_opt.api import (
        Case,
        FsiError,
        InputError,
        Result,
        Simulation,
        SolverError,
        build_model,
        bundled_case,
        calibrate,
        compare,
        converge,
        gradient,
        load_case,
        load_model,
        modes,
        optimize,
        register_material,
        run,
        sweep,
        train_model,
        write_report,
    )
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fsi_opt' has no attribute '{name}'")
        from fsi_opt import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
