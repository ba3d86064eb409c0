"""What the history's columns are: which belong together, and which hold only round-off."""

import re
from collections.abc import Mapping

import numpy as np

type History = Mapping[str, np.ndarray]

ENERGIES = ("kinetic_energy", "elastic_energy", "dissipated_energy")
#: Columns that a run has whatever its case monitors.
GENERAL = ("time", "iterations", "velocity_mismatch", "min_jacobian", "min_gap", "max_von_mises", *ENERGIES)
#: Those of them that a `hyper` model does not compute.
FULL_ORDER_ONLY = ("max_von_mises", *ENERGIES)
#: Below this share of the largest value of its kind, a column is only what the iterations left.
_NOISE = 1e-7
#: A column that varies by less than this share of its size is constant.
_CONSTANT = 1e-10
#: In any usual units, a moment's arm or a power's speed below this is round-off, and so is an angle.
_NO_MOTION = 1e-10
_MOMENT_OR_POWER = re.compile(r".+_(m[xyz]|power)")
_COMPONENT = re.compile(r"(.*_([a-z]))[xyz]")
_SAME_KIND = {"pressure": "p", "mismatch": "u"}


def vector_of(name: str) -> str:
    """`A_d` for `A_dx` and `A_dy`. A scalar stands for itself."""
    return match[1] if (match := _COMPONENT.fullmatch(name)) else name


def is_moment_or_power(name: str) -> bool:
    """Whether a column comes with a force. No verdict rests on these, as symmetry often makes them tiny."""
    return bool(_MOMENT_OR_POWER.fullmatch(name))


def monitored(history: History) -> list[str]:
    """The columns of the bodies, and of the probes, forces and flows that the case asks for."""
    return [name for name, values in history.items() if name not in GENERAL and np.isfinite(values).any()]


def with_stress(history: History) -> list[str]:
    """The `monitored` columns and, if the run has it, the peak stress."""
    return monitored(history) + ["max_von_mises"] * bool(np.isfinite(history.get("max_von_mises", ())).any())


def round_off(history: History) -> set[str]:
    """The columns that are zero but for round-off, such as the velocity across a symmetry plane."""
    peaks = {name: np.nanmax(np.abs(values)) for name, values in history.items() if np.isfinite(values).any()}
    largest: dict[str, float] = {}
    for name, peak in peaks.items():
        largest[_kind(name)] = max(peak, largest.get(_kind(name), 0.0))
    # All of these kinds may vanish together, which leaves none of their own to measure them against.
    floors = dict.fromkeys(("m", "power"), _NO_MOTION * largest.get("f", 0.0)) | {"angle": _NO_MOTION}
    limits = {kind: max(_NOISE * peak, floors.get(kind, 0.0)) for kind, peak in largest.items()}
    return {name for name, peak in peaks.items() if peak <= limits[_kind(name)]}


def is_constant(values: np.ndarray) -> bool:
    """Whether a column that has values varies by round-off alone."""
    return bool(np.nanmax(values) - np.nanmin(values) <= _CONSTANT * np.nanmax(np.abs(values)))


def _kind(name: str) -> str:
    """What all displacements have in common, or all pressures."""
    ending = vector_of(name).rpartition("_")[2]
    return name if name in ENERGIES else _SAME_KIND.get(ending, ending)
