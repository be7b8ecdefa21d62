"""Giving up early on an iteration that is going to take too long."""

from __future__ import annotations

import math
from collections.abc import Callable

STALL_WINDOW = 200
# A rate is taken over the later half of the iterations, once there are so many.
FEWEST = 3

# Given the iterations per digit so far, and the digits to come: whether to give up.
Judge = Callable[[float, float], bool]


class RateMonitor:
    """Has the residual norms of one cycle judged. ``each_iteration`` hears of their reduction.

    So many ``further`` digits will be wanted after the cycle.
    """

    def __init__(
        self,
        judge: Judge | None,
        each_iteration: Callable[[float], None] = lambda reduced: None,
        further: float = 0.0,
    ) -> None:
        self._judge, self._each_iteration, self._further = judge, each_iteration, further
        self.norms: list[float] = []
        self.slow = False

    def record(self, norm: float) -> None:
        """Take the first norm, or that after one more iteration."""
        self.norms.append(norm)
        if len(self.norms) > 1:
            self._each_iteration(norm / self.norms[0])

    def gives_up(self, target: float) -> bool:
        """Whether the rate so far puts a norm of ``target`` too far off."""
        norms, used = self.norms, len(self.norms) - 1
        if not (0 < target < norms[-1] < math.inf and used):
            return self.slow
        self.slow = used >= STALL_WINDOW and norms[-1] > 0.999 * norms[-1 - STALL_WINDOW]
        if self._judge and not self.slow:
            window = used - used // 2
            iterations_per_digit = window / max(math.log10(norms[-1 - window] / norms[-1]), 1e-9)
            digits = math.log10(norms[-1] / target) + self._further
            self.slow = self._judge(iterations_per_digit, digits) and used >= FEWEST
        return self.slow
