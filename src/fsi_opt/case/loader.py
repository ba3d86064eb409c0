"""Loading a case, and what can be asked of one."""

import os
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr, ValidationError

from fsi_opt.case import limits
from fsi_opt.case.carried import INPUTS, carried_name
from fsi_opt.case.document import Document, Overrides, dotted, plain
from fsi_opt.case.export import (
    Json,
    as_tree,
    at_defaults,
    comparable,
    is_literal,
    is_within,
    leaves,
    with_formulas,
    write_yaml,
)
from fsi_opt.case.expression import Expression
from fsi_opt.case.schema import CaseKeys
from fsi_opt.case.scope import Moved, Scope
from fsi_opt.case.text import nearest, path_from, read_text, shown
from fsi_opt.case.yaml_reader import Key, read_yaml
from fsi_opt.errors import InputError

_BOUNDS = {"gt": "greater than", "ge": "at least", "lt": "less than", "le": "at most"}
#: Every other section states the equations.
_NOT_PHYSICS = ("name", "parameters", "mesh", "time", "coupling", "solvers", "output", "rom")


class Case(CaseKeys):
    """A checked case, with every number resolved. It remembers how and where each value was typed."""

    _document: Document = PrivateAttr()
    _scope: Scope = PrivateAttr()

    def with_overrides(self, overrides: Overrides) -> "Case":
        """This case with some keys replaced; all that uses a changed parameter follows it."""
        return _build(self._document, overrides, self.name, self._scope)

    def error(self, key: Key, message: str) -> InputError:
        """An error that starts with the file, the line or override, and the key."""
        return self._document.error(key, message)

    def to_yaml(self, base_dir: Path | None = None) -> str:
        """The case with its defaults, for a file in `base_dir`. Paths outside that are absolute."""
        return write_yaml(self._formulas(), partial(path_from, base_dir))

    def with_copies_of_tables(self, base_dir: Path | None) -> tuple[str, dict[str, bytes]]:
        """As `to_yaml`, but naming copies of the tables as they were read; and those copies."""
        copies: dict[str, bytes] = {}

        def spell(path: Path) -> str:
            if (content := self._scope.files.get(path)) is None:
                return path_from(base_dir, path)
            copies[name := carried_name(path.name, content)] = content
            return name

        return write_yaml(self._formulas(), spell), copies

    def carried(self, pattern: str) -> dict[Path, bytes]:
        """Some of the copies that came with a run's or a model's case."""
        folder = self._document.base_dir.resolve() / INPUTS
        inside = {path: data for path, data in self._scope.files.items() if path.match(pattern)}
        return inside or {path: path.read_bytes() for path in sorted(folder.glob(pattern))}

    @property
    def moved(self) -> Moved | None:
        """For a stored case, how to find the files that it names if they are gone."""
        return self._scope.moved

    def resolved(self, *sections: str) -> dict[str, Json]:
        """The value of each dotted key within some sections, however it was typed. For comparing cases."""
        values = {dotted(key): value for key, value in leaves(as_tree(self))}
        return {
            key: comparable(value)
            for key, value in values.items()
            if any(is_within(key, section) for section in sections)
        }

    def physics(self) -> dict[str, Json]:
        """The resolved keys that state the equations: those under fluid, solid and the like."""
        return self.resolved(*(name for name in CaseKeys.model_fields if name not in _NOT_PHYSICS))

    def defaults_missing_from(self, keys: Collection[str]) -> dict[str, Json]:
        """Its keys at their defaults that `keys` lack, although they have the section around them."""
        return {
            dotted(key): comparable(value)
            for key, value, owner in at_defaults(self)
            if dotted(key) not in keys and (not owner or any(is_within(each, dotted(owner)) for each in keys))
        }

    def parameter_uses(self, name: str) -> list[str]:
        """The dotted keys that mention a parameter, directly or through other parameters."""
        names, uses = {name}, []
        for key, value in leaves(self._formulas()):
            items = value if isinstance(value, list) else [value]
            if any(isinstance(item, Expression) and item.names & names for item in items):
                uses.append(dotted(key))
                if key[0] == "parameters":
                    names.add(str(key[1]))
        return uses

    def check_dimension(self, dim: int) -> None:
        """Refuse vectors and probes that do not fit the mesh. In 2D, a zero z is let through."""
        for key, vector in self._vectors():
            if len(vector) < dim or not _is_plane(vector[dim:]):
                raise self.error(key, f"has {len(vector)} components, but the mesh is {dim}D. Give {dim}.")

    def _formulas(self) -> dict[str, Any]:
        return with_formulas(as_tree(self), self._document, self._scope)

    def _vectors(self) -> Iterator[tuple[Key, tuple[Any, ...]]]:
        for key, value in leaves(as_tree(self)):
            if key[-2:] == ("fibres", "axis"):
                continue  # In 2D it may point across the plane.
            if key[:2] == ("output", "probes") or (
                isinstance(value, tuple) and value and isinstance(value[0], Expression | None)
            ):
                yield key, value

    def _check_vectors_agree(self) -> None:
        vectors = list(self._vectors())
        flat = next((key for key, vector in vectors if len(vector) == 2), None)
        for key, vector in vectors:
            if flat and not _is_plane(vector[2:]):
                raise self.error(
                    key, f"has 3 components, but {dotted(flat)} has 2. Give all the same number."
                )


