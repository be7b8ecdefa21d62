"""The regions and the boundaries that an Abaqus model's sets and surfaces stand for."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array

from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.formats.abaqus_cards import Card
from cdmsgfem.meshes.formats.abaqus_elements import Family, face_number
from cdmsgfem.meshes.formats.abaqus_sets import Scope, union
from cdmsgfem.meshes.formats.sides import Sides

ENTRY = re.compile(r'^(?=[ \t]*\S)((?:"[^"\n]*"|[^,\n])*),?([^,\n]*)', re.MULTILINE)
COMBINATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
BOUNDARIES = ("SURFACE", "NODAL", "NSET")  # of those with one name, the first that has sides holds
NOTHING = np.empty(0, np.int64)


def add_groups(file: MeshFile, families: np.ndarray, scopes: list[Scope], notes: list[str]) -> None:
    """Name the groups. A name that several scopes use follows that of its instance and a dot."""
    model = _Model(file, families, notes)
    for scope in scopes:
        scope.read_sets(model.nodes_of, notes)
        for card in scope.cards:
            if card.keyword == "SURFACE":
                model.read_surface(scope, card)
    users = Counter(key for scope in scopes for key in set().union(*scope.spellings.values()))
    groups: dict[str, np.ndarray] = {}
    for kind in "ELSET", *BOUNDARIES:
        for scope in scopes:
            for key, name in scope.spellings[kind].items():
                name = f"{scope.name}.{name}" if users[key] > 1 and scope.name else name
                groups[name] = np.append(groups.get(name, NOTHING), model.group(scope, kind, key))
    file.add_named(groups)


class _Model:
    def __init__(self, file: MeshFile, families: np.ndarray, notes: list[str]) -> None:
        self._file, self._families, self._notes = file, families, notes
        self._dim, self._dims, self._blocks = file.dim, file.element_dims(), list(file.blocks)

    @cached_property
    def _sides(self) -> Sides:
        return Sides(self._file)

    @cached_property
    def _nodes(self) -> csr_array:
        """The nodes (columns) of each element (rows)."""
        nodes = np.concatenate([block.nodes.ravel() for block in self._blocks])
        widths, counts = zip(*((kind.nodes, len(own)) for kind, own in self._blocks), strict=True)
        offsets = np.append(0, np.cumsum(np.repeat(widths, counts)))
        return csr_array((np.ones(len(nodes), bool), nodes, offsets))

    def nodes_of(self, elements: np.ndarray) -> np.ndarray:
        return union([self._nodes[elements].indices])

    def group(self, scope: Scope, kind: str, key: str) -> np.ndarray:
        """The elements of a set or a surface. Its sides are added to the file as elements."""
        if kind == "ELSET":
            return scope.members(kind, key)
        sides = self._boundary(scope, kind, key)
        if not len(sides):
            return NOTHING
        for earlier in BOUNDARIES[: BOUNDARIES.index(kind)]:
            first = self._boundary(scope, earlier, key) if key in scope.spellings[earlier] else ()
            if len(first) and not np.array_equal(first, sides):
                self._notes.append(
                    f"A surface and a node set are both named {scope.spellings[kind][key]!r}, but "
                    "differ. The boundary is the surface. Rename the set to use it too."
                )
                return NOTHING
        return self._sides.as_elements(sides)

    def _boundary(self, scope: Scope, kind: str, key: str) -> np.ndarray:
        members = scope.members(kind, key)
        if kind == "SURFACE":
            return members
        twin = kind == "NSET" and key in scope.sets["ELSET"]
        return self._sides_of_nodes(members, scope.members("ELSET", key) if twin else NOTHING)

    def _sides_of_nodes(self, nodes: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """CAE writes every set as its nodes, and under the same name the elements that touch it.

        It is a region if it has all nodes of those elements, and otherwise some of their sides.
        """
        if np.any(self._dims[elements] == self._dim - 1):
            return NOTHING
        cells = elements[self._dims[elements] == self._dim]
        if not len(cells):
            return self._sides.outer_within(nodes)
        if np.isin(self.nodes_of(cells), nodes).all():
            return NOTHING
        sides = self._sides.within(self._sides.of(cells), nodes)
        outer = sides[self._sides.is_outer[sides]]
        # Beside outer sides, one between two cells is mostly a chord across a corner.
        return outer if len(outer) else sides

    def read_surface(self, scope: Scope, card: Card) -> None:
        name, notes = card.required("NAME"), self._notes
        kind = card.option("TYPE", "ELEMENT", "NODE")
        entries = [
            (word.strip().replace('"', ""), label.strip().upper())
            for word, label in ENTRY.findall(card.data)
        ]
        operation = COMBINATIONS.get(card.option("COMBINE", *COMBINATIONS))
        if "COMBINE" in card.parameters and operation and (words := card.words()):
            owner, key = scope.locate("NODAL", words[0])
            kind = "NODAL" if key in owner.sets["NODAL"] else "SURFACE"
            parts = [scope.rows(kind, [word], notes) for word in words]
            scope.extend(kind, card, reduce(operation, parts))
        elif card.parameters.keys() & {"COMBINE", "CROP"} or kind not in ("ELEMENT", "NODE"):
            notes.append(
                f"The surface {name!r} is cropped, or is not made of elements or nodes, and was "
                "left out."
            )
            scope.extend("SURFACE", card, NOTHING)
        elif kind == "NODE":
            scope.extend("NODAL", card, scope.rows("NSET", [w for w, _ in entries if w], notes))
        else:
            by_label = defaultdict(list)
            for word, label in entries or [("", "")]:
                by_label[label].append(word)
            for label, words in by_label.items():
                if "" in words:  # a blank stands for the whole model
                    elements = np.flatnonzero(self._dims == self._dim)
                else:
                    elements = scope.rows("ELSET", words, notes)
                scope.extend("SURFACE", card, self._faces(elements, label, name))

    def _faces(self, elements: np.ndarray, label: str, surface: str) -> np.ndarray:
        """The sides that a label picks on some elements. Without one, they are the free sides."""
        parts, missed = [], np.any(self._dims[elements] < self._dim - 1)
        for family in Family:
            own = elements[self._families[elements] == family]
            cells, facets = (own[self._dims[own] == self._dim - i] for i in (0, 1))
            number = face_number(family, label)
            if number is not None:
                sides = self._sides.of_elements[cells, number]
                missed |= len(facets) > 0 or np.any(sides < 0)
                parts.append(sides[sides >= 0])
                continue
            parts.append(self._sides.of(facets))  # both sheets of a shell on a solid are one facet
            if label == ("" if family == Family.CONTINUUM else "EDGE"):
                sides = self._sides.of(cells)
                parts.append(sides[self._sides.is_outer[sides]])
            else:
                missed |= len(cells) > 0
        if missed:
            self._notes.append(
                f"The surface {surface!r} has faces {label[:60]!r} that are not sides of cells, "
                "and were left out."
            )
        return union(parts)
