"""Reduced models keep what the full solver does for moving boundaries."""

import numpy as np
import pytest
from reduced_runs import Workshop

from fsi_opt.rom.hyper.dynamics import Dynamics

HEAVING = {
    "solid.material": "linear",
    "solid.boundaries": {"interface": {"displacement": [0, "0.05 * sin(5*t)**2 * x * (1 - x)"]}},
    "fluid.boundaries.fluid_left": "no_slip",
}
#: The lid rests on springs and its ends slide, so the outlet's pressure widens the inlet.
WIDENING = {
    "fluid.viscosity": 1,
    "fluid.boundaries": {
        "fluid_left": {"flow_rate": "1 + t"},
        "fluid_right": {"pressure": "2500 * t"},
        "bottom": "slip",
    },
    "solid.young_modulus": 1e6,
    "solid.boundaries": {"solid_left": "slip", "solid_right": "slip", "top": {"robin": {"stiffness": 2e4}}},
    "output.probes": {"rim": [0, 1]},
    "output.flows": ["fluid_left"],
}


@pytest.mark.parametrize("scheme", ["bdf2", "newmark"])
def test_a_very_short_last_step_leaves_the_force_of_a_prescribed_motion_smooth(tmp_path, monkeypatch, scheme):
    shop, keys = Workshop(tmp_path), HEAVING | {"solid.scheme": scheme}
    model = shop.build(shop.run(keys), method="hyper", pod_tolerance=1e-10)

    def jump(fraction):
        """Over the last step, relative to the largest change over a whole one."""
        force = shop.run(keys | {"time.end": 0.04 * (12 + fraction)}, model).history["lid_fy"]
        assert len(force) == 13
        return abs(force[-1] - force[-2]) / np.abs(np.diff(force[4:-1])).max()

    assert max(jump(1e-2), jump(1e-3)) < 0.2
    monkeypatch.setattr(Dynamics, "smoothed", lambda self, level, *_: level.state)
    assert jump(1e-3) > 1


@pytest.mark.parametrize("method", ["hyper", "lspg"])
def test_an_inlet_keeps_its_flow_rate_as_it_widens(tmp_path, method):
    shop = Workshop(tmp_path)
    history = shop.run(WIDENING, shop.build(shop.run(WIDENING), method=method, pod_tolerance=1e-8)).history
    assert history["rim_dy"][-1] == pytest.approx(0.1, rel=0.1)
    assert history["fluid_left_flow_rate"] == pytest.approx(-1 - history["time"], rel=1e-4)
