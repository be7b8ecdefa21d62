"""Two L-stable, stiffly accurate methods of order two, whose stages all solve with M + γhK.

    Alexander's SDIRK            TR-BDF2, with w = (1 − γ)/2

                                 0  | 0
    γ | γ                        2γ | γ  γ
    1 | 1 − γ  γ                 1  | w  w  γ

Under constant data they give the same u. Under data that vary, TR-BDF2 keeps its order on stiff
problems too, since its stages are of order two. But it needs ∂u/∂t at the step's start, which is
unknown at first and after a jump in the data. Neither needs M⁻¹, so the storage may vanish.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

from numpy.typing import NDArray

from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.solvers.reactive import ReactiveStageSolver
from cdmsgfem.solvers.stages import StageSolver

Stages: TypeAlias = StageSolver | ReactiveStageSolver
GAMMA = 1 - 1 / math.sqrt(2)
LOST_MODE = (1 - GAMMA) / GAMMA  # the error estimate for a unit mode that a step wipes out


class Stage(NamedTuple):
    """u and its slope at one stage, the data there, and its weight in integrals over the step."""

    weight: float
    u: NDArray
    slope: NDArray
    data: Snapshot


def step(solver: Stages, u: NDArray, end: float, h: float, before: Stage | None) -> list[Stage]:
    """The stages of a step of length h up to ``end``: of TR-BDF2 if there is one ``before``."""
    system, add = solver.system, solver.sum

    def stage(time: float, start: NDArray, weight: float) -> Stage:
        if system.timeline.varies:
            system.move_to(time)
        k = solver.slope(start, GAMMA * h)
        return Stage(weight, add(start, (GAMMA * h, k)), k, system.data)

    if before is None:
        stages = [stage(end - (1 - GAMMA) * h, u, (1 - GAMMA) * h)]
    else:
        w = (1 - GAMMA) * h / 2
        middle = stage(end - (1 - 2 * GAMMA) * h, add(u, (GAMMA * h, before.slope)), w)
        stages = [before._replace(weight=w), middle]
    start = add(u, *((each.weight, each.slope) for each in stages))
    # Data that jump at the end of the step count with their value before the jump.
    return [*stages, stage(end - margin(end), start, GAMMA * h)]


def margin(time: float) -> float:
    """How far rounding may have moved a time. At zero, it stays clear of subnormal numbers."""
    return 4 * math.ulp(time or 1e-50)


def error_estimate(stages: list[Stage]) -> NDArray:
    """γ(1 − γ) h² ∂²u/∂t², the difference from an embedded method of order one."""
    first, *middle, last = stages
    return (1 - GAMMA if middle else 1) * last.weight * (last.slope - first.slope)
