"""Alexander's two-stage SDIRK method: of order two, L-stable and stiffly accurate.

    k₁ = ∂u/∂t at t + γh and u + γh k₁,
    k₂ = ∂u/∂t at t + h and u + (1 − γ)h k₁ + γh k₂, which is the new u.

Both stages solve with M + γhK. Neither needs M⁻¹, so the storage may vanish.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from numpy.typing import NDArray

from cdmsgfem.problem.snapshot import Snapshot
from cdmsgfem.transient.system import System

GAMMA = 1 - 1 / math.sqrt(2)


class Stage(NamedTuple):
    """u and its slope at one stage, the data there, and its weight in integrals over the step."""

    weight: float
    u: NDArray
    slope: NDArray
    data: Snapshot


def step(system: System, u: NDArray, end: float, h: float) -> tuple[Stage, Stage]:
    """The stages of the step of length h that ends at a time."""

    def stage(time: float, start: NDArray, weight: float) -> Stage:
        if system.model.timeline.varies:
            system.move_to(time)
        k = system.slope(start, GAMMA * h)
        return Stage(weight, start + GAMMA * h * k, k, system.data)

    first = stage(end - (1 - GAMMA) * h, u, (1 - GAMMA) * h)
    # Data that jump at the end of the step count with their value before the jump.
    return first, stage(end - 4 * math.ulp(end), u + first.weight * first.slope, GAMMA * h)


def error_estimate(first: Stage, last: Stage, slope_before: NDArray | None) -> NDArray:
    """γ(1 − γ) h² ∂²u/∂t², the difference from the embedded method of order one.

    With the slope before the step, it also sees a jump in the data that precedes both stages.
    """
    if slope_before is None:
        return last.weight * (last.slope - first.slope)
    return (1 - GAMMA) * last.weight * (last.slope - slope_before)
