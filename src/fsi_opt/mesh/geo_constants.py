"""`mesh.options` as values for the constants of .geo scripts.

gmsh takes a value for any name without a word, and drops it if the script assigns that name. So the
scripts' text is read, to refuse the options that would do nothing.
"""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The process that meshes imports this module, and should start quickly.
    from fsi_opt.case import Case

log = logging.getLogger("fsi_opt")

type Constants = Mapping[str, str | list[float]]

_TEXT_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|//[^\n]*|/\*.*?\*/""", re.DOTALL)
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[A-Za-z_]\w*|[=!<>+*/-]=|\S""")
_OPENING, _CLOSING = set("([{"), set(")]}")
_TEXT_FUNCTIONS = ("Str", "Sprintf", "UpperCase", "LowerCase", "GetEnv")


@dataclass
class _Names:
    """What a script, with those that it includes, does with its variables."""

    #: Those that take a value from outside, and whether that is "a number" or "a word", if the script tells.
    settable: dict[str, str | None] = field(default_factory=dict)
    #: The file that assigns each, whatever value it had.
    assigned: dict[str, str] = field(default_factory=dict)
    #: False if it includes a file that only running it would name.
    complete: bool = True


def geo_constants(case: "Case") -> Constants:
    """The case's options, checked against its scripts."""
    from fsi_opt.case import nearest

    if not case.mesh.options:
        return {}
    names = _Names()
    for path in case.mesh.scripts:
        _scan(path, names, set())
    constants: dict[str, str | list[float]] = {}
    for name, value in case.mesh.options.items():
        key, files = ("mesh", "options", name), " and ".join(path.name for path in case.mesh.scripts)
        if name in names.assigned:
            raise case.error(
                key,
                f"{names.assigned[name]} assigns '{name}' outright, so this value would be lost. "
                f"Write DefineConstant[ {name} = ... ]; there in place of `{name} = ...;`.",
            )
        if name not in names.settable and names.complete:
            known = [each for each in names.settable if each not in names.assigned]
            alike = [each for each in known if each.casefold() == name.casefold()]
            hint = f" Letter case matters: it has '{alike[0]}'." if alike else nearest(name, known)
            raise case.error(
                key,
                f"there is no DefineConstant '{name}' in {files}.{hint} "
                f"Defined there: {', '.join(known) or 'none'}.",
            )
        if name not in names.settable and all(path.exists() for path in case.mesh.scripts):
            log.warning("%s includes a file by a computed name. Check that it defines '%s'.", files, name)
        constants[name] = _constant(case, name, value, names.settable.get(name))
    return constants


def _constant(case: "Case", name: str, value: Any, kind: str | None) -> str | list[float]:
    from fsi_opt.case import nearest

    items = value if isinstance(value, list) else [value]
    if isinstance(value, str) and kind != "a number":
        return value
    if items and all(isinstance(item, int | float) for item in items) and kind != "a word":
        return [float(item) for item in items]
    hint = (
        f" '{value}' is not a parameter.{nearest(value, case.parameters)}" if isinstance(value, str) else ""
    )
    raise case.error(
        ("mesh", "options", name), f"the script takes {kind or 'a number'} here, got {value!r}.{hint}"
    )


def _scan(path: Path, names: _Names, seen: set[Path]) -> None:
    if path.resolve() in seen:
        return
    seen.add(path.resolve())
    try:
        text = path.read_text(errors="replace")
    except OSError:
        names.complete = False
        return
    tokens = _TOKEN.findall(_TEXT_OR_COMMENT.sub(lambda found: " " if found[0][0] == "/" else found[0], text))
    conditions = 0
    for index, (token, depth) in enumerate(zip(tokens, _depths(tokens), strict=True)):
        if token == "Exists" and index + 2 < len(tokens):  # If (!Exists(h)) h = 1; EndIf
            names.settable.setdefault(tokens[index + 2], None)
        if depth or not token[0].isidentifier():
            continue
        conditions += (token in ("If", "Macro", "Function")) - (
            token in ("EndIf", "Return") and conditions > 0
        )
        if token == "DefineConstant":
            names.settable |= _definitions(_statement(tokens, index))
        elif token in ("Include", "Merge"):
            _include(path, _statement(tokens, index), names, seen)
        elif not conditions and _overwrites(tokens, index):
            names.assigned[token] = path.name


def _overwrites(tokens: list[str], index: int) -> bool:
    """Whether a variable is assigned here, and not as in `L = L / 1000`. `Mesh.L` is no variable."""
    is_assigned = tokens[index + 1 : index + 2] == ["="] and tokens[index - 1] != "."
    return is_assigned and tokens[index] not in _statement(tokens, index)


def _depths(tokens: list[str]) -> Iterator[int]:
    """Within how many brackets each token lies."""
    depth = 0
    for token in tokens:
        depth -= token in _CLOSING
        yield depth
        depth += token in _OPENING


def _statement(tokens: list[str], start: int) -> list[str]:
    """What follows a token, up to the semicolon."""
    end = next((index for index in range(start, len(tokens)) if tokens[index] == ";"), len(tokens))
    return tokens[start + 1 : end]


def _definitions(tokens: list[str]) -> Iterator[tuple[str, str | None]]:
    """The names in `[a = 1, b = {2, Name "b"}, c]`, and what they take."""
    for index, depth in enumerate(_depths(tokens[:-1])):
        if depth == 1 and tokens[index - 1] in ("[", ",") and tokens[index].isidentifier():
            first = next((token for token in tokens[index + 2 :] if token != "{"), "")
            is_word = first[:1] in ('"', "'") or first in _TEXT_FUNCTIONS
            known = tokens[index + 1] == "=" and (is_word or not first.isidentifier())
            yield tokens[index], ("a word" if is_word else "a number") if known else None


def _include(path: Path, tokens: list[str], names: _Names, seen: set[Path]) -> None:
    texts = [token[1:-1] for token in tokens if token[0] in "\"'"]
    if len(texts) != 1:
        names.complete = False
    elif len(tokens) > 1:  # as in StrCat(CurrentDirectory, "/sizes.geo")
        if texts[0].lower().endswith(".geo"):
            _scan(path.parent / texts[0].lstrip("/"), names, seen)
    elif (
        not texts[0]
        .lower()
        .endswith((".msh", ".stl", ".step", ".stp", ".brep", ".iges", ".igs", ".pos", ".vtk"))
    ):
        _scan(path.parent / texts[0], names, seen)
