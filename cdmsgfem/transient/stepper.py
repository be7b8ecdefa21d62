"""The state of a run in time, and the steps that advance it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.output.solution import Solution
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.report import Report
from cdmsgfem.results.account import Account
from cdmsgfem.results.balance import Balance
from cdmsgfem.results.ledger import Ledger
from cdmsgfem.results.values import extrema
from cdmsgfem.assembly.vectors import filled, owned_part
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.transient import sdirk
from cdmsgfem.transient.step_error import StepError
from cdmsgfem.transient.step_sizes import StepSizes
from cdmsgfem.transient.system import System

JUMP = 1e-9  # a relative change of the data within rounding of a time
OVERFLOW = 1e100  # beyond which the squares in a norm may not fit a double


class Stepper:
    """Advances u. With a ``tolerance`` it adapts the step sizes. All methods are collective."""

    def __init__(
        self, system: System, u: fem.Function, sizes: StepSizes, tolerance: float | None
    ) -> None:
        self._system, self._sizes = system, sizes
        self._model = model = system.model
        self.time, self._u = model.timeline.time, owned_part(u.x).copy()
        self._last: sdirk.Stage | None = None
        self._smooth = False  # whether the last stage's slope holds at the start of the next step
        self._checked = self._at_frame = system.data
        self._ledger = Ledger(model)
        self._account = Account(self._ledger, len(self._u), system.data)
        self._size = model.sampler.largest_magnitude
        self._error = StepError(system, self._u, tolerance) if tolerance else None

    def start(self) -> Solution:
        """The initial state, for which nothing was solved."""
        report = Report(
            converged=True,
            iterations=0,
            residual=0.0,
            history=(1.0,),
            unknowns=self._model.V.dofmap.index_map.size_global,
            subdomains=0,
            coarse_dimension=0,
            setup_seconds=0.0,
            solve_seconds=0.0,
            timings={},
            method="none",
            reason="the initial state",
            ranks=self._system.comm.size,
            error=0.0,
        )
        return self._solution(report)

    def advance(self, goal: float, after_step: Callable[[float], None]) -> Solution:
        """The solution at a later time. ``after_step`` gets the length of each step."""
        self._resume()
        taken = refused = 0
        try:
            while self.time < goal:
                h, end = self._sizes.next(self.time, goal)
                with single_threaded():
                    accepted = self._try_step(h, end, goal)
                if accepted:
                    taken += 1
                    after_step(h)
                else:
                    refused += 1
        except ConvergenceError as error:
            message = f"The step from t = {self.time:.12g} failed. {error}"
            raise ConvergenceError(message, error.report, self._function()) from None
        self._check_data()
        if self._model.timeline.clock is not None:
            self._model.timeline.clock.value = goal
        self._at_frame = self._system.data.retaken()
        report = self._system.solver.collect()
        steps = f"{taken} step{'s' * (taken > 1)}" + f" and {refused} refused" * (refused > 0)
        return self._solution(replace(report, reason=f"{steps}; {report.reason}"))

    def _resume(self) -> None:
        """Read the data again: they may jump at this time, or the caller may have changed them."""
        if self._last is None or not self._model.timeline.varies:
            self._system.move_to(self.time)
        elif self._at_frame.retaken().differs(self._at_frame):
            self._system.move_to(self.time + sdirk.margin(self.time))
        else:
            self._smooth = not self._jumps(self._last)
            return
        self._smooth = False
        self._check_data()

    def _jumps(self, last: sdirk.Stage) -> bool:
        """Move the data from just before this time to just after it, and compare their terms."""
        with last.data.restored():
            old = self._system.terms(self._u, last.slope)
        self._system.move_to(self.time + sdirk.margin(self.time))
        changes = [a - b for a, b in zip(old, self._system.terms(self._u, last.slope), strict=True)]
        if any(self._size(d) > JUMP * self._size(a) for d, a in zip(changes, old, strict=True)):
            return True
        # A wall's large entries of the load, which grow with the datum, must not hide a source.
        stored, _, load, _ = old
        scale = np.maximum(np.abs(load), self._size(stored))
        return anywhere(self._system.comm, np.any(np.abs(changes[2]) > JUMP * scale))

    def _try_step(self, h: float, end: float, goal: float) -> bool:
        shortest = max(64 * math.ulp(end), 1e-30 * abs(goal))
        if self._error and self._sizes.wanted < shortest:
            raise ConvergenceError(
                f"Its length, {h:.1e}, is lost in rounding. The solution or the data may blow up "
                "there; if not, raise time_tolerance, or give dt."
            )
        try:
            stages = sdirk.step(self._system, self._u, end, h, self._last if self._smooth else None)
            bounded = self._size(stages[-1].u) < OVERFLOW
            error = self._error.of(stages, self.time, end) if self._error and bounded else 0.0
        except ConvergenceError as failure:
            if self._sizes.retreats(goal - self.time) and self._sizes.wanted >= shortest:
                return False
            raise ConvergenceError(_in_vain(failure, h), failure.report) from None
        if not bounded:
            raise ConvergenceError("u grows without bound: the problem or the scheme is unstable.")
        if not self._sizes.accepts(error):
            return False
        for stage in stages:
            self._account.add(*stage)
        self.time, self._u, self._last = end, stages[-1].u, stages[-1]
        self._smooth = self._model.timeline.varies
        if self._error:
            self._error.reach(self._u)
        return True

    def _check_data(self) -> None:
        if self._system.data.differs(self._checked):
            self._model.check()
            self._checked = self._system.data

    def _function(self) -> fem.Function:
        return filled(fem.Function(self._model.V, name="u"), self._u)

    def _solution(self, report: Report) -> Solution:
        u = self._function()
        data, rate = (self._last.data, self._last.slope) if self._last else (self._checked, None)
        balance = Balance(self._ledger, data, rate, account=self._account.copy())
        return Solution(u, report, self.time, extrema(u), balance)


def _in_vain(failure: ConvergenceError, h: float) -> str:
    """The solver's message, with the advice for a problem in time, which has no matrix to mend."""
    cause = str(failure).replace(HOW_TO_DECLARE, "").strip()
    advice = " In time, a positive storage keeps it regular too." * ("singular" in cause)
    return f"Shortening it to {h:.1e} did not help. {cause}{advice}"
