"""How far one run is from another on the same mesh."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.errors import InputError
from fsi_opt.mesh.fingerprint import is_moved, same_mesh
from fsi_opt.mesh.load import stored_domain
from fsi_opt.parallel import Distributed, from_root, on_root
from fsi_opt.rom.accuracy import column_errors, in_step, shared_times
from fsi_opt.rom.field_norms import FieldNorms, variation_squared
from fsi_opt.rom.products import reference_velocity, side_products
from fsi_opt.solver import FullSolver
from fsi_opt.stepper import Grid, State
from fsi_opt.store.checkpoint import CHECKPOINT
from fsi_opt.store.columns import is_moment_or_power, round_off
from fsi_opt.store.folder import OutputFolder
from fsi_opt.store.history import read_history
from fsi_opt.store.inputs import CASE, stored_case, stored_provenance
from fsi_opt.store.series import SeriesWriter
from fsi_opt.store.snapshots import SnapshotReader
from fsi_opt.store.summary import read_summary

#: Columns that describe the solver or round-off, and not the solution.
_NOT_COMPARED = ("time", "iterations", "velocity_mismatch")


@dataclass(frozen=True)
class Comparison:
    """Relative errors. One is None if there is no such side, or if only the reference is zero throughout."""

    #: √(Σ ‖run − reference‖² / Σ ‖reference‖²) over the shared snapshots, in the side's inner product.
    fluid: float | None
    solid: float | None
    #: None are shared if a model over shapes is compared with a run on a fresh mesh.
    snapshots: int
    window: tuple[float, float]
    #: For each history column, the largest difference over the reference's largest magnitude.
    quantities: dict[str, float | None]
    #: For each field, monitored column and pressure drop, its error against its own variation in time.
    against_variation: dict[str, float] = field(default_factory=dict)


def compare_runs(comm: MPI.Comm, run: Path, reference: Path, fields: Path | None = None) -> Comparison:
    """Compare two runs at the times they share, and write their difference into `fields`. Collective."""
    if fields is None and (columns := from_root(comm, lambda: _on_two_meshes(run, reference))):
        return columns
    ours, theirs, pairs = from_root(comm, lambda: _shared_snapshots(run, reference))
    if fields is not None and from_root(comm, lambda: fields.is_file() or any(fields.glob("*"))):
        raise InputError(f"--fields {fields} already holds something. Name a new or empty folder.")

    case = on_root(comm, lambda: stored_case(reference)) or stored_case(reference)
    solver = FullSolver(case, comm, on_root(comm, lambda: stored_domain(case)))
    if not same_mesh(solver.fingerprint, theirs.fingerprint):
        raise InputError(f"The mesh of {reference / CASE} has changed since it was run. Put it back.")
    problem, layouts = solver.problem, solver.problem.layouts
    flows = theirs.arrays("fluid/value", pairs[:, 1], layouts["fluid"]) if case.fluid else ()
    products = side_products(problem, case, reference_velocity(problem, case, flows))

    errors, varied, norms = {}, {}, FieldNorms(problem, products)
    for side, product in products.items():
        own, other = (
            reader.arrays(f"{side}/value", indices, layouts[side])
            for reader, indices in zip((ours, theirs), pairs.T, strict=True)
        )
        squares, mean, parts = np.zeros(2), np.zeros((product.size, 1)), dict[str, np.ndarray]()
        for a, b in zip(own, other, strict=True):
            interrupts.check(comm)
            both = np.column_stack([a - b, b])
            squares, mean = squares + product.squares(both), mean + both[:, 1:] / len(pairs)
            parts = {
                name: parts.get(name, 0) + v / len(pairs) for name, v in norms.squares(side, both).items()
            }
        errors[side] = _ratio(*np.sqrt(squares))
        for name, (of_mean,) in norms.squares(side, mean).items():
            variation = variation_squared(parts[name][1], of_mean, case.time.steady)
            varied[name] = float(np.sqrt(parts[name][0] / (variation or np.inf)))
    if fields is not None:
        _write_differences(
            solver, fields, ((ours.read(i, layouts), theirs.read(j, layouts)) for i, j in pairs)
        )
    first, last = theirs.times[pairs[[0, -1], 1]].tolist()
    histories = from_root(comm, lambda: (read_history(run), read_history(reference)))
    if all(histories):
        varied |= {name: e for name, (e, _) in column_errors(*in_step(*histories), case.time.steady).items()}
    quantities = history_errors(*histories)
    return Comparison(errors.get("fluid"), errors.get("solid"), len(pairs), (first, last), quantities, varied)


def _on_two_meshes(run: Path, reference: Path) -> Comparison | None:
    """Of the histories alone, if the run is on a deformed mesh and the reference on another of its shape."""
    for folder in (run, reference):
        read_summary(folder)
    if not all((folder / CHECKPOINT).exists() for folder in (run, reference)):
        return None
    ours, theirs = map(stored_provenance, (run, reference))
    if not is_moved(ours.fingerprint or "") or same_mesh(ours.fingerprint or "", theirs.fingerprint or ""):
        return None
    case, histories = stored_case(reference), (read_history(run), read_history(reference))
    if stored_case(run).resolved("mesh.options", "mesh.scale") != case.resolved("mesh.options", "mesh.scale"):
        return None
    if not all(histories):
        return None
    shared = in_step(*histories)
    if not len(times := shared[1]["time"]):
        return None
    varied = {name: error for name, (error, _) in column_errors(*shared, case.time.steady).items()}
    return Comparison(None, None, 0, (float(times[0]), float(times[-1])), history_errors(*histories), varied)


def history_errors(
    history: Mapping[str, np.ndarray], reference: Mapping[str, np.ndarray]
) -> dict[str, float | None]:
    """For each column that both have, the largest difference over the reference's largest magnitude."""
    if "time" not in history or "time" not in reference:
        return {}
    own, other = shared_times(history["time"], reference["time"]).T
    errors, vanishing = {}, set(filter(is_moment_or_power, round_off(reference)))
    for name in history:
        if name in reference and name not in (*_NOT_COMPARED, *vanishing):
            values, exact = history[name][own], reference[name][other]
            if (known := np.isfinite(values + exact)).any():
                errors[name] = _ratio(np.abs(values - exact)[known].max(), np.abs(exact[known]).max())
    return errors


