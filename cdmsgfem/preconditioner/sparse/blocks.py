"""Sparse matrices of small dense blocks.

A *node* is a block of consecutive unknowns that all couple alike: a cell of a DG space, or a
single unknown of a continuous one. The preconditioner does all its bookkeeping on nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse import kernels


@dataclass(frozen=True)
class BlockMatrix:
    """A block matrix. ``index`` holds positions in ``values``, so that slicing copies no block."""

    index: sp.csr_array
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sp.sparray, block_size: int) -> BlockMatrix:
        """A SciPy matrix, cut into blocks. Explicit zeros stay in the pattern."""
        shape = (matrix.shape[0] // block_size, matrix.shape[1] // block_size)
        if block_size == 1 or matrix.shape[0] == 0:
            matrix = matrix.tocsr()
        else:
            matrix = matrix.tobsr((block_size, block_size))
        values = np.ascontiguousarray(matrix.data, dtype=float).reshape(-1, block_size, block_size)
        index = numbered(matrix.indices, matrix.indptr, shape)
        index.sort_indices()
        return cls(index, values)

    @property
    def block_size(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, key: tuple[slice, slice]) -> BlockMatrix:
        return BlockMatrix(self.index[key], self.values)

    def principal(self, nodes: np.ndarray, scratch: np.ndarray | None = None) -> BlockMatrix:
        """The submatrix on some nodes, in their order.

        Given ``scratch``, which holds −1 for every column and is left so, the cost does not
        depend on the size of the whole matrix.
        """
        if scratch is None:
            scratch = np.full(self.index.shape[1], -1, dtype=np.int32)
        rows = self.index[nodes]
        scratch[nodes] = np.arange(len(nodes))
        columns = scratch[rows.indices]
        scratch[nodes] = -1
        kept = np.flatnonzero(columns >= 0)
        indptr = np.searchsorted(kept, rows.indptr).astype(np.int32)
        index = sp.csr_array((rows.data[kept], columns[kept], indptr), shape=(len(nodes),) * 2)
        index.sort_indices()
        return BlockMatrix(index, self.values)

    @cached_property
    def struct(self) -> np.ndarray:
        """This matrix for the kernels."""
        index = self.index
        index.indptr, index.indices, index.data = (
            np.ascontiguousarray(a, dtype=np.int32)
            for a in (index.indptr, index.indices, index.data)
        )
        return kernels.struct(index.shape[0], index.indptr, index.indices, index.data, self.values)

    def times(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Ax, or WAWx for one weight per node. BlockRows that x lacks at its end count as zero."""
        size, width = self.block_size, 1 if x.ndim == 1 else x.shape[1]
        y = np.empty((size * self.index.shape[0], *x.shape[1:]))
        x = np.ascontiguousarray(x, dtype=float)
        kernels.call(size, False, "multiply", self.struct, weights, x, len(x) // size, y, width)
        return y

    @cached_property
    def diagonal_blocks(self) -> np.ndarray:
        """The position in ``values`` of each row's diagonal block."""
        return self.index.data[self.block_rows() == self.index.indices]

    def diagonal(self) -> np.ndarray:
        return self._block_diagonals()[self.diagonal_blocks].ravel()

    def set_diagonal(self, entries: np.ndarray) -> None:
        self._block_diagonals()[self.diagonal_blocks] = entries.reshape(-1, self.block_size)

    def _block_diagonals(self) -> np.ndarray:
        size = self.block_size
        return self.values.reshape(-1, size * size)[:, :: size + 1]

    def entries(self) -> np.ndarray:
        """A copy of the blocks, row by row."""
        return self.values.take(self.index.data, axis=0)

    def with_entries(self, entries: np.ndarray) -> BlockMatrix:
        """The same pattern with other blocks, given row by row."""
        return BlockMatrix(
            numbered(self.index.indices, self.index.indptr, self.index.shape), entries
        )

    def block_rows(self) -> np.ndarray:
        """The row of each block."""
        return np.repeat(np.arange(self.index.shape[0], dtype=np.int32), np.diff(self.index.indptr))

    def to_scipy(self) -> sp.csr_array | sp.bsr_array:
        size, entries = self.block_size, self.entries()
        shape = (size * self.index.shape[0], size * self.index.shape[1])
        if size == 1:
            return sp.csr_array((entries.ravel(), self.index.indices, self.index.indptr), shape)
        return sp.bsr_array((entries, self.index.indices, self.index.indptr), shape)

    def to_petsc(self) -> PETSc.Mat:
        """A sequential BAIJ matrix, or AIJ for blocks of one."""
        size = self.block_size
        shape = (size * self.index.shape[0], size * self.index.shape[1])
        csr = (
            self.index.indptr.astype(PETSc.IntType, copy=False),
            self.index.indices.astype(PETSc.IntType, copy=False),
            self.entries().ravel(),
        )
        if size == 1:
            return PETSc.Mat().createAIJ(shape, csr=csr, comm=PETSc.COMM_SELF)
        return PETSc.Mat().createBAIJ(shape, size, csr=csr, comm=PETSc.COMM_SELF)


def numbered(indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """A CSR pattern whose entries are their own positions."""
    kind = np.int32 if max(len(indices), *shape) < 2**31 else np.int64
    arrays = (indices.astype(kind, copy=False), indptr.astype(kind, copy=False))
    return sp.csr_array((np.arange(len(indices), dtype=kind), *arrays), shape=shape)


def pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The graph of a matrix's stored entries."""
    edges = np.ones(len(matrix.indices), dtype=bool)
    return sp.csr_array((edges, matrix.indices, matrix.indptr), shape=matrix.shape)


def unknowns_of(nodes: np.ndarray, block_size: int) -> np.ndarray:
    """The unknowns of some nodes, in their order."""
    return (block_size * nodes[:, None] + np.arange(block_size, dtype=nodes.dtype)).ravel()
