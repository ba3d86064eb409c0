"""States that are written out only if they are read, and the few of a run that its verdict rests on."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np

from fsi_opt.parallel import Distributed
from fsi_opt.rom.indicator import Samples
from fsi_opt.stepper import State

#: In a state, the names of what `RunSamples` adds end with this.
_SUFFIX = " at samples"


class _Deferred[T](Mapping[str, T]):
    def __init__(self, make: Callable[[], Mapping[str, T]]) -> None:
        self._make = make

    def __getitem__(self, name: str) -> T:
        return self._make()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._make())

    def __len__(self) -> int:
        return len(self._make())


def deferred(time: float, make: Callable[[], State]) -> State:
    """The state that `make` gives. That is called when an array is first read, and is not collective."""
    made = cache(make)
    return State(time, _Deferred(lambda: made().fields), _Deferred(lambda: made().shared))


def mark(*facts: object) -> np.ndarray:
    """A few numbers that a state can hold, to tell whose it is."""
    return np.frombuffer(hashlib.sha256(repr(facts).encode()).digest()[:8], dtype=np.uint8).astype(float)


class RunSamples:
    """A few evenly spaced states of a run. A checkpoint carries them, so a resumed run is judged whole."""

    def __init__(self, owner: np.ndarray) -> None:
        """`owner`: the mark of the model and the parameters. Another's samples are not taken over."""
        self._owner, self._count = owner, 0
        self._steps, self._states = Samples[int](), dict[int, State]()

    def offer(self, state: State) -> None:
        """Count the state after a step."""
        self._steps.offer(self._count)
        self._states = {step: self._states.get(step, state) for step in self._steps.taken()}
        self._count += 1

    def taken(self) -> list[State]:
        return list(self._states.values())

    def added_to(self, state: State) -> State:
        """A state that also has these, side by side. Cheap."""
        taken, count = self.taken(), self._count

        def whole() -> State:
            fields, shared = dict(state.fields), dict(state.shared)
            for name, field in taken[0].fields.items():
                values = np.array([each.fields[name].values for each in taken]).T
                fields[name + _SUFFIX] = Distributed(np.ascontiguousarray(values), field.layout)
            stacked = {name: np.array([each.shared[name] for each in taken]) for name in taken[0].shared}
            stacked |= {"times": np.array([each.time for each in taken])}
            stacked |= {"owner": self._owner, "count": np.array([count])}
            return State(state.time, fields, shared | {name + _SUFFIX: v for name, v in stacked.items()})

        return deferred(state.time, whole) if taken else state

    def take_over(self, state: State) -> State:
        """Go back to the samples that a state has, or to none. Returns the state without them."""
        fields, own_fields = _parted(state.fields)
        shared, own_shared = _parted(state.shared)
        self._steps, self._states, self._count = Samples[int](), {}, 0
        if np.array_equal(shared.pop("owner", ()), self._owner):
            self._count, times = int(shared.pop("count")[0]), shared.pop("times").tolist()
            for step in range(self._count):
                self._steps.offer(step)
            for k, (step, time) in enumerate(zip(self._steps.taken(), times, strict=False)):
                volume = {name: Distributed(f.values[:, k].copy(), f.layout) for name, f in fields.items()}
                self._states[step] = State(time, volume, {name: each[k] for name, each in shared.items()})
        return State(state.time, own_fields, own_shared)


def _parted[T](arrays: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The samples' arrays, under their plain names, and the others."""
    sampled = {name.removesuffix(_SUFFIX): each for name, each in arrays.items() if name.endswith(_SUFFIX)}
    return sampled, {name: each for name, each in arrays.items() if not name.endswith(_SUFFIX)}
