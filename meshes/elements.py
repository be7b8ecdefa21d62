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

    @property
    def vertices(self) -> int:
        return len(topology_of(self.shape)[0])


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
    6: Kind("prism", 3, 1, 6),
    18: Kind("prism", 3, 2, 15),
    13: Kind("prism", 3, 2, 18),
    7: Kind("pyramid", 3, 1, 5),
    19: Kind("pyramid", 3, 2, 13),
    14: Kind("pyramid", 3, 2, 14),
}
SHAPES = {kind.shape: kind.dim for kind in KINDS.values()}
SIMPLICES = ("interval", "triangle", "tetrahedron")
HIGHEST_DEGREE = 8
# The vertices round each side, numbered as files number them, and in the order of Abaqus's faces.
FACES: dict[str, list[tuple[int, ...]]] = {
    "interval": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "prism": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}
# Where VTK and where Gmsh list each node of Basix's quadratic cell; DOLFINx lacks some of these.
NODE_ORDERS = {
    "prism": ([*range(6), 6, 8, 12, 7, 13, 14, 9, 11, 10, 15, 17, 16], [*range(18)]),
    "pyramid": (
        [0, 1, 3, 2, 4, 5, 8, 9, 6, 10, 7, 12, 11, 13],
        [0, 1, 3, 2, 4, 5, 6, 7, 8, 9, 10, 12, 11, 13],
    ),
}


def kind_of(gmsh_type: int) -> Kind:
    """The kind of element that Gmsh numbers so."""
    if gmsh_type not in KINDS:
        raise InputError(
            f"Gmsh's element type {gmsh_type} is not supported. Mesh with Mesh.ElementOrder = 1 "
            "or 2. Order 3 is read too, for complete lines, faces and tetrahedra."
        )
    return KINDS[gmsh_type]


@cache
def kind_with(shape: str, nodes: int) -> Kind:
    """The kind of element that has this shape and so many nodes."""
    if shape not in SHAPES:
        raise InputError(
            f"Cells of the type {shape!r} are not supported. Split them into triangles or "
            "tetrahedra."
        )
    for kind in KINDS.values():
        if (kind.shape, kind.nodes) == (shape, nodes):
            return kind
    dim = SHAPES[shape]
    for degree in () if shape in NODE_ORDERS else range(3, HIGHEST_DEGREE + 1):
        if nodes == (math.comb(degree + dim, dim) if shape in SIMPLICES else (degree + 1) ** dim):
            return Kind(shape, dim, degree, nodes)
    raise InputError(f"A {shape} of {nodes} nodes is not supported. Use cells of order 1 or 2.")


def swap_upright_edges(nodes: np.ndarray, degree: int) -> np.ndarray:
    """Convert Lagrange hexahedra between VTK's node order and that of its files before 2.1."""
    order = np.arange(nodes.shape[1])
    last_two = slice(8 + 10 * (degree - 1), 8 + 12 * (degree - 1))
    order[last_two] = np.roll(order[last_two], degree - 1)
    return nodes[:, order]


@cache
def topology_of(shape: str) -> list[list[list[int]]]:
    """The vertices of the reference cell's entities, by dimension."""
    return basix.topology(basix.CellType[shape])


def repeats(rows: np.ndarray) -> np.ndarray:
    """Whether each row holds some number twice."""
    return np.any(np.diff(np.sort(rows, axis=1), axis=1) == 0, axis=1)


def label_sets(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows as sets of nodes: the first row of each set, and the set of each row."""
    key = np.zeros(len(rows), dtype=np.int64)
    # The gaps between a row's nodes are small, so they mostly fit in one integer.
    for column in np.diff(np.sort(rows, axis=1).T.copy(), axis=0, prepend=0):
        base = int(column.max(initial=0)) + 1
        if int(key.max(initial=0)) >= 2**62 // base:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    labels = np.unique(key, return_inverse=True)[1]
    first = np.full(labels.max(initial=-1) + 1, len(rows))
    np.minimum.at(first, labels, np.arange(len(rows)))  # return_index takes a slower, stable sort
    return first, labels


def distinct(numbers: np.ndarray) -> np.ndarray:
    """As np.unique, whose hash table slows down as it outgrows the cache."""
    numbers = np.sort(numbers, axis=None)
    return np.delete(numbers, np.flatnonzero(numbers[1:] == numbers[:-1]))


def to_lagrange(
    kind: Kind, nodes: np.ndarray, points: np.ndarray, from_gmsh: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The cells in Basix's node order, and the points, with those added that the cells lack."""
    count = lagrange(kind.shape, kind.degree).dim
    if kind.shape in NODE_ORDERS:
        order = NODE_ORDERS[kind.shape][from_gmsh]
    else:
        order = (cell_perm_array if from_gmsh else cell_perm_vtk)(to_type(kind.shape), count)
    nodes = nodes[:, order[: kind.nodes]]
    return (nodes, points) if kind.nodes == count else _complete(kind, nodes, points)


def _complete(kind: Kind, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give quadrilaterals and hexahedra their centres, where the serendipity map puts them.

    The centre of a face is ½ Σ midpoints of edges − ¼ Σ vertices, and that of a hexahedron is
    ¼ Σ midpoints of edges − ¼ Σ vertices. The shape of the cell does not change.
    """
    parts = basix.cell.sub_entity_connectivity(basix.CellType[kind.shape])
    for dim in range(2, kind.dim + 1):
        boxes = [part for part in parts[dim] if len(part[0]) == 2**dim]
        if not boxes:
            continue
        vertices = np.concatenate([nodes[:, part[0]] for part in boxes])
        edges = np.concatenate([nodes[:, kind.vertices + np.array(part[1])] for part in boxes])
        first, labels = label_sets(vertices)
        centres = points[edges[first]].sum(1) / 2 ** (dim - 1) - points[vertices[first]].sum(1) / 4
        nodes = np.hstack([nodes, len(points) + labels.reshape(-1, len(nodes)).T])
        points = np.vstack([points, centres])
    return nodes, points


def split_quadrilaterals(
    degree: int, nodes: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Triangles, cut along the diagonal that halves each cell best, and the cell of each."""
    square = lagrange("quadrilateral", degree).points
    triangle = lagrange("triangle", degree).points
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
    triangles = np.where(first, nodes[:, cuts[0]], nodes[:, cuts[1]]).reshape(-1, len(triangle))
    kept = np.flatnonzero(~repeats(triangles[:, :3]))
    return triangles[kept], kept // 2


@cache
def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """The element whose nodes are equally spaced, as those of all files are."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )
