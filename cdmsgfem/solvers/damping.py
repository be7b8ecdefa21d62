"""A line search for Newton's method, which the laws of the fluxes need far from the root.

Each row of the residual is taken over the Jacobian's diagonal, and each field over its range. That
weighs a dry or cold zone, whose terms are tiny, as much as any other. But it makes little of a
smooth error, so a steady step also passes if it halves each field's residual along itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes_by_row, largest_by_row
from cdmsgfem.solvers.convergence import Iterate
from cdmsgfem.solvers.jacobian import Jacobian
from cdmsgfem.solvers.scales import TRACE, Scales, largest_ratio

SMALL = 1e-4  # of the range: a correction below this is taken as it is
HALVINGS = 12
ROUGHER = 100.0  # the most by which the squared residual may grow in a step that halves its work
FLOOR = 1e-10  # of a field's largest diagonal entry, where a diffusion has vanished


def searched(
    before: Iterate,
    after: Iterate,
    corrected: Callable[[float], Iterate],
    jacobian: Jacobian,
    scales: Scales,
    steady: bool,
) -> tuple[Iterate, float]:
    """The first iterate with a lower residual, and its share of the correction. Collective.

    ``after`` has the whole correction, and ``corrected`` gives one for a share. If there is none,
    the share is zero.
    """
    comm, moved = scales.comm, largest_by_row(scales.comm, after.u - before.u)
    least, most = extremes_by_row(comm, before.u)
    ranges = np.maximum(scales.of(before.u, 0 * before.u)[0], TRACE * np.maximum(most, -least))
    if largest_ratio(moved, ranges) < SMALL:
        return after, 1.0
    diagonal = jacobian.term_sizes(np.ones(before.u.shape))
    diagonal += FLOOR * largest_by_row(comm, diagonal)[:, None] + 1e-300
    weights = 1 / (diagonal * np.maximum(np.maximum(ranges, moved), 1e-150)[:, None])

    def merit(iterate: Iterate) -> float:
        return comm.allreduce(float(np.sum((weights * iterate.residual) ** 2)))

    change = after.u - before.u

    def work(iterate: Iterate) -> NDArray:
        return np.abs(comm.allreduce(np.einsum("in,in->i", change, iterate.residual)))

    start, first_work, share = merit(before), work(before), 1.0
    for _ in range(HALVINGS):
        found = merit(after)
        is_level = steady and found < ROUGHER * start and (work(after) <= first_work / 2).all()
        if found < (1 - 0.1 * share) * start or is_level:
            return after, share
        share /= 2
        after = corrected(share)
    return before, 0.0
