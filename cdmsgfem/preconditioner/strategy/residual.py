"""The true residual of an iterate, and how much of it is rounding."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import InputError
from cdmsgfem.preconditioner.sparse.petsc_storage import absolute
from cdmsgfem.preconditioner.strategy.statistics import EPSILON, MatrixStatistics
from cdmsgfem.runtime.parallel import destroying

ROUNDING = 16 * EPSILON


class Residual:
    """r = b − Bx, in the rows that are not strongly fixed.

    The unit rows of fixed unknowns know nothing of the equation's units, and could swamp the norm.
    So those unknowns get their values at once, and the reference is the residual with only them.
    """

    def __init__(self, matrix: PETSc.Mat, b: PETSc.Vec, transposed: bool) -> None:
        self._matrix, self._transposed = matrix, transposed
        if not math.isfinite(b.norm(PETSc.NormType.N1)):
            raise InputError("The right-hand side has NaN or infinite entries: check the data.")
        statistics = MatrixStatistics(matrix)
        self._diagonal = statistics.diagonal
        self._fixed = np.flatnonzero(statistics.fixed(transposed))
        self._values = b.array_r[self._fixed] / statistics.diagonal[self._fixed]
        self.vector, self._work = matrix.createVecs()
        right, left = matrix.getNullSpace(), matrix.getTransposeNullSpace()
        self._null, unreachable = (left, right) if transposed else (right, left)
        # As in PETSc, what lies outside the declared range of B is left out of b.
        self._b = b.copy() if unreachable else b
        self._owned = [self.vector, self._work, *[self._b] * bool(unreachable)]
        if unreachable:
            unreachable.remove(self._b)
        self._work.zeroEntries()
        self.reference = 1.0
        self.reference = self.update(self._work)

    @property
    def is_trivial(self) -> bool:
        """Whether the fixed values, and zero elsewhere, solve the system."""
        return self.reference == 0

    def update(self, x: PETSc.Vec) -> float:
        """Give x its fixed values and no part in the null space. Returns its relative residual."""
        if self._null:
            self._null.remove(x)
        with x as values:
            values[self._fixed] = self._values
        self._multiply(self._matrix, x, self.vector)
        self.vector.aypx(-1.0, self._b)
        with self.vector as values:
            values[self._fixed] = 0.0
        return self.vector.norm() / (self.reference or 1.0)

    def beyond_rounding(self, x: PETSc.Vec) -> float:
        """The relative norm of max(|r| − 16 ε (|B||x| + |b|), 0), for the x last updated."""
        with destroying(absolute(self._matrix)) as entries, destroying(x.copy()) as size:
            size.abs()
            self._multiply(entries, size, self._work)
        with self._work as excess:
            noise = ROUNDING * (excess + np.abs(self._b.array_r))
            excess[:] = np.maximum(np.abs(self.vector.array_r) - noise, 0.0)
        return self._work.norm() / self.reference

    def by_species(self, x: PETSc.Vec, species: list[np.ndarray]) -> np.ndarray:
        """For each list of unknowns, the norms of r and of |diag(B) x| + |b|, for the x last
        updated. The second has that species' own units.
        """
        terms = np.abs(self._diagonal * x.array_r) + np.abs(self._b.array_r)
        terms[self._fixed] = 0.0
        squares = [
            [np.square(v[rows]).sum() for rows in species] for v in (self.vector.array_r, terms)
        ]
        return np.sqrt(x.comm.tompi4py().allreduce(np.array(squares)))

    @contextmanager
    def restricted(self, rows: np.ndarray) -> Iterator[Residual]:
        """The residual of the system for a correction that removes these rows of r."""
        with destroying(self.vector.duplicate()) as load:
            load.zeroEntries()
            with load as values:
                values[rows] = self.vector.array_r[rows]
            with closing(Residual(self._matrix, load, self._transposed)) as residual:
                yield residual

    def close(self) -> None:
        for vector in self._owned:
            vector.destroy()

    def _multiply(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (matrix.multTranspose if self._transposed else matrix.mult)(x, y)
