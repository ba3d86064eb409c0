"""A case as it was typed: plain values, where each came from, and overrides.

Scalars stay text, so a quoted number equals a bare one and the schema alone decides what a value means.
"""

import copy
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fsi_opt.case import limits
from fsi_opt.case.text import fold, shown, tidy
from fsi_opt.case.yaml_reader import Key, read_yaml
from fsi_opt.errors import InputError

Overrides = Sequence[str] | Mapping[str, Any]

# The keys of these sections are the user's own names, in which letter case matters.
_NAMING = {"parameters", "boundaries", "materials", "probes", "forces", "flows", "ranges"}


@dataclass(frozen=True)
class Document:
    data: dict[str, Any]
    origin: str
    base_dir: Path
    lines: dict[Key, int] = field(default_factory=dict)
    settings: tuple[tuple[Key, str], ...] = ()  # each overridden key, with the option that set it

    def find(self, key: Key) -> tuple[Key, Any]:
        """As much of `key` as exists, spelled as typed, and its value (None if any is missing)."""
        found: Key = ()
        node: Any = self.data
        for part in key:
            child = _child(node, str(part), found, self.data)
            if child is None:
                return found, None
            found, node = (*found, child), node[child]
        return found, node

    def error(self, key: Key, message: str) -> InputError:
        return InputError(": ".join(filter(None, [self._place(key), dotted(key), message])))

    def _place(self, key: Key) -> str:
        found, _ = self.find(key)
        for changed, option in reversed(self.settings):
            if found[: len(changed)] == changed:
                return f"{self.origin}, {option}"
        places = [self.origin]
        if found in self.lines:
            places.append(f"line {self.lines[found]}")
        if found:
            places += [option for changed, option in self.settings if changed[: len(found)] == found]
        return ", ".join(places)

    def overridden(self, overrides: Overrides) -> "Document":
        data, settings = copy.deepcopy(self.data), list(self.settings)
        if isinstance(overrides, Mapping):
            changes = [(key, plain(value, key), f"--set {key}={value}") for key, value in overrides.items()]
        else:
            changes = [
                _read_setting(text) for text in ([overrides] if isinstance(overrides, str) else overrides)
            ]
        for key, value, option in changes:
            option = option if len(option) <= 120 else option[:117] + "..."
            settings.append((_assign(data, key, value, option), option))
        return Document(data, self.origin, self.base_dir, self.lines, tuple(settings))


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


def plain(value: Any, origin: str, depth: int = 0) -> Any:
    """Python values in the form that the YAML reader gives: mappings, lists, text and None."""
    if depth > limits.NESTING:
        raise InputError(f"{origin}: nested deeper than the limit of {limits.NESTING} levels.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        mapping = {tidy(str(key)).strip(): plain(item, origin, depth + 1) for key, item in value.items()}
        if len(mapping) < len(value):
            raise InputError(f"{origin}: duplicate key among {shown(list(value))}.")
        return mapping
    if isinstance(value, list | tuple):
        return [plain(item, origin, depth + 1) for item in value]
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | numbers.Real | os.PathLike):
        return tidy(str(value)).strip()
    if value is not None:
        raise InputError(f"{origin}: {shown(value)} is not a number, text, list or mapping.")
    return None


def _child(node: Any, part: str, parent: Key, data: dict[str, Any]) -> str | int | None:
    """The key or index of `node` that `part` means."""
    if isinstance(node, list):
        return next((index for index in range(len(node)) if str(index) == part), None)
    if not isinstance(node, dict):
        return None
    if part in node:
        return part
    if _holds_names(parent) or _holds_constants(parent, data):
        return None
    return next((key for key in node if fold(key) == fold(part)), None)


def _holds_constants(key: Key, data: dict[str, Any]) -> bool:
    """Whether these are the options of a .geo script, for which `h` and `H` are two names."""
    if [fold(str(part)) for part in key] != ["mesh", "options"]:
        return False
    return any(fold(name) == "file" and value for name, value in data[str(key[0])].items())


def _holds_names(key: Key) -> bool:
    return bool(key) and fold(str(key[-1])) in _NAMING and not _holds_names(key[:-1])


def _read_setting(text: str) -> tuple[str, Any, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: expected KEY=VALUE, as in --set time.end=0.1.")
    return key, read_yaml(value, f"--set {text[:110]}")[0], f"--set {text}"


def _assign(data: dict[str, Any], key: str, value: Any, option: str) -> Key:
    """Set a dotted key, creating missing parents, and return the key as the document spells it."""
    parts = [part.strip() for part in re.sub(r"\[(\d+)\]", r".\1", tidy(key)).split(".")]
    if not all(parts) or len(parts) > limits.NESTING:
        raise InputError(f"{option}: {shown(key)} is not a key such as time.end.")
    node: Any = data
    path: Key = ()
    while True:
        # A name may itself hold dots, so the longest one that exists wins.
        sizes = range(len(parts), 0, -1)
        size = next((n for n in sizes if _child(node, ".".join(parts[:n]), path, data) is not None), 1)
        part, parts = ".".join(parts[:size]), parts[size:]
        child = _child(node, part, path, data)
        if child is None:
            if isinstance(node, list):
                raise InputError(f"{option}: {dotted(path)} is a list of {len(node)}, numbered from 0.")
            child = part
            node[child] = None
        if not parts:
            node[child] = value
            if value is None and isinstance(node, dict) and _holds_names(path):
                del node[child]
            return (*path, child)
        if not isinstance(node[child], dict | list):
            node[child] = {}
        node, path = node[child], (*path, child)
