"""Exact flows along a channel or a pipe, for pulsing and for shear-thinning fluids."""

import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq
from scipy.special import jv

BLOOD = {
    "zero_shear": 0.022,
    "infinite_shear": 0.0022,
    "relaxation_time": 0.11,
    "transition": 0.644,
    "power": 0.392,
}


def viscosity(rate, zero_shear, infinite_shear, relaxation_time, transition, power):
    factor = (1 + (relaxation_time * rate) ** transition) ** ((power - 1) / transition)
    return infinite_shear + (zero_shear - infinite_shear) * factor


def thinning_flow(law, wall_stress, radius):
    """Distances from the axis of a pipe or a channel, with the speed and the shear rate there."""
    r = np.linspace(0, radius, 401)
    rates = [brentq(lambda g, at=at: viscosity(g, **law) * g - wall_stress * at / radius, 0, 1e9) for at in r]
    lost = cumulative_simpson(rates, x=r, initial=0)
    return r, lost[-1] - lost, np.array(rates)


def womersley_pipe(r, radius, omega, nu):
    """For the flow rate exp(iωt): the complex speed at r, and the shear rate −∂w/∂r at the wall."""
    k = np.sqrt(-1j * omega / nu)
    scale = np.pi * radius**2 * (jv(0, k * radius) - 2 * jv(1, k * radius) / (k * radius))
    return (jv(0, k * radius) - jv(0, k * r)) / scale, -k * jv(1, k * radius) / scale


def womersley_channel(y, half, omega, nu):
    """The same at the distance y from the middle of a channel."""
    k = np.sqrt(1j * omega / nu)
    scale = 2 * (half * np.cosh(k * half) - np.sinh(k * half) / k)
    return (np.cosh(k * half) - np.cosh(k * y)) / scale, k * np.sinh(k * half) / scale
