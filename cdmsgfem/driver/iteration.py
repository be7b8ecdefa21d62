"""One solve: Krylov cycles, each checked against the true residual."""

from __future__ import annotations

import math

from petsc4py import PETSc

from cdmsgfem.driver.residual import Residual
from cdmsgfem.driver.steered import Steered
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.strategy.monitor import RateMonitor
from cdmsgfem.runtime.progress import Clock, progress_bar

# A huge iterate has a tiny backward error too. Past this residual, rounding is no excuse.
WORST_ROUNDED_RESIDUAL = 1e-4


class Iteration:
    """Solves B e = r for corrections until the true residual is small, or raises.

    A cycle ends when the KSP is content, or when the monitor finds it slow. In the second case the
    next cycle runs on a stronger method, and keeps the progress made.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        monitor: RateMonitor,
        steered: Steered | None,
        clock: Clock,
        transposed: bool,
    ) -> None:
        self._ksp, self._monitor, self._steered, self._clock = ksp, monitor, steered, clock
        self._solve = ksp.solveTranspose if transposed else ksp.solve
        self._rtol, _, _, self._most = ksp.getTolerances()
        self.count, self.history, self.residual = 0, [1.0], 1.0
        self.methods: list[str] = []

    def run(self, residual: Residual, x: PETSc.Vec) -> str:
        """Improve x. Returns why it is good enough."""
        self._begin(residual, x)
        while self.residual > self._rtol:
            before = self.residual
            self._cycle(residual, x)
            content = self._ksp.getConvergedReason() > 0 and not self._monitor.slow
            if self._steered and self._steered.options.stop == "preconditioned":
                if content and self.residual < 1:
                    return f"preconditioned residual below {self._rtol:g}"
            elif self.residual <= self._rtol:
                break
            if self._only_rounding_is_left(residual, x):
                return "backward error at rounding level, which puts rtol out of reach"
            stalled = self.residual > 0.99 * before
            self._find_a_way_on(stalled, stalled or not content)
        return f"true residual below {self._rtol:g}"

    def step_once(self, residual: Residual, x: PETSc.Vec) -> None:
        """One step of Richardson's iteration from zero."""
        x.zeroEntries()
        self._begin(residual, x)
        with self._clock("iteration"):
            self._ksp.getPC().apply(residual.vector, x)
            self.count, self.residual = 1, residual.update(x)
        self.history.append(self.residual)

    def _begin(self, residual: Residual, x: PETSc.Vec) -> None:
        self.residual = self.history[0] = residual.update(x)
        if self._steered:
            self._steered.prepare(self._ksp.getPC())
        else:
            with self._clock("preconditioner"):
                self._ksp.setUp()
        self._note_method()

    def _cycle(self, residual: Residual, x: PETSc.Vec) -> None:
        ksp, start = self._ksp, self.residual
        # The margin saves a second cycle where the KSP's estimate is a little off.
        reduction = self._rtol / start * (0.5 if self.count else 1.0)
        digits = -math.log10(reduction)
        ksp.setTolerances(rtol=reduction, max_it=self._most - self.count)
        iterate = x.duplicate()
        bar = progress_bar(x.comm.tompi4py(), "iterations")

        def each_iteration(reduced: float) -> None:
            self.history.append(start * reduced)
            bar.set_postfix_str(f"residual {start * reduced:.1e}", refresh=False)
            bar.update()

        budget = self._steered.strategy.budget(digits) if self._steered else None
        self._monitor.start(budget, each_iteration)
        try:
            with self._clock("iteration"):
                self._solve(residual.vector, iterate)
                iterate.axpy(1.0, x)
                reached = residual.update(iterate)
                if reached < start:
                    iterate.copy(x)
                self.residual = reached if reached < start else residual.update(x)
        finally:
            self._monitor.stop()
            bar.close()
            iterate.destroy()
        self.count += max(ksp.getIterationNumber(), 1)
        self.history += [self.residual] * (self.count + 1 - len(self.history))
        if self._steered and ksp.getConvergedReason() > 0 and not self._monitor.slow:
            self._steered.strategy.record(ksp.getIterationNumber(), digits)

    def _only_rounding_is_left(self, residual: Residual, x: PETSc.Vec) -> bool:
        if self.residual > WORST_ROUNDED_RESIDUAL:
            return False
        with self._clock("iteration"):
            return residual.beyond_rounding(x) <= self._rtol

    def _find_a_way_on(self, stalled: bool, needs_help: bool) -> None:
        state = f"the true residual is {self.residual:.2e}, and rtol is {self._rtol:g}"
        if self.count >= self._most:
            raise ConvergenceError(
                f"No convergence in {self.count} iterations: {state}. Raise max_iterations, or "
                f"{self._remedy()}."
            )
        if needs_help and self._steered and self._steered.strengthen():
            self._note_method()
        elif stalled or self._monitor.slow:
            raise ConvergenceError(
                f"The iteration stalled after {self.count} iterations: {state}. The problem may be "
                f"singular or unstable; if not, {self._remedy()}."
            )

    def _remedy(self) -> str:
        """How to get a stronger preconditioner, by a change that the options in use allow."""
        if self._steered is None:
            return "leave pc_type out of petsc_options, to use the MS-GFEM preconditioner"
        options = self._steered.options
        if options.coarse_space != "spectral":
            return "use coarse_space='spectral' or raise the overlap"
        if options.eigenvectors is not None:
            return "ask for more eigenvectors or raise the overlap"
        return "lower the threshold or raise the overlap"

    def _note_method(self) -> None:
        self.methods.append(str(self._steered or f"PETSc's {self._ksp.getPC().getType()}"))
