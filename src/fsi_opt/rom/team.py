"""Ranks that each hold a whole problem, and share out its loops."""

import logging
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, Self

from mpi4py import MPI

from fsi_opt.errors import FsiError

log = logging.getLogger("fsi_opt")

_PROGRESS_SECONDS = 10


class Team:
    """Within its `with` block, an FsiError on any rank reaches the others when they next meet."""

    def __init__(self, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self._comm, self._failed, self._spoke = comm, False, perf_counter()
        self.size = comm.size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        if not self._failed and (error is None or isinstance(error, FsiError)):
            self._meet(error)

    def _meet(self, payload: object) -> list[Any]:
        payloads = self._comm.allgather(payload) if self.size > 1 else [payload]
        for each in payloads:
            if isinstance(each, FsiError):
                self._failed = True
                raise each
        return payloads

    def map[T, R](self, work: Callable[[T], R], items: Sequence[T], what: str = "") -> list[R]:
        """`work` on each item, by one rank each. All get all results. Long work reports on `what`."""
        mine = []
        for index in range(self._comm.rank, len(items), self.size):
            if what:
                self.progress("%s: %d of %d", what, index + 1, len(items))
            mine.append(work(items[index]))
        shares = self._meet(mine)
        return [shares[index % self.size][index // self.size] for index in range(len(items))]

    def agreed[R](self, work: Callable[[], R]) -> R:
        """Rank 0's result, for a decision that round-off must not split."""
        return self.map(lambda _: work(), [None])[0]

    def say(self, message: str, *values: object, level: int = logging.INFO) -> None:
        """Log once for all ranks."""
        self._spoke = perf_counter()
        if self._comm.rank == 0:
            log.log(level, message, *values)

    def progress(self, message: str, *values: object) -> None:
        """`say`, if nothing has been said for a while."""
        if perf_counter() > self._spoke + _PROGRESS_SECONDS:
            self.say(message, *values)
