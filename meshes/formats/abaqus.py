"""Abaqus input files of one part, with its sets and surfaces.

meshio's reader is not used. In silence, it drops the rows after a comment, and gives a set the
wrong elements unless every *Element card has one. It also lacks the elements of heat transfer.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import Kind, kind_with
from cdmsgfem.meshes.formats.abaqus_cards import Card, cards
from cdmsgfem.meshes.formats.safety import Numbering, damaged, in_space, whole

# The name of an element's type gives its family, and then its number of nodes.
FAMILIES = {
    r"(?:DC|DCC|AC|C)3D(\d+)": {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid"}
    | {6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"},
    r"(?:CP[SE]G?|(?:DC|DCC|AC)2D|(?:DC|DCC|C)AX|M3D|R3D|SFM3D|STRI|D?S)(\d)": {3: "triangle"}
    | {6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    r"(?:T[23]D|DCC?1D|R2D)(\d)": {2: "interval", 3: "interval"},
}
# The vertices of the faces S1, S2, …
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}
FACE_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
CONSTRAINTS = {"EQUATION", "TIE", "MPC"}


def read_abaqus(path: Path, notes: list[str]) -> MeshFile:
    """Sets of cells are regions. Surfaces, and sets of facets or of nodes, are boundaries."""
    deck = list(_of_the_part(list(cards(path, notes)), notes))
    tables = [_node_table(card) for card in deck if card.keyword == "NODE"]
    if not tables:
        raise InputError("This is not an Abaqus mesh: it has no *Node card. Convert it.")
    table = np.vstack(tables)
    nodes = Numbering(whole(table[:, 0], "*NODE"), "node")
    file = MeshFile(_placed(table[:, 1:], deck), [])
    numbers = [np.empty(0, np.int64)]
    for card in deck:
        if card.keyword == "ELEMENT":
            kind, rows = _element_table(card)
            numbers.append(rows[:, 0])
            cells = nodes.rows(rows[:, 1:], "an element")
            if kind.dim == 1 and kind.nodes == 3:
                cells = _ends_first(cells, file.points)
            if len(cells):
                file.blocks.append(Block(kind, cells))
    elements = Numbering(np.concatenate(numbers), "element")
    sets = _Sets(deck, "ELSET", "ELEMENT", elements)
    named = sets.public()
    for card in deck:
        if (
            card.keyword == "SURFACE"
            and card.parameters.get("TYPE", "ELEMENT").upper() == "ELEMENT"
        ):
            name = card.parameters["NAME"]
            faces = _add_faces(file, card, sets, notes)
            named[name] = np.append(named.get(name, numbers[0]), faces)
    file.add_named(named, _Sets(deck, "NSET", "NODE", nodes).public())
    return file


def _of_the_part(deck: list[Card], notes: list[str]) -> Iterator[Card]:
    """The cards, less the assembly's own nodes and elements, which have numbers of their own."""
    keywords = [card.keyword for card in deck]
    if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
        raise InputError("The model has several parts or instances. Merge them into one part.")
    if found := GENERATORS.intersection(c.keyword for c in deck if c.data.strip()):
        raise InputError(f"*{min(found)} is not supported. List every node and element.")
    if CONSTRAINTS.intersection(keywords):
        notes.append(
            "Constraints (*Equation, *Tie, *MPC) are left out: tied or periodic surfaces are not "
            "joined, and each is a boundary of its own. Merge the nodes of tied surfaces."
        )
    in_assembly = False
    for card in deck:
        if card.keyword in ("ASSEMBLY", "INSTANCE", "ENDINSTANCE", "ENDASSEMBLY"):
            in_assembly = card.keyword in ("ASSEMBLY", "ENDINSTANCE")
        own = card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET")
        if not (in_assembly and own and "INSTANCE" not in card.parameters):
            yield card


def _node_table(card: Card) -> np.ndarray:
    """Rows of a number and three coordinates."""
    if card.parameters.get("SYSTEM", "R").upper() != "R":
        raise InputError("The nodes are not in rectangular coordinates. Convert them.")
    values, lines = card.numbers(), len(re.findall(r"\S.*", card.data))
    if not lines:
        return np.empty((0, 4))
    width = len(re.findall(r"[^,\s]+", card.data.lstrip().partition("\n")[0]))
    if len(values) != lines * width or width not in (2, 3, 4, 7):  # 7 with a shell's normal
        raise damaged("the lines of *NODE do not all hold a number and 1, 2 or 3 coordinates")
    table = values.reshape(lines, width)
    return np.column_stack([table[:, 0], in_space(table[:, 1:4])])


