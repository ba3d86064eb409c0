"""The numbers that a summary gives of a signal, periodic or not."""

import numpy as np
import pytest

from fsi_opt.store.columns import round_off
from fsi_opt.store.summary import findings, quantities

TIMES = 0.01 * np.arange(1, 1001)


def measures(values, period=None, times=TIMES):
    return quantities({"time": times, "y": values}, period)["y"]


def test_the_average_of_a_lopsided_wave_is_not_its_mean():
    found = measures(2 + np.sin(1.3 * np.pi * TIMES) ** 4)
    assert found["mean"] == pytest.approx(2.5, rel=1e-4)
    assert found["average"] == pytest.approx(2 + 3 / 8, rel=1e-5)
    assert found["rms"] == pytest.approx(np.sqrt(4 + 3 / 2 + 35 / 128), rel=1e-5)
    assert found["dominant_frequency"] == pytest.approx(1.3, rel=1e-5)
    assert abs(found["growth_rate"]) < 1e-3


@pytest.mark.parametrize("seed", range(40))
def test_a_growing_or_dying_wave_gives_its_frequency_and_rate(seed):
    random = np.random.default_rng(seed)
    frequency, phase, offset = 10 ** random.uniform(-0.6, 1), random.uniform(0, 7), random.normal()
    rate = random.uniform(-1, 1) * min(2 * frequency, 3)
    wave = offset + np.exp(rate * TIMES) * np.sin(2 * np.pi * frequency * TIMES + phase)
    found = measures(10 ** random.uniform(-9, 9) * wave)
    assert found["dominant_frequency"] == pytest.approx(frequency, rel=1e-3)
    assert found["growth_rate"] == pytest.approx(rate, abs=1e-3)


def test_a_modulated_noisy_wave_on_a_slope_has_a_dominant_frequency():
    waves = np.sin(2 * np.pi * 3.1 * TIMES) + 0.4 * np.sin(2 * np.pi * 4.27 * TIMES)
    found = measures(waves + 0.5 * TIMES + 0.05 * np.random.default_rng(0).normal(size=len(TIMES)))
    assert "frequency" not in found
    assert found["dominant_frequency"] == pytest.approx(3.1, rel=2e-3)
    assert found["average"] == pytest.approx(3.75, abs=0.05)
    assert abs(found["growth_rate"]) < 0.02


@pytest.mark.parametrize("rate", [0.7, -0.5, -20])
def test_a_signal_that_creeps_has_a_rate_and_no_frequency(rate):
    found = measures(3 - np.exp(rate * TIMES))
    assert (found["dominant_frequency"], found["growth_rate"]) == pytest.approx((0, rate), abs=1e-3)


@pytest.mark.parametrize("period", [None, 0.025, 1])
@pytest.mark.parametrize("count", [2, 3, 4, 5, 7, 11, 300])
def test_any_signal_gives_finite_numbers(count, period):
    random, times = np.random.default_rng(count), TIMES[:count]
    gaps = np.where(np.arange(count) % 3 == 2, np.nan, times)
    for values in (0 * times, 1 + 0 * times, times, gaps, times > 0.015, random.normal(size=count)):
        assert np.isfinite(list(measures(values.astype(float), period, times).values())[1:]).all()


def test_cycles_are_measured_where_they_end_between_steps():
    period = 0.857
    history = {"time": TIMES, "p": 5 + np.exp(-0.2 * TIMES) * np.cos(4 * np.pi * TIMES / period)}
    history |= {"A_dx": np.sin(2 * np.pi * TIMES / period), "A_dy": 1e-3 * np.sin(TIMES)}
    history["A_dz"] = 1e-17 * np.random.default_rng(0).normal(size=len(TIMES))
    found = findings(history, period)
    p = found["quantities"]["p"]
    assert found["cycles"] == 11 and len(found["cycle_changes"]) == 10
    assert (p["dominant_frequency"], p["growth_rate"]) == pytest.approx((2 / period, -0.2), rel=5e-3)
    assert p["average"] == pytest.approx(5, abs=1e-4)
    change = np.exp(-0.2 * 10.5 * period) * np.expm1(0.2 * period) / np.sqrt(2) / 5
    assert found["cycle_changes"][-1] == p["cycle_change"] == pytest.approx(change, rel=0.01)
    assert found["quantities"]["A_dx"]["cycle_change"] < 1e-6
    assert "cycle_change" not in found["quantities"]["A_dz"]


def test_round_off_is_judged_against_quantities_of_the_same_kind():
    sizes = {"A_dx": 1e-9, "B_dy": 1e-20, "P_ux": 1, "P_p": 1e4, "out_pressure": 1e-11, "in_flow_rate": 1e-12}
    assert round_off({name: size * TIMES for name, size in sizes.items()}) == {"B_dy", "out_pressure"}
