"""Reading a run's folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.case import Case
from fsi_opt.store.history import read_history
from fsi_opt.store.inputs import stored_case
from fsi_opt.store.summary import Summary, findings, read_summary


def read_results(folder: Path) -> tuple[Summary, dict[str, np.ndarray]]:
    """A run's summary and history. While it runs, the summary is brought up to date from the history."""
    summary, history = read_summary(folder), read_history(folder)
    if summary["status"] == "running" and len(history.get("time", ())):
        summary["steps"], summary["time"] = len(history["time"]), float(history["time"][-1])
        summary["mean_iterations"] = float(history["iterations"].mean())
        summary = {**summary, **findings(history, summary.get("period"))}
    return summary, history


class Result:
    """A run as its folder holds it now. The run may still be going."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)
        summary, history = read_results(self.folder)
        self.summary: dict[str, Any] = dict(summary)
        #: The columns of history.csv by name, with NaN for empty cells.
        self.history: dict[str, np.ndarray] = history

    @cached_property
    def case(self) -> Case:
        """The case as it was run."""
        return stored_case(self.folder)
