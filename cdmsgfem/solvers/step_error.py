"""The error of a step, set against how much u varies, which no datum changes."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes, largest
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.solvers import sdirk
from cdmsgfem.solvers.stages import StageSolver

FORESIGHT = 1e-2  # the share of a refused step's range that counts as reached
NOISE = 64.0  # times one sample of rounding, which neither refuses a step nor keeps it short
MOST_NOISE = 1e-5  # of |u|: more rounding than this is for shorter steps to cure


class StepError:
    """Judges the steps from an initial u on. All methods are collective.

    A step may err by ``tolerance`` times max u − min u over all places and the times so far.
    """

    def __init__(self, solver: StageSolver, u: NDArray, tolerance: float) -> None:
        self._solver, self._system, self._tolerance = solver, solver.system, tolerance
        self._largest = partial(largest, solver.system.comm)
        self._reached = self._bounds(u)
        self._foreseen = (0.0, -math.inf)  # a range, and the time until which it counts
        self._rounding = (0.0, 0.0)  # a length of step, and its rounding over |u|
        self._wind: tuple[Snapshot | None, float, float] = (None, 0.0, 0.0)

    def of(self, stages: list[sdirk.Stage], start: float, end: float) -> float:
        """The error of the step just solved for, over what is allowed."""
        allowed = self._allowed(stages[-1], start, end)
        estimate = sdirk.error_estimate(stages)
        error = self._largest(np.delete(estimate, self._system.fixed))
        if error > allowed:
            damped = self._largest(self._solver.damped(estimate))
            lost = error / sdirk.LOST_MODE
            if damped <= allowed and damped < lost:
                damped = min(lost, damped * self._overdamping(stages[-1].weight))
            error = damped
        return error / allowed if allowed else 0.0

    def reach(self, u: NDArray) -> None:
        """Count the end of an accepted step."""
        self._reached = self._bounds(u, *self._reached)

    def _allowed(self, last: sdirk.Stage, start: float, end: float) -> float:
        low, high = self._bounds(last.u, *self._reached)
        # A u that leaves rest like t² has the same relative error in every step, however short.
        if start >= self._foreseen[1]:
            self._foreseen = (FORESIGHT * (high - low), end)
        allowed, level = self._tolerance * max(high - low, self._foreseen[0]), max(high, -low)
        if allowed < MOST_NOISE * level:
            return max(allowed, min(NOISE * self._noise(last, level), MOST_NOISE) * level)
        return allowed

    def _noise(self, last: sdirk.Stage, level: float) -> float:
        """How far a stage moves, over the level of u, when its start moves in the last bit.

        That grows with the step, the mesh and the contrast, so it is measured for each length.
        """
        step = last.weight
        if step != self._rounding[0]:
            start = last.u - step * last.slope
            start += np.spacing(start) * np.random.default_rng(0).integers(-1, 2, len(start))
            moved = step * self._largest(self._solver.slope(start, step) - last.slope)
            self._rounding = (step, max(moved / level, math.ulp(1.0)))
        return self._rounding[1]

    def _overdamping(self, step: float) -> float:
        """How much more (M + step K)⁻¹M may shrink a wave than diffusion does.

        It takes a wave that the wind carries far for one that decays. For the wave number k that
        factor is about step |b|k / (s + step Ak²), which the mesh and the diffusion both bound.
        """
        problem, data = self._system.problem, self._system.data
        if data.differs(self._wind[0], problem.forms.a, problem.forms.m):
            self._wind = (data, *problem.wind_rates())
        _, crossing, outrunning = self._wind
        return math.hypot(1, min(step * crossing, math.sqrt(step * outrunning) / 2))

    def _bounds(
        self, u: NDArray, low: float = math.inf, high: float = -math.inf
    ) -> tuple[float, float]:
        least, most = extremes(self._system.comm, u)
        return min(least, low), max(most, high)
