"""How large an error can hide behind a small preconditioned residual.

The error is (MB)⁻¹ Mr. Where M misses a slow mode, such as the level of a conducting lens in an
insulator, Mr hardly shows it, and nor need the Krylov space of a solve. But every such mode takes
part in the solution of B w = d, where d has the size of each row's terms. So that trial system is
solved to a digit, at every unknown, and w is compared with Md.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from cdmsgfem.linalg.gmres import NO_PROGRESS, Gmres
from cdmsgfem.linalg.monitor import RateMonitor

# The trial ends when no entry of its preconditioned residual has more than this share left.
TRIAL_TOLERANCE = 0.4
TRIAL_ITERATIONS = 1000
# Where Md exceeds w so many times, its size says nothing of the modes that M misses.
UNSTABLE = 100.0
# A solve follows the trial. It gains its digits faster, as if they were only so many.
SOLVE_DIGITS = 3.0


class Sensitivity(NamedTuple):
    """``amplification`` estimates ‖(MB)⁻¹‖ in the maximum norm, for species of these ``sizes``.

    ``condition`` is |w| in those sizes, which stands for |B⁻¹||B| 1: Skeel's condition number of
    each unknown. ``gmres`` recycles the trial's Krylov space. ``stamp`` tells which
    preconditioner, and which fixed rows, all that belongs to.
    """

    amplification: float
    condition: np.ndarray
    gmres: Gmres
    sizes: np.ndarray
    stamp: tuple[int, int]


class Trial:
    """Solves B w = d, for the sizes d of the terms of B ``magnitudes``. All is collective.

    Entries of w are resolved down to the ``floor``.
    """

    def __init__(self, gmres: Gmres, magnitudes: np.ndarray, floor: np.ndarray) -> None:
        self._gmres, self._system, self._floor = gmres, gmres.system, floor
        self.iterations, system = 0, gmres.system
        # Under a central scheme the diagonal can be the least of a row's terms.
        others = np.abs(system.times((system.noise - 1.5) * magnitudes))
        self._load = np.maximum(np.abs(system.diagonal) * magnitudes, others)
        np.copysign(self._load, system.diagonal, out=self._load)
        self._load[gmres.fixed] = 0.0
        singular = system.strategy and system.strategy.is_singular
        if not system.remove_null_space(self._load, left=True) and singular:
            self._load = system.times(system.noise * magnitudes)  # surely within the range
            self._load[gmres.fixed] = 0.0

    def run(self, max_iterations: int) -> np.ndarray | None:
        """A bound on |w|; ``None`` if this preconditioner is too weak."""
        system, fixed, strategy = self._system, self._gmres.fixed, self._system.strategy
        z = system.precondition(self._load, fixed)
        self._first, self._w = np.maximum(np.abs(z), self._floor), np.zeros(len(z))
        while (expected := self._reduction_needed(0.0, z, 1.0)) > 1:
            monitor = RateMonitor(strategy.gives_up if strategy else None, further=SOLVE_DIGITS)
            cycle = self._gmres.run(
                z, self._reduction_needed, expected, max_iterations - self.iterations, monitor
            )
            self._w += cycle.correction
            self.iterations += cycle.iterations
            if self._left <= TRIAL_TOLERANCE:
                break
            if (
                monitor.slow
                or not cycle.reduction < NO_PROGRESS
                or self.iterations >= max_iterations
            ):
                return None
            z = system.precondition(system.subtracted_from(self._load, self._w), fixed)
        w = np.maximum(np.abs(self._w) / (1 - self._left), self._floor)
        self._overshoot = self._largest(self._first / self._floor) / self._largest(w / self._floor)
        is_unstable = self._overshoot > UNSTABLE and strategy and strategy.is_adaptive
        return None if is_unstable else w

    def amplification(self, w: np.ndarray) -> float:
        """The most by which w exceeds Md, and more if M is unstable."""
        doubt = self._overshoot if self._overshoot > UNSTABLE else 1.0
        return doubt * max(self._largest(w / self._first), 1.0)

    def _reduction_needed(
        self, e: np.ndarray | float, z: np.ndarray, amplification: float
    ) -> float:
        # Where M overshoots, w is the smaller of the two.
        sizes = np.clip(np.abs(self._w + e), self._floor, self._first)
        self._left = self._largest(np.abs(z) / sizes)
        return self._left / TRIAL_TOLERANCE

    def _largest(self, values: np.ndarray) -> float:
        largest = float(values.max(initial=0))
        return self._system.comm.allreduce(largest if largest >= 0 else math.inf, op=MPI.MAX)
