"""Exact or incomplete block LU factors by our own kernels."""

from __future__ import annotations

from functools import partial

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.sparse import kernels
from cdmsgfem.preconditioner.sparse.blocks import BlockMatrix
from cdmsgfem.runtime.parallel import destroying

# From this many entries in a row of L on, as in 3D, METIS's ordering saves more than it costs.
METIS_FROM = 100


class BlockLU:
    """The factors of a matrix on its first ``nodes`` nodes, of level ``fill`` or else exact.

    Construction only orders the nodes, and counts the entries of exact factors.
    """

    def __init__(self, matrix: BlockMatrix, nodes: int, fill: int | None) -> None:
        self._nodes, self._block_size, self._fill = nodes, matrix.block_size, fill
        self.size, self._single = nodes * matrix.block_size, False
        self._starts = np.zeros((2, nodes + 1), dtype=np.int64)
        self._columns: list[np.ndarray | None] = [None, None]
        self._values: list[np.ndarray | None] = [None, None]
        self._inverse_diagonal = np.empty(self.size * self._block_size)
        self._arrange(matrix, "nd" if fill is None else "rcm")
        if fill is None:
            self._count_exact(matrix)
            long_rows = self.row_length() * self._block_size > METIS_FROM
            if long_rows and PETSc.Sys.hasExternalPackage("metis"):
                self._arrange(matrix, "metisnd")
                self._count_exact(matrix)

    def factorise(self, matrix: BlockMatrix, single: bool) -> bool:
        """Store the factors in single or double precision. Returns whether no pivot vanished."""
        if self._columns[0] is None:
            self._find_pattern(matrix, self._fill)
        self._single, area = single, self._block_size**2
        padded = kernels.padded(self._block_size)
        self._values = [None, None]
        kind = np.float32 if single else np.float64
        self._values = list(np.empty((2, self._starts[0, -1] * area + padded), dtype=kind))
        self._factors = self._struct()
        slots = np.zeros(self._nodes, dtype=np.int32)
        row = np.empty((np.diff(self._starts).sum(axis=0).max(initial=0) + 2) * padded**2)
        return bool(self._call("factorise", matrix.struct, self._factors, slots, row))

    def solve(self, b: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x = B⁻¹b or B⁻ᵀb, for a vector or for columns. x may be b."""
        width = 1 if b.ndim == 1 else b.shape[1]
        work = np.empty(self.size * (1 if width == 1 else kernels.LANES))
        self._call("solve", self._factors, b, x, width, transposed, work)

    def row_length(self) -> float:
        """The mean number of blocks in a row of L."""
        return float(self._starts[0, -1] / self._nodes)

    def bytes(self) -> float:
        """The memory of the factors."""
        return float(sum(a.nbytes for a in self._values + self._columns if a is not None))

    def __str__(self) -> str:
        return f"block LU, stored in {'single' if self._single else 'double'} precision"

    def destroy(self) -> None:
        """There is no PETSc object to free."""

    def _call(self, name: str, *arguments: np.ndarray | int) -> int:
        return kernels.call(self._block_size, self._single, name, *arguments)

    def _triangle(self, which: int) -> tuple:
        return self._starts[which], self._columns[which], self._values[which]

    def _struct(self) -> np.ndarray:
        lower, upper = self._triangle(0), self._triangle(1)
        return kernels.struct(
            self._nodes, self._order, self._rank, *lower, *upper, self._inverse_diagonal
        )

    def _arrange(self, matrix: BlockMatrix, ordering: str) -> None:
        self._order = _ordering(matrix, self._nodes, ordering)
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(self._nodes, dtype=np.int32)

    def _count_exact(self, matrix: BlockMatrix) -> None:
        work = np.empty(2 * self._nodes, dtype=np.int32)
        self._call("exact_pattern", matrix.struct, self._struct(), work)

    def _find_pattern(self, matrix: BlockMatrix, fill: int | None) -> None:
        work, integers = (
            np.empty(2 * self._nodes, dtype=np.int32),
            partial(np.empty, dtype=np.int32),
        )
        if fill is None:
            found = 0
            self._columns[0] = integers(self._starts[0, -1])
            self._call("exact_pattern", matrix.struct, self._struct(), work)
        else:
            found, room = 1, (1 + fill) * matrix.index.nnz + 1
            while True:
                self._columns[1] = columns = integers(room)
                if self._call(
                    "incomplete_pattern", matrix.struct, self._struct(), work, fill, room
                ):
                    break
                room *= 4
            self._columns[1] = columns[: self._starts[1, -1]].copy()
        self._columns[1 - found] = integers(self._starts[found, -1])
        # Transposing there and back sorts both triangles.
        for source in (found, 1 - found):
            triangles = (kernels.struct(*self._triangle(k)) for k in (source, 1 - source))
            self._call("transpose_pattern", self._nodes, *triangles)


def _ordering(matrix: BlockMatrix, nodes: int, kind: str) -> np.ndarray:
    index = matrix.index if matrix.index.shape == (nodes, nodes) else matrix.index[:nodes, :nodes]
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (index.indptr, index.indices))
    csr = (indptr, indices, np.ones(index.nnz))
    with destroying(PETSc.Mat().createAIJWithArrays(nodes, csr, comm=PETSc.COMM_SELF)) as graph:
        rows, columns = graph.getOrdering(kind)
        order = rows.getIndices().astype(np.int32)
        rows.destroy()
        columns.destroy()
    return order
