"""Step sizes that land on given times, and change rarely: each change needs new factors."""

from __future__ import annotations

import math

SAFETY = 0.8  # of the step that would just meet the tolerance
LEAST_GROWTH = 3.0  # that repays new factors at once
PATIENCE, LEAST_LATE_GROWTH = 12, 1.3  # after this many steps of one size, less does
MOST_GROWTH = 10.0
MOST_SHRINKING = 0.05
RETREAT = 4.0  # by which a step shrinks after a failed solve, and later tries to grow again
SHORTEST_WAIT = 2  # steps before it does
MOST_STEPS, LAST_TRIES = 1e4, 3  # so many failures end a run that would need so many more steps


class StepSizes:
    """Equal steps to the next time, none longer than ``wanted``, which the errors adapt.

    A failed solve puts a ceiling on them. It rises again, more slowly after each relapse.
    """

    def __init__(self, wanted: float, longest: float) -> None:
        self.wanted, self._longest = wanted, longest
        self._size, self._uses, self._just_refused = math.inf, 0, False
        self._failed = self._ceiling = math.inf
        self._solved, self._wait, self._tries = 0, SHORTEST_WAIT, 0

    def next(self, time: float, goal: float) -> tuple[float, float]:
        """The next step's length, and the time at which it ends."""
        remaining = goal - time
        rounding = 1e-12 + 8 * math.ulp(max(abs(time), abs(goal))) / remaining
        count = max(math.ceil(remaining / self.wanted * (1 - min(rounding, 0.1))), 1)
        if abs(remaining / count - self._size) > rounding * remaining / count:
            self._size, self._uses = remaining / count, 0
        return self._size, goal if count == 1 else time + remaining / count

    def accepts(self, error: float) -> bool:
        """Whether the last step stands, given its error over the tolerance, which grows as h²."""
        factor = SAFETY / math.sqrt(error) if error > 0 else MOST_GROWTH
        accepted, self._uses = error <= 1, self._uses + 1
        self._solved += 1
        if self._size > 0.9 * self._failed:  # the trouble may be over
            self._wait = max(self._wait // 2, SHORTEST_WAIT)
        if self._solved % self._wait == 0:
            self._ceiling *= RETREAT
        least = LEAST_GROWTH if self._uses < PATIENCE else LEAST_LATE_GROWTH
        if not accepted:
            self.wanted = self._size * max(min(factor, 0.6), MOST_SHRINKING)
        elif factor >= least and not self._just_refused:
            grown = self._size * min(factor, MOST_GROWTH)
            self.wanted = min(max(self.wanted, grown), self._longest, self._ceiling)
        self._just_refused = not accepted
        return accepted

    def retreats(self, remaining: float) -> bool:
        """Shorten the step, whose solve failed. Returns whether that could still reach the goal."""
        crawling = MOST_STEPS * self._size < min(self._longest, remaining)
        self._tries = self._tries + 1 if crawling else 0
        self._wait *= 2 if self._solved else 1
        self._ceiling = self.wanted = self._size / RETREAT
        self._failed, self._solved = self._size, 0
        return self._tries < LAST_TRIES
