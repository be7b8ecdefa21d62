"""What a kernel runs over: cells, faces of the boundary, and faces between two cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cdmsgfem.runtime.parallel import anywhere


class Entities(NamedTuple):
    """The ``cells`` on each one's sides, by rows, and for faces their numbers in those cells."""

    cells: NDArray
    faces: NDArray | None = None

    def chosen(self, rows: NDArray) -> Entities:
        return Entities(self.cells[rows], None if self.faces is None else self.faces[rows])


def cell_facets(mesh: Mesh) -> NDArray:
    """The facets of each local cell. Collective at first."""
    d = mesh.topology.dim
    mesh.topology.create_connectivity(d, d - 1)
    mesh.topology.create_connectivity(d - 1, d)
    return mesh.topology.connectivity(d, d - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def has_ghosts(mesh: Mesh) -> bool:
    """Whether each face between two ranks has both of its cells. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells_of_facet = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    return not anywhere(mesh.comm, (cells_of_facet[topology.interprocess_facets()] < 2).any())


def boundary_faces(mesh: Mesh, facets: NDArray) -> Entities:
    """Facets that have one cell."""
    of_cells, d = cell_facets(mesh), mesh.topology.dim
    to_cells = mesh.topology.connectivity(d - 1, d)
    cells = to_cells.array[to_cells.offsets[facets]]
    faces = (of_cells[cells] == facets[:, None]).argmax(axis=1).astype(np.int32)
    return Entities(cells[:, None], faces[:, None])


def facets_of(mesh: Mesh, faces: Entities) -> NDArray:
    """The facet that each of some faces is."""
    assert faces.faces is not None
    return cell_facets(mesh)[faces.cells[:, 0], faces.faces[:, 0]]


def interior_faces(mesh: Mesh) -> Entities:
    """The owned facets that have two cells, in the order of the first, which is the side +."""
    of_cells, index_map = cell_facets(mesh), mesh.topology.index_map(mesh.topology.dim - 1)
    facets, sides = of_cells.ravel(), np.arange(of_cells.size, dtype=np.int32)
    last = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    last[facets] = sides
    other = last[facets]
    pairs = np.column_stack([sides, other])[(other != sides) & (facets < index_map.size_local)]
    return Entities(*np.divmod(pairs, of_cells.shape[1]))
