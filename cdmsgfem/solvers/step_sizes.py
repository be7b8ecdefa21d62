"""Step sizes that land on given times, and change rarely: each change needs new factors."""

from __future__ import annotations

import math

SAFETY = 0.85  # of the step that would just meet the tolerance
LEAST_GROWTH = 1.5  # that repays new factors at once
PATIENCE, LEAST_LATE_GROWTH = 6, 1.15  # after this many steps of one size, less does
MOST_GROWTH, MOST_SHRINKING = 10.0, 0.02
RETREAT = 4.0  # by which a step shrinks after a failed solve, and later tries to grow again
SHORTEST_WAIT = 2  # steps before it does
# A run ends after so many failures that keep its steps so many times too short.
RELAPSES, TOO_SHORT = 4, 1e4


class StepSizes:
    """Equal steps to the next time, none longer than ``wanted``, which the errors adapt.

    A failed solve puts a ceiling on them. It rises again, more slowly after each relapse.
    """

    def __init__(self, longest: float, order: int) -> None:
        self.wanted = self._longest = longest
        self._order, self._size, self._taken, self._uses = order, math.inf, math.inf, 0
        self._refusals = self._failures = self._relapses = 0
        self._failed = self._ceiling = math.inf
        self._solved, self._wait = 0, SHORTEST_WAIT

    def next(self, time: float, goal: float) -> tuple[float, float]:
        """The next step's length, and the time at which it ends."""
        remaining = goal - time
        rounding = 1e-12 + 8 * math.ulp(max(abs(time), abs(goal))) / remaining
        count = max(math.ceil(remaining / self.wanted * (1 - min(rounding, 0.1))), 1)
        # Among very many steps, a last one of another length costs less than a change now.
        size = remaining / count if count < 1e6 else self.wanted
        same = (x for x in (self._size, self._taken) if abs(size - x) <= rounding * size)
        self._size = next(same, size)
        return self._size, goal if count == 1 else time + size

    def shorten(self, longest: float) -> None:
        """Keep the next step within a length, if that suits at the length of the last."""
        self.wanted = self._taken if longest / 2 <= self._taken <= longest else 0.75 * longest

    def accepts(self, error: float) -> bool:
        """Whether the last step stands, given its error over the tolerance."""
        factor = SAFETY * error ** (-1 / self._order) if error > 0 else MOST_GROWTH
        self._solved, self._failures = self._solved + 1, 0
        if self._size > 0.9 * self._failed:  # the trouble may be over
            self._wait, self._relapses = max(self._wait // 2, SHORTEST_WAIT), 0
        if self._solved % self._wait == 0:
            self._ceiling *= RETREAT
        if not error <= 1:
            # An error that a shorter step has not removed is of a lower order, as at a jump.
            self._refusals += 1
            self.wanted = self._size * max(min(factor, 0.75) ** self._refusals, MOST_SHRINKING)
            return False
        self._uses = self._uses + 1 if self._size == self._taken else 1
        least = LEAST_GROWTH if self._uses < PATIENCE else LEAST_LATE_GROWTH
        if factor >= least and not self._refusals:
            grown = self._size * min(factor, MOST_GROWTH)
            self.wanted = min(max(self.wanted, grown), self._longest, self._ceiling)
        self._taken, self._refusals = self._size, 0
        return True

    def retreats(self, remaining: float) -> bool:
        """Shorten the step, whose solve failed. Returns whether that could still reach the goal."""
        if self._solved:
            self._wait *= 2
            is_crawling = TOO_SHORT * self._size < min(self._longest, remaining)
            is_stuck = is_crawling and self._size > self._failed / RETREAT**2
            self._relapses = self._relapses + 1 if is_stuck else 0
        self._ceiling = self.wanted = self._size / RETREAT ** (self._failures + 1)
        self._failed, self._solved, self._failures = self._size, 0, self._failures + 1
        return self._relapses < RELAPSES
