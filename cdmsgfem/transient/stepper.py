"""The state of a run in time, and the steps that advance it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.errors import ConvergenceError
from cdmsgfem.output.solution import Solution
from cdmsgfem.report import Report
from cdmsgfem.results.account import Account
from cdmsgfem.results.balance import Balance
from cdmsgfem.results.ledger import Ledger
from cdmsgfem.results.values import extrema
from cdmsgfem.runtime.assembly import filled, owned_part
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.transient import sdirk
from cdmsgfem.transient.step_sizes import StepSizes
from cdmsgfem.transient.system import System

FORESIGHT = 1e-2  # the share of a refused step's |u| that counts as reached
JUMP = 1e-9  # a relative change of the data within rounding of a time
OVERFLOW = 1e100  # beyond which the squares in a norm may not fit a double


class Stepper:
    """Advances u. With a ``tolerance`` it adapts the step sizes. All methods are collective."""

    def __init__(
        self, system: System, u: fem.Function, sizes: StepSizes, tolerance: float | None
    ) -> None:
        self._system, self._sizes, self._tolerance = system, sizes, tolerance
        self._model = model = system.model
        self.time, self._u = model.timeline.time, owned_part(u.x).copy()
        self._last: sdirk.Stage | None = None
        self._smooth = False  # whether the last stage's slope holds at the start of the next step
        self._checked = system.data
        self._ledger = Ledger(model)
        self._account = Account(self._ledger, len(self._u), system.data)
        self._largest = self._size(self._u)
        self._foreseen = (0.0, self.time)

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
            message = f"The step from t = {self.time:g} failed. {error}"
            raise ConvergenceError(message, error.report, self._function()) from None
        self._check_data()
        if self._model.timeline.clock is not None:
            self._model.timeline.clock.value = goal
        report = self._system.solver.collect()
        steps = f"{taken} step{'s' * (taken > 1)}" + f" and {refused} refused" * (refused > 0)
        return self._solution(replace(report, reason=f"{steps}; {report.reason}"))

    def _resume(self) -> None:
        """Read the data again: they may jump at this time, or the caller may have changed them."""
        if self._last is None or not self._model.timeline.varies:
            self._system.move_to(self.time)
            self._check_data()
            return
        old = self._system.terms(self._u, self._last.slope)
        self._system.move_to(self.time + sdirk.margin(self.time))
        pairs = zip(old, self._system.terms(self._u, self._last.slope), strict=True)
        self._smooth = all(self._size(a - b) <= JUMP * self._size(a) for a, b in pairs)

    def _try_step(self, h: float, end: float, goal: float) -> bool:
        if self._tolerance and self._sizes.wanted < max(64 * math.ulp(end), 1e-30 * abs(goal)):
            raise ConvergenceError(
                f"Its length, {h:.1e}, is lost in rounding. The solution or the data may blow up "
                "there; if not, raise time_tolerance, or give dt."
            )
        stages = sdirk.step(self._system, self._u, end, h, self._last if self._smooth else None)
        size = self._size(stages[-1].u)
        if not size < OVERFLOW:
            raise ConvergenceError("u grows without bound: the problem or the scheme is unstable.")
        if self._tolerance and not self._sizes.accepts(self._error(stages, size, end)):
            return False
        for stage in stages:
            self._account.add(*stage)
        self.time, self._u, self._last = end, stages[-1].u, stages[-1]
        self._smooth = self._model.timeline.varies
        self._largest = max(self._largest, size)
        return True

    def _error(self, stages: list[sdirk.Stage], size: float, end: float) -> float:
        """The step's error over what is allowed."""
        # A u that grows from zero like t² has the same relative error in every step, however short.
        if self.time >= self._foreseen[1]:
            self._foreseen = (FORESIGHT * size, end)
        allowed = (self._tolerance or 0.0) * max(self._largest, size, self._foreseen[0])
        estimate = sdirk.error_estimate(stages)
        error = self._size(np.delete(estimate, self._system.fixed))
        if error > allowed:
            error = self._size(self._system.damped(estimate))
        return error / allowed if allowed else 0.0

    def _check_data(self) -> None:
        if self._system.data.differs(self._checked):
            self._model.check()
            self._checked = self._system.data

    def _size(self, values: NDArray) -> float:
        return self._model.sampler.largest([values.max(initial=0.0), -values.min(initial=0.0)])

    def _function(self) -> fem.Function:
        return filled(fem.Function(self._model.V, name="u"), self._u)

    def _solution(self, report: Report) -> Solution:
        u = self._function()
        data, rate = (self._last.data, self._last.slope) if self._last else (self._checked, None)
        balance = Balance(self._ledger, data, rate, account=self._account.copy())
        return Solution(u, report, self.time, extrema(u), balance)
