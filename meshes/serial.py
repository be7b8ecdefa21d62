"""From the elements of a file to one conforming mesh with its groups, on a single rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.checks import ROUNDING, location
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.elements import (
    ONE_SHAPE,
    Kind,
    label_sets,
    split_quadrilaterals,
    to_lagrange,
    topology_of,
)
from cdmsgfem.meshes.fields import SerialField, serial_fields
from cdmsgfem.meshes.membership import Membership, element_table, match_facets, merged, named
from cdmsgfem.meshes.plane import no_cells, spanning_axes


@dataclass
class SerialMesh:
    """Cells in Basix's node order. The rows of ``boundaries`` are each cell's sides in turn."""

    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    regions: Membership
    boundaries: Membership
    fields: dict[str, SerialField]
    has_neighbour: np.ndarray


def serial_mesh(file: MeshFile, notes: list[str]) -> SerialMesh:
    """The elements of the highest dimension as cells, and those one lower as groups of facets."""
    if file.dim == 0:
        raise no_cells()
    kind, nodal, nodes, source = _one_kind(file, notes)
    points = nodal[:, :3]
    if not np.isfinite(points).all(axis=1)[nodes].all():
        raise InputError("Some nodes have NaN or infinite coordinates. Generate the mesh again.")
    if kind.dim == 1:  # points beside the line show that it is only the boundary of a mesh
        spanning_axes(points[np.isfinite(points).all(axis=1)], 1, [])
    cells = (
        _welded(nodes, points) if file.may_be_unwelded and not file.kinds(kind.dim - 1) else nodes
    )
    continuous = cells is nodes

    vertices = len(topology_of(kind.shape)[0])
    first, labels = label_sets(cells[:, :vertices])
    tags, table = element_table(file, kind.dim)
    table = merged(table[source], labels, len(first))
    # A file that is converted from Gmsh lists a cell once for each of its groups.
    if not file.from_gmsh and np.any(np.bincount(labels) > np.diff(table.indptr).clip(1)):
        raise InputError(
            "Some cells are listed twice, so more than two share a facet. Remove them."
        )
    kept = np.sort(first)
    cells, nodes, source = cells[kept], nodes[kept], source[kept]
    _check_vertices(cells[:, :vertices], points, notes)
    regions = named(table[labels[kept]], tags, file.names, kind.dim, notes)
    boundaries, has_neighbour = match_facets(file, kind, cells, notes)

    used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    axes = spanning_axes(points[used], kind.dim, notes)
    at_points = SerialField(nodal[:, 3:], nodes, kind.degree, continuous)
    fields = serial_fields(file, at_points, source, axes)
    points, cells = points[used] @ axes.T, (np.cumsum(used) - 1)[cells]
    return SerialMesh(
        kind.shape, kind.degree, points, cells, regions, boundaries, fields, has_neighbour
    )


def _one_kind(file: MeshFile, notes: list[str]) -> tuple[Kind, np.ndarray, np.ndarray, np.ndarray]:
    """The kind, the points beside their arrays, the cells, and the element that each came from."""
    kinds = file.kinds(file.dim)
    shapes = {kind.shape for kind in kinds}
    if shapes == {"tetrahedron", "hexahedron"}:
        raise InputError(f"The mesh mixes tetrahedra and hexahedra. {ONE_SHAPE}")
    if len(kinds) > len(shapes) or len({kind.degree for kind in kinds}) > 1:
        raise InputError("The cells are of different orders. Mesh with one Mesh.ElementOrder.")
    nodal = np.hstack([file.points, *file.point_arrays.values()])  # a new node gets values too
    cells, sources = [], []
    for kind in kinds:
        source, nodes = file.elements(kind)
        nodes, nodal = to_lagrange(kind, nodes, nodal, file.from_gmsh)
        if kind != kinds[-1]:
            notes.append(
                "The mesh mixes triangles and quadrilaterals. "
                f"Its {len(label_sets(nodes)[0]):,} quadrilaterals were split into triangles."
            )
            source = np.repeat(source, 2)
            nodes = split_quadrilaterals(kind.degree, nodes, nodal[:, :3])
        cells.append(nodes)
        sources.append(source)
    return kinds[-1], nodal, np.vstack(cells), np.concatenate(sources)


def _welded(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Join the cells where they meet if no two share a node, as in the file of a DG function."""
    if len(cells) == 1 or np.bincount(cells.ravel()).max() > 1:
        return cells
    x = points[cells.ravel()]
    pairs = KDTree(x).query_pairs(_coincidence(x), output_type="ndarray")
    graph = csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(x), len(x)))
    places = connected_components(graph, directed=False)[1]
    first = np.unique(places, return_index=True)[1]
    return cells.ravel()[first[places]].reshape(cells.shape)


def _coincidence(x: np.ndarray) -> float:
    """The distance below which two of these points are at one place."""
    return 1e-12 * np.ptp(x, axis=0).max() + ROUNDING * np.abs(x).max()


def _check_vertices(cells: np.ndarray, points: np.ndarray, notes: list[str]) -> None:
    x = points[np.unique(cells)]
    collapsed = np.any(np.diff(np.sort(cells, axis=1), axis=1) == 0, axis=1)
    if collapsed.any():
        raise InputError(
            f"Cells that repeat a node have zero volume, or a side of zero size: there are "
            f"{collapsed.sum():,}, one near {location(points[cells[collapsed][0]])}. "
            "Remove them, or mesh that place again."
        )
    distance = KDTree(x).query(x, k=2)[0][:, 1]
    if len(twins := x[distance <= _coincidence(x)]):
        notes.append(
            f"{len(twins):,} nodes coincide with another, one at {location(twins[:1])}. The cells "
            "there are not joined, and nothing flows between them. Unless a crack is meant, "
            "join the parts in Gmsh with Coherence or BooleanFragments."
        )
