"""The calls to DOLFINx that differ between its versions."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx.mesh import GhostMode, Mesh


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
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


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
    return mesh.geometry.dofmaps[0]


def coordinate_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element
