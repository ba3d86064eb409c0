"""All benchmarks, and running some of them."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from time import perf_counter

from fsi_opt import __version__
from fsi_opt.case import nearest
from fsi_opt.errors import InputError, SolverError
from fsi_opt.parallel import on_root
from fsi_opt.store.files import replace_text, writing
from fsi_opt.verify import (
    beam,
    exact,
    flexible,
    inflation,
    nonmatching,
    rigid,
    rom_beam,
    rom_turek,
    tube,
    turek,
    wave,
)
from fsi_opt.verify.benchmark import Bench, Benchmark, Row

BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in [
        exact.BENCHMARK,
        beam.BENCHMARK,
        *turek.BENCHMARKS,
        *flexible.BENCHMARKS,
        *rigid.BENCHMARKS,
        tube.BENCHMARK,
        wave.BENCHMARK,
        nonmatching.BENCHMARK,
        *inflation.BENCHMARKS,
        rom_beam.BENCHMARK,
        rom_turek.BENCHMARK,
    ]
}
FINDINGS = "verify.json"
_FORMAT_VERSION = 2


@dataclass(frozen=True)
class Verdict:
    """What one benchmark found."""

    name: str
    level: str
    #: None if it ran, but none of its rows has a pass mark.
    passed: bool | None
    seconds: float
    rows: list[Row]
    #: Why there are no rows.
    failure: str | None = None


def select(names: Sequence[str], full: bool) -> list[Benchmark]:
    """The benchmarks with these names; with none, all that have the level asked for."""
    for name in names:
        if name.lower() not in BENCHMARKS:
            raise InputError(
                f"'{name}' is not a benchmark.{nearest(name, BENCHMARKS)} They are: {', '.join(BENCHMARKS)}."
            )
    if names:
        return [BENCHMARKS[name] for name in dict.fromkeys(name.lower() for name in names)]
    return [benchmark for benchmark in BENCHMARKS.values() if full or benchmark.quick_seconds is not None]


def verify(bench: Bench, benchmarks: Sequence[Benchmark]) -> Iterator[Verdict]:
    """Run each benchmark, and keep the folder's JSON file up to date. Collective."""
    verdicts: list[Verdict] = []
    for benchmark in benchmarks:
        full = bench.full or benchmark.quick_seconds is None
        began, rows, failure = perf_counter(), [], None
        try:
            rows = benchmark.measure(replace(bench, full=full))
        except SolverError as error:
            failure = str(error)
        passed = failure is None and _all_passed(row.passed for row in rows)
        level = "full" if full else "quick"
        verdicts.append(Verdict(benchmark.name, level, passed, perf_counter() - began, rows, failure))
        on_root(bench.comm, lambda: _write(bench, verdicts))
        yield verdicts[-1]


def _all_passed(outcomes: Iterable[bool | None]) -> bool | None:
    """Whether all that were judged passed; None if none was."""
    judged = [outcome for outcome in outcomes if outcome is not None]
    return all(judged) if judged else None


def _write(bench: Bench, verdicts: Sequence[Verdict]) -> None:
    found = [asdict(verdict) for verdict in verdicts]
    for row in (row for verdict in found for row in verdict["rows"]):
        row.update(
            {key: None for key, value in row.items() if isinstance(value, float) and not math.isfinite(value)}
        )
    content = {
        "format_version": _FORMAT_VERSION,
        "fsi_opt": __version__,
        "ranks": bench.comm.size,
        "passed": _all_passed(verdict.passed for verdict in verdicts),
        "benchmarks": found,
    }
    with writing(bench.folder):
        bench.folder.mkdir(parents=True, exist_ok=True)
    replace_text(bench.folder / FINDINGS, [json.dumps(content, indent=2, ensure_ascii=False), "\n"])
