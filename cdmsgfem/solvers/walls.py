"""The outflows through Dirichlet and Robin walls, as linear functions of a change of ∂u/∂t.

Such a flux is a large conductance times a small difference, so an error that is nothing to u can
swamp it. The iterative solver is therefore told of each.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cdmsgfem.discrete.system import System
from cdmsgfem.linalg.accuracy import FLUX_OVER_RTOL, RESOLUTION
from cdmsgfem.linalg.attempt import Fluxes


class Walls:
    """Reads the outflows from K and the load, so that no form is compiled. All is collective.

    Interior fluxes cancel in the column sums of K, which leaves the weak conditions in the cells at
    a wall. At a strong condition the flux is the residual of the fixed rows.
    """

    def __init__(self, system: System) -> None:
        self._system, self._version = system, -1

    def fluxes(self, u: NDArray, step: float, rtol: float) -> Fluxes:
        """The outflows of u + step k, up to their signs, as functions of k by node and by field."""
        system = self._system
        if self._version != system.version:
            self._weights, self._version = self._derivatives(), system.version
        weights, values = self._weights, u.T.ravel()
        loads = np.array([system.parts[i].load[unknowns].sum() for i, unknowns, _ in self._walls])
        terms = np.abs(weights.data * values[weights.indices])
        rounding = RESOLUTION * np.array(
            [row.sum() for row in np.split(terms, weights.indptr)[1:-1]]
        )
        return Fluxes(step * weights, weights @ values - loads, rounding, FLUX_OVER_RTOL * rtol)

    @cached_property
    def _walls(self) -> list[tuple[int, NDArray, bool]]:
        return [(i, *wall) for i, part in enumerate(self._system.parts) for wall in part.walls()]

    def _derivatives(self) -> sp.csr_array:
        _, count, size = self._system.shape
        rows = [sp.csr_array((0, count * size))]
        for i, unknowns, is_strong in self._walls:
            part, chosen, row = self._system.parts[i], np.zeros(size), np.zeros((size, count))
            chosen[unknowns] = 1
            sums = part.times(part.K, chosen if is_strong else np.ones(size), transposed=True)
            row[:, i] = sums if is_strong else chosen * sums
            rows.append(sp.csr_array(row.reshape(1, -1)))
        return sp.csr_array(sp.vstack(rows))
