"""One cycle of left-preconditioned GMRES, in a weighted norm.

It minimises ‖M(r − Be) / units‖₂, which is close to the error of e, whatever the scale of B's rows.
PETSc's GMRES has no such weights, recycles no space, and hides the two things from which the error
is estimated: the preconditioned residual, entry by entry, and the Hessenberg matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdmsgfem.linalg.arnoldi import Arnoldi, KrylovSpace
from cdmsgfem.linalg.monitor import RateMonitor
from cdmsgfem.linalg.system import LinearSystem

RESTART = 100
# Rounding ends the progress of one cycle at about this reduction.
DEEPEST = 1e-14
# What the goal asks for depends on the iterate, so it is consulted again after such a reduction.
BETWEEN_CHECKS = 1e-4
# A cycle that leaves this share of its residual has stalled.
NO_PROGRESS = 0.99

# Given a correction e, its preconditioned residual and an estimate of ‖(MB)⁻¹‖: the factor by
# which that residual has yet to fall. The cycle ends when it is at most 1.
ReductionNeeded = Callable[[np.ndarray, np.ndarray, float], float]


class Cycle(NamedTuple):
    """The correction, and the preconditioned residual's norm over its first one."""

    correction: np.ndarray
    iterations: int
    reduction: float


@dataclass
class Gmres:
    """Cycles on a system, whose ``fixed`` unknowns they leave alone. All is collective.

    Each begins with the ``recycled`` space, which holds the slow modes that a first solve found.
    """

    system: LinearSystem
    fixed: np.ndarray
    units: np.ndarray | None
    recycled: KrylovSpace | None = None
    _last: Arnoldi | None = None

    def run(
        self,
        z: np.ndarray,
        reduction_needed: ReductionNeeded,
        expected: float,
        max_iterations: int,
        monitor: RateMonitor,
    ) -> Cycle:
        """Solve MBe = z in at most ``max_iterations``, for an ``expected`` reduction."""
        start, self._last = z if self.units is None else z / self.units, None
        first = self.system.norm(start)
        if not 0 < first < math.inf:
            return Cycle(np.zeros(len(z)), 0, 1.0)
        self._last = arnoldi = Arnoldi(self.system, start / first, self.recycled)
        monitor.record(1.0)
        target, checked = 1 / expected, 1.0
        while arnoldi.extend(self._operator):
            norm, steps = arnoldi.norm, arnoldi.steps
            monitor.record(norm)
            if norm <= max(target, BETWEEN_CHECKS * checked, DEEPEST):
                e, left = map(self._in_units, (arnoldi.solution(first), arnoldi.residual(first)))
                factor = reduction_needed(e, left, arnoldi.amplification())
                if factor <= 1 or norm <= DEEPEST:
                    return Cycle(e, steps, norm)
                target, checked = max(norm / factor, DEEPEST), norm
            if steps == min(max_iterations, RESTART) or monitor.gives_up(target):
                break
        return Cycle(self._in_units(arnoldi.solution(first)), arnoldi.steps, arnoldi.norm)

    def recycle(self) -> None:
        """Let all later cycles begin with the space of the last."""
        self.recycled = self._last.space() if self._last and self._last.steps else None

    def _operator(self, v: np.ndarray, image: np.ndarray) -> None:
        units = self.units
        self.system.preconditioned_product(v if units is None else v * units, self.fixed, image)
        if units is not None:
            image /= units

    def _in_units(self, v: np.ndarray) -> np.ndarray:
        return v if self.units is None else np.multiply(v, self.units, out=v)
