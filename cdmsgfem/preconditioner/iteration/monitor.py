"""Giving up early on an iteration that is going to take too long."""

from __future__ import annotations

import math
from collections.abc import Callable

from cdmsgfem.preconditioner.tuning import Allowance

STALL_WINDOW = 200


class RateMonitor:
    """Judges the residual norms of one cycle. ``each_iteration`` hears of their reduction.

    The rate has to promise a reduction by ``at_least``, however little the cycle itself needs.
    """

    def __init__(
        self,
        allowance: Allowance | None,
        each_iteration: Callable[[float], None] = lambda reduced: None,
        at_least: float = 1.0,
    ) -> None:
        self._allowance, self._each_iteration, self._at_least = allowance, each_iteration, at_least
        self.norms: list[float] = []
        self.slow = False

    def record(self, norm: float) -> None:
        """Take the first norm, or that after one more iteration."""
        self.norms.append(norm)
        if len(self.norms) > 1:
            self._each_iteration(norm / self.norms[0])

    def gives_up(self, target: float) -> bool:
        """Whether the rate so far puts a norm of ``target`` too far off."""
        norms = self.norms
        if target < norms[-1] < math.inf:
            stalled = len(norms) > STALL_WINDOW and norms[-1] > 0.999 * norms[-1 - STALL_WINDOW]
            self.slow = stalled or self._projects_too_many(min(target, self._at_least * norms[0]))
        return self.slow

    def _projects_too_many(self, target: float) -> bool:
        allowance, (first, *later) = self._allowance, self.norms
        if allowance is None:
            return False
        used = len(later) - sum(norm > 0.5 * first for norm in later[: allowance.plateau])
        if used < allowance.warm_up:
            return False
        window = used - used // 2
        rate = math.log(self.norms[-1 - window] / later[-1]) / window
        # What is spent is no reason to change, so only the iterations to come are counted.
        granted = allowance.fixed + allowance.per_digit * math.log10(first / target)
        to_come = max(granted - used, min(granted / 3, 2 * granted - used))
        return rate <= 0 or rate * to_come < math.log(later[-1] / target)
