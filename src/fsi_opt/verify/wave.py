"""Womersley's wave along an elastic tube: its speed, its decay, and the wall's motion.

The exact wave gives the start, the inlet's velocity, the outlet's traction and the motion of the wall's ends.
So the pressure at the inlet, and the wall's motion between its ends, are the solver's own.
"""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from fsi_opt.case import Case, case_from_dict
from fsi_opt.verify.benchmark import Bench, Benchmark, Row, within
from fsi_opt.verify.elastic_wave import ElasticWave

#: The data of solids4foam's case `womersleyTube`, in SI units.
WAVE = ElasticWave(
    radius=1.0,
    thickness=0.1,
    frequency=0.02,
    fluid_density=1000,
    viscosity=5,
    solid_density=1000,
    young_modulus=2e4,
    poisson_ratio=0.3,
)
LENGTH = 15.0
_TOLERANCE = 0.02
#: Cells along the tube, around the quarter and across the fluid's ring; and the steps of a period.
_LEVELS = {"coarse": (6, 4, 2, 80), "medium": (12, 6, 3, 160)}
#: The exact profiles are written as polynomials in r² of this degree.
_DEGREE = 7
#: The bundled tube's radius.
_UNIT = 0.005


def wave_case(level: str = "coarse") -> Case:
    """A quarter of the tube. Another mesh of it needs the tags inlet, outlet, ends and symmetry."""
    axial, around, radial, steps = _LEVELS[level]
    inside, wall, period = (0, WAVE.radius), (WAVE.radius, WAVE.radius + WAVE.thickness), 1 / WAVE.frequency
    velocity = _vector(lambda r: WAVE.fluid(r)[:2], inside)
    traction = _vector(lambda r: WAVE.fluid(r)[3:5], inside)
    displacement = _vector(lambda r: WAVE.solid(r)[:2], wall)
    fluid = {"density": WAVE.fluid_density, "viscosity": WAVE.viscosity, "initial_velocity": velocity}
    fluid["boundaries"] = {
        "inlet": {"velocity": velocity},
        "outlet": {"traction": traction},
        "symmetry": "slip",
    }
    solid = {
        "material": "linear",
        "density": WAVE.solid_density,
        "young_modulus": WAVE.young_modulus,
        "poisson_ratio": WAVE.poisson_ratio,
        "initial_displacement": displacement,
        "initial_velocity": _vector(lambda r: tuple(1j * WAVE.omega * d for d in WAVE.solid(r)[:2]), wall),
        "boundaries": {"ends": {"displacement": displacement}, "symmetry": "slip"},
    }
    scale = WAVE.radius / _UNIT
    options = {"length": LENGTH / scale, "thickness": WAVE.thickness / scale, "cell_type": "hexahedron"}
    options |= {"axial": axial, "around": around, "radial": radial, "wall": 1}
    probes = {"inlet": [0, 0, 0], "outlet": [0, 0, LENGTH], "wall": [WAVE.radius, 0, LENGTH / 2]}
    keys = {
        "mesh": {"geometry": "tube", "options": options, "scale": scale},
        "fluid": fluid,
        "solid": solid,
        "time": {"step": period / steps, "end": 1.5 * period},
        "output": {"probes": probes, "fields_every": 0},
    }
    return case_from_dict(keys, name="wave")


def _vector(profile: Callable[[np.ndarray], tuple[np.ndarray, ...]], radii: tuple[float, float]) -> list[str]:
    """A case's expressions for a field whose `profile` gives its radial and axial amplitudes."""
    low, high = np.square(radii)
    s, k = np.polynomial.chebyshev.chebpts1(_DEGREE + 1), WAVE.wavenumber
    r = np.sqrt((low + high + s * (high - low)) / 2)
    variable, phase = f"((2*(x*x + y*y) - {low + high})/{high - low})", f"({WAVE.omega}*t - {k.real}*z)"

    def polynomial(values: np.ndarray) -> str:
        factors = (f"{factor:.10g}" for factor in np.polyfit(s, values, _DEGREE))
        return reduce(lambda text, factor: f"({text})*{variable} + {factor}", factors)  # Horner's scheme

    def wave(f: np.ndarray) -> str:
        return f"exp({k.imag}*z)*(({polynomial(f.real)})*cos{phase} - ({polynomial(f.imag)})*sin{phase})"

    radial, axial = profile(r)
    return [f"x*{wave(radial / r)}", f"y*{wave(radial / r)}", wave(axial)]


def wave_rows(history: Mapping[str, np.ndarray], label: str = "") -> list[Row]:
    """What a run of `wave_case` found over its last period, beside the exact values."""
    time, k = history["time"], WAVE.wavenumber
    last = time > time[-1] - (1 - 1e-9) / WAVE.frequency

    def amplitude(column: str) -> complex:
        return complex(2 * np.mean(history[column][last] * np.exp(-1j * WAVE.omega * time[last])))

    passage = amplitude("outlet_p") / amplitude("inlet_p")
    radial, axial = np.abs(np.array(WAVE.solid(np.array(WAVE.radius))[:2]) * np.exp(-0.5j * k * LENGTH))
    pairs = {
        "wave speed (m/s)": (-WAVE.omega * LENGTH / np.angle(passage), WAVE.omega / k.real),
        "pressure at the outlet over that at the inlet": (abs(passage), np.exp(k.imag * LENGTH)),
        "radial amplitude of the wall, half way (mm)": (1e3 * abs(amplitude("wall_dx")), 1e3 * radial),
        "its axial amplitude (mm)": (1e3 * abs(amplitude("wall_dz")), 1e3 * axial),
    }
    return [within(label + name, found, float(exact), _TOLERANCE) for name, (found, exact) in pairs.items()]


def _measure(bench: Bench) -> list[Row]:
    runs = {level: bench.run(f"wave-{level}", wave_case(level)) for level in list(_LEVELS)[: 1 + bench.full]}
    return [row for level, run in runs.items() for row in wave_rows(run.history, f"{level}: ")]


BENCHMARK = Benchmark("wave", "Womersley's wave in a thick elastic tube", _measure, 5, 40)
