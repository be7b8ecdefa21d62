"""Which cells and facets of a serial mesh are in which groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.elements import Kind, label_sets, topology_of
from cdmsgfem.meshes.geometry import location
from cdmsgfem.meshes.remedies import remedy
from cdmsgfem.meshes.tetrahedra import Splitter


@dataclass
class Membership:
    """Which entities (rows) are in which groups (columns), with the groups' tags and names."""

    table: csr_array
    tags: list[int]
    names: dict[str, int]


def element_table(file: MeshFile, dim: int) -> tuple[list[int], csr_array]:
    """The tags of a dimension, and which of all elements (rows) bear them (columns)."""
    tags = sorted(tag for own, tag in file.groups if own == dim)
    members = [file.groups[dim, tag] for tag in tags]
    rows = np.concatenate([np.empty(0, int), *members])
    columns = np.repeat(np.arange(len(tags)), list(map(len, members)))
    shape = len(file.element_dims()), len(tags)
    return tags, csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def merged(table: csr_array, labels: np.ndarray, count: int) -> csr_array:
    """One row for each label: the union of the rows that bear it."""
    rows, columns = table.nonzero()
    return csr_array((np.ones(len(rows), bool), (labels[rows], columns)), (count, table.shape[1]))


def match_facets(
    file: MeshFile,
    kind: Kind,
    cells: np.ndarray,
    points: np.ndarray,
    splitter: Splitter | None,
    notes: list[str],
) -> tuple[Membership, np.ndarray]:
    """Match the tagged elements with the cells' sides. Also tells which cells share a side."""
    pattern = np.array(topology_of(kind.shape)[-2])
    width = pattern.shape[1]
    sides = cells[:, pattern].reshape(-1, width)
    tags, table = element_table(file, kind.dim - 1)
    is_tagged = np.diff(table.indptr) > 0
    elements, corners = [np.empty(0, int)], [sides]
    for facet in file.kinds(kind.dim - 1):
        numbers, nodes = file.elements(facet)
        numbers, nodes = numbers[is_tagged[numbers]], nodes[is_tagged[numbers], : facet.vertices]
        if splitter and facet.vertices == 4:
            nodes, parents = splitter.faces(nodes)
            is_tagged[numbers] = False  # a face that has collapsed to an edge is not missed
            numbers = numbers[parents]
            is_tagged[numbers] = True
        if nodes.shape[1] == width:
            elements.append(numbers)
            corners.append(nodes)
    first, labels = label_sets(np.vstack(corners))
    of_sides, of_tagged = np.split(labels, [len(sides)])
    neighbours = np.bincount(of_sides, minlength=len(first))
    if neighbours.max() > 2:
        raise InputError(
            "More than two cells share the facet near "
            f"{location(points[sides[first[neighbours.argmax()]]])}: cells overlap, or surfaces "
            f"branch. {remedy('overlap', file.format)}"
        )
    tagged = np.concatenate(elements)
    is_tagged[tagged[neighbours[of_tagged] > 0]] = False
    if stray := np.count_nonzero(is_tagged):
        notes.append(
            f"{stray:,} tagged facets are not the side of any cell, and were left out. "
            + remedy("stray facets", file.format)
        )
    table = merged(table[tagged], of_tagged, len(first))[of_sides]
    shared = neighbours[of_sides] == 2
    return named(table, tags, file, kind.dim - 1, notes), shared.reshape(len(cells), -1).any(axis=1)


def named(
    table: csr_array, tags: list[int], file: MeshFile, dim: int, notes: list[str]
) -> Membership:
    """Drop the empty groups, and let a name that has several tags stand for all of them."""
    if large := [tag for tag in tags if not -(2**31) <= tag < 2**31]:
        raise InputError(f"The tag {large[-1]} is too large. Number the groups below 2³¹.")
    rows, columns = table.nonzero()
    names = file.names
    values = np.array(tags, dtype=int)[columns]
    tags = np.unique(values).tolist()
    tags_of: dict[str, list[int]] = {}
    for tag in tags:
        if (dim, tag) in names:
            tags_of.setdefault(names[dim, tag], []).append(tag)
    for name, shared in tags_of.items():
        if len(shared) > 1:
            values[np.isin(values, shared)] = shared[0]
            notes.append(
                f"The groups {shared} are all named {name!r}, and were joined in the first."
            )
    if empty := sorted({name for (d, _), name in names.items() if d == dim} - set(tags_of)):
        notes.append(
            f"The groups {empty} are empty, and were left out. "
            + remedy("empty groups", file.format)
        )
    kept, columns = np.unique(values, return_inverse=True)
    table = csr_array((np.ones(len(rows), bool), (rows, columns)), (table.shape[0], len(kept)))
    return Membership(table, kept.tolist(), {name: tags[0] for name, tags in tags_of.items()})
