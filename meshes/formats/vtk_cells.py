"""VTK's types of cell, and what its two formats have in common."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cdmsgfem.errors import InputError
from cdmsgfem.meshes import tensors
from cdmsgfem.meshes.contents import Block, MeshFile
from cdmsgfem.meshes.elements import NODE_ORDERS, kind_with, swap_upright_edges
from cdmsgfem.meshes.formats.safety import damaged, in_space, point_rows, whole
from cdmsgfem.meshes.formats.tags import tag_by_arrays

EMPTY, POLY_VERTEX, POLY_LINE, STRIP, POLYGON, PIXEL, VOXEL = 0, 2, 4, 6, 7, 8, 11
PYRAMID, LAGRANGE_HEXAHEDRON = 14, 72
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
NAMES = {POLYGON: "polygons of more than 4 sides", 42: "polyhedra"}
NAMES |= dict.fromkeys(range(75, 82), "Bézier cells")


@dataclass
class Grid:
    """A data set as VTK holds it: the nodes of cell i are ``nodes[starts[i] : ends[i]]``."""

    points: np.ndarray
    types: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    nodes: np.ndarray
    point_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    cell_arrays: dict[str, np.ndarray] = field(default_factory=dict)
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)
    from_opengeosys: bool = False
    old_hexahedra: bool = False


def contents(grid: Grid, notes: list[str]) -> MeshFile:
    """The elements by kind, and groups from the array that is likeliest to hold tags."""
    points, types, sizes = (
        in_space(grid.points),
        whole(grid.types, "types"),
        grid.ends - grid.starts,
    )
    if len(types) != len(sizes) or np.any(sizes < 0) or np.any(grid.ends > len(grid.nodes)):
        raise damaged("its lists of cells do not fit each other")
    for arrays, count in (grid.point_arrays, len(points)), (grid.cell_arrays, len(types)):
        for name, array in arrays.items():
            if len(array) != count:
                raise damaged(f"the array {name!r} is incomplete")
    shown = (types != EMPTY) & ~_flagged(grid.cell_arrays, HIDDEN_CELL, len(types))
    hidden_points = _flagged(grid.point_arrays, HIDDEN_POINT, len(points))
    file, sources = MeshFile("vtk", points, []), [np.empty(0, int)]
    for code in np.unique(types[shown]).tolist():
        for cells, nodes in _elements(grid, code, np.flatnonzero(shown & (types == code))):
            block = _block(code, point_rows(nodes, len(points)), grid.old_hexahedra)
            if (kept := ~hidden_points[block.nodes].any(axis=1)).any():
                file.blocks.append(Block(block.kind, block.nodes[kept]))
                sources.append(cells[kept])
    source = np.concatenate(sources)
    file.point_arrays = grid.point_arrays
    file.cell_arrays = {name: array[source] for name, array in grid.cell_arrays.items()}
    layouts = {6: tensors.VTK} | ({4: tensors.OPENGEOSYS} if grid.from_opengeosys else {})
    for name, array in (*file.point_arrays.items(), *file.cell_arrays.items()):
        if names := grid.components.get(name) or layouts.get(array.shape[1]):
            file.components[name] = names
    tag_by_arrays(file, notes)
    return file


def note_text(name: str, notes: list[str]) -> None:
    notes.append(f"The array {name!r} does not hold numbers, and was left out.")


def _flagged(arrays: dict[str, np.ndarray], flag: int, count: int) -> np.ndarray:
    """VTK blanks cells and points, such as the inactive ones of a grid, by bits of one array."""
    flags = arrays.get("vtkGhostType", np.zeros((count, 1), np.uint8))
    return whole(flags[:, 0], "vtkGhostType") & flag > 0


def _elements(grid: Grid, code: int, cells: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each number of nodes, the cell that each element comes from, and its nodes."""
    starts, sizes = grid.starts[cells], grid.ends[cells] - grid.starts[cells]
    if code not in SHAPES and (code != POLYGON or not np.isin(sizes, (3, 4)).all()):
        what = NAMES.get(code, f"of VTK's type {code}")
        raise InputError(
            f"Some cells are {what}, which are not supported. In ParaView, apply Tetrahedralize, "
            "and save the result."
        )
    if code in CHAINS:
        links = np.maximum(sizes - CHAINS[code] + 1, 0)
        starts = np.repeat(starts - np.cumsum(links) + links, links) + np.arange(links.sum())
        cells, sizes = np.repeat(cells, links), np.full(len(starts), CHAINS[code])
    return [
        (cells[sizes == size], grid.nodes[starts[sizes == size, None] + np.arange(size)])
        for size in np.unique(sizes)
    ]


def _block(code: int, nodes: np.ndarray, old_hexahedra: bool) -> Block:
    size = nodes.shape[1]
    kind = kind_with(SHAPES.get(code, "triangle" if size == 3 else "quadrilateral"), size)
    if code in (PIXEL, VOXEL) and kind.degree == 1:
        nodes = nodes[:, ROUND_THE_FACES[:size]]
    elif code == PYRAMID and kind.degree == 2:  # Gmsh writes these, in its own order
        of_vtk, of_gmsh = (order[:size] for order in NODE_ORDERS["pyramid"])
        nodes = nodes[:, of_gmsh][:, np.argsort(of_vtk)]
    elif code == LAGRANGE_HEXAHEDRON and old_hexahedra:
        nodes = swap_upright_edges(nodes, kind.degree)
    return Block(kind, nodes)
