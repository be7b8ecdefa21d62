"""The error of a step, set against how much u varies, which no datum changes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, largest_by_row
from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.solvers import sdirk

FORESIGHT = 1e-2  # the share of a refused step's range that counts as reached
NOISE = 64.0  # times one sample of rounding, which neither refuses a step nor keeps it short
MOST_NOISE = 1e-5  # of |u|: more rounding than this is for shorter steps to cure


class StepError:
    """Judges the steps from an initial state on. All methods are collective.

    A step may err by ``tolerance`` times max u − min u over all places and the times so far, in
    each species. Arrays have one entry for each.
    """

    def __init__(self, solver: sdirk.Stages, u: NDArray, tolerance: float) -> None:
        self._solver, self._system, self._tolerance = solver, solver.system, tolerance
        self._reached = self._bounds(u)
        self._foreseen: tuple[Any, float] = (0.0, -math.inf)  # ranges, and until when they count
        self._rounding: tuple[float, Any] = (0.0, 0.0)  # a step's length, and its rounding over |u|
        self._velocity: tuple[Snapshot | None, NDArray] = (None, np.zeros(0))

    def of(self, stages: list[sdirk.Stage], start: float, end: float) -> float:
        """The error of the step just solved for, over what is allowed."""
        allowed = self._allowed(stages[-1], start, end)
        estimate = sdirk.error_estimate(stages)
        free = estimate.copy() if len(self._system.fixed) else estimate
        free[self._system.fixed] = 0
        error = self._largest(free)
        if (error > allowed).any():
            damped, lost = self._largest(self._solver.damped(estimate)), error / sdirk.LOST_MODE
            if (damped <= allowed).all() and (damped < lost).any():
                widened = np.minimum(lost, damped * self._overdamping(stages[-1].weight))
                damped = np.maximum(damped, widened)
            error = damped
        return float((error / np.where(allowed > 0, allowed, np.inf)).max())

    def reach(self, u: NDArray) -> None:
        """Count the end of an accepted step."""
        self._reached = self._bounds(u, *self._reached)

    def _allowed(self, last: sdirk.Stage, start: float, end: float) -> NDArray:
        low, high = self._bounds(last.u, *self._reached)
        # A u that leaves rest like t² has the same relative error in every step, however short.
        if start >= self._foreseen[1]:
            self._foreseen = (FORESIGHT * (high - low), end)
        ranges = np.max([high - low, self._foreseen[0], self._solver.floors], axis=0)
        allowed, level = self._tolerance * ranges, np.maximum(high, -low)
        if (allowed < MOST_NOISE * level).any():
            noise = np.minimum(NOISE * self._noise(last, level), MOST_NOISE)
            return np.maximum(allowed, noise * level)
        return allowed

    def _noise(self, last: sdirk.Stage, level: NDArray) -> NDArray:
        """How far a stage moves, over the level of u, when its start moves in the last bit.

        That grows with the step, the mesh and the contrast, so it is measured for each length.
        """
        step = last.weight
        if step != self._rounding[0]:
            start = last.u - step * last.slope
            start += np.spacing(start) * np.random.default_rng(0).integers(-1, 2, len(start))
            moved = step * self._largest(self._solver.slope(start, step) - last.slope)
            self._rounding = (step, np.maximum(moved / (level + 1e-300), math.ulp(1.0)))
        return self._rounding[1]

    def _overdamping(self, step: float) -> NDArray:
        """How much more (M + step K)⁻¹M may shrink a wave than diffusion does.

        It takes a wave that the velocity carries far for one that decays. For the wave number k
        that factor is about step |b|k / (s + step Ak²), which the mesh and A both bound.
        """
        problems, data = self._system.problems, self._system.data
        if data.differs(
            self._velocity[0], *(form for p in problems for form in (p.forms.a, p.forms.m))
        ):
            self._velocity = (
                data,
                np.transpose([problem.advection_rates() for problem in problems]),
            )
        crossing, outrunning = self._velocity[1]
        return np.hypot(1, np.minimum(step * crossing, np.sqrt(step * outrunning) / 2))

    def _species(self, state: NDArray) -> NDArray:
        shape = self._system.shape[1:]
        return state[: math.prod(shape)].reshape(shape)

    def _largest(self, state: NDArray) -> NDArray:
        return largest_by_row(self._system.comm, self._species(state))

    def _bounds(self, u: NDArray, low: Any = math.inf, high: Any = -math.inf) -> tuple[Any, Any]:
        least, most = extremes_by_row(self._system.comm, self._species(u))
        return np.minimum(least, low), np.maximum(most, high)
