"""The state of a run in time, and the steps that advance it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import add_multiples, largest
from cdmsgfem.errors import ConvergenceError, InputError
from cdmsgfem.preconditioner.strategy.singularity import HOW_TO_DECLARE
from cdmsgfem.report import Report
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.bounded_states import BoundedStates, Moves
from cdmsgfem.solvers.events import Events
from cdmsgfem.solvers.growth import GrowthLimit
from cdmsgfem.solvers.newton import Implicit, Newton
from cdmsgfem.solvers.runge_kutta import FOURTH_ORDER, SECOND_ORDER, Stage, Tableau, margin
from cdmsgfem.solvers.step_error import StepError, switching_error
from cdmsgfem.solvers.step_sizes import StepSizes

SHORTEST = 64  # a step's length, in units of the time's last bit
LEAP = 1e5  # a step so much longer than the last would magnify the rounding in that one's slope
OVERFLOW = 1e100  # beyond which the squares in a norm may not fit a double
SWITCHING = 0.01  # of the range: the error that a rate's jump may leave, under steps of the user's
INSTANT = 1e-12  # of the run
MAX_ITERATIONS = 25  # of Newton's method in a stage
RUNAWAY = (
    " A law in fluxes lets out more as u falls, as K * u**2 does where u undershoots zero. If so, "
    "write K * u * abs(u)."
)


class Stepper:
    """Advances u, which has a row for each field, from the present time. All is collective.

    With ``dt`` the steps are of order two and no longer than that. Without it they are of order
    four, and adapt to the ``tolerance``. The data follow the time over a run of some ``duration``,
    and without one they stay as they are.
    """

    def __init__(
        self,
        newton: Newton,
        u: NDArray,
        bounded: BoundedStates,
        dt: float | None,
        tolerance: float,
        duration: float | None,
    ) -> None:
        self._newton, self._bounded, self._system = newton, bounded, (system := newton.system)
        self._method = method = SECOND_ORDER if dt else FOURTH_ORDER
        self._sizes = StepSizes(dt or math.inf, method.order)
        self._error = None if dt else StepError(newton, method.gamma, tolerance)
        self._growth = GrowthLimit(newton, method.gamma, None if dt else tolerance)
        self._switching_tolerance = SWITCHING if dt else tolerance
        self._events: Events | None = None
        if duration and system.timeline.varies:
            signals, accuracy = system.model.signals, None if dt else tolerance
            self._events = Events(signals, system.comm, duration, method.order, accuracy)
        self._is_frozen, self.time = duration is None, system.timeline.time

        newton.reach(u)
        self.state = u[None]
        if system.laws:
            if fault := system.fault(u):
                raise InputError(f"{fault} Give initial values for which the law has one.")
            self.state = np.array([u, system.laws.values(u)[0], 0 * u])
            if duration:
                self._equilibrate(INSTANT * duration)
        system.model.check_laws(self.state[0])
        bounded.check_data()
        self.state = bounded.limited(self.state)[0]
        self.moves: Moves | None = None  # by which the bounds have changed the last step
        self._last: list[Stage] = []  # that step's stages, while their slopes hold for the next
        self._checked, self._taken, self._refused = system.data, 0, 0

    def steps(self, goal: float) -> Iterator[list[Stage]]:
        """Advance to a later time, and yield the stages of each step that is taken."""
        self._taken = self._refused = 0
        if self._events:
            self._events.scan(self.time, goal)
        if not self._is_frozen:
            self._pass_break()
            if not self._last:
                self._check_data()
        while self.time < goal:
            stop = self._next_stop(goal)
            try:
                with single_threaded():
                    stages = self._try_step(*self._sizes.next(self.time, stop), goal)
            except ConvergenceError as error:
                self._system.model.check_laws(self.state[0])
                message = f"The step from t = {self.time:.12g} failed. {error}"
                if self._system.has_wall_laws and largest(
                    self._system.comm, self._system.wall_slopes(self.state[0]).clip(None, 0)
                ):
                    message += RUNAWAY
                report = error.report or self._newton.failure(message).report
                raise ConvergenceError(
                    message, report, self._system.last_iterate(self.state[0])
                ) from None
            if stages:
                yield stages
                if self.time == stop and _coincide(stop, goal):
                    self.time = goal
                elif self.time == stop:
                    self._pass_break()
        self._check_data()
        self._system.model.check_laws(self.state[0])
        if (clock := self._system.timeline.clock) is not None:
            clock.value = goal

    def report(self) -> Report:
        """The report of the steps to the last goal."""
        report, taken, refused = self._newton.collect(), self._taken, self._refused
        steps = f"{taken} step{'s' * (taken > 1)}" + f" and {refused} refused" * (refused > 0)
        return replace(report, reason=f"{steps}; {report.reason}")

    def last_stage(self, stages: list[Stage]) -> tuple[float, NDArray]:
        """Of the step just taken: that stage's own step, and the rounding of its equations."""
        step = self._method.gamma * sum(stage.weight for stage in stages)
        return step, self._newton.jacobian.rounding(stages[-1].state[0])

    def _equilibrate(self, step: float) -> None:
        """Bring each species that stores nothing into equilibrium, by a very short stage."""
        system, u = self._system, self.state[0]
        which = np.array([system.stores_nothing(i) for i in range(len(u))])
        if not which.any() or system.laws is None:
            return
        # The first step meets the same equations, and reports what is wrong with them.
        with single_threaded(), suppress(ConvergenceError):
            found = self._newton.solve(Implicit(self.state, step), None, 4 * MAX_ITERATIONS)
            u = np.where(which[:, None], found.u, u)
            self.state = np.array([u, system.laws.values(u)[0], 0 * u])
            self._newton.reach(u)

    def _next_stop(self, goal: float) -> float:
        """The goal, or an earlier break in the data. One within rounding of now counts as now."""
        while self._events:
            stop = min(self._events.next_stop(self.time), goal)
            if not _coincide(self.time, stop) or _coincide(stop, goal):
                return stop
            self.time, self._last = stop, []
        return goal

    def _pass_break(self) -> None:
        """Move the data to just after this time. They may jump, or the caller has changed them."""
        system, last = self._system, self._last
        system.move_to(self.time + margin(self.time) * bool(self._events))
        if last and system.data.differs(last[-1].data):
            is_jump = system.data.jumps(last[-1].data, last[0].data)
            if is_jump or (self._events and self._events.jumps_at(self.time)):
                self._last = []

    def _try_step(self, h: float, end: float, goal: float) -> list[Stage]:
        """The stages of the step, or none if it is refused."""
        sizes, u = self._sizes, self.state[0]
        shortest = max(SHORTEST * math.ulp(end), 1e-30 * abs(goal))
        if sizes.wanted < shortest:
            raise ConvergenceError(
                f"Its length, {h:.1e}, is lost in rounding. The solution or the data may blow up "
                "there; if not, raise time_tolerance, or give dt."
            )
        if self._events and not (verdict := self._events.resolves(self.time, end)):
            if verdict is not None:
                sizes.shorten(2 * h / 3)
            return []
        if (longest := self._growth.longest_step(u, h)) < h:
            sizes.shorten(longest)
            return []

        last = self._last if self._last and h < LEAP * self._last[-1].weight else []
        # Under constant data, the methods of order two gain nothing from the slope at the start.
        continues = bool(last and (self._error or self._events))
        tableau = self._method.continuing if continues else self._method.starting
        self._refused += 1
        try:
            stages = self._stages(tableau, h, end, last)
            # Adaptive steps would see such a leap in their error.
            if not stages or (not self._error and self._growth.leaps(u, stages[-1].state[0], h)):
                sizes.shorten(h / 2)
                return []
            is_finite, error = largest(self._system.comm, stages[-1].state[0]) < OVERFLOW, 0.0
            if is_finite and self._error:
                error = self._error.of(stages, tableau, u, h, goal - end, h > 1e3 * shortest)
            if is_finite and error <= 1:
                step = self._method.gamma * h
                switching = (
                    switching_error(self._newton, stages, u, step, h) / self._switching_tolerance
                )
                # That error is of order one, and the step sizes expect the method's own.
                error = max(error, min(switching, 1e3) ** self._method.order)
            if is_finite and error <= 1:
                state, self.moves = self._bounded.limited(stages[-1].state, stages)
        except ConvergenceError as failure:
            if sizes.retreats(goal - self.time) and sizes.wanted >= shortest:
                return []
            raise ConvergenceError(_in_vain(failure, h), failure.report) from None
        if not is_finite:
            raise ConvergenceError("u grows without bound: the problem or the scheme is unstable.")
        if not sizes.accepts(error):
            return []
        self.time, self.state, self._last = end, state, stages
        self._taken, self._refused = self._taken + 1, self._refused - 1
        self._newton.reach(state[0])
        if self._error:
            self._error.accept()
        return stages

    def _stages(self, tableau: Tableau, h: float, end: float, last: list[Stage]) -> list[Stage]:
        """Those of one step; or none, if one has a mode that grows faster than the step follows."""
        system, A, step = self._system, tableau.A, self._method.gamma * h
        stages = [] if A[0, 0] else [last[-1]._replace(weight=h * A[-1, 0])]
        for i in range(len(stages), len(A)):
            # Data that jump at the end of the step count with their value before the jump.
            time = end - (h * (1 - A[i].sum()) if i < len(A) - 1 else margin(end))
            if self._events:
                system.move_to(time)
            start = self.state.copy()
            add_multiples(
                start.ravel(),
                ((h * a, x.slope.ravel()) for a, x in zip(A[i, :i], stages, strict=True)),
            )
            guess = None if system.is_linear else self._guess(start[0], step, time, last, stages)
            found = self._newton.solve(Implicit(start, step), guess, MAX_ITERATIONS)
            if not self._growth.allows(found.u, h):
                return []
            state = found.u[None] if len(start) == 1 else start + step * found.slopes
            state[0] = found.u
            stages.append(Stage(h * A[-1, i], time, state, found.slopes, system.data))
        return stages

    def _guess(
        self, start: NDArray, step: float, time: float, last: list[Stage], stages: list[Stage]
    ) -> NDArray:
        """∂u/∂t on the line through the two stages nearest in time."""
        known = sorted(
            {s.time: s for s in (*last[-2:], *stages)}.values(), key=lambda s: abs(s.time - time)
        )
        nearest = known[0].state[0] if known else self.state[0]
        at_rest = (nearest - start) / step
        if not known:
            return at_rest
        slope = known[0].slope[0]
        if (
            len(known) > 1
            and abs(share := (time - known[0].time) / (known[1].time - known[0].time)) < 10
        ):
            slope = slope + share * (known[1].slope[0] - slope)
        # Beyond zero, a rate such as that of A + B has roots that mean nothing.
        return np.where((start + step * slope) * nearest < 0, at_rest, slope)

    def _check_data(self) -> None:
        if self._system.data.differs(self._checked):
            for problem in self._system.problems:
                problem.checks.again(self._system.data, self._checked)
            self._bounded.check_data()
            self._checked = self._system.data


def _coincide(earlier: float, later: float) -> bool:
    return later - earlier <= SHORTEST * math.ulp(later)


def _in_vain(failure: ConvergenceError, h: float) -> str:
    """The solver's message, with the advice for a problem in time, which has no matrix to mend."""
    cause = str(failure).replace(HOW_TO_DECLARE, "").strip()
    advice = " In time, a positive storage keeps it regular too." * ("singular" in cause)
    advice += " The solution may blow up there." * ("Newton" in cause)
    return f"Shortening it to {h:.1e} did not help. {cause}{advice}"
