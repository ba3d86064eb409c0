"""FSI3, forced to remesh twice a period, beside the same run on one mesh. See docs/remeshing.md.

    python benchmarks/remeshing.py SETTLED_RUN [--sparing 2] [--periods 10]

SETTLED_RUN is the folder of a periodic run of the bundled case `turek`.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

import fsi_opt

COLUMNS = ("A_dx", "A_dy", "body_fx", "body_fy")
PERIOD = 0.182


def take_steps(simulation: fsi_opt.Simulation, count: int) -> np.ndarray:
    """The COLUMNS after each. The run then ends."""
    with simulation:
        return np.array(
            [[simulation.monitors[name] for name in COLUMNS] for _ in range(count) if simulation.step()]
        )


def amplitudes(rows: np.ndarray, steps: int) -> np.ndarray:
    """The mean of those of the last four periods, each of so many steps."""
    return np.asarray(np.ptp(rows[-4 * steps :].reshape(4, steps, -1), axis=1).mean(axis=0) / 2)


def measure(start: Path, scratch: Path, sparing: int, periods: int) -> None:
    case = fsi_opt.load_case(start / "case.yaml", {"time.end": 1000, "output.fields_every": 0})
    half = round(PERIOD / 2 / case.time.step)

    def from_start(name: str) -> fsi_opt.Simulation:
        return fsi_opt.Simulation(case, scratch / name, start_from=start, overwrite=True)

    plain, rows, jumps, seconds = amplitudes(take_steps(from_start("plain"), 8 * half), 2 * half), [], [], []
    for number in range(2 * periods):
        # A jump is what a remeshing adds to the change over either of the next two steps.
        unchanged, simulation = take_steps(from_start("plain"), 2), from_start(str(number))
        began = process_time()
        assert simulation.remesh(sparing)
        seconds.append(process_time() - began)
        rows.append(take_steps(simulation, half))
        jumps.append(np.abs(np.diff(rows[-1][:2] - unchanged, axis=0, prepend=0)).max(axis=0) / plain)
        start = simulation.folder
    with np.printoptions(precision=2, suppress=True):
        print(
            f"{len(rows)} remeshings, of {np.median(seconds):.2f} s of CPU time in the median. For", *COLUMNS
        )
        print("Change of the amplitudes, %:", 100 * (amplitudes(np.vstack(rows), 2 * half) / plain - 1))
        print("Median jump, % of the amplitudes:", 100 * np.median(jumps, axis=0))
        print("Largest jump:", 100 * np.max(jumps, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--sparing", type=int, default=2, help="layers of cells along the boundary that stay")
    parser.add_argument("--periods", type=int, default=10, help="at least 4")
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        measure(options.run, Path(folder), options.sparing, options.periods)
