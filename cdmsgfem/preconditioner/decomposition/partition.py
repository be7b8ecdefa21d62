"""The split of the nodes into subdomains that do not overlap."""

from __future__ import annotations

import itertools

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.decomposition.geometry import Geometry
from cdmsgfem.preconditioner.decomposition.metis import metis_labels
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.compat import partition_graph
from cdmsgfem.runtime.exchange import Request, owners, ownership, route
from cdmsgfem.runtime.parallel import anywhere


def partition(rows: BlockRows, count: int, kind: str, geometry: Geometry | None) -> np.ndarray:
    """A subdomain for each owned node, by the matrix's ``"graph"`` or in ``"boxes"``."""
    if kind == "graph" or geometry is None:
        return graph_labels(rows, count)
    points = geometry.points()
    centres = points.reshape(rows.owned, rows.block_size, points.shape[1]).mean(axis=1)
    return box_labels(rows.comm, centres, count)


def graph_labels(rows: BlockRows, count: int) -> np.ndarray:
    """A subdomain for each owned node. Each rank splits its own nodes into its share."""
    sizes = np.diff(rows.offsets)
    busy = np.cumsum(sizes > 0)
    if count <= busy[-1]:
        return np.full(rows.owned, (busy[rows.comm.rank] - 1) * count // busy[-1])
    # Every rank with nodes gets one subdomain, and the rest go by size.
    spare = np.cumsum(np.maximum(sizes - 1, 0))
    ends = np.concatenate([[0], busy + np.round((count - busy[-1]) * spare / spare[-1])])
    first, last = ends[rows.comm.rank : rows.comm.rank + 2].astype(int)
    return first + _split(rows.blocks.index[:, : rows.owned], int(last - first))


def _split(matrix: sp.csr_array, count: int) -> np.ndarray:
    nodes = matrix.shape[0]
    by_number = np.arange(nodes) * count // max(nodes, 1)
    if count <= 1 or nodes < 2 * count:
        return by_number
    kept = np.flatnonzero(matrix.indices != np.repeat(np.arange(nodes), np.diff(matrix.indptr)))
    if len(kept) == 0:
        return by_number
    offsets, neighbours = np.searchsorted(kept, matrix.indptr), matrix.indices[kept]
    # METIS is the faster, and its shorter cuts make a smaller coarse space.
    for partitioner in (metis_labels, partition_graph):
        labels = partitioner(offsets, neighbours, count)
        if labels is not None and len(np.unique(labels)) == count:
            return labels.astype(np.int64)
    return by_number


def box_labels(comm: MPI.Comm, points: np.ndarray, count: int) -> np.ndarray:
    """The box of each point, in the grid of ``count`` equal boxes that are most like cubes."""
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    extent = np.maximum(high - low, 1e-9 * np.max(high - low) + np.finfo(float).tiny)
    divisors = [d for d in range(1, count + 1) if count % d == 0]
    grids = (g for g in itertools.product(divisors, repeat=len(extent)) if np.prod(g) == count)
    grid = np.array(min(grids, key=lambda g: np.sum(g / extent * extent.max())))
    # The nudge sends points on a box's wall the same way, whatever their rounding.
    position = np.minimum(((points - low) / extent * grid + 1e-7).astype(np.int64), grid - 1)
    return np.ravel_multi_index(tuple(position.T[::-1]), tuple(grid[::-1]))


def collect(rows: BlockRows, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each subdomain to the rank that owns most of it.

    Returns the global nodes of this rank's subdomains, and for each its subdomain's local number.
    """
    comm = rows.comm
    known, which, shares = np.unique(labels, return_inverse=True, return_counts=True)
    # Each rank hears the claims on some of the subdomains, so none holds a list of all.
    offsets = ownership(comm, count // comm.size + 1)
    heard, claims = route(comm, owners(offsets, known), known, shares * comm.size + comm.rank)
    best = np.zeros(count // comm.size + 1, dtype=np.int64)
    np.maximum.at(best, heard - offsets[comm.rank], claims)
    nodes = rows.first + np.arange(rows.owned)
    ranks = Request(comm, offsets, known).dense(best)[which] % comm.size
    if anywhere(comm, np.any(ranks != comm.rank)):
        nodes, labels = route(comm, ranks, nodes, labels.astype(np.int64))
    labels = labels - labels.min(initial=count)
    return nodes, (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
