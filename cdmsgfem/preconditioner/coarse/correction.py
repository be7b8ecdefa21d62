"""The coarse correction Z (ZᵀBZ)⁻¹ Zᵀ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from cdmsgfem.preconditioner.decomposition.restriction import Restriction
from cdmsgfem.runtime.parallel import collective, comm_of

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


class CoarseCorrection:
    """``bases`` holds each subdomain's dense block of Z, and ``matrix`` is ZᵀBZ."""

    def __init__(
        self, matrix: PETSc.Mat, bases: list[np.ndarray], restriction: Restriction
    ) -> None:
        self._restriction, self._blocks = restriction, _blocks(bases, restriction)
        with collective(comm_of(matrix)):
            self._solution, self._load = matrix.createVecs()

    def add(self, solve: Solve, residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += Z (ZᵀBZ)⁻¹ Zᵀ residual, for a way to solve with that matrix or its transpose."""
        self._restriction.restrict(residual)
        with self._load as load:
            for basis, given, _, columns in self._blocks:
                np.dot(given, basis, out=load[columns])
        solve(self._load, self._solution)
        self._restriction.result[:] = 0.0
        with self._solution as solution:
            for basis, _, result, columns in self._blocks:
                np.dot(basis, solution[columns], out=result)
        self._restriction.add_to(x)

    def destroy(self) -> None:
        for item in (self._solution, self._load):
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
