"""One cycle of left-preconditioned GMRES, in a weighted norm.

It minimises ‖M(r − Be) / units‖₂, which is close to the error of e, whatever the scale of B's rows.
PETSc's GMRES has no such weights, and hides the two things from which the error is estimated: the
preconditioned residual, entry by entry, and the Hessenberg matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from cdmsgfem.preconditioner.iteration.monitor import RateMonitor
from cdmsgfem.preconditioner.iteration.system import LinearSystem

RESTART = 100
# Rounding ends the progress of one cycle at about this reduction.
DEEPEST = 1e-14
# What the goal asks for depends on the iterate, so it is consulted again after such a reduction.
BETWEEN_CHECKS = 1e-4
# Gram-Schmidt is repeated if it leaves less than this share of a vector.
CANCELLATION = 0.1

# Given a correction e, its preconditioned residual and an estimate of ‖(MB)⁻¹‖: the factor by
# which that residual has yet to fall. The cycle ends when it is at most 1.
Shortfall = Callable[[np.ndarray, np.ndarray, float], float]


class Cycle(NamedTuple):
    """The correction, and the preconditioned residual's norm over its first one."""

    correction: np.ndarray
    iterations: int
    reduction: float


def gmres(
    system: LinearSystem,
    fixed: np.ndarray,
    z: np.ndarray,
    units: np.ndarray | None,
    shortfall: Shortfall,
    expected: float,
    most: int,
    monitor: RateMonitor,
) -> Cycle:
    """Solve MBe = z in at most ``most`` iterations, for an ``expected`` shortfall. Collective."""

    def operator(v: np.ndarray) -> np.ndarray:
        image = system.precondition(system.times(v if units is None else v * units), fixed)
        return image if units is None else np.divide(image, units, out=image)

    def in_units(v: np.ndarray) -> np.ndarray:
        return v if units is None else np.multiply(v, units, out=v)

    start = z if units is None else z / units
    first = system.norm(start)
    if not 0 < first < math.inf:
        return Cycle(np.zeros(len(z)), 0, 1.0)
    arnoldi = _Arnoldi(system, start / first, min(most, RESTART))
    monitor.record(1.0)
    target, checked = 1 / expected, 1.0
    while arnoldi.extend(operator):
        norm, steps = arnoldi.norm, arnoldi.steps
        monitor.record(norm)
        if norm <= max(target, BETWEEN_CHECKS * checked, DEEPEST):
            e, left = in_units(arnoldi.solution(first)), in_units(arnoldi.residual(first))
            factor = shortfall(e, left, arnoldi.amplification())
            if factor <= 1 or norm <= DEEPEST:
                return Cycle(e, steps, norm)
            target, checked = max(norm / factor, DEEPEST), norm
        if steps == min(most, RESTART) or monitor.gives_up(target):
            break
    return Cycle(in_units(arnoldi.solution(first)), arnoldi.steps, arnoldi.norm)


class _Arnoldi:
    """A Vₖ = Vₖ₊₁ H from a unit vector, and the least-squares problem with H = QR."""

    def __init__(self, system: LinearSystem, start: np.ndarray, most: int) -> None:
        self._system, self._comm, self.steps = system, system.comm, 0
        system.work_vectors(1)[0] = start
        self._R, self._Qt = np.zeros((most, most)), np.eye(most + 1)

    @property
    def norm(self) -> float:
        return abs(self._Qt[self.steps, 0])

    def extend(self, operator: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Take one step. Returns whether it could."""
        k = self.steps
        basis = self._system.work_vectors(k + 2)
        w = basis[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            # A is near the identity, whose part would cancel, and spoil the orthogonality.
            np.subtract(operator(basis[k]), basis[k], out=w)
            column = np.zeros(k + 2)
            for _ in range(2):
                products = basis @ w
                self._comm.Allreduce(MPI.IN_PLACE, products)
                w -= products[:-1] @ basis[:-1]
                column[:-1] += products[:-1]
                left = self._comm.allreduce(float(w @ w))
                if left > CANCELLATION**2 * products[-1]:
                    break
        column[k] += 1
        column[-1] = math.sqrt(left)
        if not math.isfinite(left):
            return False
        w *= 1 / column[-1] if column[-1] else 0.0
        column[:-1] = self._Qt[: k + 1, : k + 1] @ column[:-1]
        if not (pivot := math.hypot(*column[k:])):
            return False
        cosine, sine = column[k:] / pivot
        self._Qt[k : k + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ self._Qt[k : k + 2]
        self._R[:k, k], self._R[k, k], self.steps = column[:k], pivot, k + 1
        return True

    def solution(self, scale: float) -> np.ndarray:
        k = self.steps
        weights = solve_triangular(self._R[:k, :k], self._Qt[:k, 0]) if k else np.zeros(0)
        return (scale * weights) @ self._system.work_vectors(k)

    def residual(self, scale: float) -> np.ndarray:
        k = self.steps
        return (scale * self._Qt[k, 0] * self._Qt[k, : k + 1]) @ self._system.work_vectors(k + 1)

    def amplification(self) -> float:
        """1 / σ_min(H), which is ‖A⁻¹‖ as far as the Krylov space shows it."""
        least = np.linalg.svd(self._R[: self.steps, : self.steps], compute_uv=False)[-1]
        return 1 / max(least, 1e-300)
