"""The arguments that the public functions share."""

import os
from pathlib import Path

from fsi_opt.case import Case

type PathName = str | os.PathLike[str]


def optional_path(name: PathName | None) -> Path | None:
    return None if name is None else Path(name)


def checked_case(case: object) -> Case:
    if not isinstance(case, Case):
        raise TypeError(f"Expected a Case, got {case!r}. fsi_opt.load_case reads one from a file.")
    return case
