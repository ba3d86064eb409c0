"""The package's log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("fsi_opt")


@contextmanager
def without_repeats() -> Iterator[None]:
    """Within this block, a warning that is given again and again is shown once."""
    shown: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        new = record.getMessage() not in shown
        shown.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
