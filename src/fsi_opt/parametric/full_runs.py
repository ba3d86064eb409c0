"""The full runs of a training. One serves again for as long as its inputs stay the same."""

import glob
import hashlib
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.parallel import from_root
from fsi_opt.parametric.batch import Batch, Job, Point, at_point, describe
from fsi_opt.rom import tuning
from fsi_opt.rom.cycles import Cycle, oscillation, self_excited
from fsi_opt.simulation.starting import find_source, start_digest
from fsi_opt.store.checkpoint import CHECKPOINT, read_record
from fsi_opt.store.history import read_history
from fsi_opt.store.provenance import REDUCED_SETTINGS, changes
from fsi_opt.store.summary import read_summary

log = logging.getLogger("fsi_opt")


class FullRuns:
    """Runs a case at points of its ranges, with snapshots. Collective.

    A flow that oscillates by itself is first left to settle, past `time.end` if need be.
    """

    def __init__(self, batch: Batch, case: Case, path: Path, start_from: Path | None) -> None:
        self.batch, self._start_from, self._plain = batch, start_from, case
        self.folder = path.with_name(f"{path.stem}-runs")
        source = None
        if start_from is not None:
            source = from_root(batch.comm, lambda: read_record(find_source(start_from, None)))
        self._begin = 0.0 if source is None or source[0].steady else source[1]
        self.case = case.with_overrides(_recording(case, self._begin))
        #: The oscillation of the run that `look_for_cycle` made, and that run.
        self.cycle: Cycle | None = None
        self._pilot: Job | None = None

    @property
    def cycle_start(self) -> float:
        """When a reduced run on the cycle starts: with the full runs, or halfway if those start from rest."""
        step = self.case.time.step
        return self._begin if self._start_from else step * round(self.case.time.end / 2 / step)

    def end_when_periodic(self, point: Point) -> None:
        """With `time.until_periodic`, all runs end when the one at this point does."""
        if self._plain.time.until_periodic is not None:
            unrecorded = self._plain.with_overrides({"output.fields_every": 0, "output.maps": False})
            (job,) = self._run([self._job(point, unrecorded, self._start_from)], "run until periodic")
            end = from_root(self.batch.comm, lambda: read_summary(job.folder)["time"])
            self._plain = self._plain.with_overrides({"time.until_periodic": None, "time.end": end})
            self.case = self._plain.with_overrides(_recording(self._plain, self._begin))

    def look_for_cycle(self, point: Point) -> None:
        """Run one point, to see whether the others must settle. The case's own choices are left alone."""
        case, rom = self._plain, self._plain.rom
        if not rom.by_accuracy or rom.window or (self._start_from and not rom.ranges):
            return
        (job,) = self._run([self._job(point, self.case, self._start_from)], "first full run")
        if (fluid := self.batch.domain.fluid) is None:
            return
        cycle = from_root(
            self.batch.comm,
            lambda: self_excited(at_point(case, point), read_history(job.folder), fluid.points),
        )
        if cycle is not None:
            log.info("%s oscillates by itself, with a period of %.3g.", cycle.column, cycle.period)
            ((_, settled),) = self._settled([job], cycle)
            if settled and settled.amplitude > cycle.amplitude / 2:
                self.cycle, self._pilot = cycle, job
                log.info("The model will be of the settled cycle. For the way there, set rom.window.")

    def run(self, points: Sequence[Point], what: str = "full run") -> list[Job]:
        """Those that have not finished yet are run now."""
        if self.cycle is None or self._pilot is None:
            return self._run([self._job(point, self.case, self._start_from) for point in points], what)
        pilot, unrecorded = self._pilot, self.case.with_overrides({"output.snapshots": None})
        jobs = [pilot if p == pilot.point else self._job(p, unrecorded, self._start_from) for p in points]
        recorded = []
        for job, cycle in self._settled(self._run(jobs, what), self.cycle):
            steps = round(tuning.RECORDED_PERIODS * (cycle or self.cycle).period / self.case.time.step)
            recorded.append(self._sequel(job, steps, {"every": max(steps // tuning.SNAPSHOTS, 1)}))
        return self._run(recorded, "recording")

    def _settled(self, jobs: Sequence[Job], cycle: Cycle) -> list[tuple[Job, Cycle | None]]:
        """Each run's last sequel, and its oscillation unless that is dying."""

        def at_end(job: Job) -> Cycle | None:
            history = from_root(self.batch.comm, lambda: read_history(job.folder))
            times = history["time"]
            last = times > times[-1] - tuning.SETTLING_PERIODS * cycle.period
            return oscillation(cycle.column, times[last], history[cycle.column][last])

        steps = round(tuning.SETTLING_PERIODS * cycle.period / self.case.time.step)
        found = [(job, at_end(job)) for job in jobs]
        for _ in range(tuning.MOST_SETTLINGS):
            restless = [
                index for index, (_, each) in enumerate(found) if each and each.change > tuning.SETTLED
            ]
            sequels = self._run(
                [self._sequel(found[index][0], steps, None) for index in restless], "settling run"
            )
            for index, job in zip(restless, sequels, strict=True):
                found[index] = job, at_end(job)
        changes = [each.change for _, each in found if each and each.change > tuning.SETTLED]
        if changes and len(jobs) > 1 and self.batch.comm.rank == 0:
            log.warning(
                "%d of %d runs have not settled: their amplitude still changes by up to %.2g %% in two "
                "periods. The cycle is modulated, or needs a later time.end.",
                *(len(changes), len(jobs), 100 * max(changes)),
            )
        return found

    def _sequel(self, job: Job, steps: int, snapshots: dict[str, int] | None) -> Job:
        end = round(job.case.time.end + steps * self.case.time.step, 12)
        return self._job(
            job.point, self.case.with_overrides({"time.end": end, "output.snapshots": snapshots}), job.folder
        )

    def _job(self, point: Point, case: Case, start_from: Path | None) -> Job:
        folder = from_root(self.batch.comm, lambda: self._folder_of(point, at_point(case, point), start_from))
        return Job(point, folder, case, start_from=start_from)

    def _folder_of(self, point: Point, case: Case, start_from: Path | None) -> Path:
        """That of an earlier run with the same inputs, or else a new one named after them."""
        now = self.batch.provenance(case, "", start_digest(start_from))
        label = "".join(f"{name}={value:.6g}_" for name, value in point.items())[:100]
        for checkpoint in sorted(self.folder.glob(f"{glob.escape(label)}*/{CHECKPOINT}")):
            with suppress(InputError):
                stored = read_record(checkpoint)[0].provenance
                # An older run does not say where it started.
                if stored.start is not None and not changes(stored, now, case, REDUCED_SETTINGS):
                    return checkpoint.parent
        return self.folder / f"{label}{hashlib.sha256(now.text.encode()).hexdigest()[:8]}"

    def _run(self, jobs: list[Job], what: str) -> list[Job]:
        if len(jobs) > 1:
            log.info("%d %ss, in %s", len(jobs), what, self.folder)
        began, size = perf_counter(), self.batch.comm.size
        for number, (job, failure) in enumerate(self.batch.run(jobs), 1):
            if failure is not None:
                raise type(failure)(f"The full run at {describe(job.point)} failed. {failure}")
            # By the latest round alone, since earlier ones may have compiled forms, or been found finished.
            minutes = (perf_counter() - began) * ((len(jobs) - 1) // size - (number - 1) // size) / 60
            began = began if number % size else perf_counter()
            log.info(
                "%s%s has finished: %s.%s",
                *(what.capitalize(), f" {number} of {len(jobs)}" * (len(jobs) > 1), describe(job.point)),
                f" The rest take about {minutes:.0f} min." * (minutes >= 1),
            )
        return jobs


def _recording(case: Case, begin: float) -> dict[str, object]:
    """The keys that make a run record the training window, and no more."""
    keys: dict[str, object] = {"output.fields_every": 0, "output.snapshots": True, "output.maps": False}
    if case.time.steady:
        return keys
    release = case.solid.release_time if case.solid and case.rom.method == "hyper" else 0.0
    low, high = case.rom.window or (release, case.time.end)
    low, high = max(low, begin), min(high, case.time.end)
    steps = round((high - low) / case.time.step)
    if steps < 1:
        raise case.error(
            ("rom", "window") if case.rom.window else ("time", "end"),
            f"leaves no step to train on: the runs go from t = {begin:g} to {case.time.end:g}.",
        )
    every = case.output.snapshots.every if case.output.snapshots else max(steps // tuning.SNAPSHOTS, 1)
    return keys | {"output.snapshots": {"every": every, "start": low}, "time.end": high}
