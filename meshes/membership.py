"""Which cells and facets of a serial mesh are in which groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import location
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.elements import (
    Kind,
    label_sets,
    topology_of,
)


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
    file: MeshFile, kind: Kind, cells: np.ndarray, notes: list[str]
) -> tuple[Membership, np.ndarray]:
    """Match the tagged elements with the cells' sides. Also tells which cells share a side."""
    pattern = np.array(topology_of(kind.shape)[-2])
    width = pattern.shape[1]
    sides = cells[:, pattern].reshape(-1, width)
    tags, table = element_table(file, kind.dim - 1)
    is_tagged = np.diff(table.indptr) > 0
    elements, corners = [np.empty(0, int)], [sides]
    for facet in file.kinds(kind.dim - 1):
        if len(topology_of(facet.shape)[0]) == width:
            numbers, nodes = file.elements(facet)
            elements.append(numbers[is_tagged[numbers]])
            corners.append(nodes[is_tagged[numbers], :width])
    first, labels = label_sets(np.vstack(corners))
    of_sides, of_tagged = np.split(labels, [len(sides)])
    neighbours = np.bincount(of_sides, minlength=len(first))
    if neighbours.max() > 2:
        raise InputError(
            "More than two cells share the facet near "
            f"{location(file.points[sides[first[neighbours.argmax()]]])}: cells overlap, or "
            "surfaces branch. Remove the overlap (in Gmsh, with BooleanFragments), or mesh the "
            "volume and give it a Physical Volume."
        )
    if stray := np.count_nonzero(is_tagged) - np.count_nonzero(neighbours[of_tagged]):
        notes.append(
            f"{stray:,} tagged facets are not the side of any cell, and were left out. Embed an "
            "interior curve or surface (Curve{...} In Surface{...}), and put every part of the "
            "domain in a physical group."
        )
    table = merged(table[np.concatenate(elements)], of_tagged, len(first))[of_sides]
    shared = neighbours[of_sides] == 2
    names, exterior = dict(file.names), np.flatnonzero(~shared)
    for tag, members in file.node_sets.items():
        rows = exterior[np.isin(sides[exterior], members).all(axis=1)]
        if not len(rows):  # a set of single points is no boundary, and no mistake
            del names[kind.dim - 1, tag]
            continue
        column = csr_array((np.ones(len(rows), bool), (rows, 0 * rows)), (len(sides), 1))
        tags, table = [*tags, tag], csr_array(hstack([table, column]))
    boundaries = named(table, tags, names, kind.dim - 1, notes)
    return boundaries, shared.reshape(len(cells), -1).any(axis=1)


def named(
    table: csr_array,
    tags: list[int],
    names: dict[tuple[int, int], str],
    dim: int,
    notes: list[str],
) -> Membership:
    """Drop the empty groups, and let a name that has several tags stand for all of them."""
    if large := [tag for tag in tags if not -(2**31) <= tag < 2**31]:
        raise InputError(f"The tag {large[-1]} is too large. Number the groups below 2³¹.")
    rows, columns = table.nonzero()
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
            f"The groups {empty} are empty, and were left out. Format 2.2 loses its groups if it "
            "is saved with Mesh.SaveAll = 1; format 4.1 keeps them."
        )
    kept, columns = np.unique(values, return_inverse=True)
    table = csr_array((np.ones(len(rows), bool), (rows, columns)), (table.shape[0], len(kept)))
    return Membership(table, kept.tolist(), {name: tags[0] for name, tags in tags_of.items()})
