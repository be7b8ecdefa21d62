"""The one test that ends a solve: a small true residual, and a small error in each species."""

from __future__ import annotations

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from cdmsgfem.linalg.attempt import Attempt, Fluxes
from cdmsgfem.linalg.sensitivity import Sensitivity
from cdmsgfem.linalg.system import LinearSystem
from cdmsgfem.preconditioner.strategy.statistics import EPSILON

# The error of each species may be this multiple of rtol, times its range.
ERROR_OVER_RTOL = 100.0
# That of a flux may be this multiple, times itself; or times that share of the largest, if less.
FLUX_OVER_RTOL, LEAST_FLUX = 1e4, 1e-7
# No error is asked to be less than this share of a species' largest value.
RESOLUTION = 4 * EPSILON
# Species whose sizes have drifted apart by more than this are weighted anew.
DRIFT = 1e3


class Species:
    """Reductions over the unknowns of each species, which are collective."""

    def __init__(self, system: LinearSystem) -> None:
        self._comm, self._count = system.comm, len(system.diagonal)
        several: list = system.strategy.species if system.strategy else []
        self.rows = several or [slice(None)]
        counts = np.array([len(rows) for rows in several])
        self._lone = self._comm.allreduce(counts) == 1 if several else False

    def extremes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's range, and its largest magnitude, which stands for a lone unknown's range."""
        parts = (x[rows] for rows in self.rows)
        ends = np.array([(v.max(initial=-np.inf), -v.min(initial=np.inf)) for v in parts])
        ends[np.isnan(ends)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        sizes = ends.max(axis=1).clip(0)
        return np.where(self._lone, sizes, ends.sum(axis=1).clip(0)), sizes

    def largest(self, x: np.ndarray) -> np.ndarray:
        """Each one's largest magnitude."""
        return self.extremes(x)[1]

    def units(self, sizes: np.ndarray) -> np.ndarray | None:
        """The size of each unknown's species; ``None`` if all are 1."""
        if np.all(sizes == 1):
            return None
        units = np.empty(self._count)
        for rows, size in zip(self.rows, sizes, strict=True):
            units[rows] = size
        return units


def proportions(sizes: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """The sizes over the largest; or those from ``before``, if they still serve."""
    known = (sizes > 0) & np.isfinite(sizes)
    if before is None or len(before) != len(sizes):
        before = np.ones(len(sizes))
    drift = sizes[known] / before[known]
    if not known.any() or drift.max() <= DRIFT * drift.min():
        return before
    return np.where(known, sizes / sizes[known].max(), before)


class Estimate(NamedTuple):
    """For each species: its range, its largest magnitude, its error, and the error allowed."""

    ranges: np.ndarray
    sizes: np.ndarray
    errors: np.ndarray
    allowed: np.ndarray


class Goal:
    """Judges the corrections e of an attempt's iterate x. All is collective.

    What is judged is x + e + z, since a last step by the preconditioned residual z is free. After a
    call of ``reduction_needed``, that is the ``iterate``, ``is_met`` the verdict, and ``estimate``
    its ground. A cycle ``is_over`` also where only a new one can do better.
    """

    def __init__(self, attempt: Attempt, sensitivity: Sensitivity) -> None:
        self._attempt, self._residual, self.sensitivity = attempt, attempt.residual, sensitivity
        self._species = Species(attempt.system)
        self._last = (math.inf, math.inf)
        self.is_met = self.is_over = False

    def reduction_needed(
        self, e: np.ndarray | None, z: np.ndarray, amplification: float = 1.0
    ) -> float:
        """The factor by which z = M(r − Be) has yet to fall; 0 if the cycle is over."""
        amplification = max(amplification, self.sensitivity.amplification)
        self.correction = z if e is None else e + z
        self.iterate = x = self._attempt.x + self.correction
        self.estimate = estimate = self._estimate(x, z, amplification)
        sizes, rtol = self.sensitivity.sizes, self._attempt.rtol
        with np.errstate(all="ignore"):
            factor = np.where(estimate.errors == 0, 0, estimate.errors / estimate.allowed).max()
        if not np.isfinite(estimate.sizes).all():
            return math.inf
        self.is_over = proportions(estimate.sizes, sizes) is not sizes
        if factor <= 1 and self._attempt.fluxes:
            factor = max(
                factor, self._flux_reduction_needed(self._attempt.fluxes, z, amplification)
            )
        if factor <= 1 and not self.is_over:
            self.true_residual = self._residual.of(x)
            reached = self._residual.relative(self.true_residual)
            outdated = self._residual.checksum() != self.sensitivity.stamp[1]
            self.is_met = not outdated and (reached <= rtol or self._is_rounding(reached))
            # A residual that no longer follows z has met the rounding of this cycle.
            (error_before, reached_before), self._last = self._last, (factor, reached)
            stuck = factor < 0.1 * error_before and reached > 0.5 * reached_before
            self.is_over, factor = self.is_met or outdated or stuck, 1.5 * min(reached / rtol, 1e3)
        return 0.0 if self.is_over else float(factor)

    def _estimate(self, x: np.ndarray, z: np.ndarray, amplification: float) -> Estimate:
        (ranges, sizes), left = self._species.extremes(x), self._species.largest(z)
        units = self.sensitivity.sizes
        with np.errstate(over="ignore"):
            errors = np.where(sizes + left == 0, 0, amplification * (left / units).max() * units)
        allowed = np.maximum(ERROR_OVER_RTOL * self._attempt.rtol * ranges, RESOLUTION * sizes)
        return Estimate(ranges, sizes, errors, allowed)

    def _flux_reduction_needed(self, fluxes: Fluxes, z: np.ndarray, amplification: float) -> float:
        weights, x = fluxes.weights, self.iterate
        terms = weights.data * x[weights.indices], weights.data * z[weights.indices]
        rows, count = (
            np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr)),
            len(fluxes.offsets),
        )
        sums = np.array(
            [np.bincount(rows, v, count) for v in (terms[0], *map(np.abs, terms))], float
        )
        sums[0] += fluxes.offsets
        sums[1] = RESOLUTION * sums[1] + fluxes.rounding
        self._attempt.system.comm.Allreduce(MPI.IN_PLACE, sums)
        amounts, rounding, errors = np.abs(sums)
        amounts = np.maximum(amounts, LEAST_FLUX * amounts.max(initial=0))
        allowed = np.maximum(fluxes.tolerance * amounts, rounding)
        return float(
            (amplification * errors / np.where(allowed > 0, allowed, np.inf)).max(initial=0)
        )

    def _is_rounding(self, reached: float) -> bool:
        """r − Be differs from the true residual only by rounding, and that of a small e is less."""
        e, units = self.correction, self.sensitivity.sizes
        if not (self._species.largest(e) / units).max() <= 0.1 * max(self.estimate.sizes / units):
            return False
        updated = self._attempt.system.subtracted_from(self._attempt.r, e)
        updated[self._residual.fixed] = 0.0
        return self._residual.relative(updated) <= 0.3 * reached
