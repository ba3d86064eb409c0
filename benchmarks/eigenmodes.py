"""`fsi-opt modes` against exact and published values, and against a run in time.

python benchmarks/eigenmodes.py [NAME]...    docs/modes.md has the figures.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import fsi_opt  # Before NumPy, which it limits to one thread.

# isort: split
import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.special import ive, kve

CASES = Path(__file__).parent / "modal"
#: A label, the computed value, the true one, and the relative tolerance.
type Figure = tuple[str, float, float, float]


def case(name: str, overrides: dict[str, object] | None = None) -> fsi_opt.Case:
    return fsi_opt.load_case(CASES / f"{name}.yaml", overrides or {})


def eigenvalues(modes: list[dict[str, float]]) -> np.ndarray:
    return np.array([mode["growth_rate"] + 2j * np.pi * mode["frequency"] for mode in modes])


def added_mass(rate: complex, viscosity: float) -> complex:
    """Over the displaced mass, of a cylinder of radius 1 that moves as exp(rate t) inside one of radius 2.

    The stream function is f(r) sin θ, with f = A/r + B r + C I₁(kr) + D K₁(kr) and k² = rate / viscosity.
    """
    k, rows = np.sqrt(rate / viscosity + 0j), []
    for r in (1, 2):
        # Each Bessel function is scaled by its value at the wall where it is largest.
        grown, decayed = np.exp(k.real * (r - 2)), np.exp(-k * (r - 1))
        i0, i1, k0, k1 = *(grown * ive([0, 1], k * r)), *(decayed * kve([0, 1], k * r))
        rows += [[1 / r, r, i1, k1], [-1 / r**2, 1, k * i0 - i1 / r, -k * k0 - k1 / r]]
    return complex(2 * np.linalg.solve(rows, [1, 1, 0, 0])[0] - 1)


def annulus_eigenvalue(viscosity: float) -> complex:
    """Of the cases annulus-rigid and annulus-elastic."""
    return complex(scipy.optimize.newton(lambda s: (1.5 + added_mass(s, viscosity)) * s**2 + 4, 1j - 0.1))


def fitted(times: np.ndarray, signal: np.ndarray, near: complex, terms: int = 12) -> complex:
    """Of the exponents of an evenly sampled signal, that nearest to a value, by a matrix pencil."""
    rows = scipy.linalg.hankel(signal[: len(signal) // 2], signal[len(signal) // 2 - 1 :])
    span = np.linalg.svd(rows, full_matrices=False)[0][:, :terms]
    exponents = np.log(np.linalg.eigvals(np.linalg.lstsq(span[:-1], span[1:])[0]) + 0j) / (
        times[1] - times[0]
    )
    return complex(exponents[np.abs(exponents - near).argmin()])


def _compared(label: str, computed: complex, true: complex, tolerance: float) -> Iterator[Figure]:
    yield f"{label}: angular frequency", computed.imag, true.imag, tolerance
    yield f"{label}: growth rate", computed.real, true.real, tolerance


def ring() -> Iterator[Figure]:
    yield "ring: angular frequency", eigenvalues(fsi_opt.modes(case("ring"))["modes"])[3].imag, 2.555042, 2e-3


def annulus() -> Iterator[Figure]:
    for viscosity in (0.1, 0.01, 0.001):
        for kind, count in (("rigid", 1), ("elastic", 3)):
            keys = {"parameters.nu": viscosity, "mesh.options.n1": 12, "mesh.options.bump": 0.2}
            found = eigenvalues(fsi_opt.modes(case(f"annulus-{kind}", keys), count=count)["modes"])
            true = annulus_eigenvalue(viscosity)
            yield from _compared(
                f"{kind}, viscosity {viscosity}", found[np.abs(found - true).argmin()], true, 0.01
            )


def shedding() -> Iterator[Figure]:
    found = fsi_opt.modes(case("cylinder", {"mesh.options.size": 0.7}), count=1, onset=("Re", 40, 60))
    yield "cylinder: Reynolds number at the onset", found["onset"], 46.6, 0.01
    yield "cylinder: angular frequency", 2 * np.pi * found["onset_frequency"], 0.744, 0.01


def flag() -> Iterator[Figure]:
    """FSI3's flag a little above its onset. The run starts from the steady state, and gets a small kick."""
    inflow = {"velocity": ["6*U*y*(0.41-y)/0.41**2", 0]}
    keys = {"parameters.U": 1.4, "fluid.boundaries.inlet": inflow, "output.fields_every": 0}
    turek = fsi_opt.bundled_case("turek", keys)
    (mode,) = eigenvalues(fsi_opt.modes(turek, count=2)["growing"])
    kicked = {"solid.body_force": [0, "1e-2 * (t < 0.1) * sin(pi*t/0.1)**2"], "coupling.tolerance": 1e-8}
    with TemporaryDirectory() as folder:
        steady = fsi_opt.run(turek.with_overrides({"time.steady": True}), Path(folder, "steady")).folder
        for step in (0.004, 0.002, 0.001):
            run = turek.with_overrides(kicked | {"time.step": step, "time.end": 2.5})
            history = fsi_opt.run(run, Path(folder, str(step)), start_from=steady).history
            late = slice(round(1 / step), None, round(0.008 / step))
            exponent = fitted(history["time"][late], history["A_dy"][late], mode)
            # Longer steps show how the run converges, and have no pass mark.
            yield from _compared(f"flag, step {step}", mode, exponent, 0.02 if step == 0.001 else np.inf)


def main(names: list[str]) -> int:
    benchmarks, failed = {each.__name__: each for each in (ring, annulus, shedding, flag)}, False
    if unknown := [name for name in names if name not in benchmarks]:
        sys.exit(f"There is no benchmark '{unknown[0]}'. Choose from {', '.join(benchmarks)}.")
    for name in names or benchmarks:
        began = process_time()
        for label, computed, true, tolerance in benchmarks[name]():
            error = abs(computed / true - 1)
            failed |= not error <= tolerance
            mark = "" if error <= tolerance else "FAILS"
            print(f"{label:<50}{computed:>12.6g}{true:>12.6g}{100 * error:>9.3f} % {mark}", flush=True)
        print(f"{name} took {process_time() - began:.0f} s of CPU time.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
