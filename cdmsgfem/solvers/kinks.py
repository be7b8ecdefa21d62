"""Newton's correction near zero, where a law such as c**0.7 is far from its tangent.

With α the linear part of a node's diagonal and g its law, the equations are nearly linear in
φ(u) = αu + g(u), whose inverse has a bounded slope. So the correction is made in φ.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.runtime.parallel import anywhere

MISJUDGED = 0.2  # the share of a change of φ, beyond which the tangent is not taken
HALVINGS = 11  # of an interval in the logarithm, which then leave u some percent off
FINEST = 1e-10  # of the size of u: below it, that logarithm turns linear


def corrected(
    comm: MPI.Comm,
    u: NDArray,
    change: NDArray,
    law: Callable[[NDArray], NDArray],
    slopes: tuple[NDArray, NDArray],
    size: float,
) -> NDArray | None:
    """The change of u that changes φ as the ``slopes`` α and g′ predict; None if the given one
    nearly does. Collective.
    """
    linear, at_u = slopes[0], law(u)
    wanted, by_law = (linear + slopes[1]) * change, law(u + change) - at_u
    misjudged = np.abs(linear * change + by_law - wanted) > MISJUDGED * np.abs(wanted)
    misjudged &= (by_law * change >= 0) & (np.abs(wanted) > 1e-12 * np.abs(linear * u + at_u))
    if not anywhere(comm, misjudged.any()):
        return None
    unit, here = FINEST * size, u[misjudged]
    reach = np.minimum(np.abs(wanted) / linear, np.abs(change) + 2 * size)[misjudged]
    sign, trial = np.sign(change[misjudged]), u.copy()
    near, far = np.arcsinh(here / unit), np.arcsinh((here + sign * reach) / unit)
    for _ in range(HALVINGS):
        trial[misjudged] = unit * np.sinh(middle := (near + far) / 2)
        is_short = sign * (linear * (trial - u) + law(trial) - at_u - wanted)[misjudged] < 0
        near, far = np.where(is_short, middle, near), np.where(is_short, far, middle)
    trial[misjudged] = unit * np.sinh((near + far) / 2)
    return np.where(misjudged, trial - u, change)
