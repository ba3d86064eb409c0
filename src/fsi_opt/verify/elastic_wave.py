"""Womersley's wave in a thick elastic tube, in closed form.

Every field is the real part of f(r) exp(i (ω t − k z)). Both media are linear, so f is a sum of Bessel
functions: in each, a motion that has a potential and one that has no divergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import ivp, kvp


class Profile(NamedTuple):
    """The complex amplitudes of a velocity or a displacement, and of its stress, at some radii."""

    radial: np.ndarray
    axial: np.ndarray
    radial_stress: np.ndarray
    shear_stress: np.ndarray
    axial_stress: np.ndarray
    pressure: np.ndarray


@dataclass(frozen=True)
class ElasticWave:
    """The wave with a pressure of 1 on the axis at z = 0. The wall is free outside."""

    radius: float
    thickness: float
    frequency: float
    fluid_density: float
    viscosity: float
    solid_density: float
    young_modulus: float
    poisson_ratio: float

    @property
    def omega(self) -> float:
        return 2 * np.pi * self.frequency

    @cached_property
    def wavenumber(self) -> complex:
        """k, at which the conditions on the wall's two faces can be met."""
        speed = np.sqrt(self.young_modulus * self.thickness / (2 * self.fluid_density * self.radius))
        guess = self.omega / speed * (1.1 - 0.1j)  # from Moens and Korteweg's speed
        return complex(scipy.optimize.newton(lambda k: np.linalg.det(self._conditions(k)), guess, tol=1e-12))

    def fluid(self, r: np.ndarray) -> Profile:
        """At radii above 0."""
        return Profile(*np.tensordot(self._weights[:2], self._fluid_modes(self.wavenumber, r), 1))

    def solid(self, r: np.ndarray) -> Profile:
        return Profile(*np.tensordot(self._weights[2:], self._solid_modes(self.wavenumber, r), 1))

    @cached_property
    def _weights(self) -> np.ndarray:
        conditions = self._conditions(self.wavenumber)
        return np.append(1, np.linalg.solve(conditions[:-1, 1:], -conditions[:-1, 0]))

    def _conditions(self, k: complex) -> np.ndarray:
        """By mode: the jumps of velocity and traction at the inner face, and the outer one's traction."""
        inner, outer = np.array(self.radius), np.array(self.radius + self.thickness)
        flow, wall = self._fluid_modes(k, inner)[:, :4], self._solid_modes(k, inner)[:, :4]
        wall[:, :2] *= 1j * self.omega
        return np.block([[flow, np.zeros((2, 2))], [-wall, self._solid_modes(k, outer)[:, 2:4]]]).T

    def _fluid_modes(self, k: complex, r: np.ndarray) -> np.ndarray:
        inertia, moduli = 1j * self.omega * self.fluid_density, (0.0, self.viscosity)
        beta = np.sqrt(k**2 + inertia / self.viscosity)
        driven = _mode(ivp, k, k, r, (-k / inertia, 1j * k / inertia), moduli, pressure=1.0)
        return np.array([driven, _mode(ivp, beta, k, r, (1j * k / beta, 1), moduli)])

    def _solid_modes(self, k: complex, r: np.ndarray) -> np.ndarray:
        mu = self.young_modulus / (2 * (1 + self.poisson_ratio))
        lam = 2 * mu * self.poisson_ratio / (1 - 2 * self.poisson_ratio)
        a, b = (
            np.sqrt(k**2 - self.solid_density * self.omega**2 / stiffness) for stiffness in (lam + 2 * mu, mu)
        )
        kinds = (a, (a, -1j * k)), (b, (1j * k / b, 1))
        return np.array([_mode(Z, s, k, r, sizes, (lam, mu)) for s, sizes in kinds for Z in (ivp, kvp)])


def _mode(
    bessel: Callable[..., np.ndarray],
    s: complex,
    k: complex,
    r: np.ndarray,
    sizes: tuple[complex, complex],
    moduli: tuple[float, float],
    pressure: float = 0.0,
) -> Profile:
    """With Z = bessel(0, s r), the motion is `sizes` times (Z', Z), and the pressure `pressure` times Z."""
    (Z, slope, bend), (lam, mu) = (bessel(0, s * r, order) for order in range(3)), moduli
    radial, axial, stretching = sizes[0] * slope, sizes[1] * Z, sizes[0] * s * bend
    mean = lam * (stretching + radial / r - 1j * k * axial) - pressure * Z
    shear = mu * (sizes[1] * s * slope - 1j * k * radial)
    return Profile(radial, axial, mean + 2 * mu * stretching, shear, mean - 2j * mu * k * axial, pressure * Z)
