"""From the elements of a file to one conforming mesh with its groups, on a single rank."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes.contents import MeshFile
from cdmsgfem.meshes.elements import (
    SIMPLICES,
    Kind,
    label_sets,
    lagrange,
    repeats,
    split_quadrilaterals,
    to_lagrange,
)
from cdmsgfem.meshes.fields import SerialField, serial_fields
from cdmsgfem.meshes.formats.tags import BOOKKEEPING, lost_values
from cdmsgfem.meshes.geometry import location
from cdmsgfem.meshes.joining import conforming_nodes, first_at_place
from cdmsgfem.meshes.membership import Membership, element_table, match_facets, merged, named
from cdmsgfem.meshes.plane import no_cells, spanning_axes
from cdmsgfem.meshes.remedies import Format, remedy
from cdmsgfem.meshes.tetrahedra import Splitter

FARTHEST = 1e50  # so that the square of a volume does not overflow
ELEMENTS = ("point elements", "line elements", "surface elements")
PLURALS = {"hexahedron": "hexahedra", "tetrahedron": "tetrahedra"}


@dataclass
class SerialMesh:
    """Cells in Basix's node order. The rows of ``boundaries`` are each cell's sides in turn."""

    format: Format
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
        raise no_cells(file.format)
    _check_points(file)
    _note_lower_dimensions(file, notes)
    welded = _welded(file)
    place = np.arange(len(file.points)) if welded is None else welded
    kind = _common_kind(file, place)
    mixed = any(own.shape != kind.shape for own in file.kinds(kind.dim))
    splitter = Splitter(file, place) if mixed and kind.dim == 3 else None
    nodal, nodes, source = _as_kind(file, kind, splitter, notes)
    cells = np.append(place, np.arange(len(place), len(nodal)))[nodes]

    first, labels = label_sets(cells[:, : kind.vertices])
    tags, table = element_table(file, kind.dim)
    table = merged(table[source], labels, len(first))
    # A file that is converted from Gmsh lists a cell once for each of its groups.
    if file.format != "gmsh" and np.any(np.bincount(labels) > np.diff(table.indptr).clip(1)):
        raise InputError(
            "Some cells are listed twice, so more than two share a facet. Remove them."
        )
    kept = np.sort(first)
    cells, nodes, source = cells[kept], nodes[kept], source[kept]
    _note_cracks(cells[:, : kind.vertices], nodal[:, :3], file.format, notes)
    regions = named(table[labels[kept]], tags, file, kind.dim, notes)
    boundaries, has_neighbour = match_facets(file, kind, cells, nodal[:, :3], splitter, notes)
    if kind.degree > 1:
        joined = conforming_nodes(kind, cells, nodal[:, :3], len(place), file.format)
        if welded is None:
            _note_joined(
                nodal[np.unique(cells[(joined != cells) & (cells < len(place))]), :3], notes
            )
        cells = joined

    used = np.bincount(cells.ravel(), minlength=len(nodal)) > 0
    axes = spanning_axes(nodal[used, :3], kind.dim, file.format, notes)
    continuous = welded is None
    at_points = SerialField(nodal[:, 3:], cells if continuous else nodes, kind.degree, continuous)
    fields = serial_fields(file, at_points, source, axes, notes)
    points, cells = nodal[used, :3] @ axes.T, (np.cumsum(used) - 1)[cells]
    return SerialMesh(
        file.format,
        kind.shape,
        kind.degree,
        points,
        cells,
        regions,
        boundaries,
        fields,
        has_neighbour,
    )


def _check_points(file: MeshFile) -> None:
    dim, sound = file.dim, np.all(abs(file.points) < FARTHEST, axis=1)
    if not all(sound[nodes].all() for kind, nodes in file.blocks if kind.dim == dim):
        raise InputError(
            f"Some nodes have coordinates that are NaN, infinite or beyond {FARTHEST:g}. Generate "
            "the mesh again."
        )
    file.points[~sound] = np.nan
    if dim == 1:  # points beside the line show that it is only the boundary of a mesh
        spanning_axes(file.points[sound], 1, file.format, [])


def _note_lower_dimensions(file: MeshFile, notes: list[str]) -> None:
    """Say which elements of a lower dimension than the cells, and which of their values, are lost.

    Gmsh's elements outside any group only outline the geometry, so they need no word.
    """
    dims, top = file.element_dims(), file.dim
    in_group = np.zeros(len(dims), bool)
    for members in file.groups.values():
        in_group[members] = True
    lost = np.where(in_group, dims < top - 1, (dims < top) & (file.format != "gmsh"))
    if lost.any():
        counts = [f"{ELEMENTS[d]} ({n:,})" for d, n in enumerate(np.bincount(dims[lost])) if n]
        names = sorted({name for (d, _), name in file.names.items() if d < top - 1})
        notes.append(
            f"The file's {' and '.join(counts)} were left out"
            + (f", with the groups {names}" if names else "")
            + f". Of a {top}D mesh, only the cells and the groups of facets are read."
        )
    if arrays := [
        name
        for name, values in file.cell_arrays.items()
        if name not in file.tag_arrays
        and not re.match(BOOKKEEPING, name)
        and np.isfinite(values[dims[: len(values)] < top]).any()
    ]:
        notes.append(lost_values(arrays))


def _welded(file: MeshFile) -> np.ndarray | None:
    """The point that stands for each, if the cells of a VTK file have their own copies of points.

    That is so if no two cells share a point, as in a DG function's file. FloPy's polyhedra may
    share points within a column, so for polyhedra it is enough that each has a copied point.
    """
    dim = file.dim
    cells = [nodes[:, : kind.vertices] for kind, nodes in file.blocks if kind.dim == dim]
    if file.format != "vtk" or file.kinds(dim - 1) or sum(map(len, cells)) == 1:
        return None
    uses = np.bincount(np.concatenate([nodes.ravel() for nodes in cells]))
    if uses.max() > 1 and not file.from_polyhedra:
        return None
    vertices = np.flatnonzero(uses)
    place = np.arange(len(file.points))
    place[vertices] = vertices[first_at_place(file.points[vertices])]
    is_copied = np.bincount(place)[place] > 1
    if uses.max() > 1 and not all(is_copied[nodes].any(axis=1).all() for nodes in cells):
        return None
    return place


def _common_kind(file: MeshFile, place: np.ndarray) -> Kind:
    """The cells' own kind if DOLFINx can solve on it, and otherwise the simplex."""
    kinds = file.kinds(file.dim)
    shapes, degree = {kind.shape for kind in kinds}, kinds[0].degree
    if any(kind.degree != degree for kind in kinds):
        raise InputError(
            f"The cells are of different orders. {remedy('mixed orders', file.format)}"
        )
    split = len(shapes) > 1 or bool(shapes & {"prism", "pyramid"})
    for kind in kinds:
        vertices = place[file.elements(kind)[1][:, : kind.vertices]]
        collapsed = repeats(vertices)
        if collapsed.any() and (kind.shape in SIMPLICES or degree > 1):
            raise _collapsed(file.points[vertices[collapsed]])
        split |= bool(collapsed.any())  # as some programs write a triangle, a prism or a pyramid
        if kind.shape == "quadrilateral" and degree == 1:
            split |= _any_concave(file.points[vertices])
    shape = SIMPLICES[file.dim - 1] if split else kinds[0].shape
    if shape == "tetrahedron" and split and degree > 2:
        raise InputError("Mixed 3D cells are split up to order 2 only. Use cells of order 1 or 2.")
    return Kind(shape, file.dim, degree, lagrange(shape, degree).dim)


