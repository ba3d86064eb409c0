"""`fsi-opt modes`: finding a case's modes, and the folder that holds them."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fsi_opt import __version__
from fsi_opt.analysis.modes.estimates import Eigenmode
from fsi_opt.analysis.modes.fields import ModeFields
from fsi_opt.analysis.modes.onset import Onset, OnsetSearch, Range, require_range
from fsi_opt.analysis.modes.page import modes_page
from fsi_opt.analysis.modes.pencil import Pencil
from fsi_opt.analysis.modes.spectrum import Spectrum, spectrum
from fsi_opt.analysis.modes.steady import SteadyStates, require_modes
from fsi_opt.case import Case
from fsi_opt.errors import InputError, SolverError, StepFailure
from fsi_opt.parallel import from_root, on_root
from fsi_opt.store.files import numbered_files, remove_drafts, replace_text, writing
from fsi_opt.store.folder import OutputFolder, Start
from fsi_opt.store.reports import REPORT, is_report, remove_report
from fsi_opt.store.series import FIELDS, INDEXES, MESH, SeriesWriter, is_index

RESULT, FORMAT_VERSION, _KIND = "modes.json", 1, "fsi-opt modes"
MOST_MODES = 200


class _ModesFolder(OutputFolder):
    def foreign_files(self) -> list[Path]:
        checks = {REPORT: is_report, **dict.fromkeys(INDEXES.values(), is_index)}
        if self._is_ours():
            paths = [self.path / name for name, is_ours in checks.items() if not is_ours(self.path / name)]
        else:
            paths = [self.path / RESULT, *(self.path / name for name in checks), *self._series()]
        return [path for path in paths if os.path.lexists(path)]

    def _is_ours(self) -> bool:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return bool(json.loads((self.path / RESULT).read_bytes())["kind"] == _KIND)
        return False

    def _series(self) -> list[Path]:
        return [self.path / FIELDS / MESH, *numbered_files(self.path / FIELDS).values()]

    def _refuse_if_occupied(self) -> None:
        try:
            super()._refuse_if_occupied()
        except InputError:
            raise InputError(
                f"{self.path} is not empty. Add --overwrite to replace its modes, or choose another "
                "folder with -o."
            ) from None

    def clear(self) -> None:
        """Remove the shapes and the report of earlier modes."""
        with writing(self.path):
            for path in [*(self.path / name for name in INDEXES.values()), *self._series()]:
                path.unlink(missing_ok=True)
            remove_report(self.path / REPORT)
        remove_drafts(self.path, *map(re.escape, (RESULT, *INDEXES.values())))


def find_modes(
    comm: MPI.Comm,
    case: Case,
    folder: Path | None,
    *,
    count: int | None = None,
    onset: Range | None = None,
    start: Start = "new",
) -> dict[str, Any]:
    """What RESULT holds. Without a folder nothing is written, and an earlier result stays until this one is
    at hand. Collective.
    """
    if count is not None and not 1 <= count <= MOST_MODES:
        raise InputError(f"--count {count}: ask for 1 to {MOST_MODES} modes.")
    require_modes(case)
    if onset:
        require_range(case, onset)
    claim = on_root(comm, lambda: None if folder is None else _ModesFolder(folder, start))
    try:
        result, pencil, modes = _found(comm, case, count, onset)
        if folder is not None:
            result["folder"] = str(from_root(comm, lambda: claim.claim()))  # type: ignore[union-attr]
            _write(comm, Path(result["folder"]), claim, result, pencil, modes)
        return result
    finally:
        if claim:
            claim.release()


def require_onset(result: dict[str, Any]) -> None:
    """Raise if an onset was asked for and its range has none."""
    if "onset" in result and result["onset"] is None:
        search = result["onset_search"]
        (first, last), name = search["range"], search["parameter"]
        state = (
            "stable at {} and {}, and at three values between"
            if result["stable"]
            else "unstable at both {} and {}"
        )
        raise SolverError(
            f"No onset was found: the steady state is {state.format(f'{name} = {first:g}', f'{last:g}')}. "
            "Give --onset a range with one stable end and one unstable."
        )


def _found(
    comm: MPI.Comm, case: Case, count: int | None, span: Range | None
) -> tuple[dict[str, Any], Pencil, list[Eigenmode]]:
    result: dict[str, Any] = {"format_version": FORMAT_VERSION, "kind": _KIND, "written_by": __version__}
    result |= {"name": case.name}
    try:
        if span:
            onset = OnsetSearch(comm, case, span, count).run()
            pencil, found, extra = onset.pencil, onset.spectrum, _described_onset(onset, span)
        else:
            pencil = Pencil(SteadyStates(comm).at(case))
            found, extra = spectrum(pencil, count), {}
    except StepFailure as failure:
        raise SolverError(f"The modes were not found: {failure}. {failure.advice}".strip()) from failure
    if not found.modes:
        raise SolverError("No mode converged. If the flow is under-resolved, refine its mesh.")
    result["parameters"] = dict(pencil.point.step.coefficients.case.parameters)
    return result | _described_spectrum(found) | extra, pencil, found.modes


def _described(mode: Eigenmode) -> dict[str, float]:
    value = mode.eigenvalue
    # Adding zero turns −0 into 0.
    return {
        "frequency": value.imag / (2 * np.pi) + 0.0,
        "growth_rate": value.real + 0.0,
        "damping_ratio": -value.real / (abs(value) or 1.0) + 0.0,
    }


def _described_spectrum(found: Spectrum) -> dict[str, Any]:
    described: dict[str, Any] = {"modes": [_described(mode) for mode in found.modes]}
    if found.dry is not None:
        for entry, mode in zip(described["modes"], found.modes, strict=True):
            entry["share"] = mode.share
        described["dry_modes"] = [_described(mode) for mode in found.dry]
    return described | {"stable": not found.growing, "growing": [_described(mode) for mode in found.growing]}


def _described_onset(onset: Onset, span: Range) -> dict[str, Any]:
    path = [{"value": value, **_described(Eigenmode(each, np.zeros(0)))} for value, each in onset.path]
    search = {"parameter": span.name, "range": list(span[1:]), "path": path}
    frequency = _described(onset.mode)["frequency"] if onset.mode else None
    return {"onset": onset.value, "onset_frequency": frequency, "onset_search": search}


def _write(
    comm: MPI.Comm,
    folder: Path,
    claim: _ModesFolder | None,
    result: dict[str, Any],
    pencil: Pencil,
    modes: list[Eigenmode],
) -> None:
    def replace_result() -> None:
        assert claim is not None
        claim.clear()
        replace_text(folder / RESULT, [json.dumps(result, indent=2), "\n"])

    on_root(comm, replace_result)  # It comes first, since it shows that the other files are ours.
    source = ModeFields(pencil, modes[0])
    series = SeriesWriter(folder, f"modes of {result['name']}", source)
    for number, source.mode in enumerate(modes, 1):
        series.write_frame(number, number)
    series.write_index()
    on_root(comm, lambda: modes_page(folder, result).write(folder / REPORT))
