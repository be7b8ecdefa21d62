"""The calls to DOLFINx that differ between its versions."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx.mesh import GhostMode, Mesh

from cdmsgfem.runtime.mesh_lifetime import freed_safely

_cell_nodes: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    points: np.ndarray,
    cell: str,
    degree: int = 1,
    *,
    repartition: bool = True,
) -> Mesh:
    """A mesh with ghosts across shared facets, from each rank's share of the cells and points."""
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(points.shape[1],))
    partitioner = None
    if comm.size > 1:
        method = () if repartition else (_stay_in_place,)
        partitioner = dolfinx.mesh.create_cell_partitioner(*method, GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
    return freed_safely(mesh)


class Ownership(NamedTuple):
    """The count of a rank's own entities, which come first, and its ghosts' numbers and owners."""

    owned: int
    ghosts: np.ndarray
    owners: np.ndarray


def mesh_from_parts(
    comm: MPI.Comm,
    cell: str,
    cells: np.ndarray,
    cell_numbering: Ownership,
    points: np.ndarray,
    point_numbering: Ownership,
    point_names: np.ndarray,
) -> Mesh:
    """A mesh of straight cells that is already shared out, and numbered locally."""
    cpp, shape = dolfinx.cpp, (points.shape[1],)
    cell_map, point_map = (
        cpp.common.IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), 1)
        for owned, ghosts, owners in (cell_numbering, point_numbering)
    )
    original = np.append(np.arange(*cell_map.local_range), cell_map.ghosts)
    vertices = dolfinx.graph.adjacencylist(cells)._cpp_object
    topology = cpp.mesh.Topology(
        dolfinx.mesh.to_type(cell), point_map, cell_map, vertices, original
    )
    element = basix.ufl.element("Lagrange", cell, 1, shape=shape)
    mapping = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(point_map, cells, mapping, points, point_names)
    return freed_safely(Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element)))


def _stay_in_place(comm: MPI.Comm, parts: int, dual_graph: Any, ghosting: bool) -> Any:
    """Each cell's destinations: first this rank, then the other ranks that hold a neighbour."""
    count = len(dual_graph.offsets) - 1
    ends = np.cumsum(comm.allgather(count))
    neighbours = dual_graph.array
    links = np.flatnonzero((neighbours < ends[comm.rank] - count) | (neighbours >= ends[comm.rank]))
    cells = np.searchsorted(dual_graph.offsets, links, side="right") - 1
    ranks = np.searchsorted(ends, neighbours[links], side="right")
    rows = np.concatenate([np.arange(count), cells])
    # Ranks are counted from this one, so that the owner sorts first.
    columns = np.concatenate([np.zeros(count, dtype=int), (ranks - comm.rank) % parts])
    table = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (count, parts))
    table.sum_duplicates()
    destinations = ((table.indices + comm.rank) % parts).astype(np.int32)
    return dolfinx.graph.adjacencylist(destinations, table.indptr.astype(np.int32))._cpp_object


def partition_graph(offsets: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray:
    """A part for each node of a graph on this rank, by DOLFINx's partitioner."""
    graph = dolfinx.graph.adjacencylist(neighbours.astype(np.int64), offsets.astype(np.int32))
    return dolfinx.graph.partitioner()(MPI.COMM_SELF, count, graph._cpp_object, False).array


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The rows of ``mesh.geometry.x`` that make up each local cell."""
    if mesh not in _cell_nodes:  # DOLFINx copies them at each call
        # Every problem comes here, also one on a mesh that the user built.
        _cell_nodes[freed_safely(mesh)] = mesh.geometry.dofmaps[0]
    return _cell_nodes[mesh]


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element
