"""A convergence test that gives up early on an iteration that is going to take too long."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

STALL_WINDOW = 200
# At a high contrast the residual rests at first, even as the error falls. So many iterations
# before it has halved do not count against the method.
PLATEAU = 25


class IterationBudget(NamedTuple):
    """After ``warm_up`` iterations, stop if the current rate projects more than ``budget``."""

    warm_up: float
    budget: float


class RateMonitor:
    """Records a KSP's residual norms between ``start`` and ``stop``, and judges their rate."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.norms: list[float] = []
        self.slow = self._active = False
        ksp.addConvergenceTest(self._test, prepend=True)

    def start(
        self, budget: IterationBudget | None, each_iteration: Callable[[float], None] | None = None
    ) -> None:
        self._budget, self._each_iteration = budget, each_iteration
        self.norms, self.slow, self._active = [], False, True

    def stop(self) -> None:
        self._active, self._each_iteration = False, None

    def _test(self, ksp: PETSc.KSP, k: int, norm: float) -> int:
        if not self._active or k < len(self.norms):  # a restart reports its iteration again
            return PETSc.KSP.ConvergedReason.ITERATING
        self.norms.append(norm)
        if k and self._each_iteration:
            self._each_iteration(norm / self.norms[0])
        goal = ksp.getTolerances()[0] * self.norms[0]
        if not goal < norm < math.inf:
            return PETSc.KSP.ConvergedReason.ITERATING
        rest = sum(early > 0.5 * self.norms[0] for early in self.norms[1 : PLATEAU + 1])
        if self._budget and (used := k - rest) >= self._budget.warm_up:
            window = used - used // 2
            rate = math.log(self.norms[k - window] / norm) / window
            self.slow = rate * (self._budget.budget - used) < math.log(norm / goal) or rate <= 0
        if k >= STALL_WINDOW and norm > 0.999 * self.norms[k - STALL_WINDOW]:
            self.slow = True
        # "Converged" makes PETSc form the iterate quietly; the caller checks the true residual.
        reasons = PETSc.KSP.ConvergedReason
        return reasons.CONVERGED_ITS if self.slow else reasons.ITERATING
