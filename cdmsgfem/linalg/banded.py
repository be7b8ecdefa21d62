"""LAPACK's banded LU, for a small matrix on one rank.

Choosing a preconditioner, trying it out and starting GMRES take a few milliseconds, whatever the
size. A column of a few hundred cells is factorised and solved in a tenth of one.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cdmsgfem.preconditioner import tuning

MOST_WORK = 3e7  # unknowns times the squared bandwidth, beyond which sparse factors are the faster


class BandedLU:
    """Factors of a matrix whose pattern stays, with ``count`` species at each node.

    The unknowns are in the reverse Cuthill-McKee order, in which the half bandwidth is ``width``.
    """

    def __init__(self, matrix: PETSc.Mat, count: int) -> None:
        self._matrix, self._count = matrix, count
        start, columns, values = matrix.getValuesCSR()
        self._csr = sp.csr_array((values, columns, start), matrix.getSize())
        self._order = reverse_cuthill_mckee(self._csr, symmetric_mode=True).astype(np.intp)
        self._position = np.argsort(self._order)
        self._rows = np.repeat(np.arange(len(self._order)), np.diff(start))
        row, column = self._position[self._rows], self._position[columns]
        self.width = width = int(np.abs(row - column).max(initial=0))
        self._places = (3 * width + 1) * column + 2 * width + row - column
        self._species = columns % count

    @classmethod
    def suited(cls, matrix: PETSc.Mat, count: int) -> BandedLU | None:
        """Factors yet to be computed, or None if the general solver is the faster."""
        size = matrix.getSize()[0]
        if matrix.comm.size > 1 or size > tuning.EXACT_UP_TO:
            return None
        factors = cls(matrix, count)
        return factors if size * factors.width**2 <= MOST_WORK else None

    def factorise(self, sizes: NDArray) -> bool:
        """Take the matrix's present values. Returns whether no pivot vanished.

        Each row is scaled by the size of its terms for species of these ``sizes``, so that the
        pivots do not depend on the units.
        """
        values = self._csr.data[:] = self._matrix.getValuesCSR()[2]
        terms = np.abs(values)
        if self._count > 1:
            terms *= self._units(terms, sizes)[self._species]
        scale = np.add.reduceat(terms, self._csr.indptr[:-1])
        if not (scale.all() and np.isfinite(scale.sum())):
            return False
        width, self._weights = self.width, 1 / scale
        band = np.zeros((len(scale), 3 * width + 1))
        band.ravel()[self._places] = values * self._weights[self._rows]
        self._lu, self._pivots, info = dgbtrf(band.T, width, width, overwrite_ab=True)
        return info == 0

    def solve(self, b: NDArray) -> NDArray:
        """B⁻¹b."""
        scaled, width = (b * self._weights)[self._order], self.width
        return dgbtrs(self._lu, width, width, scaled, self._pivots, overwrite_b=True)[0][
            self._position
        ]

    def solve_transposed(self, b: NDArray) -> NDArray:
        """B⁻ᵀb."""
        y = dgbtrs(self._lu, self.width, self.width, b[self._order], self._pivots, trans=1)[0]
        return y[self._position] * self._weights

    def residual(self, b: NDArray, x: NDArray) -> NDArray:
        """b − Bx."""
        return b - self._csr @ x

    def condition(self, sizes: NDArray) -> float:
        """An estimate of Skeel's |B⁻¹||B| 1, for species of these sizes, over those sizes.

        ε times it is the share of a solution that rounding the entries of B can change.
        """
        csr, units = self._csr, sizes if sizes.any() else np.ones(self._count)
        terms = np.add.reduceat(np.abs(csr.data) * units[self._species], csr.indptr[:-1])
        uneven = 1 + 0.5 * np.sin(np.arange(len(terms)) ** 2)  # so that no mode cancels exactly
        w = np.abs(self.solve(np.copysign(terms * uneven, csr.diagonal())))
        largest = w.reshape(-1, self._count).max(axis=0)
        return float(np.nan_to_num((largest[units > 0] / units[units > 0]).max(), nan=np.inf))

    def _units(self, entries: NDArray, sizes: NDArray) -> NDArray:
        """The sizes, where a species of size zero has what the others could make of it.

        With less, its rows would be the pivots of their columns, which is unstable. If they make
        nothing, it counts as far below them, so that none of their rounding spills into it.
        """
        units, is_absent = sizes.copy(), sizes <= 0
        for _ in range(is_absent.sum()):  # along a chain of them
            terms = np.add.reduceat(entries * units[self._species], self._csr.indptr[:-1])
            own = np.abs(self._csr.diagonal())
            made = (terms / np.where(own > 0, own, np.inf)).reshape(-1, self._count).max(axis=0)
            units = np.where(units > 0, units, made)
        return np.where(units > 0, units, 1e-50 * units[units > 0].min(initial=1.0))
