"""The mesh in an Abaqus or CalculiX input file. Its materials, steps and loads are not read.

meshio does not serve: it reads an included file as a mesh of its own, and knows no surfaces or instances.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fsi_opt.errors import InputError
from fsi_opt.mesh.contents import NODE_COUNTS, Block, Contents, from_vtk_order
from fsi_opt.mesh.inp_cards import Card, fields, read_cards
from fsi_opt.mesh.shapes import DIMENSION, SHAPE

log = logging.getLogger("fsi_opt")

#: By dimension, the names of the element types. The number that follows counts the nodes.
_TYPES = {
    3: re.compile(r"(?:[ADEQ]?C3D|F3D|DCC3D)(\d+)"),
    2: re.compile(r"(?:CPS|CPEG?|CAX|[AD]C2D|M3D|SFM3D|R3D|D?S|STRI)(\d)"),
    1: re.compile(r"(?:T[23]D|R2D)(\d)"),
}
#: The vertices of the faces S1, S2 and so on, counted from 1.
_FACES = {
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
_C3D27_AS_IN_VTK = [*range(20), 26, 24, 23, 25, 21, 22, 20]
#: These make or move nodes and elements, so without them the mesh would be another.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_NOTHING = np.zeros(0, dtype=np.int64)


@dataclass
class _Set:
    name: str
    #: Abaqus/CAE makes these for its own use.
    is_internal: bool
    numbers: np.ndarray = field(default_factory=lambda: _NOTHING)


@dataclass
class _Part:
    """Nodes and elements by the file's own numbers. Sets are keyed by NSET or ELSET, and name in capitals."""

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    #: The elements' numbers, and their nodes in VTK's order.
    elements: list[tuple[np.ndarray, Block]] = field(default_factory=list)
    sets: dict[tuple[str, str], _Set] = field(default_factory=dict)
    #: A surface's name, some elements, and which of their faces, counted from 0.
    faces: list[tuple[str, np.ndarray, int]] = field(default_factory=list)

    def add(self, kind: str, name: str, numbers: np.ndarray, is_internal: bool = False) -> None:
        known = self.sets.get((kind, name.upper()), _Set(name, is_internal))
        self.sets[kind, name.upper()] = replace(known, numbers=np.union1d(known.numbers, numbers))


