"""A few unknowns that couple to a great many, such as a mean value or a Lagrange multiplier.

Each would put every node next to every other, which leaves nothing to dissect or to overlap. So the
methods get the rest A of B = [[A, C], [Rᵀ, D]], and the border is eliminated around them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cdmsgfem.preconditioner import tuning
from cdmsgfem.preconditioner.sparse.petsc_storage import stored_rows
from cdmsgfem.preconditioner.sparse.rows import SAMPLED_ROWS
from cdmsgfem.preconditioner.strategy.statistics import MatrixStatistics
from cdmsgfem.runtime.parallel import collective, comm_of

Apply = Callable[[np.ndarray, np.ndarray], None]


def dense_unknowns(matrix: PETSc.Mat) -> np.ndarray:
    """The global unknowns whose row or column is dense; none if there are many. Collective."""
    comm, (first, last) = comm_of(matrix), matrix.getOwnershipRange()
    with stored_rows(matrix) as stored:
        lengths = np.diff(stored.owned.indptr) + np.diff(stored.coupling.indptr)
        mean = comm.allreduce(int(lengths.sum())) / matrix.getSize()[0]
        least = max(tuning.DENSE_LENGTH, tuning.DENSE_OVER_MEAN * mean)
        stride = (last - first) // SAMPLED_ROWS + 1
        sample = np.flatnonzero(lengths[::stride] < least) * stride
        seen = first + stored.owned[sample].indices, stored.ghosts[stored.coupling[sample].indices]
    columns, counts = np.unique(np.concatenate(seen), return_counts=True)
    in_many_rows = (counts * stride >= least) & (counts > len(sample) // 10)
    found = np.append(first + np.flatnonzero(lengths >= least), columns[in_many_rows])
    dense = np.unique(np.concatenate(comm.allgather(found[: tuning.WIDEST_BORDER + 1])))
    return dense if len(dense) <= tuning.WIDEST_BORDER else dense[:0]


class Border:
    """The rows and columns of some ``dense`` unknowns of a matrix. All is collective."""

    def __init__(self, statistics: MatrixStatistics, dense: np.ndarray) -> None:
        self._comm, self._dense = comm_of(statistics.matrix), dense
        first, last = statistics.matrix.getOwnershipRange()
        self._mine = (first <= dense) & (dense < last)
        self._local = dense[self._mine] - first
        picks = np.zeros((len(dense), last - first))
        picks[self._mine, self._local] = 1.0
        self._sides = [np.array([statistics.times(e, t) for e in picks]) for t in (False, True)]
        self._corner = self._comm.allreduce(picks @ self._sides[0].T)
        for side in self._sides:
            side[:, self._local] = 0.0
        self.forget_method()

    def forget_method(self) -> None:
        """Note that A has another preconditioner."""
        self._eliminated: dict[bool, tuple[np.ndarray, np.ndarray]] = {}

    def rest_of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A new matrix: A, with unit rows and columns in the border's place."""
        (first, last), size = matrix.getOwnershipRange(), matrix.getSize()[0]
        with stored_rows(matrix) as stored:
            entries = sp.hstack([stored.owned, stored.coupling], "coo")
            columns = np.append(np.arange(first, last), stored.ghosts)[entries.col]
        kept = ~(np.isin(entries.row, self._local) | np.isin(columns, self._dense))
        where = (
            np.append(entries.row[kept], self._local),
            np.append(columns[kept], first + self._local),
        )
        values = np.append(entries.data[kept], np.ones(len(self._local)))
        rest = sp.coo_array((values, where), (last - first, size)).tocsr()
        csr = rest.indptr.astype(PETSc.IntType), rest.indices.astype(PETSc.IntType), rest.data
        with collective(self._comm) as comm:
            return PETSc.Mat().createAIJ(((last - first, size),) * 2, csr=csr, comm=comm)

    def apply(self, of_rest: Apply, r: np.ndarray, x: np.ndarray, transposed: bool) -> None:
        """x = the inverse of B, or Bᵀ, with the operator ``of_rest`` for that of A, times r."""
        columns, rows = self._sides[::-1] if transposed else self._sides

        def solved(values: np.ndarray) -> np.ndarray:
            load, image = values.copy(), np.empty(len(values))
            load[self._local] = 0.0
            of_rest(load, image)
            return image

        if transposed not in self._eliminated:
            images = np.array([solved(column) for column in columns])
            corner = self._corner.T if transposed else self._corner
            complement = corner - self._comm.allreduce(rows @ images.T)
            regular = np.isfinite(complement).all() and np.linalg.slogdet(complement)[0] != 0
            inverse = np.linalg.inv(complement) if regular else np.eye(len(corner))
            self._eliminated[transposed] = images, inverse
        images, inverse = self._eliminated[transposed]
        y, load = solved(r), np.zeros(len(self._dense))
        load[self._mine] = r[self._local]
        border = inverse @ self._comm.allreduce(load - rows @ y)
        y -= border @ images
        y[self._local] = border[self._mine]
        x[:] = y
