"""Where the search for a steady state starts, if the user gives no guess.

That is zero, but for the species that have a law for their flux or stand in one. At zero, such a
law often has no value, as in an Arrhenius factor, or no slope, as in T⁴.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.assembly.vectors import extremes
from cdmsgfem.discrete.nodes import NodalCoefficients
from cdmsgfem.discrete.system import System

MOST_DECADES = 35  # from 1, within which a balance is looked for


def first_guess(system: System) -> NDArray:
    """For each field, a constant u / S. Collective.

    It is the middle of the values that its conditions hold it at. Without those, or if they are all
    zero, it is the constant at which the field loses as much as it gains.
    """
    u, laws = np.zeros(system.shape[1:]), system.flux_laws
    unknown = {}
    for i in np.flatnonzero(laws.involved).tolist() if laws else ():
        problem, shape = system.problems[i], np.ones(u.shape[1])
        given, S = problem.given_values(), problem.equation.S
        if S is not None:
            shape = NodalCoefficients([S], problem.V, problem.sampler).present()[0]
            given = {
                part.name: given[part.name] / problem.sampler.on_faces(S, part.facets)
                for part in problem.data.boundary.parts["dirichlet"]
            }
        least, most = extremes(system.comm, np.concatenate([np.zeros(0), *given.values()]))
        if least <= most and (least or most):
            u[i] = shape * ((least + most) / 2 or most / 2)
        else:
            unknown[i] = shape
    for i, shape in unknown.items():
        u[i] = shape * _balancing(system, u, i, shape)
    return u


def _balancing(system: System, u: NDArray, i: int, shape: NDArray) -> float:
    """That multiple of a shape, to a few percent, or zero if there is none."""
    assert system.laws is not None
    laws, fixed_values = system.laws, system.fixed_values()

    def loss(value: float) -> float:
        trial = np.where(np.arange(len(u))[:, None] == i, value * shape, u)
        trial = np.where(system.is_fixed, fixed_values, trial)
        with np.errstate(all="ignore"):
            slopes = np.array([0 * trial, 0 * trial, laws.values(trial)[1]])
            return system.comm.allreduce(float(system.residual(trial, slopes)[:, i].sum()))

    if (at_zero := loss(0.0)) == 0:
        return 0.0
    sign = -1.0 if at_zero > 0 else 1.0

    def is_beyond(decade: float) -> bool:
        return not sign * loss(sign * 10**decade) < 0

    # The search widens from 1, since rounding swamps the balance of a constant that is far too big.
    low, high, direction = 0.0, 0.0, -1 if is_beyond(0.0) else 1
    while is_beyond(high := low + direction * max(1.0, abs(low) / 2)) == (direction < 0):
        if abs(low := high) > MOST_DECADES:
            return 0.0
    low, high = sorted([low, high])
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return sign * 10**low
