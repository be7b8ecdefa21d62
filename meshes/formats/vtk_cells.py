"""From VTK's types of cell to ours."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import FACES, NODE_ORDERS, kind_with, label_sets, repeats
from cdmsgfem.meshes.formats.safety import damaged, in_space, point_rows, whole
from cdmsgfem.meshes.formats.tags import tag_by_arrays

EMPTY, POLY_VERTEX, POLY_LINE, STRIP, POLYGON, PIXEL, VOXEL = 0, 2, 4, 6, 7, 8, 11
PYRAMID, POLYHEDRON, LAGRANGE_HEXAHEDRON = 14, 42, 72
CODES = {
    "point": (1, POLY_VERTEX),
    "interval": (3, POLY_LINE, 21, 35, 68),
    "triangle": (5, STRIP, 22, 69),
    "quadrilateral": (PIXEL, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (VOXEL, 12, 25, 29, LAGRANGE_HEXAHEDRON),
    "prism": (13, 26, 32, 73),
    "pyramid": (PYRAMID, 27),
}
SHAPES = {code: shape for shape, codes in CODES.items() for code in codes}
CHAINS = {POLY_VERTEX: 1, POLY_LINE: 2, STRIP: 3}  # so many nodes in a row make an element
ROUND_THE_FACES = [0, 1, 3, 2, 4, 5, 7, 6]
HIDDEN_CELL, HIDDEN_POINT = 32, 2
NAMES = {
    POLYGON: "polygons of more than 4 sides",
    POLYHEDRON: "polyhedra other than boxes, prisms, pyramids and tetrahedra",
}
NAMES |= dict.fromkeys(range(75, 82), "Bézier cells")


class Lists(NamedTuple):
    """Lists of numbers, of which the i-th is ``items[offsets[i] : offsets[i + 1]]``."""

    offsets: np.ndarray = np.zeros(1, int)
    items: np.ndarray = np.zeros(0, int)

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        return self.offsets[rows + 1] - self.offsets[rows]

    def first(self, rows: np.ndarray, count: int) -> np.ndarray:
        """So many items of some lists. A shorter list repeats its last."""
        places = np.minimum(np.arange(count), self.sizes(rows)[..., None] - 1)
        return self.items[self.offsets[rows][..., None] + places]


@dataclass
class VtkGrid:
    """A data set as VTK holds it. A polyhedron has ``cell_faces``, which are rows of ``faces``."""

    points: np.ndarray
    types: np.ndarray
    cells: Lists
    faces: Lists
    cell_faces: Lists
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)
    from_opengeosys: bool = False


def contents(grid: VtkGrid, notes: list[str]) -> MeshFile:
    """The elements by kind, and groups from the array that is likeliest to hold tags."""
    points, types = in_space(grid.points), grid.types
    gaps = np.diff(grid.cells.offsets, prepend=0, append=len(grid.cells.items))
    if len(gaps) != len(types) + 2 or gaps.min() < 0:
        raise damaged("its lists of cells do not fit each other")
    shown = (types != EMPTY) & ~_flagged(grid.cell_arrays, HIDDEN_CELL, len(types))
    hidden_points = _flagged(grid.point_arrays, HIDDEN_POINT, len(points))
    file, sources = MeshFile("vtk", points, []), [np.empty(0, int)]
    for code in np.unique(types[shown]).tolist():
        convert = _polyhedra if code == POLYHEDRON else _elements
        for cells, (kind, nodes) in convert(grid, code, np.flatnonzero(shown & (types == code))):
            if (kept := ~hidden_points[point_rows(nodes, len(points))].any(axis=1)).any():
                file.blocks.append(Block(kind, nodes[kept]))
                sources.append(cells[kept])
    file.from_polyhedra = POLYHEDRON in types
    source = np.concatenate(sources)
    file.point_arrays = grid.point_arrays
    file.cell_arrays = {name: array[source] for name, array in grid.cell_arrays.items()}
    file.components = dict(grid.components)
    file.name_components(tensors.VTK, *([tensors.OPENGEOSYS] if grid.from_opengeosys else []))
    tag_by_arrays(file, notes)
    return file


def _flagged(arrays: dict[str, np.ndarray], flag: int, count: int) -> np.ndarray:
    """VTK blanks cells and points, such as the inactive ones of a grid, by bits of one array."""
    flags = arrays.get("vtkGhostType", np.zeros((count, 1), np.uint8))
    return whole(flags[:, 0], "vtkGhostType") & flag > 0


def _elements(grid: VtkGrid, code: int, cells: np.ndarray) -> list[tuple[np.ndarray, Block]]:
    """For each number of nodes, the cell that each element comes from, and the elements."""
    starts, sizes = grid.cells.offsets[cells], grid.cells.sizes(cells)
    if code not in SHAPES and (code != POLYGON or not np.isin(sizes, (3, 4)).all()):
        raise _unsupported(code)
    if code in CHAINS:
        links = np.maximum(sizes - CHAINS[code] + 1, 0)
        starts = np.repeat(starts - np.cumsum(links) + links, links) + np.arange(links.sum())
        cells, sizes = np.repeat(cells, links), np.full(len(starts), CHAINS[code])
    blocks = []
    for size in np.unique(sizes):
        nodes = grid.cells.items[starts[sizes == size, None] + np.arange(size)]
        block = _block(code, nodes)
        if code == LAGRANGE_HEXAHEDRON and block.kind.degree > 1:
            block = _with_edges_in_order(block, grid.points)
        blocks.append((cells[sizes == size], block))
    return blocks


def _with_edges_in_order(block: Block, points: np.ndarray) -> Block:
    """Lagrange hexahedra with the nodes of their last two edges exchanged, if they lie that way.

    VTK 9 exchanged these edges. It takes a file in format 4.2 to have the earlier order, but writes
    the later one in it, so only the coordinates tell which a file has.
    """
    inner = block.kind.degree - 1
    edges = 8 + 10 * inner + np.arange(2 * inner).reshape(2, inner)
    ends = points[point_rows(block.nodes[:, [2, 3, 6, 7]], len(points))]
    middles = points[point_rows(block.nodes[:, edges.ravel()], len(points))]
    across = (ends[:, ::2] - ends[:, 1::2]).sum(axis=1)
    if np.vdot(across, (middles[:, :inner] - middles[:, inner:]).sum(axis=1)) >= 0:
        return block
    nodes = block.nodes.copy()
    nodes[:, edges] = block.nodes[:, edges[::-1]]
    return Block(block.kind, nodes)


def _polyhedra(grid: VtkGrid, code: int, cells: np.ndarray) -> list[tuple[np.ndarray, Block]]:
    """Polyhedra that have the faces of a standard cell, as such cells. FloPy writes boxes so.

    The vertices are those round a base, followed by the far ends of the edges that leave it.
    """
    if len(grid.cell_faces.offsets) != len(grid.cells.offsets):
        raise damaged("its polyhedra have no faces")
    blocks = []
    for shape in "tetrahedron", "pyramid", "prism", "hexahedron":
        pattern, base_size = FACES[shape], len(FACES[shape][0])
        kind = kind_with(shape, 1 + max(map(max, pattern)))
        own = cells[grid.cell_faces.sizes(cells) == len(pattern)]
        if not len(own := own[grid.cells.sizes(own) == kind.nodes]):
            continue
        faces = grid.cell_faces.first(own, len(pattern))
        sizes, rings = grid.faces.sizes(faces), grid.faces.first(faces, 4)
        each = np.arange(len(own))
        base = rings[each, np.argmax(sizes == base_size, axis=1), :base_size]
        ends = np.stack([rings, np.roll(rings, 1, axis=2)]).reshape(2, len(own), -1)
        near, far = np.hstack(list(ends)), np.hstack(list(ends[::-1]))
        leaves = np.all(far[:, :, None] != base[:, None], axis=2)
        above = [far[each, np.argmax(leaves & (near == v[:, None]), axis=1)] for v in base.T]
        nodes = np.column_stack([base, *above])[:, : kind.nodes]
        # The faces that these vertices imply must be the polyhedron's own.
        implied = nodes[:, [(*face, face[-1])[:4] for face in pattern]]
        both = np.concatenate([rings, implied])
        both[..., 3] = np.where(both[..., 3] == both[..., 2], len(grid.points), both[..., 3])
        given, wanted = np.sort(label_sets(both.reshape(-1, 4))[1].reshape(2, len(own), -1))
        if sizes.max() <= 4 and np.array_equal(given, wanted) and not repeats(nodes).any():
            blocks.append((own, Block(kind, nodes)))
    if sum(len(own) for own, _ in blocks) < len(cells):
        raise _unsupported(code)
    return blocks


def _unsupported(code: int) -> InputError:
    what = NAMES.get(code, f"of VTK's type {code}")
    return InputError(
        f"Some cells are {what}, which are not supported. In ParaView, apply Tetrahedralize, and "
        "save the result."
    )


def _block(code: int, nodes: np.ndarray) -> Block:
    size = nodes.shape[1]
    kind = kind_with(SHAPES.get(code, "triangle" if size == 3 else "quadrilateral"), size)
    if code in (PIXEL, VOXEL) and kind.degree == 1:
        nodes = nodes[:, ROUND_THE_FACES[:size]]
    elif code == PYRAMID and kind.degree == 2:  # Gmsh writes these, in its own order
        of_vtk, of_gmsh = (order[:size] for order in NODE_ORDERS["pyramid"])
        nodes = nodes[:, of_gmsh][:, np.argsort(of_vtk)]
    return Block(kind, nodes)
