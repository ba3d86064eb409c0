"""Thin parts that bend far: a leaflet in a pulsing channel, and a flag behind a square."""

import numpy as np

from fsi_opt.verify.benchmark import Bench, Benchmark, Row, bounded, bundled, shown, within

#: oomph-lib's history, as kept in solids4foam's case channelLeaflet: the tip's dx and dy, by time.
_LEAFLET = {7.0: (0.3578, -0.1839), 8.05: (0.2418, -0.0728)}
#: That leaflet has no thickness, and ours has 0.05.
_LEAFLET_ALLOWANCE = 0.01
_LEAFLET_LEVELS = {"coarse": {}, "medium": {"mesh.options.resolution": "medium", "time.step": 0.01}}

#: Wall and Ramm's frequency in Hz, and the least and greatest amplitude in cm among later papers.
_FLAG_FREQUENCY, _FLAG_TOLERANCE, _FLAG_AMPLITUDES = 3.1, 0.05, "1.0 to 1.34"


def _leaflet(bench: Bench) -> list[Row]:
    rows = []
    for level in list(_LEAFLET_LEVELS)[: 1 + bench.full]:
        case = bundled("leaflet", {"time.end": max(_LEAFLET), **_LEAFLET_LEVELS[level]})
        history = bench.run(f"leaflet-{level}", case).history
        for time, published in _LEAFLET.items():
            for name, value in zip(("dx", "dy"), published, strict=True):
                found = float(np.interp(time, history["time"], history[f"tip_{name}"]))
                limits = value - _LEAFLET_ALLOWANCE, value + _LEAFLET_ALLOWANCE
                rows.append(bounded(f"{level}: {name} at t = {time:g}", found, *limits, value))
    return rows


def mean_amplitude(values: np.ndarray) -> float:
    """Half the mean swing between a signal's extremes on either side of zero, for one that is modulated."""
    lobes = np.split(np.abs(values), 1 + np.flatnonzero(np.diff(values > 0)))[1:-1]
    return float(np.mean([lobe.max() for lobe in lobes])) if lobes else 0.0


def _flag(bench: Bench) -> list[Row]:
    result = bench.run("flag", bundled("flag"))
    frequency, tip = result.summary["quantities"]["tip_dy"]["dominant_frequency"], result.history["tip_dy"]
    return [
        within("frequency [Hz]", frequency, _FLAG_FREQUENCY, _FLAG_TOLERANCE),
        shown(f"amplitude [cm], {_FLAG_AMPLITUDES} across papers", mean_amplitude(tip[len(tip) // 2 :])),
    ]


BENCHMARKS = [
    Benchmark("leaflet", "A leaflet in a pulsing channel", _leaflet, 6, 25),
    Benchmark("flag", "Wall and Ramm's flag behind a square", _flag, 50, 50),
]