def _placed(points: np.ndarray, deck: list[Card]) -> np.ndarray:
    """The points where the instance puts them: moved, then turned about an axis."""
    for card in deck:
        if card.keyword == "INSTANCE" and len(values := card.numbers()):
            points = points + values[:3]
            if len(values) > 3:
                start, axis, (angle,) = values[3:6], values[6:9] - values[3:6], values[9:]
                turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
                points = start + turn.apply(points - start)
    return points


def _element_table(card: Card) -> tuple[Kind, np.ndarray]:
    """The kind, and rows of a number and the nodes."""
    kind, values = _kind(card.parameters.get("TYPE", "").upper()), card.numbers()
    if len(values) % (1 + kind.nodes):
        raise damaged("*ELEMENT ends inside an element")
    return kind, whole(values, "*ELEMENT").reshape(-1, 1 + kind.nodes)


def _kind(name: str) -> Kind:
    if beam := re.match(r"B[23]([123])", name):
        return kind_with("interval", 3 if beam[1] == "2" else 2)
    for family, shapes in FAMILIES.items():
        if (match := re.match(family, name)) and int(match[1]) in shapes:
            return kind_with(shapes[int(match[1])], int(match[1]))
    raise InputError(f"The element type {name!r} is not supported. Use continuum elements.")


def _ends_first(lines: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus lists the middle of a 3-node line second, but some converters list it last."""
    x = points[lines]
    second = np.linalg.norm(x[:, 2] - x[:, 0], axis=1) > np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    return np.where(second[:, None], lines[:, [0, 2, 1]], lines)


class _Sets:
    """The sets of elements or of nodes. Names ignore case, and a repeated name adds to its set."""

    def __init__(self, deck: list[Card], keyword: str, defining: str, numbering: Numbering) -> None:
        self._numbering = numbering
        self._rows: dict[str, np.ndarray] = {}
        self._spellings: dict[str, str] = {}
        for card in deck:
            if card.keyword in (keyword, defining) and (name := card.parameters.get(keyword)):
                earlier = self._rows.get(name.upper(), np.empty(0, np.int64))
                self._rows[name.upper()] = np.append(earlier, self._members(card))
                if "INTERNAL" not in card.parameters:
                    self._spellings.setdefault(name.upper(), name)

    def public(self) -> dict[str, np.ndarray]:
        return {name: self._rows[key] for key, name in self._spellings.items()}

    def rows(self, words: list[str]) -> np.ndarray:
        """The rows of numbers and of names of sets, which may follow an instance's name."""
        keys = [w.upper() if w.upper() in self._rows else w.upper().split(".")[-1] for w in words]
        numbers = np.array([key for key in keys if key.isdecimal()], dtype=np.int64)
        names = [key for key in keys if not key.isdecimal()]
        if unknown := set(names) - set(self._rows):
            raise damaged(f"the set {min(unknown)[:60]!r} is used, but not defined")
        return np.concatenate(
            [self._numbering.rows(numbers, "a set"), *(self._rows[name] for name in names)]
        )

    def _members(self, card: Card) -> np.ndarray:
        if card.keyword in ("NODE", "ELEMENT"):
            table = _node_table(card) if card.keyword == "NODE" else _element_table(card)[1]
            return self._numbering.rows(table[:, 0].astype(np.int64), "a set")
        if "GENERATE" not in card.parameters:
            return self.rows(card.words())
        ranges = [card._replace(data=line).numbers() for line in card.data.strip().splitlines()]
        rows = [self._numbering.rows_in(*[*each, 1][:3]) for each in ranges if len(each)]
        return np.concatenate([np.empty(0, np.int64), *rows])


def _add_faces(file: MeshFile, surface: Card, sets: _Sets, notes: list[str]) -> np.ndarray:
    """Append the faces of a *Surface to the elements, and return their numbers."""
    by_side: dict[str, list[str]] = {}
    for line in filter(str.strip, surface.data.splitlines()):
        elements, side = [*surface._replace(data=line).words(), ""][:2]
        by_side.setdefault(side.upper(), []).append(elements)
    first = len(file.element_dims())
    for side, words in by_side.items():
        if not re.fullmatch("[SE][1-6]", side):
            name = surface.parameters["NAME"]
            notes.append(
                f"The surface {name!r} has lines without a face S1 to S6, which were left out."
            )
            continue
        for kind in file.kinds(file.dim):
            numbers, nodes = file.elements(kind)
            if len(chosen := nodes[np.isin(numbers, sets.rows(words))]):
                faces = chosen[:, list(FACES[kind.shape][int(side[1]) - 1])]
                width = faces.shape[1]
                file.blocks.append(Block(kind_with(FACE_SHAPES[width], width), faces))
    return np.arange(first, len(file.element_dims()))
