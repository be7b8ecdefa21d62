"""What a few products with a matrix reveal about it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse import csgraph

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.preconditioner.sparse.rows import BlockRows
from cdmsgfem.runtime.exchange import Request, ownership
from cdmsgfem.runtime.parallel import anywhere

EPSILON = np.finfo(float).eps


class MatrixStatistics:
    """Products of B with the vector of ones and with a fixed random one. All is collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._noise = 1 + np.random.default_rng(self._comm.rank).random(matrix.getLocalSize()[0])
        self._image = self._times(self._noise)
        if anywhere(self._comm, not np.isfinite(self._image).all()):
            raise InputError("The matrix has NaN or infinite entries: check the coefficients.")
        diagonal = matrix.getDiagonal()
        self.diagonal = diagonal.array_r.copy()
        diagonal.destroy()
        self.scale = np.maximum(np.abs(self.diagonal), np.abs(self._image))

    def same_matrix(self, other: MatrixStatistics) -> bool:
        """Whether the two matrices agree to rounding."""
        differs = self._image.shape != other._image.shape or np.any(
            np.abs(self._image - other._image) > 100 * EPSILON * self.scale
        )
        return not anywhere(self._comm, differs)

    def fixed(self, transposed: bool = False) -> np.ndarray:
        """The rows that hold nothing but their diagonal entry, as strong conditions leave them."""
        image = self._times(self._noise, transposed) if transposed else self._image
        own = self.diagonal * self._noise
        return np.abs(image - own) < 2 * EPSILON * np.abs(own)

    def dominance(self) -> float:
        """The share of a row's diagonal that its sum exceeds in nine rows of ten, on all ranks."""
        stride = len(self.scale) // 10_000 + 1
        shares = self._row_sums[::stride] / np.maximum(self.scale[::stride], 1e-300)
        return float(min(self._comm.allgather(np.quantile(shares, 0.1) if len(shares) else np.inf)))

    def check_not_singular(self, rows: BlockRows) -> None:
        """Raise if a row is zero, or if B or Bᵀ annihilates a constant on a piece of the graph."""
        if anywhere(self._comm, np.any(self.scale == 0)):
            raise ConvergenceError(
                "The matrix is singular: some of its rows are zero. Look for a region with no "
                "diffusion, wind or reaction."
            )
        if self._matrix.getNullSpace():
            return
        sums = self._row_sums, self._times(np.ones(len(self.scale)), transposed=True)
        anchors = np.abs(sums) > 1000 * EPSILON * self.scale
        anchors = anchors.reshape(2, rows.owned, rows.blocks.block_size).any(axis=2)
        if anywhere(self._comm, not anchors.all()) and _has_floating_piece(rows, anchors):
            somewhere = anywhere(self._comm, anchors.all(axis=0).any())
            raise ConvergenceError(
                f"The problem is singular on {'a piece of ' if somewhere else ''}the domain: "
                "nothing fixes the level of the solution there. Add a Dirichlet condition, "
                "or a reaction term."
            )

    @cached_property
    def _row_sums(self) -> np.ndarray:
        return self._times(np.ones(len(self._noise)))

    def _times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        x, y = self._matrix.createVecs()
        x.array_w[:] = values
        (self._matrix.multTranspose if transposed else self._matrix.mult)(x, y)
        result = y.array_r.copy()
        x.destroy()
        y.destroy()
        return result


def _has_floating_piece(rows: BlockRows, anchors: np.ndarray) -> bool:
    """Whether, for some row of ``anchors``, a connected piece of the graph has no marked node."""
    comm, index = rows.comm, rows.blocks.index
    # Stored zeros link nothing: a layer without diffusion cuts off what lies behind it.
    couples = rows.blocks.values.any(axis=(1, 2))[index.data]
    graph = sp.csr_array((couples, index.indices.copy(), index.indptr.copy()), index.shape)
    graph.eliminate_zeros()
    count, pieces = csgraph.connected_components(rows.owned_part(graph), directed=False)
    anchored = np.array([np.bincount(pieces[marked], minlength=count) > 0 for marked in anchors])

    # Only the pieces that reach across ranks are gathered, and merged.
    offsets = ownership(comm, count)
    first = offsets[comm.rank]
    leaving = np.flatnonzero(
        (graph.indices < rows.first) | (graph.indices >= rows.first + rows.owned)
    )
    ghosts, which = np.unique(graph.indices[leaving], return_inverse=True)
    theirs = Request(comm, rows.offsets, ghosts).dense(first + pieces)[which]
    ours = first + pieces[np.searchsorted(graph.indptr, leaving, side="right") - 1]
    links = np.hstack(comm.allgather(np.unique([ours, theirs], axis=1)))
    shared, ends = np.unique(links.ravel(), return_inverse=True)
    joints = sp.coo_array((np.ones(links.shape[1]), ends.reshape(2, -1)), (len(shared),) * 2)
    merged = csgraph.connected_components(joints, directed=False)[1]
    mine = (first <= shared) & (shared < first + count)
    for marks in anchored:
        held = np.concatenate(comm.allgather(merged[mine][marks[shared[mine] - first]]))
        marks[shared[mine] - first] = np.isin(merged[mine], held)
    return anywhere(comm, not anchored.all())
