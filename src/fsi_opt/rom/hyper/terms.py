"""The Model's terms and monitored integrals, as functions of a reduced state. Serial."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import batched, groupby
from typing import NamedTuple

import numpy as np
import ufl

from fsi_opt import interrupts
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.spaces import Numbering, Space
from fsi_opt.errors import InputError
from fsi_opt.kernels.recorder import Recorder
from fsi_opt.kernels.tape import Tape
from fsi_opt.kernels.tracing import Slot, Untraceable, trace
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.fluid import MESH_DISPLACEMENT
from fsi_opt.model.terms import VECTOR, Term, UnknownSymbol
from fsi_opt.rom import tuning
from fsi_opt.rom.hyper.expansion import AMPLITUDE
from fsi_opt.rom.hyper.fields import Field
from fsi_opt.rom.hyper.kernel import SampledIntegral
from fsi_opt.rom.hyper.points import Points
from fsi_opt.rom.hyper.pull_back import SHAPE, PullBack
from fsi_opt.rom.hyper.remainder import Training
from fsi_opt.rom.team import Team


class Integrand(NamedTuple):
    """The sum over `tests` of each times the tape's output, as a function of `inputs`."""

    tape: Tape
    inputs: list[Slot]
    tests: list[Slot]


@dataclass(frozen=True)
class ReducedTerm:
    """A term, with the reduced form of each field that it reads, and its test functions for every row."""

    part: Part
    term: Term
    fields: Mapping[str, Field]
    tests: Mapping[str, np.ndarray]  #: (nodes, components, rows)
    #: (nodes, dimension, modes), if the shape varies.
    shape: np.ndarray | None = None

    def __post_init__(self) -> None:
        written = self.part.assembly.written(self.term)
        if missing := [*(written.fields.keys() - self.fields), *(written.tests.keys() - self.tests)]:
            raise UnknownSymbol(
                f"The term '{self.term.name}' uses '{missing[0]}', which the reduced model lacks."
            )

    @property
    def _shape_field(self) -> Field:
        assert self.shape is not None
        return Field(0, self.shape.reshape(len(self.shape), -1, 1))

    @property
    def _read(self) -> dict[str, Field]:
        return {name: self.fields[name] for name in self.part.assembly.written(self.term).fields}

    def _shaped(self, constants: Mapping[str, float]) -> AbstractContextManager[None]:
        """Within this, the term is assembled on the shape that some constants give."""
        if self.shape is None:
            return nullcontext()
        amplitudes = [value for name, value in constants.items() if name.startswith(AMPLITUDE)]
        return self.part.region.placed(self.part.region.points + self.shape @ amplitudes)

    def _rows(self) -> tuple[Numbering, np.ndarray]:
        """The unknowns that the term is tested with, and the test functions as columns over those."""
        written = self.part.assembly.written(self.term)
        rows = Numbering(self.part.region, {name: written.element(name) for name in written.tests})
        return rows, np.vstack(
            [self.tests[name].reshape(-1, self.tests[name].shape[2]) for name in written.tests]
        )

    def residuals(self, training: Training) -> np.ndarray:
        """(rows, states): the assembled vector at each training state, projected."""
        (rows, tests), projected = self._rows(), []
        vector = self.part.assembly.vector([self.term], rows)
        for these in map(list, batched(range(len(training.states)), tuning.POD_BATCH)):
            interrupts.check(self.part.region.comm)
            values = {name: training.states[these, f.window] @ f.columns.T for name, f in self._read.items()}
            vectors = np.empty((len(these), len(tests)))
            for index, constants in enumerate(training.constants[these].tolist()):
                given = dict(zip(training.expansion.names, constants, strict=True))
                with self._shaped(given):
                    vectors[index] = vector(given | {name: each[index] for name, each in values.items()})
            projected.append(vectors @ tests)
        return np.vstack(projected).T

    def sketched(self, states: np.ndarray, mixes: np.ndarray) -> "ReducedTerm":
        """The term whose coordinates are the shares of a few `states`, and whose rows are a few `mixes`."""
        fields = {name: Field(0, f.nodal @ states[:, f.window].T) for name, f in self._read.items()}
        tested = self.part.assembly.written(self.term).tests
        return replace(self, fields=fields, tests={name: self.tests[name] @ mixes for name in tested})

    @property
    def is_bulk_flow(self) -> bool:
        """Whether it holds throughout the fluid. Only such terms are worth expanding to second order."""
        return self.term.side == "fluid" and not isinstance(self.term.where, Surface)

    def linear_part(self, training: Training) -> np.ndarray:
        """(anchors, rows, coordinates): the assembled vector and matrices at the mean state, projected."""
        at, expansion = self._tangent(training.expansion.names), training.expansion
        read = np.isin(expansion.names, list(self.part.assembly.written(self.term).constants))
        read |= np.strings.startswith(expansion.names, AMPLITUDE)
        anchors, which = expansion.distinct(read)
        return np.array([at(training.mean, each) for each in anchors])[which]

    def bends(self, training: Training, team: Team) -> np.ndarray:
        """(leading, rows, coordinates), from the assembled matrices."""
        at, centre = self._tangent(training.expansion.names), training.expansion.anchors()[0]
        at_mean = at(training.mean, centre)

        def bend(shift: tuple[int, float]) -> np.ndarray:
            interrupts.check(self.part.region.comm)
            change = (
                at(training.mean + shift[1] * np.eye(1, len(training.mean), shift[0])[0], centre) - at_mean
            )
            change[:, 0] = 0
            # Where a field's slope does not depend on this coordinate, only round-off is left.
            change[:, np.abs(change).max(axis=0) < tuning.POD_ROUND_OFF * np.abs(at_mean).max(axis=0)] = 0
            return np.asarray(change / shift[1])

        return np.array(team.map(bend, training.shifts(), f"Expanding '{self.term.name}' along mode"))

    def _tangent(self, names: list[str]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From a state, and the constants of these names, to the term's tangent there."""
        part, terms, written = self.part, [self.term], self.part.assembly.written(self.term)
        (rows, tests), fields = self._rows(), self._read
        vector, matrices = part.assembly.vector(terms, rows), []
        for dependence in self._dependences():
            columns = Numbering(part.region, {own: written.element(own) for own in dependence.values()})
            matrices.append((dependence, columns, part.assembly.matrix(terms, rows, columns, dependence)))

        def at(state: np.ndarray, constants: np.ndarray) -> np.ndarray:
            given = {name: field.columns @ state[field.window] for name, field in fields.items()}
            given |= dict(zip(names, constants.tolist(), strict=True))
            linear = np.zeros((tests.shape[1], len(state)))
            with self._shaped(dict(zip(names, constants.tolist(), strict=True))):
                for dependence, columns, assemble in matrices:
                    for name in (name for name in dependence if fields[name].nodal.any()):
                        local = assemble(given, dict.fromkeys(dependence, 0.0) | {name: 1.0})
                        block = local[:, columns.local[dependence[name]]].copy()
                        block.eliminate_zeros()
                        linear[:, fields[name].window] += tests.T @ (block @ fields[name].columns)
                linear[:, 0] += vector(given) @ tests - linear @ state
            return linear

        return at

    def _dependences(self) -> list[dict[str, str]]:
        """The fields in the groups that the full solver differentiates by, so that its kernels serve here
        too.
        """
        names, mesh = list(self.part.assembly.written(self.term).fields), MESH_DISPLACEMENT
        groups = [self.part.dependence, dict.fromkeys((mesh.name, *mesh.rates), mesh.name)]
        groups += [{name: name} for name in names if not any(name in group for group in groups)]
        chosen = [{name: group[name] for name in names if name in group} for group in groups]
        return [group for group in chosen if any(self.fields[name].nodal.any() for name in group)]

    def integrands(self, constants: list[str]) -> list[Integrand]:
        """One for each test function and order of derivative.

        They need different points: inertia matters in a wake, and stress near the walls.
        """
        written = self.part.assembly.written(self.term)
        names = {symbol: name for name, symbol in written.fields.items()}
        names |= {symbol: _TEST + name for name, symbol in written.tests.items()}
        numbers = {symbol: constants.index(name) for name, symbol in written.constants.items()}
        try:
            traced, (whole,) = trace(
                sum((i.integrand() for i in written.form.integrals()), ufl.zero()), names, numbers
            )
        except Untraceable as error:
            raise InputError(
                f"`rom.method: hyper` cannot sample a form that uses UFL's {error}. "
                "Write the material's law without it, or use `rom.method: lspg`."
            ) from error
        recorder = Recorder()

        def leaf(slot: Slot) -> int:
            vanishes = slot.field in self.fields and not self.fields[slot.field].nodal.any()
            if slot.field == SHAPE:
                vanishes = not self._shape_field.nodal[:, slot.component].any()
            return recorder.zero if vanishes else recorder.leaf("input", slot)

        if self.shape is None:
            whole = recorder.replay(traced.steps, leaf)[whole]
        else:
            amplitudes = [index for index, name in enumerate(constants) if name.startswith(AMPLITUDE)]
            pulled = PullBack(recorder, leaf, self.part.region.dimension, amplitudes)
            measure = pulled.area if isinstance(self.term.where, Surface) else pulled.volume
            whole = recorder.product(recorder.replay(traced.steps, pulled)[whole], measure)
        slots = sorted(
            step[1] for step in recorder.steps if step[0] == "input" and step[1].field.startswith(_TEST)
        )
        factors = dict(zip(slots, recorder.gradient(whole, [leaf(slot) for slot in slots]), strict=True))

        def kind(slot: Slot) -> tuple[str, int]:
            return slot.field, len(slot.axes)

        tested = sorted((slot for slot in slots if factors[slot] != recorder.zero), key=kind)
        groups = [list(group) for _, group in groupby(tested, key=kind)]
        return [Integrand(*recorder.tape([factors[slot] for slot in group]), group) for group in groups]

    def at_points(self, integrand: Integrand, numbers: np.ndarray) -> SampledIntegral:
        """One of `integrands` at some of the full solver's points, which are numbered as for `Points`."""
        (tape, inputs, tests), region = integrand, self.part.region
        written = self.part.assembly.written(self.term)
        spaces = {name: Space(region, written.element(name)) for name in (*written.fields, *written.tests)}
        spaces[SHAPE] = Space(region, VECTOR)
        fields, points = (
            [self._shape_field if slot.field == SHAPE else self.fields.get(slot.field) for slot in inputs],
            Points(region, self.term.where, numbers),
        )
        # The geometry's fields multiply the state's first entry, which is 1. So does a constant integrand.
        windows = [(field.start, field.nodal.shape[2]) if field else (0, 1) for field in fields]
        tables = [
            points.table(slot, spaces[slot.field], field.nodal) if field else points.geometry(slot)
            for slot, field in zip(inputs, fields, strict=True)
        ]
        names = [slot.field.removeprefix(_TEST) for slot in tests]
        tested = [points.table(slot, spaces[n], self.tests[n]) for slot, n in zip(tests, names, strict=True)]
        weighted = np.stack(tested, axis=1) * points.weights[:, None, None]
        return SampledIntegral(tape, np.array(windows), np.hstack(tables), weighted)


_TEST = "test function of "
