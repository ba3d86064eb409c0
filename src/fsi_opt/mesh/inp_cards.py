"""The keywords of an Abaqus or CalculiX input file, with their lines of data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fsi_opt.case.text import locate, read_text, tidy
from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import MissingFile

_MOST_BYTES = 2**31 - 2


@dataclass(frozen=True)
class Card:
    """A keyword and its options' names, in capitals and without spaces, and the lines that follow it."""

    place: str
    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[list[str]]:
        return [fields(line) for line in self.lines]

    def __getitem__(self, option: str) -> str:
        if not self.options.get(option):
            raise self.error(f"it needs {option}=.")
        return self.options[option]

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}, *{self.keyword}: {message}")


def fields(line: str) -> list[str]:
    """The values between the commas, without those that are empty at the line's end."""
    return [value.strip().replace('"', "") for value in line.rstrip(", \t").split(",")]


def read_cards(path: Path) -> list[Card]:
    """Those of a file and of the files that it includes."""
    cards = [Card(path.name, "", {})]
    for line in _lines((path,)):
        if isinstance(line, Card):
            cards.append(line)
        else:
            cards[-1].lines.append(line)
    return cards


def _lines(paths: tuple[Path, ...]) -> Iterator[Card | str]:
    """The keywords and data of the last of `paths`, each of which includes the next."""
    lines = enumerate(tidy(read_text(paths[-1], _MOST_BYTES)).split("\n"), 1)
    pending = ""
    for number, raw in lines:
        if not (line := raw.strip()) or line.startswith("**"):
            continue
        # A keyword's line that ends in a comma may go on, but many writers leave one for no reason.
        if pending and line[0] != "*" and "=" in line:
            line = pending + line
        elif pending:
            yield from _keyword(paths, number - 1, pending)
        pending = line if line[0] == "*" and line[-1] == "," else ""
        if line[0] != "*":
            yield line
        elif not pending:
            yield from _keyword(paths, number, line)
    if pending:
        yield from _keyword(paths, number, pending)


def _keyword(paths: tuple[Path, ...], number: int, line: str) -> Iterator[Card | str]:
    keyword, *settings = fields(line[1:])
    pairs = (setting.partition("=") for setting in settings)
    options = {"".join(name.upper().split()): value.strip() for name, _, value in pairs}
    card = Card(f"{paths[-1].name}, line {number}", "".join(keyword.upper().split()), options)
    if card.keyword != "INCLUDE":
        yield card
    if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in options):
        # The solvers look in the job's folder, which is that of the first file.
        places = [locate(card["INPUT"], path.parent) for path in (paths[0], paths[-1])]
        included = next((place for place in places if place.is_file()), None)
        if included is None:
            raise MissingFile(f"{card.place} includes '{card['INPUT']}', but there is no file {places[0]}.")
        if included in paths:
            raise card.error(f"{included.name} includes itself. Remove this line.")
        yield from _lines((*paths, included))
