"""How far to trust a reduced run: the errors measured on the model's calibration runs, and what this run
adds to them. Imports no finite element library.
"""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fsi_opt.case import Case
from fsi_opt.rom import tuning
from fsi_opt.rom.accuracy import column_errors, in_step, is_column
from fsi_opt.rom.figures import Calibration, Figures
from fsi_opt.rom.model_file import ModelFile
from fsi_opt.rom.regression import unit_points
from fsi_opt.stepper import Verdict
from fsi_opt.store.columns import History

_MOST = 1e3
#: The name of the one error that a run has if the model failed on it.
FAILED = "run"


@dataclass(frozen=True)
class Evidence:
    """What is known of a run. The defaults say nothing against it."""

    #: The full solver's first Newton correction at some of its states; None without the mesh.
    defect: float | None = None
    #: Each monitored column's variation; None where it is not known.
    variations: Mapping[str, float | None] = field(default_factory=dict)
    #: The time since the model's own start; infinite for a run that started elsewhere.
    elapsed: float = np.inf
    #: How far its states and loads have left the trained ones, against their variation.
    excursion: float = 0.0
    #: The share of a load that the model's shapes could not hold.
    missed_load: float = 0.0
    #: How far it moved by itself, under constant loads, over how far the training runs did.
    free_motion: float = 0.0


def calibration_run(
    history: History, reference: History, steady: bool, fields: Mapping[str, float]
) -> Calibration:
    """The errors of a reduced run, with the columns' as they had grown by a few times."""
    ours, theirs = in_step(history, reference)
    times = theirs["time"]
    ends = np.unique(np.ceil(np.linspace(0, len(times), tuning.CALIBRATION_TIMES + 1)[1:]).astype(int))

    def up_to(end: int, rows: History) -> History:
        return {name: values[:end] for name, values in rows.items()}

    found = [column_errors(up_to(end, ours), up_to(end, theirs), steady) for end in ends]
    return Calibration(
        elapsed=(times[ends - 1] - times[0]).tolist(),
        fields=dict(fields),
        errors={name: [each[name][0] for each in found] for name in found[0]},
        variations={name: [each[name][1] for each in found] for name in found[0]},
    )


def failed_run(parameters: Mapping[str, float]) -> Calibration:
    """One on which the model blew up. It is wholly wrong, and says nothing of the defect."""
    return Calibration(
        fields={FAILED: 1.0},
        elapsed=[0.0],
        errors={},
        variations={},
        parameters=dict(parameters),
        error=1.0,
        defect=0.0,
    )


def largest_error(run: Calibration) -> tuple[float, str]:
    """Among the fields and the columns, with its name."""
    errors = run["fields"] | {name: grown[-1] for name, grown in run["errors"].items()}
    return max((error, name) for name, error in errors.items())


def calibrated(runs: Iterable[Calibration]) -> Figures:
    """The figures for a model's file."""
    figures = Figures(calibration=list(runs))
    ratios = [
        run["error"] / run["defect"]
        for run in figures["calibration"]
        if run.get("error") and run.get("defect")
    ]
    if ratios:
        figures["indicator_factor"] = float(np.clip(max(ratios), *tuning.INDICATOR_FACTOR_BOUNDS))
    return figures


def judge(model: ModelFile, case: Case, evidence: Evidence) -> tuple[Verdict, list[str]]:
    """A run's verdict, and a warning if an estimate is too large."""
    runs, defect = model.figures.get("calibration", []), evidence.defect
    if defect is None:
        indicator = max(
            (run["error"] for run in runs if run["errors"]), default=model.figures.get("training_error", 0.0)
        )
    else:
        indicator = defect * model.figures.get("indicator_factor", tuning.INDICATOR_FACTOR)
    errors = _as_calibrated(model, case, evidence) if runs else _uncalibrated(model, evidence, indicator)
    errors = {name: max(errors.values(), default=indicator) for name in evidence.variations} | errors

    # Errors of phase add up for as long as the motion is free.
    growth = max(1.0, evidence.free_motion)
    strangeness = max(tuning.EXCURSION_ERROR * evidence.excursion, evidence.missed_load)

    def grown(error: float) -> float:
        return float(np.nan_to_num(min(error * growth + strangeness, _MOST), nan=_MOST))

    estimates = {name: grown(error) for name, error in errors.items()}
    worst, name = max([(grown(indicator), "fields"), *((error, name) for name, error in estimates.items())])
    doubts = []
    if worst > tuning.TRUST_LIMIT:
        doubts.append(
            f"the reduced model's error indicator is {100 * worst:.3g} % in {_called(name)}, above "
            f"{100 * tuning.TRUST_LIMIT:g} %. {_reason(evidence, worst, strangeness)}"
        )
    elif (
        defect is None
        and "calibration_points" not in model.figures
        and not model.was_trained_at(case.parameters)
    ):
        doubts.append(
            "the model has been measured only on its own runs. `fsi-opt rom train` measures it between them, "
            "and `fsi-opt run --model` checks a run against the full equations."
        )
    verdict = Verdict(error_indicator=grown(indicator))
    verdict |= Verdict() if defect is None else Verdict(defect=defect)
    verdict["trusted"] = not doubts and not model.range_warnings(case.parameters)
    verdict["quantity_errors"] = {name: estimates[name] for name in evidence.variations if is_column(name)}
    return verdict, [f"Do not trust this run: {doubt}" for doubt in doubts]