def _ratio(error: float, size: float) -> float | None:
    return float(error / size) if size else None if error else 0.0


def _shared_snapshots(run: Path, reference: Path) -> tuple[SnapshotReader, SnapshotReader, np.ndarray]:
    for folder in (run, reference):
        read_summary(folder)
    ours, theirs = SnapshotReader(run), SnapshotReader(reference)
    if not same_mesh(ours.fingerprint, theirs.fingerprint):
        raise InputError(f"{run} and {reference} are on different meshes. Fields compare on one mesh only.")
    pairs = shared_times(ours.times, theirs.times)
    if not len(pairs):
        raise InputError(
            f"{run} (t = {ours.times[0]:g} to {ours.times[-1]:g}) and {reference} "
            f"(t = {theirs.times[0]:g} to {theirs.times[-1]:g}) have no snapshot time in common. "
            "Check time.step and output.snapshots."
        )
    return ours, theirs, pairs


def _write_differences(solver: FullSolver, folder: Path, pairs: Iterable[tuple[State, State]]) -> None:
    claim = on_root(solver.comm, lambda: OutputFolder(folder, "new"))
    try:
        on_root(solver.comm, lambda: claim.claim() if claim else None)
        frames = _ErrorFrames(solver, folder)
        for number, (state, truth) in enumerate(pairs):
            interrupts.check(solver.comm)
            frames.write(number, state, truth)
        frames.series.write_index()
    finally:
        if claim:
            claim.release()


class _ErrorFrames:
    """A series of the reference's fields, each with the run's difference from it as NAME_error."""

    def __init__(self, solver: FullSolver, folder: Path) -> None:
        self._solver, self.comm = solver, solver.comm
        self._subtract(solver.state(), solver.state())
        self.series = SeriesWriter(folder, "error", self)

    def write(self, number: int, state: State, truth: State) -> None:
        self._subtract(state, truth)
        self.series.write_frame(number, truth.time)

    def grids(self) -> Mapping[str, Grid]:
        return self._solver.grids()

    def output_fields(self) -> Mapping[str, Mapping[str, Distributed]]:
        return self._fields

    def _subtract(self, state: State, truth: State) -> None:
        computed, wanted = (self._solver.fields_at(self._solver.recall(each)) for each in (state, truth))
        self._fields = {
            region: {**exact}
            | {
                f"{name}_error": Distributed(computed[region][name].values - each.values, each.layout)
                for name, each in exact.items()
            }
            for region, exact in wanted.items()
        }
