"""A cycle of the Krylov method that the user has chosen from PETSc's."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from cdmsgfem.linalg.monitor import RateMonitor
from cdmsgfem.linalg.system import LinearSystem


class KspCycle:
    """Runs a KSP from zero, under a monitor that may end it early."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp, self._watch = ksp, _Watch()
        ksp.addConvergenceTest(self._watch, prepend=True)

    def run(
        self,
        system: LinearSystem,
        r: np.ndarray,
        reduction: float,
        max_iterations: int,
        monitor: RateMonitor,
    ) -> tuple[np.ndarray, int, bool]:
        """The correction, the iterations, and whether the KSP was content. Collective."""
        ksp, tolerances = self.ksp, self.ksp.getTolerances()
        guess = ksp.getInitialGuessNonzero()
        try:
            ksp.setTolerances(rtol=reduction, atol=0.0, max_it=max_iterations)
            ksp.setInitialGuessNonzero(False)
            ksp.setErrorIfNotConverged(False)  # we raise instead, with the report
            self._watch.monitor = monitor
            e = system.through(ksp.solveTranspose if system.transposed else ksp.solve, r)
        finally:
            self._watch.monitor = None
            ksp.setTolerances(*tolerances)
            ksp.setInitialGuessNonzero(guess)
        return e, max(ksp.getIterationNumber(), 1), ksp.getConvergedReason() > 0


class _Watch:
    """The convergence test. It holds no KSP, which would make a cycle that Python cannot see."""

    monitor: RateMonitor | None = None

    def __call__(self, ksp: PETSc.KSP, k: int, norm: float) -> int:
        reasons, monitor = PETSc.KSP.ConvergedReason, self.monitor
        # A restart reports its iteration again, and some methods compute no norm at all.
        if monitor is None or k != len(monitor.norms) or (k == 0 and not norm > 0):
            return reasons.ITERATING
        monitor.record(norm)
        slow = monitor.gives_up(ksp.getTolerances()[0] * monitor.norms[0])
        # "Converged" makes PETSc form the iterate quietly; the caller judges it.
        return reasons.CONVERGED_ITS if slow else reasons.ITERATING
