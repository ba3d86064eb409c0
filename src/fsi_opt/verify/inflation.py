"""Thick incompressible tubes under pressure, whose radii follow from a quadrature along the radius."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.integrate
import scipy.optimize

from fsi_opt.case import Case, case_from_dict
from fsi_opt.verify.benchmark import Bench, Benchmark, Row, bounded, within

MMHG = 0.133322  # kPa
_TOLERANCE = 0.005
#: Cells around the quarter, and across each layer.
_AROUND, _ACROSS = 6, 2
#: A quarter of a slice of a tube along z, in hexahedra. Each ring of cells lies between two of the radii r[].
_SLICE = """
Point(1) = {0, 0, 0}; cuts[] = {}; ends[] = {};
For i In {0:#r[] - 1}
  Point(10 + i) = {r[i], 0, 0}; Point(20 + i) = {0, r[i], 0};
  Circle(10 + i) = {10 + i, 1, 20 + i}; Transfinite Curve{10 + i} = around + 1;
EndFor
For i In {1:#r[] - 1}
  Line(20 + i) = {9 + i, 10 + i}; Line(30 + i) = {19 + i, 20 + i}; Transfinite Curve{20 + i, 30 + i} = 2;
  Curve Loop(i) = {20 + i, 10 + i, -(30 + i), -(9 + i)}; Plane Surface(i) = {i};
  Transfinite Surface{i}; Recombine Surface{i};
EndFor
For i In {1:#r[] - 1}
  s[] = Extrude {0, 0, length} {Surface{i}; Layers{1}; Recombine;};
  cuts[] += {i, s[2], s[4]}; ends[] += {s[0]};
  If (i == 1) Physical Surface("inner") = {s[5]}; EndIf
  If (i % across == 0) Physical Volume(Sprintf("layer%g", i / across)) = {i - across + 1:i}; EndIf
EndFor
Physical Surface("cuts") = {cuts[]}; Physical Surface("end") = {ends[]};
"""


@dataclass(frozen=True)
class Tube:
    """Concentric layers, free of stress."""

    radii: tuple[float, ...]
    #: Each layer's material, in the keys of a case.
    layers: tuple[dict[str, Any], ...]
    axial_stretch: float = 1.0

    def deformed(self, inner: float, radius: float | np.ndarray) -> np.ndarray:
        """Where a radius goes when the inner one goes to `inner`."""
        return np.sqrt(inner**2 + (np.square(radius) - self.radii[0] ** 2) / self.axial_stretch)

    def pressure(self, inner: float) -> float:
        """The one that gives this inner radius: ∫ (σθθ − σrr) / r dr."""

        def integrand(radius: float, keys: dict[str, Any]) -> float:
            r, axial = float(self.deformed(inner, radius)), self.axial_stretch**2
            hoop, radial = (r / radius) ** 2, (radius / r) ** 2 / axial
            angle, kappa = np.radians(keys.get("fibre_angle", 0)), keys.get("dispersion", 0)
            around, along = hoop * np.cos(angle) ** 2, axial * np.sin(angle) ** 2
            strain = max(kappa * (hoop + radial + axial - 3) + (1 - 3 * kappa) * (around + along - 1), 0)
            tension = 4 * keys.get("k1", 0) * strain * np.exp(keys.get("k2", 0) * strain**2)
            stress = (keys["shear_modulus"] + kappa * tension) * (hoop - radial) + (
                1 - 3 * kappa
            ) * tension * around
            return float(stress * radius / (self.axial_stretch * r**2))

        spans = zip(pairwise(self.radii), self.layers, strict=True)
        return sum(scipy.integrate.quad(integrand, *span, args=(keys,))[0] for span, keys in spans)

    def inner_radius(self, pressure: float) -> float:
        """The inverse of `pressure`."""
        bracket = 0.5 * self.radii[0], 2.5 * self.radii[0]
        return float(scipy.optimize.brentq(lambda inner: self.pressure(inner) - pressure, *bracket))

    def case(self, bench: Bench, pressure: float, imaged: float | None = None) -> Case:
        """The steady case, with its geometry in the bench's folder. Its probe `inner` is on the x axis.

        Given `imaged`, the mesh is the tube under that pressure, and is prestressed.
        """
        places = np.arange(_ACROSS * len(self.layers) + 1) / _ACROSS
        radii, length = np.interp(places, range(len(self.radii)), self.radii), 0.2 * self.radii[0]
        pull, load = (self.axial_stretch - 1) * length, str(pressure)
        if imaged is not None:
            radii, length = self.deformed(self.inner_radius(imaged), radii), self.axial_stretch * length
            load = f"{imaged} + {pressure - imaged} * ramp(t, 1)"
        sizes = f"r[] = {{{', '.join(map(str, radii))}}}; length = {length};"
        sizes += f" around = {_AROUND}; across = {_ACROSS};"
        file = bench.geometry(f"slice-{radii[0]:.5f}-{length:.3f}", sizes + _SLICE)
        layers = {f"layer{number}": keys for number, keys in enumerate(self.layers, 1)}
        boundaries = {
            "cuts": "slip",
            "end": {"displacement": [None, None, pull]},
            "inner": {"pressure": load},
        }
        solid = {"region": list(layers), "materials": layers, "density": 1, "poisson_ratio": 0.5}
        solid |= {"boundaries": boundaries, "prestress": imaged is not None}
        if any("k1" in keys for keys in self.layers):
            solid["fibres"] = [0, 0, 1]
        output = {"probes": {"inner": [radii[0], 0, 0]}, "fields_every": 0}
        keys = {"mesh": {"file": file}, "solid": solid, "time": {"steady": True}, "output": output}
        return case_from_dict(keys, name="inflation")


RUBBER = Tube((1.0, 1.2), ({"material": "neo_hookean", "shear_modulus": 1.0},))
#: Holzapfel, Gasser and Ogden's (2000) carotid artery of a rabbit, in mm and kPa: media and adventitia.
ARTERY = Tube(
    (0.71, 0.97, 1.10),
    (
        {"material": "holzapfel", "shear_modulus": 3.0, "k1": 2.3632, "k2": 0.8393, "fibre_angle": 29},
        {"material": "holzapfel", "shear_modulus": 0.3, "k1": 0.5620, "k2": 0.7112, "fibre_angle": 62},
    ),
)


def _inner_radius(bench: Bench, name: str, tube: Tube, pressure: float, imaged: float | None = None) -> float:
    case = tube.case(bench, pressure, imaged)
    return float(case.output.probes["inner"][0] + bench.run(name, case).history["inner_dx"][-1])


def _rubber(bench: Bench) -> list[Row]:
    inner, outer = 1.25, float(RUBBER.deformed(1.25, 1.2)) / 1.2
    pressure = float(np.log(inner / outer) + (outer**-2 - inner**-2) / 2)
    plain, prestressed, unmoved = (
        _inner_radius(bench, f"inflation-{name}", RUBBER, pressure, imaged)
        for name, imaged in (("plain", None), ("prestressed", 0.6 * pressure), ("imaged", pressure))
    )
    return [
        within("the inner wall's displacement", plain - 1, inner - 1, _TOLERANCE),
        within("the same, prestressed by 60 % of the pressure", prestressed - 1, inner - 1, _TOLERANCE),
        bounded("its motion, prestressed by all of it", abs(unmoved - inner), high=1e-8),
    ]


def _artery(bench: Bench) -> list[Row]:
    rows = []
    for stretch in (1.0, 1.7):
        tube, unloaded = replace(ARTERY, axial_stretch=stretch), ARTERY.radii[0]
        runs = [(mmhg, None) for mmhg in ((20, 50, 100, 160) if bench.full else (100,))] + [(160, 80)]
        for mmhg, imaged in runs:
            name = f"artery-{stretch}-{mmhg}" + "-prestressed" * bool(imaged)
            found = _inner_radius(bench, name, tube, mmhg * MMHG, imaged and imaged * MMHG)
            start = tube.inner_radius(imaged * MMHG) if imaged else unloaded
            label = (
                f"axial stretch {stretch}, from {imaged or 0} to {mmhg} mmHg: gain of the inner radius (mm)"
            )
            rows.append(within(label, found - start, tube.inner_radius(mmhg * MMHG) - start, _TOLERANCE))
    return rows


BENCHMARKS = [
    Benchmark("inflation", "A thick incompressible tube, with and without prestress", _rubber, 3, 3),
    Benchmark("artery", "An artery of two layers with fibres, with and without prestress", _artery, 6, 12),
]
