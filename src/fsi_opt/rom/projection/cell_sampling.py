"""Choosing the weighted cells of an `lspg` model."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fsi_opt import interrupts
from fsi_opt.discrete.point import Point, Step
from fsi_opt.model.schemes import Instant
from fsi_opt.rom import tuning as shared_tuning
from fsi_opt.rom.projection import tuning
from fsi_opt.rom.projection.cells import VOLUME, Sample, entities_of
from fsi_opt.rom.projection.dynamics import iteration_slack
from fsi_opt.rom.projection.equations import SampledTerms
from fsi_opt.rom.projection.fitting import Fit, Pool, fits
from fsi_opt.rom.projection.loads import moments
from fsi_opt.rom.projection.monitors import CellSurvey, GivenPoint, surveyed
from fsi_opt.rom.projection.step import ReducedStep
from fsi_opt.rom.projection.system import Bases, System, reference_moments
from fsi_opt.rom.projection.training_states import distance, gather, step_times, training_states
from fsi_opt.rom.snapshot_set import SnapshotSet

log = logging.getLogger("fsi_opt")


class CellSampling:
    """Fits one sample to the equations, and another to the energies. Every method is collective."""

    def __init__(self, snapshots: SnapshotSet, bases: Bases, weak: bool) -> None:
        """`weak`: whether the model matches the velocities weakly."""
        self._comm, self._parts = snapshots.comm, snapshots.problem.parts
        self._observer = snapshots.solver.observer
        #: About the relative error that the modes leave.
        self._accuracy = float(np.sqrt(snapshots.case.rom.tolerance))
        self._slack = iteration_slack(snapshots.case.rom.tolerance, snapshots.case.coupling.tolerance)
        each_run = max(tuning.CELL_TRAINING_STATES // len(snapshots.runs), 16)
        seen = []
        for run in snapshots.runs:
            times = run.reader.times[run.indices].tolist()
            times += [] if run.case.time.steady else step_times(times[0], run.case.time.step, times[-1])
            seen += reference_moments(run.coefficients, bases) + moments(run.coefficients, {0.0, *times})
        self._system = System(snapshots.problem, bases, snapshots.case, weak, seen)
        self._trajectories = gather(self._system, snapshots.restored(each_run))

    def _row_weights(self) -> np.ndarray:
        """A matrix from errors of the sides' rows to the relative errors of the solution that they cause.

        An error that lasts builds up in the slow modes. The answer to it in one long step stands for that.
        """
        system, trajectory, answers = self._system, self._trajectories[0], []
        whole, past = trajectory.whole, trajectory.pasts[-1]
        time = whole.coefficients.case.time
        for size in (1.0,) if time.steady else (time.step, shared_tuning.LONG_STEP * time.step):
            step = ReducedStep(system, whole.coefficients, replace(past, time=past.time - size), past.time)
            changes = system.state_changes(step.slopes)
            jacobian = whole.tangent.slopes @ changes
            jacobian[system.outlets(rows=True), system.outlets()] -= step.conductances
            answers.append(
                system.weights[:, None] * system.increments(jacobian, changes)[:, : system.row_count]
            )
        return np.linalg.qr(np.vstack(answers), mode="r")

    def _remainders(self) -> Pool:
        """What each entity adds to random combinations of the weighted rows, at each training state."""
        system, states = self._system, training_states(self._trajectories, self._accuracy)
        weights, random = self._row_weights(), np.random.default_rng(0)
        width = min(len(weights), -(-tuning.CELL_FIT_ROWS // len(states)))
        # The norm of all the combinations together is then the root mean square over the states.
        weights *= np.sqrt(len(weights) / width / len(states))
        mixes = [np.linalg.qr(random.standard_normal((len(weights), width))).Q.T @ weights for _ in states]
        pool = Pool(width * len(states))
        for number, (side, part) in enumerate(self._parts.items()):
            entities, rows = entities_of(part.region, system.whole[side].terms), system.rows[side]
            count = max(self._comm.allgather(-(-len(entities) // tuning.CELLS_AT_ONCE)))
            for done, piece in enumerate(np.array_split(entities, count)):
                interrupts.check(self._comm)
                log.info("Assembling on the %s's cells one by one: part %d of %d", side, done + 1, count)
                if not len(piece):
                    continue
                terms = SampledTerms(
                    system.problem, part, system.whole[side], piece, np.ones(len(piece)), system.kernels
                )
                runs = [
                    (run.whole.state, terms.restricted(run.whole.fixed[side])) for run in self._trajectories
                ]
                shares = [
                    (terms.remainders(state, *runs[run]) @ mix[:, rows].T).astype(np.float32)
                    for (run, state), mix in zip(states, mixes, strict=True)
                ]
                pool.add(number, piece, np.hstack(shares))
        return pool

    def _fits(self, pool: Pool) -> Iterator[Fit]:
        """They are found on rank 0."""
        found = fits(*pool.gathered(self._comm))
        while fit := self._comm.bcast(next(found, None) if self._comm.rank == 0 else None):
            interrupts.check(self._comm)
            yield fit

    def _by_side(self, fit: Fit) -> dict[str, Sample]:
        owners = fit.entities[:, 0]
        return {
            side: Sample(fit.entities[owners == number, 1:], fit.weights[owners == number])
            for number, side in enumerate(self._parts)
        }

    def _whole(self, entities: Mapping[str, np.ndarray]) -> dict[str, Sample]:
        """The sample that is exact, from each rank's entities."""
        gathered = {side: np.vstack(self._comm.allgather(own)) for side, own in entities.items()}
        return {side: Sample(each, np.ones(len(each))) for side, each in gathered.items()}

    def for_equations(self) -> dict[str, Sample]:
        """Cells that replay the training runs about as well as the next two larger samples do."""
        system, parts = self._system, self._parts
        whole = self._whole(
            {side: entities_of(parts[side].region, system.whole[side].terms) for side in parts}
        )
        if size(whole) <= tuning.FEW_CELLS:
            return whole
        most = tuning.WHOLE_SHARE * size(whole)
        tried = self._trajectories[:: -(-len(self._trajectories) // tuning.TRIAL_RUNS)]
        truth, trials = np.vstack([each.states for each in tried]), list[tuple[float, dict[str, Sample]]]()
        for fit in self._fits(self._remainders()):
            samples = self._by_side(fit)
            if size(samples) > most:
                break
            is_due = not trials or size(samples) > tuning.CELL_TRIAL_GROWTH * size(trials[-1][1])
            if not is_due or fit.miss > tuning.FIRST_TRIAL_MISS * self._accuracy:
                continue
            error = distance(system, np.vstack([each.replay(samples, self._slack) for each in tried]), truth)
            log.info("With %d cells the error is %.2g %%.", size(samples), 100 * error)
            trials = [*trials[-2:], (max(error, self._accuracy), samples)]
            errors = [error for error, _ in trials]
            if len(trials) == 3 and max(errors) < tuning.CELL_TRIAL_GAIN * min(errors):
                return trials[0][1]
        if most <= tuning.MOST_CELLS:
            log.info("No small sample serves this accuracy, so the model takes all cells.")
            return whole
        log.warning(
            "The model's error had not settled at %d sampled cells. Check it with `fsi-opt compare`, and try "
            "a larger rom.pod_tolerance, a shorter rom.window or `rom.empirical_quadrature: false`.",
            size(samples),
        )
        return samples

    def for_survey(self) -> dict[str, Sample]:
        """The cells that give the energies and, with no weight, those that have the extreme values."""
        return {side: self._for_survey(side) for side in self._parts}

    def _points(self, side: str) -> Iterator[Point]:
        system = self._system
        for run in self._trajectories:
            step = Step(system.problem, run.whole.coefficients, Instant(0.0), {})
            for state in run.states:
                values = system.whole[side].values(state, run.whole.fixed[side])
                yield GivenPoint(step, {side: values}, np.zeros(0))

    def _most_stressed(self, point: Point) -> list[int]:
        """The solid's cells around the vertex that has the peak stress."""
        region, stresses = self._parts["solid"].region, self._observer.stress(point).ravel()
        own = [(stresses.max(), region.nodes[stresses.argmax()])] if len(stresses) else []
        around = (region.nodes[region.cell_nodes] == max(self._comm.allreduce(own))[1]).any(axis=1)
        return list(self._comm.allreduce(region.cells[around].tolist()))

    def _for_survey(self, side: str) -> Sample:
        part, comm = self._parts[side], self._comm
        surveys = [CellSurvey(part, each) for each in surveyed(self._system.problem, side)]
        cells = part.region.cells[np.concatenate([survey.cells for survey in surveys])]
        entities, columns, extreme = np.column_stack([cells, np.full_like(cells, VOLUME)]), [], set[int]()
        whole = self._whole({side: entities})[side]
        if len(whole.weights) <= tuning.FEW_CELLS:
            return whole
        for point in self._points(side):
            integrals, jacobians = map(
                np.hstack, zip(*(each.by_cell(point) for each in surveys), strict=True)
            )
            columns.append(integrals.astype(np.float32))
            own = [(jacobians.min(), cells[jacobians.argmin()])] if len(cells) else []
            extreme |= {min(comm.allreduce(own))[1], *(self._most_stressed(point) if side == "solid" else ())}
        shares = np.array(columns)
        peaks = np.abs(comm.allreduce(shares.sum(axis=2))).max(axis=0) * np.sqrt(len(shares))
        shares /= np.where(peaks > 0, peaks, 1)[:, None]
        pool = Pool(shares.shape[0] * shares.shape[1])
        pool.add(0, entities, np.concatenate(shares).T)
        for fit in self._fits(pool):
            if fit.miss <= tuning.ENERGY_MISS * self._accuracy:
                break
        others = [(cell, VOLUME) for cell in sorted(extreme - {*fit.entities[:, 1]})]
        return Sample(np.array([*fit.entities[:, 1:], *others]), np.pad(fit.weights, (0, len(others))))


def size(samples: Mapping[str, Sample]) -> int:
    """The cells and facets of both sides."""
    return sum(len(sample.weights) for sample in samples.values())
