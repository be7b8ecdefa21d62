"""The coarse correction Z (ZᵀBZ)⁻¹ Zᵀ."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.decomposition.restriction import Restriction
from cdmsgfem.preconditioner.sparse.petsc_lu import direct_solver
from cdmsgfem.runtime.parallel import destroying

# Tiny subdomains can give dependent vectors, whose pivots are set aside.
NULL_PIVOT = 1e-13


class CoarseCorrection:
    """``bases`` holds each subdomain's dense block of Z. Takes over the matrix ZᵀBZ."""

    def __init__(
        self, matrix: PETSc.Mat, bases: list[np.ndarray], restriction: Restriction, prefix: str
    ) -> None:
        self._restriction = restriction
        self.dimension = matrix.getSize()[0]
        with destroying(matrix):
            # First, since one rank alone could not destroy the factors if this failed.
            self._blocks = _blocks(bases, restriction)
            ksp = direct_solver(matrix, prefix, null_pivot=NULL_PIVOT)
            if ksp is None:
                raise ConvergenceError(
                    f"The factorisation of the coarse matrix, of size {self.dimension:,}, failed. "
                    "Make it smaller: use fewer subdomains, or fewer coarse vectors in each."
                )
            self.ksp = ksp
            self._solution, self._load = matrix.createVecs()

    def add(self, residual: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """x += Z (ZᵀBZ)⁻¹ Zᵀ residual, or the same with Bᵀ."""
        self._restriction.restrict(residual)
        with self._load as load:
            for basis, given, _, columns in self._blocks:
                np.dot(given, basis, out=load[columns])
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._load, self._solution)
        self._restriction.result[:] = 0.0
        with self._solution as solution:
            for basis, _, result, columns in self._blocks:
                np.dot(basis, solution[columns], out=result)
        self._restriction.add_to(x)

    def destroy(self) -> None:
        for item in (self.ksp, self._solution, self._load):
            item.destroy()


def _blocks(bases: list[np.ndarray], restriction: Restriction) -> list[tuple]:
    """Each block of Z, its rows of the restriction's two vectors, and its columns."""
    ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    given, result = restriction.split(restriction.given), restriction.split(restriction.result)
    return [
        (basis, given[j][: len(basis)], result[j][: len(basis)], slice(*ends[j : j + 2]))
        for j, basis in enumerate(bases)
        if basis.size
    ]
