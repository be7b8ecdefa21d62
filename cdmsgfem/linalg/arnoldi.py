"""A Krylov space, and the least residual in it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemv, drot

from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.runtime.parallel import collective

# Gram-Schmidt is repeated if it leaves less than this share of a vector.
CANCELLATION = 0.1


class KrylovSpace(NamedTuple):
    """An Arnoldi relation. Its basis is in the system's work vectors, but for the ``last``."""

    H: np.ndarray
    last: np.ndarray


class Arnoldi:
    """Minimises ‖start − Ae‖ over e in the span of Vₖ, where A Vₖ = V H and V is orthonormal.

    V has one vector more than Vₖ, or two if it begins with a ``recycled`` space of another start.
    Each step then follows the residual's part in these two, as GCR would. All is collective.
    """

    def __init__(
        self, system: LinearSystem, start: np.ndarray, recycled: KrylovSpace | None
    ) -> None:
        self._vectors, self._comm, self.steps = system.work_vectors, system.comm, 0
        H = np.zeros((0, 0)) if recycled is None else recycled.H
        basis = self._vectors(len(H) + 1)
        basis[-1] = start
        if recycled is not None:
            basis[-2] = recycled.last
        self._minimise(np.pad(H, ((0, 1), (0, 0))), self._orthogonalise(basis))

    def extend(self, operator: Callable[[np.ndarray, np.ndarray], None]) -> bool:
        """Take a step, if one can be. The operator writes the image into its second argument."""
        (rows, k), H, start = self._H.shape, np.pad(self._H, (0, 1)), np.append(self._start, 0.0)
        basis = self._vectors(rows + 1)
        if rows - k == 2 and (length := math.hypot(*self._left[k:])):
            cosine, sine = self._left[k:] / length
            if basis.size:
                drot(basis[k], basis[k + 1], cosine, sine, overwrite_x=True, overwrite_y=True)
            for array in (H, start):
                array[k:rows] = np.array([[cosine, sine], [-sine, cosine]]) @ array[k:rows]
        with np.errstate(over="ignore", invalid="ignore"):
            operator(basis[k], basis[-1])
            # A is near the identity, whose part would cancel, and spoil the orthogonality.
            basis[-1] -= basis[k]
            H[:, k] = self._orthogonalise(basis)
        H[k, k] += 1
        extended = bool(np.isfinite(H).all()) and self._minimise(H, start)
        self.steps += extended
        return extended

    def solution(self, scale: float) -> np.ndarray:
        """The best e, times a number."""
        return (scale * self._weights) @ self._vectors(len(self._weights))

    def residual(self, scale: float) -> np.ndarray:
        """start − Ae, times a number. Its ``norm`` is known without it."""
        return (scale * self._left) @ self._vectors(len(self._left))

    def amplification(self) -> float:
        """1 / σ_min(H), which is ‖A⁻¹‖ as far as the space shows it."""
        return 1 / max(np.linalg.svd(self._H, compute_uv=False)[-1], 1e-300)

    def space(self) -> KrylovSpace:
        """This space, to be recycled. It must not itself have been."""
        return KrylovSpace(self._H, self._vectors(len(self._H))[-1].copy())

    def _orthogonalise(self, basis: np.ndarray) -> np.ndarray:
        """Make the last vector orthonormal to the others, or zero. Returns its coefficients.

        Pythagoras would give its length without a second reduction, but with compounding errors.
        """
        w, column = basis[-1], np.zeros(len(basis))
        for _ in range(2):
            products = basis @ w
            with collective(self._comm) as plain:
                plain.Allreduce(MPI.IN_PLACE, products)
                if w.size and len(basis) > 1:
                    dgemv(-1.0, basis[:-1].T, products[:-1], 1.0, w, overwrite_y=True)
                left = plain.allreduce(float(w @ w))
            column[:-1] += products[:-1]
            if not left <= CANCELLATION**2 * products[-1]:
                column[-1] = math.sqrt(left)
                break
        w *= 1 / column[-1] if column[-1] else 0.0
        return column

    def _minimise(self, H: np.ndarray, start: np.ndarray) -> bool:
        (Q, R), k = np.linalg.qr(H, "complete"), H.shape[1]
        if not R.diagonal().all():
            return False
        rotated = start @ Q
        self._H, self._start = H, start
        self._weights = solve_triangular(R[:k], rotated[:k]) if k else np.zeros(0)
        self._left, self.norm = Q[:, k:] @ rotated[k:], math.hypot(*rotated[k:])
        return True
