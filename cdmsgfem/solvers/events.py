"""What the data do between the stages of a step, which the step's own error estimate cannot see.

The data's signals are sampled so densely that each event of 10⁻⁴ of the run holds a sample. A step
ends where the lookup of a Table passes a break. It may span only an interval on which a polynomial
fits the samples; otherwise it ends at the jump that spoils the fit, or is halved.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from cdmsgfem.data.table import breaks
from cdmsgfem.discrete.signals import Signals
from cdmsgfem.solvers.runge_kutta import margin

SPACING = 0.99e-4  # of the samples, over the length of the run
FEWEST_SAMPLES = 9  # in a step, which gets samples of its own if it has fewer
# The misfit allowed, over the signal's standard deviation: at most, and over the time tolerance.
LARGEST_MISFIT, MISFIT_OVER_TOLERANCE = 0.05, 0.3
CURVATURE = 0.02  # the quadratic Legendre part over the mean size; TR-BDF2 errs by half of it
NOISE = 1e-11  # of a signal's size


class Events:
    """For a run of some ``duration``, whose steps integrate polynomials of a ``degree`` well.

    Without a ``tolerance`` the user has chosen the steps, so that only what matters to the whole
    run shortens them. All is collective, and the first rank's findings count.
    """

    def __init__(
        self,
        signals: Signals,
        comm: MPI.Comm,
        duration: float,
        degree: int,
        tolerance: float | None,
    ) -> None:
        self._signals, self._comm, self._spacing = signals, comm, SPACING * duration
        self._degree, self._is_fixed = degree, tolerance is None
        self._misfit = min(MISFIT_OVER_TOLERANCE * (tolerance or 1), LARGEST_MISFIT)
        self._breaks = np.unique(np.concatenate([[math.inf], *map(breaks, signals.tables)]))
        self._jumps = [math.inf]  # those ahead, the nearest last
        self._lookup_break = -math.inf
        self._moments: NDArray | float = 0.0
        self._origin: NDArray | None = None

    def scan(self, start: float, end: float) -> None:
        """Sample the way to the next frame. The caller may have changed the data at the last."""
        if self._signals.is_empty:
            return
        self._jumps, self._lookup_break = [math.inf], -math.inf
        times = np.linspace(start, end, math.ceil((end - start) / self._spacing) + 1)
        times[[0, -1]] += margin(start), -margin(end)
        self._times, (self._values, self._pieces) = times, self._signals.at(times)
        self._origin = self._values[0] if self._origin is None else self._origin
        shifted = self._values - self._origin
        self._moments = self._moments + np.array([(shifted**k).sum(axis=0) for k in range(3)])
        count, first, second = self._moments
        so_far = np.sqrt((second / count - (first / count) ** 2).clip(0))
        memory = 1.0 if self._is_fixed else 1e-6
        self._scale = np.maximum(self._values.std(axis=0), memory * so_far).max(axis=1)
        self._level = np.maximum(np.abs(self._values).mean(axis=0), so_far / 2).max(axis=1)
        self._noise = NOISE * np.abs(self._values).max(axis=(0, 2)) + 1e-300
        # Random data are followed by no step, however short.
        self._noise[(self._signals.at(times[:1]).values != self._values[:1]).any(axis=(0, 2))] = (
            np.inf
        )

    def next_stop(self, time: float) -> float:
        """The first later time at which the data are known to bend or to jump, or infinity."""
        stop = float(self._breaks[self._breaks.searchsorted(time, side="right")])
        if self._signals.is_empty:
            return stop
        while self._jumps[-1] <= time:
            self._jumps.pop()
        if self._lookup_break <= time:
            self._lookup_break = self._comm.bcast(self._next_lookup_break(time + margin(time)))
        return min(stop, self._jumps[-1], self._lookup_break)

    def resolves(self, start: float, end: float) -> bool | None:
        """Whether a step sees what the data do. It is None if ``next_stop`` now has the cause."""
        first, last = start + margin(start), end - margin(end)
        if self._signals.is_empty or last - first < FEWEST_SAMPLES * margin(end):
            return True
        inside = slice(*self._times.searchsorted([first, last]))
        own = np.linspace(
            first, last, FEWEST_SAMPLES if inside.stop - inside.start < FEWEST_SAMPLES else 2
        )
        times, kept = np.unique(np.append(own, self._times[inside]), return_index=True)
        values = np.concatenate([self._signals.at(own).values, self._values[inside]])[kept]
        basis = legvander(2 * (times - first) / (last - first) - 1, self._degree)
        table = (values - values[0]).reshape(len(times), -1)
        coefficients = np.linalg.solve(basis.T @ basis, basis.T @ table)
        misfit = np.abs(table - basis @ coefficients).max(axis=0).reshape(-1, 2)
        allowed = self._misfit * np.maximum(self._scale, values.std(axis=0).max(axis=1))
        excess = misfit / (allowed + self._noise)[:, None]
        if self._is_fixed:  # with no error estimate to see the quadratic part
            level = np.maximum(self._level, np.abs(values).mean(axis=0).max(axis=1))
            curvature = np.abs(coefficients[2]).reshape(-1, 2)
            excess = np.maximum(excess, curvature / (CURVATURE * level + self._noise)[:, None])
        if self._comm.bcast(excess.max() <= 1):
            return True
        worst = np.unravel_index(excess.argmax(), excess.shape)
        jump = self._comm.bcast(self._first_jump(times, values[:, *worst], worst))
        if jump is not None:
            self._jumps.append(jump)
            return None
        return end - start < self._spacing / 2

    def jumps_at(self, time: float) -> bool:
        """Whether a signal differs on the two sides of a time."""
        if self._signals.is_empty:
            return False
        before, after = self._signals.at(time + np.array([-1, 1]) * margin(time)).values
        allowed = 1e-6 * self._scale + self._noise
        return self._comm.bcast(bool((np.abs(after - before).max(axis=1) > allowed).any()))

    def _next_lookup_break(self, time: float) -> float:
        (piece,) = self._signals.at(np.array([time])).pieces
        ahead = self._times.searchsorted(time, side="right")
        others = ahead + np.flatnonzero(self._pieces[ahead:] != piece)
        if not len(others):
            return math.inf
        before = max(time, self._times[max(others[0] - 1, 0)])
        return _bisected(
            before,
            self._times[others[0]],
            lambda t: self._signals.at(np.array([t])).pieces[0] == piece,
        )

    def _first_jump(self, times: NDArray, values: NDArray, signal: tuple) -> float | None:
        """The first time with the new value, if the first large change in the samples is a jump."""
        slopes = np.diff(values) / np.diff(times)
        changes = np.abs(slopes - np.median(slopes)) * np.diff(times)
        k = int(np.argmax(changes >= 0.25 * changes.max()))
        ends, least = list(values[k : k + 2]), 0.25 * abs(values[k + 1] - values[k])

        def is_before(t: float) -> bool | None:
            value = self._signals.at(np.array([t])).values[0, *signal]
            is_old = abs(value - ends[0]) < abs(value - ends[1])
            ends[0 if is_old else 1] = value
            return is_old if abs(ends[1] - ends[0]) > least else None

        found = _bisected(times[k], times[k + 1], is_before)
        return None if math.isnan(found) else found


def _bisected(before: float, after: float, is_before: Callable[[float], bool | None]) -> float:
    """The first time that is not before a change, to the last bit; NaN if the test gives up."""
    while after - before > margin(after) / 4 and before < (middle := (before + after) / 2) < after:
        if (verdict := is_before(middle)) is None:
            return math.nan
        before, after = (middle, after) if verdict else (before, middle)
    return float(after)
