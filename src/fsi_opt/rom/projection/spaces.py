"""The method paper's offline stage: the spaces of the fluid, the solid and the control."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsi_opt.coupling.subproblem import FullSubproblem
from fsi_opt.discrete.linearisation import Linearisation
from fsi_opt.errors import InputError
from fsi_opt.parallel import Distributed
from fsi_opt.rom import tuning
from fsi_opt.rom.figures import Figures
from fsi_opt.rom.model_file import Reduction
from fsi_opt.rom.pod import Modes, Pod, extended, pod, remainder, repaired
from fsi_opt.rom.products import (
    InnerProduct,
    RieszMap,
    control_product,
    energy_product,
    fluid_product,
    solid_product,
)
from fsi_opt.rom.projection.trial_space import Lift, TrialSpace
from fsi_opt.rom.snapshot_set import SnapshotSet

log = logging.getLogger("fsi_opt")


class Spaces(NamedTuple):
    """By side, the trial space, the test modes and the snapshots' largest norm; and the control's modes."""

    trials: dict[str, TrialSpace]
    tests: dict[str, np.ndarray]
    peaks: dict[str, float]
    controls: np.ndarray


def reduce(snapshots: SnapshotSet) -> tuple[Reduction, Spaces]:
    """The spaces that the snapshots' case asks for, as a model's file holds them and for use. Collective."""
    case, problem, settings = snapshots.case, snapshots.problem, snapshots.case.rom
    sides = [side for side in problem.layouts if side == "solid" or settings.method != "hybrid"]
    if not sides:
        raise case.error(("rom", "method"), "hybrid reduces the solid, and this case has none. Use `lspg`.")
    if problem.model.solid and (pressures := problem.model.solid.pressures):
        raise case.error(
            (*next(iter(pressures)).split(".", 2), "poisson_ratio"),
            f"`rom.method: {settings.method}` cannot reduce an exactly incompressible solid. Use 0.49.",
        )
    if next(snapshots.restored(1), None) is None:
        raise InputError(
            f"The solid is held in all the snapshots of {snapshots.runs[0].folder}, so they show nothing of "
            "its motion. Use times after solid.release_time."
        )
    counts: dict[str, int] = {}
    arrays: dict[str, np.ndarray | Distributed] = {}

    controls = np.zeros((0, 0))
    if problem.interface:
        found = pod(snapshots.arrays("control"), control_product(problem), settings.tolerance)
        controls = snapshots.comm.bcast(found.leading(settings.tolerance))
        if not controls.shape[1]:
            raise InputError(
                f"Nothing acts on the interface in the snapshots of {snapshots.runs[0].folder}, so there "
                "is nothing to build a model from. Check the loads, time.end and rom.window."
            )
        counts["control"] = controls.shape[1]
        arrays |= {"control/modes": controls, "control/discarded": found.discarded()}

    spaces = Spaces({}, {}, {}, controls)
    for name in sides:
        log.info("Reducing the %s", name)
        side = _Side(snapshots, name)
        space, spectrum = side.decompose(settings.tolerance)
        modes = space.modes
        if problem.interface and settings.enrichment_tolerance is not None:
            modes = side.enriched(modes, controls, settings.enrichment_tolerance)
            counts[f"{name}_enriching"] = modes.shape[1] - space.modes.shape[1]
        counts[name] = modes.shape[1]
        columns = {
            "origin": space.origin,
            "lift_shapes": space.lift.shapes,
            "lift_fields": space.lift.fields,
            "modes": modes,
        }
        if name == "fluid" and settings.method == "lspg":
            log.info("Building the fluid's test space")
            columns["test_modes"] = side.test_space(modes)
            counts["fluid_test"] = columns["test_modes"].shape[1]
        spaces.trials[name], spaces.peaks[name] = replace(space, modes=modes), side.peak
        spaces.tests[name] = columns.get("test_modes", modes)
        arrays |= {f"{name}/{key}": Distributed(v, problem.layouts[name]) for key, v in columns.items()}
        arrays |= {f"{name}/discarded": spectrum.discarded(), f"{name}/peak": np.array([side.peak])}
    if "fluid" in sides:
        arrays["fluid/speed"] = np.array([snapshots.speed])
    figures = Figures(pod_tolerance=settings.tolerance, enrichment_tolerance=settings.enrichment_tolerance)
    if settings.matching:
        figures["matching"] = settings.matching
    if settings.method == "lspg":
        figures |= Figures(lspg_jacobian=settings.lspg_jacobian, residual_norm=settings.residual_norm)
    return Reduction(dict(sorted(counts.items())), arrays, figures), spaces


class _Side:
    """The fluid's or the solid's snapshots and Jacobians. Every method is collective."""

    def __init__(self, snapshots: SnapshotSet, name: str) -> None:
        self._snapshots, self._name, self._problem = snapshots, name, snapshots.problem
        self._constraints = self._problem.constraints(name)
        #: The largest norm among the snapshots read so far.
        self.peak = 0.0

    @cached_property
    def _product(self) -> InnerProduct:
        if self._name == "fluid":
            return fluid_product(self._problem, self._snapshots.case, self._snapshots.speed)
        return solid_product(self._problem)

    def _values(self) -> Iterator[np.ndarray]:
        return self._snapshots.arrays(f"{self._name}/value")

    def _linearised(self) -> Iterator[Linearisation]:
        return map(Linearisation, self._snapshots.restored(self._snapshots.case.rom.jacobian_samples))

    def decompose(self, tolerance: float) -> tuple[TrialSpace, Modes]:
        """The space of the leading modes, and the decomposition that they come from."""
        origin = np.zeros(self._product.size)
        if self._name == "solid" and not self._snapshots.case.time.steady:
            origin = next(self._values())
        lift = Lift.fitted(
            self._problem.comm, self._constraints, lambda: (w - origin for w in self._values())
        )
        space = TrialSpace(self._constraints, self._product, origin, lift, np.zeros((len(origin), 0)))

        def lifted(snapshot: np.ndarray) -> np.ndarray:
            self.peak = max(self.peak, self._product.norm(snapshot))
            return space.lifted(snapshot - origin)

        found = pod(map(lifted, self._values()), self._product, tolerance)
        return replace(space, modes=self._cleaned(found.leading(tolerance))), found

    def _cleaned(self, modes: np.ndarray) -> np.ndarray:
        """Normalising magnifies the round-off in directions that are constrained at a slant."""
        return repaired(self._constraints.project(modes.copy()), self._product)

    def _sensitivities(self, controls: np.ndarray) -> Iterator[np.ndarray]:
        """The side's answers to the control's modes, at one snapshot after another."""
        subproblem = FullSubproblem(self._problem, self._name, controls, self._constraints)
        for linearisation in self._linearised():
            subproblem.linearise(linearisation)
            yield subproblem.sensitivity

    def enriched(self, modes: np.ndarray, controls: np.ndarray, tolerance: float) -> np.ndarray:
        """`modes`, and the fewest more that miss every sensitivity by less than `tolerance` of its norm."""
        product, decomposition, least = self._product, Pod(self._product, 0.0), np.inf
        for answers in self._sensitivities(controls):
            least = min(least, np.sqrt(product.squares(answers).min()))
            decomposition.add(remainder(answers, modes, product), tuning.ENRICHMENT_LOSS * tolerance * least)
        candidates = decomposition.modes().vectors

        # Solved for again, as keeping them would take memory for every snapshot.
        worst = np.zeros(candidates.shape[1])
        for answers in self._sensitivities(controls):
            rest = remainder(answers, modes, product)
            shares = product.gram(candidates, rest) ** 2
            missed = product.squares(rest) - (np.cumsum(shares, axis=0) - shares)
            worst = np.maximum(worst, (missed / product.squares(answers).clip(1e-300)).max(axis=1))
        needed = candidates[:, : np.count_nonzero(worst >= tolerance**2)]
        return self._cleaned(extended(modes, needed, product))

    def test_space(self, modes: np.ndarray) -> np.ndarray:
        """The leading modes of the Riesz representers of the Jacobians' action on `modes`."""
        product, count = self._product, modes.shape[1]
        if self._snapshots.case.rom.residual_norm == "energy":
            product = energy_product(self._problem, self._snapshots.case, self._snapshots.speed)
        riesz, decomposition = (
            RieszMap(product, self._constraints),
            Pod(product, 0.0, int(tuning.TEST_MODES_CARRIED * count)),
        )
        for linearisation in self._linearised():
            decomposition.add(riesz(linearisation.jacobian(self._name).times_columns(modes)))
        tests = decomposition.modes().vectors[:, : tuning.TEST_MODES * count]
        return repaired(self._constraints.project(tests.copy()), product)
