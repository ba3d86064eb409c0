"""The performance benchmarks. Run them on a quiet machine; docs/performance.md has the figures.

Whatever is compared runs in turns, and each figure is the median of the turns, with their range.
The output folder keeps the release, the peers' environments, meshes and start states for later calls.
"""

import argparse
import json
import sys
from pathlib import Path
from subprocess import CalledProcessError

import fsi_opt  # Before NumPy, which it limits to one thread.

# isort: split
import full_order
import gradient_cost
import motion
import projection
import reduced
import scaling
import speed
import verdicts
from harness import Bench
from peers import Ambit, Turtle

BENCHMARKS = {
    measure.__name__.replace("_", "-"): measure
    for measure in (
        *(speed.fsi3_coarse, speed.fsi3_medium, speed.bifurcation_coarse, speed.bifurcation_medium),
        *(speed.tube_coarse, speed.tube_large, speed.make_run),
        *(scaling.krylov_coarse, scaling.krylov_medium, scaling.krylov_fine, scaling.iterative),
        *(scaling.million, scaling.growth),
        *(scaling.ranks_turek, scaling.ranks_fsi3, scaling.ranks_bifurcation),
        *(motion.valve, motion.adaptive),
        *(full_order.coupling, full_order.start_up, full_order.long_run),
        *(reduced.rom_beam, reduced.rom_shape, reduced.rom_cycle, reduced.rom_flag, reduced.rom_tube),
        verdicts.verdicts,
        gradient_cost.gradient_cost,
        *(projection.paper_beam, projection.paper_tube),
    )
}


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:<20}{measure.__doc__}" for name, measure in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"benchmarks:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all, which takes over an hour")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/bench"), metavar="DIR")
    parser.add_argument("--repeats", type=count, default=3, metavar="N", help="turns for each median")
    parser.add_argument(
        "--steps", type=count, metavar="N", help="timed steps, in place of each benchmark's own"
    )
    rivals = ("release", Turtle.name, Ambit.name)
    parser.add_argument(
        "--without", action="append", default=[], choices=rivals, help="do not time it; repeatable"
    )
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}. They are:\n{listing}")
    return arguments


def main() -> None:
    arguments = _arguments()
    folder, failed = arguments.output.resolve(), []
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or BENCHMARKS:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        bench = Bench(folder, arguments.repeats, arguments.steps, arguments.without)
        try:
            BENCHMARKS[name](bench)
        except CalledProcessError as error:
            print(f"{error}\nIts output is above, or ends {folder / 'log.txt'}.", flush=True)
            failed.append(name)
            continue
        found = {"format_version": 2, "fsi_opt": fsi_opt.__version__, "figures": bench.figures}
        (folder / f"{name}.json").write_text(json.dumps(found, indent=1) + "\n")
    if failed:
        sys.exit(f"\nFailed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