def _is_plane(extra: tuple[Any, ...]) -> bool:
    return all(item.is_zero if isinstance(item, Expression) else not item for item in extra)


def load_case(path: str | os.PathLike[str], overrides: Overrides = ()) -> Case:
    """Read a case file. Overrides are "KEY=VALUE" texts, or a mapping from dotted keys to values."""
    return load_moved_case(Path(path), overrides, None)


def load_moved_case(path: Path, overrides: Overrides, moved: Moved | None) -> Case:
    """As `load_case`, with a way to find the files that are no longer where the case says."""
    document = _read(read_text(path, limits.CASE_BYTES), str(path), path.parent)
    return _build(document, overrides, path.stem, Scope(moved=moved))


def case_from_yaml(
    text: str, base_dir: Path = Path(), name: str = "case", scope: Scope | None = None
) -> Case:
    """`scope` may hold files that are not on disk."""
    return _build(_read(text, name, base_dir), (), name, scope)


def case_from_dict(data: Mapping[str, Any], base_dir: Path = Path(), name: str = "case") -> Case:
    return _build(_document(plain(data, name), name, base_dir, {}), (), name)


def bundled_cases() -> dict[str, Path]:
    folder = Path(str(resources.files("fsi_opt"))) / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _read(text: str, origin: str, base_dir: Path) -> Document:
    data, lines = read_yaml(text, origin)
    return _document(data, origin, base_dir, lines)


def _document(data: Any, origin: str, base_dir: Path, lines: dict[Key, int]) -> Document:
    if not isinstance(data, dict):
        raise InputError(
            f"{origin}: expected a case, with sections such as mesh, fluid and time, got {shown(data)}. "
            "'fsi-opt init' writes one to start from."
        )
    return Document(data, origin, Path(base_dir).absolute(), lines)


def _build(original: Document, overrides: Overrides, name: str, earlier: Scope | None = None) -> Case:
    document = original.overridden(overrides)
    # Tables that were read stay as they were read, so that a sweep does not change half way.
    earlier = earlier or Scope()
    scope = Scope({}, document.base_dir, dict(earlier.tables), dict(earlier.files), earlier.moved)
    try:
        case = Case.model_validate(document.data, context=scope)
    except ValidationError as error:
        raise _explain(error, document, scope) from None
    if "name" not in case.model_fields_set:
        case = case.model_copy(update={"name": name})
    case._document, case._scope = document, scope
    case._check_vectors_agree()

    # An override may add a parameter, but an unused one that resembles another is a slip of the pen.
    known = original.find(("parameters",))[1]
    for added in case.parameters if isinstance(known, dict) else ():
        if added not in known and (hint := nearest(added, known)) and not case.parameter_uses(added):
            raise case.error(("parameters", added), f"nothing uses this new parameter.{hint}")
    return case


def _explain(error: ValidationError, document: Document, scope: Scope) -> InputError:
    faults = error.errors()
    # A faulty parameter would otherwise be reported again wherever it is used.
    faults = [fault for fault in faults if fault["loc"][:1] == ("parameters",)] or faults
    messages = []
    for fault in faults[:10]:
        key, context = tuple(part for part in fault["loc"] if part != "[key]"), fault.get("ctx", {})
        bound = next((name for name in _BOUNDS if name in context), None)
        if "error" in context:
            key, message = (*key, *getattr(context["error"], "key", ())), str(context["error"])
        elif fault["type"] == "missing":
            message = "this key is required."
        elif bound:
            typed = document.find(key)[1]
            value = Expression(typed, scope).constant
            message = f"must be {_BOUNDS[bound]} {context[bound]:g}, got {typed}"
            message += "." if is_literal(typed) else f" = {value:g}."
        elif fault["type"] == "dict_type":
            message = f"expected names with values, got {shown(fault['input'])}."
        else:
            message = f"{fault['msg']}, got {shown(fault['input'])}."
        messages.append(str(document.error(key, message)))
    return InputError("\n".join(messages))