class _Deck:
    """The parts that the cards so far have placed: the top level, and each instance."""

    def __init__(self) -> None:
        self._top = self._current = _Part()
        self._defined: dict[str, _Part] = {}
        self.instances: dict[str, _Part] = {"": self._top}
        self._placing: Card | None = None
        self._warned: set[str] = set()

    def read(self, card: Card) -> None:
        match card.keyword:
            case "NODE":
                self._nodes(card)
            case "ELEMENT":
                self._elements(card)
            case "NSET" | "ELSET":
                self._set(card)
            case "SURFACE":
                self._surface(card)
            case "PART":
                self._current = self._defined[card["NAME"].upper()] = _Part()
            case "INSTANCE":
                if (part := self._defined.get(card["PART"].upper())) is None:
                    raise card.error(f"there is no part '{card['PART']}'.")
                self._current = _Part(**{name: items.copy() for name, items in vars(part).items()})
                self.instances[card["NAME"]], self._placing = self._current, card
            case "ENDINSTANCE" | "ENDPART":
                if self._placing:
                    self._current.points = [_placed(each, self._placing) for each in self._current.points]
                self._current, self._placing = self._top, None
            case "TIE" | "EQUATION" | "MPC" if card.keyword not in self._warned:
                self._warned.add(card.keyword)
                log.warning(
                    "%s: *%s is not read. Parts hold together only where their nodes coincide.",
                    card.place,
                    card.keyword,
                )
            case keyword if keyword in _GENERATORS and card.lines:
                raise card.error("this is not read. Export the mesh with every node and element listed.")

    def finish(self) -> None:
        """A file of parts alone has them where they were drawn."""
        if len(self.instances) == 1:
            self.instances |= self._defined

    def _nodes(self, card: Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise card.error("only Cartesian coordinates are read. Export the mesh with those.")
        table = np.array([_numbers(row, 4) for row in card.rows]).reshape(-1, 4)
        self._current.node_numbers.append(numbers := table[:, 0].astype(np.int64))
        self._current.points.append(table[:, 1:])
        if "NSET" in card.options:
            self._current.add("NSET", card["NSET"], numbers)

    def _elements(self, card: Card) -> None:
        kind = card["TYPE"].upper()
        shape, count = _element_type(kind)
        if not count:
            log.warning("%s: elements of type %s are left out.", card.place, kind)
            numbers = _NOTHING
        else:
            if kind.startswith("CAX"):
                log.warning("%s: the axisymmetric %s elements are taken for plane ones.", card.place, kind)
            # An element may go on over several lines.
            values = np.array(" ".join(card.lines).replace(",", " ").split(), dtype=np.int64)
            if len(values) % (1 + count):
                raise card.error(f"each {kind} needs its number and {count} nodes. Is the file cut short?")
            numbers, nodes = values[:: 1 + count], values.reshape(-1, 1 + count)[:, 1:]
            columns = [0, -1] if shape == "interval" else _C3D27_AS_IN_VTK if count == 27 else slice(None)
            self._current.elements.append((numbers, Block(shape, nodes[:, columns])))
        if "ELSET" in card.options:
            self._current.add("ELSET", card["ELSET"], numbers)

    def _set(self, card: Card) -> None:
        kind, owner = card.keyword, self._owner(card, card.options.get("INSTANCE"))
        if "GENERATE" in card.options:
            spans = ([int(value) for value in row] for row in card.rows)
            found = [(owner, np.arange(span[0], span[1] + 1, *span[2:])) for span in spans]
        elif kind == "NSET" and "ELSET" in card.options:
            found = [
                (part, block.nodes[np.isin(numbers, wanted)].ravel())
                for part, wanted in self._members(card, "ELSET", card["ELSET"], owner)
                for numbers, block in part.elements
            ]
        else:
            words = [word for row in card.rows for word in row if word]
            found = [(owner, np.array([word for word in words if word.isdigit()], dtype=np.int64))]
            found += [
                each
                for word in words
                if not word.isdigit()
                for each in self._members(card, kind, word, owner)
            ]
        for part, numbers in found:
            part.add(kind, card[kind], numbers, "INTERNAL" in card.options)

    def _surface(self, card: Card) -> None:
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE") or "COMBINE" in card.options or "CROP" in card.options:
            return
        for word, *rest in card.rows:
            for part, numbers in self._members(
                card, "NSET" if kind == "NODE" else "ELSET", word, self._current
            ):
                if kind == "NODE":
                    part.add("NSET", card["NAME"], numbers)
                elif not rest:  # It means all the free faces, and only those take a condition.
                    part.faces += [(card["NAME"], numbers, face) for face in range(6)]
                elif face := re.fullmatch(r"[SE]([1-6])", rest[0].upper()):
                    part.faces.append((card["NAME"], numbers, int(face[1]) - 1))

    def _owner(self, card: Card, instance: str | None) -> _Part:
        for name, part in self.instances.items():
            if instance and name.upper() == instance.upper():
                return part
        if instance:
            raise card.error(f"there is no instance '{instance}'.")
        return self._current

    def _members(self, card: Card, kind: str, word: str, owner: _Part) -> list[tuple[_Part, np.ndarray]]:
        """What a number or a set's name stands for. Either may follow an instance's name and a dot."""
        if word.isdigit():
            return [(owner, np.array([int(word)]))]
        key, parts = (kind, word.upper()), self.instances.values() if owner is self._top else [owner]
        if found := [(part, part.sets[key].numbers) for part in parts if key in part.sets]:
            return found
        if "." not in word:
            raise card.error(f"there is no {kind} '{word}' before this line.")
        instance, _, word = word.partition(".")
        return self._members(card, kind, word, self._owner(card, instance))


def read_inp(path: Path) -> list[Contents]:
    """The contents of each instance. Sets, surfaces and instances are tags."""
    deck = _Deck()
    for card in read_cards(path):
        try:
            deck.read(card)
        except (ValueError, IndexError, OverflowError, TypeError, ZeroDivisionError) as error:
            raise card.error(f"its data cannot be read ({error}).") from error
    deck.finish()
    parts = [_contents(path, name, part) for name, part in deck.instances.items() if part.elements]
    if not parts:
        raise InputError(f"{path.name} has no *ELEMENT of a solid or plane type, as an Abaqus mesh has.")
    # Rigid surfaces and beams are parts of their own, which bound no cell.
    return [part for part in parts if part.dimension == max(each.dimension for each in parts)]


def _element_type(kind: str) -> tuple[str, int]:
    """The shape and the number of nodes; 0 for a spring, a mass or the like."""
    for dimension, pattern in _TYPES.items():
        if match := pattern.match(kind):
            for shape, counts in {**NODE_COUNTS, "interval": (2, 3)}.items():
                if DIMENSION[shape] == dimension and int(match[1]) in counts:
                    return shape, int(match[1])
    return "point", 0


def _numbers(row: list[str], count: int) -> list[float]:
    """The first values of a row. As in Fortran, an empty one is 0, and D marks an exponent."""
    return [float(value.upper().replace("D", "E") or 0) for value in (row + [""] * count)[:count]]


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """An instance is shifted, and then turned about the axis through two points."""
    shift, turn = (fields(line) for line in [*instance.lines, "", ""][:2])
    points = points + _numbers(shift, 3)
    start, end, (degrees,) = np.split(np.array(_numbers(turn, 7)), [3, 6])
    if not degrees:
        return points
    rotation = Rotation.from_rotvec(degrees * (end - start) / np.linalg.norm(end - start), degrees=True)
    return np.asarray(start + rotation.apply(points - start))


def _contents(path: Path, instance: str, part: _Part) -> Contents:
    # If a node is defined twice, the later line holds.
    known, latest = np.unique(np.concatenate([_NOTHING, *part.node_numbers])[::-1], return_index=True)
    blocks = []
    for block in _blocks(instance, part):
        if len(missing := np.setdiff1d(block.nodes, known)):
            raise InputError(f"an element in {path.name} has the node {missing[0]}, which no *NODE defines.")
        blocks.append(replace(block, nodes=from_vtk_order(block.shape, np.searchsorted(known, block.nodes))))
    node_sets = {
        each.name: np.flatnonzero(np.isin(known, each.numbers))
        for (kind, _), each in part.sets.items()
        if kind == "NSET" and not each.is_internal
    }
    return Contents(path.name, np.vstack([np.zeros((0, 3)), *part.points])[::-1][latest], blocks, node_sets)


def _blocks(instance: str, part: _Part) -> Iterator[Block]:
    faces: dict[tuple[str, int], list[np.ndarray]] = {}
    for name, numbers, face in part.faces:
        faces.setdefault((name, face), []).append(numbers)
    for numbers, block in part.elements:
        yield replace(block, name=instance)
        for (kind, _), each in part.sets.items():
            if kind == "ELSET" and not each.is_internal:
                yield Block(block.shape, block.nodes[np.isin(numbers, each.numbers)], name=each.name)
        for (name, face), members in faces.items():
            for corners in _FACES.get(block.shape, "").split()[face : face + 1]:
                rows = block.nodes[np.isin(numbers, np.concatenate(members))]
                shape = SHAPE[DIMENSION[block.shape] - 1, len(corners)]
                yield Block(shape, rows[:, [int(digit) - 1 for digit in corners]], name=name)
