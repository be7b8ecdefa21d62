"""The nodes that a rank needs for its subdomains: its own, and some layers of others'."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import Request, group_by, ownership
from cdmsgfem.runtime.parallel import anywhere


class Halo:
    """All nodes within ``depth`` layers of the seeds, or of the owned ones.

    A layer holds the neighbours in the matrix's graph or, given each owned node's global
    ``vertices``, the nodes that share one. The local numbering puts the owned nodes first, then
    the ghosts by ascending global number. Local matrices have one more column, which stands for
    everything outside the halo.
    """

    def __init__(
        self, rows: BlockRows, seeds: np.ndarray, depth: int, vertices: np.ndarray | None = None
    ) -> None:
        self._first, self.owned = rows.first, rows.owned
        if vertices is None:
            reached, neighbours = rows.ghosts, _in_the_graph(rows)
        else:
            reached, neighbours = _through_vertices(rows, vertices)
        frontier = ghosts = self._foreign(seeds)
        for _ in range(depth):
            frontier = np.setdiff1d(self._foreign(np.append(reached, neighbours(frontier))), ghosts)
            ghosts, reached = np.union1d(ghosts, frontier), frontier[:0]
            if not anywhere(rows.comm, len(frontier)):
                break
        self._ghosts = ghosts
        self._request = Request(rows.comm, rows.offsets, ghosts)
        self.nodes = np.concatenate([rows.first + np.arange(rows.owned), ghosts])

    def local(self, nodes: np.ndarray) -> np.ndarray:
        """The local numbers of global nodes."""
        local = (nodes - self._first).astype(np.int32)
        foreign = np.flatnonzero((nodes < self._first) | (nodes >= self._first + self.owned))
        position = np.searchsorted(self._ghosts, nodes[foreign])
        known = np.append(self._ghosts, -1)[position] == nodes[foreign]
        local[foreign] = np.where(known, self.owned + position, len(self.nodes))
        return local

    def dense(self, owned: np.ndarray) -> np.ndarray:
        """An array with one row per owned node, extended to the halo."""
        return np.concatenate([owned, self._request.dense(owned)])

    def blocks(self, rows: BlockRows) -> BlockMatrix:
        """The halo's rows of the matrix."""
        owned = rows.blocks
        values, names, indptr = self._request.sparse(owned.index, owned.values, rows.names)
        columns = np.concatenate([owned.index.indices, self.local(names)])
        leaving = np.flatnonzero(owned.index.indices >= rows.owned)
        columns[leaving] = self.local(rows.ghosts)[columns[leaving] - rows.owned]
        indptr = np.concatenate([owned.index.indptr, owned.index.nnz + indptr[1:]])
        index = numbered(columns, indptr, (len(self.nodes), len(self.nodes) + 1))
        index.data[: owned.index.nnz] = owned.index.data
        values = np.concatenate([owned.values, values]) if len(values) else owned.values
        return BlockMatrix(index, values)

    def _foreign(self, nodes: np.ndarray) -> np.ndarray:
        outside = (nodes < self._first) | (nodes >= self._first + self.owned)
        return np.unique(nodes[outside]).astype(np.int64)


def _in_the_graph(rows: BlockRows) -> Callable[[np.ndarray], np.ndarray]:
    def neighbours(nodes: np.ndarray) -> np.ndarray:
        request = Request(rows.comm, rows.offsets, nodes)
        return request.sparse(rows.blocks.index, names=rows.names)[1]

    return neighbours


def _through_vertices(
    rows: BlockRows, vertices: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The neighbours of the owned nodes, and a collective function that finds those of others."""
    comm = rows.comm
    if comm.size == 1:
        return rows.ghosts, lambda nodes: nodes
    count = max(comm.allgather(int(vertices.max(initial=-1)))) + 1
    offsets = ownership(comm, count // comm.size + 1)
    mine = np.repeat(rows.first + np.arange(rows.owned), vertices.shape[1])
    around: sp.csr_array = group_by(comm, offsets, vertices.ravel(), mine, rows.offsets[-1])

    def touching(corners: np.ndarray) -> np.ndarray:
        return Request(comm, offsets, np.unique(corners)).sparse(around)[1]

    return touching(vertices), lambda nodes: touching(
        Request(comm, rows.offsets, nodes).dense(vertices)
    )
