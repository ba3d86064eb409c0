"""Three benchmarks again, with the solid meshed apart: 2.7 times as fine as the fluid, and as coarse."""

from collections.abc import Mapping
from typing import Any

from fsi_opt.case import Case
from fsi_opt.mesh.apart import call_apart
from fsi_opt.parallel import on_root
from fsi_opt.store.files import make_folder, writing
from fsi_opt.store.result import Result
from fsi_opt.verify.benchmark import Bench, Benchmark, Row, bundled, oscillation, within
from fsi_opt.verify.published import TUREK_HRON
from fsi_opt.verify.turek import compare
from fsi_opt.verify.wave import wave_case, wave_rows

#: The solid's cell size over the fluid's.
_RATIOS = {"finer": 1 / 2.7, "coarser": 2.7}
_FINE_TUBE = {"axial": 16, "around": 11}


def _run_apart(bench: Bench, name: str, case: Case, options: Mapping[str, Mapping[str, Any]]) -> Result:
    """Run a case with a file for each side: its geometry, with some options replaced for that side."""
    files = {side: (bench.folder / f"{name}-{side}.msh").absolute() for side in ("fluid", "solid")}

    def write() -> None:
        from fsi_opt.mesh.bundled import save_bundled  # which is slow to import

        make_folder(bench.folder)
        for side, path in files.items():
            with writing(path):
                call_apart(
                    save_bundled, case.mesh.geometry, {**case.mesh.options, **options.get(side, {})}, path
                )

    on_root(bench.comm, write)
    paths = {side: str(path) for side, path in files.items()}
    return bench.run(
        name, case.with_overrides({"mesh.geometry": None, "mesh.options": None, "mesh.file": paths})
    )


def _measure(bench: Bench) -> list[Row]:
    rows, flapping = [], bundled("turek", {"time": {"step": 0.002, "end": 7}})
    for word, ratio in _RATIOS.items():
        flag = {"solid": {"size_factor": ratio}}
        steady = _run_apart(bench, f"fsi1-{word}", bundled("fsi1"), flag)
        rows += compare(steady, TUREK_HRON["fsi1"], label=f"{word} solid, FSI1: ")
        if bench.full:
            wave = _run_apart(
                bench, f"wave-{word}", wave_case(), {"solid" if ratio < 1 else "fluid": _FINE_TUBE}
            )
            rows += wave_rows(wave.history, f"{word} solid: ")
            runs = _run_apart(bench, f"fsi3-{word}", flapping, flag), bench.run("fsi3-matching", flapping)
            found, matching = (1e3 * oscillation(each, "A_dy")["amplitude"] for each in runs)
            rows.append(within(f"{word} solid, FSI3: dy [mm], amplitude", found, matching, 0.01))
    return rows


BENCHMARK = Benchmark(
    "nonmatching",
    "Meshes that do not match: FSI1, Womersley's wave and FSI3 (quick: FSI1)",
    _measure,
    10,
    230,
)