def _as_calibrated(model: ModelFile, case: Case, evidence: Evidence) -> dict[str, float]:
    """The errors of the nearby training runs, or those of the nearby calibration runs if they are larger."""
    runs = model.figures["calibration"]
    *points, here = unit_points(model.ranges, [*(run["parameters"] for run in runs), case.parameters])
    nearness = (((np.array(points) - here) ** 2).sum(axis=1) + tuning.NEARNESS**2) ** -2
    trained = np.array([model.was_trained_at(run["parameters"]) for run in runs])
    knots = [min(bisect_left(run["elapsed"], evidence.elapsed), len(run["elapsed"]) - 1) for run in runs]
    least = {knot: _least_variations(runs, knot) for knot in set(knots)}
    found = [_as_in(run, knot, least[knot], evidence) for run, knot in zip(runs, knots, strict=True)]
    names = list({name: None for each in found for name in each})
    # A run far worse than the limit would spread doubt over all the ranges, and not just its own part.
    most = max(tuning.OUTLIER * np.median([largest_error(run)[0] for run in runs]), 2 * tuning.TRUST_LIMIT)
    table = np.array([[each.get(name, 0.0) for name in names] for each in found]).clip(max=most)
    table *= np.array([_defect_ratio(run, evidence) for run in runs])[:, None]
    means = [np.average(table[g] ** 2, 0, nearness[g]) for g in (trained, ~trained) if g.any()]
    return dict(zip(names, (tuning.TRUST_MARGIN * np.sqrt(np.max(means, axis=0))).tolist(), strict=True))


def _least_variations(runs: list[Calibration], knot: int) -> dict[str, float]:
    """Each column's, among the runs, up to one of their recorded times."""
    least: dict[str, float] = {}
    for run in runs:
        for name, grown in run["variations"].items():
            least[name] = min(least.get(name, np.inf), grown[min(knot, len(grown) - 1)])
    return least


def _as_in(run: Calibration, knot: int, least: Mapping[str, float], evidence: Evidence) -> dict[str, float]:
    """One run's errors up to one of its recorded times."""
    found = dict(run["fields"])
    for name in run["errors"].keys() & evidence.variations.keys():
        # A column that varies less here than in any of the runs shows the same error as a larger one.
        own = evidence.variations[name]
        factor = max(1.0, tuning.VARIATION_SLACK * least[name] / own) if own else 1
        found[name] = run["errors"][name][knot] * factor
    return found


def _defect_ratio(run: Calibration, evidence: Evidence) -> float:
    if not (evidence.defect and run["defect"]):
        return 1.0
    return max(evidence.defect / max(run["defect"], tuning.LEAST_ERROR), tuning.LEAST_DEFECT_RATIO)


def _uncalibrated(model: ModelFile, evidence: Evidence, indicator: float) -> dict[str, float]:
    """Each column is taken to be as wrong as the fields, or as a validation found it."""
    measured = [run["quantities"] for run in model.figures.get("validation", [])]
    return {
        name: max([indicator, *(run.get(name) or 0.0 for run in measured)]) for name in evidence.variations
    }


def _called(name: str) -> str:
    return name if "_" in name else f"the {name}"


def _reason(evidence: Evidence, worst: float, strangeness: float) -> str:
    if strangeness > worst / 2:
        if strangeness == evidence.missed_load:
            return "A load has taken a shape that the model was not trained on. Train it over these times."
        return "Its states or loads have left the trained ones. Train it over these times and parameters."
    if evidence.free_motion > 2:
        return (
            f"It has moved freely {evidence.free_motion:.0f} times as far as the training runs, so its "
            "phase may have drifted. Amplitudes and frequencies do not drift with it."
        )
    return "Train on these parameters and times, with a smaller rom.target_error or rom.pod_tolerance."
