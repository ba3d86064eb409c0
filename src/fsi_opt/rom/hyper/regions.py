"""Which runs share a set of bases, and how many modes those need."""

from dataclasses import dataclass

import numpy as np

from fsi_opt.case import Case
from fsi_opt.errors import InputError
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.spectra import Spectrum, tolerance_factor

type Spectra = dict[str, Spectrum]


@dataclass(frozen=True)
class ParameterRegion:
    """A box in the parameter ranges, and the runs in and around it."""

    box: np.ndarray  #: (2, parameters): its corners, with each range taken to [0, 1]
    runs: list[int]


def counts_for_energy(spectra: Spectra, runs: list[int], tolerance: float) -> dict[str, int]:
    """The modes that `rom.pod_tolerance` asks for."""
    return {
        name: spectrum.of(runs).count_for_energy(tolerance * tolerance_factor(name))
        for name, spectrum in spectra.items()
    }


def counts_for_error(spectra: Spectra, runs: list[int], error: float) -> dict[str, int]:
    """The modes that miss at most a share of each run's variation; and more of them, while they are few."""
    counts = {}
    for name, spectrum in spectra.items():
        local, share = spectrum.of(runs), error * np.sqrt(tolerance_factor(name))
        cheap = min(local.count_for_error(share / tuning.CHEAP_MODES_GAIN), tuning.CHEAP_MODES)
        counts[name] = min(max(local.count_for_error(share), cheap), tuning.MOST_MODES)
    return counts


def find_regions(spectra: Spectra, points: np.ndarray, error: float) -> list[ParameterRegion]:
    """One, unless its bases would be large and those of its halves much smaller. `points` are the runs'."""

    def size(region: ParameterRegion) -> int:
        return max(spectrum.of(region.runs).count_for_error(error) for spectrum in spectra.values())

    def divided(region: ParameterRegion, depth: int) -> list[ParameterRegion]:
        if size(region) <= tuning.LOCAL_MODES or not depth:
            return [region]
        options = [_halves(region, points, axis) for axis in range(points.shape[1])]
        options = [pair for pair in options if all(len(half.runs) > points.shape[1] for half in pair)]
        best = min(options, key=lambda pair: max(map(size, pair)), default=[region])
        if max(map(size, best)) > tuning.LOCAL_GAIN * size(region):
            return [region]
        return [part for half in best for part in divided(half, depth - 1)]

    whole = ParameterRegion(np.outer([0, 1], np.ones(points.shape[1])), list(range(len(points))))
    return divided(whole, tuning.MOST_HALVINGS)


def _halves(region: ParameterRegion, points: np.ndarray, axis: int) -> list[ParameterRegion]:
    """They meet at the run nearest to the middle, and share the runs near there."""
    along, (low, high) = points[region.runs, axis], region.box[:, axis]
    middle, halves = along[np.abs(along - (low + high) / 2).argmin()], []
    for corner, sign in ((1, 1), (0, -1)):
        box, inside = region.box.copy(), sign * (along - middle) <= tuning.LOCAL_OVERLAP * (high - low)
        box[corner, axis] = middle
        halves.append(ParameterRegion(box, np.array(region.runs)[inside].tolist()))
    return halves


def require_few_modes(case: Case, spectra: Spectra, regions: list[ParameterRegion]) -> None:
    """Refuse a flow that would need too many for the accuracy asked, and say what it allows."""
    tolerance, target = case.rom.pod_tolerance, case.rom.target
    for name, spectrum in spectra.items():
        for local in (spectrum.of(region.runs) for region in regions):
            if tolerance is not None:
                needed, most = (
                    local.count_for_energy(tolerance * tolerance_factor(name)),
                    tuning.MOST_MODES_ASKED,
                )
                asked = f"rom.pod_tolerance = {tolerance:g}"
            else:
                assert target is not None
                needed, most = local.count_for_error(tuning.TARGET_MARGIN * target), tuning.MOST_MODES
                asked = f"an error of {100 * target:g} %"
            if needed > most:
                raise InputError(_irreducible(spectra, regions, name, f"{asked} would take {needed}", most))


def _irreducible(spectra: Spectra, regions: list[ParameterRegion], name: str, finding: str, most: int) -> str:
    errors = [each.of(region.runs).errors for each in spectra.values() for region in regions]
    best = 1.1 * max(each[: tuning.MOST_MODES + 1][-1] for each in errors) / tuning.TARGET_MARGIN
    single = max(spectra[name].of([run]).count_for_error(best / 4) for run in range(len(spectra[name].runs)))
    if single > tuning.MOST_MODES / 2:
        cause = "Even one run keeps finding new shapes, as a long transient or an irregular wake does"
        remedy = "shorten rom.window"
    else:
        cause = "Each run has shapes of its own, as wakes do whose vortices move with the parameters"
        remedy = "narrow rom.ranges, or raise rom.samples so that parts of them get their own modes"
    return (
        f"This flow cannot be reduced that far: {finding} modes of the {name}, and a model has at most "
        f"{most}. {cause}. The best on offer is about {100 * best:.2g} %. For that, set rom.target_error "
        f"to {best:.2g} and no rom.pod_tolerance. Otherwise {remedy}."
    )
