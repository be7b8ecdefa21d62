"""L-stable, stiffly accurate Runge-Kutta methods, whose stages all solve with M + γhK.

Each order has two methods with one γ. The first has only implicit stages. The second has stages of
order two, and so keeps its order on stiff problems. But it needs ∂u/∂t at the step's start, which
is unknown at first and after a jump in the data. None needs M⁻¹, so the storage may vanish.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.data.snapshot import Snapshot


class Tableau(NamedTuple):
    """The matrix A of Butcher's tableau, whose last row has the weights.

    ``error`` has the weights of the error estimate, if there is one.
    """

    A: NDArray
    error: NDArray


class RungeKutta(NamedTuple):
    """The tableaux for a step that is ``starting``, and for one that is ``continuing``."""

    order: int
    gamma: float
    starting: Tableau
    continuing: Tableau


class Stage(NamedTuple):
    """A state and its slope at one stage, the data there, and its weight in integrals over time."""

    weight: float
    time: float
    state: NDArray
    slope: NDArray
    data: Snapshot


def margin(time: float) -> float:
    """How far rounding may have moved a time. At zero, it stays clear of subnormal numbers."""
    return 4 * math.ulp(time or 1e-50)


def _tableau(*rows: list[float], embedded: list[float] | None = None, scale: float = 1) -> Tableau:
    A = np.array([row + [0] * (len(rows) - len(row)) for row in rows], dtype=float)
    return Tableau(A, scale * (A[-1] - (embedded or A[-1])))


def _second_order() -> RungeKutta:
    """Alexander's SDIRK, and TR-BDF2. Under constant data and linear laws they give the same u."""
    g = 1 - 1 / math.sqrt(2)
    w = (1 - g) / 2
    return RungeKutta(2, g, _tableau([g], [1 - g, g]), _tableau([0], [g, g], [w, w, g]))


def _fourth_order() -> RungeKutta:
    """Hairer and Wanner's SDIRK4, and the implicit half of Kennedy and Carpenter's ARK4(3)6L[2]SA.

    The second's embedded method is so close to it that their difference is 4 to 16 times less than
    the error of a long step, or of one across a kink. So that difference is scaled up.
    """
    g = 1 / 4
    starting = _tableau(
        [g],
        [1 / 2, g],
        [17 / 50, -1 / 25, g],
        [371 / 1360, -137 / 2720, 15 / 544, g],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, g],
        embedded=[59 / 48, -17 / 96, 225 / 32, -85 / 12, 0],
    )
    continuing = _tableau(
        [0],
        [g, g],
        [8611 / 62500, -1743 / 31250, g],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, g],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            g,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, g],
        embedded=[
            *(4586570599 / 29645900160, 0, 178811875 / 945068544),
            *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
        ],
        scale=8,
    )
    return RungeKutta(4, g, starting, continuing)


SECOND_ORDER, FOURTH_ORDER = _second_order(), _fourth_order()
