"""A convergence test that gives up early on an iteration that is going to take too long."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from cdmsgfem.preconditioner.tuning import Allowance

STALL_WINDOW = 200


class RateMonitor:
    """Records a KSP's residual norms between ``start`` and ``stop``, and judges their rate."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.norms: list[float] = []
        self.slow = self._active = False
        ksp.addConvergenceTest(self._test, prepend=True)

    def start(
        self, allowance: Allowance | None, each_iteration: Callable[[float], None] | None = None
    ) -> None:
        self._allowance, self._each_iteration = allowance, each_iteration
        self.norms, self.slow, self._active = [], False, True

    def stop(self) -> None:
        self._active, self._each_iteration = False, None

    def _test(self, ksp: PETSc.KSP, k: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        # A restart reports its iteration again, and some methods compute no norm at all.
        if not self._active or k != len(self.norms) or (k == 0 and not norm > 0):
            return reasons.ITERATING
        self.norms.append(norm)
        if k and self._each_iteration:
            self._each_iteration(norm / self.norms[0])
        reduction = ksp.getTolerances()[0]
        if not reduction * self.norms[0] < norm < math.inf:
            return reasons.ITERATING
        if self._allowance:
            self.slow = self._projects_too_many(self._allowance, reduction)
        if k >= STALL_WINDOW and norm > 0.999 * self.norms[k - STALL_WINDOW]:
            self.slow = True
        # "Converged" makes PETSc form the iterate quietly; the caller checks the true residual.
        return reasons.CONVERGED_ITS if self.slow else reasons.ITERATING

    def _projects_too_many(self, allowance: Allowance, reduction: float) -> bool:
        first, *later = self.norms
        used = len(later) - sum(norm > 0.5 * first for norm in later[: allowance.plateau])
        if used < allowance.warm_up:
            return False
        window = used - used // 2
        rate = math.log(self.norms[-1 - window] / later[-1]) / window
        # What is spent is no reason to change, so only the iterations to come are counted.
        granted = allowance.fixed - allowance.per_digit * math.log10(reduction)
        to_come = max(granted - used, min(granted / 3, 2 * granted - used))
        return rate <= 0 or rate * to_come < math.log(later[-1] / (reduction * first))
