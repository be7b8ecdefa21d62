"""The coarse correction Z (ZᵀBZ)⁻¹ Zᵀ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cdmsgfem.preconditioner.decomposition.restriction import Restriction

Solve = Callable[[np.ndarray, np.ndarray, bool], None]


class CoarseCorrection:
    """``bases`` holds each subdomain's dense block of Z, and ``solve`` inverts ZᵀBZ."""

    def __init__(self, solve: Solve, bases: list[np.ndarray], restriction: Restriction) -> None:
        self._solve, self._restriction = solve, restriction
        ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        self._load, self._solution = np.empty((2, ends[-1]))
        self._blocks = [
            (j, basis, slice(*ends[j : j + 2])) for j, basis in enumerate(bases) if basis.size
        ]

    def add(self, residual: np.ndarray, x: np.ndarray, transposed: bool = False) -> None:
        """x += Z (ZᵀBZ)⁻¹ Zᵀ residual, or the transpose of that. Collective."""
        restriction = self._restriction
        restriction.fetch(residual)
        for j, basis, columns in self._blocks:
            np.dot(restriction.restrict(j, residual, len(basis)), basis, out=self._load[columns])
        self._solve(self._load, self._solution, transposed)
        for j, basis, columns in self._blocks:
            np.dot(basis, self._solution[columns], out=restriction.result[: len(basis)])
            restriction.add(j, x, len(basis))
        restriction.return_sums(x)
