"""From the elements of a Gmsh file to one conforming mesh with its groups, on a single rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import SAVE_CELLS, location
from cdmsgfem.meshes.elements import (
    ONE_SHAPE,
    Block,
    Kind,
    label_sets,
    split_quadrilaterals,
    to_lagrange,
    topology_of,
)
from cdmsgfem.meshes.msh import MshFile


@dataclass
class Membership:
    """Which entities (rows) are in which groups (columns), with the groups' tags and names."""

    table: csr_array
    tags: list[int]
    names: dict[str, int]


@dataclass
class SerialMesh:
    """Cells in Basix's node order. The rows of ``boundaries`` are each cell's sides in turn."""

    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    regions: Membership
    boundaries: Membership


def serial_mesh(file: MshFile, notes: list[str]) -> SerialMesh:
    """The elements of the highest dimension as cells, and those one lower as groups of facets."""
    dim = max((block.kind.dim for block in file.blocks), default=0)
    if dim < 2:
        raise InputError(f"The file has no cells of dimension 2 or 3. {SAVE_CELLS}")
    blocks = [block for block in file.blocks if block.kind.dim == dim]
    tags = sorted({tag for block in blocks for tag in block.groups})
    kind, points, cells, table = _one_kind(blocks, tags, file.points, notes)

    vertices = len(topology_of(kind.shape)[0])
    first, labels = label_sets(cells[:, :vertices])
    kept = np.sort(first)
    cells, table = cells[kept], _merged(table, labels, len(first))[labels[kept]]
    _check_vertices(cells[:, :vertices], points, notes)
    regions = _named(table, tags, file.names, dim, notes)
    boundaries = _boundaries(file, kind, cells, notes)
    used, renumbered = np.unique(cells, return_inverse=True)
    cells = renumbered.reshape(cells.shape)
    return SerialMesh(kind.shape, kind.degree, points[used], cells, regions, boundaries)


def _one_kind(
    blocks: list[Block], tags: list[int], points: np.ndarray, notes: list[str]
) -> tuple[Kind, np.ndarray, np.ndarray, csr_array]:
    kinds = sorted({block.kind for block in blocks})  # a triangle comes last
    shapes = {kind.shape for kind in kinds}
    if shapes == {"tetrahedron", "hexahedron"}:
        raise InputError(f"The mesh mixes tetrahedra and hexahedra. {ONE_SHAPE}")
    if len(kinds) > len(shapes) or len({kind.degree for kind in kinds}) > 1:
        raise InputError("The cells are of different orders. Mesh with one Mesh.ElementOrder.")
    cells, tables = [], []
    for kind in kinds:
        alike = [block for block in blocks if block.kind == kind]
        nodes, points = to_lagrange(kind, np.vstack([block.nodes for block in alike]), points)
        table = _table(alike, tags)
        if kind != kinds[-1]:
            notes.append(
                "The mesh mixes triangles and quadrilaterals. "
                f"Its {len(label_sets(nodes)[0]):,} quadrilaterals were split into triangles."
            )
            table = table[np.repeat(np.arange(len(nodes)), 2)]
            nodes = split_quadrilaterals(kind.degree, nodes, points)
        cells.append(nodes)
        tables.append(table)
    return kinds[-1], points, np.vstack(cells), csr_array(vstack(tables))


def _table(blocks: list[Block], tags: list[int]) -> csr_array:
    pairs = [(row, tag) for row, block in enumerate(blocks) for tag in block.groups]
    rows, values = np.array(pairs, dtype=int).reshape(-1, 2).T
    entries = np.ones(len(rows), bool), (rows, np.searchsorted(tags, values))
    counts = [len(block.nodes) for block in blocks]
    return csr_array(entries, (len(blocks), len(tags)))[np.repeat(np.arange(len(blocks)), counts)]


def _merged(table: csr_array, labels: np.ndarray, count: int) -> csr_array:
    """One row for each label: the union of the rows that bear it."""
    rows, columns = table.nonzero()
    return csr_array((np.ones(len(rows), bool), (labels[rows], columns)), (count, table.shape[1]))


def _check_vertices(cells: np.ndarray, points: np.ndarray, notes: list[str]) -> None:
    x = points[np.unique(cells)]
    if not np.isfinite(x).all():
        raise InputError("Some nodes have NaN or infinite coordinates. Generate the mesh again.")
    collapsed = np.any(np.diff(np.sort(cells, axis=1), axis=1) == 0, axis=1)
    if collapsed.any():
        raise InputError(
            f"Cells that repeat a node have zero volume, or a side of zero size: there are "
            f"{collapsed.sum():,}, one near {location(points[cells[collapsed][0]])}. "
            "Remove them, or mesh that place again."
        )
    distance = KDTree(x).query(x, k=2)[0][:, 1]
    if len(twins := x[distance <= 1e-12 * np.ptp(x, axis=0).max()]):
        notes.append(
            f"{len(twins):,} nodes coincide with another, one at {location(twins[:1])}. The cells "
            "there are not joined, and nothing flows between them. Unless a crack is meant, "
            "join the parts in Gmsh with Coherence or BooleanFragments."
        )


def _boundaries(file: MshFile, kind: Kind, cells: np.ndarray, notes: list[str]) -> Membership:
    """Match the tagged elements with the cells' sides, by their vertices."""
    pattern = np.array(topology_of(kind.shape)[-2])
    width = pattern.shape[1]
    sides = cells[:, pattern].reshape(-1, width)
    tagged = [block for block in file.blocks if block.kind.dim == kind.dim - 1 and block.groups]
    tags = sorted({tag for block in tagged for tag in block.groups})
    fitting = [block for block in tagged if len(topology_of(block.kind.shape)[0]) == width]
    first, labels = label_sets(np.vstack([sides, *(block.nodes[:, :width] for block in fitting)]))
    of_sides, of_tagged = np.split(labels, [len(sides)])
    neighbours = np.bincount(of_sides, minlength=len(first))
    if neighbours.max() > 2:
        raise InputError(
            "More than two cells share the facet near "
            f"{location(file.points[sides[first[neighbours.argmax()]]])}: cells overlap, or "
            "surfaces branch. Remove the overlap (in Gmsh, with BooleanFragments), or mesh the "
            "volume and give it a Physical Volume."
        )
    if stray := sum(len(block.nodes) for block in tagged) - np.count_nonzero(neighbours[of_tagged]):
        notes.append(
            f"{stray:,} tagged facets are not the side of any cell, and were left out. Embed an "
            "interior curve or surface (Curve{...} In Surface{...}), and put every part of the "
            "domain in a physical group."
        )
    table = _merged(_table(fitting, tags), of_tagged, len(first))[of_sides]
    return _named(table, tags, file.names, kind.dim - 1, notes)


def _named(
    table: csr_array,
    tags: list[int],
    names: dict[tuple[int, int], str],
    dim: int,
    notes: list[str],
) -> Membership:
    """Drop the empty groups, and let a name that has several tags stand for all of them."""
    rows, columns = table.nonzero()
    values = np.array(tags, dtype=int)[columns]
    tags = np.unique(values).tolist()
    if tags and tags[-1] >= 2**31:
        raise InputError(f"The tag {tags[-1]} is too large. Number the groups below 2³¹.")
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
