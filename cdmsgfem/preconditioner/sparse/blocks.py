"""Sparse matrices of small dense blocks.

A *node* is a block of consecutive unknowns that all couple alike: a cell of a DG space, or a
single unknown of a continuous one. The preconditioner does all its bookkeeping on nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.runtime import bindings
from cdmsgfem.runtime.parallel import collective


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

    def principal(self, nodes: np.ndarray) -> BlockMatrix:
        """The submatrix on some nodes, in their order. Its cost is in proportion to its size."""
        nodes = bindings.indices(nodes)
        bindings.require_within(nodes, min(self.index.shape), "nodes")
        most = int(self.index.indptr[nodes + 1].sum() - self.index.indptr[nodes].sum())
        start = np.empty(len(nodes) + 1, dtype=np.int32)
        columns, where = (np.empty(most, dtype=np.int32) for _ in range(2))
        kernels.library("graphs").principal(
            self.structure, nodes, len(nodes), self._unnumbered, start, columns, where
        )
        kept = slice(start[-1])
        index = sp.csr_array((where[kept], columns[kept], start), shape=(len(nodes),) * 2)
        return BlockMatrix(index, self.values)

    @cached_property
    def _unnumbered(self) -> np.ndarray:
        return np.full(self.index.shape[1], -1, dtype=np.int32)

    @cached_property
    def structure(self) -> bindings.Structure:
        """This matrix for the kernels."""
        bindings.require(self.values.shape[1:] == (self.block_size,) * 2, "square blocks")
        return graph_structure(self.index, self.values)

    def times(
        self, x: np.ndarray, weights: np.ndarray | None = None, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Ax, or WAWx for one weight per node. Rows that x lacks at its end count as zero."""
        size, width = self.block_size, math.prod(x.shape[1:])
        shape = (size * self.index.shape[0], *x.shape[1:])
        y = np.empty(shape) if out is None else out
        bindings.require(y.shape == shape, "a result of the product's shape")
        arguments = np.ascontiguousarray(x, dtype=float), len(x) // size, y, width
        library = kernels.library("blocks", B=size)
        if weights is None:
            library.multiply(self.structure, *arguments)
        else:
            bindings.require(self.index.shape == weights.shape * 2, "one weight per node")
            library.multiply_weighted(self.structure, weights, *arguments)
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

    def to_petsc(self, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.Mat:
        """An AIJ matrix with this block size. Each rank gives its rows, which must be sorted."""
        entries = self.to_scipy().tocsr()
        csr = *(a.astype(PETSc.IntType) for a in (entries.indptr, entries.indices)), entries.data
        sizes = (entries.shape,) * 2
        with collective(comm) as plain:
            return PETSc.Mat().createAIJ(sizes, self.block_size, csr=csr, comm=plain)


def graph_structure(graph: sp.csr_array, values: np.ndarray | None = None) -> bindings.Structure:
    """A pattern for the kernels; with ``values``, its entries are positions in that array."""
    start, columns = bindings.indices(graph.indptr), bindings.indices(graph.indices)
    where = columns[:0] if values is None else bindings.indices(graph.data)
    ordered = start[0] == 0 and start[-1] <= len(columns) and np.all(start[:-1] <= start[1:])
    bindings.require(ordered and len(start) == graph.shape[0] + 1, "ascending row starts")
    bindings.require_within(columns, graph.shape[1], "columns")
    if values is not None:
        bindings.require(len(where) == len(columns), "a block for each entry")
        bindings.require_within(where, len(values), "blocks")
    return kernels.library("graphs").Matrix(
        rows=graph.shape[0],
        start=start,
        columns=columns,
        where=where,
        values=np.empty(0) if values is None else values,
    )


def entries_structure(matrix: sp.csr_array) -> bindings.Structure:
    """A matrix that PETSc or SciPy has made, and whose indices are trusted, for the kernels."""
    return kernels.library("graphs").Entries(
        rows=matrix.shape[0],
        start=bindings.indices(matrix.indptr),
        columns=bindings.indices(matrix.indices),
        values=matrix.data,
    )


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
