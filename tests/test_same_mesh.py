"""Meshes whose nodes differ by round-off are the same mesh."""

from dataclasses import replace

import numpy as np
import pytest
from reduced_runs import LID

import fsi_opt
from fsi_opt.errors import InputError
from fsi_opt.mesh import load
from fsi_opt.mesh.fingerprint import exact_hash, fingerprint, same_mesh

SHORT = {"time.end": 0.12, "rom.method": "galerkin"}


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_round_off_is_forgiven_and_no_moved_node_is(scale):
    region, random = load.load_domain(fsi_opt.load_case(LID)).fluid, np.random.default_rng(0)

    def of(points, cells=region.cells):
        return fingerprint({"fluid": replace(region, points=scale * points, cells=cells)})

    first, again = of(region.points), of(region.points + 1e-13 * random.normal(size=region.points.shape))
    assert first != again and same_mesh(first, again)
    assert same_mesh(exact_hash(first), first) and not same_mesh(exact_hash(first), again)
    for shift in 1e-8 * np.eye(region.points.size):
        assert not same_mesh(first, of(region.points + shift.reshape(region.points.shape)))
    assert not same_mesh(first, of(region.points[:, ::-1]))
    assert not same_mesh(first, of(region.points, region.cells[::-1]))


@pytest.mark.long
def test_every_command_goes_on_with_a_mesher_that_does_not_repeat(tmp_path, monkeypatch):
    read, random, noise = load.load_source, np.random.default_rng(0), [1e-14]

    def unsteady(case, key):
        source = read(case, key)
        return replace(source, points=source.points * random.normal(1, noise[0], source.points.shape))

    monkeypatch.setattr(load, "load_source", unsteady)
    monkeypatch.chdir(tmp_path)
    case = fsi_opt.load_case(LID, SHORT)
    fsi_opt.run(case.with_overrides({"time.end": 0.04}), "a")
    assert fsi_opt.run(case, "a", resume=True).summary["steps"] == 3
    fsi_opt.run(case.with_overrides({"time.end": 0.16}), "later", start_from="a")
    fsi_opt.build_model(["a", fsi_opt.run(case, "b").folder], "m.h5")
    fsi_opt.run(case, "reduced", model="m.h5")
    assert fsi_opt.compare("a", "b").fluid < 1e-3
    rows = fsi_opt.sweep(case, {"E": [300]}, "sweep")
    assert fsi_opt.sweep(case, {"E": [300]}, "sweep", resume=True) == rows
    for _ in range(2):
        fsi_opt.train_model(case, "trained.h5")
    assert len(list(tmp_path.glob("trained-runs/*/history.csv"))) == 1

    noise[0] = 1e-8
    with pytest.raises(InputError, match="mesh has changed"):
        fsi_opt.run(case, "a", resume=True)
    with pytest.raises(InputError, match="another mesh"):
        fsi_opt.run(case, "refused", model="m.h5")
