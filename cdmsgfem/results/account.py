"""The ledger's entries, integrated over time by the time stepper's own quadrature."""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import NDArray

from cdmsgfem.problem.snapshot import Snapshot
from cdmsgfem.results.ledger import Ledger


class Account:
    """Σ w · entries(u, ∂u/∂t, data) over the stages so far. The methods are collective.

    While the data stay the same it only sums u and ∂u/∂t, and assembles nothing until asked.
    """

    def __init__(self, ledger: Ledger, size: int, data: Snapshot) -> None:
        self._ledger, self._data = ledger, data
        self._u, self._rate = np.zeros(size), np.zeros(size)
        self._settled: NDArray | float = 0.0
        self._same_load = self.duration = 0.0

    def add(self, weight: float, u: NDArray, rate: NDArray, data: Snapshot) -> None:
        """Count a stage, whose weight is a length of time."""
        a, L, _, m = self._ledger.model.forms
        if data.differs(self._data, a, m):
            self._settled = self._settled + self._of_solution()
            self._u[:] = self._rate[:] = 0
        if data.differs(self._data, L):
            self._settled, self._same_load = self._settled + self._of_data(), 0.0
        self._data = data
        self._u += weight * u
        self._rate += weight * rate
        self._same_load += weight
        self.duration += weight

    def entries(self) -> NDArray:
        """The cumulative entries."""
        return self._settled + self._of_solution() + self._of_data()

    def copy(self) -> Account:
        """The account as it stands, which later stages leave alone."""
        twin = copy.copy(self)
        twin._u, twin._rate = self._u.copy(), self._rate.copy()
        return twin

    def _of_solution(self) -> NDArray:
        with self._data.restored():
            return self._ledger.of_solution(self._u, self._rate)

    def _of_data(self) -> NDArray:
        with self._data.restored():
            return self._same_load * self._ledger.of_data()
