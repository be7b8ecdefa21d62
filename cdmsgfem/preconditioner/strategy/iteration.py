"""One solve: Krylov cycles, each checked against the true residual."""

from __future__ import annotations

import math
from contextlib import closing
from typing import NoReturn

import numpy as np
from petsc4py import PETSc

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.options import selected_method
from cdmsgfem.preconditioner.sparse.petsc_lu import PRIVATE_PREFIX
from cdmsgfem.preconditioner.strategy.monitor import RateMonitor
from cdmsgfem.preconditioner.strategy.residual import ROUNDING, Residual
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.preconditioner.strategy.strategy import Strategy
from cdmsgfem.runtime.parallel import destroying
from cdmsgfem.runtime.progress import progress_bar

RESTART = 100
# A huge iterate has a tiny backward error too. Past this residual, rounding is no excuse.
WORST_ROUNDED_RESIDUAL = 1e-4


class Iteration:
    """Solves B e = r for corrections until the true residual is small, or raises.

    A cycle ends when the KSP is content, or when the monitor finds it slow. In the second case the
    strategy strengthens the preconditioner, and the next cycle keeps the progress made. Without a
    ``strategy``, the KSP has a preconditioner of PETSc's.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        monitor: RateMonitor,
        transposed: bool = False,
        true_residual: bool = True,
    ) -> None:
        self._ksp, self._monitor = ksp, monitor
        self._transposed, self._true_residual = transposed, true_residual
        self._rtol, _, _, self._most = ksp.getTolerances()
        self.count, self.history, self.residual = 0, [1.0], 1.0
        self.methods: list[str] = []

    def run(self, residual: Residual, x: PETSc.Vec, strategy: Strategy | None) -> str:
        """Improve x. Returns why it is good enough."""
        reason = self._converge(residual, x, strategy)
        if strategy and strategy.species and self._true_residual:
            self._converge_each_species(residual, x, strategy.species)
        return reason

    def step_once(self, residual: Residual, x: PETSc.Vec, strategy: Strategy | None) -> None:
        """One step of Richardson's iteration from zero."""
        x.zeroEntries()
        self._begin(residual, x, strategy)
        self._ksp.getPC().apply(residual.vector, x)
        self.count, self.residual = 1, residual.update(x)
        self.history.append(self.residual)

    def _converge(self, residual: Residual, x: PETSc.Vec, strategy: Strategy | None) -> str:
        self._begin(residual, x, strategy)
        while not self.residual <= self._rtol:
            before = self.residual
            self._cycle(residual, x)
            content = self._ksp.getConvergedReason() > 0 and not self._monitor.slow
            if not self._true_residual:
                if content and self.residual < 1:
                    return f"preconditioned residual below {self._rtol:g}"
            elif self.residual <= self._rtol:
                break
            if self._only_rounding_is_left(residual, x):
                return "backward error at rounding level, which puts rtol out of reach"
            stalled = not self.residual <= 0.99 * before
            self._find_a_way_on(stalled, stalled or not content)
        return f"true residual below {self._rtol:g}"

    def _converge_each_species(
        self, residual: Residual, x: PETSc.Vec, species: list[np.ndarray]
    ) -> None:
        """A species in small units is invisible in the norm, and may still be far from solved.

        So correct for the residual of such species alone, which settles the largest of them.
        """
        waiting = np.ones(len(species), dtype=bool)
        while True:
            left, terms = residual.by_species(x, species)
            behind = waiting & (left > max(self._rtol, 10 * ROUNDING) * terms)
            if not behind.any():
                return
            waiting[np.argmax(left * behind)] = False
            self._ksp.setTolerances(rtol=self._rtol, max_it=max(self._most - self.count, 0))
            inner = Iteration(self._ksp, self._monitor, self._transposed)
            rows = np.concatenate([species[k] for k in np.flatnonzero(behind)])
            with residual.restricted(rows) as part, destroying(x.duplicate()) as change:
                change.zeroEntries()
                try:
                    inner._converge(part, change, self._strategy)
                finally:
                    self.count += inner.count
                    self.history += [self.residual] * inner.count
                    self.methods += inner.methods[1:]
                x.axpy(1.0, change)
            self.residual = self.history[-1] = residual.update(x)

    def _begin(self, residual: Residual, x: PETSc.Vec, strategy: Strategy | None) -> None:
        self._strategy = strategy
        self.residual = self.history[0] = residual.update(x)
        self._note_method()

    def _cycle(self, residual: Residual, x: PETSc.Vec) -> None:
        ksp, start, strategy = self._ksp, self.residual, self._strategy
        # The margin saves a second cycle where the KSP's estimate is a little off.
        reduction = self._rtol / start * (0.5 if self.count else 1.0)
        ksp.setTolerances(rtol=reduction, max_it=self._most - self.count)
        bar = progress_bar(x.comm.tompi4py(), "iterations")

        def each_iteration(reduced: float) -> None:
            self.history.append(start * reduced)
            bar.set_postfix_str(f"residual {start * reduced:.1e}", refresh=False)
            bar.update()

        self._monitor.start(strategy.allowance() if strategy else None, each_iteration)
        try:
            with destroying(x.duplicate()) as iterate:
                (ksp.solveTranspose if self._transposed else ksp.solve)(residual.vector, iterate)
                iterate.axpy(1.0, x)
                reached = residual.update(iterate)
                if reached < start:
                    iterate.copy(x)
                self.residual = reached if reached < start else residual.update(x)
        finally:
            self._monitor.stop()
            bar.close()
        self.count += max(ksp.getIterationNumber(), 1)
        self.history += [self.residual] * (self.count + 1 - len(self.history))
        if strategy and ksp.getConvergedReason() > 0 and not self._monitor.slow:
            strategy.record(ksp.getIterationNumber(), -math.log10(reduction))

    def _only_rounding_is_left(self, residual: Residual, x: PETSc.Vec) -> bool:
        if not self.residual <= WORST_ROUNDED_RESIDUAL:
            return False
        return residual.beyond_rounding(x) <= self._rtol

    def _find_a_way_on(self, stalled: bool, needs_help: bool) -> None:
        state = f"the true residual is {self.residual:.2e}, and rtol is {self._rtol:g}"
        if self.count >= self._most:
            self._give_up(
                f"No convergence in {self.count} iterations: {state}. Raise max_iterations, or "
                f"{self._remedy()}."
            )
        if needs_help and self._strategy and self._strategy.strengthen():
            self._note_method()
        elif stalled or self._monitor.slow:
            declared = self._strategy is None or self._strategy.is_singular
            self._give_up(
                f"The iteration stalled after {self.count} iterations: {state}. The problem may be "
                f"singular or unstable; if not, {self._remedy()}."
                + f" {HOW_TO_DECLARE}"
                * (not declared)
            )

    def _give_up(self, message: str) -> NoReturn:
        if self._strategy:
            self._strategy.record_failure()
        raise ConvergenceError(message)

    def _remedy(self) -> str:
        """How to get a stronger preconditioner, by a change that the options in use allow."""
        if self._strategy is None:
            return "leave pc_type out of petsc_options, to use the MS-GFEM preconditioner"
        options = self._strategy.options
        if options.drop_tolerance:
            return "lower drop_tolerance, or leave it out"
        if selected_method(options) == "auto":
            return "raise rtol"
        if selected_method(options) != "msgfem":
            return "use method='auto'"
        if options.coarse_space != "spectral":
            return "use coarse_space='spectral' or raise the overlap"
        if options.eigenvectors is not None:
            return "ask for more eigenvectors or raise the overlap"
        return "lower the threshold or raise the overlap"

    def _note_method(self) -> None:
        self.methods.append(str(self._strategy or f"PETSc's {self._ksp.getPC().getType()}"))


def solve_on_its_own(
    strategy: Strategy,
    matrix: PETSc.Mat,
    b: PETSc.Vec,
    x: PETSc.Vec,
    rtol: float,
    max_iterations: int,
    transposed: bool = False,
) -> None:
    """The same loop around a GMRES of its own, for a PC whose KSP cannot run it. Collective."""
    with destroying(PETSc.KSP().create(matrix.comm)) as ksp:
        ksp.setOptionsPrefix(PRIVATE_PREFIX)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1e10, max_it=max_iterations)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Applying(strategy))
        x.zeroEntries()
        with closing(Residual(matrix, b, transposed)) as residual:
            Iteration(ksp, RateMonitor(ksp), transposed).run(residual, x, strategy)


class _Applying:
    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._strategy.apply(r, x)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._strategy.apply(r, x, transposed=True)
