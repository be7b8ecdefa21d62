"""Newton's corrections to a root, for a caller that has a residual of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack

from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import largest_by_row
from cdmsgfem.discrete.model import DiscreteModel
from cdmsgfem.discrete.system import System
from cdmsgfem.runtime.threads import single_threaded
from cdmsgfem.solvers.jacobian import Jacobian
from cdmsgfem.solvers.linear import Controls


def inverse(
    model: DiscreteModel, u: NDArray, step: float, law_sizes: NDArray | None, cleanup: ExitStack
) -> Callable[[NDArray, float], NDArray]:
    """The map from a residual at u and a tolerance to the change of u that removes it. Collective.

    The equation is that of a stage, or with an infinite step the steady one.
    """
    system = System(model, cleanup, steady=step == math.inf)
    if system.laws:
        system.laws.sizes[:] = law_sizes
    jacobian, step = Jacobian(system, Controls(), cleanup), 1.0 if system.steady else step
    with single_threaded():
        jacobian.update(u, step, largest_by_row(model.comm, u))

    def correction(residual: NDArray, rtol: float) -> NDArray:
        with single_threaded():
            return -step * jacobian.solver.solve_roughly(residual, rtol)[0] * ~system.is_fixed

    return correction
