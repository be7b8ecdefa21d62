"""When Newton's method may stop: each field's own residual and its own error are small.

The error left after a correction Δ is about ρ / (1 − ρ) |Δ|, where ρ is the rate of convergence.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.linalg.accuracy import ERROR_OVER_RTOL, RESOLUTION
from cdmsgfem.solvers.scales import Scales, largest_ratio

SLOW = 0.3  # a rate from which on an old Jacobian's correction is not even taken
STALLED = 0.5  # and from which on a residual at the level of rounding ends the iteration
NEGLIGIBLE = 1e-6  # a correction over the range
PATIENCE = 8  # large corrections that fail to halve the least so far, before they count as rounding
SETTLED = 0.1  # a correction over the scale, below which the scales need no update


class Iterate(NamedTuple):
    """u, the ``slopes`` of its state, its ``residual``, and by field the norms of that residual
    and of its terms.

    u and ∂u/∂t are corrected side by side, so that neither loses digits to the other.
    """

    u: NDArray
    slopes: NDArray
    residual: NDArray
    norms: NDArray
    term_norms: NDArray


class Verdict(NamedTuple):
    """On a correction that has ``moved`` each field so far, at a ``rate`` unless it is the first.

    ``residual`` and ``error`` are relative. ``excess`` is the larger of them over what is allowed.
    """

    moved: NDArray
    rate: float | None
    residual: float
    error: float
    excess: float
    is_slow: bool
    is_stalled: bool
    has_new_sizes: bool


class ConvergenceTest:
    """Judges the corrections of one solve. All is collective.

    A residual is set against the norms of its terms, or of a ``load`` that is not among those.
    An error is set against a field's range, but at least the share ``least_range`` of its size.
    ``noise`` gives the norms of the residual that rounding leaves at an iterate. ``excess`` is that
    of the last verdict that was accepted, and ``sizes`` has each field's largest magnitude.
    If the root ``may_be_far``, slow progress need not be rounding, even at a residual that is.
    """

    def __init__(
        self,
        scales: Scales,
        rtol: float,
        noise: Callable[[Iterate], NDArray],
        least_range: float,
        load: NDArray,
        may_be_far: bool,
    ) -> None:
        self._load, self._may_be_far = load, may_be_far
        self._scales, self._rtol, self._noise = scales, rtol, noise
        self._least_range, self._is_unsettled = least_range, True
        self._ranges: NDArray | None = None
        self._least, self._futile = math.inf, 0
        self.restart()

    def restart(self) -> None:
        """Forget the corrections so far, since the equation has changed a little."""
        self._last: NDArray | None = None
        self.excess = math.inf

    def judge(
        self, before: Iterate, after: Iterate, moved: NDArray, step: float, least_rate: float
    ) -> Verdict:
        """The verdict on a change of u by these norms. No rate below ``least_rate`` is trusted."""
        size = math.inf if self._ranges is None else largest_ratio(moved, self._ranges)
        if has_new_sizes := self._ranges is None or size > SETTLED or self._is_unsettled:
            ranges, self.sizes, _ = self._scales.of(after.u, step * after.slopes[0])
            self._ranges = np.maximum(ranges, self._least_range * self.sizes)
            self._allowed = np.maximum(
                ERROR_OVER_RTOL * self._rtol * self._ranges, RESOLUTION * self.sizes
            )
            size = largest_ratio(moved, self._ranges)
        assert self._ranges is not None
        self._is_unsettled = size > SETTLED

        rate = (
            None
            if self._last is None
            else size / (largest_ratio(self._last, self._ranges) or math.inf)
        )
        trusted = 0.5 if rate is None else max(rate, least_rate)
        share_left = min(trusted / max(1 - trusted, 1e-9), 10.0) * any(after.norms.tolist())
        error_excess = share_left and share_left * largest_ratio(moved, self._allowed)

        reference = np.maximum(after.term_norms, self._load)
        residual = largest_ratio(after.norms, reference)
        residual_excess, was_noise, is_noise = residual / self._rtol, False, False
        is_slow = (
            rate > SLOW
            if rate is not None
            else largest_ratio(after.norms, np.maximum(before.norms, self._rtol * reference)) > 1
        )
        if is_slow or (residual_excess > 1 >= error_excess):
            noise = self._noise(after)
            residual = largest_ratio(after.norms, np.maximum(reference, noise))
            residual_excess = largest_ratio(after.norms, np.maximum(self._rtol * reference, noise))
            level = np.maximum(self._rtol * reference, 10 * noise)
            was_noise, is_noise = (largest_ratio(x.norms, level) <= 1 for x in (before, after))
        excess = max(residual_excess, error_excess, 1e-300)
        is_stalled = was_noise and is_noise and rate is not None and rate > STALLED
        if self._may_be_far and size > NEGLIGIBLE:
            # The rounding in a good conductor's rows can hide a poor one that is far from solved.
            is_progress = size < self._least / 2 or not is_noise
            self._least, self._futile = (
                (size, 0) if is_progress else (self._least, self._futile + 1)
            )
            is_stalled &= self._futile >= PATIENCE
        is_slow = is_slow and excess > 1 and not (is_noise and size < NEGLIGIBLE)
        error = size * min(share_left, 1.0)
        return Verdict(moved, rate, residual, error, excess, is_slow, is_stalled, has_new_sizes)

    def accept(self, verdict: Verdict) -> None:
        """Count a correction as taken."""
        self._last, self.excess = verdict.moved, verdict.excess
