"""The outflows through Dirichlet and Robin walls, as linear functions of a stage's slope.

Such a flux is a large conductance times a small difference, so an error that is nothing to u can
swamp it. The solver is therefore told of each.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cdmsgfem.data.snapshot import Snapshot
from cdmsgfem.discrete.system import System
from cdmsgfem.linalg.accuracy import RESOLUTION
from cdmsgfem.linalg.attempt import Fluxes


class Walls:
    """Reads the outflows from F, so that no form is compiled. All is collective.

    Interior fluxes cancel in the column sums of ∂F/∂u, which leaves the weak conditions in the
    cells at a wall. At a strong condition the flux is the residual of the fixed rows.
    """

    def __init__(self, system: System) -> None:
        self._system, self._walls = system, system.walls()
        self._data: Snapshot | None = None

    def fluxes(self, start: NDArray, step: float) -> Fluxes:
        """The outflows of u = start + step k, up to their signs, as functions of k."""
        system = self._system
        if system.data.differs(self._data, system.problem.forms.a):
            self._weights = self._derivatives()
        weights, self._data = self._weights, system.data
        loads = np.array([system.load[unknowns].sum() for unknowns, _ in self._walls])
        terms = np.abs(weights.data * start[weights.indices])
        rounding = RESOLUTION * np.array(
            [row.sum() for row in np.split(terms, weights.indptr)[1:-1]]
        )
        return Fluxes(step * weights, weights @ start - loads, rounding)

    def _derivatives(self) -> sp.csr_array:
        transposed, size = partial(self._system.derivative, transposed=True), len(self._system.load)
        is_weak = not all(strong for _, strong in self._walls)
        column_sums, rows = transposed(np.ones(size)) if is_weak else np.zeros(0), []
        for unknowns, strong in self._walls:
            chosen = np.zeros(size)
            chosen[unknowns] = 1
            rows.append(sp.csr_array([transposed(chosen) if strong else chosen * column_sums]))
        return sp.csr_array(sp.vstack([sp.csr_array((0, size)), *rows]))
