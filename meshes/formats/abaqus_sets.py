"""The sets of an Abaqus model, whose names and numbers are local to an instance or the assembly."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.elements import distinct
from cdmsgfem.meshes.formats.abaqus_cards import Card
from cdmsgfem.meshes.formats.safety import Numbering, whole

LEFT_OUT = -1  # the row of an element that is no part of the mesh
NOUNS = {"NSET": "node set", "ELSET": "element set", "SURFACE": "surface", "NODAL": "surface"}


def union(parts: Iterable[np.ndarray]) -> np.ndarray:
    return distinct(np.concatenate([np.empty(0, np.int64), *parts]))


class Scope:
    """An instance with its part, or the model outside them.

    Its sets hold rows of the whole mesh, by kind: NSET, ELSET, SURFACE (of sides) and NODAL
    (a surface of nodes). Names ignore case, and a repeated name adds to its set.
    """

    def __init__(self, name: str, cards: list[Card]) -> None:
        self.name, self.cards = name, cards
        self.instances: dict[str, Scope] = {}
        self.numbers: dict[str, Numbering] = {}
        self.sets: dict[str, dict[str, list[np.ndarray]]] = {kind: {} for kind in NOUNS}
        self.spellings: dict[str, dict[str, str]] = {kind: {} for kind in NOUNS}

    def extend(self, kind: str, card: Card, rows: np.ndarray) -> None:
        """Add rows to the set that a card names, if it names one."""
        if name := card.parameters.get("NAME" if card.keyword == "SURFACE" else kind):
            self.sets[kind].setdefault(name.upper(), []).append(rows[rows != LEFT_OUT])
            if "INTERNAL" not in card.parameters:
                self.spellings[kind].setdefault(name.upper(), name)

    def members(self, kind: str, key: str) -> np.ndarray:
        parts = self.sets[kind][key]
        parts[:] = [union(parts)]
        return parts[0]

    def read_sets(self, nodes_of: Callable[[np.ndarray], np.ndarray], notes: list[str]) -> None:
        """Follow the *Elset cards, and then the *Nset cards, which may refer to them."""
        for kind in "ELSET", "NSET":
            for card in (card for card in self.cards if card.keyword == kind):
                card.required(kind)
                scope = self._instance(card.parameters.get("INSTANCE", ""))
                if kind == "NSET" and "ELSET" in card.parameters:
                    rows = nodes_of(scope.rows("ELSET", [card.parameters["ELSET"]], notes))
                elif "GENERATE" in card.parameters:
                    rows = scope._generated(kind, card)
                elif re.search(r"[^\d,\s]", card.data):
                    rows = scope.rows(kind, card.words(), notes)
                else:
                    rows = scope._numbered(kind, whole(card.fields().values, f"*{kind}"), notes)
                self.extend(kind, card, rows)

    def rows(self, kind: str, words: list[str], notes: list[str]) -> np.ndarray:
        """The rows of numbers and of names of sets, which may follow an instance's name."""
        numbers, parts = defaultdict(list), []
        for word in dict.fromkeys(words):
            scope, key = self.locate(kind, word)
            if key in scope.sets[kind]:
                parts.append(scope.members(kind, key))
            elif key.isascii() and key.isdecimal() and len(key) < 19 and kind in scope.numbers:
                numbers[scope].append(int(key))
            else:
                raise InputError(
                    f"The {NOUNS[kind]} {key[:60]!r} is used, but not defined before. Define it, "
                    "or include the file that does."
                )
        parts += [scope._numbered(kind, np.array(own), notes) for scope, own in numbers.items()]
        rows = union(parts)
        return rows[rows != LEFT_OUT]

    def locate(self, kind: str, word: str) -> tuple[Scope, str]:
        """The scope that a word refers to, and the name or the number there."""
        key = word.upper()
        if key in self.sets[kind] or not self.instances:
            return self, key
        *path, name = key.split(".")
        if path and path[-1] in self.instances:
            return self.instances[path[-1]], name
        if name in self.sets[kind] or name.isdecimal() or len(self.instances) > 1:
            return self, name
        return next(iter(self.instances.values())), name

    def _instance(self, name: str) -> Scope:
        if not name or not self.instances:
            return self
        if name.upper() not in self.instances:
            raise InputError(f"The instance {name[:60]!r} is used, but not defined.")
        return self.instances[name.upper()]

    def _numbering(self, kind: str) -> Numbering:
        """With no numbers of its own, the model can only mean those of its one instance."""
        if len(self.instances) == 1 and not len(self.numbers[kind]):
            return next(iter(self.instances.values())).numbers[kind]
        return self.numbers[kind]

    def _numbered(self, kind: str, numbers: np.ndarray, notes: list[str]) -> np.ndarray:
        numbering, numbers = self._numbering(kind), numbers[numbers != 0]
        defined = numbering.has(numbers)
        if not defined.all():
            notes.append(
                f"A set or a surface lists {numbering.what} {numbers[~defined][0]}, which is not "
                "defined, and was left out. Check that the file is complete."
            )
        return numbering.rows(numbers[defined], "a set")

    def _generated(self, kind: str, card: Card) -> np.ndarray:
        ranges = whole(card.fields().table(3), f"*{kind}")
        if np.any((ranges[:, 1] < ranges[:, 0]) & (ranges[:, 1] != 0)) or np.any(ranges < 0):
            raise InputError(f"The range of the set {card.parameters[kind][:60]!r} runs backwards.")
        numbering = self._numbering(kind)
        return union(numbering.rows_in(a, b or a, step or 1) for a, b, step in ranges.tolist())
