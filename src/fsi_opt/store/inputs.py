"""A stored case: its text, and the copies of its tables and its mesh that go with it."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from fsi_opt.case import Case
from fsi_opt.case.carried import INPUTS, carried_name
from fsi_opt.case.document import Overrides
from fsi_opt.case.loader import load_moved_case
from fsi_opt.case.scope import Moved
from fsi_opt.errors import InputError
from fsi_opt.mesh.domain import Domain
from fsi_opt.mesh.fingerprint import is_moved
from fsi_opt.mesh.packed import PACKED_MESH, pack
from fsi_opt.store.checkpoint import CHECKPOINT, read_record
from fsi_opt.store.files import make_folder, replace_bytes, replace_text, writing
from fsi_opt.store.provenance import Provenance

CASE = "case.yaml"


@dataclass(frozen=True)
class Inputs:
    """A case's text, and the files that it needs by their relative paths."""

    case_yaml: str
    files: Mapping[str, bytes]

    @classmethod
    def of(cls, case: Case, domain: Domain, folder: Path | None = None) -> Self:
        """For a text in `folder`. The mesh keeps its path, and its copy stands in if that file is gone."""
        text, files = case.with_copies_of_tables(folder)
        # A builder can make its mesh again, but not one that was moved to another shape.
        for key in domain.sources if is_moved(domain.fingerprint) else case.mesh.files:
            mesh = pack(case, key, domain.sources[key])
            files[carried_name(PACKED_MESH, mesh)] = mesh
        return cls(text, files)

    def write(self, folder: Path) -> None:
        """Replace a run's case. At no moment does it name a file that is not there."""
        for name, content in self.files.items():
            make_folder(folder / INPUTS)
            replace_bytes(folder / name, content)
        replace_text(folder / CASE, [self.case_yaml])
        remove_copies(folder, kept=self.files)


def remove_copies(folder: Path, kept: Collection[str] = ()) -> None:
    """Remove the copies in a run's folder that are as we wrote them."""
    with writing(folder / INPUTS):
        for path in (folder / INPUTS).glob("*-*"):
            name = f"{INPUTS}/{path.name}"
            if name not in kept and path.is_file() and name == carried_name(path.name, path.read_bytes()):
                path.unlink()
                with suppress(OSError):
                    path.parent.rmdir()


def stored_case(folder: Path, overrides: Overrides = ()) -> Case:
    """The case in a run's folder, wherever that is now."""
    moved = None
    with suppress(InputError):
        moved = Moved(folder.resolve(), read_record(folder / CHECKPOINT)[0].provenance.text)
    return load_moved_case(folder / CASE, overrides, moved)


def stored_provenance(folder: Path) -> Provenance:
    """What a run was made from. Where the checkpoint is an older one, or is gone, the run's case may tell."""
    if not (folder / CHECKPOINT).exists():
        return Provenance.of(stored_case(folder))
    stored = read_record(folder / CHECKPOINT)[0].provenance
    if stored.monitors is None:
        with suppress(InputError):
            told = Provenance.of(stored_case(folder))
            return replace(stored, monitors=told.monitors, settings=told.settings)
    return stored
