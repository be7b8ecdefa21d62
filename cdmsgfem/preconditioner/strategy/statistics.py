"""What a few products with a matrix reveal about it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.sparse.products import MatrixProduct
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.parallel import anywhere, collective, comm_of, destroying

EPSILON = np.finfo(float).eps


class MatrixStatistics:
    """Products of B with the vector of ones and with a fixed random one. All is collective."""

    def __init__(self, matrix: PETSc.Mat, block_size: int = 1) -> None:
        self.matrix, self._comm = matrix, comm_of(matrix)
        self.product = MatrixProduct(matrix, block_size)
        self.noise = 1 + np.random.default_rng(self._comm.rank).random(matrix.getLocalSize()[0])
        self._image = self.times(self.noise)
        if anywhere(self._comm, not np.isfinite(self._image).all()):
            raise InputError("The matrix has NaN or infinite entries: check the coefficients.")
        with collective(self._comm):
            diagonal = matrix.getDiagonal()
        with destroying(diagonal):
            self.diagonal = diagonal.array_r.copy()

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of each row."""
        return np.maximum(np.abs(self.diagonal), np.abs(self._image))

    def distance(self, other: MatrixStatistics) -> float:
        """About the largest relative change of a row."""
        change = np.inf
        if self._image.shape == other._image.shape:
            size = np.maximum(np.minimum(self.scale, other.scale), 1e-300)
            change = (np.abs(self._image - other._image) / size).max(initial=0)
        return float(max(self._comm.allgather(change)))

    def fixed(self, transposed: bool = False) -> np.ndarray:
        """The rows that hold nothing but their diagonal entry, as strong conditions leave them."""
        image = self.times(self.noise, transposed) if transposed else self._image
        own = self.diagonal * self.noise
        return np.abs(image - own) < 2 * EPSILON * np.abs(own)

    def has_zero_pivots(self, rows: BlockRows) -> bool:
        """Whether a zero on the diagonal lies in a singular block, as in a saddle point."""
        size, diagonal = rows.block_size, np.abs(self.diagonal)
        zero = np.flatnonzero(diagonal <= 1000 * EPSILON * self.scale)
        if len(zero):  # of these, keep those that no choice of units would mend
            owned = abs(rows.blocks[:, : rows.owned].to_scipy().tocsr())
            with np.errstate(over="ignore", invalid="ignore"):
                paths = owned[zero].multiply(owned[:, zero].T) @ (1 / np.maximum(diagonal, 1e-300))
            zero = zero[~(diagonal[zero] > 1000 * EPSILON * paths)]
        nodes, found = np.unique(zero // size), False
        if len(nodes):
            blocks = rows.blocks.values[rows.blocks.diagonal_blocks[nodes]]
            blocks = blocks / self.scale.reshape(-1, size, 1)[nodes]
            found = np.linalg.svd(blocks, compute_uv=False)[:, -1].min() <= 1000 * EPSILON
        return anywhere(self._comm, found)

    @cached_property
    def row_sums(self) -> np.ndarray:
        return self.times(np.ones(len(self.noise)))

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The owned entries of Bx or Bᵀx."""
        result = np.empty(len(values))
        with collective(self._comm):
            self.product(values, result, transposed)
        return result
