"""The element types of mesh files, and their conversion to the Lagrange cells of DOLFINx."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from cdmsgfem.errors import InputError


class Kind(NamedTuple):
    shape: str
    dim: int
    degree: int
    nodes: int


KINDS = {
    15: Kind("point", 0, 1, 1),
    1: Kind("interval", 1, 1, 2),
    8: Kind("interval", 1, 2, 3),
    26: Kind("interval", 1, 3, 4),
    2: Kind("triangle", 2, 1, 3),
    9: Kind("triangle", 2, 2, 6),
    21: Kind("triangle", 2, 3, 10),
    3: Kind("quadrilateral", 2, 1, 4),
    16: Kind("quadrilateral", 2, 2, 8),
    10: Kind("quadrilateral", 2, 2, 9),
    36: Kind("quadrilateral", 2, 3, 16),
    4: Kind("tetrahedron", 3, 1, 4),
    11: Kind("tetrahedron", 3, 2, 10),
    29: Kind("tetrahedron", 3, 3, 20),
    5: Kind("hexahedron", 3, 1, 8),
    17: Kind("hexahedron", 3, 2, 20),
    12: Kind("hexahedron", 3, 2, 27),
}
PRISMS, PYRAMIDS = (6, 13, 18, 90), (7, 14, 19, 118)
SHAPES = {kind.shape: kind.dim for kind in KINDS.values()}
HIGHEST_DEGREE = 8
ONE_SHAPE = (
    "Mesh it with tetrahedra alone or hexahedra alone: in Gmsh, remove Recombine, or set "
    "Mesh.SubdivisionAlgorithm = 2."
)


def kind_of(gmsh_type: int) -> Kind:
    """The kind of element that Gmsh numbers so."""
    if gmsh_type in PRISMS + PYRAMIDS:
        raise _unsupported("prism" if gmsh_type in PRISMS else "pyramid")
    if gmsh_type not in KINDS:
        raise InputError(
            f"Gmsh's element type {gmsh_type} is not supported. Mesh with Mesh.ElementOrder = 1 "
            "or 2. Order 3 is read too, except for hexahedra and incomplete elements."
        )
    return KINDS[gmsh_type]


@cache
def kind_with(shape: str, nodes: int) -> Kind:
    """The kind of element that has this shape and so many nodes."""
    if shape not in SHAPES:
        raise _unsupported({"wedge": "prism"}.get(shape, shape))
    for kind in KINDS.values():
        if (kind.shape, kind.nodes) == (shape, nodes):
            return kind
    dim = SHAPES[shape]
    simplex = shape not in ("quadrilateral", "hexahedron")
    for degree in range(3, HIGHEST_DEGREE + 1):
        if nodes == (math.comb(degree + dim, dim) if simplex else (degree + 1) ** dim):
            return Kind(shape, dim, degree, nodes)
    raise InputError(f"A {shape} of {nodes} nodes is not supported. Use cells of order 1 or 2.")


def _unsupported(shape: str) -> InputError:
    return InputError(f"The mesh has {shape}s, which are not supported. {ONE_SHAPE}")


def swap_upright_edges(nodes: np.ndarray, degree: int) -> np.ndarray:
    """Convert Lagrange hexahedra between VTK's node order and that of its files before 2.1."""
    order = np.arange(nodes.shape[1])
    last_two = slice(8 + 10 * (degree - 1), 8 + 12 * (degree - 1))
    order[last_two] = np.roll(order[last_two], degree - 1)
    return nodes[:, order]


def topology_of(shape: str) -> list[list[list[int]]]:
    """The vertices of the reference cell's entities, by dimension."""
    return basix.topology(basix.CellType[shape])


def label_sets(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows as sets of nodes: the first row of each set, and the set of each row."""
    base = int(rows.max(initial=0)) + 1
    key = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if int(key.max(initial=0)) >= 2**62 // base:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    _, first, labels = np.unique(key, return_index=True, return_inverse=True)
    return first, labels


def to_lagrange(
    kind: Kind, nodes: np.ndarray, points: np.ndarray, from_gmsh: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The cells in Basix's node order, and the points, with those added that the cells lack."""
    count = _lagrange(kind.shape, kind.degree).dim
    order = np.array((cell_perm_array if from_gmsh else cell_perm_vtk)(to_type(kind.shape), count))
    nodes = nodes[:, order[: kind.nodes]]
    return (nodes, points) if kind.nodes == count else _complete(kind, nodes, points)


def _complete(kind: Kind, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give 8-node and 20-node cells their centres, where the serendipity map puts them.

    The centre of a face is ½ Σ midpoints of edges − ¼ Σ vertices, and that of a hexahedron is
    ¼ Σ midpoints of edges − ¼ Σ vertices. The shape of the cell does not change.
    """
    parts = basix.cell.sub_entity_connectivity(basix.CellType[kind.shape])
    for dim in range(2, kind.dim + 1):
        vertices = np.concatenate([nodes[:, part[0]] for part in parts[dim]])
        edges = np.concatenate([nodes[:, 2**kind.dim + np.array(part[1])] for part in parts[dim]])
        first, labels = label_sets(vertices)
        centres = points[edges[first]].sum(1) / 2 ** (dim - 1) - points[vertices[first]].sum(1) / 4
        nodes = np.hstack([nodes, len(points) + labels.reshape(-1, len(nodes)).T])
        points = np.vstack([points, centres])
    return nodes, points


def split_quadrilaterals(degree: int, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Two triangles in turn for each quadrilateral, cut along the diagonal that halves it best."""
    square = _lagrange("quadrilateral", degree).points
    triangle = _lagrange("triangle", degree).points
    cuts, smaller_areas = [], []
    for halves in ((0, 1, 3), (0, 3, 2)), ((0, 1, 2), (1, 3, 2)):
        corners = square[np.array(halves)]
        images = corners[:, :1] + triangle @ (corners[:, 1:] - corners[:, :1])
        cuts.append(np.linalg.norm(images[:, :, None] - square, axis=-1).argmin(-1))
        x = points[nodes[:, np.array(halves)]]
        normals = np.cross(x[:, :, 1] - x[:, :, 0], x[:, :, 2] - x[:, :, 0])
        # Signed, so that a cut outside a non-convex cell loses.
        smaller_areas.append(np.einsum("chi,ci->ch", normals, normals.sum(1)).min(1))
    first = (smaller_areas[0] >= smaller_areas[1])[:, None, None]
    return np.where(first, nodes[:, cuts[0]], nodes[:, cuts[1]]).reshape(-1, len(triangle))


def _lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )
