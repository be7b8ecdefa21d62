"""The nodes that a rank needs for its subdomains: its own, and some layers of others'."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix, numbered, pattern
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import Request
from cdmsgfem.runtime.parallel import anywhere


class Halo:
    """All nodes within ``depth`` layers of the seeds, and all owned ones.

    The local numbering puts the owned nodes first, then the ghosts by ascending global number.
    Local matrices have one more column, which stands for everything outside the halo.
    """

    def __init__(self, rows: BlockRows, graph: sp.csr_array, seeds: np.ndarray, depth: int) -> None:
        self._first, self._owned = rows.first, rows.owned
        comm = rows.comm
        ghosts = self._foreign(seeds)
        reached = self._foreign(graph.indices)
        frontier = ghosts
        for _ in range(depth):
            beyond = Request(comm, rows.offsets, frontier).sparse(pattern(graph))[1]
            frontier = np.setdiff1d(np.concatenate([reached, self._foreign(beyond)]), ghosts)
            ghosts, reached = np.union1d(ghosts, frontier), frontier[:0]
            if not anywhere(comm, len(frontier)):
                break
        self._ghosts = ghosts
        self._request = Request(comm, rows.offsets, ghosts)
        self.nodes = np.concatenate([rows.first + np.arange(rows.owned), ghosts])

    def local(self, nodes: np.ndarray) -> np.ndarray:
        """The local numbers of global nodes."""
        local = (nodes - self._first).astype(np.int32)
        foreign = np.flatnonzero((nodes < self._first) | (nodes >= self._first + self._owned))
        position = np.searchsorted(self._ghosts, nodes[foreign])
        known = np.append(self._ghosts, -1)[position] == nodes[foreign]
        local[foreign] = np.where(known, self._owned + position, len(self.nodes))
        return local

    def dense(self, owned: np.ndarray) -> np.ndarray:
        """An array with one row per owned node, extended to the halo."""
        return np.concatenate([owned, self._request.dense(owned)])

    def graph(self, owned: sp.csr_array) -> sp.csr_array:
        """A graph on the halo, from its owned rows."""
        _, indices, indptr = self._request.sparse(pattern(owned))
        return pattern(self._stacked(owned, indices, indptr))[:, :-1]

    def blocks(self, owned: BlockMatrix) -> BlockMatrix:
        """The halo's rows of a block matrix, from the owned ones."""
        values, indices, indptr = self._request.sparse(owned.index, owned.values)
        index = self._stacked(owned.index, indices, indptr)
        index.data[: owned.index.nnz] = owned.index.data
        return BlockMatrix(
            index, np.concatenate([owned.values, values]) if len(values) else owned.values
        )

    def _stacked(
        self, owned: sp.csr_array, indices: np.ndarray, indptr: np.ndarray
    ) -> sp.csr_array:
        return numbered(
            np.concatenate([self.local(owned.indices), self.local(indices)]),
            np.concatenate([owned.indptr, owned.nnz + indptr[1:]]),
            (len(self.nodes), len(self.nodes) + 1),
        )

    def _foreign(self, nodes: np.ndarray) -> np.ndarray:
        outside = (nodes < self._first) | (nodes >= self._first + self._owned)
        return np.unique(nodes[outside]).astype(np.int64)
