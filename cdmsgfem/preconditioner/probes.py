"""What a few products with a matrix reveal about it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse import csgraph

from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.exchange import Request, ownership
from cdmsgfem.parallel import anywhere
from cdmsgfem.preconditioner.blocks import pattern
from cdmsgfem.preconditioner.rows import Rows

EPSILON = np.finfo(float).eps


class Probes:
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

    def same_matrix(self, other: Probes) -> bool:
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

    def check_not_singular(self, rows: Rows) -> None:
        """Raise if a row is zero, or if B or Bᵀ annihilates a constant on a piece of the graph."""
        if anywhere(self._comm, np.any(self.scale == 0)):
            raise ConvergenceError(
                "The matrix is singular: some of its rows are zero. Look for a region with no "
                "diffusion, wind or reaction."
            )
        if self._matrix.getNullSpace():
            return
        pieces, count = _connected_pieces(rows)
        for sums in (self._row_sums, self._times(np.ones(len(self.scale)), transposed=True)):
            anchors = np.flatnonzero(np.abs(sums) > 1000 * EPSILON * self.scale)
            anchored = np.unique(pieces[anchors // rows.blocks.block_size])
            if len(np.unique(np.concatenate(self._comm.allgather(anchored)))) < count:
                raise ConvergenceError(
                    f"The problem is singular on {'a piece of ' if count > 1 else ''}the domain: "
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


def _connected_pieces(rows: Rows) -> tuple[np.ndarray, int]:
    """Each owned node's connected component in the whole graph, and the number of components."""
    comm, index = rows.comm, rows.blocks.index
    # The pattern is symmetric, so the strong components serve, and need no transpose.
    count, local = csgraph.connected_components(
        pattern(rows.owned_part(index)), connection="strong"
    )
    offsets = ownership(comm, count)
    local = local + offsets[comm.rank]
    leaving = np.flatnonzero(
        (index.indices < rows.first) | (index.indices >= rows.first + rows.owned)
    )
    ghosts, which = np.unique(index.indices[leaving], return_inverse=True)
    theirs = Request(comm, rows.offsets, ghosts).dense(local)[which]
    ours = local[np.searchsorted(index.indptr, leaving, side="right") - 1]
    links = np.hstack(comm.allgather(np.unique([ours, theirs], axis=1)))
    graph = sp.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(offsets[-1],) * 2)
    count, merged = csgraph.connected_components(graph, directed=False)
    return merged[local], count
