"""The columns of a hyper-reduced model's bases, from snapshots. Serial."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fsi_opt import interrupts
from fsi_opt.algebra.matrices import owned_rows, petsc_matrix
from fsi_opt.rom import tuning
from fsi_opt.rom.field_norms import SIDE_OF, FieldNorms, variation_squared
from fsi_opt.rom.hyper.loads import Load
from fsi_opt.rom.hyper.spectra import Energies, Spectrum, tolerance_factor
from fsi_opt.rom.pod import Pod, new_directions, remainder, repaired
from fsi_opt.rom.products import InnerProduct, RieszMap, boundary_pressures, side_products
from fsi_opt.rom.snapshot_set import SnapshotSet, TrainingRun
from fsi_opt.rom.team import Team


class Decomposition:
    """Each run's snapshots as a few columns with the same energy. The modes of any runs follow from those.

    Prescribed values and the solid's trace enter by their harmonic extension, which is orthogonal
    to the interior modes. So a field's nearest reduced state has simply its products with the modes.
    """

    def __init__(self, snapshots: SnapshotSet, tolerance: float, team: Team) -> None:
        """It serves for modes that leave out `tolerance` of the variation's energy, or more."""
        self._snapshots, self._problem, self._tolerance = snapshots, snapshots.problem, tolerance
        problem = snapshots.problem
        self.products = side_products(problem, snapshots.case, snapshots.speed)
        self.norms = FieldNorms(problem, self.products)
        self._riesz = {
            side: RieszMap(product, problem.constraints(side, dirichlet=True, pinned=[]))
            for side, product in self.products.items()
        }
        #: Whether the pressure's level is a mode of its own. In a rigid chamber nothing would determine it.
        self.has_level = "fluid" in problem.parts and not problem.rigid_chambers
        #: Each field's inner product, and its rows among its side's unknowns.
        self._fields = {name: (product, slice(None)) for name, product in self.norms.products.items()}
        if fluid := problem.parts.get("fluid"):
            rows, whole = fluid.unknowns.owned["pressure"], self.products["fluid"]
            mass = petsc_matrix(whole.comm, owned_rows(whole.matrix)[rows, rows], rows.stop - rows.start)
            self._fields["pressure"] = InnerProduct(whole.comm, mass), rows
        runs = team.map(self._condensed, snapshots.runs, "Decomposing run")
        self._columns: dict[str, np.ndarray] = {}
        self.spectra: dict[str, Spectrum] = {}
        for name in self._fields:
            found = [run.pop(name) for run in runs]
            self._columns[name] = np.hstack([columns for columns, _ in found])
            gram = np.hstack(team.map(partial(self._products, name), [columns for columns, _ in found]))
            self.spectra[name] = Spectrum(gram, [energies for _, energies in found])

    def _products(self, name: str, columns: np.ndarray) -> np.ndarray:
        interrupts.check(self._problem.comm)
        return self._fields[name][0].gram(self._columns[name], columns)

    def _read(self, run: TrainingRun, side: str, key: str) -> np.ndarray:
        """(unknowns, snapshots). Of very many, a selection."""
        count = max(tuning.MOST_SNAPSHOTS // len(self._snapshots.runs), tuning.LEAST_SNAPSHOTS)
        picks = run.selection(count)
        values = np.empty((self._problem.parts[side].size, len(picks)), order="F")
        for index, each in enumerate(run.reader.arrays(f"{side}/{key}", picks, self._problem.layouts[side])):
            interrupts.check(self._problem.comm)
            values[:, index] = each
        return values

    def _condensed(self, run: TrainingRun) -> dict[str, tuple[np.ndarray, Energies]]:
        found, steady = {}, run.case.time.steady
        if "pressure" in self._fields:
            values, (mass, rows) = self._read(run, "fluid", "value"), self._fields["pressure"]
            level = self.norms.level[rows] * self.has_level
            found["pressure"] = self._condense("pressure", remainder(values[rows], level, mass), steady)
            values[rows] = 0
            found["velocity"] = self._condense("velocity", values, steady)
        if "displacement" in self._fields:
            columns, energies = self._condense("displacement", self._read(run, "solid", "value"), steady)
            # The solid's velocities count too, since the fluid sees them.
            rates, of_rates = self._condense("displacement", self._read(run, "solid", "rate"), steady)
            share = tuning.SOLID_TOLERANCE_FACTOR * energies.variation / (of_rates.whole or np.inf)
            found["displacement"] = (
                np.hstack([columns, np.sqrt(share) * rates]),
                energies._replace(
                    columns=energies.columns + of_rates.columns, lost=energies.lost + share * of_rates.lost
                ),
            )
        return found

    def _condense(self, name: str, values: np.ndarray, steady: bool) -> tuple[np.ndarray, Energies]:
        """The mean, and the modes of what varies about it, each scaled by its root mean square."""
        product, count, mean = self._fields[name][0], values.shape[1], values.mean(axis=1, keepdims=True)
        pod = Pod(product, tolerance_factor(name) * self._tolerance)
        for first in range(0, count, tuning.POD_BATCH):
            interrupts.check(product.comm)
            pod.add(values[:, first : first + tuning.POD_BATCH] - mean)
        found, of_mean = pod.modes(), float(product.squares(mean)[0])
        whole = of_mean + (found.energies.sum() + found.lost) / count
        columns = np.hstack([mean, found.vectors * np.sqrt(found.energies / count)])
        free = columns if name == "pressure" else self._free_part(SIDE_OF[name], columns)
        return free, Energies(
            columns.shape[1], found.lost / count, variation_squared(whole, of_mean, steady), whole
        )

    def _free_part(self, side: str, columns: np.ndarray) -> np.ndarray:
        return self._riesz[side](self.products[side](columns)) if columns.size else columns

    def modes(self, runs: Sequence[int], counts: Mapping[str, int]) -> dict[str, np.ndarray]:
        """So many of each field's leading modes of some runs. The pressure's have the level before them,
        and the boundaries' after them.
        """
        modes = {}
        for name, count in counts.items():
            (product, rows), mixes = self._fields[name], self.spectra[name].of(runs).mixes[:, :count]
            vectors = self._columns[name] @ mixes
            if name == "pressure" and self.has_level:
                vectors = repaired(np.hstack([self.norms.level[rows], vectors]), product)
                vectors = np.hstack([vectors, self._boundary_modes(vectors)])
            modes[name] = np.zeros((self.products[SIDE_OF[name]].size, vectors.shape[1]))
            modes[name][rows] = repaired(vectors, product)
        return modes

    def _boundary_modes(self, modes: np.ndarray) -> np.ndarray:
        """What a pressure's modes lack to hold its mean over each of `output.flows` exactly.

        Those means, and the drops between them, may vary far less than the pressure does inside. A basis that
        spans a functional's representer has no error in that functional.
        """
        product, rows = self._fields["pressure"]
        if not self._problem.model.flows:
            return modes[:, :0]
        representers = self._riesz["fluid"](boundary_pressures(self._problem))[rows]
        representers /= np.sqrt(product.squares(representers))
        return new_directions(remainder(representers, modes, product), product, modes, tuning.NEW_DIRECTION)

    def inlet_modes(self) -> np.ndarray:
        """For each inlet that the solid deforms, a velocity mode of unit norm that has its profile."""
        assert self._problem.inlets is not None
        modes = self._extended("fluid", self._problem.inlets.profiles)
        return np.asarray(modes / np.sqrt(self.products["fluid"].squares(modes)))

    def _extended(self, side: str, boundary_values: np.ndarray) -> np.ndarray:
        return np.asarray(boundary_values - self._free_part(side, boundary_values))

    def with_lifts(self, modes: Mapping[str, np.ndarray], loads: Mapping[str, Load]) -> dict[str, np.ndarray]:
        """`Bases.columns`."""
        columns, parts = dict(modes), self._problem.parts

        def prescribed(side: str, name: str) -> np.ndarray:
            values = np.zeros((parts[side].size, len(loads[name].samples) if name in loads else 0))
            if name in loads:
                values[parts[side].unknowns.dofs(parts[side].vector.name)] = loads[name].shapes
            return values

        if "solid" in parts:
            lifts = self._extended("solid", prescribed("solid", "motion"))
            columns["displacement"] = np.hstack([modes["displacement"], lifts])
        if "fluid" in parts:
            given = [prescribed("fluid", "inflow")]
            if "solid" in parts:
                given.append(parts["fluid"].trace.matrix.T @ parts["solid"].trace(columns["displacement"]))
            columns["velocity"] = np.hstack([modes["velocity"], self._extended("fluid", np.hstack(given))])
        return columns