def _any_concave(x: np.ndarray) -> bool:
    """Whether det J of a quadrilateral changes sign at just one corner. Two triangles fill it."""
    edges = np.roll(x, -1, axis=1) - x
    normals = np.cross(edges, np.roll(edges, -1, axis=1))
    total = normals.sum(axis=1)
    shares = np.einsum("cvi,ci->cv", normals, total)
    is_reflex = shares < -1e-14 * np.sum(total**2, axis=1, keepdims=True)
    return bool(np.any(is_reflex.sum(axis=1) == 1))


def _collapsed(x: np.ndarray) -> InputError:
    return InputError(
        f"Cells that repeat a node have zero volume, or a side of zero size: there are {len(x):,}, "
        f"one near {location(x[0])}. Remove them, or mesh that place again."
    )


def _as_kind(
    file: MeshFile, target: Kind, splitter: Splitter | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points beside their arrays, the cells, and the element that each came from."""
    nodal = np.hstack([file.points, *file.point_arrays.values()])  # a new node gets values too
    cells, sources, counts = [], [], []
    for kind in file.kinds(file.dim):
        source, nodes = file.elements(kind)
        nodes, nodal = to_lagrange(kind, nodes, nodal, file.format == "gmsh")
        if kind.shape != target.shape:
            whole = nodes
            if splitter:
                nodes, parents, nodal = splitter.cells(kind, whole, nodal)
            else:
                nodes, parents = split_quadrilaterals(kind.degree, whole, nodal[:, :3])
            count = len(label_sets(whole[:, : kind.vertices])[0])
            counts.append(f"{_plural(kind)} ({count:,})")
            if (flat := np.bincount(parents, minlength=len(whole)) == 0).all():
                raise _collapsed(nodal[whole, :3])
            if flat.any():
                notes.append(
                    f"{flat.sum():,} {_plural(kind)} repeat so many nodes that they are flat, and "
                    f"were left out: one is near {location(nodal[whole[flat.argmax()], :3])}."
                )
            source = source[parents]
        cells.append(nodes)
        sources.append(source)
    if counts:
        notes.append(
            "The mesh has cells of several shapes, or of one that cannot be solved on. Its "
            f"{', '.join(counts)} were split into {_plural(target)}, which keep their regions, "
            "boundaries and fields."
        )
    return nodal, np.vstack(cells), np.concatenate(sources)


def _plural(kind: Kind) -> str:
    return PLURALS.get(kind.shape, kind.shape + "s")


def _note_joined(twins: np.ndarray, notes: list[str]) -> None:
    if len(twins):
        notes.append(
            f"{len(twins):,} nodes on edges or faces were joined with those of a neighbour at the "
            f"same place, one at {location(twins[:1])}."
        )


def _note_cracks(
    cells: np.ndarray, points: np.ndarray, file_format: Format, notes: list[str]
) -> None:
    x = points[np.flatnonzero(np.bincount(cells.ravel()))]
    first = first_at_place(x)
    if len(twins := x[np.bincount(first)[first] > 1]):
        notes.append(
            f"{len(twins):,} nodes coincide with another, one at {location(twins[:1])}. The cells "
            "there are not joined, and nothing flows between them. Unless a crack is meant, "
            + remedy("crack", file_format)
        )
