"""Abaqus and CalculiX input files: parts, their instances, and the nodes and elements of each.

meshio's reader is not used. In silence, it drops the rows after a comment, and gives a set the
wrong elements unless every *Element card has one. It also lacks the elements of heat transfer.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.formats.abaqus_cards import CHANGES, CONSTRAINTS, GENERATORS, Card, cards
from cdmsgfem.meshes.formats.abaqus_elements import (
    AXISYMMETRIC,
    element_rows,
    element_type,
    ends_first,
    numbers_only,
)
from cdmsgfem.meshes.formats.abaqus_groups import add_groups
from cdmsgfem.meshes.formats.abaqus_sets import LEFT_OUT, Scope
from cdmsgfem.meshes.formats.safety import Numbering, require_memory_for, whole
from cdmsgfem.meshes.remedies import remedy


def read_abaqus(path: Path, notes: list[str]) -> MeshFile:
    """Sets of cells are regions. Surfaces, and sets of facets or of nodes, are boundaries."""
    deck = cards(path, notes)
    _check_keywords({card.keyword for card in deck}, notes)
    model, instances = _scopes(deck)
    mesh = _Mesh(notes)
    require_memory_for(
        data_bytes=sum(len(card.data) for scope in instances for card in scope.cards)
    )
    filled = [scope.name for scope in instances if mesh.add(scope, with_elements=True)]
    # Beside instances, the model's own nodes and elements are reference points and connectors.
    mesh.add(model, with_elements=not filled)
    if len(filled) > 1:
        notes.append(
            f"The instances {filled} share no nodes, so nothing flows between them. If they are "
            "one body, merge them into one part."
        )
    if mesh.left_out:
        left_out = f"The elements of the types {sorted(mesh.left_out)} are no part of a domain"
        if not mesh.blocks:
            raise InputError(f"{left_out}, and there are no others. {remedy('no cells', 'abaqus')}")
        notes.append(f"{left_out}, and were left out. Nothing flows through them.")
    file = MeshFile("abaqus", np.vstack(mesh.points), mesh.blocks)
    if file.blocks:
        add_groups(file, np.concatenate(mesh.families), [*instances, model], notes)
    return file


def _check_keywords(keywords: set[str], notes: list[str]) -> None:
    if found := keywords.intersection(GENERATORS):
        raise InputError(f"*{min(found)} is not supported. List every node and element.")
    if "NODE" not in keywords:
        raise InputError("This is not an Abaqus mesh: it has no *Node card. Convert it.")
    if found := keywords.intersection(CONSTRAINTS):
        notes.append(
            f"Constraints (*{', *'.join(sorted(found))}) are left out: tied or periodic surfaces "
            "are not joined, and each is a boundary of its own. Merge the nodes of tied surfaces."
        )
    for keyword in sorted(keywords.intersection(CHANGES)):
        notes.append(f"*{keyword} was ignored: the mesh is the one that the deck lists.")


def _scopes(deck: list[Card]) -> tuple[Scope, list[Scope]]:
    """The cards outside all parts, and those of each instance after those of its part."""
    model = Scope("", [])
    parts: list[Scope] = []
    instances: list[Scope] = []
    current = model
    for card in deck:
        if card.keyword in ("PART", "INSTANCE"):
            current = Scope(card.parameters.get("NAME", ""), [card])
            (parts if card.keyword == "PART" else instances).append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE", "ASSEMBLY"):
            current = model
        else:
            current.cards.append(card)
    by_name = {part.name.upper(): part for part in parts}
    for instance in instances:
        name = instance.cards[0].required("PART")
        if name.upper() not in by_name:
            raise InputError(f"The part {name[:60]!r} has an instance, but is not defined.")
        instance.cards += by_name[name.upper()].cards
    if len(parts) > 1 and not instances:
        raise InputError("The model has several parts, and no *Instance of any. Add an assembly.")
    model.instances = {scope.name.upper(): scope for scope in instances or parts}
    if len(model.instances) < len(instances):
        raise InputError("Two instances have one name. Rename one.")
    return model, instances or parts


class _Mesh:
    """The points and the elements of all scopes, numbered through."""

    def __init__(self, notes: list[str]) -> None:
        self.points: list[np.ndarray] = []
        self.blocks: list[Block] = []
        self.families: list[np.ndarray] = []
        self.left_out: set[str] = set()
        self._notes, self._points, self._elements = notes, 0, 0

    def add(self, scope: Scope, with_elements: bool) -> bool:
        """Follow a scope's *Node and *Element cards. True if it has elements to keep."""
        points, first_block = self._add_nodes(scope), len(self.blocks)
        numbers, rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for card in scope.cards:
            if card.keyword == "ELEMENT":
                own, places = self._add_elements(card, scope, points, with_elements)
                scope.extend("ELSET", card, places)
                numbers.append(own)
                rows.append(places)
        scope.numbers["ELSET"] = Numbering(np.concatenate(numbers), "element", np.concatenate(rows))
        filled = len(self.blocks) > first_block
        self.points.append(
            _placed(points, scope.cards) if filled else np.full(points.shape, np.nan)
        )
        self._points += len(points)
        return filled

    def _add_nodes(self, scope: Scope) -> np.ndarray:
        tables, origin, axes = [], np.zeros(3), np.eye(3)
        for card in scope.cards:
            if card.keyword == "SYSTEM":
                origin, axes = _system(card)
            elif card.keyword == "NODE":
                own, x = _node_table(card, self._notes)
                tables.append((card, own, origin + x @ axes))
        numbers = np.concatenate([np.empty(0, np.int64), *(own for _, own, _ in tables)])
        points = np.vstack([np.empty((0, 3)), *(x for _, _, x in tables)])
        numbers, last = np.unique(numbers[::-1], return_index=True)  # a later definition holds
        nodes = Numbering(numbers, "node", self._points + np.arange(len(numbers)))
        scope.numbers["NSET"] = nodes
        for card, own, _ in tables:
            scope.extend("NSET", card, nodes.rows(own, "a set"))
        return points[::-1][last]

    def _add_elements(
        self, card: Card, scope: Scope, points: np.ndarray, wanted: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        name = "".join(card.required("TYPE").split()).upper()
        if not wanted or not (known := element_type(name)):
            numbers = numbers_only(card)
            self.left_out.add(name[:60])
            return numbers, np.full(len(numbers), LEFT_OUT)
        family, kind = known
        numbers, nodes = element_rows(card, family, kind, self._notes)
        nodes = scope.numbers["NSET"].rows(nodes, "an element")
        if kind.dim == 1 and kind.nodes == 3:
            nodes = self._points + ends_first(nodes - self._points, points)
        if re.match(AXISYMMETRIC, name):
            self._notes.append(
                "The axisymmetric elements were read as a plane, with r as x and z as y. "
                "Equations on it are planar, unless their data are multiplied by r."
            )
        if len(nodes):
            self.blocks.append(Block(kind, nodes))
            self.families.append(np.full(len(nodes), family, np.int8))
        self._elements += len(nodes)
        return numbers, np.arange(self._elements - len(nodes), self._elements)


def _node_table(card: Card, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the coordinates. A shell's normal may follow them."""
    if card.option("SYSTEM", "R") != "R":
        raise InputError("*Node, system= gives coordinates that are not rectangular. Convert them.")
    fields = card.fields()
    table = fields.table(7)
    normals = np.linalg.norm(table[:, 4:], axis=1)
    odd = (fields.ends - fields.starts > 7) | ((normals > 0) & (abs(normals - 1) > 0.01))
    if odd.any():
        notes.append(
            f"Node {table[odd][0, 0]:.0f} has more than three coordinates, and the rest were "
            "ignored. Decimals need a point, not a comma."
        )
    return whole(table[:, 0], "*NODE"), table[:, 1:4]


def _system(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, from the origin, a point along x and a point in the x-y plane."""
    lines = card.fields()
    first, second = np.vstack([lines.table(6), np.zeros((2, 6))])[:2]
    origin, along, beside = first[:3], first[3:] - first[:3], second[:3] - first[:3]
    if not len(lines.starts) or lines.ends[0] - lines.starts[0] <= 3:
        return origin, np.eye(3)
    z = np.cross(along, beside) if len(lines.starts) > 1 else np.array([0.0, 0.0, 1.0])
    y = np.cross(z, along)
    if not y.any():
        raise InputError("The points of a *System span no axes. Move them apart.")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: np.ndarray, cards: list[Card]) -> np.ndarray:
    """The points where the instance puts them: moved, then turned about an axis."""
    if cards[0].keyword != "INSTANCE":
        return points
    move, turn = np.vstack([cards[0].fields().table(7), np.zeros((2, 7))])[:2]
    if move[3:].any():  # a turn alone
        move, turn = turn, move
    points, start, axis, angle = points + move[:3], turn[:3], turn[3:6] - turn[:3], turn[6]
    if not angle:
        return points
    if not axis.any():
        raise InputError("An *Instance is turned about an axis of no length. Move its ends apart.")
    rotation = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
    return start + rotation.apply(points - start)
