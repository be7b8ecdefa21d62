"""Initial guesses for a sequence of similar linear systems (Fischer's projection)."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

KEPT = 8  # solutions; each costs two vectors, and two passes over them in every solve


class Guess:
    """The Σ cⱼxⱼ of the last solutions whose right-hand sides Σ cⱼbⱼ best match the new one."""

    def __init__(self, size: int, comm: MPI.Comm) -> None:
        self._comm, self._count = comm, 0
        self._x, self._b = np.zeros((KEPT, size)), np.zeros((KEPT, size))
        self._gram, self._products = np.zeros((KEPT, KEPT)), np.zeros(KEPT)

    def predict(self, b: NDArray) -> NDArray:
        """A guess at the solution for b. Collective."""
        self._products = self._comm.allreduce(self._b @ b)
        return np.linalg.lstsq(self._gram, self._products, rcond=1e-14)[0] @ self._x

    def remember(self, b: NDArray, x: NDArray) -> None:
        """Keep the solution for the b last predicted, in place of the oldest. Collective."""
        norm = np.sqrt(self._comm.allreduce(b @ b))
        if not 0 < norm < np.inf:
            return
        k, self._count = self._count % KEPT, self._count + 1
        np.divide(b, norm, out=self._b[k])
        np.divide(x, norm, out=self._x[k])
        self._gram[k] = self._gram[:, k] = self._products / norm
        self._gram[k, k] = 1.0
