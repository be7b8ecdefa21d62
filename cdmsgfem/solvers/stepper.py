"""The state of a run in time, and the steps that advance it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest, largest_by_row
from cdmsgfem.errors import ConvergenceError
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.report import Report
from cdmsgfem.runtime.parallel import anywhere
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers import sdirk
from cdmsgfem.solvers.bounded_states import BoundedStates, Moves
from cdmsgfem.solvers.reactive import OVERFLOW
from cdmsgfem.solvers.step_error import StepError
from cdmsgfem.solvers.step_sizes import StepSizes

JUMP = 1e-9  # a relative change of the data within rounding of a time
SHORTEST = 64  # a step's length, in units of the time's last bit
LEAP = 1e5  # a step so much longer than the last would magnify the rounding in that one's slope


class Stepper:
    """Advances u, which has a row for each species. With a ``tolerance`` it adapts the steps.

    All methods are collective.
    """

    def __init__(
        self,
        solver: sdirk.Stages,
        u: NDArray,
        sizes: StepSizes,
        tolerance: float | None,
        bounded: BoundedStates,
    ) -> None:
        self._solver, self._system, self._sizes = solver, solver.system, sizes
        self._timeline, self._size = solver.system.timeline, partial(largest, solver.system.comm)
        self.time, self._u = self._timeline.time, solver.state(u)
        bounded.check_data()
        self._bounded, self._u = bounded, bounded.limited(self._u, may_retreat=False)[0]
        self.moves: Moves | None = None  # by which the bounds have changed the last step
        self._last: sdirk.Stage | None = None
        self._smooth = False  # whether the last stage's slope holds at the start of the next step
        self._checked = self._at_frame = solver.system.data
        self._error = StepError(solver, self._u, tolerance) if tolerance else None
        self._taken = self._refused = 0

    def steps(self, goal: float) -> Iterator[list[sdirk.Stage]]:
        """Advance to a later time, and yield the stages of each step that is taken."""
        self._resume()
        self._taken = self._refused = 0
        while self.time < goal:
            stop = self._next_stop(goal)
            try:
                with single_threaded():
                    stages = self._try_step(*self._sizes.next(self.time, stop), goal)
            except ConvergenceError as error:
                message = f"The step from t = {self.time:.12g} failed. {error}"
                raise ConvergenceError(message, error.report, self._system.last(self._u)) from None
            self._taken, self._refused = self._taken + bool(stages), self._refused + (not stages)
            if stages:
                yield stages
                if self.time == stop < goal:
                    self._pass_break(stages[-1], goal)
        self._check_data()
        if self._timeline.clock is not None:
            self._timeline.clock.value = goal
        self._at_frame = self._system.data.retaken()

    def functions(self) -> dict[str, fem.Function]:
        """A copy of each species' present u."""
        return self._system.functions(self._u)

    def report(self) -> Report:
        """The report of the steps to the last goal."""
        report, taken, refused = self._solver.collect(), self._taken, self._refused
        steps = f"{taken} step{'s' * (taken > 1)}" + f" and {refused} refused" * (refused > 0)
        return replace(report, reason=f"{steps}; {report.reason}")

    def _resume(self) -> None:
        """Read the data again: they may jump at this time, or the caller may have changed them."""
        if self._last is None or not self._timeline.varies:
            self._system.move_to(self.time)
        elif self._at_frame.retaken().differs(self._at_frame):
            self._system.move_to(self.time + sdirk.margin(self.time))
        else:
            self._smooth = not self._jumps(self._last)
            return
        self._smooth = False
        self._check_data()

    def _next_stop(self, goal: float) -> float:
        """The goal, or an earlier break of a table. One within rounding of now counts as now."""
        while True:
            stop = min(self._timeline.next_break(self.time, self._system.comm), goal)
            if not _coincide(self.time, stop) or _coincide(stop, goal):
                return stop
            self.time, self._smooth = stop, False

    def _pass_break(self, last: sdirk.Stage, goal: float) -> None:
        """Go on from a table's break, which within rounding of the goal counts as the goal."""
        if _coincide(self.time, goal):
            self.time = goal
        else:
            self._smooth = not self._jumps(last)

    def _jumps(self, last: sdirk.Stage) -> bool:
        """Move the data from just before this time to just after it, and compare their terms."""
        system, time = self._system, self.time + sdirk.margin(self.time)
        self._timeline.set(time)
        if not system.data.retaken().differs(last.data):
            return False

        with last.data.restored():
            old = list(map(np.atleast_2d, self._solver.terms(self._u, last.slope)))
        system.move_to(time)
        new, size = self._solver.terms(self._u, last.slope), partial(largest_by_row, system.comm)
        changes = [a - b for a, b in zip(old, new, strict=True)]
        if any((size(d) > JUMP * size(a)).any() for d, a in zip(changes, old, strict=True)):
            return True
        # A wall's large entries of the load, which grow with the datum, must not hide a source.
        scale = np.maximum(np.abs(old[1]), size(old[0])[:, None])
        return anywhere(system.comm, np.any(np.abs(changes[1]) > JUMP * scale))

    def _try_step(self, h: float, end: float, goal: float) -> list[sdirk.Stage]:
        """The stages of the step, or none if it is refused."""
        shortest = max(SHORTEST * math.ulp(end), 1e-30 * abs(goal))
        if self._error and self._sizes.wanted < shortest:
            raise ConvergenceError(
                f"Its length, {h:.1e}, is lost in rounding. The solution or the data may blow up "
                "there; if not, raise time_tolerance, or give dt."
            )
        before = self._last if self._smooth else None
        if before and h > LEAP * before.weight:
            before = None
        try:
            stages = sdirk.step(self._solver, self._u, end, h, before)
            finite = self._size(stages[-1].u) < OVERFLOW
            error = self._error.of(stages, self.time, end) if self._error and finite else 0.0
            if finite and error <= 1:
                u, self.moves = self._bounded.limited(stages[-1].u, may_retreat=True)
        except ConvergenceError as failure:
            if self._sizes.retreats(goal - self.time) and self._sizes.wanted >= shortest:
                return []
            raise ConvergenceError(_in_vain(failure, h), failure.report) from None
        if not finite:
            raise ConvergenceError("u grows without bound: the problem or the scheme is unstable.")
        if not self._sizes.accepts(error):
            return []
        self.time, self._u, self._last = end, u, stages[-1]
        self._smooth = self._timeline.varies
        if self._error:
            self._error.reach(self._u)
        return stages

    def _check_data(self) -> None:
        if self._system.data.differs(self._checked):
            for problem in self._system.problems:
                problem.check()
            self._bounded.check_data()
            self._checked = self._system.data


def _coincide(earlier: float, later: float) -> bool:
    return later - earlier <= SHORTEST * math.ulp(later)


def _in_vain(failure: ConvergenceError, h: float) -> str:
    """The solver's message, with the advice for a problem in time, which has no matrix to mend."""
    cause = str(failure).replace(HOW_TO_DECLARE, "").strip()
    advice = " In time, a positive storage keeps it regular too." * ("singular" in cause)
    advice += " The solution may blow up there, or a law may jump." * ("Newton" in cause)
    return f"Shortening it to {h:.1e} did not help. {cause}{advice}"
