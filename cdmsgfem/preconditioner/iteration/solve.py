"""One solve: iterative refinement, with a Krylov cycle for each correction."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NoReturn

import numpy as np

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.iteration import remedies
from cdmsgfem.preconditioner.iteration.accuracy import ERROR_OVER_RTOL, Goal, Species, proportions
from cdmsgfem.preconditioner.iteration.gmres import gmres
from cdmsgfem.preconditioner.iteration.ksp_cycle import KspCycle
from cdmsgfem.preconditioner.iteration.monitor import RateMonitor
from cdmsgfem.preconditioner.iteration.residual import Residual
from cdmsgfem.preconditioner.iteration.rounding import is_singular, relative_error, rounding_errors
from cdmsgfem.preconditioner.iteration.sensitivity import Sensitivity, Trial
from cdmsgfem.preconditioner.iteration.system import LinearSystem
from cdmsgfem.preconditioner.strategy.statistics import EPSILON
from cdmsgfem.runtime.parallel import collective, together
from cdmsgfem.runtime.progress import progress_bar
from cdmsgfem.runtime.threads import single_threaded

TRIAL_ITERATIONS = 1000


class Iteration:
    """Corrects x until it passes the test of ``accuracy``, or raises. All is collective.

    The corrections come from our GMRES, or else from the ``ksp``. When a cycle is slow, the
    strategy strengthens the preconditioner, and the next cycle keeps the progress made.
    """

    def __init__(self, most: int, ksp: KspCycle | None = None) -> None:
        self._most, self._ksp, self.rtol = most, ksp, 0.0
        self.count, self.history, self.residual, self.reference = 0, [1.0], 1.0, 1.0
        self.error: float | None = None
        self.methods: list[str] = []

    def run(self, system: LinearSystem, residual: Residual, x: np.ndarray, rtol: float) -> str:
        """Improve x in place, or replace it if it is worse than none. Returns why it will do."""
        with together(system.comm), single_threaded() if system.strategy else nullcontext():
            return self._refine(system, residual, x, rtol)

    def _refine(self, system: LinearSystem, residual: Residual, x: np.ndarray, rtol: float) -> str:
        r, self.rtol = self._begin(system, residual, x), rtol
        self._species, change_before = Species(system), math.inf
        while True:
            z = system.precondition(r, residual.fixed)
            sensitivity = self._sensitivity(x + z)
            if sensitivity is None:
                r = self._restart(x)
                continue
            goal = Goal(system, residual, sensitivity, x, r, rtol)
            expected = goal.shortfall(None, z)
            if not goal.is_met:
                if self.count >= self._most:
                    self._give_up(remedies.out_of_iterations, self.count)
                e, progressed = self._cycle(goal, r, z, sensitivity, expected)
            if not goal.is_met:
                if np.isfinite(self._species.largest(e)).all():
                    x += e
                self.residual = residual.relative(r := residual.of(x))
                if not progressed and self.count < self._most:
                    self._strengthen(self.count)
                    r = self._restart(x)
                continue
            x[:], r, e = goal.iterate, goal.true_residual, goal.correction
            self.residual = residual.relative(r)
            estimate, rounding = goal.estimate, rounding_errors(self._species, sensitivity, x)
            if self.residual > rtol and is_singular(
                estimate, rounding, self.residual, self._gain(sensitivity, estimate.sizes)
            ):
                self._strengthen(self.count)
                r = self._restart(x)
                continue
            # Rounding in a cycle goes with the size of its correction, so a large one is refined.
            spoilt = rounding_errors(self._species, sensitivity, e)
            change = (self._species.largest(e) / sensitivity.sizes).max()
            if np.all(spoilt <= estimate.allowed) or change > 0.5 * change_before:
                self.error = relative_error(estimate, rounding)
                return self._reason()
            change_before = change

    def run_as_in_the_paper(
        self, system: LinearSystem, residual: Residual, x: np.ndarray, rtol: float
    ) -> str:
        """Improve x until the KSP's own norm has fallen by rtol. No error is estimated."""
        assert self._ksp is not None
        r, self.rtol = self._begin(system, residual, x), rtol
        while self.residual > self.rtol:
            before, reduction = self.residual, self.rtol / self.residual / (1 + bool(self.count))
            with self._watching() as monitor:
                e, count, content = self._ksp.run(
                    system, r, reduction, self._most - self.count, monitor
                )
            self._count(count, content and not monitor.slow, reduction)
            e += x
            residual.impose(e)
            if (reached := residual.relative(after := residual.of(e))) < before:
                x[:], r, self.residual = e, after, reached
            if content and not monitor.slow and self.residual < 1:
                break
            if self.count >= self._most and self.residual > self.rtol:
                self._give_up(remedies.out_of_iterations, self.count)
            if self.residual > self.rtol:
                stalled = monitor.slow or not self.residual <= 0.99 * before
                self._strengthen(self.count, needed=stalled)
        return f"preconditioned residual below {self.rtol:g}"

    def step_once(self, system: LinearSystem, residual: Residual) -> np.ndarray:
        """One step of Richardson's iteration from rest."""
        x = np.zeros(len(residual.rest))
        x += system.precondition(self._begin(system, residual, x), residual.fixed)
        self.count, self.residual = 1, residual.relative(residual.of(x))
        self.history.append(self.residual)
        return x

    def try_out(self, system: LinearSystem, residual: Residual) -> None:
        """Strengthen the preconditioner until it passes the trial solve."""
        x = np.zeros(len(residual.rest))
        with together(system.comm), single_threaded():
            r, self._species = self._begin(system, residual, x), Species(system)
            while not self._sensitivity(x + system.precondition(r, residual.fixed)):
                pass

    def _begin(self, system: LinearSystem, residual: Residual, x: np.ndarray) -> np.ndarray:
        self._system, self._residual, self._strategy = system, residual, system.strategy
        self._note_method()
        r = self._restart(x)
        self.history[0], self.reference = self.residual, residual.reference
        return r

    def _restart(self, x: np.ndarray) -> np.ndarray:
        """The residual of x, which is put back to rest if that has the smaller one."""
        residual = self._residual
        if residual.reference and self._system.norm(x):
            residual.impose(x)
            self.residual = residual.relative(r := residual.of(x))
            if self.residual < 1:
                return r
        x[:], self.residual = residual.rest, float(residual.reference > 0)
        return residual.at_rest

    def _sensitivity(self, x: np.ndarray) -> Sensitivity | None:
        """That for an x like this one; or ``None``, after strengthening the preconditioner."""
        system, known = self._system, self._system.sensitivity
        build = self._strategy.builds if self._strategy else 0
        sizes = proportions(self._species.largest(x), known and known.sizes)
        if known is None or known.sizes is not sizes or known.build != build:
            trial = Trial(system, self._residual.fixed, self._species.units(sizes))
            found = trial.run(max(self._most, TRIAL_ITERATIONS))
            system.sensitivity = found and Sensitivity(*found, sizes, build)
            if found is None:
                self._strengthen(self.count + trial.iterations)
        return system.sensitivity

    def _cycle(
        self, goal: Goal, r: np.ndarray, z: np.ndarray, sensitivity: Sensitivity, expected: float
    ) -> tuple[np.ndarray, bool]:
        """A correction, and whether another such cycle is worth its cost."""
        system, fixed, most = self._system, self._residual.fixed, self._most - self.count
        # Far from the solution, the range of x says little about the error that will be allowed.
        expected = max(min(expected, 1 / self.rtol), 2.0)
        units = self._species.units(sensitivity.sizes)
        with self._watching() as monitor:
            if self._ksp is None:
                e, count, reduction = gmres(
                    system, fixed, z, units, goal.shortfall, expected, most, monitor
                )
            else:
                wanted = min(1 / expected, self.rtol / (self.residual or 1)) / (
                    1 + bool(self.count)
                )
                e, count, _ = self._ksp.run(system, r, wanted, most, monitor)
                system.remove_null_space(e)
                e[fixed] = 0.0
                left = system.precondition(_zeroed(r - system.times(e), fixed), fixed)
                goal.shortfall(e, left)
                before, after = (system.norm(v if units is None else v / units) for v in (z, left))
                reduction = after / before if before else 1.0
        self._count(count, goal.is_met, reduction)
        return e, reduction < 0.99 and not monitor.slow

    @contextmanager
    def _watching(self) -> Iterator[RateMonitor]:
        start, bar = self.history[-1], progress_bar(self._system.comm, "iterations")

        def each_iteration(reduced: float) -> None:
            self.history.append(start * reduced)
            bar.set_postfix_str(f"residual {start * reduced:.1e}", refresh=False)
            bar.update()

        with bar:
            strategy = self._strategy
            yield RateMonitor(strategy.allowance() if strategy else None, each_iteration)

    def _count(self, iterations: int, succeeded: bool, reduction: float) -> None:
        self.count += iterations
        self.history += self.history[-1:] * (self.count + 1 - len(self.history))
        if self._strategy and succeeded:
            self._strategy.record(iterations, -math.log10(max(reduction, EPSILON)))

    def _gain(self, sensitivity: Sensitivity, sizes: np.ndarray) -> float:
        """‖x‖ / ‖D⁻¹b‖, for species in their own units."""
        with np.errstate(all="ignore"):
            loads = self._species.largest(self._residual.at_rest / self._system.diagonal)
            return float((sizes / sensitivity.sizes).max() / (loads / sensitivity.sizes).max())

    def _reason(self) -> str:
        bound = ERROR_OVER_RTOL * self.rtol
        if self.residual > self.rtol:
            return "backward error at rounding level, which puts rtol out of reach"
        if self.error is not None and self.error > bound:
            return f"true residual below {self.rtol:g}, and the error as small as rounding allows"
        return f"true residual below {self.rtol:g}, and error below {bound:g} of the range"

    def _strengthen(self, count: int, needed: bool = True) -> None:
        with collective(self._system.comm):
            stronger = self._strategy and self._strategy.strengthen()
        if stronger:
            self._note_method()
        elif needed:
            self._give_up(remedies.stalled, count)

    def _give_up(self, message: Callable[..., str], count: int) -> NoReturn:
        if self._strategy:
            self._strategy.record_failure()
        state = f"the true residual is {self.residual:.2e}, and rtol is {self.rtol:g}"
        if self.residual <= self.rtol:
            state = f"the true residual is only {self.residual:.2e}, but the error may be large"
        raise ConvergenceError(message(self._strategy, count, state))

    def _note_method(self) -> None:
        self.methods.append(self._system.describe_preconditioner())


def _zeroed(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    values[where] = 0.0
    return values
